import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import cspl
from cspl import DataError

BY_DATES = "current_status((sampled - born) / 365.25, pos) ~ x"
BY_BANDS = "current_status(midpoint(band, top=70), pos) ~ x"
MIDDLES = {"<1": 0.5, "1-4": 3, "5 to 9": 7.5, "10-19": 15, "20\u201339 years": 30, "40+": 55}


@pytest.fixture(scope="module")
def sera():
    rng = np.random.default_rng(0)
    days, x = rng.integers(30, 20_000, 500), rng.normal(size=500)
    sampled = pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(0, 3, 500) * 200, "D")
    data = pd.DataFrame({"sampled": sampled, "days": days, "age": days / 365.25, "x": x})
    data["born"] = data.sampled - pd.to_timedelta(days, "D")
    data["pos"] = rng.random(500) < -np.expm1(-0.04 * data.age * np.exp(x / 2))
    bands = pd.cut(data.age, [0, 1, 5, 10, 20, 40, 70], labels=list(MIDDLES), right=False)
    return data.assign(band=bands.astype(str), middle=bands.astype(str).map(MIDDLES))


def assert_same(fit, expected):
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.llf, expected.llf, rtol=1e-8)
    assert_allclose(fit.transformation(), expected.transformation(), rtol=1e-5)


def each_date(change):
    return lambda d: d.assign(sampled=change(d.sampled), born=change(d.born))


CONTAINERS = {
    "pandas": lambda d: d,
    "seconds": each_date(lambda c: c.astype("M8[s]")),
    "objects": each_date(lambda c: c.dt.date),
    "text": each_date(lambda c: c.dt.strftime("%Y-%m-%d")),
    "categories": each_date(lambda c: c.astype("category")),
    "zones": lambda d: d.assign(
        sampled=d.sampled.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "arrow in pandas": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "polars dates": lambda d: pl.from_pandas(d).with_columns(pl.col("born").cast(pl.Date)),
    "arrow": pa.table,
    "arrow dates": lambda d: pa.table(each_date(lambda c: c.dt.date)(d)),
    "lists": lambda d: {name: d[name].tolist() for name in d},
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_difference_of_dates_is_days(sera, container):
    gappy = sera.assign(born=sera.born.mask(sera.index == 7))
    with pytest.warns(UserWarning, match="Dropped 1 of 500 rows for missing values in born"):
        fit = cspl.fit(BY_DATES, CONTAINERS[container](gappy))
    assert_same(fit, cspl.fit("current_status(age, pos) ~ x", sera.drop(7)))


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.from_pandas, pa.table, pd.DataFrame.to_records])
def test_a_duration_is_days(sera, wrap):
    data = sera.assign(lived=sera.sampled - sera.born, wait=pd.to_timedelta(sera.x * 24, "h"))
    expected = cspl.fit("current_status(days, pos) ~ x", sera)
    assert_same(cspl.fit("current_status(lived, pos) ~ wait", wrap(data)), expected)
    assert_same(cspl.fit_arrays(cspl.current_status(data.lived, data.pos), data.x), expected)


def test_intervals_of_dates_with_open_ends(sera):
    data = sera.assign(last=sera.sampled.mask(sera.pos), first=sera.sampled.where(sera.pos))
    fit = cspl.fit("interval(last - born, first - born) ~ x", data)
    assert_same(fit, cspl.fit("current_status(days, pos) ~ x", sera))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        (
            "I((born - '1990-01-01') / 3650)",
            lambda d: (d.born - pd.Timestamp("1990")).dt.days / 3650,
        ),
        ("I(sampled >= '2021-09-17')", lambda d: d.sampled >= "2021-09-17"),
        ("I(sampled == '2021-09-17')", lambda d: d.sampled == "2021-09-17"),
        ("I(sampled + 200 > '2021-09-17')", lambda d: d.sampled > "2021-03-01"),
        ("center(sampled)", lambda d: (d.sampled - d.sampled.mean()) / pd.Timedelta(days=1)),
    ],
)
def test_dates_in_covariates(sera, term, values):
    expected = cspl.fit("current_status(days, pos) ~ z", sera.assign(z=values(sera)))
    assert_same(cspl.fit(f"current_status(sampled - born, pos) ~ {term}", sera), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("current_status(sampled, pos) ~ 1", "'sampled' holds dates.*subtract"),
        ("current_status(sampled - age, pos) ~ 1", "'sampled - age' holds dates"),
        ("current_status(sampled / 365 - age, pos) ~ 1", "uses the dates 'sampled' as numbers"),
        ("current_status(age, pos) ~ I(born > 1990)", "uses the dates 'born' as numbers"),
        ("current_status(age, pos) ~ s(born)", "'born' holds dates"),
        ("current_status(age, born) ~ 1", "The status 'born'"),
        ("current_status(sampled - born, pos) ~ center(born) + center(sampled)", "response's time"),
        ("current_status(sampled - written, pos) ~ 1", "day and the month can be confused"),
        ("current_status(band, pos) ~ 1", r"write midpoint\(band\)"),
        ("current_status(midpoint(band), pos) ~ 1", r"'40\+', which has no upper end.*top="),
        ("current_status(midpoint(band, 40), pos) ~ 1", "does not start below top=40"),
        ("current_status(midpoint(written), pos) ~ 1", "is not a band"),
    ],
)
def test_refusals(sera, formula, message):
    with pytest.raises(DataError, match=message):
        cspl.fit(formula, sera.assign(written=sera.born.dt.strftime("%d/%m/%Y")))


def test_dates_as_a_factor_have_one_spelling(sera):
    fit = cspl.fit("current_status(age, pos) ~ C(sampled)", sera)
    assert list(fit.params.index) == ["C(sampled)[T.2021-09-17]", "C(sampled)[T.2022-04-05]"]
    spelled_out = sera.assign(sampled=sera.sampled.dt.strftime("%Y-%m-%dT%H:%M:%S.000000000"))
    for own in (fit, cspl.fit("current_status(age, pos) ~ C(sampled)", spelled_out)):
        found = own.predict({"sampled": [datetime.date(2021, 9, 17)]}, 20).estimate
        assert_allclose(found, fit.predict({"sampled": ["2021-09-17"]}, 20).estimate)


@pytest.mark.parametrize(
    "middles",
    [
        {"0-4": 2.5, "5-9": 7.5, "10-14": 12.5, ">14": 52.5},
        {"0-5": 2.5, "5-10": 7.5, "10-20": 15, ">20": 55},
        {"0": 0.5, "1": 1.5, "2-4": 3.5, "5 and over": 47.5},
        {"<=4": 2.5, "5-9.9": 7.5, "10 - <20": 15, "\u226520": 55},
        {"(0, 5]": 2.5, "(5.0, 10.0]": 7.5, "[11,20)": 15.5, "(20, inf]": 55},
        {"Under 1 year": 0.5, "1-4y": 3, "aged 5 to 14": 10, "15+ yrs": 52.5},
    ],
)
def test_the_middles_of_bands(sera, middles):
    labels = pd.qcut(sera.age, 4, labels=list(middles)).astype(str)
    fit = cspl.fit("current_status(midpoint(band, top=90), pos) ~ 1", sera.assign(band=labels))
    for label, middle in middles.items():  # alone, so the fit must remember how to read it
        assert fit.predict({"band": [label]}).time[0] == pytest.approx(middle)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["0-1", "1-4", "5-9"], "'0-1' and '1-4' overlap"), (["0-5 months", "1-4 y"], "units")],
)
def test_bands_that_disagree(sera, labels, message):
    with pytest.raises(DataError, match=message):
        cspl.fit(BY_BANDS, sera.assign(band=np.resize(labels, 500)))


@pytest.mark.parametrize(("formula", "time"), [(BY_DATES, "age"), (BY_BANDS, "middle")])
def test_every_source_and_a_saved_model_agree(sera, tmp_path, formula, time):
    dd = pytest.importorskip("dask.dataframe")
    data = sera.sort_values("age", ignore_index=True)  # so a partition sees few of the bands
    expected = cspl.fit(f"current_status({time}, pos) ~ x", data)
    data.to_parquet(tmp_path / "d.parquet", row_group_size=50)
    assert_same(cspl.fit(formula, tmp_path / "d.parquet", memory=0), expected)
    assert_same(cspl.fit(formula, dd.from_pandas(data, npartitions=5)), expected)
    many = cspl.fit_many({"a": formula, "b": formula.replace("pos", "pos > 0")}, data)
    many["b"].save(tmp_path / "m.json")
    new = data.iloc[200:203]
    assert_allclose(cspl.load(tmp_path / "m.json").predict(new), expected.predict(new), rtol=1e-5)


def test_bands_as_a_covariate(sera):
    data = sera.assign(time=np.random.default_rng(1).permutation(sera.days) + 50 * sera.days)
    fit = cspl.fit("current_status(time, pos) ~ scale(midpoint(band, 70))", data)
    assert_same(fit, cspl.fit("current_status(time, pos) ~ scale(middle)", data))


def test_one_date_can_be_set_for_everybody(sera):
    pytest.importorskip("matplotlib").use("Agg")
    fit = cspl.fit("current_status(age, pos) ~ center(sampled)", sera)
    day = sera.sampled.median()
    expected = fit.predict(sera.assign(sampled=day)[:1], [10, 20]).estimate
    assert_allclose(fit.standardize(sera, [10, 20], at={"sampled": day}).estimate, expected)
    ax = fit.plot("prevalence", at={}, data=sera, times=[10, 20], observed=False)
    assert_allclose(ax.lines[0].get_ydata(), expected)
    pytest.importorskip("matplotlib.pyplot").close(ax.figure)


@pytest.mark.parametrize(("formula", "time"), [(BY_DATES, "age"), (BY_BANDS, "middle")])
def test_from_a_text_file_and_back(sera, tmp_path, formula, time):
    sera.to_csv(tmp_path / "d.csv", index=False)
    sera[:3].to_csv(tmp_path / "new.csv", index=False)
    fit = cspl.fit(formula, tmp_path / "d.csv")
    expected = cspl.fit(f"current_status({time}, pos) ~ x", sera)
    assert_same(fit, expected)
    assert_allclose(fit.predict(tmp_path / "new.csv"), expected.predict(sera[:3]), rtol=1e-5)
