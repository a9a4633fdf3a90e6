"""Responses with several rows for a subject: their order in time, and their spans."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from cspl._data.blocks import Segment
from cspl._data.columns import as_vector, missing_labels, require_length, take
from cspl._data.flags import Flagged
from cspl._data.partitions import are_adjacent, run_edges
from cspl._data.rows import Covariates, Response, Rows
from cspl._errors import DataError, refuse_rows
from cspl._likelihoods.bounded import Intervals
from cspl._likelihoods.histories import Spans, ranges
from cspl._types import Floats, Indices, Mask

# A span's share of its subject is in these parts, whose sums place the same knots in any order.
_PARTS = 2.0**24


class Timeline(NamedTuple):
    """Rows in order, subject by subject. A *place* is a position in that order."""

    order: Indices | None  # the row at each place; None if they are the same
    edges: Indices  # each subject's first place, and then the end

    @classmethod
    def of(cls, ids: np.ndarray, times: Floats) -> Timeline:
        """Sort by subject and time, if need be. A missing time comes last."""
        if are_adjacent(ids):
            edges = run_edges(ids)
            if ((times[1:] >= times[:-1]) | (ids[1:] != ids[:-1])).all():
                return cls(None, edges)
            numbers = np.arange(edges.size - 1).repeat(np.diff(edges))
        else:
            numbers = np.unique(ids, return_inverse=True)[1]
        order = times.argsort()
        short = numbers.astype(
            np.min_scalar_type(numbers.max(initial=0))
        )  # 16 bits get a radix sort
        order = order[short[order].argsort(kind="stable")]
        return cls(order, run_edges(numbers[order]))

    def sorted(self, column: Any) -> Any:
        """A column by place."""
        return column if self.order is None else take(column, self.order)

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """Values by place, as a column."""
        if self.order is None:
            return values
        column = np.empty_like(values)
        column[self.order] = values
        return column

    def rows(self, places: Indices) -> Indices:
        """The rows at some places."""
        return places if self.order is None else self.order[places]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each subject's value, at all of its places."""
        return values.repeat(np.diff(self.edges))

    def numbers(self) -> Indices:
        """Each row's subject, from 0."""
        return self.unsorted(self.spread(np.arange(self.edges.size - 1)))

    def later(self) -> Iterator[Indices]:
        """The second place of each subject that has one, then the third, and so on."""
        places, ends = self.edges[:-1] + 1, self.edges[1:]
        while (has_more := places < ends).any():
            yield places[has_more]
            places, ends = places[has_more] + 1, ends[has_more]

    def first(self, is_marked: Mask) -> Indices:
        """Each subject's first marked place, or the place after its last."""
        marked = np.append(np.flatnonzero(is_marked), is_marked.size)
        before = np.append(0, is_marked.cumsum())[self.edges[:-1]]
        return np.minimum(marked[before], self.edges[1:])

    def last(self, is_marked: Mask, before: Indices) -> Indices:
        """Each subject's last marked place before a given one, or -1."""
        marked = np.append(-1, np.flatnonzero(is_marked))
        found = marked[np.append(0, is_marked.cumsum())[before]]
        return np.where(found >= self.edges[:-1], found, -1)

    def steps(self, column: np.ndarray) -> Mask:
        """The places after which a column changes within the subject."""
        values, changes = self.sorted(column), np.empty(len(column), dtype=bool)
        np.not_equal(values[1:], values[:-1], out=changes[:-1])
        changes[self.edges[1:] - 1] = False
        return changes

    def repeats(self, column: np.ndarray) -> Mask:
        """The places whose value the subject's next has too."""
        is_same = ~self.steps(column)
        is_same[self.edges[1:] - 1] = False
        return is_same

    def sources(self, gaps: Mask) -> Indices:
        """For each row, the subject's latest that is no gap; or else its first, or else itself."""
        is_known, places = ~self.sorted(gaps), np.arange(gaps.size)
        latest = np.maximum.accumulate(np.where(is_known, places, -1))
        first = self.spread(self.first(is_known))
        found = np.where(first < self.spread(self.edges[1:]), np.maximum(latest, first), places)
        return self.unsorted(self.rows(found))


@dataclass(frozen=True, eq=False)
class FollowUp(Response):
    """The ids are numbers, or codes into `id_names`."""

    group_argument, copies = "id", 2

    id: np.ndarray
    id_names: tuple[Any, ...] | None = field(default=None, kw_only=True)
    id_column: str = field(default="id", kw_only=True)

    @property
    def clock(self) -> Floats:
        """What puts a subject's rows in order."""
        raise NotImplementedError

    @cached_property
    def timeline(self) -> Timeline:
        """The rows' order."""
        return Timeline.of(self.id, self.clock)

    @property
    def groups(self) -> np.ndarray:
        """See `Response.groups`."""
        return self.id if self.id.dtype.kind != "f" else (self.id + np.float64(0)).view(np.int64)

    @property
    def first_rows(self) -> Indices:
        """The row that stands for each subject."""
        return self.timeline.rows(self.timeline.edges[:-1])

    def subject_numbers(self) -> Indices:
        """See `Response.subject_numbers`."""
        return self.timeline.numbers()

    def on_first_rows(self, values: Any) -> Floats:
        """A column with each subject's value in its first row, and 0 elsewhere."""
        column = np.zeros(len(self))
        column[self.first_rows] = values
        return column

    def take(self, which: Any) -> Self:
        """See `Response.take`."""
        return replace(self, **{f.name: take(getattr(self, f.name), which) for f in fields(self)})

    def as_inspections(self) -> None:
        """See `Response.as_inspections`."""

    def flag(self, places: Indices) -> Flagged:
        """The subjects at some places, each of which is another's."""
        ids = self.id[self.timeline.rows(places[: Flagged.SHOWN])].tolist()
        if self.id_names is not None:
            ids = [self.id_names[code] for code in ids]
        ids = [int(own) if isinstance(own, float) and own.is_integer() else own for own in ids]
        return Flagged(self.id_column, places.size, tuple(ids))

    def refuse(self, is_faulty: Mask, cause: str, advice: str) -> None:
        """Raise if any place is faulty, and name the subjects."""
        if is_faulty.any():
            found = self.timeline.first(is_faulty)
            subjects = self.flag(found[found < self.timeline.edges[1:]])
            raise DataError(f"{cause} for {subjects}. {advice}")

    def changes(self, column: np.ndarray) -> bool:
        """See `Response.changes`."""
        return bool(self.timeline.steps(column).any())

    def check(self, rows: Rows) -> None:
        """See `Response.check`. A subject has one stratum, one weight and one cluster."""
        one_value = "Give all of a subject's rows the same value."
        for name, column, advice in _subject_columns(rows):
            if column is not None:
                self.refuse(self.timeline.steps(column), f"{name} changes", advice or one_value)


def _subject_columns(rows: Rows) -> Iterator[tuple[str, Any, str | None]]:
    advice = "Strata must be fixed; make a variable that changes an ordinary covariate."
    yield "The stratum", rows.covariates.strata, advice
    yield "The weight", rows.weights, None
    yield "The survey weight", rows.sampling_weights, None
    yield "The group of the random intercept", rows.groups, None
    yield from ((f"The label '{name}'", own, None) for name, own in rows.labels.items())


def read_ids(values: Any, name: str, is_needed: Mask) -> dict[str, Any]:
    """A `FollowUp`'s fields, from an array or from a formula's coded column."""
    if hasattr(values, "is_temporal"):
        ids, names, is_missing = values.values, values.levels, values.missing()
    else:
        ids, names = as_vector(values, name), None
        is_missing = missing_labels(ids)
        if ids.dtype.kind not in "fiub":
            codes: dict[Any, int] = {}
            ids = np.array([codes.setdefault(own, len(codes)) for own in ids.tolist()], np.intp)
            names = tuple(codes)
    require_length(ids, is_needed.size, name)
    refuse_rows(is_missing & is_needed, f"The id '{name}' is missing")
    return {"id": ids, "id_names": names, "id_column": name}


class Tracer:
    """Makes segments of subjects, given the span that ends at each place."""

    def __init__(
        self,
        line: Timeline,
        ends: Floats,
        sources: Indices,
        covariates: Covariates,
        weights: Floats | None,
    ) -> None:
        """`sources` gives the row whose covariates hold during each span."""
        self.line, self.ends, self.sources = line, ends, sources
        self.covariates, self.weights = covariates, weights
        self.changes = np.zeros(ends.size, dtype=bool)  # at the span's end
        for column in (c for own in covariates.columns[1:] for c in own if c is not None):
            values = column[sources]
            self.changes[:-1] |= values[1:] != values[:-1]
        self.changes &= ends > 0  # the first values also hold before time 0
        self.changes_before = np.append(0, self.changes.cumsum())

    def segments(
        self,
        kinds: tuple[type[Segment], Any],
        subjects: Indices,
        last: Indices,
        times: tuple[Floats, ...],
        events: Floats | None = None,
        left: Indices | None = None,
    ) -> list[Segment]:
        """Ordinary rows for the subjects whose covariates stay the same until their `last` place.

        The others get the second kind. `left` is the place of an interval's left bound.
        """
        first, found = self.line.edges[subjects], []
        is_fixed = self.changes_before[last] == self.changes_before[first]
        for kind, own in zip(kinds, map(np.flatnonzero, (is_fixed, ~is_fixed)), strict=True):
            if own.size:
                chosen = tuple([column[own] for column in times])
                found.append(self.rows(kind, first[own], last[own], chosen, take(events, own)))
                if kind is kinds[1]:
                    found[-1].spans = self.spans(first[own], last[own], take(left, own))[0]
        return found

    def rows(
        self, kind: Any, first: Indices, last: Indices, times: Any, events: Floats | None
    ) -> Any:
        """A row for each subject, with the covariates of its last span."""
        rows = self.line.rows(first)
        totals = take(self.weights, rows)
        events = events if events is None or totals is None else events * totals
        covariates = self.covariates.take(self.sources[last], last.size)
        return kind(times, covariates, totals, events, rows=rows)

    def spans(
        self, first: Indices, last: Indices, left: Indices | None, is_needed: Mask | None = None
    ) -> tuple[Spans, Indices]:
        """The spans, joined where nothing changes or is needed between them; and their places."""
        places, edges = ranges(first, last - first + 1)
        is_kept = (self.changes if is_needed is None else self.changes | is_needed)[places]
        is_kept[edges[1:] - 1] = True
        marks = None if left is None else edges[:-1] + left - first
        if marks is not None:
            is_kept[marks] = True
        before = np.append(0, is_kept.cumsum())
        places, edges = places[is_kept], before[edges]
        counts, ends = np.diff(edges), self.ends[places]
        starts = np.roll(ends, 1)
        starts[edges[:-1]] = ends[edges[:-1]]  # the kernel ignores these
        weights = 1.0 if self.weights is None else self.weights[self.line.rows(first)]
        covariates = self.covariates.take(self.sources[places], places.size)
        shares = np.round(_PARTS / counts) / _PARTS
        rows = Intervals((starts, ends), covariates, (weights * shares).repeat(counts))
        return Spans(rows, edges, None if marks is None else before[marks] - edges[:-1]), places


def largest_first(segments: list[Segment]) -> list[Segment]:
    """The census learns the covariates' usual sizes from the first."""
    return sorted(segments, key=len, reverse=True)


def require_origin(times: Floats, names: Mapping[str, str], key: str) -> None:
    """Raise for a negative time, since the sum over a subject's spans starts at 0."""
    advice = "Measure time from the start of the risk, and give baseline values the time 0."
    refuse_rows((times < 0) & (times > -np.inf), f"The time '{names[key]}' is negative", advice)
