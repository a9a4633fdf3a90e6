"""Time cspl beside each installed peer, on the same data and with the same basis size.

    python bench/speed.py                        # every section
    python bench/speed.py sizes --rows 400 10000 --peers bam

Fits are of proportional hazards, with standard errors, on one thread unless a row says otherwise.
Only the fit is timed, after a warm-up. The exit status is 1 if any program failed.
"""

import argparse
import sys
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from common import format_number, format_seconds, hardware, software
from timing import cohorts
from timing.contenders import PEERS, PYTHON_PEERS, is_installed, ours, peer, r_blas, r_version
from timing.race import Contender, race
from timing.report import LEGEND, print_ceiling, print_pass, print_race

# Beyond these sizes a peer's current status fit takes more than seconds.
MAX_ROWS = {"bam": 10**9, "gam": 10**4, "scam": 10**4, "pyGAM": 10**4, "lifelines": 10**4}
GROUP_ROWS = 400
VISITS = 4


@dataclass
class Run:
    """The settings of one invocation, and its scratch folder."""

    scratch: Path
    peers: list[str]
    rows: list[int] | None
    rounds: int
    budget: float
    failures: list[str] = field(default_factory=list)

    def store(self, columns: cohorts.Columns) -> Path:
        """Write a cohort where the workers can read it."""
        return cohorts.write(columns, Path(tempfile.mkdtemp(dir=self.scratch)) / "cohort")

    def rivals(self, names: list[str], folder: Path) -> list[Contender]:
        """Those of these peers that take part."""
        return [peer(name, folder) for name in names if name in self.peers]

    def compare(self, title: str, contenders: list[Contender], *unlisted: Contender) -> None:
        """Race the contenders and print their table."""
        everyone = [*contenders, *unlisted]
        race(everyone, self.rounds, self.budget)
        self.failures += [f"{title}: {each.name}" for each in everyone if each.failed]
        print_race(title, contenders)


def against_peers(run: Run, title: str, columns: cohorts.Columns, peers: list[str]) -> None:
    n, folder = len(columns["z1"]), run.store(columns)
    fit, one_pass = ours("fit_arrays", "arrays", folder), ours("one pass", "one_pass", folder)
    contenders = [fit, ours("fit (formula)", "formula", folder), *run.rivals(peers, folder)]
    run.compare(f"{title}, {n:,} rows, k = {cohorts.basis_size(n)}", contenders, one_pass)
    print_pass(fit, one_pass, n)


def sizes(run: Run) -> None:
    for n in run.rows or [400, 10**4, 10**5, 10**6]:
        against_peers(run, "S1", cohorts.s1(n), [p for p, most in MAX_ROWS.items() if n <= most])


def wide(run: Run) -> None:
    for n in run.rows or [10**6]:
        against_peers(run, "30 linear columns and 5 smooths", cohorts.wide(n), ["bam"])


def registry(run: Run) -> None:
    for n in run.rows or [10**7]:
        folder = run.store(cohorts.registry(n))
        for label, factors in (("categories", "category"), ("text", "object")):
            contenders = [
                ours("fit (formula)", "registry", folder, factors=factors),
                ours("pandas' groupby", "registry", folder, factors=factors, count_only=True),
            ]
            run.compare(f"A registry of {n:,} rows, with factors as {label}", contenders)


def threads(run: Run) -> None:
    for n in run.rows or [10**6]:
        folder = run.store(cohorts.s1(n))
        contenders = [ours(f"n_jobs={jobs}", "arrays", folder, n_jobs=jobs) for jobs in (2, 1)]
        pair = ours("two at once", "two_at_once", folder, of="arrays")
        run.compare(f"Threads, {n:,} rows", contenders, pair)
        print_ceiling(contenders[1], pair)


def many(run: Run) -> None:
    for n in run.rows or [2000 * GROUP_ROWS]:
        groups = max(n // GROUP_ROWS, 1)
        folder = run.store(cohorts.with_labels(cohorts.s1(groups * GROUP_ROWS), group=groups))
        two, one = (ours(f"n_jobs={j}", "many", folder, n_jobs=j, cold=True) for j in (2, 1))
        # The first call pays for imports and for starting workers.
        pair = ours("two at once", "two_at_once", folder, of="many", cold=True)
        race([two, one, pair], run.rounds + 1, run.budget, min_turns=2)
        run.failures += [f"fit_many: {each.name}" for each in (two, one, pair) if each.failed]
        for label, turns in (("first call", slice(1)), ("later calls", slice(1, None))):
            # Memory is left out because it is spread over processes.
            part = [replace(c, times=c.times[turns], peak_bytes=float("nan")) for c in (two, one)]
            print_race(f"fit_many, {groups:,} groups of {GROUP_ROWS}, {label}", part)
        print(f"\nOn one core a group takes {format_seconds(part[1].median / groups)}.")
        print_ceiling(one, pair)


def scaling(run: Run) -> None:
    counts = run.rows or [10**6, 10**7]
    folders = [run.store(cohorts.s1(n)) for n in counts]
    contenders = [
        replace(ours(f"{n:,} rows", "arrays", folder), comparable=False)
        for n, folder in zip(counts, folders, strict=True)
    ]
    run.compare("Scaling of fit_arrays", contenders)
    print()
    for contender, folder in zip(contenders, folders, strict=True):
        size = sum(path.stat().st_size for path in folder.iterdir())
        print(
            f"{contender.name}: the input is {size / 2**20:,.1f} MiB, and the fit adds "
            f"{format_number(contender.peak_bytes / size)} times that."
        )


def intervals(run: Run) -> None:
    for n in run.rows or [10**5]:
        against_peers(run, f"S1 with {VISITS} visits", cohorts.s1(n, VISITS), ["lifelines"])
    for n in run.rows or [10**6]:
        columns = cohorts.s1(n)
        visited = ours(f"{VISITS} visits", "arrays", run.store(cohorts.s1(n, VISITS)))
        contenders = [
            ours("current status", "arrays", run.store(columns)),
            ours("the same, as intervals", "arrays", run.store(cohorts.as_intervals(columns))),
            replace(visited, comparable=False),
        ]
        run.compare(f"Kinds of response, {n:,} rows", contenders)


def survival(run: Run) -> None:
    for n in run.rows or [3 * 10**5]:
        against_peers(run, "Right-censored times", cohorts.weibull(n), ["coxph", "survreg"])
        against_peers(run, f"{VISITS} visits, no smooths", cohorts.weibull(n, VISITS), ["survreg"])


def studies(run: Run) -> None:
    for n in run.rows or [10**6]:
        folder = run.store(cohorts.with_labels(cohorts.s1(n), site=10, id=n // 10))
        contenders = [
            ours("plain", "formula", folder),
            ours("10 strata", "formula", folder, extra_terms=" + strata(site)"),
            ours(f"{n // 10:,} clusters", "formula", folder, cluster="id"),
        ]
        run.compare(f"Study designs, {n:,} rows", contenders)


SECTIONS = {
    f.__name__: f
    for f in (sizes, wide, registry, threads, many, scaling, intervals, survival, studies)
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--rows", nargs="+", type=int, help="replace the sections' own sizes")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all")
    parser.add_argument("--rounds", type=int, default=7, help="turns for each fit (default: 7)")
    parser.add_argument(
        "--budget", type=float, default=8, help="seconds after which a fit gets no more turns"
    )
    arguments = parser.parse_args()
    for section in set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {section!r}; choose from {', '.join(SECTIONS)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    peers = [name for name in arguments.peers if is_installed(name)]
    versions = [software(["cspl", "numpy", "scipy", *PYTHON_PEERS.values()])]
    versions += [
        f"{name} {r_version(name)}" for name in ("mgcv", "scam", "survival") if r_version(name)
    ]
    print(hardware(), ", ".join(versions), sep="\n")
    if r_blas():
        print(f"R's BLAS: {r_blas()}")
    if absent := [name for name in arguments.peers if name not in peers]:
        print(f"Not installed: {', '.join(absent)}")
    print(f"\n{LEGEND}", flush=True)

    failures = []
    for section in arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory(prefix="cspl-speed-") as scratch:
            run = Run(Path(scratch), peers, arguments.rows, arguments.rounds, arguments.budget)
            SECTIONS[section](run)
            failures += run.failures
    if failures:
        sys.exit("\nFailed:\n" + "\n".join(failures))


if __name__ == "__main__":
    main()
