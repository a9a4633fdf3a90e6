"""Streamed rows are prepared once and kept on disk, or else prepared again, to the same bits."""

import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest
from support.partitioned import cohort

import cspl
from cspl._sources import scratch

FORMULA = "current_status(time, status) ~ z1 + s(w1)"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A streamed fit, how often it read the data, and the scratch files that it opened."""
    cohort().to_parquet(tmp_path / "a.parquet")
    readings, files, read, make = [], [], pq.ParquetFile.iter_batches, tempfile.TemporaryFile
    monkeypatch.setattr(pq.ParquetFile, "iter_batches", lambda *a: readings.append(1) or read(*a))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **k: files.append(make(**k)) or files[-1])

    def fit(folder, **options):
        monkeypatch.setenv("CSPL_SCRATCH", str(folder))
        readings.clear()
        files.clear()
        return cspl.fit(FORMULA, tmp_path / "a.parquet", memory=0, **options), len(readings), files

    return fit


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_the_data_is_read_once_and_nothing_is_left(run, tmp_path, n_jobs):
    expected, many, files = run("")
    assert many > expected.n_passes
    assert not files
    fit, readings, files = run(tmp_path, n_jobs=n_jobs)
    assert readings == 1
    assert fit.cov_params().equals(expected.cov_params())
    assert [file.closed for file in files] == [True] * 3
    assert [path.name for path in tmp_path.iterdir()] == ["a.parquet"]


@pytest.mark.parametrize("writes", [0, 7, 30, 45])
def test_a_disk_that_fills_up(run, tmp_path, monkeypatch, writes):
    free = iter([1 << 40] * writes)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=next(free, 0)))
    assert run(tmp_path)[0].cov_params().equals(run("")[0].cov_params())
    assert next(free, None) is None


def test_the_choice_of_folder(run, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="CSPL_SCRATCH"):
        run(tmp_path / "absent")
    monkeypatch.delenv("CSPL_SCRATCH")
    for kind, expected in (("ext4", tempfile.gettempdir()), ("tmpfs", None)):
        monkeypatch.setattr(scratch, "_file_system", lambda _, kind=kind: kind)
        assert scratch.scratch_folder() == expected


def test_columns_come_back_exactly_and_are_written_once(tmp_path):
    whole, floats = np.arange(4000.0) % 256 - 128, np.random.default_rng(0).random(4000)
    late = [np.r_[whole[1:], value] for value in (128, 0.5, np.nan, np.inf)]
    columns = [floats, whole, *late, whole > 0, whole.astype(np.uint8), floats[::2], floats[:0]]
    first = scratch.Scratch(str(tmp_path), [])
    first.write(columns, 0, [])
    (loaded,) = first.parts(0, placed := [])
    second = scratch.Scratch(str(tmp_path), [first])
    second.write([column[5:] for column in loaded], 0, placed)
    assert len(second.mapped()) < 1000
    for column, own in zip(columns, next(second.parts(0, [])), strict=True):
        np.testing.assert_array_equal(own, column[5:], strict=True)
