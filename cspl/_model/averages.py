"""A cohort's average F."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cspl._model.estimate import Estimate
from cspl._model.quantities import Prediction, cdf_gradient, fitted
from cspl._model.subjects import Subjects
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

    def parts(self, n_draws: int) -> Iterator[tuple[Floats, Prediction]]:
        """The shares and the predictions of each run of rows."""
        length = max(4 * CELLS // (self.scaled.size * n_draws), 16)
        for stratum, rows, own in self.subjects.runs(length):
            yield self.shares[rows, None], Prediction("cdf", own.course(stratum, self.scaled[None]))

    def values(self, parameters: Parameters) -> Floats:
        """The means, with a leading axis if the parameters are draws."""
        draws = parameters.coefficients.shape[:-1]
        total = np.zeros((*draws, self.scaled.size))
        for shares, prediction in self.parts(draws[0] if draws else 1):
            total += (shares * prediction.values(parameters)).sum(axis=-2)
        return np.minimum(total, 1)

    def by_row(self, parameters: Parameters, times: slice) -> Floats:
        """Each row's F at some of the times."""
        scaled = self.scaled[None, times]
        values = np.empty((self.shares.size, scaled.size))
        for stratum, rows, own in self.subjects.runs(4 * CELLS // scaled.size):
            values[rows] = Prediction("cdf", own.course(stratum, scaled)).values(parameters)
        return values

    def gradient(self, estimate: Estimate) -> Floats:
        """The derivatives, as coefficients by times. An estimated alpha adds a last row."""
        size = estimate.basis.size + (estimate.free_alpha is not None)
        total = np.zeros((size, self.scaled.size))
        for shares, prediction in self.parts(1):
            course = prediction.course
            predictor = course.value(fitted(estimate))
            weights = shares * (estimate.link.density(predictor) * ~course.baseline.at_origin)
            add_weighted(total, cdf_gradient(estimate, course, predictor), weights)
        return total
