"""`cspl predict`."""

from __future__ import annotations

import argparse
import itertools
import math
from typing import Any

import pandas as pd

import cspl
from cspl._cli import console, destinations, flags, output
from cspl._cli.console import Status, UsageError
from cspl._errors import DataError
from cspl._formula import Encoder
from cspl._io import ReadOptions, read_table
from cspl._results.newdata import checked_choice, response_argument
from cspl._sources.tables import text_columns

_ROUNDED = dict.fromkeys(("estimate", "lower", "upper"), "{:#.5g}".format)
_TRUTH = {"true": True, "false": False}


def run(arguments: argparse.Namespace) -> Status:
    """Load the model, gather the covariates, and write a row for each subject and time."""
    if arguments.quantile and (arguments.times or arguments.kind or arguments.simultaneous):
        raise UsageError("--quantile does not go with --times, --kind or --simultaneous.")
    if arguments.file is None and (arguments.keep or flags.read_options(arguments)):
        raise UsageError("--keep and the options for reading need a FILE.")
    destinations.check({"--output": arguments.output}, arguments.model, arguments.file)
    fit = cspl.load(arguments.model)
    if isinstance(fit, cspl.NPMLE):
        raise DataError(
            f"'{arguments.model}' holds Turnbull's estimate. Use 'cspl npmle' with --times, "
            "or cspl.load in Python."
        )
    chosen = _chosen(fit._encoder, arguments.at)
    if arguments.file is None:
        data, shown = _combinations(fit._encoder, chosen), list(chosen)
    else:
        data, shown = _read(fit._encoder, chosen, arguments), arguments.keep

    if arguments.quantile:
        kind, table = "quantile", fit.quantile(data, arguments.quantile, arguments.level)
    else:
        kind, simultaneous = arguments.kind or "cdf", arguments.simultaneous
        table = fit.predict(data, arguments.times, kind, arguments.level, simultaneous=simultaneous)
    for position, name in enumerate(dict.fromkeys(shown), start=1):
        column = data[name].to_numpy()[table["row"]]
        while name in table:
            name += "_"
        table.insert(position, name, column)
    output.emit(
        arguments,
        text=lambda: table.to_string(
            index=False, float_format="{:.12g}".format, formatters=_ROUNDED
        ),
        record=lambda: {
            "kind": kind,
            "level": arguments.level,
            "simultaneous": arguments.simultaneous,
            "converged": fit.converged,
            "predictions": table,
        },
        table=lambda: table,
    )
    return console.status_of(fit)


def _chosen(encoder: Encoder, assignments: list[tuple[str, str]]) -> dict[str, list[Any]]:
    """The values of each column that --at sets."""
    checked_choice(encoder, dict(assignments), "--at")
    labels = text_columns(encoder)
    chosen: dict[str, list[Any]] = {}
    for name, text in assignments:
        chosen.setdefault(name, []).append(text if name in labels else _typed(text))
    return chosen


def _typed(text: str) -> Any:
    try:
        number = float(text)
    except ValueError:
        return _TRUTH.get(text.lower(), text)
    return int(number) if math.isfinite(number) and text.lstrip("+-").isdecimal() else number


def _combinations(encoder: Encoder, chosen: dict[str, list[Any]]) -> pd.DataFrame:
    if lacking := [name for name in encoder.formula.covariate_columns if name not in chosen]:
        raise UsageError(
            f"The model needs values for {', '.join(lacking)}. Give a FILE, or --at COLUMN=VALUE."
        )
    return pd.DataFrame(list(itertools.product(*chosen.values())), columns=list(chosen))


def _read(encoder: Encoder, chosen: dict[str, list[Any]], arguments: Any) -> pd.DataFrame:
    if any(len(values) > 1 for values in chosen.values()):
        raise UsageError("With a FILE, --at takes one value for each column.")
    formula, read = encoder.formula, flags.read_options(arguments)
    columns = [c for c in (*formula.covariate_columns, *arguments.keep) if c not in chosen]
    # What is only copied stays as it was written: an id of 007 is not 7.
    labels = [*text_columns(encoder), *(c for c in arguments.keep if c not in formula.columns)]
    read["categorical"] = read.get("categorical", []) + [
        name for name in labels if name in columns and name not in read.get("numeric", ())
    ]
    own_time = None if arguments.times or arguments.quantile else response_argument(encoder, "time")
    time_columns = list(own_time.columns()) if own_time else []

    def table_of(names: list[str]) -> pd.DataFrame:
        return read_table(
            arguments.file,
            names or None,
            options=ReadOptions.from_mapping(read),
            numeric=[name for name in formula.numeric_columns if name in names],
            categorical=[name for name in formula.categorical_columns if name in names],
        )

    try:
        data = table_of(columns + time_columns)
    except DataError as error:
        if not any(f"no column '{name}'" in str(error) for name in time_columns):
            raise
        data = table_of(columns)
    for name, (value,) in chosen.items():
        data[name] = value
    return data
