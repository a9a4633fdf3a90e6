"""A surface's error and time beside mgcv's, on the same rows, in processor time on one thread.

The error is the root mean square distance from the true surface, over the subjects. mgcv gets
te(x, y) with as many coefficients as cspl chose, and also with its own default of 5 by 5.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from calibration.surfaces import Study, additive, corner, gentle, hills, ridge, wave_by_line
from common import format_seconds, hardware, print_table, software

import cspl

ERRORS = {
    "hills, n = 500": Study(hills, 500),
    "hills, n = 2,000": Study(hills, 2000),
    "peak in a corner, n = 2,000": Study(corner, 2000),
    "gentle bend, n = 1,000": Study(gentle, 1000),
    "additive, n = 1,000": Study(additive, 1000),
    "wave by line, n = 1,000": Study(wave_by_line, 1000),
    "ridge, skewed, n = 2,000": Study(ridge, 2000, "skewed"),
}
SPEEDS = {"hills, n = 100,000": Study(hills, 100_000)}


def ours(data: pd.DataFrame) -> tuple[float, np.ndarray, int]:
    """The seconds, the surface at the rows, and the coefficients along each margin."""
    start = time.process_time()
    fit = cspl.fit("current_status(time, status) ~ z + te(x, y)", data, n_jobs=1)
    seconds = time.process_time() - start
    surface = fit.smooth("te(x, y)", data)["estimate"].to_numpy()
    return seconds, surface, fit._estimate.basis.splines[-1].size


def theirs(method: str, size: int, samples: list) -> list[tuple[float, np.ndarray]]:
    """The seconds and the surface for each sample."""
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{k}.csv" for k in range(len(samples))]
        for data, file in zip(samples, files, strict=True):
            data[["time", "status", "x", "y", "z"]].to_csv(file, index=False)
        script = Path(__file__).parent / "peers" / "mgcv_surface.R"
        subprocess.run(["Rscript", script, method, str(size), *files], check=True)
        return [(own[0], own[1:]) for own in (np.loadtxt(f"{file}.out") for file in files)]


def compare(name: str, study: Study, method: str, reps: int) -> list[tuple]:
    samples = [study.draw(np.random.default_rng([k, study.n])) for k in range(reps)]
    ours(samples[0][:500])  # loads the libraries, as R has before its clock starts
    found, rows = [ours(data) for data in samples], []

    def summarised(fits: list) -> tuple[float, np.ndarray]:
        squares = [np.mean((own[1] - d.truth) ** 2) for own, d in zip(fits, samples, strict=True)]
        return float(np.median([own[0] for own in fits])), np.array(squares)

    seconds, squares = summarised(found)
    for size in (found[0][2], 5):
        slow, others = summarised(theirs(method, size, samples))
        error, other = squares.mean() ** 0.5, others.mean() ** 0.5
        noise = np.std(squares / error**2 - others / other**2, ddof=1) / 2 / reps**0.5
        errors = f"{error:.4f}", f"{other:.4f}", f"{error / other:.3f} ({noise:.3f})"
        times = format_seconds(seconds), format_seconds(slow), f"{slow / seconds:.1f}"
        rows.append((name, f"{method}, k = {size}", *errors, *times))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["error", "speed"])
    parser.add_argument("--reps", type=int, help="data sets for each design")
    options = parser.parse_args()
    studies, method, reps = (ERRORS, "gam", 40) if options.what == "error" else (SPEEDS, "bam", 5)
    print(hardware(), software(), sep="\n")
    rows = [row for own in studies.items() for row in compare(*own, method, options.reps or reps)]
    header = "Design", "Peer", "Error", "Peer's", "Ratio (Monte Carlo error)"
    print_table((*header, "Time", "Peer's", "Times as fast"), rows)


if __name__ == "__main__":
    main()
