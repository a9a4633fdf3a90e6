"""From what a user passes to rows, wherever they live."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from cspl._api.partitioned import can_hold, encode_dask, encode_parquet
from cspl._api.revisits import Glimpse, by_id, glimpse_of
from cspl._data.partitions import InMemory, Partitions, split
from cspl._data.repeats import find_repeats, merged
from cspl._data.rows import RowCounts, Rows
from cspl._data.survey import Survey
from cspl._errors import DataError, warn
from cspl._formula import Encoder, Extras, Formula, Frame, as_frame, encode, parse
from cspl._io import read_file
from cspl._io.options import ReadOptions, Request
from cspl._options import Options
from cspl._sources.dask import is_dask_frame
from cspl._terms.term import Terms

_MOST_NAMES = 10  # a longer list of text is taken for labels


@dataclass(frozen=True, eq=False, slots=True)
class Study:
    """Data that has been read, checked and encoded."""

    rows: Partitions  # of Rows
    terms: Terms
    counts: RowCounts
    encoder: Encoder | None  # None for arrays
    roles: Mapping[str, str]  # the column that plays each role of `role_columns`
    frames: Partitions | None = None  # of Frame, before any row was dropped
    glimpse: Glimpse | None = None  # rows that may be repeated visits


def role_columns(options: Options) -> dict[str, Any]:
    """The options that name or hold a column, by role."""
    given = {"weights": options.weights, "cluster": options.cluster}
    if options.survey is not None:
        if not isinstance(survey := options.survey, Survey):
            raise TypeError(f"survey must be a cspl.Survey; got {type(survey).__name__}.")
        given |= {
            "survey weights": survey.weights,
            "psu": survey.psu,
            "survey strata": survey.strata,
        }
    return {role: column for role, column in given.items() if column is not None}


def role_names(options: Options) -> dict[str, str]:
    """A column name for each role. An array goes by its role, in angle brackets."""
    given = role_columns(options)
    return {role: c if isinstance(c, str) else f"<{role}>" for role, c in given.items()}


def extras_of(roles: Mapping[str, str]) -> Extras:
    """The columns that are read beside the formula's."""
    labels = (roles[role] for role in ("cluster", "psu", "survey strata") if role in roles)
    return Extras(roles.get("weights"), roles.get("survey weights"), tuple(dict.fromkeys(labels)))


def _request(formulas: list[Formula], options: Options, *also: str) -> Request:
    """The columns to read, those that must be numbers, and those that are labels."""
    named = {role: c for role, c in role_columns(options).items() if isinstance(c, str)}
    columns = [name for formula in formulas for name in formula.columns]
    numeric = [name for formula in formulas for name in formula.numeric_columns]
    numeric += [column for role, column in named.items() if role.endswith("weights")]
    labels = [name for formula in formulas for name in formula.categorical_columns]
    labels += [name for formula in formulas for name in formula.grouped_by]
    labels += [column for role, column in named.items() if not role.endswith("weights")]
    columns = list(dict.fromkeys([*columns, *named.values(), *also]))
    return Request(columns, ReadOptions.from_mapping(options.read), numeric, [*labels, *also])


def _refuse_read_option(options: Options) -> None:
    if options.read is not None:
        raise ValueError("The read option applies to files, but the data is already a table.")


def refuse_memory_option(options: Options, function: str) -> None:
    """Raise if a function that loads all the rows is given a budget, which it would not keep."""
    if options.memory is not None:
        raise ValueError(f"{function} holds the data in memory, so it has no 'memory' option.")


def _arrays(options: Options) -> dict[str, Any]:
    return {role: c for role, c in role_columns(options).items() if not isinstance(c, str)}


def _require_names(options: Options, source: str) -> None:
    for role, column in _arrays(options).items():
        raise DataError(
            f"With {source}, give {role} as the name of a column, not as an array or a value "
            f"({type(column).__name__})."
        )


def load_frame(formulas: list[Formula], data: Any, options: Options, *also: str) -> Frame:
    """The columns that some formulas and options need, from a table or a file, in memory."""
    given = role_columns(options)
    is_path = isinstance(data, str | os.PathLike)
    if not is_path:
        _refuse_read_option(options)
    request = _request(formulas, options, *also)
    if is_path:
        if os.path.isdir(os.path.expanduser(data)):
            _require_names(options, "a Parquet folder, whose rows are in no obvious order")
        data = read_file(os.fsdecode(data), request)
    frame = as_frame(data, request.columns or ())
    frame = replace(frame, read=request.used) if is_path else frame
    for role, name in role_names(options).items():
        if not isinstance(given[role], str):
            _refuse_list_of_names(role, given[role], len(frame))
            frame = frame.with_column(name, given[role])
    return frame


def _refuse_list_of_names(role: str, values: Any, n_rows: int) -> None:
    is_short = isinstance(values, list | tuple) and 0 < len(values) < min(n_rows, _MOST_NAMES)
    if is_short and all(isinstance(value, str) for value in values):
        raise DataError(
            f"Give {role} as one column's name, or as a value for each row; got {values!r}. "
            "To use several columns, combine them into one."
        )


def study_of_frame(formula: Formula, frame: Frame, options: Options) -> Study:
    """Encode a frame that `load_frame` made, row for row."""
    extras = extras_of(role_names(options))
    return _study(*encode(formula, frame, extras, options.missing), frame, options)


def _merged_study(formula: Formula, frame: Frame, options: Options) -> Study:
    """Equal rows are merged first, so that only the distinct ones are checked and encoded.

    Rows with counts of their own are merged last, because the counts are screened as given.
    """
    extras, columns = extras_of(role_names(options)), [c.values for c in frame.held.values()]
    if extras.weights is not None or "trials" in dict(formula.arguments):
        encoder, rows, counts = encode(formula, frame, extras, options.missing)
        return _study(encoder, merged(rows), counts, frame, options)
    if found := find_repeats(columns):
        with suppress(DataError):  # the whole frame then gives it again, with the right rows
            encoded = encode(formula, frame.take(found[0]), extras, options.missing, found[1])
            return _study(*encoded, frame, options)
    return study_of_frame(formula, frame, options)


def _study(
    encoder: Encoder, rows: Rows, counts: RowCounts, frame: Frame, options: Options
) -> Study:
    blocks = InMemory(split(rows, encoder.terms.block_rows), options.workers)
    glimpse = glimpse_of(encoder, frame, extras_of(roles := role_names(options)))
    return Study(blocks, encoder.terms, counts, encoder, roles, InMemory([frame]), glimpse)


def open_study(text: str, data: Any, options: Options) -> Study:
    """The study that a formula and its data describe. Equal rows may have been merged."""
    formula, roles = parse(text), role_names(options)
    extras = extras_of(roles)
    if is_dask_frame(data):
        _refuse_read_option(options)
        _require_names(options, "a Dask frame")
        if options.memory is not None:
            warn("memory has no effect on a Dask frame. Set the workers' memory_limit instead.")
        found = encode_dask(formula, data, extras, options)
    elif isinstance(data, str | os.PathLike) and _is_streamed(formula, os.fsdecode(data), options):
        request = _request([formula], options)
        found = encode_parquet(formula, os.fsdecode(data), request, extras, options)
        found = found._replace(encoder=replace(found.encoder, read=request.used))
    else:
        build = study_of_frame if extras.tell_rows_apart or formula.grouped_by else _merged_study
        study = build(formula, frame := load_frame([formula], data, options), options)
        assert study.encoder is not None
        glimpse = by_id(study.encoder, frame, extras, data)
        return study if glimpse is None else replace(study, glimpse=glimpse)
    rows, frames, encoder, counts, head = found
    glimpse = glimpse_of(encoder, head, extras)
    return Study(rows, encoder.terms, counts, encoder, roles, frames, glimpse)


def _is_streamed(formula: Formula, name: str, options: Options) -> bool:
    """Parquet is, unless an option holds an array, which needs all the rows in memory.

    Rows that belong together may lie anywhere in data that is read whole, so it is if it can be.
    """
    from cspl._io.formats import is_plain_parquet  # it loads pandas

    request = _request([formula], options)
    if not is_plain_parquet(name, request.options.format):
        return False
    if _arrays(options) and not can_hold(name, request, options):
        _require_names(options, "Parquet data beyond the memory budget")
    return not (_arrays(options) or (formula.grouped_by and can_hold(name, request, options)))
