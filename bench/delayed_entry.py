"""Bias and coverage under delayed entry, with the default spline.

Run `python bench/delayed_entry.py [replicates] [part of a design's name]`. The covariates are a
standard normal and a coin, both with a coefficient of 0.5.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import cspl

BETA, SUBJECTS = 0.5, 1500


class Design(NamedTuple):
    """A baseline exp(eta) with its inverse, and how its subjects are seen."""

    baseline: tuple[Callable, Callable]
    window: tuple[float, float]  # of the entry times
    follow_up: float
    late: float = 1.0  # the share of those invited who enter late
    visits: float = 0.0  # the time between visits; 0 for exact times
    has_strata: bool = False  # the second has 1.5 times the baseline


def power(scale: float, shape: float) -> tuple[Callable, Callable]:
    """Weibull under PH and log-logistic under PO: eta is straight in log time."""
    return lambda t: (t / scale) ** shape, lambda y: scale * y ** (1 / shape)


def gompertz(level: float, rate: float) -> tuple[Callable, Callable]:
    """Eta bends upwards in log time."""
    return lambda t: level * np.expm1(rate * t), lambda y: np.log1p(y / level) / rate


DESIGNS = {
    "narrow, old": Design(power(80, 8), (80, 85), 5),
    "narrow, old, short": Design(power(80, 8), (80, 85), 2),
    "narrow, bent": Design(gompertz(0.02, 0.06), (60, 65), 15),
    "wide": Design(power(10, 1.5), (2, 15), 8),
    "wide, bent, visits": Design(gompertz(0.02, 0.06), (40, 80), 12, visits=2),
    "wide, from birth": Design(power(10, 1.5), (0, 10), 8),
    "narrow, visits": Design(power(10, 2), (10, 12), 10, visits=1),
    "wide, strata": Design(power(10, 1.5), (5, 15), 8, has_strata=True),
    "half late": Design(power(10, 1.5), (2, 15), 8, late=0.5),
    "nearly all late, visits": Design(gompertz(0.02, 0.06), (40, 80), 12, 0.98, visits=2),
}


def draw(design: Design, link: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The first subjects who are still free of the event when they are invited."""
    n = 20 * SUBJECTS
    x, z, group = rng.normal(size=n), rng.integers(0, 2, n), rng.integers(0, 2, n)
    hazard = rng.exponential(size=n)
    scale = np.exp(BETA * (x + z)) * (1 + 0.5 * group * design.has_strata)
    time = design.baseline[1]((hazard if link == "ph" else np.expm1(hazard)) / scale)
    entry = rng.uniform(*design.window, n) * (rng.random(n) < design.late)
    left = right = time
    if design.visits:
        left = entry + design.visits * np.floor((time - entry) / design.visits)
        right = left + design.visits
    end = entry + design.follow_up
    left, right = np.where(time > end, end, left), np.where(time > end, np.inf, right)
    columns = {"left": left, "right": right, "entry": entry, "x": x, "z": z, "group": group}
    return {name: values[time > entry][:SUBJECTS] for name, values in columns.items()}


def replicate(design: Design, link: str, rng: np.random.Generator) -> list[float]:
    """One fit's estimate of x, its standard error, what is covered, and how it ended."""
    formula = "interval(left, right, entry) ~ x + z" + " + strata(group)" * design.has_strata
    fit = cspl.fit(formula, draw(design, link, rng), link=link)
    time = design.window[1]
    eta = fit.transformation([time]).iloc[0]
    limits, codes = fit.conf_int(), [c["code"] for c in fit.summary().as_dict()["cautions"]]
    return [
        fit.params["x"],
        fit.bse["x"],
        *((limits["lower"] < BETA) & (limits["upper"] > BETA)),
        eta["lower"] < np.log(design.baseline[0](time)) < eta["upper"],
        "late_entry" in codes,
        fit.converged,
        fit.n_passes,
    ]


def main(replicates: str = "400", chosen: str = "") -> None:
    """Print a row for each design and link."""
    warnings.simplefilter("ignore")
    print("| Design | Link | Mean | Median | SD | SE | x | z | eta | Warned | Converged | Passes |")
    print("|---" * 12 + "|")
    for name, design in DESIGNS.items():
        for link in ("ph", "po") if chosen in name else ():
            rng = np.random.default_rng(1)
            runs = np.array([replicate(design, link, rng) for _ in range(int(replicates))], float)
            sizes = (
                runs[:, 0].mean(),
                np.median(runs[:, 0]),
                runs[:, 0].std(),
                np.nanmedian(runs[:, 1]),
            )
            cells = [f"{size:.3f}" for size in sizes] + [f"{s:.1%}" for s in runs[:, 2:7].mean(0)]
            print(
                "|", " | ".join([name, link, *cells, f"{runs[:, 7].mean():.0f}"]), "|", flush=True
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
