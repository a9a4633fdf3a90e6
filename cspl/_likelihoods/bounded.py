"""Events with two finite bounds: log{F(R) - F(L)}, or the log density if the bounds meet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cspl._data.blocks import Block, Sample, Segment
from cspl._data.census import MOST_TIES, Census
from cspl._data.columns import product
from cspl._likelihoods.likelihood import Likelihood
from cspl._terms.baseline import Baseline
from cspl._terms.basis import Basis
from cspl._types import Floats, Mask

# An interval narrower than this share of a typical knot span is a density times its width, to
# about 1e-9; its two bounds' information would cancel badly.
_NARROW = 1e-4
_ROWS_READ = 2000  # in a search for ties
_FEWEST_EVENTS = 20
_COARSE = 0.2  # of the exact times' standard deviation
_HEAVY_START = 0.05  # of all the subjects


class BoundedLikelihood(Likelihood):
    """The expected information would need the visits that were never recorded."""

    has_expected_information = False
    locates_events = True

    def cautions(self) -> Iterator[tuple[str, str]]:
        """See `Likelihood.cautions`."""
        census = self.census
        if (step := _coarse_step(census.ties, census.informative)) is not None:
            message = (
                f"The exact times in '{census.time_name}' come in steps of {step:g}, which is "
                "coarse for their spread, so F and the hazard are biased. Give each event as the "
                f"interval that it fell in: interval(time - {step:g}, time) if the times were "
                f"rounded up, interval(time, time + {step:g}) if down, or "
                f"interval(time - {step / 2:g}, time + {step / 2:g}) if to the nearest. Censored "
                "rows stay as they are."
            )
            yield "rounded_times", message


class Intervals(Segment):
    """Rows with a left and a right time."""

    __slots__ = ()
    kind, likelihood = 2, BoundedLikelihood

    @property
    def _is_exact(self) -> Mask:
        left, right = self.times
        return right - left <= 1e-9 * np.abs(left)

    def time_samples(self, censored: Floats | None) -> Iterator[Sample]:
        """See `Segment.time_samples`. Each bound gets half the weight."""
        (left, right), strata = self.times, self.covariates.strata
        half = np.full(len(self), 0.5) if self.totals is None else self.totals / 2
        yield left, strata, half
        yield np.where(self._is_exact, left, right), strata, half

    def count(self, census: Census, sampling_weights: Floats | None) -> None:
        """See `Segment.count`."""
        totals = census.count_subjects(self, sampling_weights)
        census.events += totals
        census.survivors += totals
        census.exact += census.by_stratum(self, product(self._is_exact.astype(float), self.totals))
        census.ties = self._ties(sampling_weights)

    def _ties(self, sampling_weights: Floats | None) -> Counter[float] | None:
        """Subjects by exact time, from some evenly spaced rows."""
        (left, right), stride = self.times, len(self) // _ROWS_READ | 1
        rows = stride * np.flatnonzero(left[::stride] == right[::stride])
        if np.count_nonzero(np.diff(np.sort(left[rows]))) >= MOST_TIES:
            return None
        subjects = np.ones(rows.size) if self.totals is None else self.totals[rows]
        if sampling_weights is not None:
            subjects = subjects / sampling_weights[rows if self.rows is None else self.rows[rows]]
        times, which = np.unique(left[rows], return_inverse=True)
        counts = stride * np.bincount(which, subjects)
        return Counter(dict(zip(times.tolist(), counts.tolist(), strict=True)))

    def resolved(self, baseline: Baseline) -> list[Segment]:
        """See `Segment.resolved`."""
        (left, right), strata = self.times, self.covariates.strata
        typical = np.array([np.median(np.diff(breaks)) for breaks in baseline.breaks])
        limit = _NARROW * typical[0 if strata is None else strata]
        narrow = right - left <= (limit * left if baseline.log_time else limit)
        return [*self.where(~narrow), *self.as_exact().where(narrow)]

    def as_exact(self) -> Segment:
        """The same rows as densities."""
        return ExactTimes(self.times, self.covariates, self.totals, rows=self.rows)

    def predictors(self, curves: Any) -> tuple[Floats, Floats | None]:
        """See `Segment.predictors`."""
        return curves.predictor(self.times[0]), curves.predictor(self.times[1])


class ExactTimes(Segment):
    """The density midway between the bounds, times their distance if there is one."""

    __slots__ = ()
    kind, likelihood, is_density = 3, BoundedLikelihood, True

    def _middle_and_width(self) -> tuple[Floats, Floats]:
        left, right = self.times
        return (left + right) / 2, np.where(right > left, right - left, 1)

    def predictors(self, curves: Any) -> tuple[Floats, Floats | None]:
        """See `Segment.predictors`. The second is eta's rise."""
        middle, width = self._middle_and_width()
        return curves.predictor(middle), curves.slope(middle) * width

    def located(self, basis: Basis, block: Block) -> Self:
        """See `Segment.located`. The kernel's slope is per span, which the constant corrects."""
        middle, width = self._middle_and_width()
        single = type(self)((middle,), self.covariates, self.totals, rows=self.rows)
        located = Segment.located(single, basis, block)
        spans = np.concatenate([np.diff(breaks) for breaks in basis.baseline.breaks])
        span = spans[np.minimum(located.times[0].astype(np.intp), spans.size - 1)]
        logs = np.log(width / (span * middle if basis.baseline.log_time else span))
        block.constant += float(logs.sum() if self.totals is None else (logs * self.totals).sum())
        located.times *= 2
        pairs = zip(basis.terms, located.covariates.columns, self.covariates.columns, strict=True)
        columns = tuple([term.with_slopes(own, span, raw, middle) for term, own, raw in pairs])
        located.covariates = replace(located.covariates, columns=columns)
        return located


def _coarse_step(ties: Counter[float] | None, subjects: float) -> float | None:
    """The step to which the exact times were rounded, if that distorts F.

    A density puts half of a tie on each side of it, so F is out by half of each jump. It is
    worse at the first step after 0, where the density must squeeze a whole step into a point.
    """
    if not ties or len(ties) < 2 or (events := ties.total()) < max(_FEWEST_EVENTS, 2 * len(ties)):
        return None
    times, counts = np.array(sorted(ties.items())).T
    gaps, shares = np.diff(times), counts / events
    # The gap that is usual beside an event, which a stray time between the steps does not shorten.
    order = gaps.argsort()
    beside = (shares[1:] + shares[:-1])[order].cumsum()
    step = float(gaps[order][beside.searchsorted(beside[-1] / 2)])
    spread = np.sqrt(shares @ np.square(times - shares @ times))
    early = counts[(times >= 0) & (times <= step)].sum()
    is_heavy = early >= max(_HEAVY_START * subjects, _FEWEST_EVENTS / 2)
    return step if step >= _COARSE * spread or is_heavy else None
