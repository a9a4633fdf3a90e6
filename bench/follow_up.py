"""A null hazard ratio on random follow-up designs, beside R's coxph where times are exact."""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, software
from study.follow_up import FOLLOW_UPS, RESPONSES, SHAPES, cohort
from study.summaries import mean, percent

import cspl

CLOSE = 0.25  # of coxph's standard errors


def measure(number: int, replicate: int) -> dict[str, object]:
    design = cohort(number)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cspl.fit(design.formula, design.draw(replicate), n_jobs=1, progress=False)
    return {
        "number": number,
        "replicate": replicate,
        **{name: getattr(design, name) for name in ("shape", "follow_up", "response")},
        **fit.params,
        "z": fit.params["arm"] / fit.bse["arm"],
        "rejected": fit.pvalues["arm"] < 0.05,
        "converged": fit.converged,
        "warned": bool(caught),
    }


def from_cox(fits: pd.DataFrame) -> np.ndarray:
    """The larger of each fit's two distances from coxph, in its standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(k)) for k in range(len(fits))]
        for path, number, replicate in zip(paths, fits.number, fits.replicate, strict=True):
            data = cohort(number).draw(replicate)
            np.array([data["left"], data["right"] < np.inf, data["arm"], data["x"]]).tofile(path)
        script = Path(__file__).parent / "peers" / "coxph.R"
        printed = subprocess.check_output(["Rscript", script, *paths], text=True)
    cox = np.loadtxt(printed.splitlines(), ndmin=2)
    return np.abs((fits[["arm", "x"]].to_numpy() - cox[:, :2]) / cox[:, 2:]).max(axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=450)
    parser.add_argument("--reps", type=int, default=12, help="data sets of each design")
    options = parser.parse_args()
    print(software(), "\nMonte Carlo standard errors are in brackets.")
    fits = pd.DataFrame(measure(k, r) for k in range(options.designs) for r in range(options.reps))
    exact = fits[(fits.response == "exact") & (fits.replicate < 2)]
    fits.loc[exact.index, "cox"] = from_cox(exact)

    rows = []
    for column, families in (("response", RESPONSES), ("follow_up", FOLLOW_UPS), ("shape", SHAPES)):
        for family in families:
            own = fits[fits[column] == family]
            close = own.cox.dropna() <= CLOSE
            agreement = f"{100 * close.mean():.1f}" if close.size else "-"
            rows.append([family, mean(own.arm).text(), percent(own.rejected).text(1), agreement])
    print_table(["Family", "Mean log HR", "Size, %", f"Within {CLOSE} SE of coxph, %"], rows)

    print(f"\n{fits.converged.sum():,} of {len(fits):,} converged; {fits.warned.sum()} warned.")
    by_design = fits.groupby("number").agg(z=("z", "mean"), cox=("cox", "max"))
    worst, furthest = by_design.z.abs().idxmax(), by_design.cox.idxmax()
    print(f"Most biased: {cohort(worst)}: {by_design.z[worst]:.2f} SE ({options.reps**-0.5:.2f}).")
    print(f"Furthest from coxph: {cohort(furthest)}: {by_design.cox[furthest]:.2f} SE.")
    print(f"Designs whose every fit is close: {(by_design.cox.dropna() <= CLOSE).mean():.1%}.")


if __name__ == "__main__":
    main()
