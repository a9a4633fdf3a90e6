"""A cohort's average F."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspl._model.estimate import Estimate
from cspl._model.subjects import Predicted, Subjects
from cspl._terms.course import Parameters
from cspl._terms.lanes import add_weighted
from cspl._types import Floats

CELLS = 32_768  # values worked on at once, so that temporaries stay in the cache


@dataclass(frozen=True, eq=False, slots=True)
class Average:
    """The weighted mean of F over rows, at each of some times on eta's scale."""

    subjects: Subjects
    shares: Floats  # they sum to 1
    scaled: Floats

    def _parts(self, n_draws: int) -> Iterator[tuple[Floats, Predicted]]:
        """The shares and the predictions of each run of rows."""
        length = max(4 * CELLS // (self.scaled.size * n_draws), 16)
        for stratum, rows, own in self.subjects.runs(length):
            yield self.shares[rows, None], own.prediction("cdf", stratum, self.scaled[None])

    def mean_of(self, function: Callable[[Predicted], Floats], draws: tuple[int, ...] = ()) -> Any:
        """The same mean of any function of the predictions, which may have a leading axis."""
        parts = self._parts(draws[0] if draws else 1)
        return sum((shares * function(prediction)).sum(axis=-2) for shares, prediction in parts)

    def values(self, parameters: Parameters) -> Floats:
        """The means, with a leading axis if the parameters are draws."""
        draws = parameters.coefficients.shape[:-1]
        return np.minimum(self.mean_of(lambda own: own.values(parameters), draws), 1)

    def by_row(self, parameters: Parameters, times: slice) -> Floats:
        """Each row's F at some of the times."""
        scaled = self.scaled[None, times]
        values = np.empty((self.shares.size, scaled.size))
        for stratum, rows, own in self.subjects.runs(4 * CELLS // scaled.size):
            values[rows] = own.prediction("cdf", stratum, scaled).values(parameters)
        return values

    def gradient(self, estimate: Estimate) -> Floats:
        """The derivatives, as coefficients by times. An estimated alpha adds a last row."""
        size = estimate.basis.size + (estimate.free_alpha is not None)
        total = np.zeros((size, self.scaled.size))
        for shares, prediction in self._parts(1):
            for factor, lanes in prediction.cdf_gradient(estimate):
                add_weighted(total, lanes, shares * factor)
        return total
