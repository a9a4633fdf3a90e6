"""The page, section by section: data, estimates, curves, checks and methods."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import style

from cspl._data.level_counts import EVERYBODY, count_levels
from cspl._errors import DataError, ExtrapolationWarning
from cspl._plots.subjects import Subjects, subjects_of
from cspl._results.page_formats import element, html_facts
from cspl._results.report import curves, markup, variables, verdicts
from cspl._results.report.methods import CITATION, methods
from cspl._results.summary_page import data_facts, fit_facts, model_facts, page_of, warnings_of
from cspl._results.summary_record import Record


def write_report(
    fit: Any,
    path: str | os.PathLike[str],
    data: Any,
    *,
    by: Any,
    level: float,
    title: str | None,
    response: Any = None,
    weights: Any = None,
    source: Any = None,
) -> None:
    """See `Result.report`. `source` is the data's file, even if `data` is None."""
    markup.check_name(name := os.fsdecode(path))
    record, source = fit.summary(level)._record, source or data
    if not (by is None or by is False or isinstance(by, str)):
        raise TypeError(f"by must be a column's name, or False for no groups; got {by!r}.")
    is_file = isinstance(source, str | os.PathLike)
    if is_file and _is_same_file(name, os.fsdecode(source)):
        raise ValueError(f"The report would overwrite its data, '{name}'. Choose another name.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        subjects = subjects_of(fit, data, response, weights, [by] if by else [])
    if subjects is not None:
        _require_fitted(fit, subjects, weights)
    elif weights is not None:
        raise ValueError("weights are those of the rows of data, so give data too.")

    with style.context("default"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        checks = verdicts.judge(fit, record, subjects)
        body = [
            checks.headline(),
            markup.section("Data", *_data(fit, record, subjects)),
            markup.section("Estimates", *_estimates(fit, record)),
            markup.section("Fitted curves", *curves.predicted(fit, subjects, by, level)),
            markup.section("The model's terms", *curves.terms(fit, subjects, level)),
            markup.section("Checks", *checks.parts()),
            markup.section("Methods", *_methods(fit, record, checks)),
        ]
    # Reports get passed on, so the file's folder is left out.
    origin = f", fitted to {os.path.basename(os.path.abspath(source))}" if is_file else ""
    alerts = [f"{heading.capitalize()}: {text}" for heading, text in warnings_of(record)]
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, UserWarning))
    alerts += [note.removeprefix(f"{os.fsdecode(source)}: " if is_file else "") for note in said]
    subject = (record["formula"] or "Fitted to arrays") + origin
    markup.write_page(name, title or page_of(record).title, subject, alerts, body)


def _is_same_file(first: str, second: str) -> bool:
    first, second = map(os.path.expanduser, (first, second))
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def _require_fitted(fit: Any, subjects: Subjects, weights: Any) -> None:
    """Other data would be drawn beside the model as if it had been fitted to them."""
    sample, rows = fit._estimate.sample, subjects.rows
    if weights is None and "" in (sample.weights_column, sample.survey_column):
        raise DataError("The fit's weights were an array, so give the same array as weights=.")
    total = len(rows) if rows.subjects is None else rows.subjects.sum()
    if len(rows) != sample.counts.used and not np.isclose(total, sample.subjects, 1e-9):
        raise DataError(
            f"A report needs the data that was fitted, but this has {len(rows):,} usable rows "
            f"and the fit {sample.counts.used:,}."
        )
    if sample.levels and (lines := count_levels(rows, {})) is not None:
        events, fitted = lines[0, 1], sample.levels[EVERYBODY][1]
        if not np.isclose(events, fitted, 1e-9):
            raise DataError(
                f"A report needs the data that was fitted, but this has {events:,.10g} events "
                f"and the fit {fitted:,.10g}."
            )


def _data(fit: Any, record: Record, subjects: Subjects | None) -> Iterator[str]:
    more = [] if subjects is None else variables.censoring(subjects)
    yield from html_facts(data_facts(record) + more)
    if subjects is not None:
        yield markup.table(variables.described(fit._encoder, subjects), is_prose=True)


def _estimates(fit: Any, record: Record) -> Iterator[str]:
    page = page_of(record, is_brief=True)
    if not page.tables:
        yield element("p", "The model has no covariates, so its estimates are the curves below.")
    yield from map(markup.table, page.tables)
    yield markup.notes(page.notes)
    yield curves.forest(fit, record["level"])


def _methods(fit: Any, record: Record, checks: verdicts.Checks) -> Iterator[str]:
    yield element("p", " ".join(methods(fit, record, checks.methods)))
    yield element("p", CITATION, ' class="reference"')
    yield from html_facts(model_facts(record) + fit_facts(record), "Details of the fit")
