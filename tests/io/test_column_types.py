"""What typed files say of their columns: gaps, precision, labels, ids and categories."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.spreadsheets import cell, row, write_ods

import cspl
from cspl import DataError
from cspl._io import ReadOptions, read_table

pyreadstat = pytest.importorskip("pyreadstat")
pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

FROZEN = Path(__file__).parents[1] / "data" / "files"
LEFT = "current_status(age, pos) ~ "


@pytest.fixture
def sera():
    rng = np.random.default_rng(1)
    age, bmi = rng.uniform(1, 60, 240).round(1), rng.normal(26, 4, 240).round(1)
    return pd.DataFrame({"age": age, "bmi": bmi, "pos": (rng.random(240) < age / 70).astype(int)})


def assert_same(terms, path, frame, read=None, **options):
    """Parquet is streamed by fit, and read whole by fit_many."""
    expected = cspl.fit(LEFT + terms, frame, **options)
    [whole] = cspl.fit_many(LEFT + terms, path, read=read, n_jobs=1, **options).fits.values()
    for fit in (cspl.fit(LEFT + terms, path, read=read, **options), whole):
        assert (fit.nobs, list(fit.params.index)) == (expected.nobs, list(expected.params.index))
        assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], atol=1e-6)


def test_a_stata_integer_with_a_gap_keeps_its_type_and_labels(tmp_path):
    stage = pd.Categorical([None, "low", "high"], ["low", "high"])
    table = pd.DataFrame({"parity": pd.array([None, 2, 0], "Int8"), "stage": stage})
    table.to_stata(tmp_path / "a.dta", write_index=False)
    read = read_table(tmp_path / "a.dta")
    assert_array_equal(read["parity"], [np.nan, 2, 0])
    assert read["stage"].array.equals(stage)


@pytest.mark.filterwarnings("ignore:.*Dropped", "ignore:.*1 fit")
@pytest.mark.parametrize("writer", ["to_stata", "to_parquet"])
def test_a_missing_code_in_single_precision(tmp_path, sera, writer):
    sera["bmi"] = sera["bmi"].where(sera.index % 30 > 0).astype("float32")
    getattr(sera.fillna({"bmi": np.float32(99.9)}), writer)(tmp_path / "a")
    read = {"na_values": ["99.9"], "format": "stata" if writer == "to_stata" else None}
    assert_same("bmi", tmp_path / "a", sera, read)


def test_a_constant_is_compared_in_the_precision_of_its_column(tmp_path, sera):
    sera["dose"] = np.resize([0.1, 0.7, 0.9], 240)
    sera.astype({"dose": "float32"}).to_stata(tmp_path / "a.dta")
    assert_same("I(dose == 0.1) + I(0.9 <= dose)", tmp_path / "a.dta", sera)


def test_a_missing_code_for_one_column(save):
    path = save("age,answer\n9,9\n1,1\n")
    for stated in ({"answer": 9}, {"answer": [8, 9]}, ["answer=9"]):
        assert_array_equal(
            read_table(path, options=ReadOptions(na_values=stated)), [[9, np.nan], [1, 1]]
        )
    with pytest.warns(UserWarning, match="no column 'anwser'.*Did you mean 'answer'"):
        read_table(path, options=ReadOptions(na_values={"anwser": 9}))


def test_ids_that_look_like_numbers_stay_distinct(tmp_path, sera):
    sera["home"] = [f"{i // 40}.{i // 4 % 10 + 1}" for i in range(240)]
    sera["lot"] = np.resize(["1.1", "1.10", "1.2"], 240)
    sera.to_csv(path := tmp_path / "a.csv")
    assert_same("bmi + C(lot)", path, sera, cluster="home")
    assert len(cspl.fit_many(LEFT + "1", path, by="lot", n_jobs=1).fits) == 3
    assert read_table(path, ["lot"])["lot"].nunique() == 2  # as a measurement


def test_one_whole_number_in_two_spellings_is_pointed_out(save):
    with pytest.warns(UserWarning, match="'1' and '1.0'.*--numeric x"):
        assert read_table(save("x,y\n1,0\n1.0,0\n"), categorical=["x"])["x"].nunique() == 2


def test_long_decimal_ids_stay_distinct(tmp_path, sera):
    homes = [10**17 + i // 4 for i in range(240)]
    stored = pa.array(map(Decimal, homes), pa.decimal128(38, 0))
    pq.write_table(table := pa.table(sera).append_column("home", stored), tmp_path / "a.parquet")
    assert_same("bmi", tmp_path / "a.parquet", sera.assign(home=homes), cluster="home")
    expected = cspl.fit(LEFT + "bmi", sera.assign(home=homes), cluster="home").bse
    for frame in (table, table.to_pandas()):
        assert_allclose(cspl.fit(LEFT + "bmi", frame, cluster="home").bse, expected)


def test_the_codes_of_a_labelled_time_are_not_used_silently(tmp_path, sera):
    bands = {1: "0-19 years", 2: "20-39 years", 3: "40-59 years"}
    coded, path = sera.assign(age=sera["age"] // 20 + 1), str(tmp_path / "a.sav")
    pyreadstat.write_sav(coded, path, variable_value_labels={"age": bands})
    with pytest.warns(UserWarning, match=r"1 for '0-19 years'.*midpoint\(age\).*--numeric age"):
        cspl.fit(LEFT + "bmi", path)
    assert (
        cspl.fit(LEFT + "bmi", path, read={"numeric": "age"}).llf
        == cspl.fit(LEFT + "bmi", coded).llf
    )
    middles = cspl.fit("current_status(midpoint(age), pos) ~ bmi", path)
    assert_allclose(
        middles.llf, cspl.fit(LEFT + "bmi", coded.assign(age=20 * coded["age"] - 10)).llf
    )


def test_a_parquet_categorical_of_numbers_is_a_factor(tmp_path, sera):
    sera["dose"] = pd.Categorical(np.resize([10, 2, 5], 240))
    sera["share"] = pd.Categorical(np.resize([0.5, 0.25], 240))
    sera.to_parquet(path := tmp_path / "a.parquet")
    assert_same("dose + share", path, sera)
    assert_same("log(dose)", path, sera)


@pytest.mark.parametrize(
    ("keys", "is_from_pandas"),
    [
        ([0.5, 1.0, 10.0], False),
        (["01", "02", "10"], False),
        (["1.1", "1.10", "2"], False),
        ([True, False], False),
        (["1", "2", "10"], True),
        (pd.Categorical([10, 2, 1]), True),
    ],
)
def test_folder_keys_give_the_terms_of_the_frame(tmp_path, sera, keys, is_from_pandas):
    sera["key"] = pd.Series(keys).take(np.arange(240) % len(keys)).array
    table = pa.table(sera)
    pq.write_to_dataset(
        table if is_from_pandas else table.replace_schema_metadata(), tmp_path, ["key"]
    )
    assert_same("key", tmp_path, sera)


def test_polars_categoricals_are_sorted_and_enums_are_not(tmp_path, sera):
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(sera).with_columns(
        town=pl.Series(["z", "a", "m"] * 80, dtype=pl.Categorical),
        stage=pl.Series(["low", "high"] * 120, dtype=pl.Enum(["low", "high"])),
    )
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=50)
    assert_same("town + stage", tmp_path / "a.parquet", frame)


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/a", "metadata/v1.metadata.json"])
def test_a_table_with_a_log_of_its_files_is_refused(tmp_path, sera, log):
    for folder in ((tmp_path / "t" / log).parent, tmp_path / "t" / "year=1"):
        folder.mkdir(parents=True)
    (tmp_path / "t" / log).write_text("{}")
    sera.to_parquet(tmp_path / "t" / "year=1" / "part.parquet")
    for path in (tmp_path, tmp_path / "t", tmp_path / "t" / "year=1"):
        with pytest.raises(DataError, match="may hold deleted rows"):
            cspl.fit(LEFT + "bmi", path)


def test_merged_cells_of_an_ods_file_are_filled(tmp_path):
    blanks, covered = (
        '<table:table-cell table:number-columns-repeated="2"/>',
        "<table:covered-table-cell/>",
    )
    rows = [
        f'<table:table-row table:number-rows-repeated="2">{blanks}</table:table-row>',
        row(blanks, cell("site"), cell("age")),
        row(blanks, cell("north", 'table:number-rows-spanned="3"'), cell(1)),
        *(row(blanks, covered, cell(age)) for age in (2, 3)),
        row(blanks, cell(None), cell(4)),
    ]
    write_ods(rows, tmp_path / "a.ods")
    read = read_table(tmp_path / "a.ods", ["site", "age"])
    assert read["site"].cat.codes.tolist() == [0, 0, 0, -1]
    assert read["age"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("name", ["cohort.rds", "cohort.RData"])
def test_files_that_r_wrote(name):
    pytest.importorskip("rdata")
    expected = {
        "age": [0, 0.1, 34.25, 61, np.nan],
        "town": pd.Categorical(["Zürich", "Bern", None, "Bern", "Zürich"]),
        "smoking": pd.Categorical.from_codes([2, 0, 1, -1, 0], ["never", "former", "current"]),
        "ill": pd.array([True, False, None, True, False]),
        "parity": [1, np.nan, 0, 2, 3],
        "born": np.array(["1950-03-01", "NaT", "2000-02-29", "1970-01-01", "1969-12-31"], "M8[us]"),
        "seen": np.datetime64("2020-06-01T10:30", "us") + np.arange(5) * 10**6,
        "wait": np.array([36, 1, "NaT", 240, 0], "m8[h]").astype("m8[us]"),
        "job": pd.Categorical.from_codes([1, 0, -1, 1, 0], ["nurse", "clerk"]),
        "id": pd.Categorical.from_codes([3, 4, 0, 1, 2], [*"123", str(2**60 + 1), str(2**60 + 2)]),
    }
    read = read_table(FROZEN / name, expected, numeric=["born", "seen"], categorical=["id"])
    pd.testing.assert_frame_equal(read, pd.DataFrame(expected), check_exact=True)
    with pytest.raises(DataError, match="'visits' holds lists"):
        read_table(FROZEN / name, ["visits"])


def test_choosing_among_the_objects_of_an_r_file(save):
    pytest.importorskip("rdata")
    with pytest.raises(DataError, match=r"\['pilot', 'cohort'\].*--sheet pilot"):
        read_table(FROZEN / "cohort.RData", ["age"])
    chosen = read_table(FROZEN / "cohort.RData", options=ReadOptions(sheet="pilot"))
    assert chosen.to_dict("list") == {"age": [1, 2], "site": ["a", "b"]}
    with pytest.raises(DataError, match="no data frame"):
        read_table(FROZEN / "vector.rds")
    with pytest.raises(DataError, match="damaged"):
        read_table(save((FROZEN / "cohort.rds").read_bytes()[:300], "cut.rds"))


def test_a_very_wide_file(save):
    values = np.arange(6 * 50_000).reshape(6, -1) % 997 / 8
    lines = [[f"v{j}" for j in range(50_000)], *values.astype(str).tolist()]
    path = save("A title\n" + "\n".join(map(",".join, lines)))
    assert_array_equal(read_table(path, ["v49999", "v3"]), values[:, [49_999, 3]])
