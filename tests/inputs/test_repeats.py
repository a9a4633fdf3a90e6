"""A fit to merged rows is the fit to all of them."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import cspl
from cspl._api.arrays import study_of_arrays
from cspl._api.study import open_study
from cspl._data import repeats
from cspl._data.partitions import InMemory
from cspl._options import Options

STATUS = "current_status(age, status) ~ sex + region"
MODELS = {
    "plain": (STATUS, {}),
    "gaps, weights, moments": (
        "current_status(age, status) ~ sex + scale(dose) + strata(region)",
        {"weights": "count"},
    ),
    "smooth, test error": ("current_status(age, status, sensitivity=0.95) ~ s(grade)", {}),
    "published": (STATUS, {"method": "published"}),
    "free link": ("current_status(age, status) ~ sex", {"link": "estimate"}),
    "intervals, firth": ("interval(left, right, entry) ~ sex", {"firth": True}),
    "exact": ("interval(exact, last) ~ sex + region", {}),
}


@functools.cache
def registry(n=24_000):
    rng = np.random.default_rng(5)
    age, sex, grade = rng.integers(1, 21, n), rng.integers(0, 2, n), rng.integers(0, 8, n)
    event = 12 * rng.weibull(1.5, n) * np.exp(-0.3 * sex - 0.2 * np.sin(grade))
    year = np.ceil(event)
    columns = {
        "age": age,
        "status": event <= age,
        "sex": pd.Categorical.from_codes(sex, ["f", "m"]),
        "region": rng.choice(["north", "south", "east"], n).astype(object),
        "grade": grade,
        "dose": rng.choice([1, 2.5, np.nan], n, p=[0.7, 0.25, 0.05]),
        "count": rng.choice([0, 1, 2.5], n, p=[0.05, 0.9, 0.05]),
        "left": np.minimum(year - 1, 20),
        "right": np.where(year > 20, np.inf, year),
        "entry": np.where(year > 3, 3 * rng.integers(0, 2, n), 0),
        "exact": np.minimum(year, 20),
        "last": np.where(year > 20, np.inf, year),
    }
    return pd.DataFrame(columns)


def n_rows(study):
    return study.rows.reduce(len, int.__add__)


def with_warnings(function, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args, **options), [str(own.message) for own in caught]


def unmerged(function, *args, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(repeats, "LEAST_ROWS", np.inf)
        return with_warnings(function, *args, **options)


def assert_same(found, wanted):
    (fit, messages), (expected, expected_messages) = found, wanted
    assert messages == expected_messages
    assert fit.nobs == expected.nobs
    assert fit._estimate.sample.counts == expected._estimate.sample.counts
    splines = zip(fit._estimate.basis.splines, expected._estimate.basis.splines, strict=True)
    for own, other in splines:
        np.testing.assert_allclose(own.breaks, other.breaks, rtol=1e-12)
    assert list(fit.params.index) == list(expected.params.index)
    np.testing.assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=1e-4)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_a_frame(model):
    formula, options = MODELS[model]
    assert n_rows(open_study(formula, registry(), Options.parse(options))) < 2000
    expected = unmerged(cspl.fit, formula, registry(), **options)
    assert_same(with_warnings(cspl.fit, formula, registry(), **options), expected)


@pytest.mark.parametrize("model", ["gaps, weights, moments", "intervals, firth"])
@pytest.mark.parametrize("source", ["parquet", "dask"])
def test_parts_are_merged_into_memory(tmp_path, model, source):
    (formula, options), table = MODELS[model], registry()
    expected = unmerged(cspl.fit, formula, table, **options)
    if source == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=11)
    else:
        pytest.importorskip("pyarrow")
        table.to_parquet(data := tmp_path / "a.parquet")
        options = options | {"memory": "1200kB"}
    study = open_study(formula, data, Options.parse(options))
    assert isinstance(study.rows, InMemory)
    assert n_rows(study) < 2000
    assert_same(with_warnings(cspl.fit, formula, data, **options), expected)


def test_parts_that_each_repeat_but_share_no_rows(tmp_path):
    pytest.importorskip("pyarrow")
    table = registry().assign(year=np.arange(24_000) // 500)
    table.to_parquet(path := tmp_path / "a.parquet")
    formula = "current_status(age, status) ~ year"
    assert n_rows(open_study(formula, path, Options(memory=200_000))) == len(table)
    expected = unmerged(cspl.fit, formula, table)
    assert_same(with_warnings(cspl.fit, formula, path, memory=200_000), expected)


def test_arrays():
    table = registry()
    arguments = cspl.current_status(table.age, table.status), table[["dose"]], table.grade
    assert n_rows(study_of_arrays(*arguments, Options())) < 2000
    assert_same(with_warnings(cspl.fit_arrays, *arguments), unmerged(cspl.fit_arrays, *arguments))


def test_sorted_rows_are_merged_and_mostly_distinct_ones_are_not():
    assert repeats.find_repeats([np.arange(200_000) // 10])[1].tolist() == [10] * 20_000
    half_zero = np.arange(200_000) % 2 * np.arange(200_000.0)
    assert repeats.Probe.of([half_zero]).distinct > repeats.most_distinct(200_000)


@pytest.mark.parametrize("options", [{"cluster": "grade"}, {"survey": cspl.Survey("exact")}])
def test_rows_that_the_variance_tells_apart_stay_apart(options):
    assert n_rows(open_study(STATUS, registry(), Options.parse(options))) == len(registry())


def test_errors_give_the_rows_of_the_data():
    table = registry().astype({"age": float})
    table.loc[[20_000, 23_000], "age"] = np.inf
    with pytest.raises(cspl.DataError, match="rows 20000, 23000, counting"):
        cspl.fit(STATUS, table)


def test_stray_text_is_judged_by_its_share_of_all_the_rows():
    table = registry().assign(grade=registry()["grade"].astype(str))
    table.loc[::100, "grade"] = "unknown"
    with pytest.raises(cspl.DataError, match="mostly numbers"):
        cspl.fit("current_status(age, status) ~ grade", table)


def test_a_row_of_totals_is_still_noticed():
    table = registry()[["age", "status", "sex"]].astype({"status": int}).assign(tested=1)
    totals = table[:1].assign(age=99, status=table["status"].sum(), tested=len(table))
    arguments = "current_status(age, status, tested) ~ sex", pd.concat([table, totals])
    assert n_rows(open_study(*arguments, Options())) < 2000
    found = with_warnings(cspl.fit, *arguments)
    assert any("row of totals" in message for message in found[1])
    assert_same(found, unmerged(cspl.fit, *arguments))
