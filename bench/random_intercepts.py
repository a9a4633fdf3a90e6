"""The time of a fit with (1 | home): beside lme4's glmer, and as the rows and the threads grow.

Clusters have four rows. cspl's time includes its choice of nodes, the SD's profile interval and
the test of SD = 0. glmer is given straight curves and the nodes that cspl chose, and does none
of those.
"""

import argparse
import os
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from calibration.random_intercepts import Study, draw
from common import format_seconds, hardware, print_table, software

import cspl

FORMULA = "current_status(time, status) ~ x + z + (1 | home)"
R_LINKS = {"ph": "cloglog", "po": "logit"}


def homes(rows: int, sd: float, link: str = "ph") -> pd.DataFrame:
    """In no order, as a registry's would be."""
    data = pd.DataFrame(draw(Study(sd, link, rows // 4, (4, 4)), np.random.default_rng(rows)))
    data = data[["time", "status", "x", "z", "home"]].astype({"status": int})
    return data.sample(frac=1, random_state=0)


def timed(data: pd.DataFrame, reps: int, **options: object) -> tuple[float, cspl.Result]:
    """The median seconds, and the fit."""
    seconds = []
    for _ in range(reps):
        start = time.perf_counter()
        fit = cspl.fit(FORMULA, data, **options)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), fit


def nodes_of(fit: cspl.Result) -> int:
    return fit.summary().as_dict()["random_intercept"]["nodes"]


def beside_glmer(sd: float, link: str) -> tuple:
    data = homes(10_000, sd, link)
    seconds, fit = timed(data, 5, link=link, smoothing=np.inf, n_jobs=1)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := f"{folder}/rows.csv", index=False)
        script = Path(__file__).parent / "peers" / "glmer.R"
        command = ["Rscript", script, file, R_LINKS[link], str(nodes_of(fit))]
        slow, *estimates = map(float, subprocess.check_output(command).split())
    ours = np.r_[fit.params, fit.ancillary["estimate"]]
    gap = np.abs((ours - estimates) / np.r_[fit.bse, fit.ancillary["se"]]).max()
    times = format_seconds(seconds), format_seconds(slow), f"{slow / seconds:.0f}"
    return sd, link.upper(), nodes_of(fit), *times, f"{gap:.4f}"


def at_size(rows: int) -> tuple:
    data = homes(rows, 1.5)
    (one, fit), (every, _) = (timed(data, 3 if rows < 10**6 else 1, n_jobs=n) for n in (1, -1))
    tracemalloc.start()
    cspl.fit(FORMULA, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = format_seconds(one), format_seconds(every)
    return f"{rows:,}", nodes_of(fit), *times, f"{peak / 1e6:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["glmer", "size"])
    what = parser.parse_args().what
    print(hardware(), software(), sep="\n")
    cspl.fit(FORMULA, homes(400, 1))  # loads the libraries, as R has before its clock starts
    if what == "glmer":
        header = "SD", "Link", "Nodes", "cspl", "glmer", "Times as fast", "Largest gap (SEs)"
        cases = (0.5, "ph"), (1.5, "ph"), (2.5, "ph"), (1.5, "po")
        print_table(header, [beside_glmer(*case) for case in cases])
    else:
        header = "Rows", "Nodes", "One thread", f"{os.cpu_count()} threads", "Peak beyond the data"
        print_table(header, map(at_size, (10**4, 10**5, 3 * 10**5, 10**6)))


if __name__ == "__main__":
    main()
