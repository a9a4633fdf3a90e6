"""Simulated cohorts, stored as raw float64 columns so that Python and R read the same numbers.

A column's name gives its role: z1, z2, ... are linear, w1, w2, ... are smooth, and `factor` is a
categorical covariate. `site`, `id` and `group` enter only the fits that ask for them.
"""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

Columns = dict[str, np.ndarray]
SEED = 2024


def basis_size(n: int) -> int:
    """The number of cubic B-splines that cspl gives each curve by default."""
    return min(math.ceil(n ** (1 / 3)), 40) + 4


def numbered(columns: Mapping[str, object], letter: str) -> list[str]:
    """The names made of this letter and a number, in numerical order."""
    names = (name for name in columns if name[0] == letter and name[1:].isdigit())
    return sorted(names, key=lambda name: int(name[1:]))


def s1(n: int, visits: int | None = None) -> Columns:
    """Scenario S1 under proportional hazards."""
    from cspl._simulate import simulate_columns

    return simulate_columns("S1", n, seed=SEED, visits=visits)


def wide(n: int) -> Columns:
    """S1 widened to 5 smooths and 30 linear columns: 11 numbers and a factor of 20 levels."""
    from cspl._simulate import SCENARIOS

    rng = np.random.default_rng(SEED + 1)
    columns = s1(n)
    columns |= {f"z{j}": rng.standard_normal(n) for j in range(3, 12)}
    columns |= {f"w{j}": rng.uniform(-1, 1, n) for j in range(3, 6)}
    columns["factor"] = rng.integers(0, 20, n)

    truth = SCENARIOS["S1"]
    slopes = [*truth.beta, *np.linspace(-0.2, 0.2, 9)]
    curves = [*truth.phi, lambda w: w**2 - 1 / 3, lambda w: np.cos(np.pi * w) / 2, lambda w: w**3]
    predictor = truth.eta(columns["time"]) + np.linspace(-0.5, 0.5, 20)[columns["factor"]]
    for name, slope in zip(numbered(columns, "z"), slopes, strict=True):
        predictor += slope * columns[name]
    for name, curve in zip(numbered(columns, "w"), curves, strict=True):
        predictor += curve(columns[name])
    columns["status"] = np.exp(predictor) >= rng.standard_exponential(n)
    return columns


def registry(n: int) -> Columns:
    """Whole-year ages, a binary covariate, and factors of 10 and 5 levels: 18,000 distinct rows."""
    rng = np.random.default_rng(SEED + 3)
    age, sex, region, grade = (rng.integers(0, levels, n) for levels in (90, 2, 10, 5))
    hazard = ((age + 1) / 60) ** 1.5 * np.exp(0.3 * sex + 0.04 * region - 0.1 * grade)
    status = hazard >= rng.standard_exponential(n)
    return {"time": age + 1, "status": status, "z1": sex, "region": region, "grade": grade}


def weibull(n: int, visits: int | None = None) -> Columns:
    """Weibull times with four linear covariates: right-censored, or seen at some visits."""
    rng = np.random.default_rng(SEED + 4)
    linear = rng.standard_normal((4, n))
    event = (rng.standard_exponential(n) / np.exp([0.5, -0.5, 0.2, 0] @ linear)) ** (1 / 1.5)
    seen = rng.uniform(0, 2.5, (visits or 1, n))
    left = np.where(seen < event, seen, 0).max(axis=0)
    right = np.where(seen >= event, seen, np.inf).min(axis=0)
    if visits is None:
        left, right = (np.where(right < np.inf, event, bound) for bound in (left, right))
    return {"left": left, "right": right} | {f"z{j + 1}": z for j, z in enumerate(linear)}


def as_intervals(columns: Columns) -> Columns:
    """The same current status observations, written as bounds."""
    others = dict(columns)
    time, status = others.pop("time"), others.pop("status")
    return {"left": np.where(status, 0, time), "right": np.where(status, time, np.inf), **others}


def with_labels(columns: Columns, **levels: int) -> Columns:
    """Add columns that split the rows at random into so many equal parts."""
    rng = np.random.default_rng(SEED + 2)
    n = len(columns["z1"])
    return columns | {name: rng.permutation(n) % count for name, count in levels.items()}


def write(columns: Columns, folder: Path) -> Path:
    folder.mkdir()
    for name, values in columns.items():
        np.asarray(values, np.float64).tofile(folder / name)
    return folder


def read(folder: Path, rows: int = -1) -> Columns:
    return {path.name: np.fromfile(path, count=rows) for path in folder.iterdir()}
