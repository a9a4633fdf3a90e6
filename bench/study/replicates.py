"""Draw the paper's data sets, fit them, and keep what each fit got right and wrong."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cspl
from cspl._simulate import SCENARIOS, simulate_columns

OUT = Path(__file__).resolve().parents[1] / "out"
CURVES = ("eta", "phi1", "phi2")
# Curves are judged at these quantiles of the inspection time and of w: the central 95%.
SHARES = np.linspace(0.025, 0.975, 39)
_PIECE = 50

Record = dict[str, Any]
Records = dict[str, np.ndarray]  # each with one row for each data set


class Setting(NamedTuple):
    """One cell of a study."""

    scenario: str
    alpha: float
    n: int = 400
    visits: int = 0  # 0 for current status data

    def __str__(self) -> str:
        return f"{self.scenario}, alpha {self.alpha:g}"

    def seed(self, replicate: int) -> list[int]:
        """The argument of `numpy.random.default_rng` for one data set."""
        return [int(self.scenario[1]), round(10 * self.alpha), self.n, self.visits, replicate]

    def draw(self, replicate: int) -> dict[str, np.ndarray]:
        """One data set."""
        rng = np.random.default_rng(self.seed(replicate))
        return simulate_columns(self.scenario, self.n, self.alpha, rng, visits=self.visits or None)

    @property
    def formula(self) -> str:
        """The true model."""
        response = "interval(left, right)" if self.visits else "current_status(time, status)"
        return f"{response} ~ z1 + z2 + s(w1) + s(w2)"

    @property
    def beta(self) -> np.ndarray:
        """The true coefficients."""
        return np.array(SCENARIOS[self.scenario].beta)

    @property
    def grids(self) -> np.ndarray:
        """Where each curve is judged."""
        times = -SCENARIOS[self.scenario].mean_inspection * np.log1p(-SHARES)
        return np.array([times, 2 * SHARES - 1, 2 * SHARES - 1])

    @property
    def curves(self) -> np.ndarray:
        """The true curves on their grids."""
        truth = SCENARIOS[self.scenario]
        return np.array([f(x) for f, x in zip((truth.eta, *truth.phi), self.grids, strict=True)])

    def centred_curves(self, data: dict[str, np.ndarray]) -> np.ndarray:
        """What a fit estimates: each phi sums to zero over the sample, and eta takes the rest."""
        phi = SCENARIOS[self.scenario].phi
        first, second = phi[0](data["w1"]).mean(), phi[1](data["w2"]).mean()
        return self.curves + np.array([[first + second], [-first], [-second]])


def nine_settings(**others: int) -> list[Setting]:
    """In the order of the paper's table 1."""
    return [Setting(name, alpha, **others) for alpha in (0.0, 0.5, 1.0) for name in SCENARIOS]


def measure(setting: Setting, replicate: int, method: str) -> Record:
    """Fit the true model to one data set."""
    data = setting.draw(replicate)
    fit, record = _fit(setting.formula, data, setting, method)
    limits, target = fit.conf_int().to_numpy(), setting.centred_curves(data)
    estimate = bands(fit, setting, False)[0]
    return record | {
        "error": fit.params.to_numpy() - setting.beta,
        "se": fit.bse.to_numpy(),
        "covered": (limits[:, 0] <= setting.beta) & (setting.beta <= limits[:, 1]),
        "censored": np.mean(np.isinf(data["right"]) if setting.visits else 1 - data["status"]),
        "curves": estimate,
        "squared_error": ((estimate - target) ** 2).mean(axis=1),
    }


def _fit(formula: str, data: Any, setting: Setting, method: str) -> tuple[Any, Record]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cspl.fit(formula, data, link=setting.alpha, method=method, n_jobs=1, progress=False)
    separated = any(warning.category is cspl.SeparationWarning for warning in caught)
    return fit, {"converged": fit.converged, "separated": separated}


def bands(fit: Any, setting: Setting, simultaneous: bool) -> np.ndarray:
    """Estimates, lower and upper limits, each by curve and point."""
    times, w1, w2 = setting.grids
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cspl.ExtrapolationWarning)
        frames = (
            fit.transformation(times, simultaneous=simultaneous),
            fit.smooth("w1", w1, simultaneous=simultaneous),
            fit.smooth("w2", w2, simultaneous=simultaneous),
        )
    return np.array(
        [[f[name].to_numpy() for f in frames] for name in ("estimate", "lower", "upper")]
    )


def command_line(description: str | None, reps: int) -> argparse.ArgumentParser:
    """The options that every study has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=reps, help="data sets in each setting")
    parser.add_argument("--resume", action="store_true", help="reuse the fits in bench/out")
    return parser


def run_cell(
    name: str, setting: Setting, one: Callable[[Setting, int], Record], reps: int, resume: bool
) -> Records:
    """All replicates of a setting. They are saved as they come, so a study can run in pieces."""
    pieces = []
    for first in range(0, reps, _PIECE):
        last = min(first + _PIECE, reps)
        path = OUT / "cells" / f"{'-'.join(map(str, (name, *setting, first, last)))}.npz"
        if not (resume and path.exists()):
            _save([one(setting, replicate) for replicate in range(first, last)], path)
        with np.load(path) as saved:
            pieces.append(dict(saved))
    return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}


def _save(records: list[Record], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, **{key: np.array([record[key] for record in records]) for key in records[0]})
    partial.replace(path)
