"""`baseline="constant"`: eta(t) = c + log t, which is the simple catalytic model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.quantiles import Quantiles
from cspl._terms.baseline import Baseline
from cspl._terms.curves import Spline
from cspl._terms.penalties import Coordinates
from cspl._terms.term import Choices, Terms
from cspl._types import Floats

_SLIVER = 1e-6  # in log time: the span that stands for a single time


class ConstantHazard(Baseline):
    """A line in log time for each stratum, of which the solver can move only the level."""

    is_constant = True
    wording = "The baseline force was constant in {time}, as in the catalytic model{strata}."

    def quantile_counts(self, census: Census, index: int, choices: Choices) -> list[int]:
        """See `Term.quantile_counts`."""
        return [0] * len(self.curve_names)

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`."""
        ends = np.log(census.extents[index][:, :2])
        ends[:, 1] = np.maximum(ends[:, 1], ends[:, 0] + _SLIVER)
        return self.on([Spline(own, 1) for own in ends]).replaced(log_time=True)

    def curve_coordinates(
        self, level: int, method: str, order: int, smoothing: Sequence[Any], totals: Floats | None
    ) -> Coordinates:
        """See `CurveTerm.curve_coordinates`."""
        breaks = self.splines[level].breaks
        return Coordinates(np.ones((2, 1)), np.empty((0, 0)), breaks - breaks.mean())

    def refined(self, splines: Sequence[Spline]) -> Baseline:
        """See `Baseline.refined`. It shows whether a constant hazard will do."""
        return Baseline(self.group, self.levels).replaced(log_time=True).on(splines)

    def constraints(self) -> Iterator[tuple[np.ndarray, Floats]]:
        """See `Term.constraints`. It rises by itself."""
        yield np.empty((0, 2), np.intp), np.empty((0, 2))

    def facts(self) -> Iterator[tuple[str, str]]:
        """See `Term.facts`."""
        yield "Baseline", "constant: eta(t) = c + log t"

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        super().save(model)
        model["baseline"] = "constant"

    def restored_spline(self, curve: Fields, model: Fields) -> Spline:
        """See `CurveTerm.restored_spline`."""
        model.require(model.flag("log_time"), "log_time", "true for a constant hazard")
        curve.whole("degree", 1, 1)
        return super().restored_spline(curve, model)


def with_constant_hazard(terms: Terms) -> Terms:
    """A formula's terms, with this baseline in place of the spline."""
    return Terms([ConstantHazard(terms.baseline.group, terms.baseline.levels), *terms[1:]])
