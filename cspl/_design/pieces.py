"""Sort rows by the kind of term that they add to the likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cspl._data.response import CurrentStatus, Interval, take
from cspl._data.rows import Covariates, Rows
from cspl._types import Codes, Floats, Indices, Mask

_SORT_FROM = 100_000

Sample = tuple[Floats, Codes | None, Floats | None]  # values, groups and weights


@dataclass(frozen=True, eq=False, slots=True)
class Piece:
    """Rows of one kind.

    "status" rows have one finite bound, and "bounded" rows two. An "entry" row is a survivor
    whose term is subtracted, which conditions its subject on having reached that time.
    """

    kind: Literal["status", "bounded", "entry"]
    covariates: Covariates
    time: Floats
    totals: Floats | None  # subjects times weights; None means 1
    events: Floats | None = None  # the part of `totals` that had the event
    right: Floats | None = None
    sensitivity: Floats | None = None
    specificity: Floats | None = None
    rows: Indices | None = None  # positions in the chunk; None means all

    @property
    def is_exact(self) -> Mask:
        """Which bounded rows have equal bounds, but for rounding."""
        assert self.right is not None
        return self.right - self.time <= 1e-9 * np.abs(self.time)

    def where(self, mask: Mask) -> Piece | None:
        """The rows that the mask marks, or None if there are none."""
        count = np.count_nonzero(mask)
        if count in (0, mask.size):
            return self if count else None
        return self.take(np.flatnonzero(mask))

    def take(self, kept: Indices) -> Piece:
        """The rows at these positions."""
        columns = (self.time, self.totals, self.events, self.right)
        return Piece(
            self.kind,
            self.covariates.take(kept, kept.size),
            *(take(column, kept) for column in (*columns, self.sensitivity, self.specificity)),
            rows=kept if self.rows is None else self.rows[kept],  # type: ignore[misc]
        )


@dataclass(frozen=True, eq=False, slots=True)
class Chunk:
    """A run of rows and its pieces."""

    rows: Rows
    pieces: tuple[Piece, ...]

    def samples(self, variable: int, censored: Floats | None = None) -> Iterator[Sample]:
        """What places the knots of time (variable 0) or of a smooth (from 1).

        `censored` is the weight of a time at which a subject was free of the event, by stratum.
        """
        for piece in self.pieces:
            covariates = piece.covariates
            if piece.kind == "entry":
                continue
            if variable:
                yield covariates.smooth[variable - 1], covariates.by[variable - 1], piece.totals
            elif piece.right is None:
                weights = piece.totals
                if censored is not None and piece.events is not None:
                    own = censored[0 if covariates.strata is None else covariates.strata]
                    weights = own * (1 if weights is None else weights) + (1 - own) * piece.events
                yield piece.time, covariates.strata, weights
            else:
                half = np.full(covariates.size, 0.5) if piece.totals is None else piece.totals / 2
                yield piece.time, covariates.strata, half
                yield np.where(piece.is_exact, piece.time, piece.right), covariates.strata, half


def product(*columns: Floats | None) -> Floats | None:
    """The contiguous product of the columns that are present."""
    result = None
    for column in columns:
        if column is not None:
            result = np.ascontiguousarray(column) if result is None else result * column
    return result


def sort_rows(rows: Rows) -> Chunk:
    """Split a run of rows into pieces."""
    weights = product(rows.weights, rows.sampling_weights)
    if isinstance(rows.response, CurrentStatus):
        pieces = [_status_piece(rows.response, rows.covariates, weights)]
    else:
        pieces = [p for p in _interval_pieces(rows.response, rows.covariates, weights) if p]
    return Chunk(rows, tuple(map(_by_stratum, pieces)))


def _by_stratum(piece: Piece) -> Piece:
    """Many rows in the order of their strata, so that a pass uses one's accumulators at a time."""
    strata = piece.covariates.strata
    if strata is None or strata.size < _SORT_FROM or (strata[1:] >= strata[:-1]).all():
        return piece
    return piece.take(strata.astype(np.int16).argsort(kind="stable"))  # a radix sort


def _status_piece(response: CurrentStatus, covariates: Covariates, weights: Floats | None) -> Piece:
    totals, events = product(response.trials, weights), product(response.status, weights)
    if not response.is_imperfect:
        return Piece("status", covariates, response.time, totals, events)
    sensitivity, specificity = (
        np.full(covariates.size, accuracy)
        for accuracy in (response.sensitivity, response.specificity)
    )
    return Piece(
        "status", covariates, response.time, totals, events, None, sensitivity, specificity
    )


def _interval_pieces(
    response: Interval, covariates: Covariates, weights: Floats | None
) -> Iterator[Piece | None]:
    left, right = response.left, response.right
    no_left, no_right = left == -np.inf, right == np.inf
    events = product(no_left.astype(np.float64), weights)
    # Picks the finite bound with no branch: an infinite right one becomes NaN, which fmax skips.
    with np.errstate(invalid="ignore"):
        time = np.fmax(left, right + (right - right))
    yield Piece("status", covariates, time, weights, events).where(no_left ^ no_right)
    yield Piece("bounded", covariates, left, weights, right=right).where(~(no_left | no_right))
    if response.entry is not None:
        yield Piece("entry", covariates, response.entry, weights).where(response.entry > -np.inf)


def drop_origin(chunk: Chunk) -> Chunk:
    """Leave out rows that were event-free at time 0: on the log scale that is certain."""
    pieces = (piece.where(piece.time > 0) for piece in chunk.pieces)
    return replace(chunk, pieces=tuple(piece for piece in pieces if piece is not None))
