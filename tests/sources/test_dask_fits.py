"""A fit on Dask is the fit in memory, on a local scheduler and on worker processes."""

import gc
import logging
import subprocess
import sys
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from support.partitioned import MODELS, STATUS, assert_same_fit, cohort, cut, in_memory

import cspl
from cspl import DataError
from cspl._fitting import refinement
from cspl._fitting.problem import Problem
from cspl._sources.dask import _Held, _sum_results, lazy_predictions

EDGES = [0, 1, 700, 700, 1500, 2200, 3000, 4000, 5500, 6000]


def dask_frame(tables, loads=None):
    """A frame of exactly these partitions; `loads` records each one that is computed."""

    def load(index):
        if loads is not None:
            loads.append(index)
        return tables[index]

    parts = [dask.delayed(load, pure=False)(index) for index in range(len(tables))]
    return dd.from_delayed(parts, meta=tables[0].iloc[:0], verify_meta=False)


@pytest.mark.parametrize("model", MODELS)
def test_sorted_and_empty_partitions_are_loaded_once_for_each_set_of_knots(model, monkeypatch):
    trials, relocate = [], refinement._on_splines
    monkeypatch.setattr(refinement, "_on_splines", lambda *a: trials.append(0) or relocate(*a))
    formula, options = MODELS[model]
    loads, tables = [], cut(cohort(), EDGES)
    with dask.config.set(scheduler="synchronous"):
        fit = cspl.fit(formula, dask_frame(tables, loads), **options)
    is_pinned = "survey" in options or options.get("method") == "unpenalized"
    assert sorted(loads) == sorted([*range(len(tables))] * (1 if is_pinned else 1 + len(trials)))
    assert_same_fit(fit, in_memory(model))


def test_a_warm_start_among_dropped_rows():
    data = cohort(45_000).copy()
    data.loc[::13, "z2"] = np.nan
    data.loc[9000:11_999, "site"] = None
    tables = [table.astype({"site": "category"}) for table in cut(data, [9000, 12_000, 44_000])]
    tables[1] = tables[1].assign(site=np.nan)
    with pytest.warns(UserWarning, match="Dropped"):
        expected = cspl.fit(STATUS, data)
    with pytest.warns(UserWarning, match="Dropped"):
        fit = cspl.fit(STATUS, dask_frame(tables))
    assert fit.n_passes == expected.n_passes
    assert_same_fit(fit, expected)


@pytest.mark.parametrize(
    ("column", "value", "cause"), [("status", 2, "must be 0/1"), ("w1", np.inf, "is infinite")]
)
def test_a_bad_value_names_its_partition(column, value, cause):
    data = cohort().copy()
    data.loc[5990, column] = value
    with pytest.raises(DataError, match=rf"^Partition 2 .*{cause}.*\(row 990, counting"):
        cspl.fit(STATUS, dask_frame(cut(data, [10, 5000])))


def test_other_refusals():
    first, second = cut(cohort(), [3000])
    with pytest.raises(DataError, match="^Partition 1 .*'site' holds text .* and numbers"):
        cspl.fit(STATUS, dask_frame([first, second.assign(site=1)]))
    frame = dask_frame([first, second])
    with pytest.raises(DataError, match="no column 'sites'"):
        cspl.fit(STATUS.replace("site", "sites"), frame)
    with pytest.raises(DataError, match="give weights as the name of a column"):
        cspl.fit(STATUS, frame, weights=frame["count"])
    with pytest.raises(DataError, match="no rows"):
        cspl.fit(STATUS, dask_frame([first[:0], first[:0]]))


def test_a_repeated_sum_finds_its_inputs_unchanged():
    inputs = [_Held([]), _Held([np.ones(2)]), _Held([np.ones(2)])]
    for _ in range(2):
        assert _sum_results(inputs, np.ndarray.__iadd__).parts[0].tolist() == [2, 2]


def test_the_needed_columns_can_be_collected():
    formula, frame = "current_status(time, status) ~ site", dask_frame(cut(cohort(), EDGES))
    found, expected = (cspl.npmle(formula, data, weights="count") for data in (frame, cohort()))
    assert found.intervals.equals(expected.intervals)


def test_predictions_are_lazy_and_count_rows_through_the_frame():
    data, loads, fit = cohort()[100:160], [], in_memory("status")
    lazy = fit.predict(dask_frame(cut(data, [0, 7, 7, 40]), loads), times=[1, 2])
    assert isinstance(lazy, dd.DataFrame)
    assert not loads
    expected = fit.predict(data, times=[1, 2])
    pd.testing.assert_frame_equal(lazy.compute().reset_index(drop=True), expected)


def test_lazy_results_without_any_column():
    def number(table):
        return pd.DataFrame({"row": np.arange(len(table))})

    lazy = lazy_predictions(number, dask_frame(cut(cohort()[:9], [4, 4])), [])
    assert lazy.compute()["row"].tolist() == list(range(9))


def test_other_data_does_not_import_dask():
    code = (
        "import sys, cspl; cspl.fit('current_status(time, status) ~ z1', cspl.simulate(seed=0)); "
        "sys.exit('dask' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-P", "-c", code]).returncode == 0


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "local_directory": str(tmp_path_factory.mktemp("workers")),
        "silence_logs": logging.CRITICAL,
    }
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def on_cluster(client):
    with Client(client.cluster):  # the default while it is open
        yield dd.from_pandas(cohort(), npartitions=9)


def held_by_worker(client):
    held = client.has_what()
    return {w: [key for key in keys if "cspl-prepare" in str(key)] for w, keys in held.items()}


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def during_pass(monkeypatch, number, action):
    """Act when the solver has made some passes and asks for another."""
    evaluate = Problem.evaluate

    def act_then_evaluate(problem, *args, **options):
        if problem.n_passes == number:
            action()
        return evaluate(problem, *args, **options)

    monkeypatch.setattr(Problem, "evaluate", act_then_evaluate)


def test_workers_hold_one_stage_and_then_nothing(client, on_cluster, monkeypatch):
    expected, seen = in_memory("clusters"), []

    def count():
        return sum(map(len, held_by_worker(client).values()))

    during_pass(monkeypatch, 2, lambda: seen.append(wait_until(lambda: count() == 9)))
    assert_same_fit(cspl.fit(STATUS, on_cluster, cluster="household"), expected)
    assert seen
    gc.collect()
    wait_until(lambda: count() == 0)


def test_a_worker_reports_a_bad_value(on_cluster):
    with pytest.raises(DataError, match=r"^Partition \d .*must be 0/1.*\(rows \d"):
        cspl.fit(STATUS, on_cluster.assign(status=on_cluster["status"] + 1))


def test_a_killed_worker_changes_nothing(client, on_cluster, monkeypatch):
    expected, undisturbed, lost = in_memory("status"), cspl.fit(STATUS, on_cluster), []
    gc.collect()
    wait_until(lambda: not any(held_by_worker(client).values()))

    def kill_the_fuller_worker():
        address, keys = max(held_by_worker(client).items(), key=lambda item: len(item[1]))
        nanny = next(n for n in client.cluster.workers.values() if n.worker_address == address)
        psutil.Process(nanny.pid).kill()
        lost.append((address, keys))

    during_pass(monkeypatch, 2, kill_the_fuller_worker)
    fit = cspl.fit(STATUS, on_cluster)
    client.wait_for_workers(2, timeout=60)  # its nanny replaces it
    [(address, keys)] = lost
    assert keys
    assert address not in client.has_what()
    assert fit.n_passes == undisturbed.n_passes > 2
    assert fit.params.equals(undisturbed.params)
    assert fit.cov_params().equals(undisturbed.cov_params())
    assert_same_fit(fit, expected)


def test_a_bootstrap_on_a_client_has_the_same_draws(client):
    data, options = cohort(900), {"n_boot": 6, "seed": 3, "cluster": "household"}
    expected = cspl.bootstrap(STATUS, data, n_jobs=1, **options)
    assert cspl.bootstrap(STATUS, data, executor=client, **options).draws.equals(expected.draws)
