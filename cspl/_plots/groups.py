"""The groups of subjects that a plot compares, such as a trial's arms."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cspl._errors import DataError
from cspl._formula import Encoder
from cspl._formula.column import sorted_levels
from cspl._plots.canvas import MOST_PANELS
from cspl._plots.settings import MOST_VALUES, factor_levels, shown
from cspl._plots.subjects import Subjects
from cspl._types import Mask


def discrete_columns(encoder: Encoder, subjects: Subjects) -> Iterator[str]:
    """The covariates that are factors or have two values, and stay fixed, in formula order."""
    factors = factor_levels(encoder)
    for name in encoder.formula.covariate_columns:
        column = subjects.frame[name]
        if (name in factors or np.unique(column.values).size == 2) and not subjects.changes(name):
            yield name


def main_factor(encoder: Encoder, subjects: Subjects) -> str | None:
    """The first of them, where formulas put the exposure, unless it has too many levels to draw."""
    factors = factor_levels(encoder)
    few = (n for n in discrete_columns(encoder, subjects) if len(factors.get(n, ())) <= MOST_PANELS)
    return next(few, None)


def groups_by(encoder: Encoder, subjects: Subjects, name: str | None) -> dict[str, Mask]:
    """The rows at each level of a column, or in each third of a measurement."""
    if name is None:
        return {"": np.ones(len(subjects.frame), dtype=bool)}
    column, order = subjects.initial(name), factor_levels(encoder).get(name, ())
    if not order and column.levels is None and np.unique(column.values).size > MOST_VALUES:
        return _thirds(subjects, name)
    column = column.factorized()
    levels: Any = column.levels
    ranks = {
        level: rank
        for rank, level in enumerate(order or (levels if column.ordered else sorted_levels(levels)))
    }
    codes = [code for code in np.unique(column.values).tolist() if code >= 0]
    if not 0 < len(codes) <= MOST_PANELS:
        raise DataError(f"by= needs 1 to {MOST_PANELS} groups, but '{name}' has {len(codes):,}.")
    codes.sort(key=lambda code: ranks.get(levels[code], len(ranks)))
    return {shown(levels[code]): column.values == code for code in codes}


def _thirds(subjects: Subjects, name: str) -> dict[str, Mask]:
    values = subjects.initial(name).floats(name)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    below = subjects.sizes[order].cumsum()
    cuts = values[order[below.searchsorted(below[-1] * np.array([1, 2]) / 3)]]
    edges = itertools.pairwise([-np.inf, *cuts, np.inf])
    masks = [own for low, high in edges if (own := (values > low) & (values <= high)).any()]
    return {f"{values[own].min():g} to {values[own].max():g}": own for own in masks}


def sharing(subjects: Subjects, values: Mapping[str, Any]) -> Mask:
    """The rows that have all these values."""
    rows = np.ones(len(subjects.frame), dtype=bool)
    for name, value in values.items():
        column = subjects.frame[name].factorized()
        alike = [level in (value, str(value)) for level in column.levels or ()]
        rows &= np.array([*alike, False])[column.values]
    return rows
