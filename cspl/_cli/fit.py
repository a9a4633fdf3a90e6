"""`cspl fit`."""

from __future__ import annotations

import argparse
import os
from typing import Any

import cspl
from cspl._api.study import load_frame
from cspl._cli import console, destinations, flags, output, report
from cspl._cli.console import Status
from cspl._formula import Frame, parse
from cspl._options import Options
from cspl._plots.forest import forest_size
from cspl._results.summary_page import page_of

_REREAD_ROWS = 1_000_000  # larger data may not fit in memory, so its report goes without the rows


def run(arguments: argparse.Namespace) -> Status:
    """Fit the model, and write whatever was asked for."""
    options = flags.model_options(arguments)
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
        body = [
            report.section("Estimates", summary.as_html()),
            report.section("Plots", *_pictures(fit, arguments)),
        ]
        report.write_page(arguments.report, "Model fit", source_of(arguments), notes, body)
    return console.status_of(fit)


def check_outputs(arguments: argparse.Namespace, save: str | None = None) -> None:
    """Fail now on what would fail after the fit."""
    outputs = {"--output": arguments.output, "--report": arguments.report, "--save": save}
    destinations.check(outputs, arguments.file)
    output.form_of(arguments)
    if arguments.report:
        report.check_name(arguments.report)
        report.new_figure()


def read_study(arguments: argparse.Namespace) -> Frame:
    """The file's columns that the formula and the options need, in memory."""
    options = flags.model_options(arguments) | {"read": flags.read_options(arguments) or None}
    return load_frame([parse(arguments.formula)], arguments.file, Options.parse(options))


def source_of(arguments: argparse.Namespace) -> str:
    """What a report is of. Reports get passed on, so the file's folder is left out."""
    return f"{arguments.formula}, fitted to {os.path.basename(os.path.abspath(arguments.file))}"


def _pictures(fit: Any, arguments: argparse.Namespace) -> list[str]:
    terms, sample = fit._estimate.basis.terms, fit._estimate.sample
    rows = sample.counts.used + sample.counts.missing + sample.counts.empty
    can_reread = rows <= _REREAD_ROWS and (
        os.path.isfile(arguments.file) or os.path.isdir(arguments.file)
    )
    data, level = read_study(arguments) if can_reread else None, arguments.level
    pictures = [
        report.picture(
            fit.plot(data=data, level=level, figure=report.new_figure()),
            "The baseline and any smooth effects, on the scale of the link. "
            f"The rug shows the {'data' if can_reread else 'knots'}.",
        )
    ]
    if terms.linear:
        figure = report.new_figure(forest_size(terms.linear))
        fit.plot("forest", level=level, ax=figure.add_subplot())
        pictures.append(report.picture(figure, "The linear effects."))
    is_current_status = "status" in sample.response.arguments
    has_effects = len(terms) > 1
    if can_reread or not fit._encoder.formula.covariate_columns:
        figure = report.new_figure((9.6, 3.8))
        left, right = figure.subplots(1, 2)
        kind = "prevalence" if is_current_status else "survival"
        # Beside a curve for typical covariates, the pooled data would look like a lack of fit.
        observed = not has_effects
        fit.plot(kind, data=data, observed=observed, level=level, ax=left)
        fit.plot("hazard", data=data, level=level, ax=right)
        typical = ", at typical covariate values" * has_effects
        pictures.append(report.picture(figure, f"The {kind} and the hazard{typical}."))
    return pictures
