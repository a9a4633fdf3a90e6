"""Coverage and width of the bands of smooths, eta, F, the hazard, quantiles and prevalences.

Unless a design says otherwise, the model is proportional hazards with 0.5 x for a normal x.
Curves are judged at x = 0, and a pointwise coverage is the mean over the points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr
from study.replicates import CURVES, bands, nine_settings

import cspl
from calibration import Design
from cspl._simulate import SCENARIOS, simulate_columns

Curve = Callable[[np.ndarray], np.ndarray]
POINTS = 30
EFFECT = 0.5


def judged(name: str, band: pd.DataFrame, truth: np.ndarray, whole: pd.DataFrame | None) -> dict:
    """The pointwise band's coverage and mean width, and the simultaneous band's."""
    inside = ((band.lower <= truth) & (truth <= band.upper)).to_numpy()
    found = {f"{name}, %": 100 * inside.mean(), f"{name}, width": (band.upper - band.lower).mean()}
    if name == "hazard":
        found["hazard, by time"] = inside
    if whole is not None:
        found[f"{name}, whole"] = bool(((whole.lower <= truth) & (truth <= whole.upper)).all())
        found[f"{name}, whole width"] = (whole.upper - whole.lower).mean()
    return found


class Smooth(NamedTuple):
    """The first smooth of one of the paper's scenarios."""

    scenario: str
    n: int

    def draw(self, rng: np.random.Generator) -> tuple[object, Curve]:
        """A fit, and the true curve, centred over the sample."""
        data, curve = (
            simulate_columns(self.scenario, self.n, 0.0, rng),
            SCENARIOS[self.scenario].phi[0],
        )
        response = cspl.current_status(data["time"], data["status"])
        fit = cspl.fit_arrays(
            response, np.c_[data["z1"], data["z2"]], np.c_[data["w1"], data["w2"]]
        )
        return fit, lambda w: curve(w) - curve(data["w1"]).mean()


class Effect(NamedTuple):
    """A smooth of a uniform covariate, on a Weibull baseline."""

    curve: Curve
    n: int
    rate: float = 1.0

    def draw(self, rng: np.random.Generator) -> tuple[object, Curve]:
        """A fit, and the true curve, centred over the sample."""
        time, x, w = rng.uniform(1, 20, self.n), rng.normal(size=self.n), rng.uniform(-1, 1, self.n)
        cumulative = self.rate * (time / 10) ** 1.5 * np.exp(EFFECT * x + self.curve(w))
        response = cspl.current_status(time, rng.exponential(size=self.n) < cumulative)
        return cspl.fit_arrays(response, x, w), lambda at: self.curve(at) - self.curve(w).mean()


def smooth_design(name: str, model: Smooth | Effect, reps: int) -> Design:
    def measure(rng: np.random.Generator) -> dict:
        (fit, truth), at = model.draw(rng), np.linspace(-0.95, 0.95, POINTS)
        band, whole = (fit.smooth("w1", at, simultaneous=s) for s in (False, True))
        return judged("smooth", band, truth(at), whole)

    return Design(name, measure, reps)


class Onset(NamedTuple):
    """A baseline, and how it is observed."""

    cumulative: Curve
    first: float
    last: float
    n: int
    response: str = "current status"  # or "exact", or "visits"
    strata: int = 1  # each after the first has its hazard scaled

    @property
    def times(self) -> np.ndarray:
        """All but the outer thirtieths of the range."""
        return self.first + (self.last - self.first) * np.linspace(1 / 30, 29 / 30, POINTS)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """The slope of the cumulative hazard, by a complex step."""
        return self.cumulative(times + 1e-20j).imag / 1e-20

    def onset(self, cumulative: np.ndarray) -> np.ndarray:
        """When the cumulative hazard is reached, or inf."""
        grid = np.linspace(0, self.last, 4001)
        return np.interp(cumulative, self.cumulative(grid), grid, right=np.inf)

    def draw(self, rng: np.random.Generator) -> object:
        """A fit."""
        x, g = rng.normal(size=self.n), np.arange(self.n) % self.strata
        onset = self.onset(rng.exponential(size=self.n) * np.exp(-EFFECT * x) / (1 + g / 4))
        data, terms = {"x": x, "g": g}, "x" + " + strata(g)" * (self.strata > 1)
        if self.response == "current status":
            time = rng.uniform(self.first, self.last, self.n)
            return cspl.fit(
                f"current_status(t, y) ~ {terms}", data | {"t": time, "y": onset <= time}
            )
        end = self.last * np.minimum(rng.uniform(0.5, 1.5, self.n), 1)
        left = right = np.minimum(onset, end)
        if self.response == "visits":  # every tenth of the study, from a random day
            gap = self.last / 10
            phase = rng.uniform(0, gap, self.n)
            end = end - (end - phase) % gap
            right = left + (phase - left) % gap
            left = np.maximum(right - gap, 0)
        is_seen = onset <= end
        bounds = {"l": np.where(is_seen, left, end), "r": np.where(is_seen, right, np.inf)}
        return cspl.fit(f"interval(l, r) ~ {terms}", data | bounds)


def onset_design(name: str, model: Onset, reps: int) -> Design:
    row, times = {"x": 0.0, "g": 0}, model.times
    cumulative = model.cumulative(times)
    shares = -np.expm1(-cumulative[0] - np.array([0.25, 0.5, 0.75]) * np.ptp(cumulative))
    cohort = {"x": np.linspace(-2, 2, 9), "g": np.zeros(9, dtype=int)}
    prevalence = -np.expm1(-np.outer(np.exp(EFFECT * cohort["x"]), cumulative)).mean(axis=0)

    def measure(rng: np.random.Generator) -> dict:
        fit, found = model.draw(rng), {}
        for label, kind, truth in (
            ("F", "cdf", -np.expm1(-cumulative)),  # eta's band is the same one, transformed
            ("hazard", "hazard", model.hazard(times)),
        ):
            band, whole = (fit.predict(row, times, kind, simultaneous=s) for s in (False, True))
            found |= judged(label, band, truth, whole)
        limits = fit.quantile(row, shares)[["lower", "upper"]].clip(model.first, model.last)
        found |= judged("quantiles", limits, model.onset(-np.log1p(-shares)), None)
        return found | judged("standardize", fit.standardize(cohort, times), prevalence, None)

    return Design(name, measure, reps)


def paper_design(name: str, method: str, visits: int, reps: int) -> Design:
    """Each data set is from one of the nine settings."""

    def measure(rng: np.random.Generator) -> dict:
        setting = nine_settings(visits=visits)[rng.integers(9)]
        data, found = setting.draw(int(rng.integers(2**31))), {}
        fit = cspl.fit(setting.formula, data, link=setting.alpha, method=method)
        truth = setting.centred_curves(data)
        band, whole = (
            (limits[1] <= truth) & (truth <= limits[2])
            for limits in (bands(fit, setting, simultaneous) for simultaneous in (False, True))
        )
        for curve, inside, all_inside in zip(CURVES, band, whole.all(axis=1), strict=True):
            found |= {f"{curve}, %": 100 * inside.mean(), f"{curve}, whole": all_inside}
        return found

    return Design(name, measure, reps)


def weibull(t: np.ndarray) -> np.ndarray:
    return (t / 10) ** 1.5


def gompertz(t: np.ndarray) -> np.ndarray:
    return 0.01 * (np.exp(0.06 * t) - 1)


def plateau(t: np.ndarray) -> np.ndarray:
    return 1.5 * (1 - np.exp(-t / 4))


def wave(t: np.ndarray) -> np.ndarray:
    """A year of constant hazard, and twice as many events in a wave around day 150."""
    return 0.1 * t / 365 + 0.2 * (ndtr((t - 150) / 25) - ndtr(-6))


SMOOTHS = {
    "exp(w) of S1, n = 400": Smooth("S1", 400),
    "sine of S2, n = 400": Smooth("S2", 400),
    "straight effect, n = 400": Effect(lambda w: 0.5 * w, 400),
    "gentle bend, n = 1,000": Effect(lambda w: 0.4 * w**2, 1000),
    "threshold effect, 5% events, n = 2,000": Effect(lambda w: 1.5 * np.maximum(w, 0), 2000, 0.025),
}
ONSETS = {
    "Gompertz, ages 20 to 80, n = 1,000": Onset(gompertz, 20, 80, 1000),
    "plateau, ages 1 to 60, n = 2,000": Onset(plateau, 1, 60, 2000),
    "Weibull (straight eta), n = 1,000": Onset(weibull, 1, 20, 1000),
    "Gompertz in 4 strata, n = 2,000": Onset(gompertz, 20, 80, 2000, strata=4),
    "Gompertz, exact, 60 events in 5,000": Onset(lambda t: gompertz(t) / 80, 20, 80, 5000, "exact"),
    "wave, exact, n = 2,000": Onset(wave, 0, 365, 2000, "exact"),
    "wave, visits, n = 2,000": Onset(wave, 0, 365, 2000, "visits"),
    "plateau, exact, n = 500": Onset(plateau, 0, 20, 500, "exact"),
    "plateau, visits, n = 500": Onset(plateau, 0, 20, 500, "visits"),
}
DESIGNS = [
    *(smooth_design(name, model, 1000) for name, model in SMOOTHS.items()),
    *(onset_design(name, model, 500) for name, model in ONSETS.items()),
    paper_design("the paper's curves", "penalized", 0, 600),
    paper_design("the paper's curves, four visits", "penalized", 4, 600),
    paper_design("the paper's curves, published", "published", 0, 600),
    paper_design("the paper's curves, unpenalized", "unpenalized", 0, 600),
]
