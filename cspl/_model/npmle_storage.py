"""The saved form of one of Turnbull's curves."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cspl._data.fields import Fields
from cspl._npmle.turnbull import Turnbull
from cspl._types import Floats

_COLUMNS = ("left", "right", "hazard", "survivors")


def write_curve(fit: Turnbull) -> dict[str, Any]:
    """Strict JSON values, in which infinity is text."""
    columns = {name: [*map(_strict, getattr(fit, name).tolist())] for name in _COLUMNS}
    state = {"converged": fit.converged, "iterations": fit.iterations}
    return columns | state | {"llf": fit.llf, "violation": _strict(fit.violation)}


def _strict(number: float) -> float | str:
    return number if math.isfinite(number) else str(number)


def read_curve(saved: Fields) -> Turnbull:
    """Check and rebuild what `write_curve` gave."""
    left, right, hazard, survivors = (_numbers(saved, name) for name in _COLUMNS)
    saved.require(left.size == right.size == hazard.size == survivors.size, "left", "complete")
    saved.require(np.all(left <= right) and np.all(right[:-1] <= left[1:]), "left", "in order")
    saved.require(np.all(hazard > 0) and hazard[-1] == np.inf, "hazard", "positive, ending in inf")
    return Turnbull(
        left=left,
        right=right,
        hazard=hazard,
        survivors=survivors,
        llf=saved.number("llf"),
        converged=saved.flag("converged"),
        iterations=saved.whole("iterations"),
        violation=saved.extended("violation", 0, "inf"),
    )


def _numbers(saved: Fields, key: str) -> Floats:
    items = saved.raw(key)
    saved.require(isinstance(items, list) and items, key, "a list")
    saved.require(all(type(x) is float or x in ("inf", "-inf") for x in items), key, "numbers")
    return np.array([*map(float, items)])
