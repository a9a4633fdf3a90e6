"""Recognise exact times that were rounded to a step that is coarse for their spread."""

from __future__ import annotations

from collections import Counter

import numpy as np

from cspl._design.pieces import Piece
from cspl._types import Floats

Ties = Counter[float] | None  # subjects by exact time; None if the times are too many to be coarse
_ROWS_READ = 2000
_MOST_TIMES = 128
_FEWEST_EVENTS = 20
_COARSE = 0.2  # of the exact times' standard deviation
_HEAVY_START = 0.05  # of all the subjects


def count_ties(piece: Piece, sampling_weights: Floats | None) -> Ties:
    """The exact times among some evenly spaced rows of a bounded piece."""
    assert piece.right is not None
    stride = piece.time.size // _ROWS_READ | 1
    rows = stride * np.flatnonzero(piece.time[::stride] == piece.right[::stride])
    times = np.sort(piece.time[rows])
    if np.count_nonzero(times[1:] != times[:-1]) >= _MOST_TIMES:
        return None
    subjects = np.ones(rows.size) if piece.totals is None else piece.totals[rows]
    if sampling_weights is not None:
        subjects = subjects / sampling_weights[rows if piece.rows is None else piece.rows[rows]]
    times, which = np.unique(piece.time[rows], return_inverse=True)
    counts = stride * np.bincount(which, subjects)
    return Counter(dict(zip(times.tolist(), counts.tolist(), strict=True)))


def merge_ties(first: Ties, second: Ties) -> Ties:
    """Two chunks' ties together."""
    if first is None or second is None:
        return None
    both = first + second
    return both if len(both) <= _MOST_TIMES else None


def coarse_step(ties: Ties, subjects: float) -> float | None:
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
