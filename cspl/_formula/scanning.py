"""What an encoder needs to know of the whole data, in summaries that add up over partitions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cspl._data.columns import listed, product
from cspl._data.rows import RowCounts
from cspl._errors import DataError
from cspl._formula.column import Column, Level, combinations, number_in, sorted_levels
from cspl._formula.evaluation import Evaluation, Extras, Selection, quiet_arithmetic, select
from cspl._formula.expressions import Expr
from cspl._formula.formula import Formula, Variable
from cspl._formula.frame import Frame
from cspl._formula.moments import Moments
from cspl._formula.origins import Range
from cspl._formula.signs import signs_of
from cspl._limits import MAX_LEVELS
from cspl._types import Floats

# Text counts as misread numbers with this many distinct numbers, or with so few other rows.
_MANY_NUMBERS = 15
_STRAY_SHARE = 0.05
_FEWEST_IDS = 10
_GLANCE = 4096  # rows that usually show every level
_KINDS = {"text": "text", "category": "text", "date": "dates", "duration": "durations"}


class Tally(NamedTuple):
    """The levels of the kept rows. Only plain text needs, and has, exact counts."""

    name: str
    counts: Mapping[Level, int]
    order: tuple[Level, ...]  # the declared categories, used or not
    is_plain_text: bool  # nobody said that it is a factor

    def merged(self, other: Tally) -> Tally:
        """The tally of both partitions."""
        counts = Counter(self.counts)
        counts.update(other.counts)
        if any(isinstance(level, float) for level in (*self.counts, *other.counts)):
            counts = Counter({float(k) if type(k) is int else k: n for k, n in counts.items()})
        order = merged_order(self.order, other.order)
        plain = self.is_plain_text and other.is_plain_text
        return Tally(self.name, dict(counts), order, plain).within_limit()

    def within_limit(self) -> Tally:
        """The tally, unless it has too many levels."""
        if len(self.counts) > MAX_LEVELS:
            self.refuse_misread_numbers()
            raise DataError(
                f"'{self.name}' has at least {len(self.counts):,} levels, and a factor may have "
                f"{MAX_LEVELS:,}. If it identifies subjects or groups, use it as cluster= instead."
            )
        return self

    def refuse_misread_numbers(self) -> None:
        """Raise if this is a numeric column that a few entries have turned into text."""
        if not self.is_plain_text:
            return
        strays = [level for level in self.counts if not math.isfinite(number_in(level))]
        n_numbers = len(self.counts) - len(strays)
        stray_share = sum(self.counts[level] for level in strays) / sum(self.counts.values())
        many = n_numbers >= _MANY_NUMBERS and n_numbers > len(strays)
        if many or (n_numbers >= 3 and 0 < stray_share <= _STRAY_SHARE):
            cause = f"is mostly numbers, but holds {listed(strays)}"
            raise DataError(
                f"'{self.name}' {cause if strays else 'holds numbers stored as text'}. Make it "
                f"numeric, or write C({self.name}) if it really is a factor."
            )

    def ordered(self, variable: Variable) -> tuple[Level, ...]:
        """The levels seen, in the order of `levels=`, of the categories, or else sorted."""
        if variable.levels is not None:
            unlisted = [level for level in self.counts if level not in variable.levels]
            if unlisted:
                raise DataError(
                    f"'{self.name}' holds {listed(unlisted)}, "
                    f"which the levels of '{variable.name}' do not list."
                )
            return tuple(level for level in variable.levels if level in self.counts)
        if self.order:
            declared = [level for level in self.order if level in self.counts]
            return tuple(declared + sorted_levels(self.counts.keys() - declared))
        return tuple(sorted_levels(self.counts))

    def refuse_identifier(self, subjects: float) -> None:
        """Raise if most levels are one subject's, whose outcome they would predict exactly."""
        if len(self.counts) > max(_FEWEST_IDS, 2 * subjects / 3):
            raise DataError(
                f"'{self.name}' has {len(self.counts):,} levels for {subjects:,.0f} subjects, so "
                "it looks like an identifier. Leave it out, or use it as cluster=."
            )


def _tally(column: Column, name: str, declared: bool, repeats: Floats | None) -> Tally:
    """Count the levels of a coded column; `declared` if the formula makes it a factor."""
    levels = column.levels or ()
    plain = column.kind == "text" and not declared
    counts = _count(column.values[:_GLANCE], len(levels))
    if repeats is not None or (column.values.size > _GLANCE and (plain or not counts.all())):
        counts = _count(column.values, len(levels), repeats)
    seen = {level: n for level, n in zip(levels, counts.tolist(), strict=True) if n}
    return Tally(name, seen, levels if column.ordered else (), plain).within_limit()


def _count(codes: np.ndarray, n_levels: int, repeats: Floats | None = None) -> np.ndarray:
    return np.bincount(np.add(codes, 1, dtype=np.intp), repeats, n_levels + 1)[1:].astype(int)


def merged_order(first: tuple[Level, ...], second: tuple[Level, ...]) -> tuple[Level, ...]:
    """One order for the categories that two parts of the data declare."""
    if set(second) <= set(first):
        return first
    if set(first) <= set(second):
        return second
    both = tuple(dict.fromkeys(first + second))
    inferred = all(list(order) == sorted_levels(order) for order in (first, second))
    return tuple(sorted_levels(both)) if inferred else both


@dataclass(frozen=True, eq=False, slots=True)
class Scan:
    """Counts, levels and moments of the kept rows. `Scan()` is that of no rows."""

    counts: RowCounts = field(default_factory=RowCounts)
    kinds: Mapping[str, str] = field(default_factory=dict)  # "numbers", or one of `_KINDS`
    tallies: Mapping[Expr, Tally] = field(default_factory=dict)
    strata: frozenset[tuple[Level, ...]] = frozenset()  # where several variables are crossed
    moments: Mapping[str, Moments] = field(default_factory=dict)
    ranges: Mapping[str, Range] = field(default_factory=dict)  # of `Formula.movable`
    subjects: float = 0.0  # or rows, where there is no factor

    def __add__(self, other: Scan) -> Scan:
        for name, kind in other.kinds.items():
            if self.kinds.get(name, kind) != kind:
                raise DataError(
                    f"'{name}' holds {self.kinds[name]} in one part of the data and {kind} in "
                    "another. Give it one type throughout."
                )
        return Scan(
            self.counts + other.counts,
            {**self.kinds, **other.kinds},
            _merged(self.tallies, other.tallies),
            _within_limit(self.strata | other.strata),
            _merged(self.moments, other.moments),
            {
                name: (min(ends := own + self.ranges.get(name, own)), max(ends))
                for name, own in {**self.ranges, **other.ranges}.items()
            },
            self.subjects + other.subjects,
        )

    def ordered_strata(self, variables: tuple[Variable, ...]) -> tuple[tuple[Level, ...], ...]:
        """The combinations of levels that occur, in the order of each variable's levels."""
        orders = [self.tallies[variable.expr].ordered(variable) for variable in variables]
        if len(orders) < 2:
            return tuple((level,) for order in orders for level in order)
        ranks = [{level: rank for rank, level in enumerate(order)} for order in orders]
        cells = sorted([r[level] for r, level in zip(ranks, s, strict=True)] for s in self.strata)
        return tuple(tuple(o[rank] for o, rank in zip(orders, cell, strict=True)) for cell in cells)


def _merged(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> dict[Any, Any]:
    shared = {key: first[key].merged(second[key]) for key in first if key in second}
    return {**first, **second, **shared}


def _within_limit(strata: frozenset[tuple[Level, ...]]) -> frozenset[tuple[Level, ...]]:
    if len(strata) > MAX_LEVELS:
        raise DataError(f"strata() makes more than {MAX_LEVELS:,} strata.")
    return strata


def scan(formula: Formula, frame: Frame, extras: Extras, missing: str = "drop") -> Scan:
    """Summarise one partition. Add the results in the order of the partitions."""
    with quiet_arithmetic():
        values = Evaluation(frame)
        return summarise(values, formula, extras, select(values, formula, extras, missing))


def summarise(values: Evaluation, formula: Formula, extras: Extras, chosen: Selection) -> Scan:
    """The scan of rows that have been selected."""
    frame = values.frame
    kinds = {
        name: _KINDS.get(frame[name].kind, "numbers")
        for name in (*formula.columns, *extras.labels)
        if len(frame) and ((gaps := values.missing(name)) is None or not gaps.all())
    }
    if not chosen.counts.used:
        return Scan(chosen.counts, kinds)

    factors = {
        variable.expr: False
        for variable in formula.variables
        if variable.may_be_factor and kinds.get(variable.expr.text) == "text"
    }
    factors.update((v.expr, True) for v in (*formula.variables, *formula.strata) if v.is_factor)
    tallies = {
        expr: _tally(values.factor(expr), expr.text, declared, values.repeats)
        for expr, declared in factors.items()
    }
    crossed = [values.factor(variable.expr) for variable in formula.strata]
    strata = frozenset(filter(None, combinations(crossed)[1] if len(crossed) > 1 else ()))
    moments = {expr.text: _moments(values, expr, chosen) for expr in formula.transforms}
    ranges = {v.name: _range(values, v.expr) for v in formula.movable if v.expr not in factors}
    counts = chosen.counts.with_signs(signs_of(frame, formula, chosen))
    subjects: float = counts.used
    if tallies and (each := product(chosen.response.trials, chosen.weights)) is not None:
        subjects = max(subjects, each.sum(where=True if chosen.kept is None else chosen.kept))
    return Scan(counts, kinds, tallies, _within_limit(strata), moments, ranges, subjects)


def _range(values: Evaluation, expr: Expr) -> Range:
    points = values.finite(expr) if values.kept is None else values.finite(expr)[values.kept]
    return points.item(points.argmin()), points.item(points.argmax())


def _moments(values: Evaluation, transform: Expr, chosen: Selection) -> Moments:
    """Moments over subjects, so that grouped and expanded data agree."""
    points = values.finite(transform.args[0], allows_dates=True)
    subjects = np.ones(points.size)
    for counts in (chosen.weights, chosen.response.trials):
        if counts is not None:
            subjects *= counts
    if chosen.kept is not None:
        points, subjects = points[chosen.kept], subjects[chosen.kept]
    if not np.isfinite(np.ptp(points) + subjects.sum()):
        raise DataError(f"The values in '{transform.text}' are too large.")
    return Moments(points, subjects, transform.value).compressed()
