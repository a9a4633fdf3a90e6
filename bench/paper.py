"""Rerun the simulation study of Liu, Lu and McMahan, and set it beside their table 1."""

import functools
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from common import hardware, print_table, software
from study import published
from study.drawing import draw
from study.replicates import (
    CURVES,
    OUT,
    Record,
    Records,
    Setting,
    command_line,
    measure,
    nine_settings,
    run_cell,
)
from study.summaries import Measured, average, coefficient, mean, percent, print_convergence, texts

Cells = Mapping[Setting, Records]
COLUMNS = ("Bias", "SD", "MSE", "SE", "CP")
METHODS = ("penalized", "published", "unpenalized")


def papers_row(method: str, setting: Setting, records: Records, index: int) -> dict[str, Measured]:
    return published.table_row(method, setting, index, float(records["se"][:, index].std(ddof=1)))


def print_beside_table_1(method: str, cells: Cells) -> None:
    rows, distances = [], []
    for setting, records in cells.items():
        for index in (0, 1):
            ours, theirs = coefficient(records, index), papers_row(method, setting, records, index)
            distances.append([ours[name].distance(theirs[name]) for name in COLUMNS])
            marks = [" *" * (abs(distance) > 1.96) for distance in distances[-1]]
            pairs = zip(texts(ours), texts(theirs), marks, strict=True)
            rows.append([setting, f"beta{index + 1}", *(f"{a} / {b}{m}" for a, b, m in pairs)])
    title = f"{method}: cspl / the paper. * marks a difference above 1.96 of its standard errors."
    print_table(["Setting", "", *COLUMNS], rows, title)
    sizes = np.abs(distances)
    print_table(
        ["Differences in standard errors", *COLUMNS],
        [
            ["Above 1.96, of 18", *(sizes > 1.96).sum(axis=0)],
            ["Largest", *(f"{size:.1f}" for size in sizes.max(axis=0))],
        ],
    )


def print_default(cells: Cells) -> None:
    rows = [
        [setting, f"beta{index + 1}", *texts(coefficient(records, index))]
        for setting, records in cells.items()
        for index in (0, 1)
    ]
    print_table(["Setting", "", *COLUMNS], rows, "penalized, the default")


def print_averages(study: Mapping[str, Cells]) -> None:
    def row(name: str, figures: list[list[dict[str, Measured]]]) -> list[str]:
        cells = [
            average(each[column] for each in by_setting).text(digits)
            for column, digits in (("MSE", 4), ("SD", 4), ("SE", 4), ("CP", 1))
            for by_setting in figures
        ]
        return [name, *cells]

    rows = []
    for method, cells in study.items():
        rows.append(row(method, [[coefficient(r, k) for r in cells.values()] for k in (0, 1)]))
        if method != "penalized":
            theirs = [[papers_row(method, s, r, k) for s, r in cells.items()] for k in (0, 1)]
            rows.append(row(f"{method}, in the paper", theirs))
    header = [f"{column} beta{k}" for column in ("MSE", "SD", "SE", "CP") for k in (1, 2)]
    print_table(["Method", *header], rows, "Averages over the nine settings")


def print_curves(study: Mapping[str, Cells]) -> None:
    def means(cells: Iterable[np.ndarray]) -> list[str]:
        by_curve = zip(*(values.T for values in cells), strict=True)
        return [average(map(mean, by_setting)).text(3) for by_setting in by_curve]

    rows = []
    for method, cells in study.items():
        rows.append([method, "MSE", *means(r["squared_error"] for r in cells.values())])
        pooled = np.concatenate([r["squared_error"] for r in cells.values()])
        rows.append([method, "median squared error", *(f"{v:.3f}" for v in np.median(pooled, 0))])
    errors = (((r["curves"] - s.curves) ** 2).mean(axis=2) for s, r in study["penalized"].items())
    rows.insert(1, ["penalized", "MSE, truth not centred", *means(errors)])
    print_table(["Method", "", *CURVES], rows, "Curves, averaged over the nine settings")


def print_settings(cells: Cells) -> None:
    rows = [
        [
            setting,
            percent(records["censored"]).text(1),
            published.CENSORING.get(setting[:2], "-"),
            mean(records["squared_error"][:, 0]).text(),
        ]
        for setting, records in cells.items()
    ]
    header = ["Setting", "Right-censored, %", "In the paper", "MSE of eta"]
    print_table(header, rows, "Censoring, and the default by setting")


def main() -> None:
    parser = command_line(__doc__, published.REPS)
    parser.add_argument(
        "--side-reps",
        type=int,
        help="fewer data sets for the unpenalised fits",
    )
    options = parser.parse_args()
    print(f"{hardware()}\n{software()}")
    print("Monte Carlo standard errors are in brackets.")

    def run(name: str, one: Callable[..., Record]) -> Cells:
        reps = options.reps if name in METHODS[:2] else options.side_reps or options.reps
        return {s: run_cell(name, s, one, reps, options.resume) for s in nine_settings()}

    study = {method: run(method, functools.partial(measure, method=method)) for method in METHODS}

    print_beside_table_1("published", study["published"])
    print_beside_table_1("unpenalized", study["unpenalized"])
    print_default(study["penalized"])
    print_averages(study)
    print_curves(study)
    print_settings(study["penalized"])
    for name, cells in study.items():
        print_convergence(name, cells)
    draw(study, "S2", OUT / "paper-figure-1.png")
    print("\nFigure 1 is in bench/out/paper-figure-1.png.")


if __name__ == "__main__":
    main()
