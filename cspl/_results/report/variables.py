"""Each column of the model: what it holds, and in how many rows it is missing."""

from __future__ import annotations

import numpy as np

from cspl._formula import Encoder
from cspl._plots.settings import factor_levels, shown
from cspl._plots.subjects import Subjects
from cspl._results.page import Row, Table, count

_MOST_LISTED = 4


def described(encoder: Encoder, subjects: Subjects) -> Table:
    """A row for each column that was read."""
    rows, factors = [], factor_levels(encoder)
    for name in subjects.given.held:
        if name.startswith("<"):  # an array, and no column of the user's
            continue
        lacking = count(int(subjects.given[name].missing().sum()) or None)
        values = _values(subjects, name, name in (*factors, *encoder.formula.path_columns[:1]))
        rows.append(Row(name, [encoder.labels.get(name, ""), values, lacking]))
    return Table.of("Variables", ["Column", "Label", "In the rows used", "Empty cells"], rows)


def censoring(subjects: Subjects) -> list[tuple[str, str]]:
    """How closely the events' times are known, unless each subject had one test or tests err."""
    rows = subjects.rows
    if rows.response.shows_prevalence or rows.response.is_imperfect:
        return []
    left, right, _, counts, which = rows.response.as_intervals()
    counts = counts * (right < np.inf) * (1 if rows.weights is None else rows.weights[which])
    is_exact, is_first = left == right, (left <= 0) & (left < right)
    kinds = {
        "known exactly": is_exact,
        "between two inspections": ~is_exact & ~is_first,
        "before the first inspection": is_first,
    }
    totals = {words: counts[own].sum() for words, own in kinds.items()}
    return [("Event times", "; ".join(f"{count(n)} {words}" for words, n in totals.items() if n))]


def _values(subjects: Subjects, name: str, is_factor: bool) -> str:
    column = subjects.frame[name]
    if column.is_temporal:
        known = np.sort(column.take(~column.missing()).decoded()).astype(str)
        return f"{known[0]} to {known[-1]}" if known.size else ""
    if column.levels is None and not is_factor:
        values = column.floats(name)
        finite = values[np.isfinite(values)]
        endless = np.count_nonzero(np.isinf(values))
        if np.unique(finite).size > 2:
            low, middle, high = map(_short, np.quantile(finite, [0, 0.5, 1]))
            # The median of grouped rows would be taken for that of their subjects.
            median = f", median {middle}" * (subjects.rows.subjects is None)
            return f"{low} to {high}{median}" + f"; {endless:,} infinite" * bool(endless)
    column = column.factorized()
    levels = [(column.levels or ())[code] for code in np.unique(column.values) if code >= 0]
    if len(levels) > _MOST_LISTED:
        return f"{len(levels):,} levels"
    return ", ".join(sorted(map(shown, levels)))


def _short(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
