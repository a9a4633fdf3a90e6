"""The bootstrap and fit_many on one core, in turns with another release.

pip install --no-deps --target FOLDER path/to/other/clone
python bench/releases.py --against FOLDER
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

from common import format_number, format_seconds, hardware, print_table, software

NHANES = "current_status(age, diabetes) ~ sex + race + s(bmi) + s(poverty)"
S1 = "current_status(time, status) ~ z1 + z2 + s(w1) + s(w2)"
GROUP = 400
QUIET = {"n_jobs": 1, "progress": False}
WORK = {
    "bootstrap": "{} draws on NHANES",
    "many": "`fit_many`, {} groups of 400",
    "arrays": "`fit_arrays` on each of those {} groups",
}


def prepared(work: str, count: int) -> Callable[[], object]:
    """A call that does the work, with whichever cspl is on the path."""
    import cspl

    if work == "bootstrap":
        people = cspl.datasets.load("nhanes")
        return lambda: cspl.bootstrap(NHANES, people, count, seed=1, **QUIET).bse
    data = cspl.simulate("S1", GROUP * count, 0, 1).assign(group=lambda d: d.index // GROUP)
    if work == "many":
        return lambda: cspl.fit_many(S1, data, by="group", **QUIET).table
    columns = (data[names].to_numpy() for names in ("time", "status", ["z1", "z2"], ["w1", "w2"]))
    groups = list(zip(*(c.reshape(count, GROUP, *c.shape[1:]) for c in columns), strict=True))
    return lambda: [
        cspl.fit_arrays(cspl.current_status(t, y), linear=z, smooth=w, **QUIET)
        for t, y, z, w in groups
    ]


def serve() -> None:
    """Time each request on standard input."""
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        work, count = json.loads(line)
        prepared(work, 2)()  # pays for the imports
        run = prepared(work, count)
        began = time.perf_counter()
        run()
        print(time.perf_counter() - began, flush=True)


def start(folder: str | None) -> subprocess.Popen[str]:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    environment |= {"PYTHONPATH": folder} if folder else {}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"], env=environment, text=True, **pipes
    )


def ask(process: subprocess.Popen[str], work: str, count: int) -> float:
    print(json.dumps([work, count]), file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", nargs="*", default=list(WORK), help=" ".join(WORK))
    parser.add_argument("--against", metavar="FOLDER", help="where another release is installed")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--groups", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve()
        return
    print(hardware(), software(), sep="\n")
    processes = [start(None)] + ([start(arguments.against)] if arguments.against else [])
    counts = {w: arguments.draws if w == "bootstrap" else arguments.groups for w in arguments.work}
    rounds = [
        {
            work: [ask(process, work, count) for process in processes]
            for work, count in counts.items()
        }
        for _ in range(arguments.rounds)
    ]
    for process in processes:
        process.communicate()
    rows = []
    for work, count in counts.items():
        times = [own[work] for own in rounds]
        row = [format_seconds(statistics.median(own)) for own in zip(*times, strict=True)]
        if arguments.against:
            ratios = [this / other for this, other in times]
            row += [format_number(f(ratios)) for f in (statistics.median, min, max)]
        rows.append([WORK[work].format(f"{count:,}"), *row])
    header = ["work", "this release", "the other", "ratio", "least", "most"]
    print_table(header[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
