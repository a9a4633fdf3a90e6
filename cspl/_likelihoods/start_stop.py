"""A subject's follow-up cut into rows, each with its own covariates: interval(..., entry, id)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cspl._data.blocks import Segment
from cspl._data.columns import label_of, take
from cspl._data.rows import Covariates, Rows
from cspl._errors import DataError
from cspl._likelihoods.bounded import Intervals
from cspl._likelihoods.current_status import Inspections
from cspl._likelihoods.follow_up import (
    FollowUp,
    Timeline,
    Tracer,
    largest_first,
    read_ids,
    require_origin,
)
from cspl._likelihoods.histories import BoundedHistories, EnteredHistories, InspectedHistories
from cspl._likelihoods.interval import Interval
from cspl._likelihoods.late_entry import Entries
from cspl._types import Codes, Floats, Indices, Mask

_ROUNDING = 1e-9  # a row that starts within this share of the last one's end continues it


@dataclass(frozen=True, eq=False)
class StartStop(FollowUp):
    """Rows that each run from `entry` to the bounds of an `Interval`.

    Rows that continue each other make a *spell*. Each spell adds its last row's term, given
    survival to its start. Between spells the earlier covariates hold.
    """

    name, title = "interval", "start-stop"
    arguments = ("left", "right", "entry", "id")
    time_arguments, start_argument = ("left", "right"), "entry"

    left: Floats
    right: Floats
    entry: Floats
    time_name: str = "time"

    @property
    def unlinked(self) -> Interval:
        """The rows, as if each were another subject's."""
        return Interval(self.left, self.right, self.entry)

    @property
    def stop(self) -> Floats:
        """The end of each row."""
        return np.where(self.right < np.inf, self.right, np.maximum(self.left, 0))

    @property
    def clock(self) -> Floats:
        """See `FollowUp.clock`."""
        return np.maximum(self.entry, 0) + self.stop

    def missing(self) -> Mask:
        """Rows that lack a value."""
        return self.unlinked.missing()

    def head_counts(self) -> Floats:
        """See `Response.head_counts`."""
        return self.on_first_rows(1)

    def outcomes(self) -> tuple[Floats, Floats]:
        """See `Response.outcomes`: by the subjects' first rows."""
        last = self.timeline.rows(self.timeline.edges[1:] - 1)
        return self.head_counts(), self.on_first_rows(self.right[last] < np.inf)

    def as_intervals(self) -> tuple[Floats, Floats, Floats | None, Floats, Any]:
        """See `Response.as_intervals`: one for each spell."""
        first, last = map(self.timeline.rows, self._spells())
        return self.left[last], self.right[last], self.entry[first], np.ones(first.size), first

    @cached_property
    def _pauses(self) -> Floats:
        """By place, the share of its time by which the next row starts later; inf at the end."""
        line = self.timeline
        entry, stop = np.maximum(line.sorted(self.entry), 0), line.sorted(self.stop)
        pauses = (np.roll(entry, -1) - stop) / np.maximum(stop, 1e-150)
        pauses[line.edges[1:] - 1] = np.inf
        return pauses

    def _spells(self) -> tuple[Indices, Indices]:
        """Each one's first and last place."""
        last = np.flatnonzero(self._pauses > _ROUNDING)
        return np.append(0, last[:-1] + 1), last

    def check(self, rows: Rows) -> None:
        """See `Response.check`."""
        advice = "Each row must start at its entry, where the subject's last row ended or later."
        self.refuse(self._pauses < -_ROUNDING, "Rows overlap in time", advice)
        has_event = self.timeline.sorted(self.right) < np.inf
        advice = "The model has one event for each subject, so leave out the rows after the first."
        self.refuse(has_event & (self._pauses < np.inf), "A row follows the event", advice)
        super().check(rows)

    def unseen(self, strata: Codes | None, n_strata: int) -> Floats | None:
        """See `Response.unseen`."""
        left, right, entry, _, first = self.as_intervals()
        return Interval(left, right, entry).unseen(take(strata, first), n_strata)

    def segments(self, covariates: Covariates, weights: Floats | None) -> list[Segment]:
        """See `Response.segments`. Three spans end in a row: at its entry, left bound and stop."""
        line, (first, last) = self.timeline, self._spells()
        ends = np.column_stack([line.sorted(own) for own in (self.entry, self.left, self.stop)])
        sources = np.arange(len(self)).repeat(3)
        sources[3::3] -= self._pauses[:-1] < np.inf
        points = Timeline(line.rows(np.arange(len(self))).repeat(3), 3 * line.edges)
        tracer = Tracer(points, ends.ravel(), line.rows(sources), covariates, weights)
        subjects = line.edges.searchsorted(first, "right") - 1
        entry, left, stop = ends[first, 0], ends[last, 1], ends[last, 2]
        has_event = line.sorted(self.right)[last] < np.inf
        is_bounded = has_event & (left > -np.inf)

        own = np.flatnonzero(~is_bounded & (has_event | (stop > 0)))
        kinds: Any = Inspections, InspectedHistories
        events = has_event[own] * 1.0
        found = tracer.segments(kinds, subjects[own], 3 * last[own] + 2, (stop[own],), events)
        own, kinds = np.flatnonzero(is_bounded), (Intervals, BoundedHistories)
        bounds, at = (left[own], stop[own]), 3 * last[own] + 2
        marks = at - 1 - (left[own] == ends[last[own], 0])  # no empty span from entry to the bound
        found += tracer.segments(kinds, subjects[own], at, bounds, None, marks)
        own, kinds = np.flatnonzero(entry > 0), (Entries, EnteredHistories)
        found += tracer.segments(kinds, subjects[own], 3 * first[own], (entry[own],))
        return largest_first(found)

    @staticmethod
    def build(columns: Mapping[str, Any], names: Mapping[str, str]) -> StartStop:
        """See `Response.build`."""
        if columns.get("entry") is None:
            raise DataError(
                "interval() with id= needs entry= too: the time at which each row starts. For "
                "several subjects of one household, use cluster= or a random intercept."
            )
        rows = Interval.build(columns, names)
        assert rows.entry is not None
        for key in ("entry", "left", "right"):
            require_origin(getattr(rows, key), names, key)
        ids = read_ids(columns["id"], names["id"], ~rows.missing())
        return StartStop(ids.pop("id"), rows.left, rows.right, rows.entry, **ids)


def interval(left: Any, right: Any, entry: Any = None, id: Any = None) -> Interval | StartStop:
    """Describe event times known to lie in (left, right].

    Parameters
    ----------
    left : array_like
        The last time without the event. 0, -inf or missing means left-censored.
    right : array_like
        The first time with the event. inf or missing means right-censored, and
        ``right == left`` an exact time.
    entry : array_like, optional
        Delayed entry: the subject was sampled for being free of the event at this time.
    id : array_like, optional
        The subject of start-stop rows. Each row's covariates hold from its `entry` on, and all
        but a subject's last row are right-censored where they end. The model is that of `visits`.

    Returns
    -------
    Interval or StartStop
        The response for `fit_arrays`.

    Examples
    --------
    >>> len(cspl.interval([0, 4, 7, 9], [3, 6, 7, float("inf")]))
    4
    """
    columns = {"left": left, "right": right, "entry": entry, "id": id}
    names = {key: label_of(column, key) for key, column in columns.items()}
    return Interval.build(columns, names) if id is None else StartStop.build(columns, names)
