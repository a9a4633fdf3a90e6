"""A fit from Parquet is the fit in memory, whether the data is kept or streamed."""

import threading
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.partitioned import (
    MODELS,
    STATUS,
    assert_same_fit,
    cohort,
    cut,
    in_memory,
    write_folder,
)

import cspl
from cspl._api.partitioned import budget_of
from cspl._api.study import open_study
from cspl._options import Options
from cspl._sources.streamed import Streamed

both_ways = pytest.mark.parametrize("memory", [None, 0], ids=["kept", "streamed"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    tables = cut(cohort(), [0, 1, 700, 700, 3000, 5500])
    folder = write_folder(tmp_path_factory.mktemp("cohort"), tables, row_group_size=900)
    (folder / "_SUCCESS").touch()
    return folder


@pytest.fixture
def reads(monkeypatch):
    """The columns that each reading of a file asked for."""
    asked, original = [], pq.ParquetFile.iter_batches

    def record(self, batch_size, row_groups, columns, *rest):
        asked.append(set(columns))
        return original(self, batch_size, row_groups, columns, *rest)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", record)
    return asked


@both_ways
@pytest.mark.parametrize("model", MODELS)
def test_sorted_and_empty_files(folder, model, memory):
    formula, options = MODELS[model]
    assert_same_fit(cspl.fit(formula, folder, memory=memory, **options), in_memory(model))


@settings(max_examples=5)
@given(st.lists(st.integers(0, 6000), max_size=12).map(sorted), st.integers(200, 6000))
def test_any_partitioning(tmp_path_factory, edges, group_rows):
    tables = cut(cohort(), edges)
    folder = write_folder(tmp_path_factory.mktemp("any"), tables, row_group_size=group_rows)
    assert_same_fit(cspl.fit(STATUS, str(folder), memory=0), in_memory("status"))


@pytest.mark.parametrize("memory", [None, "4MB", "6MB"], ids=["kept", "streamed", "frames kept"])
def test_a_warm_start_among_dropped_rows(tmp_path, memory):
    data = cohort(45_000).copy()
    data.loc[::13, "z2"] = np.nan
    data.loc[9000:12_000, "site"] = None
    with pytest.warns(UserWarning, match="Dropped") as expected_warning:
        expected = cspl.fit(STATUS, data)
    with pytest.warns(UserWarning, match="Dropped") as warning:
        fit = cspl.fit(STATUS, write_folder(tmp_path, cut(data, [9000, 12_000])), memory=memory)
    assert str(warning[0].message) == str(expected_warning[0].message)
    assert fit.n_passes == expected.n_passes
    assert_same_fit(fit, expected)


def test_threads_change_no_bit(folder):
    one, four = (cspl.fit(STATUS, folder, memory=0, n_jobs=n_jobs) for n_jobs in (1, 4))
    assert one.params.equals(four.params)
    assert one.cov_params().equals(four.cov_params())


def test_small_data_is_read_once_and_only_the_needed_columns(tmp_path, reads, monkeypatch):
    monkeypatch.setenv("CSPL_SCRATCH", "")
    cohort().to_parquet(tmp_path / "a.parquet")
    formula = "current_status(time, status) ~ z1"
    cspl.fit(formula, tmp_path / "a.parquet")
    assert reads == [{"time", "status", "z1"}]
    fit = cspl.fit(formula, tmp_path / "a.parquet", memory="100kB")
    assert len(reads) > 1 + fit.n_passes
    assert all(columns == reads[0] for columns in reads)


def test_a_huge_row_group_is_not_held(tmp_path):
    data = cspl.simulate("S1", 600_000, seed=3)
    data.to_parquet(tmp_path / "a.parquet", row_group_size=len(data))
    formula, budget = "current_status(time, status) ~ z1 + z2 + w1 + w2", 8_000_000
    baseline, arrow_bytes = pa.total_allocated_bytes(), []
    batches = open_study(formula, tmp_path / "a.parquet", Options(memory=budget)).rows
    tracemalloc.start()
    try:
        batches.reduce(lambda _: arrow_bytes.append(pa.total_allocated_bytes()), lambda *_: None)
        numpy_peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert numpy_peak < budget
    # The decoder holds a page and a dictionary of each column, whatever the rows.
    assert max(arrow_bytes) - baseline < data.memory_usage().sum() * 0.75


def test_reading_waits_for_slow_work():
    made, seen, lock = [], [], threading.Lock()

    def read():
        for index in range(50):
            made.append(index)
            yield index, 1

    def work(index):
        with lock:
            seen.append(len(made) - index)
        return [index]

    assert Streamed(read, 50, threads=3).reduce(work, list.__add__) == list(range(50))
    assert max(seen) <= 4


@both_ways
def test_columns_from_folder_names(tmp_path, memory):
    data = cohort().assign(site=cohort()["site"].replace("east", "far east/1"))
    data.to_parquet(tmp_path, partition_cols=["site", "z1"])
    fit, expected = cspl.fit(STATUS, tmp_path, memory=memory), cspl.fit(STATUS, data)
    assert_same_fit(fit, expected)


@both_ways
def test_dictionaries_and_number_types_that_differ(tmp_path, memory):
    tables = [table.astype({"site": "category"}) for table in cut(cohort(), [2000, 5500])]
    tables[0] = tables[0].astype({"z1": "int8", "status": "float32"})
    tables[1] = tables[1].astype({"z1": "float64", "site": "string"})
    tables[2] = tables[2].assign(z1=[Decimal(int(z)) for z in tables[2]["z1"]])
    fit = cspl.fit(STATUS, write_folder(tmp_path, tables), memory=memory)
    assert_same_fit(fit, in_memory("status"))


@both_ways
def test_the_order_of_categories_is_kept(tmp_path, memory):
    data = cohort().astype({"site": pd.CategoricalDtype(["south", "west", "east", "north"])})
    fit = cspl.fit(STATUS, write_folder(tmp_path, cut(data, [3000])), memory=memory)
    assert list(fit.params.index[-2:]) == ["site[T.east]", "site[T.north]"]
    assert_same_fit(fit, cspl.fit(STATUS, data))


@both_ways
def test_an_empty_row_group(tmp_path, memory):
    table = pa.Table.from_pandas(cohort())
    with pq.ParquetWriter(tmp_path / "a.parquet", table.schema) as writer:
        for part in (table[:0], table[:2000], table[:0], table[2000:]):
            writer.write_table(part)
    assert_same_fit(cspl.fit(STATUS, tmp_path / "a.parquet", memory=memory), in_memory("status"))


@both_ways
def test_text_is_judged_on_the_whole_column(tmp_path, memory):
    """Each batch of the sorted column alone would pass for a few labels."""
    data = cohort().assign(decade=np.arange(6000) // 300, z2=cohort()["z2"].mask(lambda z: z > 2))
    stored = data.assign(
        decade=data["decade"].astype(str),
        w1=data["w1"].map(repr),
        z2=data["z2"].fillna(999),
        status=data["status"].map({0: "no", 1: "Yes"}),
    )
    formula = "current_status(time, status) ~ z2 + decade + s(w1)"
    with pytest.warns(UserWarning, match="Dropped"):
        expected = cspl.fit(formula, data, tol=1e-8)
    folder = write_folder(tmp_path, [stored])
    # The first batch centres the sorted column elsewhere, so the two fits take different steps.
    with pytest.warns(UserWarning, match="Dropped"):
        fit = cspl.fit(formula, folder, memory=memory, read={"na_values": [999]}, tol=1e-8)
    assert_same_fit(fit, expected)


def test_numbers_read_as_labels(folder):
    fit = cspl.fit(STATUS, folder, memory=0, read={"categorical": ["z1"]})
    assert_same_fit(fit, cspl.fit(STATUS, cohort().astype({"z1": int}).astype({"z1": str})))


def test_long_reading_shows_progress(folder, capsys):
    cspl.fit(STATUS, folder, memory=0, progress=True)
    assert "Reading" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("memory", "size"),
    [("512MB", 512_000_000), ("2GiB", 2 << 30), (" 1.5 kb", 1500), ("64", 64), (1e6, 10**6)],
)
def test_sizes(memory, size):
    assert budget_of(memory) == size
