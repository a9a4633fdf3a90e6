"""How often the screening warns of clean data and of slips, and what it adds to a fit.

python bench/screening.py clean [COHORTS [FIRST_SEED]]    varied cohorts with no slip
python bench/screening.py slips [COHORTS]                 the same cohorts, with one slip at a time
python bench/screening.py real FOLDER                     every numeric column of each CSV file
python bench/screening.py cost
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from common import hardware, print_table

import cspl
from cspl._api import arrays, engine
from cspl._api.screening import screen_columns
from cspl._data.rows import RowCounts
from cspl._data.signs import Signs
from cspl._formula import scanning

MEASUREMENTS = {
    "bmi": lambda r, n: r.lognormal(3.27, 0.18, n).round(1),
    "pressure": lambda r, n: r.normal(78, 9, n).round(),
    "temperature": lambda r, n: r.normal(98.2, 0.5, n).round(1),
    "saturation": lambda r, n: np.minimum(100 - r.poisson(3, n), 99),
    "crp": lambda r, n: np.ceil(r.lognormal(1.5, 1.0, n)),
    "income": lambda r, n: r.lognormal(10, 0.8, n).round(-2),
    "parity": lambda r, n: r.negative_binomial(3, 0.6, n),
    "household": lambda r, n: 1 + r.poisson(2, n),
    "cigarettes": lambda r, n: r.choice([0, 0, 0, 0, 5, 10, 20, 40], n),
    "change": lambda r, n: r.normal(0, 3, n).round(),
    "z": lambda r, n: r.normal(0, 1, n).round(1),
    "likert": lambda r, n: r.integers(1, 8, n),
    "percentile": lambda r, n: r.integers(1, 100, n),
    "dose": lambda r, n: r.choice([0, 1, 3, 9], n),
    "contrast": lambda r, n: r.choice([-1, 1], n),
    "year": lambda r, n: r.integers(88, 100, n),
    "male": lambda r, n: r.integers(0, 2, n),
}
TIMES = [
    lambda r, n: r.uniform(1, 60, n),
    lambda r, n: np.minimum(np.ceil(r.gamma(4, 10, n)), 99),
    lambda r, n: np.ceil(r.lognormal(3, 0.9, n)),
    lambda r, n: r.choice([1, 3, 9], n),
    lambda r, n: r.choice([7, 14, 28, 77], n),
    lambda r, n: r.integers(0, 89, n) + 0.5,
]
# Cumulative hazards, of time over its median: constant, ageing, rare, a plateau, a wave, none new.
HAZARDS = [
    lambda t: 0.7 * t,
    lambda t: 0.4 * t**3,
    lambda t: 0.05 * t,
    lambda t: 1.5 * -np.expm1(-8 * t),
    lambda t: 0.1 + 1.0 * (t > 1),
    lambda t: 0.4 + 0 * t,
]


def cohort(seed: int) -> tuple[str, pd.DataFrame, dict]:
    """A formula, its data and its options."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(np.log(80), np.log(5000))))
    names = list(rng.choice(list(MEASUREMENTS), rng.integers(1, 5), replace=False))
    data = pd.DataFrame({name: MEASUREMENTS[name](rng, n) for name in names})
    predictor = ((data - data.mean()) / data.std()).clip(-3, 3) @ rng.normal(0, 0.3, len(names))
    times, hazard = TIMES[rng.integers(len(TIMES))], HAZARDS[rng.integers(len(HAZARDS))]
    data["t"], data["site"], options = times(rng, n), rng.choice(list("ABC"), n), {}
    design = rng.choice(["status", "answer", "counts", "weights", "survey", "clusters", "visits"])
    if design == "clusters":  # of one age, as school classes are
        data["class"] = np.arange(n) // 10
        data["t"] = data.t.to_numpy()[data["class"]]
        predictor, options = predictor + rng.normal(0, 0.7, n)[data["class"]], {"cluster": "class"}
    level, median = rng.exponential(size=n) / np.exp(predictor), data.t.median()
    data["pos"] = 1 * (level < hazard(data.t / median))
    terms = [f"s({n})" if data[n].nunique() > 20 and rng.random() < 0.3 else n for n in names]
    terms += [["1"], ["site"], ["strata(site)"]][rng.integers(3)]
    response = "current_status(t, pos)"
    if design == "answer":
        data["answer"], response = 2 - data.pos, "current_status(t, answer == 1)"
    elif design == "counts":
        groups = data.groupby([np.ceil(data.t), "site"]).pos
        data, terms = groups.agg(pos="sum", tested="size").reset_index(), ["site"]
        response = "current_status(t, pos, tested)"
    elif design == "weights":
        data, options = data.value_counts().reset_index(), {"weights": "count"}
    elif design == "survey":
        data["w"], options = rng.lognormal(8, 0.7, n), {"survey": cspl.Survey("w")}
    elif design == "visits":
        early = level < hazard(data.t / 2 / median)
        data["left"] = np.where(early, 0, np.where(data.pos, data.t / 2, data.t))
        data["right"] = np.where(early, data.t / 2, np.where(data.pos, data.t, np.inf))
        response = "interval(left, right)"
    return f"{response} ~ {' + '.join(terms)}", data, options


def said(formula: str, data: pd.DataFrame, options: dict) -> list[str] | None:
    """The screening's warnings, or None if the fit is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            cspl.fit(formula, data, **options)
        except cspl.DataError:
            return None
    return [str(w.message) for w in caught if w.category is cspl.DataWarning]


def clean(count: str = "1000", first: str = "0") -> None:
    fitted = alarms = 0
    seed = int(first)
    while fitted < int(count):
        messages = said(*cohort(seed))
        fitted, alarms, seed = fitted + (messages is not None), alarms + bool(messages), seed + 1
        for message in messages or ():
            print(seed - 1, message)
    print(f"{alarms} of {fitted} fits warned; {seed - int(first) - fitted} cohorts were refused.")


def slips(count: str = "600") -> None:
    tried, found = Counter(), Counter()
    for seed in range(int(count)):
        formula, data, options = cohort(seed)
        if "(t, pos)" not in formula or said(formula, data, options) != []:
            continue
        name, rows = data.columns[0], np.arange(len(data)) % 30 == 0
        cases = {
            f"{code} in 3% of a covariate": (
                data.assign(**{name: data[name].mask(rows, code)}),
                name,
            )
            for code in (999, -9, 99, -1)
            if not data[name].min() <= code <= data[name].max()
        }
        if data.pos.corr(data.t.rank()) * np.sqrt(len(data)) > 4:
            cases["status reversed, trend over 4 SE"] = data.assign(pos=1 - data.pos), "falls"
        for label, (slipped, word) in cases.items():
            if (messages := said(formula, slipped, options)) is not None:
                tried[label] += 1
                found[label] += any(word in message for message in messages)
    print_table(["slip", "cohorts", "warned"], [(k, tried[k], found[k]) for k in sorted(tried)])


def real(folder: str) -> None:
    columns = 0
    for path in sorted(Path(folder).glob("*.csv")):
        data = pd.read_csv(path).select_dtypes("number")
        signs = Signs.of({name: data[name].to_numpy() for name in data}, [], None, None)
        columns += data.shape[1]
        for caution in screen_columns(RowCounts(len(data), signs=signs), len(data), None):
            print(path.name, caution.message)
    print(f"{columns} columns screened.")


def cost() -> None:
    """The share of a fit's time that is spent inside the screening, where it runs."""
    spent = [0.0]

    def timed(owner: Any, name: str) -> Any:
        function = getattr(owner, name)

        def wrapper(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent[0] += time.perf_counter() - start
            return result

        return mock.patch.object(owner, name, wrapper)

    rows = []
    for n, repeats in ((400, 1000), (10_000, 100), (1_000_000, 3)):
        data = cspl.simulate(n=n, seed=1)
        response = cspl.current_status(data.time, data.status)
        linear, smooth = (np.ascontiguousarray(data[[f"{c}1", f"{c}2"]]) for c in "zw")
        formula = "current_status(time, status) ~ z1 + z2 + s(w1) + s(w2)"
        for label, fit, arguments, hooks in (
            ("fit", cspl.fit, (formula, data), [(scanning, "signs_of")]),
            (
                "fit_arrays",
                cspl.fit_arrays,
                (response, linear, smooth),
                [(arrays, "column_ends"), (Signs, "of")],
            ),
        ):
            patches = [timed(*hook) for hook in (*hooks, (engine, "screen"))]
            for patch in patches:
                patch.start()
            samples = []
            for _ in range(repeats):
                spent[0], start = 0.0, time.perf_counter()
                fit(*arguments, n_jobs=1)
                samples.append((time.perf_counter() - start, spent[0]))
            mock.patch.stopall()
            whole, own = np.median(samples, axis=0)
            rows.append(
                (
                    label,
                    f"{n:,}",
                    f"{whole * 1e3:.2f}",
                    f"{own * 1e6:.0f}",
                    f"{own / (whole - own):.1%}",
                )
            )
    print_table(["call", "rows", "fit, ms", "screening, µs", "added"], rows, hardware())


if __name__ == "__main__":
    {"clean": clean, "slips": slips, "real": real, "cost": cost}[sys.argv[1]](*sys.argv[2:])
