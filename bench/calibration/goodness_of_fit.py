"""Size and power of the goodness-of-fit test, for every kind of follow-up.

Unless a design says otherwise it has 1,000 subjects, followed to time 20, and the predictor
1.5 log(t / 10) + 0.5 x + 0.5 g + 0.5 sin(2 w), with x normal, g binary and w uniform. Each data
set is drawn under PH or PO, by a coin.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

import cspl
from calibration import Design
from cspl._links import Link
from cspl._simulate import SCENARIOS, simulate_columns

PATHS = 399
LEVEL = 0.05
GRID = np.linspace(1e-6, 20, 2001)


@dataclass(frozen=True)
class Study:
    """How subjects are drawn, followed and fitted."""

    seen: str  # "status", "grid", "visits", "exact", or "paper" for scenarios S1 to S3
    n: int = 1000
    baseline: str = "weibull"
    shift: float = 0.0  # of the predictor, to make events rare
    unequal: bool = False  # follow-up ends at time 9 where g is 1
    late: float = 0.0  # the share who enter between times 1 and 8
    square: float = 0.0  # the coefficient of x^2
    terms: str = "x + g + s(w)"
    options: dict[str, Any] = field(default_factory=dict)
    other_link: bool = False
    axis: str | None = None  # where the misfit should show, if there is one


PAPER = {"seen": "paper", "n": 2000, "terms": "z1 + z2 + s(w1) + s(w2)"}
WAVE = {"n": 2000, "baseline": "wave", "shift": -3, "unequal": True}
CROSSING = {"n": 2000, "baseline": "crossing", "terms": "x + g", "axis": "time by g"}
STUDIES = {
    "current status, S1 to S3": Study(**PAPER),
    "current status, rare events": Study("status", 2000, shift=-4),
    "grid of visits": Study("grid"),
    "irregular visits": Study("visits"),
    "irregular visits, 200 subjects": Study("visits", 200),
    "exact times": Study("exact"),
    "exact times, strata": Study("exact", terms="x + s(w) + strata(g)"),
    "rare events, exact": Study("exact", 2000, shift=-4.5),
    "rare wave, unequal follow-up, grid": Study("grid", **WAVE),
    "rare wave, unequal follow-up, exact": Study("exact", **WAVE),
    "half enter late, visits": Study("visits", late=0.5),
    "all enter late, exact": Study("exact", late=1.0),
    "the other link, S1 to S3": Study(**PAPER, other_link=True, axis="linear predictor"),
    "w1 as linear, S1 to S3": Study(**PAPER | {"terms": "z1 + z2 + w1 + s(w2)"}, axis="w1"),
    "0.25 x^2 left out, visits": Study("visits", square=0.25, axis="x"),
    "0.25 x^2 left out, exact": Study("exact", square=0.25, axis="x"),
    "straight eta on a wave, grid": Study(
        "grid", baseline="wave", options={"smoothing": {"eta": math.inf}}, axis="time"
    ),
    "one knot on a wave, exact": Study(
        "exact", baseline="wave", options={"knots": {"eta": 1}}, axis="time"
    ),
    "shape 2 or 0.8, current status": Study("status", **CROSSING),
    "shape 2 or 0.8, visits": Study("visits", **CROSSING),
}


def event_times(study: Study, errors: Any, g: Any) -> Any:
    """The times at which eta reaches these values."""
    if study.baseline == "wave":
        eta = np.log(0.002 * GRID + 0.5 / (1 + np.exp(7 - GRID) ** 1.5) * GRID / (GRID + 0.1))
        return np.interp(errors, eta, GRID, right=np.inf)
    return 10 * np.exp(errors / (np.where(g, 2, 0.8) if study.baseline == "crossing" else 1.5))


def draw(study: Study, link: Link, rng: np.random.Generator) -> tuple[str, dict[str, Any]]:
    """A response's formula, and a data set."""
    n = study.n
    if study.seen == "paper":
        scenario = str(rng.choice(list(SCENARIOS)))
        return "current_status(time, status)", simulate_columns(scenario, n, link.alpha, rng)
    x, g, w = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(-1.5, 1.5, n)
    effect = 0.5 * x + study.square * x**2 + study.shift
    if study.baseline != "crossing":
        effect += 0.5 * g + 0.5 * np.sin(2 * w)
    event = event_times(study, link.of(rng.random(n)) - effect, g)
    data = {"x": x, "g": g, "w": w}
    if study.seen == "status":
        seen = rng.uniform(1, 20, n)
        return "current_status(time, status)", data | {"time": seen, "status": event <= seen}
    entry = rng.uniform(1, 8, n) * (rng.random(n) < study.late)
    end = np.where(study.unequal & (g == 1), 9, 20.0)
    if study.seen == "exact":
        end = np.minimum(end, entry + rng.exponential(40, n))
        left, right = np.minimum(event, end), np.where(event <= end, event, np.inf)
    else:
        gaps = np.full((n, 10), 2.0) if study.seen == "grid" else rng.uniform(0.5, 6, (n, 10))
        visits = entry[:, None] + gaps.cumsum(axis=1)
        made = visits <= end[:, None]
        left = np.where(made & (visits < event[:, None]), visits, entry[:, None]).max(axis=1)
        right = np.where(made & (visits >= event[:, None]), visits, np.inf).min(axis=1)
    data |= {"left": left, "right": right, "entry": entry}
    return "interval(left, right, entry)", {k: v[event > entry] for k, v in data.items()}


def measure(study: Study, rng: np.random.Generator) -> dict[str, object]:
    """Whether one data set's model is rejected."""
    alpha = int(rng.integers(2))
    response, data = draw(study, Link.parse(float(alpha)), rng)
    link = 1 - alpha if study.other_link else alpha
    fit = cspl.fit(f"{response} ~ {study.terms}", data, link=link, **study.options)
    if not fit.converged:
        return {"converged": False}
    check = fit.goodness_of_fit(data, PATHS, rng)
    found: dict[str, object] = {"rejected": check.pvalue <= LEVEL, "converged": True}
    if study.axis is not None:
        found[f"rejected on {study.axis}"] = check.processes[study.axis].pvalue <= LEVEL
    return found


DESIGNS = [
    Design(f"fit test: {name}", partial(measure, study), 50 if study.axis else 500)
    for name, study in STUDIES.items()
]
