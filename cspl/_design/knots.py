"""How many knots each curve gets, and where."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cspl._data.terms import Terms
from cspl._design import event_knots
from cspl._design.census import Census
from cspl._design.quantiles import Quantiles, find_quantiles
from cspl._design.spline import Spline
from cspl._errors import DataError
from cspl._limits import MAX_COEFFICIENTS, MAX_KNOTS
from cspl._options import Options, is_whole
from cspl._sources.partitions import Partitions
from cspl._types import Floats

_DEFAULT_CAP = 40  # knots need only grow as n^(1/5), so this serves to 10^8 rows
_NEAR_TIE = 1e-9
_SLIVER = 0.03

Request = int | Floats | None


def curve_names(terms: Terms) -> list[tuple[str, ...]]:
    """The curves of time and of each smooth."""
    return [terms.eta_names, *(smooth.curve_names for smooth in terms.smooths)]


def by_curve(option: str, given: Any, terms: Terms) -> dict[str, Any]:
    """Spread a mapping over the curves. A term's name stands for all of its curves."""
    names = {name: (name,) for names in curve_names(terms) for name in names}
    groups = {"eta": terms.eta_names}
    for smooth in terms.smooths:
        groups[f"s({smooth.variable})"] = groups[smooth.variable] = smooth.curve_names
    given = dict(given.items())
    for key in given:
        if key not in names and key not in groups:
            raise ValueError(f"{option} names '{key}', but the curves are {', '.join(names)}.")
    return {
        curve: given[key]
        for known in (groups, names)
        for key in given
        for curve in known.get(key, ())
    }


def _checked(request: Any, name: str) -> Request:
    if request is None or (is_whole(request) and 0 <= request <= MAX_KNOTS):
        return request
    if np.ndim(request) == 1 and len(request) <= MAX_KNOTS:
        positions = np.asarray(request)
        if positions.dtype.kind in "fiu" and np.isfinite(positions).all():
            return np.sort(positions.astype(np.float64))
    raise ValueError(
        f"knots for {name} must be a count from 0 to {MAX_KNOTS}, or up to that many finite "
        f"positions; got {request!r}."
    )


def _requests(terms: Terms, knots: Any) -> list[list[Request]]:
    """A count applies to every curve, and positions to eta; `s(x, knots=...)` comes first."""
    names = curve_names(terms)
    if knots is None or isinstance(knots, Mapping):
        given = by_curve("knots", knots, terms) if knots else {}
    else:
        given = {name: knots for own in (names[:1] if np.ndim(knots) else names) for name in own}
    for smooth in terms.smooths:
        if smooth.knots is not None:
            given.update(dict.fromkeys(smooth.curve_names, smooth.knots))
    return [[_checked(given.get(name), name) for name in own] for own in names]


def _count(request: Request, usual: float, share: float, method: str, shift: int) -> int:
    """`share` is the part of all the subjects that a stratum or level holds."""
    if request is not None:
        return request.size if isinstance(request, np.ndarray) else int(request)
    cap = round(_DEFAULT_CAP * share**0.2) if method == "penalized" else MAX_KNOTS
    return min(max(math.ceil(usual - 1e-9) + shift, 0), cap)


def place_splines(
    chunks: Partitions,
    census: Census,
    terms: Terms,
    options: Options,
    log_time: bool,
    fixed: Sequence[float | None],
    shift: int,
) -> list[Spline]:
    """Every curve's basis. `shift` is added to each knot count that the user left open."""
    requests, names = _requests(terms, options.knots), curve_names(terms)
    shares = [extent[:, 2] / census.weight for extent in census.extents]
    usual = [np.cbrt(own * census.informative) for own in shares]
    is_default = options.method == "penalized"
    censored = None
    if follows_events := is_default and not census.is_current_status:
        usual[0] = event_knots.usual_count(census.events * census.informative / census.weight)
        censored = event_knots.censored_weight(census.events, census.extents[0][:, 2])
    counts = [
        [_count(*curve, options.method, shift) for curve in zip(*variable, strict=True)]
        for variable in zip(requests, usual, shares, strict=True)
    ]
    for own, extent in zip(names[1:], census.extents[1:], strict=True):
        for name, (low, high, _, _) in zip(own, extent.tolist(), strict=True):
            if not low < high:
                raise DataError(f"The variable of {name} is constant, so it has no effect to fit.")
    _require_few_coefficients(terms, 2 * sum(map(len, names)))
    quantiles = find_quantiles(chunks, census.n_rows, census.extents, counts, censored)
    splines: list[Spline] = []
    for variable, extents in enumerate(census.extents):
        for group, (name, request) in enumerate(
            zip(names[variable], requests[variable], strict=True)
        ):
            extent, found = extents[group].tolist(), quantiles[variable][group]
            is_free = is_default and request is None and fixed[len(splines)] != 0
            follows = is_free and follows_events and variable == 0
            if follows and not census.exact[group] and found.distinct > 2:
                found = event_knots.between_visits(found, extent, counts[0][group])
            breaks, degree = _breaks(name, extent, found, request, log_time and variable == 0)
            if is_free:
                breaks = _without_near_ties(breaks)
            if follows and degree == 3:
                breaks = event_knots.graded(breaks)
            splines.append(Spline(np.array(breaks), degree))
    _require_few_coefficients(terms, sum(spline.size for spline in splines))
    return splines


def _require_few_coefficients(terms: Terms, in_curves: int) -> None:
    if len(terms.linear) + in_curves > MAX_COEFFICIENTS:
        raise DataError(
            f"The model needs {len(terms.linear) + in_curves:,} coefficients or more "
            f"({len(terms.linear):,} linear, and the rest in curves), and the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer knots, strata or factor levels."
        )


def _breaks(
    name: str, extent: Sequence[float], found: Quantiles, request: Request, take_log: bool
) -> tuple[list[float], int]:
    """A spline's distinct knots, and its degree."""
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
    breaks = [low]
    for knot in inner:
        if breaks[-1] + gap < knot < high - gap:
            breaks.append(knot)
    return [*breaks, high], degree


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


def has_chosen_knots(terms: Terms, knots: Any) -> bool:
    """Whether the user set the knots of any eta."""
    return knots is not None and any(own is not None for own in _requests(terms, knots)[0])
