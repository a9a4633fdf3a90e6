"""A cohort's rows in runs of one stratum, and their average F."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cspl._data.rows import Covariates
from cspl._model.estimate import Estimate
from cspl._model.quantities import Parameters, Prediction, alpha_shift
from cspl._terms.baseline import Eta
from cspl._terms.basis import Basis
from cspl._terms.lanes import add_weighted
from cspl._types import Floats, Indices

CELLS = 32_768  # values worked on at once, so that temporaries stay in the cache


def runs(covariates: Covariates, length: int) -> Iterator[tuple[int, Indices, Covariates]]:
    """The stratum, positions and covariates of each run of at most `length` rows."""
    order, counts, length = np.arange(covariates.size), [covariates.size], max(length, 1)
    if covariates.strata is not None:
        order = covariates.strata.argsort(kind="stable")
        counts = np.bincount(covariates.strata).tolist()
    for stratum, members in enumerate(np.split(order, np.cumsum(counts[:-1], dtype=np.intp))):
        for first in range(0, members.size, length):
            rows = members[first : first + length]
            yield stratum, rows, covariates.take(rows, rows.size)


@dataclass(frozen=True, eq=False, slots=True)
class Average:
    """The weighted mean of F over rows, at each of some times on eta's scale."""

    basis: Basis
    covariates: Covariates
    shares: Floats  # they sum to 1
    scaled: Floats

    def parts(self, n_draws: int) -> Iterator[tuple[Floats, Prediction]]:
        """The shares and the predictions of each run of rows."""
        length = max(4 * CELLS // (self.scaled.size * n_draws), 16)
        for stratum, rows, own in runs(self.covariates, length):
            baseline = Eta(self.basis.baseline, stratum, self.scaled[None])
            yield self.shares[rows, None], Prediction("cdf", self.basis.lanes(own), baseline)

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
        for stratum, rows, own in runs(self.covariates, 4 * CELLS // scaled.size):
            baseline = Eta(self.basis.baseline, stratum, scaled)
            values[rows] = Prediction("cdf", self.basis.lanes(own), baseline).values(parameters)
        return values

    def gradient(self, estimate: Estimate) -> Floats:
        """The derivatives, as coefficients by times. An estimated alpha adds a last row."""
        link, n_times = estimate.link, self.scaled.size
        total = np.zeros((self.basis.size + (estimate.free_alpha is not None), n_times))
        for shares, prediction in self.parts(1):
            predictor, baseline = prediction.predictor(estimate.coefficients), prediction.baseline
            density = link.density(predictor)
            weights = shares * (density * ~baseline.at_origin)
            add_weighted(total, prediction.rows, weights)
            summed = weights.sum(axis=0)
            for lane, value in enumerate(baseline.lanes.values):
                total[baseline.lanes.start[0] + lane, np.arange(n_times)] += value[0] * summed
            if estimate.free_alpha is not None:
                total[-1] += (weights * alpha_shift(link, predictor)).sum(axis=0)
        return total
