"""A row for each inspection of a subject."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cspl._data.blocks import Segment
from cspl._data.columns import label_of
from cspl._data.flags import Flags
from cspl._data.rows import Covariates, Rows
from cspl._errors import DataError
from cspl._likelihoods.bounded import Intervals
from cspl._likelihoods.current_status import CurrentStatus, Inspections
from cspl._likelihoods.follow_up import (
    FollowUp,
    Timeline,
    Tracer,
    largest_first,
    read_ids,
    require_origin,
)
from cspl._likelihoods.histories import BoundedHistories, InspectedHistories, Sequences
from cspl._types import Floats, Indices, Mask

_UNSEEN_POSITIVES = 10  # at first tests, where none was seen


class Reading(NamedTuple):
    """What the results say of each subject, if the first positive is believed."""

    is_prevalent: Mask  # positive at time 0, and so never at risk
    is_tested: Mask  # by place: it has a result, after time 0, of a subject who was at risk
    left: Indices  # the place of the last negative before any positive, or -1
    right: Indices  # of the first positive, or -1


@dataclass(frozen=True, eq=False)
class Visits(FollowUp):
    """Subjects' inspections and their results, from `visits`."""

    name, title = "visits", "repeated visits"
    arguments = ("id", "time", "status", "sensitivity", "specificity")
    time_arguments, n_required, start_argument = ("time",), 3, "time"

    time: Floats
    status: Floats  # NaN where the visit had no assessment
    sensitivity: Floats | float = 1.0
    specificity: Floats | float = 1.0
    time_name: str = "time"

    @property
    def clock(self) -> Floats:
        """See `FollowUp.clock`."""
        return self.time

    @property
    def accuracy(self) -> tuple[Floats | float, Floats | float]:
        """See `Response.accuracy`."""
        return self.sensitivity, self.specificity

    def missing(self) -> Mask:
        """Rows that lack a value. One without a result still gives its covariates."""
        unknown = np.isnan(self.sensitivity + self.specificity)
        return np.isnan(self.time) | (unknown & ~np.isnan(self.status) & (self.time != 0))

    def sources(self, gaps: Mask) -> Indices:
        """See `Response.sources`: the subject's last row with a value, or else its first."""
        return self.timeline.sources(gaps | np.isnan(self.time))

    def check(self, rows: Rows) -> None:
        """See `Response.check`."""
        is_repeat = self.timeline.repeats(self.time)
        advice = "Keep one row for each visit."
        self.refuse(is_repeat, f"Two rows have the same '{self.time_name}'", advice)
        super().check(rows)

    @cached_property
    def reading(self) -> Reading:
        """What the results say."""
        line = self.timeline
        time, status, first = line.sorted(self.time), line.sorted(self.status), line.edges[:-1]
        is_prevalent = (time[first] == 0) & (status[first] == 1)
        is_tested = (time > 0) & (status == status)
        if is_prevalent.any():
            is_tested &= ~line.spread(is_prevalent)
        right = line.first(is_tested & (status == 1))
        left = line.last(is_tested, right)
        return Reading(is_prevalent, is_tested, left, np.where(right < line.edges[1:], right, -1))

    def head_counts(self) -> Floats:
        """See `Response.head_counts`."""
        return self.on_first_rows(~self.reading.is_prevalent)

    def outcomes(self) -> tuple[Floats, Floats]:
        """See `Response.outcomes`: by the subjects' first rows, those who were ever positive."""
        return self.head_counts(), self.on_first_rows(self.reading.right >= 0)

    def flags(self) -> Flags:
        """See `Response.flags`."""
        line, reading = self.timeline, self.reading
        found = {"prevalent": line.edges[:-1][reading.is_prevalent]}
        found["negative_at_entry"] = self._enrolled_negative()
        if not self.is_imperfect:
            is_negative = reading.is_tested & (line.sorted(self.status) == 0)
            last = line.last(is_negative, line.edges[1:])
            found["reversal"] = last[(last > reading.right) & (reading.right >= 0)]
        return {code: self.flag(places) for code, places in found.items() if places.size}

    def _enrolled_negative(self) -> Indices:
        """The first tests of those with no row at time 0, if it is odd that none is positive."""
        line, (_, is_tested, left, right) = self.timeline, self.reading
        time, nobody = line.sorted(self.time), np.empty(0, np.intp)
        if not (is_late := time[line.edges[:-1]] > 0).any():
            return nobody
        first = line.first(is_tested)
        is_late &= first < line.edges[1:]
        if (first == right)[is_late].any():
            return nobody
        # Nelson and Aalen's estimate with each event dated at its test, which understates F.
        entries, ends = time[first[is_late]], np.maximum(left, right)
        exits, events = np.sort(time[ends[ends >= 0]]), np.sort(time[right[right >= 0]])
        at_risk = exits.size - exits.searchsorted(events)
        at_risk -= entries.size - np.sort(entries).searchsorted(events)
        hazard = np.append(0, (1 / at_risk).cumsum())[events.searchsorted(entries)]
        return first[is_late] if -np.expm1(-hazard).sum() >= _UNSEEN_POSITIVES else nobody

    def as_intervals(self) -> tuple[Floats, Floats, None, Floats, Indices]:
        """See `Response.as_intervals`."""
        if self.is_imperfect:
            raise DataError(
                "Repeated tests that err give no interval for the event, so this needs "
                "sensitivity and specificity of 1. cspl.fit allows for the errors."
            )
        time, (_, _, left, right) = self.timeline.sorted(self.time), self.reading
        bounds = np.where(left < 0, -np.inf, time[left]), np.where(right < 0, np.inf, time[right])
        return *bounds, None, (np.maximum(left, right) >= 0).astype(float), self.first_rows

    @property
    def earlier_rows(self) -> Indices:
        """By place, the row whose covariates hold until then: that of the visit before, if any."""
        earlier = np.arange(-1, len(self) - 1)
        earlier[self.timeline.edges[:-1]] += 1
        return self.timeline.rows(earlier)

    def segments(self, covariates: Covariates, weights: Floats | None) -> list[Segment]:
        """See `Response.segments`."""
        line, (_, _, left, right) = self.timeline, self.reading
        tracer = Tracer(line, line.sorted(self.time), self.earlier_rows, covariates, weights)
        if self.is_imperfect:
            return self._sequences(tracer)
        one = np.flatnonzero((left < 0) != (right < 0))
        last, events = np.maximum(left, right)[one], (right[one] >= 0).astype(float)
        kinds = Inspections, InspectedHistories
        found = tracer.segments(kinds, one, last, (tracer.ends[last],), events)
        two = np.flatnonzero((left >= 0) & (right >= 0))
        left, right = left[two], right[two]
        bounds = tracer.ends[left], tracer.ends[right]
        found += tracer.segments((Intervals, BoundedHistories), two, right, bounds, None, left)
        return largest_first(found)

    def log_chances(self) -> tuple[Floats, Floats]:
        """By place, the log chance of the result before the event, and after it."""
        line, is_tested = self.timeline, self.reading.is_tested
        is_positive = line.sorted(self.status) == 1
        with np.errstate(divide="ignore"):
            before, after = (
                np.where(is_positive, np.log(positive), np.log1p(-positive))
                for positive in (1 - line.sorted(self.specificity), line.sorted(self.sensitivity))
            )
        return np.where(is_tested, before, 0), np.where(is_tested, after, 0)

    def _sequences(self, tracer: Tracer) -> list[Segment]:
        line, is_tested = self.timeline, self.reading.is_tested
        last = line.last(is_tested, line.edges[1:])
        is_seen = last >= 0
        first, last = line.edges[:-1][is_seen], last[is_seen]
        if not last.size:
            return []
        spans, places = tracer.spans(first, last, None, is_tested)
        before, after = self.log_chances()
        chances, log_scales = _chances(before[places], after[places], spans.edges)
        is_impossible = np.zeros(len(self), dtype=bool)
        is_impossible[first] = log_scales == -np.inf
        self.refuse(
            is_impossible,
            "A negative of a test with sensitivity 1 follows a positive of one with specificity 1",
            "Correct the results, or allow the tests to err.",
        )
        events = self.reading.right[is_seen] >= 0
        segment = tracer.rows(Sequences, first, last, (tracer.ends[last],), events.astype(float))
        segment.spans, segment.log_scales = spans._replace(chances=chances), log_scales
        return [segment]

    @staticmethod
    def build(columns: Mapping[str, Any], names: Mapping[str, str]) -> Visits:
        """See `Response.build`."""
        tests = CurrentStatus.build(columns, names)
        require_origin(tests.time, names, "time")
        ids = read_ids(columns["id"], names["id"], ~np.isnan(tests.time))
        known = tests.time, tests.status, *tests.accuracy, names["time"]
        return Visits(ids.pop("id"), *known, **ids)


def _chances(before: Floats, after: Floats, edges: Indices) -> tuple[Floats, Floats]:
    """`Spans.chances` over each subject's largest, and the log of that. Overwrites its input."""
    later = list(Timeline(None, edges).later())
    for own in later:
        before[own] += before[own - 1]
    for own in reversed(later):
        after[own - 1] += after[own]
    first, beyond = edges[:-1], np.roll(after, -1)
    beyond[edges[1:] - 1] = 0
    passed = before + beyond  # the event falls after this span's test, and before the next
    within = np.roll(passed, 1)
    within[first] = after[first]
    largest = np.maximum(np.maximum.reduceat(passed, first), after[first])
    scales = np.maximum(largest, -1e300).repeat(np.diff(edges))
    return np.exp(np.column_stack((within - scales, passed - scales))), largest


def visits(
    id: Any, time: Any, status: Any, sensitivity: Any = 1.0, specificity: Any = 1.0
) -> Visits:
    r"""Describe repeated inspections of subjects, with a row for each, in any order.

    A covariate holds from its visit to the next, and its first value also before it. With
    :math:`c(s)` the covariates' part of the predictor, the model is
    :math:`g\{F(t)\} = \log \int_0^t e^{c(s)} \, d e^{\eta(s)}` (Zeng, Mao and Lin, 2016).

    Parameters
    ----------
    id : array_like
        The subject.
    time : array_like
        The time of the visit. A row at 0 gives baseline values, and a subject who is positive
        there is left out.
    status : array_like
        Whether the event had happened, as in `current_status`. Missing means not assessed.
    sensitivity, specificity : float or array_like, default 1
        The known accuracy of the test. With a perfect test the first positive counts. Otherwise
        all of a subject's results do (Gu, Ma and Balasubramanian, 2015).

    Returns
    -------
    Visits
        The response for `fit_arrays`.

    Examples
    --------
    >>> len(cspl.visits(["ann", "ann", "bo"], [1, 2, 1], ["neg", "pos", "neg"]))
    3
    """
    columns = {"id": id, "time": time, "status": status}
    columns |= {"sensitivity": sensitivity, "specificity": specificity}
    return Visits.build(columns, {key: label_of(c, key) for key, c in columns.items()})
