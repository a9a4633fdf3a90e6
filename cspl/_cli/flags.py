"""The options that several commands share, and the library's keywords that they stand for."""

from __future__ import annotations

import argparse
import dataclasses
from typing import Any

from cspl._cli import values
from cspl._cli.console import UsageError
from cspl._data.survey import Survey
from cspl._io.options import FORMATS, ReadOptions
from cspl._io.times import ORDERS

_PASSED_ON = (
    *("link", "method", "penalty_order", "time_scale", "weights", "cluster", "missing"),
    *("tol", "max_iter", "n_jobs", "progress", "memory", "firth", "baseline"),
)


def add_output(
    command: argparse.ArgumentParser, *, with_report: bool, with_level: bool = True
) -> Any:
    """Add the options for what is written, and return their group."""
    group = command.add_argument_group("output")
    add = group.add_argument
    add(
        "-o",
        "--output",
        type=values.path,
        metavar="FILE",
        help="write here, and not to standard output",
    )
    add(
        "--output-format",
        choices=("text", "json", "csv", "tsv", "xlsx", "parquet", "html", "latex"),
        metavar="FORMAT",
        help="%(choices)s; by default, what the name after -o says",
    )
    if with_level:
        add("--level", type=values.probability, default=0.95, help="of the intervals (0.95)")
    if with_report:
        add(
            "--report",
            type=values.path,
            metavar="FILE",
            help="write one HTML page with tables and plots",
        )
    return group


def add_model(command: argparse.ArgumentParser) -> None:
    """Add the options of `cspl.fit`. Their defaults stay with the library."""
    add = command.add_argument_group("model").add_argument
    add(
        "--link",
        type=values.name_or_number,
        help="ph (the default), po, probit, estimate, or the family's alpha from 0",
    )
    add(
        "--method",
        choices=("penalized", "published", "unpenalized"),
        help="the recommended estimator (the default), the paper's, or its comparator",
    )
    add(
        "--baseline",
        choices=("spline", "constant"),
        help="a monotone spline (the default), or a constant hazard: the simple catalytic model",
    )
    add(
        "--knots",
        type=values.knots,
        action="append",
        metavar="[CURVE=]K",
        help="a count of interior knots (8), or eta's positions (20,40,60); "
        "by curve, as in --knots eta=8 --knots bmi=25,30",
    )
    add(
        "--smoothing",
        type=values.smoothing,
        action="append",
        metavar="[CURVE=]VALUE",
        help="fix the smoothing of every curve or of one; inf makes it straight",
    )
    add("--penalty-order", type=int, choices=(1, 2, 3), help="the derivative penalised (2)")
    add("--time-scale", choices=("auto", "log", "identity"), help="of eta's spline (auto)")
    add(
        "--firth",
        action="store_const",
        const=True,
        help="reduce the bias of small samples, and keep estimates finite under separation",
    )

    add = command.add_argument_group("study design").add_argument
    add("--weights", metavar="COLUMN", help="how many subjects each row stands for")
    add("--cluster", metavar="COLUMN", help="cluster ids, for robust standard errors")
    add("--survey-weights", metavar="COLUMN", help="a survey's sampling weights")
    add("--survey-psu", metavar="COLUMN", help="its primary sampling units")
    add("--survey-strata", metavar="COLUMN", help="its strata")
    add(
        "--survey-single-psu",
        choices=("raise", "adjust", "certainty", "average"),
        help="how to treat a stratum with one unit (raise)",
    )
    add("--missing", choices=("drop", "raise"), help="what to do with incomplete rows (drop)")

    add = command.add_argument_group("computation").add_argument
    add("--tol", type=values.number, help="distance from the optimum, in standard errors")
    add("--max-iter", type=values.whole(1), metavar="N", help="the most scoring steps (1000)")
    add("-j", "--jobs", "--n-jobs", dest="n_jobs", type=int, metavar="N", help="threads (all)")
    add(
        "--memory",
        type=values.name_or_whole,
        metavar="SIZE",
        help="such as 2GB; Parquet data that needs more is streamed",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a bar on standard error; by default, for long work on a terminal",
    )


def add_reader(command: argparse.ArgumentParser) -> None:
    """Add the options that settle an ambiguous file."""
    add = command.add_argument_group("reading FILE (detected unless given)").add_argument
    add("--format", type=_input_format, help=", ".join(FORMATS))
    add("--encoding", metavar="NAME", help="such as cp1252 or gbk")
    add("--delimiter", metavar="MARK", help="one character, or tab or space")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--thousands", metavar="MARK", help="the mark between groups of digits")
    add("--header-row", type=values.whole(1), metavar="N", help="the row of the names, from 1")
    add(
        "--sheet",
        type=values.name_or_whole,
        help="a worksheet's name or position from 1, or an R data frame's name",
    )
    add("--date-order", choices=ORDERS, help="whether 01/02/2024 has the day or the month first")
    for flag, what, purpose in (
        ("--na-values", "[COLUMN=]VALUE", "a further value that means missing"),
        ("--not-missing", "VALUE", "a spelling such as NA that is a real label"),
        ("--categorical", "COLUMN", "a column to take as labels"),
        ("--numeric", "COLUMN", "a column to take as numbers or codes"),
    ):
        add(flag, action="append", metavar=what, help=f"{purpose}; may be repeated")


def _input_format(text: str) -> str:
    if text not in FORMATS:
        raise argparse.ArgumentTypeError(
            f"the input's format must be one of {', '.join(FORMATS)}, not {text!r}; "
            "the output's is set by --output-format"
        )
    return text


def given(arguments: argparse.Namespace, names: Any) -> dict[str, Any]:
    """Those of some options that were given."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def read_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The library's `read` option."""
    return given(arguments, (field.name for field in dataclasses.fields(ReadOptions)))


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `cspl.fit` that were given, apart from `read`."""
    options = given(arguments, _PASSED_ON)
    for name, pairs in given(arguments, ("knots", "smoothing")).items():
        by_curve = dict(pairs)
        if len(by_curve) < len(pairs) or ("" in by_curve and len(pairs) > 1):
            raise UsageError(f"Give --{name} once, or once for each curve as CURVE=VALUE.")
        options[name] = by_curve.get("", by_curve)
    design = given(arguments, (f"survey_{field.name}" for field in dataclasses.fields(Survey)))
    if design:
        if "survey_weights" not in design:
            raise UsageError("A survey design needs --survey-weights.")
        options["survey"] = Survey(**{k.removeprefix("survey_"): v for k, v in design.items()})
    return options
