"""Random two-arm cohorts whose events come in bursts, waves and plateaus."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

SHAPES = ("steady", "burst", "wave", "waves", "plateau")
FOLLOW_UPS = ("equal", "unequal", "staggered")
RESPONSES = ("exact", "grid", "current status")
YEAR = 365.0
EFFECT = 0.5  # of x; the arm has none
# With fewer events expected in the shorter arm, Cox's estimate is itself biased or infinite.
LEAST_EVENTS = 10
_DAYS = np.linspace(0, YEAR, 7301)


class Cohort(NamedTuple):
    """One design. Its baseline is the cumulative hazard at `_DAYS`."""

    number: int
    shape: str
    follow_up: str
    response: str
    n: int
    risk: float  # by the end of the year, at x = 0
    cut: float  # the end of arm 0's follow-up
    gap: float  # between visits
    baseline: np.ndarray

    def __str__(self) -> str:
        visits = f" of {self.gap:g} days" * (self.response == "grid")
        return (
            f"{self.shape}, {self.follow_up} follow-up to day {self.cut:.0f}, "
            f"{self.response}{visits}, n = {self.n:,}, {self.risk:.1%} events"
        )

    @property
    def formula(self) -> str:
        """The true model."""
        is_status = self.response == "current status"
        return ("current_status(time, status)" if is_status else "interval(left, right)") + "~arm+x"

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """At x = 0."""
        return np.interp(times, _DAYS, self.baseline)

    def ends(self, arm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """When each subject is last seen."""
        end = np.where(arm == 1, YEAR, self.cut)
        if self.follow_up == "staggered":
            end = end * rng.uniform(0.5, 1, arm.size)
        if self.response == "current status":
            return end * rng.uniform(0.002, 1, arm.size)
        return self.gap * np.maximum(end // self.gap, 1) if self.response == "grid" else end

    def draw(self, replicate: int) -> dict[str, np.ndarray]:
        """One data set."""
        rng = np.random.default_rng([self.number, replicate])
        arm, x = rng.integers(0, 2, self.n) * 1.0, rng.normal(size=self.n)
        needed = rng.exponential(size=self.n) * np.exp(-EFFECT * x)
        time, end = np.interp(needed, self.baseline, _DAYS, right=np.inf), self.ends(arm, rng)
        seen, covariates = time <= end, {"arm": arm, "x": x}
        if self.response == "current status":
            return {"time": end, "status": seen, **covariates}
        left = right = np.minimum(time, end)
        if self.response == "grid":
            right = self.gap * np.ceil(left / self.gap)
            left = right - self.gap
        return {
            "left": np.where(seen, left, end),
            "right": np.where(seen, right, np.inf),
            **covariates,
        }


def _share_of_events(shape: str, rng: np.random.Generator) -> np.ndarray:
    def wave() -> np.ndarray:
        return ndtr((_DAYS - rng.uniform(40, 330)) / rng.uniform(3, 25))

    if shape == "steady":
        return (_DAYS / YEAR) ** rng.uniform(0.6, 2.5)
    if shape == "burst":
        curve = -np.expm1(-((_DAYS / rng.uniform(2, 25)) ** rng.uniform(1, 4)))
    elif shape == "plateau":
        curve = np.minimum(_DAYS / rng.uniform(40, 250), 1) ** rng.uniform(0.7, 2)
    else:
        count = 1 if shape == "wave" else rng.integers(2, 5)
        curve = sum(rng.uniform(0.3, 1) * wave() for _ in range(count))
    background = rng.choice([0, 0.05, 0.2, 0.4])
    return (1 - background) * (curve - curve[0]) / (
        curve[-1] - curve[0]
    ) + background * _DAYS / YEAR


def cohort(number: int) -> Cohort:
    """The design with this number. Any 45 in a row hold each combination of the three kinds."""
    shape, follow_up, response = (
        SHAPES[number % 5],
        FOLLOW_UPS[number // 15 % 3],
        RESPONSES[number % 3],
    )
    rng = np.random.default_rng(number)
    while True:
        n, risk = np.exp(rng.uniform(np.log([500, 0.01]), np.log([100_000, 0.6])))
        cut = YEAR if follow_up == "equal" else rng.uniform(90, 300)
        baseline = -np.log1p(-risk) * _share_of_events(shape, rng)
        gap = float(rng.choice([7, 14, 30, 60, 90]))
        drawn = Cohort(number, shape, follow_up, response, int(n), risk, cut, gap, baseline)
        shorter_arm = drawn.cumulative_hazard(drawn.ends(np.zeros(1000), rng))
        if -n / 2 * np.expm1(-shorter_arm).mean() >= LEAST_EVENTS:
            return drawn
