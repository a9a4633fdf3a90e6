"""A study from plain arrays, with NumPy alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cspl._api.revisits import in_order
from cspl._api.study import Study, role_columns, role_names
from cspl._data.columns import (
    as_floats,
    as_vector,
    as_weights,
    missing_labels,
    refuse_infinite,
    require_length,
)
from cspl._data.partitions import InMemory, split
from cspl._data.repeats import merged
from cspl._data.rows import Covariates, Response, Rows, select_rows
from cspl._data.signs import Signs, column_ends
from cspl._errors import DataError
from cspl._formula import as_frame
from cspl._formula.layout import array_terms
from cspl._limits import MAX_COEFFICIENTS
from cspl._options import Options
from cspl._types import Floats


def _columns(
    values: Any, argument: str, prefix: str, size: int
) -> tuple[dict[str, Floats], dict[str, tuple[float, float]]]:
    """The named columns of a matrix, and the extremes of those that are surely finite."""
    if values is None:
        return {}, {}
    matrix = values if isinstance(values, np.ndarray) else np.asarray(values)
    if matrix.ndim not in (1, 2):
        raise DataError(f"{argument} must be a column or a dense matrix; got shape {matrix.shape}.")
    require_length(matrix, size, argument)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.shape[1] > MAX_COEFFICIENTS:
        raise DataError(f"{argument} has over the limit of {MAX_COEFFICIENTS:,} columns.")
    names = [f"{prefix}{k + 1}" for k in range(matrix.shape[1])]
    columns = {name: as_floats(matrix[:, k], name) for k, name in enumerate(names)}
    if type(matrix) is not np.ndarray or matrix.dtype.kind not in "fiub":
        return columns, {}
    pairs = zip(names, column_ends(matrix), strict=True)
    return columns, {name: ends for name, ends in pairs if math.isfinite(ends[1] - ends[0])}


def _fill_gaps(columns: dict[str, Floats], response: Response) -> dict[str, int]:
    """As `Evaluation.fill_gaps`."""
    filled = {}
    for name, column in columns.items():
        if (gaps := np.isnan(column)).any() and (rows := response.sources(gaps)) is not None:
            columns[name] = column[rows]
            filled[name] = int(np.count_nonzero(gaps & ~gaps[rows] & ~response.missing()))
    return {name: count for name, count in filled.items() if count}


def study_of_arrays(response: Response, linear: Any, smooth: Any, options: Options) -> Study:
    """Check the arrays, and drop the rows that are incomplete or stand for nobody."""
    if not isinstance(response, Response):
        raise TypeError(
            "response must come from cspl.current_status() or cspl.interval(), "
            "or from cspl.visits()."
        )
    size, given, roles = len(response), role_columns(options), role_names(options)
    for role, column in given.items():
        if isinstance(column, str):
            raise TypeError(f"fit_arrays has no named columns, so give {role} as an array.")
    dense, dense_ends = _columns(linear, "linear", "z", size)
    curved, curved_ends = _columns(smooth, "smooth", "w", size)
    weights = {
        role: as_weights(np.full(size, c) if np.ndim(c) == 0 else c, role)
        for role, c in given.items()
        if role.endswith("weights")
    }
    labels = {r: as_vector(c, r) for r, c in given.items() if r not in weights}
    for name, column in (weights | labels).items():
        require_length(column, size, name)

    ends, carried = dense_ends | curved_ends, {}
    if response.group_argument and options.missing == "drop":
        carried = _fill_gaps(dense, response) | _fill_gaps(curved, response)
    measured = dense | curved
    doubtful = {name: c for name, c in measured.items() if name not in ends} | weights
    gaps = {"response": response.missing()} | {name: np.isnan(c) for name, c in doubtful.items()}
    label_gaps = {name: missing_labels(column) for name, column in labels.items()}
    both = weights.get("weights"), weights.get("survey weights")
    kept, counts = select_rows(response, both, gaps, label_gaps, options.missing)
    counts.require_rows()
    for name, column in doubtful.items():
        refuse_infinite(column if kept is None else np.where(kept, column, 0), name)

    slopes = [tuple(dense.values())] if dense else []
    others = *((x, None) for x in curved.values()), *[()] * len(response.declared)
    covariates = Covariates(size, ((None,), *others, *slopes))
    labels = {roles[role]: column for role, column in labels.items()}
    rows = Rows(response, covariates, *both, labels, groups=response.groups)
    measured.update(zip(response.time_arguments, response.times, strict=True))
    signs = Signs.of(measured, response.counts, rows.weights, kept, ends)
    counts = counts.with_signs(signs._replace(carried=carried) if carried else signs)
    terms = array_terms(tuple(dense), tuple(curved), response.declared)
    frames = None
    if options.survey is not None:
        frames = InMemory([as_frame({roles[r]: c for r, c in given.items()}, roles.values())])
    rows = rows if kept is None else rows.take(np.flatnonzero(kept))
    blocks = InMemory(split(merged(rows), terms.block_rows), options.workers)
    return Study(blocks, terms, counts, None, roles, frames, in_order(rows))
