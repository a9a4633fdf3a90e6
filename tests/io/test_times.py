"""Dates and durations in files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cspl
from cspl import DataError
from cspl._io import ReadOptions, read_table


@pytest.fixture
def read(save):
    def of(*columns, **options):
        names = ["x", "y"][: len(columns)]
        lines = ["|".join(["id", *names])] + [
            "|".join(["1", *r]) for r in zip(*columns, strict=True)
        ]
        return read_table(
            save("\n".join(lines)), names, numeric=names, options=ReadOptions(**options)
        )

    return of


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        *((text, "2024-03-25") for text in ("2024-03-25", "2024/3/25", "25.03.2024", "3/25/2024")),
        *((text, "2024-03-25") for text in ("25MAR2024", "25-Mar-2024", "March 25, 2024")),
        ("2024-03-25T23:30:00-01:00", "2024-03-26T00:30"),
        ("2024-03-25 10:00:01.5Z", "2024-03-25T10:00:01.5"),
        ("3/25/2024 12:05 AM", "2024-03-25T00:05"),
        ("25MAR1924:13:00:00", "1924-03-25T13:00"),
        ("05/05/2024", "2024-05-05"),
    ],
)
def test_spellings_of_a_date(read, text, meant):
    assert_array_equal(read([text, "NA"])["x"], np.array([meant, "NaT"], "M8[us]"))


def test_spellings_of_a_duration(read):
    texts = ["36:00:00", "1 day, 12:00:00", "2 days", "-1 days +18:00:00", "-0:30:00"]
    assert (read(texts)["x"] / pd.Timedelta(hours=1)).tolist() == [36, 36, 48, -6, -0.5]


def test_an_ambiguous_day_and_month(read):
    with pytest.raises(
        DataError, match=r"ambiguous date '01/02/2024' \(line 2\).*--date-order dmy"
    ):
        read(["01/02/2024"])
    assert read(["01/02/2024"], date_order="mdy")["x"][0].month == 1
    assert read(["01/02/2024", "13/02/2024"])["x"][0].month == 2
    assert read(["01/02/2024"], ["12/31/1980"])["x"][0].month == 1


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["25/03/24"], "four digits"),
        (["2023-02-29", "2023-02-28"], "impossible.*'2023-02-29'"),
        (["25/03/2024", "26/03/2024", "03/27/2024"], "impossible.*'03/27/2024'"),
        (["2024-03-25", "2024-03-26", "45000"], "holds dates, but also '45000'"),
        (["2024-03-25", "2024-03-26", "soon"], "holds dates, but also 'soon'"),
        (["1:30", "2:15"], "must be numeric"),
    ],
)
def test_doubtful_dates_are_refused(read, cells, cause):
    with pytest.raises(DataError, match=cause):
        read(cells)


def test_missing_codes_among_dates(read):
    found = read(["2024-03-25", "1900-01-01", "-9"], na_values=["1900-01-01", -9])
    assert found["x"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("shown_as", "hours"), [("TIME8", 36), ("DTIME12", 1000), ("TIME11.2", -2)]
)
def test_spss_durations_do_not_wrap(tmp_path, shown_as, hours):
    pyreadstat = pytest.importorskip("pyreadstat")
    path, table = str(tmp_path / "a.sav"), pd.DataFrame({"x": [3600.0 * hours, np.nan]})
    pyreadstat.write_sav(table, path, variable_format={"x": shown_as})
    assert_array_equal(read_table(path)["x"] / pd.Timedelta(hours=1), [hours, np.nan])


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d", "%d/%m/%Y"])
def test_dates_in_streamed_parquet(tmp_path, spelling):
    pytest.importorskip("pyarrow")
    rng = np.random.default_rng(2)
    days = rng.integers(300, 25_000, 4000)
    # The first batches have no day after the 12th, and one has no date at all.
    sampled = np.datetime64("2021-03-01") + np.sort(rng.integers(0, 15, 4000))
    dates = pd.DataFrame({"born": sampled - days, "sampled": sampled}).astype("M8[ns]")
    dates.loc[1000:2100, "born"], dates.loc[7, "born"] = pd.NaT, pd.Timestamp("1900-01-01")
    stored = dates.apply(lambda c: c.dt.strftime(spelling)) if spelling else dates
    positive = rng.random(4000) < days / 30_000
    stored.assign(positive=positive).to_parquet(tmp_path / "a.parquet")
    fit = cspl.fit(
        "current_status((sampled - born) / 365.25, positive) ~ 1",
        tmp_path / "a.parquet",
        memory=1,
        read={"na_values": ["1900-01-01"]},
    )
    age = np.where(dates["born"] > "1900-01-01", days / 365.25, np.nan)
    expected = cspl.fit("current_status(age, positive) ~ 1", {"age": age, "positive": positive})
    assert fit.nobs == expected.nobs == 2898
    assert_allclose(fit.llf, expected.llf, rtol=1e-8)
