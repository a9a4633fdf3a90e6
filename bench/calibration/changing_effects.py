"""The bands of tv(x), test_proportionality, and predictions given survival and restricted means.

The model is g{F(t)} = log(rate) + 1.5 log(t / 10) + x beta(t) + 0.5 z, with z normal. Bands are
judged at five times from 3 to 17, and the lowest and the highest coverage are reported.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

import cspl
from calibration import Design
from calibration.visits import Cohort

TIMES = np.array([3.0, 6.0, 10.0, 14.0, 17.0])


def constant(t: Any) -> Any:
    return 0.5 + 0 * t


def fading(t: Any) -> Any:
    return 0.9 * np.exp(-t / 8)


def late(t: Any) -> Any:
    return 0.9 / (1 + np.exp(4 - t / 2))


def hump(t: Any) -> Any:
    return 0.6 * np.exp(-(((t - 8) / 6) ** 2))


class Study(NamedTuple):
    """How subjects are drawn and observed."""

    n: int
    seen: str  # "once", "waves", "visits", "exact", "late" (entry) or "all late"
    effect: Callable = constant
    rate: float = 0.7
    link: str = "ph"
    is_binary: bool = True
    homes: int = 0  # clusters that share x and an intercept
    is_unequal: bool = False  # whether those with a high x are followed half as long
    terms: str = ""  # beside x and z
    options: tuple = ()

    def predictor(self, t: Any, x: Any, z: Any) -> Any:
        """g(F)."""
        return np.log(self.rate) + 1.5 * np.log(t / 10) + x * self.effect(t) + 0.5 * z

    def survival(self, t: Any, x: float) -> Any:
        """S at z = 0."""
        odds = np.exp(self.predictor(t, x, 0.0))
        return np.exp(-odds) if self.link == "ph" else 1 / (1 + odds)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The subjects."""
        n, home = self.n, np.arange(self.n) % (self.homes or self.n)
        x = (rng.random(n) < 0.5) * 1.0 if self.is_binary else rng.uniform(-1, 1, n)
        x, z, w = x[home], rng.normal(size=n), rng.uniform(-1, 1, n)
        shift = z + 2 * np.sin(3 * w) * ("s(w)" in self.terms)
        shift = shift + rng.normal(size=n)[home] * bool(self.homes)
        chance, end = rng.random(n), rng.uniform(1, 20, n)
        target = np.log(-np.log(chance) if self.link == "ph" else 1 / chance - 1)
        low, high = np.full(n, -12.0), np.full(n, 5.0)
        for _ in range(30):
            middle = (low + high) / 2
            is_before = self.predictor(np.exp(middle), x, shift) < target
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        onset, entry = np.exp(high), np.zeros(n)
        if self.seen == "waves":
            end = rng.choice([3.0, 6.0, 10.0, 14.0, 17.0], n)
        elif self.seen != "once":
            end = np.minimum(rng.uniform(5, 40, n), 20)
        end = np.where((x > 0.5) & self.is_unequal, end / 2, end)
        left = right = onset
        if self.seen == "visits":  # every three years
            right = onset + (end - onset) % 3
            left = np.maximum(right - 3, 0)
        elif "late" in self.seen:
            entry = rng.uniform(2, 5, n) * (self.seen == "all late" or rng.random(n) < 0.6)
        columns = {"x": x, "z": z, "w": w, "home": home, "time": end, "entry": entry}
        columns |= {"status": (onset <= end) * 1, "left": np.where(onset <= end, left, end)}
        columns |= {"right": np.where(onset <= end, right, np.inf), "weight": 1 + 3 * (w > 0)}
        columns["site"] = rng.choice(list("abcde"), n, p=[0.4, 0.3, 0.2, 0.08, 0.02])
        return pd.DataFrame(columns | {"region": home % 4})[onset > entry]

    def fit(self, x: str, data: pd.DataFrame) -> cspl.Result:
        """With this term for x."""
        response = "interval(left, right" + ", entry" * ("late" in self.seen)
        response = "current_status(time, status" if self.seen in ("once", "waves") else response
        formula = f"{response}) ~ {x} + z{self.terms}"
        return cspl.fit(formula, data, link=self.link, n_jobs=1, **dict(self.options))


def covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def rejects(pvalue: float) -> float | bool:
    return pvalue if np.isnan(pvalue) else bool(pvalue < 0.05)


def testing(study: Study) -> Callable:
    def measure(rng: np.random.Generator) -> dict:
        test = study.fit("x", data := study.draw(rng)).test_proportionality(data)
        return {name: rejects(p) for name, p in [*test.pvalues.items(), ("all", test.pvalue)]}

    return measure


def changing(rng: np.random.Generator) -> dict:
    data = (cohort := Cohort(300)).draw(rng)
    test = cspl.fit(cohort.formula, data, n_jobs=1).test_proportionality(data)
    return {name: rejects(p) for name, p in [*test.pvalues.items(), ("all", test.pvalue)]}


def wave(rng: np.random.Generator, n: int = 3000) -> pd.DataFrame:
    """4% events around day 200. One arm is followed to day 205 and the other to 365."""
    x, z = (rng.random(n) < 0.5) * 1.0, rng.normal(size=n)
    share = rng.exponential(size=n) / (0.04 * np.exp(0.5 * x + 0.3 * z))
    onset, end = 200 + 15 * ndtri(np.minimum(share, 1)), 205 + 160 * x
    right = np.where(onset <= end, onset, np.inf)
    return pd.DataFrame({"x": x, "z": z, "left": np.minimum(onset, end), "right": right})


def wave_testing(rng: np.random.Generator) -> dict:
    test = cspl.fit("interval(left, right) ~ x + z", data := wave(rng)).test_proportionality(data)
    return {name: rejects(p) for name, p in [*test.pvalues.items(), ("all", test.pvalue)]}


def wave_bands(rng: np.random.Generator) -> dict:
    fit, times = cspl.fit("interval(left, right) ~ tv(x) + z", wave(rng)), [185.0, 195.0, 205.0]
    return {
        "beta(t)": covers(fit.smooth("tv(x)", times), 0.5),
        "whole band": bool(covers(fit.smooth("tv(x)", times, simultaneous=True), 0.5).all()),
        "converged": fit.converged,
        "mean effect": bool(covers(fit.conf_int().loc[["x"]], 0.5)[0]),
        "summary's test": rejects(fit.summary().smooths.loc["tv(x)", "pvalue"]),
    }


def bands(study: Study) -> Callable:
    def measure(rng: np.random.Generator) -> dict:
        fit = study.fit("tv(x)", study.draw(rng))
        times = TIMES[TIMES <= 10] if study.is_unequal else TIMES
        band, whole = (fit.smooth("tv(x)", times, simultaneous=s) for s in (False, True))
        found = {
            "beta(t)": covers(band, study.effect(times)),
            "whole band": bool(covers(whole, study.effect(times)).all()),
            "converged": fit.converged,
        }
        if not study.homes:
            predicted = fit.predict({"x": [1.0], "z": [0.0]}, times, "survival")
            found["S(t)"] = covers(predicted, study.survival(times, 1.0))
        if study.effect is constant:
            found["mean effect"] = bool(covers(fit.conf_int().loc[["x"]], 0.5)[0])
            found["summary's test"] = rejects(fit.summary().smooths.loc["tv(x)", "pvalue"])
        return found

    return measure


def conditional(study: Study, given: float = 5.0, horizon: float = 15.0) -> Callable:
    t = np.linspace(given, 20, 1501)
    curves = [study.survival(t, x) / study.survival(given, x) for x in (1.0, 0.0)]
    treated, other = (np.trapezoid(own[t <= horizon], t[t <= horizon]) for own in curves)
    share, times = 1 - np.interp(10, t, curves[0]), np.array([7.0, 10.0, 15.0])
    early = np.linspace(1e-9, horizon, 1501)
    one, versus = {"x": 1.0, "z": 0.0}, {"x": 0.0, "z": 0.0}

    def measure(rng: np.random.Generator) -> dict:
        fit = study.fit("x" if study.effect is constant else "tv(x)", study.draw(rng))
        row = pd.DataFrame([one])
        predicted = fit.predict(row, times, "survival", given=given)
        gap = fit.restricted_mean(None, horizon, given=given, at=one, versus=versus)
        found = {
            "S(t) given": covers(predicted, np.interp(times, t, curves[0])),
            "quantile given": bool(covers(fit.quantile(row, share, given=given), 10.0)[0]),
            "mean given": bool(covers(fit.restricted_mean(row, horizon, given=given), treated)[0]),
            "difference given": bool(covers(gap, treated - other)[0]),
        }
        if study.seen != "all late":
            truth = np.trapezoid(study.survival(early, 1.0), early)
            found["mean"] = bool(covers(fit.restricted_mean(row, horizon), truth)[0])
        return found

    return measure


CLUSTER = (("cluster", "home"),)
SURVEY = (("survey", cspl.Survey("weight", "home", "region")),)
SIZES = {
    "current status, n = 400": Study(400, "once"),
    "current status, n = 100": Study(100, "once"),
    "five waves, PO, n = 400": Study(400, "waves", link="po", is_binary=False),
    "4% events, n = 2,000": Study(2000, "once", rate=0.025),
    "smooth and factor, n = 1,000": Study(1000, "once", terms=" + s(w) + site"),
    "visits, n = 300": Study(300, "visits"),
    "visits, strata, n = 300": Study(300, "visits", terms=" + strata(region)"),
    "exact, n = 100": Study(100, "exact"),
    "exact, unequal follow-up, n = 2,000": Study(2000, "exact", rate=0.03, is_unequal=True),
    "late entry, n = 300": Study(300, "late"),
    "all enter late, n = 400": Study(400, "all late"),
    "all enter late, PO, n = 400": Study(400, "all late", link="po"),
    "Firth, n = 150": Study(150, "once", options=(("firth", True),)),
    "30 clusters, n = 900": Study(900, "once", link="po", homes=30, options=CLUSTER),
    "survey, 60 PSUs, n = 900": Study(900, "once", link="po", homes=60, options=SURVEY),
    "random intercept, n = 400": Study(400, "visits", homes=100, terms=" + (1 | home)"),
}
POWERS = {
    "fading, visits, n = 600": Study(600, "visits", fading),
    "hump, current status, n = 2,000": Study(2000, "once", hump),
}
BANDS = {
    "constant, current status, n = 400": Study(400, "once"),
    "constant, exact, n = 300": Study(300, "exact", is_binary=False),
    "fading, current status, n = 1,000": Study(1000, "once", fading),
    "hump, five waves, PO, n = 2,000": Study(2000, "waves", hump, link="po", is_binary=False),
    "late, visits, n = 500": Study(500, "visits", late),
    "late, exact, n = 3,000": Study(3000, "exact", late),
    "fading, 7% events, unequal, n = 3,000": Study(3000, "visits", fading, 0.04, is_unequal=True),
    "fading, late entry, n = 600": Study(600, "late", fading),
}
GIVEN = {
    "current status, n = 600": Study(600, "once"),
    "visits, PO, n = 300": Study(300, "visits", link="po"),
    "all enter late, n = 400": Study(400, "all late"),
    "7% events, n = 1,500": Study(1500, "exact", rate=0.025),
    "tv, visits, n = 500": Study(500, "visits", late),
    "tv, all enter late, n = 800": Study(800, "all late", late),
}
DESIGNS = [
    *(Design(f"proportionality, {name}", testing(own), 2000) for name, own in SIZES.items()),
    Design("proportionality, changing covariates, n = 300", changing, 2000),
    Design("proportionality, a wave, n = 3,000", wave_testing, 2000),
    *(Design(f"proportionality, power, {name}", testing(own), 400) for name, own in POWERS.items()),
    *(Design(f"tv, {name}", bands(own), 1000) for name, own in BANDS.items()),
    Design("tv, constant, a wave, n = 3,000", wave_bands, 1000),
    *(Design(f"given, {name}", conditional(own), 1000) for name, own in GIVEN.items()),
]
