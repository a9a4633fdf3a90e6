"""Sizes of tests and coverages of intervals, on every design in bench/calibration."""

import argparse
import importlib
import math
import pkgutil
import sys
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))  # `python -P`, which measures another cspl, leaves it out

from calibration import Design  # noqa: E402
from common import print_table, software  # noqa: E402


def designs(only: list[str]) -> Iterator[Design]:
    """Those of the named modules, and those whose name contains one of the texts."""
    modules = [found.name for found in pkgutil.iter_modules([str(HERE / "calibration")])]
    texts = [text for text in only if text not in modules]
    for name in modules:
        is_wanted = not only or name in only
        if is_wanted or texts:
            for design in importlib.import_module(f"calibration.{name}").DESIGNS:
                if is_wanted or any(text in design.name for text in texts):
                    yield design


def describe(values: list) -> str:
    """The mean of the replicates, with its Monte Carlo error in brackets."""
    found = np.array(values)
    if found.dtype != bool:
        error = found.std(ddof=1) / math.sqrt(len(found)) if len(found) > 1 else math.nan
        return f"{found.mean():.4g} ({error:.2g})"
    rates = found.mean(axis=0)
    ends = [rates] if found.ndim == 1 else [rates.min(), rates.max()]
    return " to ".join(
        f"{100 * rate:.1f}% ({100 * math.sqrt(rate * (1 - rate) / len(found)):.1f})"
        for rate in ends
    )


def run(design: Design, scale: float) -> Iterator[tuple[str, str, int, str]]:
    """The design's rows of the table."""
    measured = defaultdict(list)
    for replicate in range(max(2, round(design.reps * scale))):
        rng = np.random.default_rng([zlib.crc32(design.name.encode()), replicate])
        with warnings.catch_warnings(action="ignore"):
            for name, value in design.measure(rng).items():
                if not np.isnan(value).any():
                    measured[name].append(value)
    for row, (name, values) in enumerate(measured.items()):
        yield "" if row else design.name, name, len(values), describe(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="MODULE_OR_NAME",
        help="a module of bench/calibration, or part of a design's name; may be repeated",
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replicates")
    options = parser.parse_args()
    chosen = list(designs(options.only))
    if not chosen:
        parser.error(f"no module or design matches {options.only}")
    print(software())
    rows = [row for design in chosen for row in run(design, options.scale)]
    print_table(("Design", "Measure", "Data sets", "Result (Monte Carlo error)"), rows)


if __name__ == "__main__":
    main()
