"""Knots for a baseline whose events have known times or intervals.

Quantiles of all the times would leave no knot among the events of a study that censors nearly
everybody at its end.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cspl._data.census import Census
from cspl._data.quantiles import Quantiles
from cspl._ext import tally
from cspl._types import Floats

_CENSORED_SHARE = 0.25  # of the events' weight, at most
_GRADE = 3.0  # the greatest ratio of neighbouring spans


def usual_count(events: Floats) -> Floats:
    """The number of knots for so many events."""
    return 2 * np.cbrt(events)


def censored_weight(census: Census) -> Floats:
    """The weight of a censoring time beside an event's, in the quantiles.

    It is not 0, since eta's level where follow-up ends decides the coefficients.
    """
    events, totals = census.events, census.extents[0][:, 2]
    return _CENSORED_SHARE * events / np.maximum(totals - events, _CENSORED_SHARE * events)


def between_visits(found: Quantiles, extent: Sequence[float], count: int) -> Quantiles:
    """A knot at each tied bound, with the knots that fell on ties spread between them.

    A monotone cubic needs three spans to rise from one plateau to the next, so a wave that falls
    between two visits needs more knots than there are visits.
    """
    if found.few is not None:
        values, weights = found.few
    elif (np.diff(found.lower) > 0).all():
        return found
    else:
        values, weights = tally.runs(np.array([extent[0], *found.lower, extent[1]]), None)
    parts = np.ceil((weights[1:] + weights[:-1]) / 2 * count / weights.sum() - 1e-6).clip(1)
    edges = np.concatenate(([0], parts.cumsum()))
    knots = np.interp(np.arange(1, edges[-1]), edges, values)
    return Quantiles(knots, knots, knots.size + 4)


def graded(breaks: list[float]) -> list[float]:
    """Split each span that dwarfs a neighbour, so that eta can level off where a wave ends."""
    breaks = list(breaks)
    while True:
        spans = [math.inf, *(high - low for low, high in itertools.pairwise(breaks)), math.inf]
        ratios = [own / min(a, b) for a, own, b in zip(spans, spans[1:], spans[2:], strict=False)]
        if max(ratios) <= _GRADE + 1e-6:
            return breaks
        k = ratios.index(max(ratios))
        before, own, after = spans[k : k + 3]
        cut = min(0.75 * _GRADE * min(before, after), own / 2)
        breaks.insert(k + 1, breaks[k] + cut if before < after else breaks[k + 1] - cut)
