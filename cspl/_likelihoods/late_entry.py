"""Delayed entry: -log{1 - F(entry)}, which makes the likelihood non-concave."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cspl._data.blocks import Sample, Segment
from cspl._data.census import Census
from cspl._ext import tally
from cspl._likelihoods.bounded import BoundedLikelihood
from cspl._solver.iterate import Sums
from cspl._types import Floats, Indices

# For each subject. Only a wild trial step exceeds it, where the subtraction would be all rounding.
_MOST_ENTRY_HAZARD = 1e6
_BRIDGED = 0.2  # of the time to the first entry: smoothness can span so short a gap in follow-up


class LateEntryLikelihood(BoundedLikelihood):
    """The likelihood given that each subject was free of the event at entry."""

    @property
    def unanchored(self) -> dict[int, float]:
        """See `Likelihood.unanchored`: nobody is at risk for long before the first late entry."""
        census = self.census
        earliest, _, weight, _ = census.extents[0].T
        is_all_late = census.entered >= weight * (1 - 1e-12)
        found = {k: float(earliest[k]) for k in np.flatnonzero(is_all_late).tolist()}
        for k, (last, first) in enumerate(
            [] if census.unseen is None else census.unseen.T.tolist()
        ):
            if first < np.inf and first - last > _BRIDGED * (first - min(earliest[k], 0)) > 0:
                found.setdefault(k, first)
        return found

    def net(self, sums: Sums, observed: bool, damping: float) -> Sums:
        """See `Likelihood.net`. `damping` is the share of the entry terms' diagonal to add."""
        if (entry := sums.subtracted) is None:
            return sums
        if -entry.loglik > _MOST_ENTRY_HAZARD * self.census.weight:
            return Sums(-np.inf, sums.matrix)
        net = Sums(sums.loglik - entry.loglik, sums.matrix - entry.matrix)
        net.rounding = 1e-14 * abs(entry.loglik)  # a separated level's hazard at entry is huge
        # Undamped, a separated level's step is one rounding error over another.
        net.matrix[np.diag_indices(net.score.size)] += damping * np.abs(entry.matrix.diagonal())
        net.reflection = None if observed else _reflection(sums.information, entry.information)
        if net.reflection is not None:
            net.matrix[:-1] += net.reflection
        return net

    def final_passes(self) -> tuple[tuple[bool, float], ...]:
        """See `Likelihood.final_passes`. The safeguards would pass for information.

        Rounding can leave a separated level indefinite, and so can a constraint that binds.
        """
        return (True, 0.0), (True, 1e-13), (False, 0.0)

    def linear_covariance(self, bread: Floats, information: Floats, linear: Indices) -> Floats:
        """V itself, since the information need not be positive without the penalty."""
        return bread[:, linear]


class Entries(Segment):
    """Survivors whose terms are subtracted."""

    __slots__ = ()
    kind, likelihood, is_subtracted = 0, LateEntryLikelihood, True

    def time_samples(self, censored: Floats | None) -> Iterator[Sample]:
        """See `Segment.time_samples`. They only extend the range."""
        return iter(())

    def count(self, census: Census, sampling_weights: Floats | None) -> None:
        """See `Segment.count`."""
        reach = tally.extent(self.times[0], self.covariates.strata, self.totals, census.events.size)
        census.entered += reach[:, 2]
        np.minimum(census.extents[0][:, 0], reach[:, 0], out=census.extents[0][:, 0])


def _reflection(gross: Floats, entry: Floats) -> Floats | None:
    """What reflects the negative curvature that subtracting the entry terms leaves, if any.

    The reflection is relative to the information before entry, so it ignores the coordinates.
    """
    net = gross - entry
    if not np.abs(net).max() < 1e100:  # a wild trial step, which will be refused
        return None
    scale = np.sqrt(np.maximum(gross.diagonal() + entry.diagonal(), 1e-100))
    outer = np.outer(scale, scale)
    jitter = 1e-10 * np.eye(scale.size)
    try:
        np.linalg.cholesky(net / outer + jitter)
        return None
    except np.linalg.LinAlgError:
        from scipy.linalg import eigh

    metric = gross / outer + jitter
    try:
        values, vectors = eigh(net / outer, metric)
    except np.linalg.LinAlgError:
        return entry
    negative = metric @ vectors[:, values < 0]
    return -2 * (negative * values[values < 0]) @ negative.T * outer
