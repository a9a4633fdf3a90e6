"""A command's result, in the format that was asked for or that the file's name says."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cspl._cli import console, tables
from cspl._cli.console import UsageError
from cspl._errors import import_extra
from cspl._io.writing import FORMAT_SUFFIXES, suffix_of, writing
from cspl._results.page import Page
from cspl._results.page_formats import as_html, as_latex
from cspl._results.report import markup
from cspl._results.workbook import write_workbook

DELIMITERS = {"csv": ",", "tsv": "\t"}
_FORMS = {f".{form}": form for form in ("json", "csv", "tsv", "html", "xlsx", "parquet")}
_FORMS |= {".htm": "html", ".tex": "latex"}
_BINARY = {"xlsx": ("openpyxl", "files"), "parquet": ("pyarrow", "parquet")}  # module and extra


def form_of(arguments: argparse.Namespace) -> str:
    """The output's format. Raises if it cannot be written, so ask before the work."""
    path, suffix = arguments.output, suffix_of(arguments.output or "")
    form = arguments.output_format or _FORMS.get(suffix, "text")
    if not arguments.output_format and form == "text" and suffix in FORMAT_SUFFIXES:
        raise UsageError(f"cspl cannot write {suffix}. End the name in .txt, {', '.join(_FORMS)}.")
    if form in _BINARY:
        if path is None:
            raise UsageError(f"--output-format {form} needs -o FILE.")
        import_extra(*_BINARY[form], f"Writing {form}")
    return str(form)


def emit(
    arguments: argparse.Namespace,
    *,
    text: Callable[[], str],
    record: Callable[[], Any],
    table: Callable[[], pd.DataFrame],
    page: Page | None = None,
) -> None:
    """Make the one form that was asked for. HTML and LaTeX show the page, or else the table."""
    form = form_of(arguments)
    if form in DELIMITERS:
        rows = tables.as_delimited(table(), DELIMITERS[form])
        send(arguments, [rows], is_ascii=rows.isascii())
    elif form == "xlsx":
        with writing(arguments.output) as stream:
            write_workbook(table(), stream, page)
    elif form == "parquet":
        with writing(arguments.output) as stream:
            tables.write_parquet(table(), stream)
    elif form == "json":
        send(arguments, [json.dumps(_strict(record()), indent=2, allow_nan=False) + "\n"])
    elif form == "html":
        body = as_html(page) if page else tables.as_html(table())
        send(arguments, [markup.page(f"cspl {arguments.command}", "", [], [body])])
    elif form == "latex":
        send(arguments, [(as_latex(page) if page else tables.as_latex(table())) + "\n"])
    else:
        send(arguments, [text().rstrip("\n") + "\n"])


def send(arguments: argparse.Namespace, pieces: Iterable[str], is_ascii: bool = True) -> None:
    """Write text as it is made, to the file or to standard output."""
    if arguments.output is None:
        for piece in pieces:
            console.show(piece, is_data=form_of(arguments) != "text")
        return
    with writing(arguments.output) as stream:
        if not is_ascii:  # without a byte-order mark, Excel reads UTF-8 in the local code page
            stream.write("\ufeff".encode())
        for piece in pieces:
            stream.write(piece.encode("utf-8", "backslashreplace"))


def _strict(value: Any) -> Any:
    """Plain JSON values. JSON has no NaN or infinity: they become null, "inf" and "-inf"."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return None if value is pd.NA else value
