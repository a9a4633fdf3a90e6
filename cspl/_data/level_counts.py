"""Subjects and events at each level of the factors, which tables show beside the effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cspl._data.columns import product
from cspl._data.fields import Fields
from cspl._data.rows import Rows
from cspl._ext import tally
from cspl._types import Floats

EVERYBODY = ""
# Subjects and events, without sampling weights: of `EVERYBODY`, and by the name of each stratum's
# curve and of each coefficient whose column is an indicator.
LevelCounts = Mapping[str, tuple[float, float]]


def plan_of(terms: Sequence[Any]) -> dict[int, int]:
    """For each term that may have levels, its number of codes, or 0 if its columns are dense."""
    plan = {0: len(terms[0].levels)} if terms[0].levels else {}
    return plan | {k: (t.part == "coded") * (t.size + 1) for k, t in enumerate(terms) if t.names}


def count_levels(rows: Rows, plan: Mapping[int, int]) -> Floats | None:
    """A line for everybody, and then one for each code or column. Lines add up over blocks."""
    if (outcomes := rows.response.outcomes()) is None:
        return None
    subjects, events = (product(own, rows.weights) for own in outcomes)
    assert events is not None
    lines: list[Any] = [[[len(rows) if subjects is None else subjects.sum(), events.sum()]]]
    for term, n_codes in plan.items():
        columns = rows.covariates.columns[term]
        if n_codes:
            lines.append(tally.by_code(columns[0], n_codes, subjects, events)[term > 0 :])
        else:
            lines.append(tally.by_indicator(columns, subjects, events))
        if rows.response.group_argument:  # a subject whose level changes is at none
            is_changing = np.array([rows.response.changes(column) for column in columns])
            lines[-1][np.broadcast_to(is_changing, len(lines[-1]))] = np.nan
    return np.concatenate(lines)


def named_counts(lines: Floats | None, terms: Sequence[Any]) -> LevelCounts:
    """The lines by name, without those of columns that held measurements."""
    if lines is None:
        return {}
    strata = terms[0].curve_names if terms[0].levels else ()
    names = [EVERYBODY, *strata, *(name for term in terms for name in term.names)]
    return {name: (n, d) for name, (n, d) in zip(names, lines.tolist(), strict=True) if n == n}


def read_counts(sample: Fields) -> LevelCounts:
    """Those of a saved model, if it has any."""
    if "levels" not in sample:
        return {}
    return {
        own.text("name"): (own.number("subjects", 0), own.number("events", 0))
        for own in sample.sections("levels")
    }


def saved_counts(counts: LevelCounts) -> list[dict[str, Any]]:
    """As JSON values."""
    return [{"name": name, "subjects": n, "events": d} for name, (n, d) in counts.items()]
