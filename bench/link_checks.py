"""Size and power of the link tests, and coverage with a free alpha.

    python bench/link_checks.py [--reps 1000] [--store FILE [--seconds 60]]

The data sets rotate through scenarios S1 to S3. With --store, finished data sets are kept in a
file, so a run that --seconds cut short resumes where it stopped.
"""

import argparse
import json
import math
import time
import warnings
from pathlib import Path

import numpy as np
from common import hardware, print_table, software

import cspl
from cspl._links import Link
from cspl._simulate import SCENARIOS, simulate_columns

FORMULA = "current_status(time, status) ~ z1 + z2 + s(w1) + s(w2)"
ROWS = 2000
LEVEL = 0.05

Events = dict[str, bool]


def weak_effects(alpha: int, rng: np.random.Generator) -> Events:
    """A hard case: small effects, and a baseline that is straight under the other link."""
    z, w, time = rng.normal(size=ROWS), rng.uniform(-1, 1, ROWS), rng.exponential(size=ROWS)
    link = Link.parse(float(alpha))
    eta = link.of(Link.parse(1.0 - alpha).cdf(1.5 * np.log(time)))
    status = rng.random(ROWS) < link.cdf(eta + 0.3 * z + 0.3 * np.sin(2 * w))
    data = {"time": time, "status": status, "z": z, "w": w}
    profile = cspl.profile_link("current_status(time, status) ~ z + s(w)", data)
    events = {"weak effects: not converged": not profile.converged}
    if profile.converged:
        events["weak effects: true link rejected"] = (profile.p_ph, profile.p_po)[alpha] <= LEVEL
    return events


def replicate(number: int, alpha: int) -> Events:
    """What happened in one data set, as named events."""
    scenario = list(SCENARIOS)[number % len(SCENARIOS)]
    rng = np.random.default_rng([number, alpha])
    data = simulate_columns(scenario, ROWS, alpha, rng)
    profile = cspl.profile_link(FORMULA, data)
    free = cspl.fit(FORMULA, data, link="estimate")
    if not (profile.converged and free.converged):
        return {"not converged": True}
    lower, upper = profile.conf_int()
    events = {
        "not converged": False,
        "link test rejects PH": profile.p_ph <= LEVEL,
        "link test rejects PO": profile.p_po <= LEVEL,
        "interval covers alpha": lower <= alpha <= upper,
    }
    errors = np.abs(free.params.to_numpy() - SCENARIOS[scenario].beta) / free.bse.to_numpy()
    events |= {f"free alpha covers beta{k + 1}": z <= 1.959964 for k, z in enumerate(errors)}
    if number % 2:
        events |= weak_effects(alpha, rng)
    return {name: bool(value) for name, value in events.items()}


def rate(records: tuple[Events, ...], name: str) -> str:
    values = [record[name] for record in records if name in record]
    share = np.mean(values)
    return f"{100 * share:.1f} ({100 * math.sqrt(share * (1 - share) / len(values)):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--reps", type=int, default=1000, help="data sets for each true link")
    parser.add_argument("--store", type=Path, help="a file of finished data sets")
    parser.add_argument("--seconds", type=float, default=math.inf, help="stop after this long")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # failures are counted instead
    store, deadline = arguments.store, time.monotonic() + arguments.seconds
    done = json.loads(store.read_text()) if store and store.exists() else []
    while len(done) < arguments.reps and time.monotonic() < deadline:
        done.append([replicate(len(done), alpha) for alpha in (0, 1)])
    if store:
        store.write_text(json.dumps(done))
    done = done[: arguments.reps]
    print(hardware(), software(), sep="\n")
    names = dict.fromkeys(name for pair in done for record in pair for name in record)
    print_table(
        ["event", "PH is true", "PO is true"],
        [[name, *(rate(records, name) for records in zip(*done, strict=True))] for name in names],
        f"Percent of {len(done):,} data sets of {ROWS:,} rows (Monte Carlo error)",
    )


if __name__ == "__main__":
    main()
