"""A cohort's fit beside a current status fit of as many inspections, on one thread.

Every covariate changes at every visit. The fits take turns, and the times are medians.
"""

import argparse
import time
import warnings

import numpy as np
from calibration.visits import Cohort
from common import format_seconds, hardware, print_table, software

import cspl

SUBJECTS = 100_000


def seconds(formula: str, data: object) -> float:
    start = time.perf_counter()
    cspl.fit(formula, data, n_jobs=1, progress=False)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds, rng = parser.parse_args().rounds, np.random.default_rng(0)
    print(hardware(), software(), sep="\n")
    warnings.simplefilter("ignore", cspl.DataWarning)
    sound, erring = Cohort(SUBJECTS).draw(rng), Cohort(SUBJECTS, accuracy=(0.85, 0.97)).draw(rng)
    plain, errors = "current_status(time, status)", "sensitivity=0.85, specificity=0.97"
    tasks = {  # the response and its rows; those of the current status fit
        "visits": ("visits(id, time, status)", sound, plain, sound),
        "visits, shuffled": ("visits(id, time, status)", sound.sample(frac=1), plain, sound),
        "visits, test error": (
            f"visits(id, time, status, {errors})",
            erring,
            f"current_status(time, status, {errors})",
            erring,
        ),
        "start-stop": (
            "interval(left, right, start, id)",
            Cohort(SUBJECTS, late=0).draw(rng),
            plain,
            sound,
        ),
    }
    table = []
    for terms in ("dose + treated", "dose + treated + s(w)"):
        for name, (response, data, other, source) in tasks.items():
            inspections = source[source.time > 0].drop(columns="id").sample(frac=1)
            turns = (f"{response} ~ {terms}", data), (f"{other} ~ {terms}", inspections)
            times = np.median([[seconds(*own) for own in turns] for _ in range(rounds)], axis=0)
            table.append((name, terms, *map(format_seconds, times), f"{times[0] / times[1]:.1f}"))
    print_table(("Data", "Terms", "Time", "Current status", "Ratio"), table)


if __name__ == "__main__":
    main()
