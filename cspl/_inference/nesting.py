"""Check that one fit is a special case of another, as far as two estimates can show."""

from __future__ import annotations

import math
import re
from typing import Any

from cspl._model.estimate import Estimate
from cspl._terms.curves import CurveTerm
from cspl._terms.random_intercept import random_intercept
from cspl._terms.reversion import reversion_of
from cspl._terms.term import Terms
from cspl._terms.validated import error_rates

_POLYNOMIAL = re.compile(r"poly\((.+?),\s*(?:degree\s*=\s*)?(\d+)\b.*\)")
_CONTRASTED = re.compile(r"C\(([^,()]+)(?:,.*)?\)")


def require_nested(full: Estimate, restricted: Estimate) -> None:
    """Raise unless the fits share their rows and link, and `full` spans the other's terms."""
    _require_same_rows(full, restricted)
    links = [e.link.spec if e.free_alpha is None else "estimate" for e in (full, restricted)]
    if links[0] != links[1]:
        raise ValueError(
            f"The fits have different links, {links[0]!r} and {links[1]!r}. "
            "Compare links with profile_link."
        )
    if (full.method, full.basis.baseline.log_time) != (
        restricted.method,
        restricted.basis.baseline.log_time,
    ):
        raise ValueError("The fits differ in method or time scale, so they are not nested.")
    if full.method == "unpenalized" and full.basis.slices[0] != restricted.basis.slices[0]:
        raise ValueError(
            "The fits have different knots, so they are not nested. Fix knots in both."
        )
    if lacking := _lacking(full, restricted):
        advice = (
            "" if _lacking(restricted, full) else " Swap them: larger.compare_lr_test(smaller)."
        )
        raise ValueError(
            f"The fits are not nested: only the restricted one has {', '.join(lacking)}.{advice}"
        )


def shared_curves(full: Estimate, restricted: Estimate) -> list[tuple[str, str]]:
    """The names in each fit of the curves that both have."""
    large, small = full.basis, restricted.basis
    if not (_is_positional(large.terms) and _is_positional(small.terms)):
        return [(name, name) for name in small.names if name in large.names]
    pairs = [(name, name) for name in small.terms.baseline.curve_names]
    spare = dict(zip(large.names, large.splines, strict=True))
    for name, spline in zip(small.names, small.splines, strict=True):
        same = [
            other for other, own in spare.items() if own.breaks.tolist() == spline.breaks.tolist()
        ]
        if same and name not in small.terms.baseline.curve_names:
            pairs.append((name if name in same else same[0], name))
            del spare[pairs[-1][0]]
    return pairs


def added_columns(full: Estimate, restricted: Estimate) -> list[int] | None:
    """The linear coefficients of `full` that the other holds at 0; None if that cannot be told.

    An array's columns are known by their means.
    """
    large, small = full.basis.terms, restricted.basis.terms
    keys: list[list[Any]] = [list(large.linear), list(small.linear)]
    if _is_positional(large) and _is_positional(small):
        keys = [[x for term in own for x in term.centres.tolist()] for own in (large, small)]
    added = [k for k, key in enumerate(keys[0]) if key not in keys[1]]
    return added if len(added) == len(large.linear) - len(small.linear) else None


def _require_same_rows(full: Estimate, restricted: Estimate) -> None:
    first, second = full.sample, restricted.sample
    if not math.isclose(first.subjects, second.subjects, rel_tol=1e-12):
        raise ValueError(
            f"The fits are not of the same rows: they have {first.subjects:,.12g} and "
            f"{second.subjects:,.12g} subjects. Drop incomplete rows before fitting both."
        )
    kinds = {(s.response, s.has_entry, s.has_test_error) for s in (first, second)}
    numbers = [(e.sample.event_share, *_time_range(e)) for e in (full, restricted)]
    same_times = full.basis.baseline.log_time != restricted.basis.baseline.log_time or all(
        math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12) for a, b in zip(*numbers, strict=True)
    )
    tests = {
        tuple((t.label, t.counts) for t in error_rates(e.basis.terms)) for e in (full, restricted)
    }
    if len(kinds) > 1 or len(tests) > 1 or not same_times:
        raise ValueError("The fits are not of the same rows: their responses differ.")


def _time_range(estimate: Estimate) -> tuple[float, float]:
    supports = [spline.support for spline in estimate.basis.baseline.splines]
    # Where covariates change, eta reaches back to the first change, which depends on the terms.
    low = 0.0 if estimate.sample.response.group_argument else min(low for low, _ in supports)
    return low, max(high for _, high in supports)


def _lacking(full: Estimate, restricted: Estimate) -> list[str]:
    """The terms of `restricted` that `full` does not span."""
    large, small = full.basis.terms, restricted.basis.terms
    if _is_positional(large) and _is_positional(small):
        return _lacking_columns(full, restricted) + _lacking_dynamics(large, small)
    spans = _spans(large)
    lacking = [
        term
        for term in dict.fromkeys(small.linear_terms)
        if not any(_covers(span, _powers(term), _factors(large)) for span in spans)
    ]
    lacking += [
        term.label
        for term in small.curved[1:] + small.curved[:1]
        if not any(
            _has_shapes_of(own, term) and _groups(term).keys() <= _groups(own).keys()
            for own in large.curved
        )
    ]
    # An effect that only one fit takes as known must be free in the larger.
    first, second = ({name for term in own for name in term.fixed} for own in (large, small))
    unmatched = sorted(first ^ second)
    lacking += [
        f"a coefficient of {int(name in second)} for {name}"
        for name in unmatched
        if not any(_covers(span, _powers(name), _factors(large)) for span in spans)
    ]
    return lacking + _lacking_dynamics(large, small)


def _lacking_dynamics(large: Terms, small: Terms) -> list[str]:
    lacking = ["a spline for eta"] * (large.baseline.is_constant > small.baseline.is_constant)
    if _reversion(large) not in ("estimate", _reversion(small)):
        lacking.append(f"reversion={_reversion(small)!r}")
    if (group := _group(small)) and group != _group(large):
        lacking.append(f"(1 | {group[0]})")
    return lacking


def _reversion(terms: Terms) -> float | str:
    return term.rate if (term := reversion_of(terms)) else 0


def _group(terms: Terms) -> tuple[str, int] | None:
    return (term.group, term.n_clusters) if (term := random_intercept(terms)) else None


def on_boundary(full: Estimate, restricted: Estimate) -> str | None:
    """The parameter that cannot be negative, and that the restricted fit holds at 0, if any."""
    large, small = full.basis.terms, restricted.basis.terms
    if (term := random_intercept(large)) and not _group(small):
        return term.label
    return "reversion" if (_reversion(large), _reversion(small)) == ("estimate", 0) else None


def _has_shapes_of(large: CurveTerm, small: CurveTerm) -> bool:
    """A surface has every function of either of its variables."""
    if small.smooth_in:
        return set(small.smooth_in) <= set(large.smooth_in)
    first, second = (
        (own.variable, own.reads_time, own.part == "timed" and own.label) for own in (large, small)
    )
    return first == second


def _powers(term: str) -> dict[str, int]:
    """The degree of each variable in a product. A factor's contrasts do not change its span."""
    powers = {}
    for name in term.split(":"):
        if polynomial := _POLYNOMIAL.fullmatch(name):
            powers[polynomial[1]] = int(polynomial[2])
        elif factor := _CONTRASTED.fullmatch(name):
            powers[factor[1]] = 1
        else:
            powers[name] = 1
    return powers


def _groups(term: CurveTerm) -> dict[str, int]:
    return _powers(term.group) if term.group else {}


def _spans(terms: Terms) -> list[dict[str, int]]:
    curves = [
        ({t.variable: 3} if t.variable else {}) | _groups(t)
        for t in terms.curved
        if not t.reads_time
    ]
    for names in (term.smooth_in for term in terms.curved if term.footprint is not None):
        curves += [dict.fromkeys(own, 3) for own in (names, names[:1], names[1:])]
    return [*map(_powers, set(terms.linear_terms)), *curves]


def _factors(terms: Terms) -> set[str]:
    names = {name for term in terms.curved for name in _groups(term)}
    for coefficient, term in zip(terms.linear, terms.linear_terms, strict=True):
        names.update(name for name in term.split(":") if f"{name}[" in coefficient)
    return {key for name in names if not _POLYNOMIAL.fullmatch(name) for key in _powers(name)}


def _covers(span: dict[str, int], term: dict[str, int], factors: set[str]) -> bool:
    """A product with a factor spans the product without it, as its levels' columns sum to that."""
    has_all = all(span.get(name, 0) >= power for name, power in term.items())
    return has_all and span.keys() - term.keys() <= factors


def _is_positional(terms: Terms) -> bool:
    """Whether the names are those of `fit_arrays`, which shift when a column is left out."""
    expected = [f"z{k + 1}" for k in range(len(terms.linear))]
    expected += ["eta", *(f"s(w{k})" for k in range(1, len(terms.curved)))]
    return [*terms.linear, *terms.curve_names] == expected and not any(t.fixed for t in terms)


def _lacking_columns(full: Estimate, restricted: Estimate) -> list[str]:
    """Know a smooth by its range. Each spare smooth of `full` may stand for a linear column."""
    spare, lacking = [spline.support for spline in full.basis.splines[1:]], []
    for name, spline in zip(restricted.basis.names[1:], restricted.basis.splines[1:], strict=True):
        if spline.support in spare:
            spare.remove(spline.support)
        else:
            lacking.append(name)
    return [*restricted.basis.terms.linear[len(full.basis.terms.linear) + len(spare) :], *lacking]
