"""Fit cohorts that are streamed from Parquet, or spread over Dask workers.

    python bench/large_data.py stream    # 10^7 and 10^8 rows: time per row and peak memory
    python bench/large_data.py dask      # bytes per pass, and two workers against one

Both write scenario S1 to a scratch folder, which is removed afterwards.
"""

import argparse
import json
import pickle
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from common import format_seconds, hardware, print_table, software

import cspl
from cspl._api.partitioned import DEFAULT_BUDGET
from cspl._api.study import open_study
from cspl._fitting.problem import build_problem, take_census
from cspl._options import Options
from cspl._simulate import SCENARIOS, simulate_columns
from cspl._sources.streamed import Streamed

FORMULA = "current_status(time, status) ~ z1 + z2 + s(w1) + s(w2)"
DISK_BYTES_PER_ROW = 100  # S1 takes about 34, and the fit's scratch files 59
GROUP_ROWS = 1_000_000
MEMORY_LIMIT = 512 << 20
TIME_TOLERANCE = 0.3
MIB = 1 << 20


@contextmanager
def cohort_on_disk(n_rows: int, file_rows: int, scratch: str | None) -> Iterator[Path]:
    """A folder of Parquet files, written without holding more than a row group."""
    parent = scratch or tempfile.gettempdir()
    needed, free = n_rows * DISK_BYTES_PER_ROW + (1 << 30), shutil.disk_usage(parent).free
    if free < needed:
        sys.exit(f"{parent} has {free / 1e9:.1f} GB free, and {needed / 1e9:.1f} GB are needed.")
    rng = np.random.default_rng(7)
    with tempfile.TemporaryDirectory(prefix="cspl-bench-", dir=parent) as folder:
        schema = pa.table(simulate_columns("S1", 1, seed=0)).schema
        for index, first in enumerate(range(0, n_rows, file_rows)):
            size = min(file_rows, n_rows - first)
            with pq.ParquetWriter(Path(folder, f"part-{index}.parquet"), schema) as writer:
                for done in range(0, size, GROUP_ROWS):
                    columns = simulate_columns("S1", min(GROUP_ROWS, size - done), seed=rng)
                    writer.write_table(pa.table(columns))
        yield Path(folder)


def peak_memory() -> int:
    """The greatest resident size of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would start from the parent's size
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) << 10
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def fit_and_report(arguments: argparse.Namespace) -> None:
    """Runs in a child process, so that the peak is the fit's alone."""
    options = {"memory": arguments.memory, "n_jobs": arguments.jobs, "progress": False}
    cspl.fit(FORMULA, cspl.simulate("S1", 2000, seed=0))  # the imports are not timed
    began = time.perf_counter()
    fit = cspl.fit(FORMULA, arguments.folder, **options)
    seconds, peak = time.perf_counter() - began, peak_memory()
    rows = open_study(FORMULA, arguments.folder, Options.parse(options)).rows
    report = {
        "seconds": seconds,
        "peak": peak,
        "passes": fit.n_passes,
        "streamed": isinstance(rows, Streamed),
        "converged": bool(fit.converged),
        "error": float(np.abs((fit.params - SCENARIOS["S1"].beta) / fit.bse).max()),
    }
    print(json.dumps(report))


def stream(arguments: argparse.Namespace) -> bool:
    table, reports = [], []
    for n_rows in arguments.rows or [10**7, 10**8]:
        with cohort_on_disk(n_rows, 10 * GROUP_ROWS, arguments.scratch) as folder:
            command = [sys.executable, __file__, "child", "--folder", str(folder)]
            command += ["--memory", arguments.memory, "--jobs", str(arguments.jobs)]
            report = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            on_disk = sum(path.stat().st_size for path in folder.iterdir())
        reports.append(report | {"per_row": report["seconds"] / n_rows})
        table.append(
            [
                f"{n_rows:,}",
                f"{on_disk / MIB:,.0f}",
                "streamed" if report["streamed"] else "kept",
                report["passes"],
                format_seconds(report["seconds"]),
                f"{reports[-1]['per_row'] * 1e9:.0f}",
                f"{report['peak'] / MIB:.0f}",
                f"{report['error']:.2f}",
            ]
        )
    header = ["rows", "MiB on disk", "data", "passes", "fit", "ns per row", "peak MiB"]
    print_table([*header, "beta's error in SE"], table, f"Parquet, memory={arguments.memory}")
    ratio = reports[-1]["per_row"] / reports[0]["per_row"]
    checks = {
        "every fit was streamed and converged": all(
            report["streamed"] and report["converged"] for report in reports
        ),
        "peak memory is under 512 MiB": max(report["peak"] for report in reports) < MEMORY_LIMIT,
        f"time per row is at most 30% above the first size's (ratio {ratio:.2f})": (
            ratio <= 1 + TIME_TOLERANCE
        ),
    }
    print()
    for claim, holds in checks.items():
        print("pass:" if holds else "FAIL:", claim)
    return all(checks.values())


def loopback_bytes() -> int:
    """Everything that this machine has sent to itself, headers and other programs included."""
    counters = psutil.net_io_counters(pernic=True)
    return sum(c.bytes_sent for name, c in counters.items() if name.lower().startswith("lo"))


def measure_cluster(folder: Path, workers: int, reps: int) -> dict[str, Any]:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster):
        frame = dd.read_parquet(folder, split_row_groups=False)
        options = Options.parse({"progress": False})
        study = open_study(FORMULA, frame, options)  # this also has the workers import cspl
        problem = build_problem(
            *take_census(study.rows, study.terms, options), study.terms, options
        )
        theta = problem.design.start(problem.link)
        sums = problem.evaluate(theta)
        passes, sent = [], []
        for _ in range(5 * reps):
            began, before = time.perf_counter(), loopback_bytes()
            problem.evaluate(theta)
            passes.append(time.perf_counter() - began)
            sent.append(loopback_bytes() - before)
        del study, problem
        fits = []
        for _ in range(reps):
            began = time.perf_counter()
            cspl.fit(FORMULA, frame, progress=False)
            fits.append(time.perf_counter() - began)
    return {
        "fit": statistics.median(fits),
        "pass": statistics.median(passes),
        "sent": statistics.median(sent),
        "coefficients": sums.score.size,
        "sums": len(pickle.dumps(sums)),
    }


def dask(arguments: argparse.Namespace) -> bool:
    for n_rows in arguments.rows or [10**7]:
        file_rows = -(-n_rows // arguments.partitions)
        with cohort_on_disk(n_rows, file_rows, arguments.scratch) as folder:
            found = {count: measure_cluster(folder, count, arguments.reps) for count in (1, 2)}
        table = [
            [
                count,
                *(format_seconds(own[key]) for key in ("fit", "pass")),
                *(f"{found[1][key] / own[key]:.2f}" for key in ("fit", "pass")),
                f"{own['sent']:,.0f}",
            ]
            for count, own in found.items()
        ]
        print_table(
            ["workers", "fit", "pass", "fit's speed-up", "pass's speed-up", "bytes per pass"],
            table,
            f"Dask, {n_rows:,} rows in {arguments.partitions} partitions, "
            f"{found[1]['coefficients']} coefficients; one set of sums is {found[1]['sums']:,} "
            "bytes. Bytes per pass are all loopback traffic, so run nothing else.",
        )
    return True


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["stream", "dask", "child"])
    parser.add_argument("--rows", nargs="+", type=lambda text: int(float(text)), help="as in 1e7")
    parser.add_argument("--memory", default=f"{DEFAULT_BUDGET // MIB}MiB", help="the budget")
    parser.add_argument("--jobs", type=int, default=-1, help="threads for streaming")
    parser.add_argument("--partitions", type=int, default=10)
    parser.add_argument("--reps", type=int, default=3, help="Dask fits to take the median of")
    parser.add_argument("--scratch", help="where to write; it should be a disk, not memory")
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.part == "child":
        fit_and_report(arguments)
        return
    print(hardware(), software(("cspl", "numpy", "pyarrow", "distributed")), sep="\n")
    parts = [part for part in (stream, dask) if arguments.part in (None, part.__name__)]
    outcomes = [part(arguments) for part in parts]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
