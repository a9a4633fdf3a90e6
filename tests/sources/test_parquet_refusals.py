"""A fault in Parquet data is reported with its file, its cause and its row."""

import re

import numpy as np
import pytest
from support.partitioned import STATUS, cohort, cut, write_folder

import cspl
from cspl import DataError
from cspl._fitting.problem import Problem

both_ways = pytest.mark.parametrize("memory", [None, 0], ids=["kept", "streamed"])


@pytest.fixture
def tables():
    return [table.reset_index(drop=True) for table in cut(cohort(), [100, 2000])]


def naming(folder, index):
    return re.escape(str(folder / f"part-{index}.parquet"))


@both_ways
@pytest.mark.parametrize("index", [0, 2])
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_truncated_file(tmp_path, tables, memory, index, share):
    path = write_folder(tmp_path, tables) / f"part-{index}.parquet"
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DataError, match=f"^{naming(tmp_path, index)}: .*truncated"):
        cspl.fit(STATUS, tmp_path, memory=memory)
    with pytest.raises(DataError, match=f"^{naming(tmp_path, index)}: .*(truncated|empty)"):
        cspl.fit(STATUS, path, memory=memory)


@both_ways
def test_a_damaged_page(tmp_path, tables, memory):
    path = write_folder(tmp_path, tables, write_page_checksum=True) / "part-2.parquet"
    content = bytearray(path.read_bytes())
    content[5000] ^= 1
    path.write_bytes(content)
    with pytest.raises(DataError, match=f"^{naming(tmp_path, 2)}: .*damaged"):
        cspl.fit(STATUS, tmp_path, memory=memory)


@both_ways
def test_another_schema(tmp_path, tables, memory):
    write_folder(tmp_path, [*tables[:2], tables[2].astype({"z2": str})])
    with pytest.raises(DataError, match=f"'z2' has the type string in {naming(tmp_path, 2)}"):
        cspl.fit(STATUS, tmp_path, memory=memory)
    write_folder(tmp_path, [tables[0].rename(columns={"w1": "bmi"}), *tables[1:]])
    with pytest.raises(DataError, match=f"'w1' is absent from {naming(tmp_path, 0)}"):
        cspl.fit(STATUS, tmp_path, memory=memory)


@both_ways
@pytest.mark.parametrize(
    ("column", "value", "options", "cause"),
    [
        ("status", 2, {}, "must be 0/1"),
        ("w1", np.inf, {}, "'w1' is infinite"),
        ("count", -1, {"weights": "count"}, "'count' is negative"),
        ("site", None, {"missing": "raise"}, "missing in 'site'"),
        ("household", None, {"cluster": "household"}, "'household' is missing"),
    ],
)
def test_a_late_bad_value(tmp_path, tables, memory, column, value, options, cause):
    tables[2].loc[3990, column] = value
    expected = rf"^{naming(tmp_path, 2)}: .*{cause}.*\(row 3990, counting from 0\)"
    with pytest.raises(DataError, match=expected):
        cspl.fit(STATUS, write_folder(tmp_path, tables), memory=memory, **options)


@both_ways
@pytest.mark.parametrize("column", ["w1", "z2"])
def test_a_late_word_among_numbers(tmp_path, tables, memory, column):
    tables = [table.astype({column: str}) for table in tables]
    tables[2].loc[3990, column] = "<5"
    with pytest.raises(DataError, match=rf"^{naming(tmp_path, 2)}: .*'<5' \(row 3990, counting"):
        cspl.fit(STATUS, write_folder(tmp_path, tables), memory=memory)


def test_faults_in_two_files_name_the_first(tmp_path, tables):
    tables[0].loc[98, "time"] = tables[1].loc[1, "time"] = np.inf
    with pytest.raises(DataError, match=rf"^{naming(tmp_path, 0)}: .*\(row 98, counting"):
        cspl.fit(STATUS, write_folder(tmp_path, tables))


@pytest.mark.parametrize("is_removed", [False, True])
def test_a_file_that_changes_between_passes(tmp_path, tables, monkeypatch, is_removed):
    path, evaluate = write_folder(tmp_path, tables) / "part-1.parquet", Problem.evaluate

    def change_then_evaluate(problem, *args, **options):
        if problem.n_passes == 1 and is_removed:
            path.unlink()
        elif problem.n_passes == 1:
            tables[1].assign(z2=0.0).to_parquet(path)
        return evaluate(problem, *args, **options)

    monkeypatch.setattr(Problem, "evaluate", change_then_evaluate)
    monkeypatch.setenv("CSPL_SCRATCH", "")
    with pytest.raises(DataError, match=f"^{naming(tmp_path, 1)}: The file changed"):
        cspl.fit(STATUS, tmp_path, memory=0)


def test_no_rows_and_no_such_column(tmp_path, tables):
    write_folder(tmp_path, [tables[0][:0]] * 2)
    with pytest.raises(DataError, match="no rows"):
        cspl.fit(STATUS, tmp_path)
    with pytest.raises(DataError, match="no column 'sites'. Did you mean 'site'"):
        cspl.fit(STATUS.replace("site", "sites"), write_folder(tmp_path, tables))


@pytest.mark.parametrize(
    ("role", "options"),
    [
        ("weights", {"weights": np.ones(6000)}),
        ("cluster", {"cluster": np.arange(6000)}),
        ("psu", {"survey": cspl.Survey("weight", psu=np.arange(6000))}),
    ],
)
def test_arrays_as_options(tmp_path, tables, role, options):
    with pytest.raises(DataError, match=f"give {role} as the name of a column"):
        cspl.fit(STATUS, write_folder(tmp_path, tables), **options)


@pytest.mark.parametrize("memory", ["plenty", "2 GiBs", -1, np.nan, True])
def test_a_budget_that_is_no_size(tmp_path, tables, memory):
    with pytest.raises(ValueError, match="memory must be a number of bytes"):
        cspl.fit(STATUS, write_folder(tmp_path, tables), memory=memory)
