"""Time a small `cspl fit` and the reading of a very wide CSV, each beside pandas."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import cspl

FORMULA = "current_status(age, diabetes) ~ sex + race + s(bmi)"


def race(title: str, repeats: int, contenders: dict[str, Callable[[], object]]) -> None:
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, work in contenders.items():
            began = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - began)
    print(title)
    for name, own in seconds.items():
        print(f"  {name:24}{statistics.median(own):.2f} s ({min(own):.2f} to {max(own):.2f})")


def python(*arguments: str) -> Callable[[], object]:
    command = [sys.executable, "-P", *arguments]
    return lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, wide = Path(folder, "small.csv"), Path(folder, "wide.csv")
        cspl.datasets.load("nhanes").head(400).to_csv(small, index=False)
        processes = {
            "cspl fit": python("-m", "cspl", "fit", str(small), FORMULA),
            "import pandas": python("-c", "import pandas"),
        }
        race("A new process, on 400 rows", 9, processes)

        values = np.random.default_rng(0).integers(1, 100, (100, 50_000))
        values[:, 1] %= 2
        lines = [[f"v{j}" for j in range(50_000)], *values.tolist()]
        wide.write_text("\n".join(",".join(map(str, line)) for line in lines))
        readers = {
            "cspl.fit": lambda: cspl.fit("current_status(v0, v1) ~ v49999", wide),
            "read_csv": lambda: pd.read_csv(wide),
            "read_csv with usecols": lambda: pd.read_csv(wide, usecols=["v0", "v1", "v49999"]),
        }
        race("100 rows of 50,000 columns", 3, readers)


if __name__ == "__main__":
    main()
