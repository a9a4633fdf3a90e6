"""Times that are known to lie in an interval, which may be open or a single point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspl._data.blocks import Segment
from cspl._data.columns import as_times, product, require_length
from cspl._data.rows import Covariates, Response
from cspl._errors import refuse_rows
from cspl._ext import tally
from cspl._likelihoods.bounded import Intervals
from cspl._likelihoods.current_status import CurrentStatus, Inspections
from cspl._likelihoods.late_entry import Entries
from cspl._types import Codes, Floats, Mask

_OPENING = np.array([0, -np.inf])


@dataclass(frozen=True, eq=False, slots=True)
class Interval(Response):
    """Bounds (left, right] on each time, from `interval`. They are infinite where censored."""

    name, title = "interval", "interval-censored"
    arguments = ("left", "right", "entry")
    time_arguments = ("left", "right")
    copies = 1  # its rows are sorted by kind

    left: Floats
    right: Floats
    entry: Floats | None = None
    time_name: str = "time"

    def missing(self) -> Mask:
        """Rows that lack a value."""
        lacking = np.isnan(self.left)
        return lacking if self.entry is None else lacking | np.isnan(self.entry)

    def outcomes(self) -> tuple[Floats | None, Floats]:
        """See `Response.outcomes`."""
        return None, (self.right < np.inf).astype(np.float64)

    def as_intervals(self) -> tuple[Floats, Floats, Floats | None, Floats, Any]:
        """See `Response.as_intervals`."""
        return self.left, self.right, self.entry, np.ones(len(self)), slice(None)

    def as_inspections(self) -> CurrentStatus | None:
        """See `Response.as_inspections`."""
        had_event = self.left == -np.inf
        has_entry = self.entry is not None and np.isfinite(self.entry).any()
        if has_entry or not (had_event | (self.right == np.inf)).all():
            return None
        return CurrentStatus(np.where(had_event, self.right, self.left), had_event * 1.0)

    def unseen(self, strata: Codes | None, n_strata: int) -> Floats | None:
        """See `Response.unseen`."""
        if self.entry is None:
            return None
        is_late, last = self.entry > -np.inf, np.where(self.right < np.inf, self.right, self.left)
        early = tally.extent(np.where(is_late, -np.inf, last), strata, None, n_strata)
        late = tally.extent(np.where(is_late, self.entry, np.inf), strata, None, n_strata)
        return np.array([early[:, 1], late[:, 0]])

    def segments(self, covariates: Covariates, weights: Floats | None) -> list[Segment]:
        """See `Response.segments`. A row with one finite bound is an inspection."""
        left, right, entry = self.left, self.right, self.entry
        no_left, no_right = left == -np.inf, right == np.inf
        events = product(no_left.astype(np.float64), weights)
        # The finite bound, with no branch: an infinite right one becomes NaN, which fmax skips.
        with np.errstate(invalid="ignore"):
            time = np.fmax(left, right + (right - right))
        return [
            *Inspections((time,), covariates, weights, events).where(no_left ^ no_right),
            *Intervals((left, right), covariates, weights).where(~(no_left | no_right)),
            *(
                []
                if entry is None
                else Entries((entry,), covariates, weights).where(entry > -np.inf)
            ),
        ]

    @staticmethod
    def build(columns: Mapping[str, Any], names: Mapping[str, str]) -> Interval:
        """See `Response.build`."""
        left = as_times(columns["left"], names["left"])
        right = as_times(columns["right"], names["right"])
        require_length(right, left.size, names["right"])
        refuse_rows(
            left > right, f"The left bound '{names['left']}' exceeds the right '{names['right']}'"
        )
        refuse_rows(left == np.inf, f"The left bound '{names['left']}' is +inf")
        refuse_rows(right == -np.inf, f"The right bound '{names['right']}' is -inf")
        is_open = (left == 0) & (right != np.inf)
        if np.fmin.reduce(right, initial=0) < 0 or np.any((left < 0) & (left > -np.inf)):
            refuse_rows(
                is_open & (right < np.inf),
                f"A left bound '{names['left']}' of 0 means left-censored, which is ambiguous "
                "beside negative times",
                "Shift the times so that all are positive, or write left-censoring as -inf.",
            )
        no_left, no_right = np.isnan(left), np.isnan(right)
        if no_left.any() or no_right.any():
            is_open &= ~no_right
            left = np.where(no_left & ~no_right, -np.inf, left)
            right = np.where(no_right & ~no_left, np.inf, right)
        left = left + _OPENING.take(is_open)  # np.where is slow on a random mask
        if columns.get("entry") is None:
            return Interval(left, right)

        entry = columns["entry"]
        entry = as_times(
            np.full(left.size, entry) if np.ndim(entry) == 0 else entry, names["entry"]
        )
        require_length(entry, left.size, names["entry"])
        entry = np.where(entry == 0, -np.inf, entry)
        refuse_rows(
            ((entry > left) & (left > -np.inf) & (left != 0)) | ((entry >= right) & (left < right)),
            f"The entry time '{names['entry']}' is later than the bounds on the event allow",
            "A subject must be free of the event at entry.",
        )
        # Whoever entered free of the event had it after entry, if at all.
        return Interval(np.where(entry > left, entry, left), right, entry)
