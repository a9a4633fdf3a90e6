"""How many knots each curve gets, and where."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cspl._data.quantiles import Quantiles
from cspl._errors import DataError
from cspl._limits import MAX_KNOTS
from cspl._types import Floats

_DEFAULT_CAP = 40  # knots need only grow as n^(1/5), so this serves to 10^8 rows
_NEAR_TIE = 1e-9
_SLIVER = 0.03

Request = int | Floats | None


def count(request: Request, usual: float, share: float, method: str, shift: int) -> int:
    """`share` is the part of all the subjects that a stratum or level holds."""
    if request is not None:
        return request.size if isinstance(request, np.ndarray) else int(request)
    cap = round(_DEFAULT_CAP * share**0.2) if method == "penalized" else MAX_KNOTS
    return min(max(math.ceil(usual - 1e-9) + shift, 0), cap)


def breaks(
    name: str,
    extent: Sequence[float],
    found: Quantiles,
    request: Request,
    take_log: bool,
    is_free: bool,
) -> tuple[list[float], int]:
    """A spline's distinct knots, and its degree. Near ties merge if they are `is_free` to."""
    low, high = extent[:2]
    if isinstance(request, np.ndarray):
        if request.size and not low <= request[0] <= request[-1] <= high:
            raise DataError(f"The knots of {name} must lie within its data, {low:g} to {high:g}.")
        found = Quantiles(request, request, found.distinct)
    lower, upper = found.lower.tolist(), found.upper.tolist()
    if take_log:
        low, high = np.log(extent[:2]).tolist()
        lower, upper = map(math.log, lower), map(math.log, upper)
    if not 0 <= high - low < 1e100 or 0 < high - low < 1e-100:
        raise DataError(f"The values of {name} span {high - low:g}. Rescale them.")
    if low == high:
        return [low - 1 - abs(low), low + 1 + abs(low)], 0
    degree = min(3, max(found.distinct - 1, 1))
    inner = [(a + b) / 2 for a, b in zip(lower, upper, strict=True)] if degree == 3 else []
    gap = _NEAR_TIE * ((inner[-1] - inner[0] if inner else 0) or high - low)
    kept = [low]
    for knot in inner:
        if kept[-1] + gap < knot < high - gap:
            kept.append(knot)
    return _without_near_ties([*kept, high]) if is_free else [*kept, high], degree


def _without_near_ties(breaks: list[float]) -> list[float]:
    """Merge each span that is a sliver beside those on both sides: its penalty drowns theirs."""
    spans = [high - low for low, high in itertools.pairwise(breaks)]
    limit = _SLIVER * sorted(spans)[(len(spans) - 1) // 2]
    if min(spans) >= limit:
        return breaks
    slivers = {
        min(k + 1, len(spans) - 1)  # the knot that goes, which is never the last
        for k, span in enumerate(spans)
        for sides in [(spans[max(k - 2, 0) : k], spans[k + 1 : k + 3])]
        if span < min(limit, *(_SLIVER * max(side) for side in sides if side))
    }
    kept = [knot for k, knot in enumerate(breaks) if k not in slivers]
    return _without_near_ties(kept) if slivers else kept
