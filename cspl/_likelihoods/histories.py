r"""Subjects whose covariates change: g{F(t)} = log of the integral of exp{c(s)} d exp{eta(s)}.

Here c(s) is the covariates' part of the predictor. It is constant over each of a subject's spans,
so the integral is a sum. See Zeng, Mao and Lin (2016), "Maximum likelihood estimation for
semiparametric transformation models with interval-censored data".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from cspl import _ext
from cspl._data.blocks import Block, Sample, Segment, Units
from cspl._data.census import Census
from cspl._data.columns import take
from cspl._ext import tally
from cspl._likelihoods.bounded import ExactTimes, Intervals
from cspl._likelihoods.current_status import Inspections
from cspl._likelihoods.late_entry import Entries, LateEntryLikelihood
from cspl._solver.iterate import Sums
from cspl._types import Floats, Indices

_TEST = 4  # the quadrature's number for one of a subject's tests


class HistoryLikelihood(LateEntryLikelihood):
    """The log of a sum of spans is not concave, and neither is a mixture over them."""

    rows_are_linear = False

    def net(self, sums: Sums, observed: bool, damping: float) -> Sums:
        """See `Likelihood.net`."""
        net = super().net(sums, True, damping)
        if not observed and net.loglik > -1e100:
            net.reflection = _reflection(net.information)
            if net.reflection is not None:
                net.matrix[:-1] += net.reflection
        return net

    def final_passes(self) -> tuple[tuple[bool, float], ...]:
        """See `Likelihood.final_passes`. Without late entry, nothing is damped."""
        return super().final_passes() if self.census.entered.any() else ()


def _reflection(information: Floats) -> Floats | None:
    """What turns the negative curvature round, if there is any."""
    if not np.abs(information).max() < 1e100:  # a wild trial step, which will be refused
        return None
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    # Two spans' terms can cancel on the diagonal and not beside it, which must then set the scale.
    scale = np.max(np.abs(information) / scale * (scale >= scale[:, None]), axis=1, initial=1e-50)
    scaled = information / scale / scale[:, None]
    try:
        np.linalg.cholesky(scaled + 1e-10 * np.eye(scale.size))
        return None
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
    negative = vectors[:, values < 0] * scale[:, None]
    return -2 * (negative * values[values < 0]) @ negative.T


def ranges(first: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """Runs of consecutive numbers, one after another, and the runs' edges."""
    edges = np.zeros(counts.size + 1, np.intp)
    np.cumsum(counts, out=edges[1:])
    return np.arange(edges[-1]) + (first - edges[:-1]).repeat(counts), edges


class Spans(NamedTuple):
    """Each subject's spans of constant covariates, in order. The first starts at the origin."""

    rows: Segment  # their ends and covariates; they share out the subject's weight
    edges: Indices  # each subject's first span, and then the end
    marks: Indices | None = None  # by subject: which of its spans ends at the left bound
    chances: Floats | None = None  # by span: of the results, if the event fell in it or just after

    def take(self, kept: Indices | slice) -> Spans:
        """Those of some subjects."""
        which, edges = ranges(self.edges[:-1][kept], np.diff(self.edges)[kept])
        rows = replace(self.rows.take(which), rows=None)
        return Spans(rows, edges, take(self.marks, kept), take(self.chances, which))


@dataclass(eq=False)
class Histories(Segment):
    """Subjects with spans. The times are their bounds, and the covariates their last span's."""

    spans: Spans = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._kernel = None

    @property
    def kernel(self) -> Any:
        """See `Segment.kernel`."""
        if self._kernel is None:
            rows, edges, marks, chances = self.spans
            jumps = self.basis.kernel(self) if self.is_density else None
            self._kernel = _ext.irls.PathKernel(
                self.kind, rows.kernel, edges, marks, chances, jumps, self.events, self.totals
            )
        return self._kernel

    def take(self, kept: Indices | slice) -> Self:
        """See `Segment.take`."""
        return replace(super().take(kept), spans=self.spans.take(kept))

    @classmethod
    def joined(cls, members: Sequence[Any]) -> Self:
        """See `Segment.joined`."""
        rows, edges, *others = zip(*(own.spans for own in members), strict=True)
        counts = np.concatenate([[0], *map(np.diff, edges)])
        stacked = (None if own[0] is None else np.concatenate(own) for own in others)
        spans = Spans(Intervals.joined(rows), counts.cumsum(), *stacked)
        return replace(super().joined(members), spans=spans)

    @property
    def measured(self) -> Segment:
        """See `Segment.measured`."""
        return self.spans.rows

    def count(self, census: Census, sampling_weights: Floats | None) -> None:
        """See `Segment.count`. Eta must reach back to the first change of a covariate."""
        super().count(census, sampling_weights)
        rows, earliest = self.spans.rows, census.extents[0][:, 0]
        reach = tally.extent(rows.times[1], rows.covariates.strata, None, earliest.size)
        np.minimum(earliest, reach[:, 0], out=earliest)

    def located(self, basis: Any, block: Block) -> Self:
        """See `Segment.located`. It is the spans that add to the block's totals."""
        apart = Block((), 0)
        located = super().located(basis, apart)
        block.constant += apart.constant
        rows = self.spans.rows.located(basis, apart if self.is_subtracted else block)
        return replace(located, spans=self.spans._replace(rows=rows))

    def score_parts(self, coefficients: Floats, alpha: float) -> tuple[Floats, None]:
        """See `Segment.score_parts`. Here it is a multiplier of each subject's whole score."""
        return np.ones(len(self)), None

    def add_scores(
        self, parts: Any, groups: Indices, totals: Floats, coefficients: Floats, alpha: float
    ) -> None:
        """See `Segment.add_scores`."""
        self.kernel.add_scores(coefficients, alpha, parts[0], groups, totals)

    @property
    def ends(self) -> Indices:
        """The spans at whose ends the likelihood takes x."""
        return self.spans.edges[1:] - 1

    def units(self, coefficients: Floats, clusters: Indices) -> Units:
        """See `Segment.units`. An intercept multiplies G, and so shifts each x."""
        x, *gradients = self.kernel.linearised(coefficients, self.ends)
        outcomes = self.events, self.totals, None, None
        return Units._make((self.kind, clusters, x.reshape(len(self), -1), *gradients, outcomes))

    def beyond_units(
        self, coefficients: Floats, units: Units, scores: Floats, counts: Floats
    ) -> Sums:
        """See `Segment.beyond_units`: the curvature of x."""
        matrix = self._curvature(coefficients, scores.ravel())
        matrix[-1] = 0
        return Sums(0.0, matrix)

    def _curvature(self, coefficients: Floats, scores: Floats) -> Floats:
        by_span = np.zeros(self.spans.edges[-1])
        by_span[self.ends] = scores
        return self.kernel.curvature(coefficients, by_span)


class InspectedHistories(Histories, Inspections):
    """The status at the end of the last span."""

    likelihood = HistoryLikelihood


class EnteredHistories(Histories, Entries):
    """Survival to the end of the last span, which is conditioned on."""

    likelihood = HistoryLikelihood


class ExactHistories(Histories, ExactTimes):
    """An event at the end of the last span."""

    likelihood = HistoryLikelihood

    def units(self, coefficients: Floats, clusters: Indices) -> Units:
        """See `Segment.units`. The slope of x is given as 1, since no intercept affects it."""
        own = super().units(coefficients, clusters)
        predictors = np.column_stack((own.predictors, np.ones(len(self))))
        return own._replace(predictors=predictors, starts=own.starts.repeat(2)[1:])

    def beyond_units(
        self, coefficients: Floats, units: Units, scores: Floats, counts: Floats
    ) -> Sums:
        """See `Segment.beyond_units`: also the log of that slope, which is G's rate over G."""
        counts = counts[units.clusters] * (1 if self.totals is None else self.totals)
        log_total = float(counts @ units.predictors[:, 0])
        of_total = Sums(-log_total, self._curvature(coefficients, -counts))
        bent = super().beyond_units(coefficients, units, scores[:, 0], counts)
        return bent.add(of_total).add(Sums(*self.kernel.rate_sums(coefficients, counts)))


class BoundedHistories(Histories, Intervals):
    """An event after the marked span, and by the end of the last."""

    likelihood = HistoryLikelihood

    @property
    def ends(self) -> Indices:
        """See `Histories.ends`."""
        _, edges, marks, _ = self.spans
        assert marks is not None
        return np.column_stack((edges[:-1] + marks, edges[1:] - 1)).ravel()

    def as_exact(self) -> Segment:
        """See `Intervals.as_exact`."""
        own = self.times, self.covariates, self.totals
        return ExactHistories(*own, rows=self.rows, spans=self.spans)


@dataclass(eq=False)
class Sequences(Histories, Inspections):
    """All of a subject's results from a test that errs, with a span ending at each.

    The likelihood is the sum over spans of the chance that the event fell in it, times that of the
    results if it did. See Gu, Ma and Balasubramanian (2015), "Semiparametric time to event models
    in the presence of error-prone, self-reported outcomes". `events` marks the subjects who
    were ever positive, and only guides the start and the knots.
    """

    kind, likelihood = 1, HistoryLikelihood

    log_scales: Floats | None = None  # by subject: of what its chances were divided by

    def take(self, kept: Indices | slice) -> Self:
        """See `Segment.take`."""
        return replace(super().take(kept), log_scales=take(self.log_scales, kept))

    @property
    def ends(self) -> Indices:
        """See `Histories.ends`."""
        return np.arange(self.spans.edges[-1])

    def units(self, coefficients: Floats, clusters: Indices) -> Units:
        """See `Segment.units`. Each test is one."""
        _, edges, _, chances = self.spans
        assert chances is not None
        x, *gradients = self.kernel.linearised(coefficients, self.ends)
        subjects, is_last = np.arange(len(self)).repeat(np.diff(edges)), np.zeros(x.size)
        is_last[edges[1:] - 1] = 1
        outcomes = is_last, take(self.totals, subjects), chances.ravel(), None
        return Units._make((_TEST, clusters[subjects], x[:, None], *gradients, outcomes))

    def time_samples(self, censored: Floats | None) -> Iterator[Sample]:
        """See `Segment.time_samples`. Any test may have been the first after the event."""
        rows = self.spans.rows
        yield rows.times[1], rows.covariates.strata, rows.totals

    def count(self, census: Census, sampling_weights: Floats | None) -> None:
        """See `Segment.count`. One who was positive may yet have been free of the event."""
        super().count(census, sampling_weights)
        census.survivors += census.by_stratum(self, self.events)

    def located(self, basis: Any, block: Block) -> Self:
        """See `Segment.located`."""
        assert self.log_scales is not None
        weights = 1.0 if self.totals is None else self.totals
        block.constant += float((self.log_scales * weights).sum())
        return super().located(basis, block)
