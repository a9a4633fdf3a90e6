"""What must be known of the whole data before any knot is placed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cspl._data.blocks import Block, Segment
from cspl._data.flags import Flags, merged_flags
from cspl._data.level_counts import count_levels
from cspl._data.rows import Response
from cspl._ext import tally
from cspl._types import Floats

MOST_TIES = 128
_PROBE_ROWS = 9


@dataclass(eq=False, slots=True)
class Census:
    """Counts and ranges, which merge across blocks."""

    response: type[Response]
    time_name: str
    has_test_error: bool
    n_rows: int
    subjects: float  # trials times frequency weights
    # For each term with curves, by level: its variable's least, greatest, weight and a value.
    extents: dict[int, Floats]
    # By stratum, weighted.
    events: Floats
    survivors: Floats
    exact: Floats  # the events whose times are known
    entered: Floats  # with delayed entry
    informative: float = 0.0  # subjects whose rows add to the likelihood
    weight: float = 0.0  # the informative subjects' sampling weights, summed
    weight_squared: float = 0.0
    kinds: set[type[Segment]] = field(default_factory=set)
    probe: list[list[list[float]]] = field(default_factory=list)  # by term: a few rows' numbers
    ties: Counter[float] | None = field(default_factory=Counter)  # of exact times, unless too many
    # Two rows by stratum: the last time of those followed from 0, and the first late entry.
    unseen: Floats | None = None
    has_early_event: bool = False  # at a time <= 0
    flags: Flags = field(default_factory=dict)
    levels: Floats | None = None  # from `count_levels`
    log_time: bool = False  # whether eta's spline is in log time, once that is settled

    @classmethod
    def of(
        cls, block: Block, n_levels: Mapping[int, int], plan: Mapping[int, int] | None = None
    ) -> Census:
        """One block's census, given each term's number of curves, and which levels to count."""
        assert block.source is not None
        response, counts = block.source.response, block.source.subjects
        census = cls(
            type(response),
            response.time_name,
            response.is_imperfect,
            block.size,
            block.size if counts is None else float(counts.sum()),
            {term: _extent(block, term, count) for term, count in n_levels.items()},
            *np.zeros((4, n_levels[0])),
        )
        census.unseen = response.unseen(block.source.covariates.strata, n_levels[0])
        census.flags = response.flags()
        census.levels = None if plan is None else count_levels(block.source, plan)
        for segment in block.segments:
            census.kinds.add(type(segment))
            segment.count(census, block.sampling_weights)
            if not census.probe and not segment.is_subtracted:
                step = max(1, len(segment) // _PROBE_ROWS)
                census.probe = [
                    [c[::step].tolist() for c in columns if c is not None]
                    for columns in (segment.times, *segment.covariates.columns[1:])
                ]
        return census

    def by_stratum(self, segment: Segment, weights: Floats | None) -> Floats | float:
        """The sum of some weights of a segment's rows."""
        if (strata := segment.covariates.strata) is not None:
            return tally.extent(segment.times[0], strata, weights, self.events.size)[:, 2]
        return len(segment) if weights is None else float(weights.sum())

    def count_subjects(self, segment: Segment, sampling_weights: Floats | None) -> Floats | float:
        """Add a segment's subjects, and return their weight by stratum."""
        totals = self.by_stratum(segment, segment.totals)
        weight = float(totals.sum() if isinstance(totals, np.ndarray) else totals)
        self.weight += weight
        if sampling_weights is None or segment.totals is None:
            self.informative += weight
            self.weight_squared += weight
        else:
            own = segment.in_block(sampling_weights)
            self.informative += float((segment.totals / own).sum())
            self.weight_squared += float((segment.totals * own).sum())
        return totals

    def merge(self, other: Census) -> Census:
        """Add a later block's census to this one."""
        for name in _ADDITIVE:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for term, extent in other.extents.items():
            merge_extents(self.extents[term], extent)
        if self.levels is not None and other.levels is not None:
            self.levels += other.levels
        self.kinds |= other.kinds
        self.flags = merged_flags(self.flags, other.flags)
        if self.unseen is not None and other.unseen is not None:
            np.maximum(self.unseen[0], other.unseen[0], out=self.unseen[0])
            np.minimum(self.unseen[1], other.unseen[1], out=self.unseen[1])
        self.probe = self.probe or other.probe
        self.has_early_event |= other.has_early_event
        ties = None if self.ties is None or other.ties is None else self.ties + other.ties
        self.ties = ties if ties is None or len(ties) <= MOST_TIES else None
        return self

    @property
    def earliest(self) -> float:
        """The least time."""
        return min(self.extents[0][:, 0].tolist())


_ADDITIVE = (
    *("n_rows", "subjects", "informative", "weight", "weight_squared"),
    *("events", "survivors", "exact", "entered"),
)


def merge_extents(first: Floats, second: Floats) -> Floats:
    """Widen the first of two results of `tally.extent`."""
    np.minimum(first[:, 0], second[:, 0], out=first[:, 0])
    np.maximum(first[:, 1], second[:, 1], out=first[:, 1])
    first[:, 3] = np.where(first[:, 2] > 0, first[:, 3], second[:, 3])
    first[:, 2] += second[:, 2]
    return first


def _extent(block: Block, term: int, n_levels: int) -> Floats:
    extent, *others = [tally.extent(*sample, n_levels) for sample in block.samples(term)] or [
        tally.extent(np.empty(0), None, None, n_levels)
    ]
    for other in others:
        merge_extents(extent, other)
    return extent
