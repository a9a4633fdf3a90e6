"""Bias and coverage under delayed entry, with the default spline.

The covariates are a standard normal x and a coin z, both with a coefficient of 0.5.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import cspl
from calibration import Design

BETA, SUBJECTS = 0.5, 1500


class Cohort(NamedTuple):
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


COHORTS = {
    "narrow, old": Cohort(power(80, 8), (80, 85), 5),
    "narrow, old, short": Cohort(power(80, 8), (80, 85), 2),
    "narrow, bent": Cohort(gompertz(0.02, 0.06), (60, 65), 15),
    "wide": Cohort(power(10, 1.5), (2, 15), 8),
    "wide, bent, visits": Cohort(gompertz(0.02, 0.06), (40, 80), 12, visits=2),
    "wide, from birth": Cohort(power(10, 1.5), (0, 10), 8),
    "narrow, visits": Cohort(power(10, 2), (10, 12), 10, visits=1),
    "wide, strata": Cohort(power(10, 1.5), (5, 15), 8, has_strata=True),
    "half late": Cohort(power(10, 1.5), (2, 15), 8, late=0.5),
    "nearly all late, visits": Cohort(gompertz(0.02, 0.06), (40, 80), 12, 0.98, visits=2),
}


def draw(cohort: Cohort, link: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The first subjects who are still free of the event when they are invited."""
    n = 20 * SUBJECTS
    x, z, group = rng.normal(size=n), rng.integers(0, 2, n), rng.integers(0, 2, n)
    hazard = rng.exponential(size=n)
    scale = np.exp(BETA * (x + z)) * (1 + 0.5 * group * cohort.has_strata)
    time = cohort.baseline[1]((hazard if link == "ph" else np.expm1(hazard)) / scale)
    entry = rng.uniform(*cohort.window, n) * (rng.random(n) < cohort.late)
    left = right = time
    if cohort.visits:
        left = entry + cohort.visits * np.floor((time - entry) / cohort.visits)
        right = left + cohort.visits
    end = entry + cohort.follow_up
    left, right = np.where(time > end, end, left), np.where(time > end, np.inf, right)
    columns = {"left": left, "right": right, "entry": entry, "x": x, "z": z, "group": group}
    return {name: values[time > entry][:SUBJECTS] for name, values in columns.items()}


def measure(cohort: Cohort, link: str, rng: np.random.Generator) -> dict[str, object]:
    """What one fit covers, and how it ended. A coefficient with no interval covers nothing."""
    formula = "interval(left, right, entry) ~ x + z" + " + strata(group)" * cohort.has_strata
    fit = cspl.fit(formula, draw(cohort, link, rng), link=link)
    time, limits = cohort.window[1], fit.conf_int()
    eta = fit.transformation([time]).iloc[0]
    covered = (limits["lower"] < BETA) & (limits["upper"] > BETA)
    codes = [caution["code"] for caution in fit.summary().as_dict()["cautions"]]
    return {
        "estimate for x": fit.params["x"],
        "x covered": covered["x"],
        "z covered": covered["z"],
        "eta covered": eta["lower"] < np.log(cohort.baseline[0](time)) < eta["upper"],
        "warned of late entry": "late_entry" in codes,
        "named as separated": fit.bse.isna().any(),
        "converged": fit.converged,
    }


DESIGNS = [
    Design(f"delayed entry: {name}, {link.upper()}", partial(measure, cohort, link), 600)
    for name, cohort in COHORTS.items()
    for link in ("ph", "po")
]
