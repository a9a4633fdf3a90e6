"""Size and power of the goodness-of-fit test, for every kind of follow-up.

    python bench/goodness_of_fit.py [--reps 1000] [--seconds 600] [--only TEXT ...] [--axes]

Unless a design says otherwise it has 1,000 subjects, followed to time 20, and the predictor
1.5 log(t / 10) + 0.5 x + 0.5 g + 0.5 sin(2 w), with x normal, g binary and w uniform.
"""

import argparse
import itertools
import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from common import hardware, print_table, software

import cspl
from cspl._links import Link
from cspl._simulate import SCENARIOS, simulate_columns

PATHS = 399
POWER_EVERY = 10  # power needs less precision than size
LEVEL = 0.05
GRID = np.linspace(1e-6, 20, 2001)


@dataclass(frozen=True)
class Design:
    """How subjects are drawn, followed and fitted."""

    seen: str  # "status", "grid", "visits", "exact", or "paper" for scenarios S1 to S3
    n: int = 1000
    baseline: str = "weibull"
    shift: float = 0.0  # of the predictor, to make events rare
    unequal: bool = False  # follow-up ends at time 9 where g is 1
    late: float = 0.0  # the share who enter between times 1 and 8
    square: float = 0.0  # the coefficient of x^2
    terms: str = "x + g + s(w)"
    options: dict[str, Any] = field(default_factory=dict)
    other_link: bool = False
    axis: str | None = None  # where the misfit should show, if there is one


PAPER = {"seen": "paper", "n": 2000, "terms": "z1 + z2 + s(w1) + s(w2)"}
WAVE = {"n": 2000, "baseline": "wave", "shift": -3, "unequal": True}
WAVE["options"] = {"knots": {"eta": [4, 5, 6, 7, 8, 10, 14]}}  # so that the model is true
CROSSING = {"n": 2000, "baseline": "crossing", "terms": "x + g", "axis": "time by g"}
DESIGNS = {
    "current status, S1 to S3": Design(**PAPER),
    "current status, rare events": Design("status", 2000, shift=-4),
    "grid of visits": Design("grid"),
    "irregular visits": Design("visits"),
    "irregular visits, 200 subjects": Design("visits", 200),
    "exact times": Design("exact"),
    "exact times, strata": Design("exact", terms="x + s(w) + strata(g)"),
    "rare events, exact": Design("exact", 2000, shift=-4.5),
    "rare wave, unequal follow-up, grid": Design("grid", **WAVE),
    "rare wave, unequal follow-up, exact": Design("exact", **WAVE),
    "half enter late, visits": Design("visits", late=0.5),
    "all enter late, exact": Design("exact", late=1.0),
    "the other link, S1 to S3": Design(**PAPER, other_link=True, axis="linear predictor"),
    "w1 as linear, S1 to S3": Design(**PAPER | {"terms": "z1 + z2 + w1 + s(w2)"}, axis="w1"),
    "0.25 x^2 left out, visits": Design("visits", square=0.25, axis="x"),
    "0.25 x^2 left out, exact": Design("exact", square=0.25, axis="x"),
    "straight eta on a wave, grid": Design(
        "grid", baseline="wave", options={"smoothing": {"eta": math.inf}}, axis="time"
    ),
    "one knot on a wave, exact": Design(
        "exact", baseline="wave", options={"knots": {"eta": 1}}, axis="time"
    ),
    "shape 2 or 0.8, current status": Design("status", **CROSSING),
    "shape 2 or 0.8, visits": Design("visits", **CROSSING),
}


def event_times(design: Design, errors: Any, g: Any) -> Any:
    """The times at which eta reaches these values."""
    if design.baseline == "wave":
        eta = np.log(0.002 * GRID + 0.5 / (1 + np.exp(7 - GRID) ** 1.5) * GRID / (GRID + 0.1))
        return np.interp(errors, eta, GRID, right=np.inf)
    return 10 * np.exp(errors / (np.where(g, 2, 0.8) if design.baseline == "crossing" else 1.5))


def draw(design: Design, link: Link, rng: np.random.Generator) -> tuple[str, dict[str, Any]]:
    """A response's formula, and a data set."""
    n = design.n
    if design.seen == "paper":
        scenario = str(rng.choice(list(SCENARIOS)))
        return "current_status(time, status)", simulate_columns(scenario, n, link.alpha, rng)
    x, g, w = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(-1.5, 1.5, n)
    effect = 0.5 * x + design.square * x**2 + design.shift
    if design.baseline != "crossing":
        effect += 0.5 * g + 0.5 * np.sin(2 * w)
    event = event_times(design, link.of(rng.random(n)) - effect, g)
    data = {"x": x, "g": g, "w": w}
    if design.seen == "status":
        seen = rng.uniform(1, 20, n)
        return "current_status(time, status)", data | {"time": seen, "status": event <= seen}
    entry = rng.uniform(1, 8, n) * (rng.random(n) < design.late)
    end = np.where(design.unequal & (g == 1), 9, 20.0)
    if design.seen == "exact":
        end = np.minimum(end, entry + rng.exponential(40, n))
        left, right = np.minimum(event, end), np.where(event <= end, event, np.inf)
    else:
        gaps = np.full((n, 10), 2.0) if design.seen == "grid" else rng.uniform(0.5, 6, (n, 10))
        visits = entry[:, None] + gaps.cumsum(axis=1)
        made = visits <= end[:, None]
        left = np.where(made & (visits < event[:, None]), visits, entry[:, None]).max(axis=1)
        right = np.where(made & (visits >= event[:, None]), visits, np.inf).min(axis=1)
    data |= {"left": left, "right": right, "entry": entry}
    return "interval(left, right, entry)", {k: v[event > entry] for k, v in data.items()}


def pvalues(design: Design, alpha: int, number: int) -> dict[str, float]:
    """One data set's p-values, or none if its fit did not converge."""
    rng = np.random.default_rng([number, alpha])
    response, data = draw(design, Link(float(alpha)), rng)
    link = 1 - alpha if design.other_link else alpha
    fit = cspl.fit(f"{response} ~ {design.terms}", data, link=link, **design.options)
    if not fit.converged:
        return {}
    check = fit.goodness_of_fit(data, PATHS, rng)
    return {"overall": check.pvalue} | {name: p.pvalue for name, p in check.processes.items()}


def rate(records: list[dict[str, float]], name: str) -> str:
    rejected = [record[name] <= LEVEL for record in records if name in record]
    share = np.mean(rejected)
    return f"{100 * share:.1f} ({100 * math.sqrt(share * (1 - share) / len(rejected)):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--reps", type=int, default=1000, help="data sets for each size and link")
    parser.add_argument("--only", nargs="+", default=[""], help="designs whose names hold these")
    parser.add_argument("--axes", action="store_true", help="also show each axis's own test")
    parser.add_argument("--seconds", type=float, default=math.inf, help="stop after this long")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # failures are counted instead
    chosen = [name for name in DESIGNS if any(text in name for text in arguments.only)]
    found: dict[str, tuple[list[Any], ...]] = {name: ([], []) for name in chosen}
    done, deadline = 0, time.monotonic() + arguments.seconds
    while done < arguments.reps and time.monotonic() < deadline:
        for name, alpha in itertools.product(chosen, (0, 1)):
            if DESIGNS[name].axis is None or done % POWER_EVERY == 0:
                found[name][alpha].append(pvalues(DESIGNS[name], alpha, done))
        done += 1
    rows = []
    for name, (ph, po) in found.items():
        axes = max(ph, key=len) if arguments.axes else filter(None, ["overall", DESIGNS[name].axis])
        for axis in axes:
            rates = (rate(records, axis) for records in (ph, po, ph + po))
            rows.append([name, axis, *rates, (ph + po).count({})])
    print(hardware(), software(), sep="\n")
    title = f"Percent rejected of {done:,} data sets a link, or a tenth as many for power"
    print_table(["design", "test", "PH", "PO", "both", "not converged"], rows, title)


if __name__ == "__main__":
    main()
