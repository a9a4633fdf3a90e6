"""Turnbull's estimate: its speed beside lifelines and R's survfit, and the log-rank test's size.

`peers` needs lifelines, and R with survival.
"""

import argparse
import math
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import format_seconds, hardware, print_table, software

import cspl

SURVFIT = """
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
open <- function(bound) ifelse(bound > 0 & bound < Inf, bound, NA)
response <- Surv(open(d$left), open(d$right), type = "interval2")
seconds <- system.time(fit <- survfit(response ~ 1, se.fit = FALSE))[["elapsed"]]
survival <- stepfun(fit$time, c(1, fit$surv))
cat(seconds, sum(log(survival(d$left) - ifelse(d$right < Inf, survival(d$right), 0))))
"""
# Each arm's (months between visits, months of follow-up, latest entry). The median is 9.4 months.
# A gap of 0 is exact times, and None is one inspection at a uniform time.
DESIGNS: dict[str, dict[str, Any]] = {
    "equal visits": {"arms": [(4, 24, 0), (4, 24, 0)]},
    "three arms": {"arms": [(4, 24, 0), (2, 12, 0), (6, 24, 0)]},
    "follow-up 10 and 24": {"arms": [(2, 10, 0), (2, 24, 0)]},
    "visits every 1 and 8": {"arms": [(1, 24, 0), (8, 24, 0)]},
    "the same, 15% in the first arm": {"arms": [(1, 24, 0), (8, 24, 0)], "shares": [0.15, 0.85]},
    "fixed visits every 3 and 6": {"arms": [(3, 24, 0), (6, 24, 0)], "jitter": 0},
    "exact times and visits": {"arms": [(0, 24, 0), (6, 24, 0)]},
    "10% events in a wave, follow-up 13 and 24": {"arms": [(2, 13, 0), (2, 24, 0)], "wave": 0.1},
    "entry until 12 and 4": {"arms": [(4, 18, 12), (4, 18, 4)]},
    "current status": {"arms": [(None, 24, 0), (None, 24, 0)]},
    "current status until 12 and 24": {"arms": [(None, 12, 0), (None, 24, 0)]},
}


def cohort(
    rng: np.random.Generator,
    n: int,
    arms: list[tuple[float | None, float, float]],
    shares: list[float] | None = None,
    jitter: float = 1,
    wave: float = 0,
    ratio: float = 1,
) -> dict[str, np.ndarray]:
    """Weibull times, or a wave among a share of subjects; `ratio` is the first arm's hazard's."""
    arm = rng.choice(len(arms), n, p=shares)
    gap, stop, latest = np.array(arms, dtype=float)[arm].T
    entry = latest * rng.random(n)
    draw = rng.exponential(size=n) / np.where(arm == 0, ratio, 1)
    event = 12 * ((entry / 12) ** 1.5 + draw) ** (1 / 1.5)
    if wave:
        event = np.where(draw < -math.log1p(-wave), np.abs(rng.normal(12, 3, n)), 1e3)
    if np.isnan(gap).all():
        visits = (stop * rng.random(n))[:, None]
    else:
        count = int(np.max(stop[gap > 0] / gap[gap > 0]))
        visits = (np.arange(1, count + 1) + jitter * (rng.random((n, count)) - 0.5)) * gap[:, None]
        visits = np.where(visits <= stop[:, None], visits + entry[:, None], np.nan)
    left = np.where(visits < event[:, None], visits, entry[:, None]).max(axis=1)
    right = np.where(visits >= event[:, None], visits, np.inf).min(axis=1)
    left = np.where(gap == 0, np.minimum(event, stop), left)
    right = np.where(gap == 0, np.where(event <= stop, event, np.inf), right)
    return {"left": left, "right": right, "entry": entry, "arm": arm}


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time, and the answer."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), answer


def peers(n: int) -> None:
    from lifelines import KaplanMeierFitter

    data = pd.DataFrame(cohort(np.random.default_rng(n), n, [(4, 24, 0)]))
    left, right = data["left"].to_numpy(), data["right"].to_numpy()
    ours, fit = timed(lambda: cspl.npmle("interval(left, right) ~ 1", data), 9)
    seconds, other = timed(lambda: KaplanMeierFitter().fit_interval_censoring(left, right))
    curve = other.survival_function_.mean(axis=1)
    chance = curve.asof(left).to_numpy() - np.where(right < np.inf, curve.asof(right), 0)
    found = {"cspl": (ours, fit.llf), "lifelines": (seconds, np.log(chance).sum())}
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "rows.csv"), index=False)
        Path(folder, "fit.R").write_text(SURVFIT)
        printed = subprocess.check_output(["Rscript", "fit.R", "rows.csv"], cwd=folder)
    found["survfit"] = tuple(map(float, printed.split()))
    rows = [(k, format_seconds(s), f"{s / ours:,.0f}", f"{f:.3f}") for k, (s, f) in found.items()]
    print_table(("program", "time", "over cspl's", "log-likelihood"), rows, f"{n:,} intervals")


def large(n: int) -> None:
    rng, rows = np.random.default_rng(n), []
    for name, design in {
        "current status": {"arms": [(None, 24, 0)]},
        "intervals": {"arms": [(4, 24, 0)]},
        "intervals, 1% exact": {"arms": [(0, 24, 0), (8, 24, 0)], "shares": [0.01, 0.99]},
        "intervals, delayed entry": {"arms": [(4, 18, 12)]},
    }.items():
        data = cohort(rng, n, **design)
        formula = f"interval(left, right{', entry' * ('entry' in name)}) ~ 1"
        seconds, fit = timed(lambda: cspl.npmle(formula, data))  # noqa: B023
        rows.append((name, format_seconds(seconds), f"{len(fit.intervals):,}", fit.converged))
    print_table(("rows", "time", "masses", "converged"), rows, f"{n:,} rows")


def size(n: int, reps: int, ratio: float, scores: str) -> None:
    print(f"\nPercent rejected at 5%: {reps:,} samples of {n:,}, hazard ratio {ratio:g}, {scores}")
    print("\n| design | information | permutation |\n|---|---|---|")
    for k, (name, design) in enumerate(DESIGNS.items()):
        rng, rejected = np.random.default_rng([k, n]), np.zeros(2)
        for _ in range(reps):
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                data = cohort(rng, n, ratio=ratio, **design)
                fit = cspl.npmle("interval(left, right, entry) ~ arm", data)
                tests = fit.logrank(scores), fit.logrank(scores, variance="permutation")
            rejected += [test.pvalue < 0.05 for test in tests]
        print(f"| {name} |", *(f"{100 * count / reps:.1f} |" for count in rejected), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("peers", "large", "size"))
    parser.add_argument("--rows", type=int, help="by default 300, 10^6 and 200")
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--ratio", type=float, default=1, help="a hazard ratio, for power")
    parser.add_argument("--scores", choices=("sun", "finkelstein"), default="sun")
    given = parser.parse_args()
    print(hardware(), software(("cspl", "numpy", "scipy", "lifelines")), sep="\n")
    if given.part == "size":
        size(given.rows or 200, given.reps, given.ratio, given.scores)
    elif given.part == "peers":
        peers(given.rows or 300)
    else:
        large(given.rows or 10**6)
