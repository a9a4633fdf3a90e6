import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support.sameness import assert_same_fit

import cspl
from cspl._sources import executors

FORMULA = "current_status(time, status) ~ z1 + arm + s(w2)"
SMALL = "current_status(time, status) ~ z2"


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "po", "weights": "count"}, {"method": "published"}, {"cluster": "family"}],
    ids=str,
)
def test_each_fit_and_its_rows_equal_the_fit_of_its_subgroup(cohort, options):
    many = cspl.fit_many(FORMULA, cohort, by=["site", "wave"], **options)
    assert list(many) == [(s, w) for s in ("east", "north", "south") for w in (2005, 2019)]
    tables = many.table.groupby(["site", "wave"])
    for key, rows in cohort.groupby(["site", "wave"]):
        fit, table = cspl.fit(FORMULA, rows, **options), tables.get_group(key)
        assert_same_fit(many[key], fit)
        assert table["term"].tolist() == fit.params.index.tolist()
        expected = np.column_stack([fit.params, fit.bse, fit.conf_int(), fit.pvalues])
        np.testing.assert_array_equal(table.loc[:, "estimate":"pvalue"], expected)
        assert (table["nobs"] == fit.nobs).all()
    assert many.table.columns.tolist() == [
        *("formula", "site", "wave", "term", "estimate", "se", "lower", "upper", "pvalue"),
        *("nobs", "converged", "error", "warning"),
    ]
    assert many.table["converged"].all()
    assert many.table[["error", "warning"]].isna().all(axis=None)


def test_fits_that_share_a_batch_keep_their_own_results_and_failures():
    data = cspl.simulate("S1", 51 * 150, seed=2).assign(group=lambda d: d.index // 150)
    data.loc[data["group"] == 4, "status"] = 0
    with pytest.warns(UserWarning, match="1 failed"):
        many = cspl.fit_many(SMALL, data, by="group", n_jobs=1)
    assert list(many) == [group for group in range(51) if group != 4]
    for group in (3, 5, 50):
        assert_same_fit(many[group], cspl.fit(SMALL, data[data["group"] == group]))


def test_intervals_and_an_array_of_weights():
    data = cspl.simulate("S2", 600, seed=1, visits=3).assign(half=np.arange(600) // 300)
    weights, formula = np.arange(600) % 3, "interval(left, right) ~ z1 + s(w1)"
    many = cspl.fit_many(formula, data, by="half", weights=weights)
    assert_same_fit(many[1], cspl.fit(formula, data[300:], weights=weights[300:]))


def test_subgroup_of_a_survey_keeps_the_whole_design(cohort):
    cohort["psu"] = np.arange(len(cohort)) % 40
    cohort["inside"] = (cohort["psu"] < 25) & (cohort["wave"] == 2005)
    survey = cspl.Survey("count", "psu")
    domain = cspl.fit_many(SMALL, cohort, by="inside", survey=survey)[True]
    with pytest.warns(UserWarning, match="Dropped"):
        masked = cohort.assign(z2=cohort["z2"].where(cohort["inside"]))
        expected = cspl.fit(SMALL, masked, survey=survey)
    np.testing.assert_allclose(domain.conf_int(), expected.conf_int(), rtol=1e-10)
    subset = cspl.fit(SMALL, cohort[cohort["inside"]], survey=survey)
    assert not np.allclose(domain.bse, subset.bse, rtol=1e-3)


def test_results_are_identical_in_worker_processes(cohort, monkeypatch):
    def once_started(job, queue, pool, size, share=executors._share):
        pool = pool or executors._new_pool(size)
        submit = pool.submit

        def finished(*call):
            (future := submit(*call)).result()
            return future

        monkeypatch.setattr(pool, "submit", finished)
        return share(job, queue, pool, size)

    formulas = [FORMULA, FORMULA.replace("status)", "second)")]
    alone = cspl.fit_many(formulas, cohort, by=["site", "wave"], n_jobs=1)
    monkeypatch.setattr(executors, "_share", once_started)
    monkeypatch.setattr(executors, "_START_SECONDS", 1e-9)
    monkeypatch.setattr(executors, "_WAKE_SECONDS", 1e-9)
    shared = cspl.fit_many(formulas, cohort, by=["site", "wave"], n_jobs=2)
    assert any(isinstance(attempt.held, bytes) for attempt in shared._attempts)
    pd.testing.assert_frame_equal(shared.table, alone.table, check_exact=True)
    for key, fit in alone.fits.items():
        assert_same_fit(shared[key], fit)


def test_results_are_identical_on_threads(cohort):
    formulas = [FORMULA.replace("status)", f"{y})") for y in ("status", "second", "third")]
    with ThreadPoolExecutor(3) as pool:
        table = cspl.fit_many(formulas, cohort, by="site", executor=pool).table
    expected = cspl.fit_many(formulas, cohort, by="site", n_jobs=1).table
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_results_are_identical_on_dask(cohort):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        many = cspl.fit_many(FORMULA, cohort, by="site", executor=client)
    assert all(isinstance(attempt.held, bytes) for attempt in many._attempts)
    expected = cspl.fit_many(FORMULA, cohort, by="site", n_jobs=1).table
    pd.testing.assert_frame_equal(many.table, expected, check_exact=True)


def test_the_death_of_the_dask_worker_that_holds_the_job_changes_nothing(cohort):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", silence_logs=50, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        submit, futures, [worker] = client.submit, [], client.run(os.getpid).values()

        def submit_and_kill(*call, **keywords):
            futures.append(submit(*call, **keywords))
            if len(futures) == 2:
                distributed.wait(futures)
                os.kill(worker, getattr(signal, "SIGKILL", signal.SIGTERM))  # its nanny replaces it
            return futures[-1]

        client.submit = submit_and_kill
        many = cspl.fit_many(FORMULA, cohort, by=["site", "wave"], executor=client)
        assert worker not in client.run(os.getpid).values()
    expected = cspl.fit_many(FORMULA, cohort, by=["site", "wave"], n_jobs=1).table
    pd.testing.assert_frame_equal(many.table, expected, check_exact=True)


def test_failed_fits_become_rows_that_count_in_the_whole_data(cohort):
    cohort.loc[cohort["site"] == "east", "status"] = 0
    bad = cohort.index[cohort["site"] == "south"][7]
    cohort.loc[bad, "z2"] = np.inf
    with pytest.warns(
        UserWarning, match="3 fits: 1 converged, 2 failed.*'east'.*no events"
    ) as seen:
        many = cspl.fit_many(SMALL, cohort, by="site")
    assert len(seen) == 1 and seen[0].filename == __file__
    table = many.table.set_index("site")
    assert f"'z2' is infinite (row {bad}," in table.loc["south", "error"]
    assert table["converged"].tolist() == [False, True, False]
    assert table.loc["east", ["term", "estimate", "se", "pvalue", "nobs"]].isna().all()
    assert list(many.fits) == ["north"] and len(many) == 1 and "east" not in many
    with pytest.raises(KeyError, match="failed: .*no events"):
        many["east"]
    with pytest.raises(KeyError, match="The first is 'east'"):
        many["west"]


def test_warnings_become_a_column_and_one_warning(cohort):
    cohort.loc[cohort.index[cohort["site"] == "north"][:2], "z1"] = np.nan
    cohort.loc[(cohort["site"] == "east") & (cohort["arm"] == "c"), "arm"] = "A"
    with pytest.warns(UserWarning, match="2 with warnings") as seen:
        table = cspl.fit_many(FORMULA, cohort, by="site").table
    assert len(seen) == 1
    notes = table.drop_duplicates("site").set_index("site")["warning"]
    assert "differ only by case" in notes["east"] and "Dropped 2 of" in notes["north"]
    assert pd.isna(notes["south"])


def test_fits_that_did_not_converge_say_so(cohort):
    with pytest.warns(cspl.ConvergenceWarning, match="2 did NOT converge"):
        many = cspl.fit_many(FORMULA, cohort, by="wave", max_iter=1)
    assert not many.table["converged"].any()
    assert "did NOT converge" in repr(many)


@pytest.mark.parametrize("container", ["pandas", "dict", "polars", "csv"])
def test_missing_keys_make_a_group_of_their_own(cohort, container, tmp_path):
    cohort["wave"] = cohort["wave"].astype("Int64").mask(cohort.index < 300)
    data = cohort[["time", "status", "z2", "wave"]]
    if container == "dict":
        data = dict(data.items())
    elif container == "polars":
        data = pytest.importorskip("polars").from_pandas(data)
    elif container == "csv":
        data.to_csv(path := tmp_path / "cohort.csv", index=False)
        data = os.fspath(path)
    many = cspl.fit_many(SMALL, data, by="wave")
    assert list(many) == [2005, 2019, None]
    assert many[None].nobs == 300 and many.table["nobs"].sum() == len(cohort)
    with pytest.raises(cspl.DataError, match=r"missing in 'wave' \(rows 0, 1"):
        cspl.fit_many(SMALL, data, by="wave", missing="raise")


def test_keys_keep_their_dtype_and_declared_order(cohort):
    cohort["site"] = pd.Categorical(cohort["site"], ["south", "unused", "north", "east"])
    cohort["day"] = pd.to_datetime(cohort["wave"].astype(str))
    cohort.index = np.zeros(len(cohort), dtype=int)
    many = cspl.fit_many(SMALL, cohort, by=("site", "day"))
    assert many.table["site"].tolist()[::2] == ["south", "north", "east"]
    assert many.table[["site", "day"]].dtypes.equals(cohort[["site", "day"]].dtypes)
    rows = cohort[(cohort["site"] == "east") & (cohort["wave"] == 2019)]
    assert_same_fit(many["east", pd.Timestamp("2019")], cspl.fit(SMALL, rows))


def test_more_combinations_than_rows(cohort):
    data = pd.concat([cohort[:40].assign(a=k % 20, b=-k, c=k // 2) for k in range(30)])
    many = cspl.fit_many("current_status(time, status) ~ 1", data, by=["a", "b", "c"], knots=0)
    assert list(many) == sorted((k % 20, -k, k // 2) for k in range(30))


def test_clashing_names_and_a_model_without_linear_terms(cohort):
    data = cohort.rename(columns={"site": "term", "wave": "by_term"})
    table = cspl.fit_many("current_status(time, status) ~ 1", data, by=["term", "by_term"]).table
    assert table.columns.tolist()[:4] == ["formula", "by_by_term", "by_term", "term"]
    assert set(table["by_by_term"]) == set(cohort["site"])
    assert len(table) == 6 and table["term"].isna().all() and table["converged"].all()


def test_result_pickles_and_its_table_is_the_callers_own(cohort):
    many = cspl.fit_many({"crude": SMALL}, cohort, by="wave")
    table = many.table
    table["estimate"] = 0.0
    copy = pickle.loads(pickle.dumps(many))
    assert copy.table["estimate"].tolist() == [fit.params["z2"] for fit in many.values()]
    assert_same_fit(copy["crude", 2019], many["crude", 2019])


@pytest.mark.parametrize(
    ("formulas", "keywords", "error", "message"),
    [
        (SMALL, {"by": "sit"}, cspl.DataError, "Did you mean 'site'"),
        ([SMALL, SMALL + " + z9"], {}, cspl.DataError, "no column 'z9'"),
        ({"a": SMALL, "b": "status ~ z1"}, {}, cspl.DataError, "In the formula 'b'"),
        (SMALL, {"lnk": "po"}, TypeError, "Did you mean 'link'"),
        (SMALL, {"by": "site", "knots": {"w9": 3}}, ValueError, "knots names 'w9'"),
        (SMALL, {"by": np.zeros(1500)}, TypeError, "by must be"),
        (SMALL, {"executor": "dask"}, TypeError, "executor must be"),
        ([SMALL, SMALL], {}, ValueError, "listed twice"),
        ([], {}, ValueError, "no formulas"),
        (None, {}, TypeError, "formulas must be"),
    ],
)
def test_faults_of_the_call_are_raised(cohort, formulas, keywords, error, message):
    with pytest.raises(error, match=message):
        cspl.fit_many(formulas, cohort, **keywords)


def test_no_rows(cohort):
    with pytest.raises(cspl.DataError, match="no rows"):
        cspl.fit_many(SMALL, cohort[:0], by="site")
