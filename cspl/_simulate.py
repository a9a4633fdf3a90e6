"""The simulation scenarios of Liu, Lu and McMahan, under one inspection or repeated visits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._types import Floats

if TYPE_CHECKING:
    import pandas as pd

Curve = Callable[[Any], Floats]

# Temporaries stay in cache. A change alters what a seed gives for larger samples.
_BLOCK_ROWS = 65_536


@dataclass(frozen=True, slots=True)
class Scenario:
    """The truth in g{F(t | x)} = z'beta + eta(t) + phi[0](w1) + phi[1](w2)."""

    beta: tuple[float, float]
    eta: Curve
    phi: tuple[Curve, Curve]
    mean_inspection: float


def _exponential(w: Any) -> Floats:
    return np.exp(np.add(w, 0.5)) - (math.exp(1.5) - math.exp(-0.5)) / 2


def _sine(w: Any) -> Floats:
    return 2 * np.sin(np.multiply(-np.pi, w))


def _parabola(w: Any) -> Floats:
    return 4 * np.square(w) - 4 / 3


def _eta_s1(t: Any) -> Floats:
    return np.log(np.multiply(2.0, t))


def _eta_s2(t: Any) -> Floats:
    x = np.multiply(1.5, t)
    # x - log(1 + x) cancels near zero, where its series is exact to rounding.
    series = x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return np.log(np.where(x < 1e-4, series, x - np.log1p(x)))


def _eta_s3(t: Any) -> Floats:
    return np.log(np.log1p(np.divide(t, 10)) + np.sqrt(t) / 10)


SCENARIOS = {
    "S1": Scenario((0.5, -0.5), _eta_s1, (_exponential, _sine), 2.0),
    "S2": Scenario((0.5, 0.5), _eta_s2, (_sine, _parabola), 2.0),
    "S3": Scenario((-0.5, -0.5), _eta_s3, (_parabola, _exponential), 1.0),
}


def simulate(
    scenario: str = "S1",
    n: int = 400,
    alpha: float = 0.0,
    seed: int | np.random.Generator | None = None,
    *,
    visits: int | None = None,
) -> pd.DataFrame:
    """Draw a sample from a scenario of Liu, Lu and McMahan's simulation study.

    The model is ``g{F(t)} = beta1 z1 + beta2 z2 + eta(t) + phi1(w1) + phi2(w2)``, where z1 is
    Bernoulli(0.5), z2 is standard normal, and w1 and w2 are uniform on [-1, 1].

    Parameters
    ----------
    scenario : {"S1", "S2", "S3"}, default "S1"
        The true coefficients and curves; see the notes.
    n : int, default 400
        The number of subjects.
    alpha : float, default 0
        The link ``g(u) = log{((1 - u)**-alpha - 1) / alpha}``: 0 is proportional hazards and
        1 is proportional odds.
    seed : int or numpy.random.Generator, optional
        Makes the sample repeatable.
    visits : int, optional
        Inspect each subject this many times, to give interval-censored data. The gaps are
        exponential, and the average visit falls at the scenario's mean inspection time.

    Returns
    -------
    pandas.DataFrame
        Columns ``time, status, z1, z2, w1, w2``. With `visits`, ``left, right`` replace the first
        two: `left` is 0 for an event before the first visit, and `right` is inf for one after
        the last.

    Notes
    -----
    Inspection times are exponential. With ``e(w) = exp(w + 0.5) - (exp(1.5) - exp(-0.5)) / 2``,
    ``s(w) = 2 sin(-pi w)`` and ``p(w) = 4 w**2 - 4/3``:

    ==  ==========  ===================================  ====  ====  ===============
    ..  beta        eta(t)                               phi1  phi2  mean inspection
    ==  ==========  ===================================  ====  ====  ===============
    S1  0.5, -0.5   log(2 t)                             e     s     2
    S2  0.5, 0.5    log(1.5 t - log(1 + 1.5 t))          s     p     2
    S3  -0.5, -0.5  log(log(1 + t / 10) + sqrt(t) / 10)  p     e     1
    ==  ==========  ===================================  ====  ====  ===============

    Examples
    --------
    >>> cspl.simulate("S2", n=100, seed=1, visits=4).columns.tolist()
    ['left', 'right', 'z1', 'z2', 'w1', 'w2']
    """
    import pandas as pd

    return pd.DataFrame(simulate_columns(scenario, n, alpha, seed, visits=visits), copy=False)


def simulate_columns(
    scenario: str = "S1",
    n: int = 400,
    alpha: float = 0.0,
    seed: int | np.random.Generator | None = None,
    *,
    visits: int | None = None,
) -> dict[str, np.ndarray]:
    """The sample of `simulate` as NumPy columns, using little memory beyond them."""
    if not isinstance(scenario, str) or scenario not in SCENARIOS:
        raise ValueError(f"Unknown scenario {scenario!r}. Choose from {', '.join(SCENARIOS)}.")
    _require_count(n, "n")
    if visits is not None:
        _require_count(visits, "visits")
    if not isinstance(alpha, Real) or not 0 <= float(alpha) < math.inf:
        raise ValueError(f"alpha must be a finite number of at least 0; got {alpha!r}.")

    rng = np.random.default_rng(seed)
    columns: dict[str, np.ndarray] = {}
    for start in range(0, n, _BLOCK_ROWS):
        size = min(_BLOCK_ROWS, n - start)
        for name, values in _draw_block(SCENARIOS[scenario], size, alpha, visits, rng).items():
            if name not in columns:
                columns[name] = np.empty(n, values.dtype)
            columns[name][start : start + size] = values
    return columns


def _require_count(value: Any, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be an integer of at least 1; got {value!r}.")


def _draw_block(
    truth: Scenario, size: int, alpha: float, visits: int | None, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    z1 = rng.integers(0, 2, size).astype(float)
    z2 = rng.standard_normal(size)
    w1, w2 = rng.uniform(-1, 1, (2, size))
    covariates = {"z1": z1, "z2": z2, "w1": w1, "w2": w2}
    effect = truth.beta[0] * z1 + truth.beta[1] * z2 + truth.phi[0](w1) + truth.phi[1](w2)
    # eta increases, so comparing eta(visit) with eta(T) avoids inverting it.
    eta_at_event = _link_of_uniform(size, alpha, rng) - effect

    if visits is None:
        time = rng.exponential(truth.mean_inspection, size)
        status = (truth.eta(time) >= eta_at_event).astype(np.int64)
        return {"time": time, "status": status, **covariates}

    time, left, right = np.zeros(size), np.zeros(size), np.full(size, np.inf)
    for _ in range(visits):
        time += rng.exponential(2 * truth.mean_inspection / (visits + 1), size)
        happened = truth.eta(time) >= eta_at_event
        left = np.where(happened, left, time)
        right = np.where(happened, np.minimum(right, time), right)
    return {"left": left, "right": right, **covariates}


def _link_of_uniform(size: int, alpha: float, rng: np.random.Generator) -> Floats:
    """Draws of g(U), made from -log(1 - U) so that neither tail overflows."""
    hazard = rng.standard_exponential(size)
    if alpha == 0:
        return np.log(hazard)
    return alpha * hazard + np.log(-np.expm1(-alpha * hazard) / alpha)
