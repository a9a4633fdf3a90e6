"""The paper's nine settings under repeated visits, which give interval-censored data."""

import functools

from common import hardware, print_table, software
from study.replicates import CURVES, command_line, measure, nine_settings, run_cell
from study.summaries import average, coefficient, mean, percent, print_convergence, texts


def main() -> None:
    parser = command_line(__doc__, 500)
    parser.add_argument("--visits", type=int, default=4, help="inspections of each subject")
    options = parser.parse_args()
    print(f"{hardware()}\n{software()}")
    print(f"{options.reps} data sets a setting. Monte Carlo standard errors are in brackets.")
    one = functools.partial(measure, method="penalized")
    cells = {
        s: run_cell("intervals", s, one, options.reps, options.resume)
        for s in nine_settings(visits=options.visits)
    }
    rows = [
        [setting, f"beta{index + 1}", *texts(coefficient(records, index))]
        for setting, records in cells.items()
        for index in (0, 1)
    ]
    print_table(["Setting", "", "Bias", "SD", "MSE", "SE", "CP"], rows)

    every = cells.values()
    rows = [
        [
            name,
            average(mean(r["error"][:, k] ** 2) for r in every).text(4),
            average(percent(r["covered"][:, k]) for r in every).text(1),
        ]
        for k, name in enumerate(("beta1", "beta2"))
    ]
    rows += [
        [
            name,
            average(mean(r["squared_error"][:, k]) for r in every).text(4),
            "-",
        ]
        for k, name in enumerate(CURVES)
    ]
    print_table(["", "MSE", "Coverage"], rows, "Averages over the nine settings")
    print_convergence("penalized", cells)


if __name__ == "__main__":
    main()
