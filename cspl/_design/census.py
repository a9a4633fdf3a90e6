"""What must be known of the whole data before any knot is placed."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cspl._data.response import CurrentStatus
from cspl._data.terms import Terms
from cspl._design.pieces import Chunk, Piece, product
from cspl._design.rounding import Ties, count_ties, merge_ties
from cspl._errors import DataError
from cspl._ext import tally
from cspl._types import Floats

_PROBE_ROWS = 9


@dataclass(eq=False, slots=True)
class Census:
    """Counts and ranges, which merge across chunks."""

    n_rows: int
    subjects: float  # trials times frequency weights
    informative: float  # subjects whose rows add to the likelihood
    weight: float  # the informative subjects' sampling weights, summed
    weight_squared: float
    events: Floats  # by stratum, weighted
    survivors: Floats
    exact: Floats  # the events whose times are known
    entered: Floats  # with delayed entry
    extents: list[Floats]  # for time and each smooth, by group: least, greatest, weight, a value
    probe: list[list[float]] | None  # a few rows of time, the dense columns and the smooths
    response: Literal["current_status", "interval"]
    time_name: str
    has_test_error: bool
    is_current_status: bool = True  # however it was written
    has_early_event: bool = False  # at a time <= 0
    ties: Ties = field(default_factory=Counter)

    def merge(self, other: Census) -> Census:
        """Add a later chunk's census to this one."""
        self.n_rows += other.n_rows
        self.subjects += other.subjects
        self.informative += other.informative
        self.weight += other.weight
        self.weight_squared += other.weight_squared
        self.events += other.events
        self.survivors += other.survivors
        self.exact += other.exact
        self.entered += other.entered
        self.extents = list(map(_merge_extents, self.extents, other.extents))
        self.probe = self.probe or other.probe
        self.is_current_status &= other.is_current_status
        self.has_early_event |= other.has_early_event
        self.ties = merge_ties(self.ties, other.ties)
        return self

    def centres(self, n_dense: int) -> Floats:
        """A value from the bulk of each dense column: centring only protects against rounding."""
        columns = (self.probe or [])[1 : 1 + n_dense]
        return np.array([sorted(column)[len(column) // 2] for column in columns])

    @property
    def has_entry(self) -> bool:
        """Whether anybody entered late."""
        return any(self.entered.tolist())

    @property
    def all_late(self) -> list[int]:
        """The strata in which nobody is followed from time 0."""
        late = zip(self.entered.tolist(), self.extents[0][:, 2].tolist(), strict=True)
        return [k for k, (entered, total) in enumerate(late) if entered >= total * (1 - 1e-12)]

    @property
    def earliest(self) -> float:
        """The least time."""
        return min(self.extents[0][:, 0].tolist())


def _merge_extents(first: Floats | None, second: Floats) -> Floats:
    if first is None:
        return second
    np.minimum(first[:, 0], second[:, 0], out=first[:, 0])
    np.maximum(first[:, 1], second[:, 1], out=first[:, 1])
    first[:, 3] = np.where(first[:, 2] > 0, first[:, 3], second[:, 3])
    first[:, 2] += second[:, 2]
    return first


def take_census(chunk: Chunk, terms: Terms) -> Census:
    """One chunk's census."""
    rows, n_strata = chunk.rows, len(terms.eta_names)
    counts = product(getattr(rows.response, "trials", None), rows.weights)
    group_counts = [n_strata, *(len(smooth.curve_names) for smooth in terms.smooths)]
    census = Census(
        len(rows),
        len(rows) if counts is None else float(counts.sum()),
        0.0,
        0.0,
        0.0,
        np.zeros(n_strata),
        np.zeros(n_strata),
        np.zeros(n_strata),
        np.zeros(n_strata),
        [_extent(chunk, variable, groups) for variable, groups in enumerate(group_counts)],
        None,
        "current_status" if isinstance(rows.response, CurrentStatus) else "interval",
        rows.response.time_name,
        getattr(rows.response, "is_imperfect", False),
    )
    for piece in chunk.pieces:
        census.is_current_status &= piece.kind == "status"
        if piece.kind == "entry":
            reach = tally.extent(piece.time, piece.covariates.strata, piece.totals, n_strata)
            census.entered += reach[:, 2]
            np.minimum(census.extents[0][:, 0], reach[:, 0], out=census.extents[0][:, 0])
            continue
        _count_outcomes(census, piece, rows.sampling_weights)
        if piece.kind == "bounded":
            census.ties = count_ties(piece, rows.sampling_weights)
        if census.probe is None:
            step = max(1, piece.time.size // _PROBE_ROWS)
            columns = (piece.time, *piece.covariates.dense, *piece.covariates.smooth)
            census.probe = [column[::step].tolist() for column in columns]
    if census.earliest <= 0:
        census.has_early_event = any(_has_early_event(piece) for piece in chunk.pieces)
    return census


def _extent(chunk: Chunk, variable: int, n_groups: int) -> Floats:
    extent = None
    for sample in chunk.samples(variable):
        extent = _merge_extents(extent, tally.extent(*sample, n_groups))
    return tally.extent(np.empty(0), None, None, n_groups) if extent is None else extent


def _count_outcomes(census: Census, piece: Piece, sampling_weights: Floats | None) -> None:
    strata, n_strata = piece.covariates.strata, census.events.size

    def by_stratum(weights: Floats | None) -> Floats | float:
        if strata is not None:
            return tally.extent(piece.time, strata, weights, n_strata)[:, 2]
        return piece.time.size if weights is None else float(weights.sum())

    totals = by_stratum(piece.totals)
    events = totals if piece.events is None else by_stratum(piece.events)
    census.events += events
    if piece.right is not None:
        census.exact += by_stratum(product(piece.is_exact.astype(np.float64), piece.totals))
    census.survivors += totals if piece.events is None else totals - events
    weight = float(totals.sum() if isinstance(totals, np.ndarray) else totals)
    census.weight += weight
    if sampling_weights is None or piece.totals is None:
        census.informative += weight
        census.weight_squared += weight
    else:
        own = sampling_weights if piece.rows is None else sampling_weights[piece.rows]
        census.informative += float((piece.totals / own).sum())
        census.weight_squared += float((piece.totals * own).sum())


def _has_early_event(piece: Piece) -> bool:
    return piece.events is not None and bool(piece.events[piece.time <= 0].any())


def choose_log_time(census: Census, time_scale: str, method: str) -> bool:
    """Whether eta's spline is in log time."""
    allows_log = census.earliest >= 0 and not census.has_early_event
    if time_scale == "log" and not allows_log:
        raise DataError(
            "time_scale='log' is impossible: a time is negative, or an event is recorded at "
            "time 0. Use time_scale='identity'."
        )
    return time_scale == "log" or (time_scale == "auto" and method == "penalized" and allows_log)


def require_both_outcomes(census: Census, terms: Terms) -> None:
    """Raise unless every baseline has both events and event-free time to learn from."""
    outcomes = zip(census.events.tolist(), census.survivors.tolist(), strict=True)
    for level, (events, survivors) in enumerate(outcomes):
        where = f"Stratum '{terms.strata[level]}' of {terms.strata_name}" if terms.strata else None
        advice = " Merge it with another stratum, or leave its rows out." if where else ""
        if events <= 0:
            raise DataError(
                f"{where or 'The response'} has no events, so there is nothing to fit.{advice}"
            )
        if survivors <= 0:
            raise DataError(
                f"{where or 'The response'} is all events, with nobody seen free of the event "
                f"after time 0, so there is nothing to fit.{advice}"
            )
