"""The options that name curves, spread over the terms."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from cspl._limits import MAX_KNOTS
from cspl._options import Options, is_whole
from cspl._terms.knots import Request
from cspl._terms.term import Choices, Terms


def choices_of(terms: Terms, options: Options, locates_events: bool, shift: int) -> Choices:
    """Check the knots and the smoothing that the user asked for."""
    smoothing, knots = _smoothing(terms, options.smoothing), _knots(terms, options.knots)
    follows_events = locates_events and options.method == "penalized"
    return Choices(options.method, options.penalty_order, knots, smoothing, follows_events, shift)


def _by_curve(option: str, given: Any, terms: Terms) -> dict[str, Any]:
    """Spread a mapping over the curves. A term's name stands for all of its curves."""
    names = {name: (name,) for name in terms.spline_names}
    groups = {alias: term.spline_names for term in terms.curved for alias in term.aliases}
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


def _knots(terms: Terms, knots: Any) -> dict[str, Request]:
    """A count applies to every curve, and positions to eta; `s(x, knots=...)` comes first."""
    if knots is None or isinstance(knots, Mapping):
        given = _by_curve("knots", knots, terms) if knots else {}
    else:
        given = dict.fromkeys((terms.baseline if np.ndim(knots) else terms).spline_names, knots)
    for term in terms.curved:
        if term.knots is not None:
            given.update(dict.fromkeys(term.spline_names, term.knots))
    return {name: _checked(given.get(name), name) for name in terms.spline_names}


def _smoothing(terms: Terms, smoothing: Any) -> dict[str, float | None]:
    names = terms.spline_names
    if smoothing is None or isinstance(smoothing, Real):
        values = [smoothing] * len(names)
    elif isinstance(smoothing, Mapping) or hasattr(smoothing, "items"):
        given = _by_curve("smoothing", smoothing, terms)
        values = [given.get(name) for name in names]
    else:
        values = list(smoothing) if np.ndim(smoothing) == 1 else []
    if len(values) != len(names) or not all(
        value is None or (isinstance(value, Real) and float(value) >= 0) for value in values
    ):
        raise ValueError(
            "smoothing must be a number >= 0, a mapping from curve names to such numbers, or one "
            f"for each of {', '.join(names)}; got {smoothing!r}."
        )
    return {n: None if v is None else float(v) for n, v in zip(names, values, strict=True)}
