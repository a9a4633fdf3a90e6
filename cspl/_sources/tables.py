"""Bring into memory the columns that a fitted model needs from any table or file."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cspl._errors import DataError
from cspl._formula import Encoder, Frame, as_frame
from cspl._formula.column import is_instance
from cspl._formula.frame import column_labels
from cspl._io import read_file
from cspl._io.messages import LIST_OPTIONS
from cspl._io.options import ReadOptions, Request

_TYPES = ("numeric", "categorical")
_MARKS = {"decimal", "thousands"}


def has_column(data: Any, name: str) -> bool:
    """Whether a table in memory, or a Dask frame, has a column."""
    return name in map(str, column_labels(data) or ())


def read_frame(
    encoder: Encoder,
    data: Any,
    needed: Sequence[str],
    optional: Iterable[str] = (),
    read: Any = None,
) -> Frame:
    """The needed columns of a table or a file, with those of the optional that it has."""
    if read is not None and not isinstance(data, str | os.PathLike):
        raise ValueError("The read option applies to files, but the data is not a path.")
    if data is None:
        if needed:
            raise DataError(f"Give data with the columns {', '.join(map(repr, needed))}.")
        return Frame({}, 1)
    optional = [*optional, *(name for name in encoder.formula.path_columns if name not in needed)]
    if isinstance(data, str | os.PathLike):
        data, _ = read_for_model(encoder, os.fsdecode(data), needed, optional, read)
    data = _by_column(data)
    return as_frame(data, [*needed, *(name for name in optional if has_column(data, name))])


def _by_column(data: Any) -> Any:
    """One row of a pandas frame, or a list of records, as a table."""
    if is_instance(data, "pandas", "Series") and data.index.inferred_type == "string":
        data = data.to_frame().T
    elif isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
        names = dict.fromkeys(name for record in data for name in record)
        data = {name: [record.get(name) for record in data] for name in names}
    return data


def read_for_model(
    encoder: Encoder,
    path: str,
    needed: Sequence[str],
    optional: Iterable[str],
    read: Any,
    copied: Sequence[str] = (),
) -> tuple[Any, dict[str, Any]]:
    """A file's columns, read as the fit's were except where `read` differs, and some as written.

    Missing codes and types always carry over. The fit's layout and number style are tried first,
    and detected afresh if they do not suit this file.
    """
    told, formula = ReadOptions.from_mapping(read), encoder.formula
    given = dict.fromkeys(read if isinstance(read, Mapping) else ()) | told.stated()
    replaced = {*given, *(_MARKS if given.keys() & _MARKS else ())} - {*_TYPES}
    earlier = {key: value for key, value in (encoder.read or {}).items() if key not in replaced}
    used = list(dict.fromkeys([*needed, *optional]))
    labels = formula.band_columns + formula.path_columns[:1]
    types = dict.fromkeys((name for name in copied if name not in used), "categorical")
    types |= {name: "numeric" for name in _number_columns(encoder) if name in used}
    types |= dict.fromkeys(text_columns(encoder), "categorical")
    for source in (earlier, given):
        types |= {name: key for key in _TYPES for name in source.get(key) or ()}
    given |= {key: [name for name in types if types[name] == key] for key in _TYPES}
    # What only the fit's file had need not be in this one.
    lacking = {*optional, *types, *(v.partition("=")[0] for v in earlier.get("na_values", ()))}
    lacking -= {*needed, *copied, *told.numeric, *told.categorical}

    def attempt(inherited: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        # The earlier encoding is only for a file that does not turn out to be Unicode.
        options = {key: value for key, value in inherited.items() if key != "encoding"} | given
        request = Request(
            list(dict.fromkeys([*used, *copied])),
            ReadOptions.from_mapping(options),
            numeric={*formula.numeric_columns, *set(used).difference(needed, labels)},
            categorical=formula.categorical_columns + formula.path_columns[:1],
            optional=lacking,
            remembered=inherited,
            copies=dict.fromkeys(copied),
        )
        return read_file(path, request), request.copies

    lasting = {key: earlier[key] for key in (*LIST_OPTIONS, "encoding") if key in earlier}
    if lasting != earlier:
        with contextlib.suppress(DataError):
            if len((found := attempt(earlier))[0].columns):
                return found
    return attempt(lasting)


def _number_columns(encoder: Encoder) -> list[str]:
    """The bare columns that held numbers, even if a new file gives them value labels."""
    return [
        variable.expr.text
        for variable in encoder.formula.variables
        if variable.expr.op == "column"
        and all(
            not isinstance(level, str | bool) and abs(level) < 2**53
            for level in encoder.levels.get(variable.name, ())
        )
    ]


def text_columns(encoder: Encoder) -> list[str]:
    """The columns whose levels were text, even if a new file holds only levels such as "1"."""
    formula = encoder.formula
    factors = [(v, encoder.levels.get(v.name, ())) for v in formula.variables]
    factors += zip(formula.strata, zip(*encoder.strata, strict=True), strict=False)
    return [
        name
        for variable, levels in factors
        if variable.expr.op == "column" and any(isinstance(level, str) for level in levels)
        for name in variable.expr.columns()
    ]
