"""Cohorts with repeated visits or start-stop rows, whose covariates change at each visit.

`dose` drifts, `treated` turns on for good, and `w` is drawn afresh and acts through sin(2 w) / 2.
`idle` has no effect.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import cspl
from calibration import Design

EFFECTS = pd.Series({"dose": 0.6, "treated": -0.5})
TERMS = "dose + treated + idle + s(w)"
PATH = pd.DataFrame(
    {"dose": [-0.5, 0.5, 1.0], "treated": [0, 0, 1], "w": [0.0, 0.5, -0.5], "idle": 0.0, "id": 1}
).assign(time=[0, 1.5, 3], start=[0, 1.5, 3])
TIMES, POINTS = np.array([1.0, 2, 3, 4]), np.linspace(-1.3, 1.3, 14)
CDF = {"ph": lambda g: -np.expm1(-g), "po": lambda g: g / (1 + g)}
CDF["probit"] = lambda g: special.ndtr(np.log(g))


def weibull(time: np.ndarray) -> np.ndarray:
    return 0.1 * time**1.5


def wave(time: np.ndarray) -> np.ndarray:
    """Half of the risk falls around time 2.5."""
    return 0.08 * time + 0.4 * (special.expit(2.5 * (time - 2.5)) - special.expit(-6.25))


def rare(time: np.ndarray) -> np.ndarray:
    return 0.003 * time**1.5


def effect(dose: np.ndarray, treated: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.exp(EFFECTS["dose"] * dose + EFFECTS["treated"] * treated + np.sin(2 * w) / 2)


class Cohort(NamedTuple):
    """Subjects with a row at time 0 and at five visits."""

    n: int
    link: str = "ph"
    baseline: Callable[[np.ndarray], np.ndarray] = weibull  # exp(eta)
    jitter: float = 0.6  # of the time between visits, around 1
    lost: float = 0.0  # the chance of missing an assessment, and half that of dropping out
    accuracy: tuple[float, float] = (1.0, 1.0)
    late: float | None = None  # start-stop rows with exact times; this share enters late
    home: int = 1  # subjects whose onsets are dependent

    @property
    def formula(self) -> str:
        """The true model."""
        if self.late is not None:
            return f"interval(left, right, start, id) ~ {TERMS}"
        return f"visits(id, time, status, {self.accuracy[0]}, {self.accuracy[1]}) ~ {TERMS}"

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The event happens when the sum over the spans passes a draw from the link."""
        n, shape, ids = self.n, (self.n, 6), np.arange(self.n)[:, None]
        time = np.c_[np.zeros(n), (1 + self.jitter * rng.uniform(-1, 1, (n, 5))).cumsum(axis=1)]
        homes = ids // self.home
        dose = 0.7 * (rng.normal(size=n)[homes] + rng.normal(size=shape))
        treated = (rng.random(shape) < 0.15).cumsum(axis=1).clip(max=1)
        w = rng.uniform(-1.5, 1.5, shape)
        rates = effect(dose, treated, w)
        total = np.c_[np.zeros(n), (rates[:, :-1] * np.diff(self.baseline(time))).cumsum(axis=1)]
        share = special.ndtr((rng.normal(size=n)[homes] + rng.normal(size=(n, 1))) / 2**0.5)
        onset = {"ph": -np.log1p(-share), "po": share / (1 - share)}.get(self.link)
        onset = np.exp(special.ndtri(share)) if onset is None else onset
        columns = {"id": ids, "home": homes, "dose": dose, "treated": treated, "w": w}
        columns["idle"] = rng.normal(size=shape)
        if self.late is None:
            chance = np.where(total > onset, self.accuracy[0], 1 - self.accuracy[1])
            status = np.where(rng.random(shape) < self.lost, np.nan, rng.random(shape) < chance)
            status[:, 0] = 0
            kept = np.c_[np.ones(n), rng.random((n, 5)) >= self.lost / 2].cumprod(axis=1) > 0
            columns |= {"time": time, "status": status}
        else:
            grid, stop = np.linspace(0, 8, 4001), np.roll(time, -1, axis=1)
            event = np.interp(
                self.baseline(time) + (onset - total) / rates, self.baseline(grid), grid
            )
            first = (rng.random((n, 1)) < self.late) * rng.integers(1, 4, (n, 1))
            kept = (total < onset) & (stop > time) & (np.arange(6) >= first)
            columns |= {"start": time, "left": np.minimum(event, stop)}
            columns["right"] = np.where(event <= stop, event, np.inf)
        return pd.DataFrame({k: np.broadcast_to(v, shape)[kept] for k, v in columns.items()})


def holds(band: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    return ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy()


def measure(cohort: Cohort, rng: np.random.Generator) -> dict[str, object]:
    data, cluster = cohort.draw(rng), "home" if cohort.home > 1 else None
    fit = cspl.fit(cohort.formula, data, link=cohort.link, cluster=cluster)
    ends = np.minimum(np.append(PATH.time, np.inf), TIMES[:, None])
    total = np.diff(cohort.baseline(ends)) @ effect(PATH.dose, PATH.treated, PATH.w)
    dose, treated = holds(fit.conf_int().loc[EFFECTS.index], EFFECTS)
    smooth, truth = fit.smooth("s(w)", POINTS), np.sin(2 * POINTS) / 2
    found = {
        "estimate for dose": fit.params["dose"],
        "dose covered": dose,
        "treated covered": treated,
        "s(w) covered, %": 100 * holds(smooth, truth).mean(),
        "F on a path covered, %": 100
        * holds(fit.predict(PATH, TIMES), CDF[cohort.link](total)).mean(),
        "idle rejected": fit.pvalues["idle"] < 0.05,
        "converged": fit.converged,
    }
    if fit.converged and not cluster and (cohort.late is None or cohort.link == "ph"):
        found["fit rejected"] = fit.goodness_of_fit(data, 200, rng).pvalue < 0.05
    return found


def is_warned(data: pd.DataFrame) -> bool:
    summary = cspl.fit("current_status(time, status) ~ dose", data).summary().as_dict()
    return "repeated_visits" in [own["code"] for own in summary["cautions"]]


def mistaken(cohort: Cohort, rng: np.random.Generator) -> dict[str, object]:
    """Whether visits, given as current status data, are warned of."""
    every = cohort.draw(rng).query("time > 0").dropna()
    until = every[every.groupby("id").status.cumsum() <= every.status]
    found = {}
    for name, data in (("all visits", every), ("until positive", until)):
        found[f"{name}, shuffled, with id"] = is_warned(data.sample(frac=1, random_state=rng))
        found[f"{name}, sorted, no id"] = is_warned(data.drop(columns="id"))
    return found


def households(rng: np.random.Generator) -> dict[str, object]:
    """Whether different people are, in homes of five that are sorted by age."""
    home, found = np.arange(1000) // 5, {}
    time = np.sort(rng.uniform(1, 60, (200, 5))).ravel()
    for sd in (0, 1, 2):
        predictor = np.log(time / 30) + sd * rng.normal(size=200)[home]
        status = rng.logistic(size=home.size) < predictor
        data = pd.DataFrame({"time": time, "status": status, "dose": rng.normal(size=home.size)})
        found[f"SD {sd} between homes"] = is_warned(data)
    return found


COHORTS = {
    "PH, n = 500": Cohort(500),
    "PO, n = 500": Cohort(500, "po"),
    "probit, n = 500": Cohort(500, "probit"),
    "n = 150": Cohort(150),
    "3% events, n = 2,000": Cohort(2000, baseline=rare),
    "a wave, missed visits, dropout, n = 1,000": Cohort(1000, baseline=wave, lost=0.2),
    "the same five times for all, n = 500": Cohort(500, jitter=0),
    "test error, n = 500": Cohort(500, accuracy=(0.85, 0.97)),
    "test error, PO, missed visits, n = 1,000": Cohort(1000, "po", lost=0.2, accuracy=(0.7, 0.99)),
    "homes of four, n = 600": Cohort(600, home=4),
    "start-stop, PH, half late, n = 500": Cohort(500, late=0.5),
    "start-stop, PO, n = 500": Cohort(500, "po", late=0),
}
DESIGNS = [Design(f"visits: {name}", partial(measure, own), 1000) for name, own in COHORTS.items()]
DESIGNS += [
    Design("repeats noticed: n = 50", partial(mistaken, Cohort(50)), 200),
    Design("repeats noticed: n = 200", partial(mistaken, Cohort(200)), 200),
    Design(
        "repeats noticed: test error", partial(mistaken, Cohort(200, accuracy=(0.85, 0.97))), 200
    ),
    Design("repeats noticed: households", households, 200),
]
