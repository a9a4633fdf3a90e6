"""From what a user passes to rows, wherever they live."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cspl._data.rows import RowCounts
from cspl._data.survey import Survey
from cspl._data.terms import Terms
from cspl._errors import DataError
from cspl._formula import Encoder, Extras, Formula, Frame, as_frame, encode, parse
from cspl._options import Options
from cspl._sources.dask import is_dask_frame
from cspl._sources.partitions import InMemory, Partitions, split

_PARQUET_START = b"PAR1\x15"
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


def _needs(
    formulas: list[Formula], options: Options, *also: str
) -> tuple[list[str], list[str], list[str]]:
    """The columns to read, those that must be numbers, and those that are labels."""
    named = {role: c for role, c in role_columns(options).items() if isinstance(c, str)}
    columns = [name for formula in formulas for name in formula.columns]
    numeric = [name for formula in formulas for name in formula.numeric_columns]
    numeric += [column for role, column in named.items() if role.endswith("weights")]
    labels = [name for formula in formulas for name in formula.categorical_columns]
    labels += [column for role, column in named.items() if not role.endswith("weights")]
    return (
        list(dict.fromkeys([*columns, *named.values(), *also])),
        numeric,
        [name for name in (*labels, *also) if name not in numeric],
    )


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
    columns, numeric, labels = _needs(formulas, options, *also)
    if isinstance(data, str | os.PathLike):
        from cspl._io import ReadOptions, read_table

        if os.path.isdir(os.path.expanduser(data)):
            _require_names(options, "a Parquet folder, whose rows are in no obvious order")
        settings = ReadOptions.from_mapping(options.read)
        data = read_table(data, columns, options=settings, numeric=numeric, categorical=labels)
    else:
        _refuse_read_option(options)
    frame = as_frame(data, columns)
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
    """Encode a frame that `load_frame` made."""
    roles = role_names(options)
    encoder, rows, counts = encode(formula, frame, extras_of(roles), options.missing)
    blocks = InMemory(split(rows, encoder.terms), options.workers)
    return Study(blocks, encoder.terms, counts, encoder, roles, InMemory([frame]))


def open_study(text: str, data: Any, options: Options) -> Study:
    """The study that a formula and its data describe."""
    formula = parse(text)
    if is_dask_frame(data) or (isinstance(data, str | os.PathLike) and _is_parquet(data, options)):
        return _partitioned_study(formula, data, options)
    return study_of_frame(formula, load_frame([formula], data, options), options)


def _is_parquet(name: str | os.PathLike[str], options: Options) -> bool:
    """Whether Parquet can be read in place here. `read_table` takes, or explains, all else."""
    from cspl._io import ReadOptions

    path = os.path.expanduser(name)
    if os.path.isdir(path):
        return True
    if ReadOptions.from_mapping(options.read).format not in (None, "parquet"):
        return False
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as stream:
        return stream.read(len(_PARQUET_START)) == _PARQUET_START


def _partitioned_study(formula: Formula, data: Any, options: Options) -> Study:
    from cspl._api import partitioned

    roles = role_names(options)
    extras = extras_of(roles)
    columns, numeric, labels = _needs([formula], options)
    if is_dask_frame(data):
        _refuse_read_option(options)
        _require_names(options, "a Dask frame")
        found = partitioned.encode_dask(formula, data, columns, extras, options)
    else:
        from cspl._io.options import ReadOptions, Request

        settings = ReadOptions.from_mapping(options.read)
        request = Request(tuple(columns), settings, frozenset(numeric), frozenset(labels))
        name = os.fsdecode(data)
        if _arrays(options):
            if not partitioned.can_hold(name, request, options):
                _require_names(options, "Parquet data beyond the memory budget")
            return study_of_frame(formula, load_frame([formula], data, options), options)
        found = partitioned.encode_parquet(formula, name, request, extras, options)
    return Study(found.rows, found.encoder.terms, found.counts, found.encoder, roles, found.frames)
