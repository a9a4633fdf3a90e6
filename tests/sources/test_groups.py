"""Rows that belong together stay in one block."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support.partitioned import cut, write_folder

import cspl
from cspl._api.study import open_study
from cspl._formula import Formula
from cspl._options import Options
from cspl._terms import term

FORMULA = "current_status(time, status) ~ z1 + offset(0 * home)"


@pytest.fixture(autouse=True)
def grouped_by_home(monkeypatch):
    monkeypatch.setattr(Formula, "grouped_by", property(lambda formula: ("home",)))
    monkeypatch.setattr(term.Terms, "block_rows", property(lambda terms: 300))


@pytest.fixture(scope="module")
def homes():
    data = cspl.simulate("S1", 5000, seed=0)
    return data.assign(home=np.sort(np.random.default_rng(0).integers(700, size=len(data))))


def assert_whole_groups(source, data, **options):
    blocks = open_study(FORMULA, source, Options.parse(options)).rows.reduce(_listed, list.__add__)
    assert len(blocks) > 10
    heads = [key for rows in blocks for key, _ in itertools.groupby(rows.groups)]
    assert sorted(heads) == sorted(set(data.home))
    times = np.concatenate([rows.response.time for rows in blocks])
    places = [r.start + np.arange(len(r)) if r.places is None else r.places for r in blocks]
    assert_array_equal(times, data.time.to_numpy()[np.concatenate(places)])


def _listed(rows):
    return [rows]


def test_in_memory_in_any_order(homes):
    for data in (homes, homes[::-1], homes.sample(frac=1, random_state=0)):
        assert_whole_groups(data, data)


def test_sorted_parquet_is_cut_between_groups(homes, tmp_path):
    assert_whole_groups(write_folder(tmp_path, cut(homes, [1234, 1236])), homes, memory=1000)


def test_parquet_files_that_each_hold_whole_groups(homes, tmp_path):
    data = pd.concat([homes.assign(home=homes.home + 1000 * k) for k in range(20)])
    data = data.sample(frac=1, random_state=0)
    files = [own for _, own in data.groupby(data.home.to_numpy() % 50)]
    assert_whole_groups(write_folder(tmp_path, files), pd.concat(files), memory="3MB")


def test_scattered_parquet_is_read_whole_or_refused(homes, tmp_path):
    data = homes.sample(frac=1, random_state=0)
    folder = write_folder(tmp_path, cut(data, [2000]))
    assert_whole_groups(folder, data)
    with pytest.raises(cspl.DataError, match="same 'home' belong together"):
        cspl.fit(FORMULA, folder, memory=1000)


def test_dask_partitions_must_hold_whole_groups(homes):
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(homes, npartitions=3)
    with pytest.raises(cspl.DataError, match=r"such as \d+, lie in several.*shuffle\('home'\)"):
        cspl.fit(FORMULA, frame)
    assert_whole_groups(shuffled := frame.shuffle("home").persist(), shuffled.compute())
