"""Open the pickles of the first release, which held its internal objects.

A pickle names each object's class. The classes that are gone get a stand-in here, under their
old names. Those that remain receive the old fields by position, so they are read by position,
and serve only to write the format 1 document that `save` would have written.
"""

from __future__ import annotations

import itertools
import math
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from cspl._formula import layout
from cspl._types import Indices

_PROBIT = -1.0
_ESTIMATE = (
    "basis link method penalty_order time_scale coefficients information inverse covariance "
    "linear_covariance smoothing edf loglik converged separated passes sample variance free_alpha"
)
_SAMPLE = (
    "response time_name counts subjects uninformative event_share test_error delayed_entry "
    "weights_column survey_column"
)


class _StandIn(list[Any]):
    """An object's fields, in order, whether they come as arguments or as its state."""

    def __new__(cls, *fields: Any) -> _StandIn:
        self = super().__new__(cls)
        self.extend(fields)
        return self

    def __init__(self, *fields: Any) -> None:
        """`__new__` has them already: a named tuple's pickle calls nothing else."""

    def __setstate__(self, fields: list[Any]) -> None:
        self.extend(fields)


for _module, _classes in {
    "cspl._data.terms": ("Terms", "SmoothTerm"),
    "cspl._design.basis": ("Basis",),
    "cspl._design.spline": ("Spline",),
    "cspl._formula.facts": ("Facts",),
}.items():
    vars(sys.modules.setdefault(_module, ModuleType(_module))).update(
        dict.fromkeys(_classes, _StandIn)
    )
vars(layout).setdefault("Block", _StandIn)


def _named(old: Any, names: str) -> SimpleNamespace:
    pairs = zip(names.split(), old.__match_args__, strict=False)
    return SimpleNamespace(**{name: getattr(old, slot) for name, slot in pairs})


def _plain(value: Any) -> Any:
    """The JSON value, in which a lone number that is not finite is text."""
    if isinstance(value, SimpleNamespace):
        return _plain(vars(value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def format_1_order(estimate: Any) -> Indices:
    """The old raw index of each saved coefficient."""
    old = _named(estimate, _ESTIMATE)
    linear, _, dense, coded, *_ = old.basis[0]
    first = old.coefficients.size - len(linear)
    return np.r_[:first, first + np.argsort([*itertools.chain(*coded), *dense])]


def as_format_1(estimate: Any, encoder: Any) -> dict[str, Any]:
    """The `model` of a format 1 file, from an unpickled estimate and encoder."""
    old, order = _named(estimate, _ESTIMATE), format_1_order(estimate)
    terms, splines, dense_centres, log_time = old.basis
    linear, _, dense, _, smooths, _, strata = terms
    centres = np.zeros(len(linear))
    centres[list(dense)] = dense_centres
    names = [f"eta[{level}]" for level in strata] or ["eta"]
    for variable, _, by, levels in smooths:
        names += [f"s({variable}):{by}[{level}]" for level in levels] or [f"s({variable})"]
    curves = zip(names, splines, old.smoothing, old.edf, strict=True)
    sample = vars(_named(old.sample, _SAMPLE))
    counts = vars(_named(sample.pop("counts"), "rows_used rows_missing rows_empty missing_in"))
    free = old.free_alpha and _named(old.free_alpha, "variance covariance lower upper identified")
    if free:
        free.covariance = free.covariance[order]
    square = np.ix_(order, order)
    kept = "method penalty_order time_scale converged separated passes loglik linear_covariance"
    model = {key: getattr(old, key) for key in kept.split()} | {
        "encoder": _encoder(encoder, linear, smooths),
        "alpha": None if old.link.alpha == _PROBIT else old.link.alpha,
        "log_time": log_time,
        "sample": sample | counts,
        "variance": _named(old.variance, "kind clusters strata df"),
        "free_alpha": free,
        "curves": [
            {"name": name, "degree": degree, "breaks": breaks, "smoothing": smoothing, "edf": edf}
            for name, (breaks, degree), smoothing, edf in curves
        ],
        "linear": linear,
        "centres": centres,
        "coefficients": old.coefficients[order],
        "information": old.information[square],
        "inverse": old.inverse[square],
        "covariance": None if old.covariance is old.inverse else old.covariance[square],
    }
    return _plain(model)


def _encoder(encoder: Any, linear: tuple[str, ...], smooths: Any) -> dict[str, Any]:
    if encoder is None:
        return {"linear": linear, "smooth": [s[0] for s in smooths], "knots": [None] * len(smooths)}
    old = _named(encoder, "formula terms blocks facts")
    levels, strata, states = old.facts
    transforms = {text: state._asdict() for text, state in states.items()}
    return {
        "formula": old.formula.text,
        "levels": levels,
        "strata": strata,
        "transforms": transforms,
    }
