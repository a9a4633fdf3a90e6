"""The response columns in the forms of `y` that scikit-learn users have."""

from __future__ import annotations

from typing import Any

import numpy as np

from cspl._data.response import CurrentStatus, Interval
from cspl._errors import DataError
from cspl._formula.formula import RESPONSES


def read_target(y: Any, kind: str) -> tuple[str, dict[str, Any]]:
    """The kind of response, and its columns by argument name.

    Columns that bear the arguments' names speak for themselves. Others are taken in order, as
    the arguments of `kind`.
    """
    if kind not in RESPONSES:
        raise ValueError(f"response must be 'current_status' or 'interval'; got {kind!r}.")
    columns = _columns(y)
    for own, roles in RESPONSES.items():
        if set(roles[:2]) <= columns.keys() <= set(roles):
            return own, columns
    if len(columns) not in (2, 3):
        needed = "{} and {}, and perhaps {}".format(*RESPONSES[kind])
        raise DataError(f"y needs the columns {needed}, but it has {len(columns)}.")
    return kind, dict(zip(RESPONSES[kind], columns.values(), strict=False))


def _columns(y: Any) -> dict[Any, Any]:
    if isinstance(y, CurrentStatus | Interval):
        roles = RESPONSES["interval" if isinstance(y, Interval) else "current_status"]
        found = {role: getattr(y, role) for role in roles}
        return {role: np.broadcast_to(c, len(y)) for role, c in found.items() if c is not None}
    if hasattr(y, "columns"):
        return {name: y[name] for name in getattr(y, "column_names", y.columns)}
    table = np.asarray(y)
    if names := table.dtype.names:
        if len(names) == 2 and table.dtype[0].kind == "b":  # scikit-survival's order
            names = names[::-1]
        return {name: table[name] for name in names}
    return dict(enumerate(table.T)) if table.ndim == 2 else {0: table}
