"""The tests and bands of te(x, y).

The model is proportional hazards with 0.5 z for a normal z, on a Weibull baseline. Bands are judged
at 60 of the subjects' own points, and a pointwise coverage is the mean over those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import cspl
from calibration import Design

Shape = Callable[[np.ndarray, np.ndarray], np.ndarray]
POINTS = 60


def hills(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    first, second = (x - 0.3) ** 2 + (y - 0.3) ** 2, (x - 0.7) ** 2 + 2 * (y - 0.8) ** 2
    return 1.2 * np.exp(-first / 0.06) + 0.9 * np.exp(-second / 0.09)


def ridge(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(5 * (x - y))


def wave_by_line(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1.5 * (y - 0.3) * np.sin(2 * np.pi * x)


def gentle(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1.5 * (x - 0.5) ** 2 + 0.6 * x * y


def additive(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0.6 * np.sin(2 * np.pi * x) + 2 * (y - 0.4) ** 2


def corner(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 2 * np.exp(-(x**2 + y**2) / 0.12)


def flat(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 0 * x


class Study(NamedTuple):
    """A surface on the unit square, and how it is observed."""

    shape: Shape
    n: int
    places: str = "even"  # or "skewed", which are also correlated, or in "villages" of 10
    response: str = "current status"  # or "visits"
    rate: float = 0.7

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The subjects, with the true surface centred over them."""
        (x, y), village = rng.random((2, self.n)), np.arange(self.n) // 10
        luck = rng.normal(size=self.n)
        if self.places == "skewed":
            x, y = x**2, (0.6 * x + 0.4 * y) ** 1.5
        elif self.places == "villages":  # a copula, so that the model still holds for each subject
            x, y = x[village], y[village]
            luck = 0.1**0.5 * rng.normal(size=self.n)[village] + 0.9**0.5 * luck
        z, truth, time = rng.normal(size=self.n), self.shape(x, y), rng.uniform(1, 20, self.n)
        risk = self.rate * np.exp(0.5 * z + truth)
        onset = 10 * (-log_ndtr(luck) / risk) ** (1 / 1.5)
        right = onset + (time - onset) % 3  # visits every 3 years, until the time
        columns = {"x": x, "y": y, "z": z, "village": village, "truth": truth - truth.mean()}
        columns |= {"time": time, "status": (onset <= time) * 1}
        columns["left"] = np.where(onset <= time, np.maximum(right - 3, 0), time)
        return pd.DataFrame(columns | {"right": np.where(onset <= time, right, np.inf)})

    def fit(self, terms: str, data: pd.DataFrame) -> cspl.Result:
        """With cluster-robust variances in villages."""
        left = (
            "interval(left, right)" if self.response == "visits" else "current_status(time, status)"
        )
        cluster = "village" if self.places == "villages" else None
        return cspl.fit(f"{left} ~ z + {terms}", data, cluster=cluster)


def is_rejected(fit: cspl.Result) -> bool:
    return bool(fit.summary().smooths.loc["te(x, y)", "pvalue"] < 0.05)


def size_design(name: str, study: Study, others: str, reps: int) -> Design:
    def measure(rng: np.random.Generator) -> dict:
        data = study.draw(rng)
        fit = study.fit(f"{others} + te(x, y)", data)
        found = {"summary's test": is_rejected(fit), "converged": fit.converged}
        if study.places != "villages":
            found["likelihood ratio"] = fit.compare_lr_test(study.fit(others, data)).pvalue < 0.05
        return found

    return Design(f"te, {name}", measure, reps)


def band_design(name: str, study: Study, reps: int) -> Design:
    def measure(rng: np.random.Generator) -> dict:
        data = study.draw(rng)
        fit, some = study.fit("te(x, y)", data), data[:: study.n // POINTS]
        band, whole = (fit.smooth("te(x, y)", some, simultaneous=s) for s in (False, True))
        truth, (low, high) = some.truth.to_numpy(), fit.conf_int().loc["z"]
        cdf = -np.expm1(-study.rate * np.exp(0.5 * some.z + study.shape(some.x, some.y)).to_numpy())
        predicted = fit.predict(some, 10.0)
        return {
            "surface, %": 100 * ((band.lower <= truth) & (truth <= band.upper)).mean(),
            "surface, width": (band.upper - band.lower).mean(),
            "surface, whole": bool(((whole.lower <= truth) & (truth <= whole.upper)).all()),
            "F, %": 100 * ((predicted.lower <= cdf) & (cdf <= predicted.upper)).mean(),
            "z": bool(low <= 0.5 <= high),
        }

    return Design(f"te, {name}", measure, reps)


SIZES = {
    "no effect, n = 300": (Study(flat, 300), "1"),
    "no effect, skewed, n = 2,000": (Study(flat, 2000, "skewed"), "1"),
    "no effect, 4% events, n = 2,000": (Study(flat, 2000, rate=0.03), "1"),
    "no effect, 100 villages": (Study(flat, 1000, "villages"), "1"),
    "no interaction, n = 1,000": (Study(additive, 1000), "s(x) + s(y)"),
    "no interaction, visits, n = 500": (Study(additive, 500, response="visits"), "s(x) + s(y)"),
}
BANDS = {
    "hills, n = 500": Study(hills, 500),
    "hills, n = 5,000": Study(hills, 5000),
    "peak in a corner, n = 2,000": Study(corner, 2000),
    "gentle bend, n = 1,000": Study(gentle, 1000),
    "ridge, skewed, n = 2,000": Study(ridge, 2000, "skewed"),
    "hills, 5% events, n = 3,000": Study(hills, 3000, rate=0.03),
    "wave by line, visits, n = 500": Study(wave_by_line, 500, response="visits"),
    "hills, 200 villages": Study(hills, 2000, "villages"),
}
DESIGNS = [
    *(size_design(name, *own, 1000) for name, own in SIZES.items()),
    *(band_design(name, study, 500) for name, study in BANDS.items()),
]
