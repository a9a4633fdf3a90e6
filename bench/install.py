"""Time each step of the README's first command, in a fresh clone. It takes minutes."""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

from common import format_number, format_seconds, hardware, print_table


def timed_steps(repository: Path) -> list[tuple[str, float, float]]:
    """Each step with its elapsed and its processor seconds, and then their totals."""
    unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    steps = []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", repository, folder], check=True)
        command = Path(folder, "README.md").read_text().partition("```sh\n")[2].splitlines()[0]
        for step in command.split(" && "):
            began, used = time.perf_counter(), sum(os.times()[2:4])
            subprocess.run(
                step, shell=True, check=True, cwd=folder, env=environment, stdout=subprocess.DEVNULL
            )
            steps.append((f"`{step}`", time.perf_counter() - began, sum(os.times()[2:4]) - used))
    return [*steps, ("all", sum(s[1] for s in steps), sum(s[2] for s in steps))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="a clone of another release")
    arguments = parser.parse_args()
    print(hardware())
    totals = []
    for repository in filter(None, (Path(__file__).resolve().parents[1], arguments.against)):
        steps = timed_steps(repository)
        rows = [[name, *map(format_seconds, seconds)] for name, *seconds in steps]
        print_table(["step", "elapsed", "processor"], rows, str(repository))
        totals.append(steps[-1][1])
    if arguments.against:
        print(f"\nThis release takes {format_number(totals[0] / totals[1])} of the other's time.")


if __name__ == "__main__":
    main()
