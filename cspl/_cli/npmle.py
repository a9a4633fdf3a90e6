"""`cspl npmle`."""

from __future__ import annotations

import argparse
from typing import Any

import cspl
from cspl._cli import console, destinations, figures, flags, output
from cspl._cli.console import Status, UsageError
from cspl._plots.canvas import new_figure


def run(arguments: argparse.Namespace) -> Status:
    """Estimate the curves, compare the groups, and write whatever was asked for."""
    if arguments.times is None and arguments.inside:
        raise UsageError("--inside needs --times.")
    if not (arguments.times or arguments.figure) and _given(arguments, "kind", "given"):
        raise UsageError("--kind and --given need --times or --figure.")
    paths = {"--output": arguments.output, "--figure": arguments.figure, "--save": arguments.save}
    destinations.check(paths, arguments.file)
    figure = new_figure((5.6, 3.8)) if arguments.figure else None
    if figure is not None:
        figures.figure_format(figure, arguments.figure)
    output.form_of(arguments)
    options = _given(arguments, "weights", "missing", "tol", "max_iter")
    with console.noting_warnings() as notes:
        read = flags.read_options(arguments) or None
        fit = cspl.npmle(arguments.formula, arguments.file, read=read, **options)
        if arguments.save:
            fit.save(arguments.save)
        choices = _given(arguments, "scores", "variance")
        has_groups = len({cell[: fit._compared] for cell in fit._encoder.strata}) > 1
        test = fit.logrank(**choices) if has_groups or choices else None

    shown = _given(arguments, "kind", "given")
    table, record = fit.intervals, _record(fit, test, notes)
    if arguments.times:
        table = fit.predict(times=arguments.times, **shown, **_given(arguments, "inside"))
        record |= {"kind": "cdf", **shown, "predictions": table}
    output.emit(
        arguments,
        text=lambda: "\n\n".join(
            [fit.summary(), table.to_string(index=False), *([str(test)] if test else [])]
        ),
        record=lambda: record,
        table=lambda: table,
    )
    if figure is not None:
        fit.plot(ax=figure.add_subplot(), **shown)
        figures.write_figure(figure, arguments.figure, dpi=150)
    return console.status_of(test if test and fit.converged else fit)


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return flags.given(arguments, names)


def _record(fit: Any, test: Any, notes: list[str]) -> dict[str, Any]:
    record = {name: getattr(fit, name) for name in ("formula", "nobs", "llf", "converged")}
    logrank = test and vars(test) | {"table": test.table.reset_index(allow_duplicates=True)}
    return record | {"intervals": fit.intervals, "logrank": logrank, "warnings": notes}
