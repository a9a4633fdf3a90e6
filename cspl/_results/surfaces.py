"""A surface's values and band, at given points or on a grid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cspl._errors import DataError
from cspl._inference.bands import Bands
from cspl._model.quantities import Effect
from cspl._results.newdata import Excursions, checked_points, require_room
from cspl._terms.tensor import Tensor
from cspl._types import Floats

_SIDE = 40  # points


def surface_table(bands: Bands, term: Tensor, at: Any, simultaneous: bool) -> pd.DataFrame:
    """The default grid has no values away from the data. Points that are asked for get them."""
    assert term.footprint is not None
    if at is None:
        axes = (np.linspace(low, high, _SIDE) for low, high in term.footprint.ranges)
        x, y = (own.ravel() for own in np.meshgrid(*axes, indexing="ij"))
        shown = np.flatnonzero(term.footprint.is_near(x, y))
    else:
        x, y = _points(term, at)
        require_room(x.size, 1)
        shown, excursions = np.arange(x.size), Excursions(bands.estimate.basis, "")
        excursions.note_surface(term, x, y)
        excursions.warn()
    limits = np.full((3, x.size), np.nan)
    for own in np.array_split(shown, 1 if simultaneous else 1 + 16 * shown.size // bands.cells):
        effect = Effect(term.surface_lanes(x[None, own], y[None, own]))
        limits[:, own] = np.reshape(bands.of(effect, simultaneous), (3, -1))
    return pd.DataFrame(
        dict(zip(("x", "y", "estimate", "lower", "upper"), (x, y, *limits), strict=True))
    )


def _points(term: Tensor, at: Any) -> tuple[Floats, Floats]:
    """From columns with the variables' names, or from pairs."""
    first, second = term.smooth_in
    problem = DataError(
        f"For {term.label}, 'at' must be pairs of values, or have columns '{first}' and "
        f"'{second}' of one length."
    )
    if isinstance(at, Mapping) or hasattr(at, "columns"):
        if not all(name in getattr(at, "columns", at) for name in term.smooth_in):
            raise problem
        columns = [at[first], at[second]]
    else:
        pairs = np.atleast_2d(np.array(at, dtype=object))
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise problem
        columns = pairs.T.tolist()
    x, y = (checked_points(column, "at") for column in columns)
    if x.size != y.size and min(x.size, y.size) > 1:
        raise problem
    if np.isinf(x).any() or np.isinf(y).any():
        raise DataError("'at' must be finite.")
    x, y = np.broadcast_arrays(x, y)
    return x, y
