"""A random table gives the frame's fit from every format that can be written without R or SAS."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.spreadsheets import cell, row, write_ods

import cspl

pyreadstat = pytest.importorskip("pyreadstat")
rdata = pytest.importorskip("rdata")
pl = pytest.importorskip("polars")

FORMULA = (
    "current_status((sampled - born) / 365.25, positive) ~ parity + bmi + stage + town + C(dose)"
    " + I(wait / 7)"
)
STAGES = ["mild", "bad", "worst"]


def random_table(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(120, 200))

    def gaps(values):
        return pd.Series(values).mask(rng.random(n) < rng.choice([0, 0.04]))

    sampled = np.datetime64("2021-01-01") + rng.integers(0, 700, n)
    days = rng.integers(300, 30_000, n)
    return pd.DataFrame(
        {
            "born": gaps((sampled - days).astype("M8[ns]")),
            "sampled": sampled.astype("M8[ns]"),
            "positive": (rng.random(n) < -np.expm1(-days / 15_000)).astype(int),
            "parity": gaps(pd.array(rng.integers(0, 5, n), "Int8")),
            "bmi": gaps(rng.normal(26, 4, n).round(1).astype("float32")),
            "stage": gaps(pd.Categorical(rng.choice(STAGES, n), rng.permutation(STAGES))),
            "town": gaps(rng.choice(["Zug", "Genève", "None", "a, b"], n).astype(object)),
            "dose": rng.choice([0.1, 0.7, 2.5], n).astype("float32"),
            "wait": gaps(pd.to_timedelta(rng.integers(0, 2000, n), "h")),
            "home": [f"{k // 12}.{k % 12 + 1}" for k in rng.integers(0, 60, n)],
        }
    )


def doubles(table):
    """As a program without float32 shows it."""
    shown = {name: table[name].astype(str).astype(float) for name in ("bmi", "dose")}
    return table.assign(**shown, parity=table["parity"].astype(float))


def in_days(table):
    return table.assign(wait=table["wait"] / pd.Timedelta(days=1))


def for_readstat(table):
    table = doubles(table).assign(wait=table["wait"].dt.total_seconds())
    return table.assign(town=table["town"].fillna(""))


def to_spss(table, path):
    stage = table["stage"].cat
    pyreadstat.write_sav(
        for_readstat(table).assign(stage=stage.codes.where(stage.codes >= 0).astype(float)),
        str(path),
        variable_value_labels={"stage": dict(enumerate(stage.categories))},
        variable_format={"wait": "DTIME12"},
    )


def to_xport(table, path):
    table = for_readstat(table).assign(stage=table["stage"].astype(object).fillna(""))
    pyreadstat.write_xport(table, str(path), variable_format={"wait": "TIME8."})


def to_stata(table, path):
    table = in_days(table).assign(town=table["town"].fillna(""))
    dates = {"born": "td", "sampled": "tc"}
    table.to_stata(path, write_index=False, version=118, convert_dates=dates)


def to_excel(table, path):
    import openpyxl

    book = openpyxl.Workbook()
    for values in (table.columns, *doubles(table).itertuples(index=False)):
        book.active.append([None if pd.isna(value) else value for value in values])
    book.save(path)


def to_ods(table, path):
    rows = (table.columns, *in_days(doubles(table)).itertuples(index=False))
    write_ods([row(*map(cell, values)) for values in rows], path)


def to_r(table, path):
    dates = {name: table[name].dt.strftime("%Y-%m-%d") for name in ("born", "sampled")}
    table = in_days(doubles(table)).assign(**dates)
    texts = {name: table[name].fillna("").astype(object) for name in (*dates, "town", "home")}
    rdata.write_rds(path, table.assign(**texts, positive=table["positive"].astype("int32")))


def to_polars(table, path):
    order = pl.Enum(list(table["stage"].cat.categories))
    plain = pl.from_pandas(table.assign(stage=table["stage"].astype(object)))
    plain.cast({"stage": order, "town": pl.Categorical, "born": pl.Date}).write_parquet(path)


def to_continental(table, path):
    table.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y")


# Each writer, and whether its format keeps the order of a factor's levels.
WRITERS = {
    "csv": (lambda table, path: table.to_csv(path, index=False), False),
    "continental.csv": (to_continental, False),
    "us.tsv.gz": (lambda t, path: t.to_csv(path, sep="\t", date_format="%m/%d/%Y"), False),
    "xlsx": (to_excel, False),
    "ods": (to_ods, False),
    "xpt": (to_xport, False),
    "parquet": (lambda table, path: table.to_parquet(path, row_group_size=50), True),
    "polars.parquet": (to_polars, True),
    "dta": (to_stata, True),
    "sav": (to_spss, True),
    "rds": (to_r, True),
}


def fitted(data):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")
        return cspl.fit(FORMULA, data, cluster="home", smoothing=1.0, knots=2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_gives_the_fit_of_its_frame(tmp_path, suffix, seed):
    table, (write, keeps_order) = random_table(seed), WRITERS[suffix]
    write(table, path := tmp_path / f"table.{suffix}")
    if not keeps_order:
        table["stage"] = table["stage"].astype(object)
    fit, expected = fitted(path), fitted(table)
    assert (fit.nobs, list(fit.params.index)) == (expected.nobs, list(expected.params.index))
    # float32 holds seven digits, and text only those.
    assert_allclose(fit.params, expected.params, atol=1e-5)
    assert_allclose(fit.bse, expected.bse, rtol=1e-5)
    assert_allclose(fit.predict(path), expected.predict(table), atol=1e-5)
