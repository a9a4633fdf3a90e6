"""How g(F) runs over time for some rows: all that predictions and their bands ask of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cspl._links import Link
from cspl._terms.lanes import Lanes, combine, scaled_lanes
from cspl._types import Floats

if TYPE_CHECKING:
    from cspl._terms.baseline import Eta

_TIME_STEP = 1e-4  # of the fitted range
_ALPHA_STEP = 1e-6


class Parameters(NamedTuple):
    """Raw coefficients and their link, or a matrix of draws with one link or a link each."""

    coefficients: Floats
    links: Sequence[Link]

    def apply(self, function: Callable[[Link, Floats], Floats], predictor: Floats) -> Floats:
        """A function of the predictor, under each draw's link."""
        if len(self.links) == 1:
            return function(self.links[0], predictor)
        return np.stack([function(*pair) for pair in zip(self.links, predictor, strict=True)])


class Course:
    """g(F) for rows of one stratum, at times that are 1 x k, or have a row for each.

    A kind of course gives `at`, `value` and `gradient`. The rest default to finite differences.
    """

    baseline: Eta  # the stratum's eta at the same times

    def at(self, scaled: Floats) -> Course:
        """The same rows at other times on eta's scale."""
        raise NotImplementedError

    def value(self, parameters: Parameters) -> Floats:
        """g(F), rows by times, with a leading axis for draws. It is ignored at the origin."""
        raise NotImplementedError

    def gradient(self, parameters: Parameters) -> list[Lanes]:
        """The derivatives of `value` in the raw coefficients, at one set of parameters."""
        raise NotImplementedError

    def slope(self, parameters: Parameters) -> Floats:
        """The derivative of `value` in time on eta's scale; at least 0."""
        before, after, step = self._neighbours()
        return np.maximum((after.value(parameters) - before.value(parameters)) / step, 0)

    def slope_gradient(self, parameters: Parameters) -> list[Lanes]:
        """The derivatives of `slope` in the raw coefficients."""
        before, after, step = self._neighbours()
        return [
            *scaled_lanes(after.gradient(parameters), 1 / step),
            *scaled_lanes(before.gradient(parameters), -1 / step),
        ]

    def in_alpha(self, part: Callable[[Parameters], Floats], parameters: Parameters) -> Any:
        """The derivative in an estimated alpha of `value` or `slope`."""
        nudged = parameters._replace(links=[Link.parse(parameters.links[0].code + _ALPHA_STEP)])
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(
                (part(nudged) - part(parameters)) / _ALPHA_STEP, posinf=0, neginf=0
            )

    def lift(self, parameters: Parameters) -> Any:
        """The log of a factor on `slope`, which a hazard's band treats on the log scale."""
        return 0.0

    def lift_gradient(self, parameters: Parameters) -> list[Lanes]:
        """The derivatives of `lift` in the raw coefficients."""
        return []

    def of_infection(self) -> Course:
        """The course whose hazard is the rate of events: this one, unless they can be undone."""
        return self

    def require_event_time(self, asked: str) -> None:
        """Raise if F is not the distribution of an event time, which what is `asked` needs."""

    def _neighbours(self) -> tuple[Course, Course, float]:
        eta = self.baseline
        step = _TIME_STEP * float(np.ptp(eta.term.breaks[eta.stratum]))
        return self.at(eta.x - step / 2), self.at(eta.x + step / 2), step


class Additive(Course):
    """The paper's model: a number for each row, plus eta."""

    def __init__(self, rows: Sequence[Lanes], baseline: Eta) -> None:
        self.rows, self.baseline = rows, baseline

    def at(self, scaled: Floats) -> Course:
        """See `Course.at`."""
        eta = self.baseline
        return Additive(self.rows, type(eta)(eta.term, eta.stratum, scaled))

    def value(self, parameters: Parameters) -> Floats:
        """See `Course.value`. It is finite even at infinite times."""
        coefficients = parameters.coefficients
        return combine(self.rows, coefficients) + self.baseline.value(coefficients)

    def gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.gradient`."""
        return [*self.rows, self.baseline.lanes]

    def slope(self, parameters: Parameters) -> Floats:
        """See `Course.slope`."""
        return self.baseline.slope(parameters.coefficients)

    def slope_gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.slope_gradient`."""
        return [self.baseline.slope_lanes]

    def in_alpha(self, part: Callable[[Parameters], Floats], parameters: Parameters) -> Any:
        """See `Course.in_alpha`."""
        return 0.0
