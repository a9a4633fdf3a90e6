"""Each row's score, held as one or two multipliers of its sparse design row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cspl._data.blocks import Segment
from cspl._types import Floats, Indices

SPARE_COLUMNS = 3  # the kernel writes four columns at a time


@dataclass(frozen=True, eq=False, slots=True)
class RowScores:
    """The scores of a segment's rows, each of which belongs to a numbered group."""

    segment: Segment
    first: Floats
    second: Floats | None  # for the right bound, or for the slope at an exact time
    groups: Indices
    model: tuple[Floats, float]  # the coefficients and the link's code

    @classmethod
    def of(cls, segment: Segment, coefficients: Floats, alpha: float, groups: Indices) -> RowScores:
        """The scores at these coefficients. `groups` has a value for each row of the block."""
        model = coefficients, alpha
        scores = cls(segment, *segment.score_parts(*model), segment.in_block(groups), model)
        return scores.times(-1.0) if segment.is_subtracted else scores

    def times(self, factor: Floats | float) -> RowScores:
        """The scores, each multiplied."""
        second = None if self.second is None else self.second * factor
        return RowScores(self.segment, self.first * factor, second, self.groups, self.model)

    def regrouped(self, groups: Indices) -> RowScores:
        """The same scores in other groups, given for each row of the block."""
        return replace(self, groups=self.segment.in_block(groups))

    def within(self, start: int, stop: int) -> list[RowScores]:
        """The rows of a range of groups, which are renumbered from 0; nothing if there are none.

        Rows of other groups may stay, where skipping them is cheaper than copying the rest.
        """
        groups = self.groups - start if start else self.groups
        is_kept = groups.view(np.uintp) < stop - start
        if 2 * np.count_nonzero(is_kept) > groups.size:
            return [replace(self, groups=groups)]
        kept = np.flatnonzero(is_kept)
        if not kept.size:
            return []
        second = None if self.second is None else self.second[kept]
        return [
            RowScores(self.segment.take(kept), self.first[kept], second, groups[kept], self.model)
        ]

    def add_to(self, totals: Floats) -> None:
        """Add each score to its group's row of the totals, if there is one."""
        self.segment.add_scores((self.first, self.second), self.groups, totals, *self.model)


def subjects_by_row(segment: Segment, sampling_weights: Floats) -> Floats:
    """Trials times frequency weights, given the block's sampling weights."""
    assert segment.totals is not None
    return segment.totals / segment.in_block(sampling_weights)


def as_separate_subjects(
    scores: RowScores, sampling_weights: Floats, coefficients: Floats, alpha: float
) -> RowScores:
    """Scores whose squares are the sums of the squared scores of each row's subjects."""
    segment = scores.segment
    subjects = subjects_by_row(segment, sampling_weights)
    scores = scores.times(subjects**-0.5)
    if segment.events is None or segment.totals is None:
        return scores
    share = segment.events / segment.totals
    if not ((share > 0) & (share < 1)).any():
        return scores
    # A row with both outcomes also has the spread between its positives and its negatives.
    positive, negative = (
        replace(segment, events=events).score_parts(coefficients, alpha)[0]
        for events in (segment.totals, np.zeros(len(segment)))
    )
    spread = np.sqrt(np.maximum(share * (1 - share), 0) / subjects) * (positive - negative)
    return replace(scores, first=np.copysign(np.hypot(scores.first, spread), scores.first))
