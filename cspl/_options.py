"""The options that every fitting function shares, checked once."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from cspl._links import PH, Link

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
_CHOICES = {
    "method": ("penalized", "published", "unpenalized"),
    "baseline": ("spline", "constant"),
    "time_scale": ("auto", "log", "identity"),
    "missing": ("drop", "raise"),
    "penalty_order": (1, 2, 3),
    "firth": (True, False),
    "progress": (None, True, False),
}


@dataclass(frozen=True, slots=True, eq=False)
class Options:
    """See `cspl.fit`. Options that name or hold columns are kept as the user gave them."""

    link: Link = PH
    estimate_link: bool = field(default=False, metadata={"derived": True})
    method: str = "penalized"
    baseline: str = "spline"
    knots: Any = None
    penalty_order: int = 2
    time_scale: str = "auto"
    smoothing: Any = None
    firth: bool = False
    weights: Any = None
    cluster: Any = None
    survey: Any = None
    missing: str = "drop"
    tol: float | None = None
    max_iter: int = 1000
    n_jobs: int | None = None
    progress: bool | None = None
    read: Mapping[str, Any] | None = None
    memory: int | str | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """Check those of a function's `locals()` that are options, and not at their default."""
        return cls.parse(
            {n: value for n, value in arguments.items() if _DEFAULTS.get(n, value) is not value}
        )

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Check a user's keyword arguments."""
        values = dict(given)
        for name, value in given.items():
            _check(name, value)
        if "link" in values:
            estimate = isinstance(values["link"], str) and values["link"].lower() == "estimate"
            values["link"] = PH if estimate else Link.parse(values["link"])
            values["estimate_link"] = estimate
        options = cls(**values)
        if options.method == "unpenalized" and options.smoothing is not None:
            raise ValueError("method='unpenalized' has no smoothing to fix.")
        if options.cluster is not None and options.survey is not None:
            raise ValueError("Give cluster or survey, not both: a survey's clusters are its psu.")
        return options

    @property
    def workers(self) -> int:
        """How many threads or processes to use."""
        if self.n_jobs is not None and self.n_jobs > 0:
            return int(self.n_jobs)
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        return max(1, cores + 1 + int(self.n_jobs or -1))


_DEFAULTS = {o.name: o.default for o in fields(Options) if not o.metadata} | {"link": "ph"}
OPTION_NAMES = tuple(_DEFAULTS)


def explains_unknown_options(
    **reasons: str,
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Have a function answer an unknown keyword with its reason, or with the nearest name."""

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        known = inspect.signature(function).parameters.copy()

        @functools.wraps(function)
        def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
            for name in kwargs:
                if name not in known:
                    raise TypeError(reasons.get(name) or _unknown(name, known))
            return function(*args, **kwargs)

        return checked

    return decorate


def _unknown(name: str, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(name, known, 1)
    advice = f"Did you mean '{nearest[0]}'?" if nearest else f"Use {', '.join(known)}."
    return f"Unknown option '{name}'. {advice}"


def is_whole(value: Any) -> bool:
    """Whether the value is an integer, and not a bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _check(name: str, value: Any) -> None:
    if name not in _DEFAULTS:
        raise TypeError(_unknown(name, OPTION_NAMES))
    if name in _CHOICES and value not in _CHOICES[name]:
        need = "one of " + ", ".join(map(repr, _CHOICES[name]))
    elif name == "tol" and not (
        value is None or (isinstance(value, Real) and 0 < float(value) < 1)
    ):
        need = "a number between 0 and 1"
    elif name in ("max_iter", "penalty_order") and not (is_whole(value) and value >= 1):
        need = "a whole number, at least 1"
    elif name == "n_jobs" and not (value is None or (is_whole(value) and value != 0)):
        need = "a number of cores, or -1 for all"
    else:
        return
    raise ValueError(f"{name} must be {need}; got {value!r}.")
