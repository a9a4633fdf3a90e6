"""The commands and their help."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

import cspl
from cspl._cli import flags, values
from cspl._cli.console import UsageError
from cspl._limits import MAX_DRAWS

_OVERVIEW = """\
Fit partially linear additive transformation models to current status and
interval-censored data."""
_STATUSES = """\
Start with 'cspl demo'. Each command has its own --help, with examples.

exit status:
  0 success, 1 error, 2 wrong usage, 3 the fit did not converge,
  130 interrupted, 141 the output was closed"""
_EXAMPLES = {
    "fit": """\
  cspl fit cohort.csv "current_status(age, diabetes) ~ sex + s(bmi)"
  cspl fit sero.xlsx "current_status(age, pos, total) ~ 1" --report sero.html
  cspl fit trial.dta "interval(left, right) ~ arm" --link po --save model.json""",
    "predict": """\
  cspl predict model.json people.csv --times 40,60 --keep id -o risks.csv
  cspl predict model.json --at sex=female --at sex=male --at bmi=30 --times 60
  cspl predict model.json people.csv --quantile 0.5 --given age
  cspl predict model.json --at arm=new --versus arm=old --horizon 24""",
    "check": """\
  cspl check cohort.csv "current_status(age, diabetes) ~ sex + s(bmi)"
  cspl check cohort.csv "current_status(age, diabetes) ~ bmi" --report out.html""",
    "npmle": """\
  cspl npmle trial.csv "interval(left, right) ~ arm" --figure curves.png
  cspl npmle sero.csv "current_status(age, pos, total) ~ 1" --times 5,10 -o out.csv""",
    "demo": """\
  cspl demo
  cspl demo --figure diabetes.pdf""",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # No abbreviations: a script that used one would break when an option is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


class _Command(_Parser):
    """Takes options before, between and after its files, and suggests a misspelt one."""

    _is_parsing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._is_parsing:  # the intermixed parser calls back here
            return super().parse_known_args(args, namespace)
        self._is_parsing = True
        try:
            arguments, unknown = self.parse_known_intermixed_args(args, namespace)
        finally:
            self._is_parsing = False
        if unknown:
            self.error(self._complaint(unknown))
        return arguments, []

    def _complaint(self, unknown: Sequence[str]) -> str:
        options = [word.partition("=")[0] for word in unknown if word.startswith("--")]
        if not options:
            return (
                f"unexpected {' '.join(unknown)!r}; a formula, or a path with spaces, needs quotes"
            )
        nearest = difflib.get_close_matches(options[0], self._option_string_actions, 1)
        return f"unknown option {options[0]}" + (
            f"; the nearest is {nearest[0]}" if nearest else ""
        )


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(prog="cspl", description=_OVERVIEW, epilog=_STATUSES)
    parser.add_argument("--version", action="version", version=f"cspl {cspl.__version__}")
    commands = parser.add_subparsers(
        dest="command", metavar="COMMAND", required=True, parser_class=_Command, prog="cspl"
    )
    for name, add_arguments, positional, purpose in (
        ("fit", _fit, "FILE FORMULA ", "fit a model to a file, and print its summary"),
        ("predict", _predict, "MODEL [FILE] ", "predict from a saved model"),
        ("check", _check, "FILE FORMULA ", "check a model's link and goodness of fit"),
        ("npmle", _npmle, "FILE FORMULA ", "estimate curves with no model, and compare groups"),
        ("demo", _demo, "", "fit the shipped NHANES diabetes data, and draw the result"),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            usage=f"%(prog)s {positional}[options]",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"examples:\n{_EXAMPLES[name]}",
        )
        add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return parser


def _study(
    command: argparse.ArgumentParser,
    terms: str = "terms such as x, C(x), a:b, s(x), s(x, by=g), tv(x), strata(g) and (1 | g)",
) -> None:
    command.add_argument(
        "file",
        type=values.path,
        metavar="FILE",
        help="CSV, Excel, Parquet, Stata, SAS, SPSS or R data",
    )
    command.add_argument(
        "formula",
        metavar="FORMULA",
        help="in quotes: current_status(time, status[, trials]), visits(id, time, status) or "
        f"interval(left, right[, entry[, id]]), then ~ and {terms}",
    )


def _fit(command: argparse.ArgumentParser) -> None:
    _study(command)
    output = flags.add_output(command, with_report=True)
    output.add_argument(
        "--by", metavar="COLUMN", help="the groups that the report compares (the first factor)"
    )
    output.add_argument("--title", metavar="TEXT", help="the report's heading")
    output.add_argument(
        "--save", type=values.path, metavar="FILE", help="save the model, for 'cspl predict'"
    )
    flags.add_model(command)
    flags.add_reader(command)


def _check(command: argparse.ArgumentParser) -> None:
    _study(command)
    add = command.add_argument_group("goodness of fit").add_argument
    add(
        "--n-sim",
        type=values.whole(1, MAX_DRAWS),
        default=1000,
        metavar="N",
        help="simulations (1000)",
    )
    add("--seed", type=values.whole(0), default=0, metavar="N", help="of the simulations (0)")
    flags.add_output(command, with_report=True)
    flags.add_model(command)
    flags.add_reader(command)


def _predict(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "model", type=values.path, metavar="MODEL", help="a model from 'cspl fit --save'"
    )
    command.add_argument(
        "file", type=values.path, metavar="FILE", nargs="?", help="the covariates, a row a subject"
    )
    add = command.add_argument_group("predictions").add_argument
    add(
        "--at",
        type=values.assignment,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="set a covariate. Without FILE, repeat a column to get every combination",
    )
    add(
        "--times",
        type=values.numbers,
        action="extend",
        metavar="T,T",
        help="by default, each row's own inspection time, or else 100 over the fitted range",
    )
    add(
        "--kind",
        choices=("cdf", "prevalence", "survival", "hazard", "cumulative_hazard", "link"),
        metavar="KIND",
        help="cdf (prevalence; the default), survival, hazard, cumulative_hazard or link",
    )
    add("--simultaneous", action="store_true", help="bands that hold at all times at once")
    add(
        "--quantile",
        type=values.probabilities,
        action="extend",
        metavar="Q,Q",
        help="instead, the times by which these shares have had the event; 0.5 is the median",
    )
    add(
        "--horizon",
        type=values.numbers,
        action="extend",
        metavar="T,T",
        help="instead, the restricted mean: the expected time without the event up to these times",
    )
    add(
        "--versus",
        type=values.assignment,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="with --horizon: subtract the mean of the same rows with this value",
    )
    add("--average", action="store_true", help="with --horizon: the mean over the rows of FILE")
    add(
        "--given",
        type=values.name_or_number,
        metavar="T|COLUMN",
        help="condition on no event by this time, or by each row's own",
    )
    add(
        "--curve",
        metavar="TERM",
        help="instead, the effect of a term such as 'tv(x)' or 's(x)', at the points of --times",
    )
    add(
        "--random",
        choices=("average", "zero", "effects"),
        default="average",
        metavar="HOW",
        help="with (1 | g): average over clusters (the default), zero for a typical cluster, or "
        "effects for each cluster's own intercept, from a FILE with the outcomes",
    )
    add(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMN",
        help="copy a column of FILE, such as an id, as it is written; may be repeated",
    )
    flags.add_output(command, with_report=False)
    flags.add_reader(command)


def _npmle(command: argparse.ArgumentParser) -> None:
    _study(command, "1, or the factors to compare and any strata(g) to compare them within")
    add = command.add_argument_group("Turnbull's estimate").add_argument
    add("--weights", metavar="COLUMN", help="how many subjects each row stands for")
    add("--missing", choices=("drop", "raise"), help="what to do with incomplete rows (drop)")
    add("--tol", type=values.number, help="relative breach of the conditions for a maximum (1e-8)")
    add("--max-iter", type=values.whole(1), metavar="N", help="the most iterations (10000)")
    add(
        "--times",
        type=values.numbers,
        action="extend",
        metavar="T,T",
        help="give the curves at these times, in place of the intervals' masses",
    )
    add(
        "--kind",
        choices=("cdf", "prevalence", "survival", "cumulative_hazard"),
        help="of the curves (cdf)",
    )
    add("--given", type=values.number, metavar="T", help="condition on no event by this time")
    add(
        "--inside",
        choices=("middle", "left", "right"),
        help="where a curve steps inside an interval, which the data do not say (middle)",
    )
    add = command.add_argument_group("log-rank test").add_argument
    add("--scores", choices=("sun", "finkelstein"), help="whose scores (sun)")
    add(
        "--variance",
        choices=("information", "permutation"),
        help="permutation needs groups that are followed alike (information)",
    )
    add = flags.add_output(command, with_report=False, with_level=False).add_argument
    add("--figure", type=values.figure, metavar="FILE", help="draw the curves, as PNG, PDF or SVG")
    add("--save", type=values.path, metavar="FILE", help="save the curves, for cspl.load")
    flags.add_reader(command)


def _demo(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--figure",
        type=values.figure,
        default="cspl-demo.png",
        metavar="FILE",
        help="where to draw (cspl-demo.png)",
    )
