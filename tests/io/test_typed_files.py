"""Parquet, Stata, SAS and SPSS, with files that other programs wrote."""

import gzip
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cspl import DataError
from cspl._io import ReadOptions, read_table

pyreadstat = pytest.importorskip("pyreadstat")
pytest.importorskip("pyarrow")
pytest.importorskip("python_calamine")

FROZEN = Path(__file__).parents[1] / "data" / "files"
EXTENSIONS = ["sas7bdat", "xpt", "dta", "sav", "xls"]
COHORT = pd.DataFrame(
    {
        "age": [0, 0.1, 34.25, 61, np.nan],
        "status": [0, 0, 1, 1, 0],
        "town": pd.Categorical(["Zürich", "Bern", None, "Bern", "Zürich"]),
    }
)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_frozen_files_give_the_exact_values(save, extension):
    path = FROZEN / f"cohort.{extension}"
    for source in (path, save(gzip.compress(path.read_bytes()), "renamed.gz")):
        assert_frame_equal(read_table(source, list(COHORT)), COHORT, check_exact=True)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_file_cut_short_is_an_error(save, extension):
    content = (FROZEN / f"cohort.{extension}").read_bytes()
    for size in (40, len(content) // 3, len(content) * 9 // 10):
        with pytest.raises(DataError, match=f"cut.{extension}: "):
            read_table(save(content[:size], f"cut.{extension}"))


def test_a_damaged_spss_dictionary_does_not_crash_the_interpreter(save):
    content = bytearray((FROZEN / "cohort.sav").read_bytes())
    content[228] = 0xB7  # The type of the second variable.
    with pytest.raises(DataError, match="damaged"):
        read_table(save(bytes(content), "damaged.sav"))


def test_a_transport_file_cut_between_records_is_an_error(save):
    with pytest.raises(DataError, match="ends inside a row"):
        read_table(save((FROZEN / "cohort.xpt").read_bytes()[:-80], "cut.xpt"))


@pytest.mark.parametrize("extension", ["dta", "sav"])
def test_value_labels_become_categories_in_the_order_of_their_codes(extension):
    path = FROZEN / f"cohort.{extension}"
    expected = pd.Categorical.from_codes([2, 0, 1, -1, 0], ["never", "former", "current"])
    assert read_table(path)["smoking"].array.equals(expected)
    codes = read_table(path, options=ReadOptions(numeric="smoking"))["smoking"]
    np.testing.assert_array_equal(codes, [3, 1, 2, np.nan, 1])


def test_partly_labelled_and_twice_used_labels(tmp_path):
    path = tmp_path / "labels.sav"
    labels = {"age": {999: "Refused"}, "job": {1: "Other", 2: "Other", 3: "Nurse"}}
    frame = pd.DataFrame({"age": [30.0, 999, 41], "job": [1.0, 2, 3]})
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
    with pytest.warns(UserWarning, match=r"999 \('Refused'\).*--na-values 999"):
        assert read_table(path, ["age"])["age"].tolist() == [30, 999, 41]
    read = read_table(path, options=ReadOptions(na_values=[999]))
    assert read["age"].isna().tolist() == [False, True, False]
    assert read["job"].tolist() == ["Other (1)", "Other (2)", "Nurse"]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_files_that_pandas_wrote(tmp_path, version):
    COHORT[["age", "status"]].to_stata(tmp_path / "a.dta", version=version, write_index=False)
    assert_frame_equal(read_table(tmp_path / "a.dta"), COHORT[["age", "status"]], check_exact=True)


def test_parquet_types(tmp_path):
    path = tmp_path / "types.parquet"
    stored = {
        "dose": [Decimal("0.10"), Decimal("2.35")],
        "stage": pd.Categorical(["low", "high"], ["low", "mid", "high"]),
        "site": ["01", "2"],
        "ill": [True, False],
        "id": pd.array([2**60 + 1, None], "Int64"),
        "visits": [[1], [2, 3]],
    }
    pd.DataFrame(stored, index=[7, 3]).to_parquet(path)
    frame = read_table(path, ["dose", "stage", "site", "ill"])
    assert frame.iloc[0].tolist() == [0.1, "low", "01", True]
    assert frame["stage"].cat.categories.tolist() == ["low", "high"]
    assert read_table(path, ["site"], numeric=["site"])["site"].tolist() == [1, 2]
    with pytest.warns(UserWarning, match="too long"):
        assert read_table(path, ["id"])["id"][0] == str(2**60 + 1)
    with pytest.raises(DataError, match="'visits' holds lists"):
        read_table(path)


def test_a_measurement_stored_as_text_is_checked(tmp_path):
    pd.DataFrame({"titre": [*map(str, range(30)), "<5"]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(DataError, match=r"'<5' \(row 31\)"):
        read_table(tmp_path / "a.parquet")


def test_parquet_whole_compressed_and_cut(save):
    content = COHORT.to_parquet()
    assert_frame_equal(read_table(save(content, "a.bin")), COHORT)
    assert_frame_equal(read_table(save(gzip.compress(content), "a.gz")), COHORT)
    with pytest.raises(DataError, match="cannot be read as Parquet"):
        read_table(save(content[:-20], "cut.parquet"))


def test_a_parquet_folder_with_partitions_and_differing_files(tmp_path):
    for year, columns in {2019: {"age": [3], "bmi": [20]}, 2020: {"age": [4.5]}}.items():
        (tmp_path / f"year={year}").mkdir()
        pd.DataFrame(columns).to_parquet(tmp_path / f"year={year}" / "part.parquet")
    frame = read_table(tmp_path, ["age", "year"])
    assert frame.to_dict("list") == {"age": [3, 4.5], "year": [2019, 2020]}
    with pytest.raises(DataError, match="'bmi' is absent from .*2020"):
        read_table(tmp_path, ["bmi"])
