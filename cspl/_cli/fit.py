"""`cspl fit`."""

from __future__ import annotations

import argparse
import os
from typing import Any

import cspl
from cspl._api.study import load_frame
from cspl._cli import console, destinations, flags, output
from cspl._cli.console import Status, UsageError
from cspl._formula import Frame, parse
from cspl._options import Options
from cspl._plots.canvas import new_figure
from cspl._results.report import markup
from cspl._results.summary_page import page_of

_REREAD_ROWS = 1_000_000  # larger data may not fit in memory, so its report goes without the rows


def run(arguments: argparse.Namespace) -> Status:
    """Fit the model, and write whatever was asked for."""
    options = flags.model_options(arguments)
    if (arguments.by or arguments.title) and not arguments.report:
        raise UsageError("--by and --title need --report.")
    check_outputs(arguments, save=arguments.save)
    read = flags.read_options(arguments) or None
    with console.noting_warnings() as notes:
        fit = cspl.fit(arguments.formula, arguments.file, read=read, **options)
    if arguments.save:  # first, so that no later failure costs the fit
        fit.save(arguments.save)
    summary = fit.summary(arguments.level)
    output.emit(
        arguments,
        text=summary.as_text,
        record=lambda: {**summary.as_dict(), "warnings": notes},
        table=lambda: summary.as_frame().reset_index(),
        page=page_of(summary._record),
    )
    if arguments.report:
        _write_report(fit, arguments)
    return console.status_of(fit)


def check_outputs(arguments: argparse.Namespace, save: str | None = None) -> None:
    """Fail now on what would fail after the fit."""
    outputs = {"--output": arguments.output, "--report": arguments.report, "--save": save}
    destinations.check(outputs, arguments.file)
    output.form_of(arguments)
    if arguments.report:
        try:
            markup.check_name(arguments.report)
        except ValueError as error:
            raise UsageError(str(error)) from None
        new_figure()


def read_study(arguments: argparse.Namespace) -> Frame:
    """The file's columns that the formula and the options need, in memory."""
    options = flags.model_options(arguments) | {"read": flags.read_options(arguments) or None}
    return load_frame([parse(arguments.formula)], arguments.file, Options.parse(options))


def source_of(arguments: argparse.Namespace) -> str:
    """What a report is of. Reports get passed on, so the file's folder is left out."""
    return f"{arguments.formula}, fitted to {os.path.basename(os.path.abspath(arguments.file))}"


def _write_report(fit: Any, arguments: argparse.Namespace) -> None:
    from cspl._results.report.sections import write_report  # it loads matplotlib

    counts, file = fit._estimate.sample.counts, arguments.file
    is_small = counts.used + counts.missing + counts.empty <= _REREAD_ROWS
    can_reread = is_small and (os.path.isfile(file) or os.path.isdir(file))
    options = {"by": arguments.by, "level": arguments.level, "title": arguments.title}
    write_report(fit, arguments.report, file if can_reread else None, **options, source=file)
