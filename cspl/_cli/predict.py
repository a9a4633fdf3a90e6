"""`cspl predict`."""

from __future__ import annotations

import argparse
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

import cspl
from cspl._cli import console, destinations, flags, output, tables
from cspl._cli.console import Status, UsageError
from cspl._errors import DataError
from cspl._formula import Encoder, as_frame
from cspl._limits import require_memory
from cspl._results.newdata import GRID_POINTS, checked_choice, response_argument
from cspl._results.workbook import require_sheet
from cspl._sources.tables import read_for_model, read_frame, text_columns

_ROUNDED = dict.fromkeys(("estimate", "lower", "upper"), "{:#.5g}".format)
_TRUTH = {"true": True, "false": False}
_APART = {
    "quantile": ("times", "kind", "simultaneous"),
    "horizon": ("times", "kind", "simultaneous", "quantile"),
    "average": ("keep",),
    "curve": ("file", "at", "kind", "quantile", "horizon", "given"),
}
_TYPED = ("json", "xlsx", "parquet")
_LINES_AT_ONCE = 200_000
_LINE_BYTES = {"parquet": 150, "csv": 400, "tsv": 400, "text": 800}  # in memory; others take 2,000


def run(arguments: argparse.Namespace) -> Status:
    """Load the model, gather the covariates, and write a row for each subject and time."""
    _check_company(arguments)
    if arguments.file is None and (arguments.keep or flags.read_options(arguments)):
        raise UsageError("--keep and the options for reading need a FILE.")
    destinations.check({"--output": arguments.output}, arguments.model, arguments.file)
    form = output.form_of(arguments)
    fit = cspl.load(arguments.model)
    if isinstance(fit, cspl.NPMLE):
        raise DataError(
            f"'{arguments.model}' holds Turnbull's estimate. Use 'cspl npmle' with --times, "
            "or cspl.load in Python."
        )
    if arguments.random == "effects":
        return _random_effects(fit, arguments)
    chosen, given = _chosen(fit._encoder, arguments.at), arguments.given
    versus = _single(_chosen(fit._encoder, arguments.versus, "--versus"), "--versus") or None
    shared = {"given": given, "random": arguments.random}
    if arguments.curve:
        points, whole = arguments.times, arguments.simultaneous
        table = fit.smooth(arguments.curve, points, arguments.level, simultaneous=whole)
        return _emit(fit, arguments, arguments.curve, table)
    if arguments.average:
        shared |= {"at": _single(chosen, "With a FILE, --at"), "versus": versus, "average": True}
        shared["read"] = flags.read_options(arguments) or None
        table = fit.restricted_mean(arguments.file, arguments.horizon, arguments.level, **shared)
        return _emit(fit, arguments, "restricted_mean", table)
    if arguments.file is None:
        data = _combinations(fit._encoder, chosen)
        shown = {name: data[name].to_numpy() for name in chosen}
    else:
        data, shown = _read(fit._encoder, chosen, arguments, form)
    kind = "quantile" if arguments.quantile else arguments.kind or "cdf"
    kind = "restricted_mean" if arguments.horizon else kind

    def table_for(first: int, n_rows: int) -> pd.DataFrame:
        rows, level = data.iloc[first : first + n_rows], arguments.level
        if arguments.quantile:
            table = fit.quantile(rows, arguments.quantile, level, **shared)
        elif arguments.horizon:
            table = fit.restricted_mean(rows, arguments.horizon, level, versus=versus, **shared)
        else:
            options = shared | {"simultaneous": arguments.simultaneous}
            table = fit.predict(rows, arguments.times, kind, level, **options)
        table["row"] += first
        for position, (name, column) in enumerate(shown.items(), start=1):
            while name in table:
                name += "_"
            table.insert(position, name, column[table["row"]])
        return table

    own_time = _time_columns(fit._encoder)
    by_default = 1 if own_time and set(own_time) <= set(data) else GRID_POINTS
    n_points = len(arguments.quantile or arguments.horizon or arguments.times or ()) or by_default
    step = max(_LINES_AT_ONCE // n_points, 1)
    columns = fit._encoder.formula.path_columns
    has_paths = columns and set(columns) <= set(data)  # whose rows cannot be cut apart
    if form in output.DELIMITERS and not has_paths and len(data) > step and n_points > 1:
        # A fault in any row is met now, under its own position and before any output.
        fit._encoder.covariates(as_frame(data, fit._encoder.formula.covariate_columns))
        pieces = (
            tables.as_delimited(table_for(first, step), output.DELIMITERS[form], not first)
            for first in range(0, len(data), step)
        )
        texts = itertools.chain(shown, *shown.values())
        output.send(arguments, pieces, all(str(text).isascii() for text in texts))
        return console.status_of(fit)

    advice = "Write them to a .csv, which is streamed."
    require_memory(len(data) * n_points, _LINE_BYTES.get(form, 2000), f"lines of {form}", advice)
    if form == "xlsx":
        require_sheet(len(data) * n_points)
    return _emit(fit, arguments, kind, table_for(0, len(data)))


def _is_set(arguments: argparse.Namespace, name: str) -> bool:
    value = getattr(arguments, name)
    return not (value is None or value is False or value == [])


def _check_company(arguments: argparse.Namespace) -> None:
    for name, others in _APART.items():
        if _is_set(arguments, name) and any(_is_set(arguments, other) for other in others):
            words = ["a FILE" if other == "file" else f"--{other}" for other in others]
            listed = " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))
            raise UsageError(f"--{name} does not go with {listed}.")
    if (arguments.versus or arguments.average) and not arguments.horizon:
        raise UsageError("--versus and --average need --horizon.")
    if arguments.file is None and (arguments.average or isinstance(arguments.given, str)):
        raise UsageError("--average, and --given with a column's name, need a FILE.")


def _emit(
    fit: cspl.Result, arguments: argparse.Namespace, kind: str, table: pd.DataFrame
) -> Status:
    asked = {name: getattr(arguments, name) for name in ("given", "average")}
    asked["versus"] = dict(arguments.versus)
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
            **({"random": arguments.random} if fit._encoder.formula.random else {}),
            **{name: value for name, value in asked.items() if _is_set(arguments, name)},
            "predictions": table,
        },
        table=lambda: table,
    )
    return console.status_of(fit)


def _random_effects(fit: cspl.Result, arguments: argparse.Namespace) -> Status:
    others = "at", "times", "kind", "simultaneous", "quantile", "horizon", "given", "curve", "keep"
    if arguments.file is None or any(_is_set(arguments, name) for name in others):
        raise UsageError(f"--random effects needs a FILE, and none of --{', --'.join(others)}.")
    read = flags.read_options(arguments) or None
    columns = [*fit._encoder.formula.columns, *filter(None, [fit._estimate.sample.weights_column])]
    data = read_frame(fit._encoder, arguments.file, columns, read=read)
    table = fit.random_effects(data, arguments.level).reset_index(allow_duplicates=True)
    output.emit(
        arguments,
        text=lambda: table.to_string(index=False, float_format="{:.4g}".format),
        record=lambda: {"level": arguments.level, "converged": fit.converged, "clusters": table},
        table=lambda: table,
    )
    return console.status_of(fit)


def _time_columns(encoder: Encoder) -> list[str]:
    own_time = response_argument(encoder, "time")
    return list(own_time.columns()) if own_time else []


def _chosen(
    encoder: Encoder, assignments: list[tuple[str, str]], flag: str = "--at"
) -> dict[str, list[Any]]:
    """The values of each column that a flag sets."""
    checked_choice(encoder, dict(assignments), flag)
    labels = text_columns(encoder)
    chosen: dict[str, list[Any]] = {}
    for name, text in assignments:
        chosen.setdefault(name, []).append(text if name in labels else _typed(text))
    return chosen


def _single(chosen: dict[str, list[Any]], flag: str) -> dict[str, Any]:
    if any(len(values) > 1 for values in chosen.values()):
        raise UsageError(f"{flag} takes one value for each column.")
    return {name: values[0] for name, values in chosen.items()}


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
    count = math.prod(map(len, chosen.values()))
    require_memory(count, 100 + 32 * len(chosen), "combinations of --at", "Give fewer values.")
    return pd.DataFrame(list(itertools.product(*chosen.values())), columns=list(chosen))


def _read(
    encoder: Encoder, chosen: dict[str, list[Any]], arguments: Any, form: str
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The covariates, and the columns to copy."""
    fixed = _single(chosen, "With a FILE, --at")
    needed = [name for name in encoder.formula.covariate_columns if name not in chosen]
    if isinstance(arguments.given, str) and arguments.given not in (*needed, *chosen):
        needed.append(arguments.given)
    has_points = arguments.times or arguments.quantile or arguments.horizon
    optional = [] if has_points else _time_columns(encoder)
    optional += encoder.formula.path_columns
    copied = [name for name in arguments.keep if name not in chosen]
    read = flags.read_options(arguments)
    # Where a format has types, the numbers that the model uses stay numbers.
    typed = {*encoder.formula.columns, *read.get("numeric", ())} if form in _TYPED else set()
    needed += [name for name in copied if name in typed]
    data, copies = read_for_model(encoder, arguments.file, needed, optional, read, copied)
    if form == "text":  # which would spell an empty cell None
        copies = {name: np.where(pd.isna(own), "", own) for name, own in copies.items()}
    for name, value in fixed.items():
        data[name] = value
    return data, {
        name: data[name].to_numpy()
        if name in chosen or (name in typed and data[name].dtype.kind in "fiub")
        else copies[name]
        for name in arguments.keep
    }
