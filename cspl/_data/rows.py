"""A run of complete rows, in the form that the design reads."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np

from cspl._data.columns import listed, product, take
from cspl._data.flags import Flags
from cspl._data.signs import Signs
from cspl._data.totals import totals_row
from cspl._errors import DataError, refuse_rows
from cspl._types import Codes, Floats, Indices, Mask

Columns = tuple[Any, ...]  # one term's: arrays, which may be strided or read-only, or None
Declared = tuple[tuple[str, Any], ...]  # a response's arguments that are parameters, by name


@dataclass(frozen=True, eq=False, slots=True)
class Covariates:
    """Finite columns for each of a model's terms."""

    size: int
    columns: tuple[Columns, ...]

    @property
    def strata(self) -> Codes | None:
        """Each row's baseline, from 0, if there are several."""
        return self.columns[0][0]

    def take(self, which: Any, size: int) -> Covariates:
        """The `size` rows that a slice, mask or index array selects."""
        taken = [tuple([c if c is None else c[which] for c in own]) for own in self.columns]
        return Covariates(size, tuple(taken))


class Response:
    """What was observed of each event time. NaN marks a missing value.

    A kind of response is a dataclass whose fields are its `arguments` and then `time_name`.
    """

    __slots__ = ()
    name: ClassVar[str]  # in a formula
    title: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]]
    n_required: ClassVar[int] = 2
    settings: ClassVar[tuple[str, ...]] = ()  # further arguments, which are no columns
    time_arguments: ClassVar[tuple[str, ...]]  # the times at which a subject was seen
    group_argument: ClassVar[str | None] = None  # a label: its equal rows are one subject's
    start_argument: ClassVar[str] = ""  # with it, the time from which a row's covariates hold
    copies: ClassVar[int] = 0  # how often `segments` copies the rows, without delayed entry
    shows_prevalence: ClassVar[bool] = False  # the share of events at each time estimates F

    time_name: str
    trials: Floats | None = None  # subjects in each row, before any weight
    declared: Declared = ()  # as it came from the user; a formula holds its own

    @staticmethod
    def build(columns: Mapping[str, Any], names: Mapping[str, str]) -> Response:
        """Validate the arguments; `names` says what to call each in errors."""
        raise NotImplementedError

    def missing(self) -> Mask:
        """Rows that lack a value."""
        raise NotImplementedError

    def segments(self, covariates: Covariates, weights: Floats | None) -> list[Any]:
        """Complete rows as a `Segment` for each kind of term that they add to the likelihood."""
        raise NotImplementedError

    def outcomes(self) -> tuple[Floats | None, Floats] | None:
        """Each row's subjects (None is 1) and events seen, for tables. None leaves them out."""
        return None

    def as_intervals(self) -> tuple[Floats, Floats, Floats | None, Floats, Any]:
        """Left and right bounds, entry, subjects and rows. A row may give several intervals."""
        raise NotImplementedError

    def as_inspections(self) -> Any:
        """The same rows as `CurrentStatus`, or None if they say more than that."""
        raise NotImplementedError

    @property
    def groups(self) -> np.ndarray | None:
        """`Rows.groups`, if a subject has several rows. The next six methods serve such kinds."""
        return None

    def subject_numbers(self) -> Indices | None:
        """Each row's subject, from 0. None means that no two rows share one."""
        return None

    def head_counts(self) -> Floats | None:
        """The subjects that each row adds to their count, before any weight. None means one."""
        return self.trials

    def sources(self, gaps: Mask) -> Indices | None:
        """The row from which each takes a covariate that some lack. None leaves the gaps."""
        return None

    def changes(self, column: np.ndarray) -> bool:
        """Whether a column changes within some subject."""
        return False

    def check(self, rows: Rows) -> None:
        """Raise if a subject's rows do not fit together."""

    def flags(self) -> Flags:
        """The subjects of whom the user must be told."""
        return {}

    def unseen(self, strata: Codes | None, n_strata: int) -> Floats | None:
        """`Census.unseen`, if subjects can enter late."""
        return None

    @property
    def accuracy(self) -> tuple[Floats | float, Floats | float]:
        """The test's sensitivity and specificity."""
        return 1.0, 1.0

    @property
    def counts(self) -> list[Floats]:
        """The columns that a row of totals would add up."""
        return []

    @property
    def is_imperfect(self) -> bool:
        """Whether the test is allowed to err."""
        return any(not isinstance(own, float) or own < 1 for own in self.accuracy)

    @property
    def times(self) -> list[Floats]:
        """The columns of `time_arguments`."""
        return [getattr(self, name) for name in self.time_arguments]

    def take(self, which: Any) -> Self:
        """The rows that a slice, mask or index array selects."""
        columns = [take(getattr(self, name), which) for name in self.arguments]
        return type(self)(*columns, self.time_name)  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(getattr(self, self.arguments[0]))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """A structured array, which scikit-learn can split into folds."""
        if self.declared:
            raise TypeError(
                "An array cannot hold reversion or validated(). For scikit-learn, write the "
                "response in the formula."
            )
        present = [name for name in self.arguments if getattr(self, name) is not None]
        records = np.empty(len(self), dtype=[(name, np.float64) for name in present])
        for name in present:
            records[name] = getattr(self, name)
        return records


@dataclass(frozen=True, eq=False, slots=True)
class Rows:
    """Complete rows, each with a positive weight and positive trials."""

    response: Response
    covariates: Covariates
    weights: Floats | None = None  # frequency weights
    sampling_weights: Floats | None = None  # survey weights, on any scale
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)  # carried along: cluster ids
    start: int = 0  # how many complete rows of the whole data come before these
    groups: np.ndarray | None = None  # integer keys: rows with one key must share a block
    places: Indices | None = None  # among the complete rows, if `split` had to reorder them

    def __len__(self) -> int:
        return self.covariates.size

    @property
    def subjects(self) -> Floats | None:
        """Trials times frequency weights. None means one in each row."""
        return product(self.response.head_counts(), self.weights)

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
            take(self.groups, which),
            take(self.places, which),
        )


@dataclass(frozen=True, slots=True)
class RowCounts:
    """How many input rows were used, and why the others were not."""

    used: int = 0
    missing: int = 0
    empty: int = 0  # zero weight or zero trials
    missing_in: tuple[str, ...] = ()  # the columns that lacked values
    totals: int = field(default=0, compare=False)  # rows of totals
    signs: Signs = field(default=Signs(), compare=False, repr=False)

    def __add__(self, other: RowCounts) -> RowCounts:
        return RowCounts(
            self.used + other.used,
            self.missing + other.missing,
            self.empty + other.empty,
            tuple(dict.fromkeys(self.missing_in + other.missing_in)),
            self.totals + other.totals,
            self.signs.merged(other.signs),
        )

    def plain(self) -> RowCounts:
        """Without what only the screening reads."""
        return RowCounts(self.used, self.missing, self.empty, self.missing_in)

    def with_signs(self, signs: Signs) -> RowCounts:
        """The same counts, with what was noted of the rows for the screening."""
        return RowCounts(self.used, self.missing, self.empty, self.missing_in, self.totals, signs)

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
    weights: Sequence[Floats | None],
    gaps: Mapping[str, Mask | None],
    label_gaps: Mapping[str, Mask | None],
    missing: str,
    repeats: Floats | None = None,
) -> tuple[Mask | None, RowCounts]:
    """The rows that are complete and stand for somebody (None if all are), and their counts.

    `gaps` marks, by column, the rows that lack a value. A row that lacks only a label, such as its
    cluster, is refused rather than dropped. `repeats` counts the input rows that each stands for.
    The first of the `weights` are frequencies.
    """
    empty = union(c == 0 for c in (response.trials, *weights) if c is not None)
    # A row that stands for nobody loses nothing by being incomplete.
    lacking = {n: g if empty is None else g & ~empty for n, g in gaps.items() if g is not None}
    lacking = {name: gap for name, gap in lacking.items() if gap.any()}
    incomplete = union(lacking.values())
    if lacking and missing == "raise":
        advice = "Use missing='drop' to leave those rows out."
        refuse_rows(incomplete, f"Values are missing in {listed(list(lacking))}", advice)
    n_rows = len(response) if repeats is None else int(repeats.sum())
    n_missing, n_empty = (
        0 if m is None else int(np.count_nonzero(m) if repeats is None else repeats[m].sum())
        for m in (incomplete, empty)
    )
    dropped = union([incomplete, empty if n_empty else None])
    kept = None if dropped is None else ~dropped
    counts = response.counts or [own for own in weights[:1] if own is not None]
    row = totals_row(response.times[0], counts) if counts else None
    if n_totals := int(row is not None and (kept is None or kept[row])):
        kept = np.ones(len(response), dtype=bool) if kept is None else kept
        kept[row] = False
    for name, gap in label_gaps.items():
        if gap is not None:
            refuse_rows(gap if kept is None else gap & kept, f"The label '{name}' is missing")
    n_used = n_rows - n_missing - n_empty - n_totals
    return kept, RowCounts(n_used, n_missing, n_empty, tuple(lacking), n_totals)
