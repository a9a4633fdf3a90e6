"""A run of complete rows, in the form that the design reads."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from cspl._data.columns import listed
from cspl._data.response import Response, take
from cspl._errors import DataError, refuse_rows
from cspl._types import Codes, Floats, Mask


@dataclass(frozen=True, eq=False, slots=True)
class Covariates:
    """Finite covariate columns, described by a `Terms`. They may be strided or read-only."""

    size: int
    dense: tuple[Floats, ...] = ()
    coded: tuple[Codes, ...] = ()  # 0 sets no indicator, and k sets the k-th
    smooth: tuple[Floats, ...] = ()
    by: tuple[Codes | None, ...] = ()  # for each smooth, the level from 0
    strata: Codes | None = None  # the level from 0

    def take(self, which: Any, size: int) -> Covariates:
        """The `size` rows that a slice, mask or index array selects."""
        return Covariates(
            size,
            tuple([column[which] for column in self.dense]),
            tuple([column[which] for column in self.coded]),
            tuple([column[which] for column in self.smooth]),
            tuple([take(column, which) for column in self.by]),
            take(self.strata, which),
        )


@dataclass(frozen=True, eq=False, slots=True)
class Rows:
    """Complete rows, each with a positive weight and positive trials."""

    response: Response
    covariates: Covariates
    weights: Floats | None = None  # frequency weights
    sampling_weights: Floats | None = None  # survey weights, on any scale
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)  # carried along: cluster ids
    start: int = 0  # how many complete rows of the whole data come before these

    def __len__(self) -> int:
        return self.covariates.size

    def take(self, which: Any, start: int = 0) -> Rows:
        """The rows that a slice, mask or index array selects."""
        response = self.response.take(which)
        return Rows(
            response,
            self.covariates.take(which, len(response)),
            take(self.weights, which),
            take(self.sampling_weights, which),
            {name: column[which] for name, column in self.labels.items()},
            start,
        )


@dataclass(frozen=True, slots=True)
class RowCounts:
    """How many input rows were used, and why the others were not."""

    used: int = 0
    missing: int = 0
    empty: int = 0  # zero weight or zero trials
    missing_in: tuple[str, ...] = ()  # the columns that lacked values

    def __add__(self, other: RowCounts) -> RowCounts:
        return RowCounts(
            self.used + other.used,
            self.missing + other.missing,
            self.empty + other.empty,
            tuple(dict.fromkeys(self.missing_in + other.missing_in)),
        )

    def require_rows(self) -> None:
        """Raise if no row is used, and say why."""
        if self.used:
            return
        reasons = []
        if self.missing:
            reasons.append(f"{self.missing:,} have missing values in {listed(self.missing_in)}")
        if self.empty:
            reasons.append(f"{self.empty:,} have zero weight or zero trials")
        raise DataError(
            f"No rows are left: {' and '.join(reasons)}." if reasons else "The data has no rows."
        )


def union(masks: Iterable[Mask | None]) -> Mask | None:
    """The rows in any of the masks, where None stands for no rows."""
    present = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, present) if present else None


def select_rows(
    response: Response,
    weights: Iterable[Floats | None],
    gaps: Mapping[str, Mask | None],
    label_gaps: Mapping[str, Mask | None],
    missing: str,
) -> tuple[Mask | None, RowCounts]:
    """The rows that are complete and stand for somebody (None if all are), and their counts.

    `gaps` marks, by column, the rows that lack a value. A row that lacks only a label, such as its
    cluster, is refused rather than dropped.
    """
    empty = union(c == 0 for c in (getattr(response, "trials", None), *weights) if c is not None)
    # A row that stands for nobody loses nothing by being incomplete.
    lacking = {n: g if empty is None else g & ~empty for n, g in gaps.items() if g is not None}
    lacking = {name: gap for name, gap in lacking.items() if gap.any()}
    incomplete = union(lacking.values())
    if lacking and missing == "raise":
        advice = "Use missing='drop' to leave those rows out."
        refuse_rows(incomplete, f"Values are missing in {listed(list(lacking))}", advice)
    n_missing, n_empty = (0 if m is None else int(np.count_nonzero(m)) for m in (incomplete, empty))
    dropped = union([incomplete, empty if n_empty else None])
    kept = None if dropped is None else ~dropped
    for name, gap in label_gaps.items():
        if gap is not None:
            refuse_rows(gap if kept is None else gap & kept, f"The label '{name}' is missing")
    return kept, RowCounts(len(response) - n_missing - n_empty, n_missing, n_empty, tuple(lacking))
