"""Whole fits of cohorts: against other programs and other responses, and on untidy tables."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.dense_visits import as_start_stop, cohort

import cspl
from cspl._likelihoods.histories import _reflection

DATA = cohort(200, 0)
TERMS = "dose + treated + s(w)"
VISITS, ROWS = f"visits(id, time, status) ~ {TERMS}", f"interval(left, right, start, id) ~ {TERMS}"
SUBJECT = pd.DataFrame({"dose": [0.5], "treated": 1, "w": 0.2})


def numbers(fit):
    return np.r_[fit.llf, fit.params, fit.bse, fit.predict(SUBJECT, [1.5, 4]).to_numpy().ravel()]


def assert_same(first, second, rtol=1e-6):
    assert first.converged and first.nobs == second.nobs
    assert_allclose(numbers(first), numbers(second), rtol=rtol)


@pytest.fixture(scope="module")
def fit():
    return cspl.fit(VISITS, DATA)


@pytest.mark.filterwarnings("ignore:A negative follows")
def test_ascites_in_pbc_matches_a_weibull_fit_in_r(shared_csv):
    data = shared_csv("pbc_visits.csv").dropna(subset="ascites")
    with pytest.warns(cspl.DataWarning, match="positive at time 0 for 24 subjects"):
        fit = cspl.fit("visits(id, day, ascites) ~ log_bili + albumin", data, smoothing=np.inf)
    assert_allclose(fit.params, [0.86642, -0.80267], atol=1e-5)
    assert_allclose(fit.bse, [0.10999, 0.25366], atol=1e-5)
    assert fit.llf == pytest.approx(-256.203, abs=5e-4)
    assert (fit.nobs, fit.summary().as_dict()["events"]) == (288, 79)


def test_pbc_as_it_comes_raises_only_its_own_two_doubts(shared_path):
    formula = "visits(id, day, ascites) ~ bili + albumin + protime + trt"
    with pytest.warns(cspl.DataWarning):
        summary = cspl.fit(formula, shared_path("pbc_visits.csv")).summary().as_dict()
    assert [own["code"] for own in summary["cautions"]] == ["prevalent", "reversal"]


def test_death_in_pbc_is_close_to_coxph(shared_csv):
    data = shared_csv("pbc_visits.csv")
    later = data.groupby("id").day.shift(-1)
    died = later.isna() & (data.status == 2)
    data = data.assign(stop=later.fillna(data.futime), death=np.where(died, data.futime, np.inf))
    fit = cspl.fit("interval(stop, death, day, id) ~ log_bili + log(protime)", data)
    errors = np.array([0.0870, 0.4233])
    assert_allclose((fit.params - [1.1601, 4.0253]) / errors, 0, atol=0.5)
    assert_allclose(fit.bse, errors, rtol=0.15)


@pytest.mark.parametrize("link", ["ph", "po", 0.4, "probit"])
def test_fixed_covariates_give_the_interval_fit(link):
    data = DATA.assign(**DATA.groupby("id")[["dose", "treated", "w"]].transform("last"))
    subjects = data.groupby("id").last()
    subjects["left"] = data[data.status == 0].groupby("id").time.max()
    subjects["right"] = data[data.status == 1].groupby("id").time.min()
    expected = cspl.fit(f"interval(left, right) ~ {TERMS}", subjects, link=link)
    assert_same(cspl.fit(VISITS, data, link=link), expected, 1e-9)
    assert_same(cspl.fit(ROWS, as_start_stop(data), link=link), expected, 1e-9)


def test_one_test_each_gives_the_current_status_fit():
    data = cohort(400, 1, accuracy=(0.9, 0.95), rate=0.2).query("time > 0").groupby("id")
    data, accuracy = data.sample(random_state=0), "sensitivity=0.9, specificity=0.95"
    options = {"smoothing": 1.0, "knots": {"eta": [2, 3], "s(w)": 1}}
    first = cspl.fit(f"visits(id, time, status, {accuracy}) ~ {TERMS}", data, **options)
    second = cspl.fit(f"current_status(time, status, {accuracy}) ~ {TERMS}", data, **options)
    assert_allclose([first.llf, *first.params], [second.llf, *second.params], rtol=1e-5)


def test_under_proportional_hazards_rows_need_no_id():
    rows = as_start_stop(DATA)
    linked, apart = (
        cspl.fit(f"interval(left, right, start{more}) ~ dose + treated", rows, smoothing=np.inf)
        for more in (", id", "")
    )
    assert_allclose(numbers(linked), numbers(apart), rtol=1e-5)
    assert (linked.nobs, apart.nobs) == (200, len(rows))


def test_what_says_nothing_changes_nothing():
    """Order, the ids' type, visits after the event, and a visit at which nothing was learnt."""
    fit = cspl.fit(VISITS, DATA, tol=1e-7)  # the first subject sets where the steps start
    is_after = DATA.groupby("id").status.shift(fill_value=0) == 1
    idle = DATA[DATA.time > 0].assign(status=np.nan).eval("time = time + 0.01")
    for data in (
        DATA.sample(frac=1, random_state=0),
        DATA.assign(id="p" + DATA.id.astype(str))[::-1],
        DATA.assign(id=DATA.id + 2**60),
        DATA[~is_after],
        DATA.assign(dose=DATA.dose.mask(is_after, 0)),
        pd.concat([DATA, idle]),
    ):
        assert_same(cspl.fit(VISITS, data, tol=1e-7), fit)


def test_arrays_give_the_same_fit(fit):
    response = cspl.visits(DATA.id, DATA.time, DATA.status)
    found = cspl.fit_arrays(response, DATA[["dose", "treated"]], DATA[["w"]])
    assert_allclose([found.llf, *found.params, *found.bse], numbers(fit)[:5])


def test_those_positive_at_time_0_are_named_and_left_out():
    data = DATA.assign(status=DATA.status.mask(DATA.id.isin([3, 8]), 1))
    with pytest.warns(cspl.DataWarning, match=r"at time 0 for 2 subjects \('id' 3, 8\)"):
        found = cspl.fit(VISITS, data)
    assert_same(found, cspl.fit(VISITS, DATA.query("id not in [3, 8]")))


def test_a_negative_after_a_positive_is_named_and_the_first_positive_counts(fit):
    early = DATA[DATA.index % 6 == 4].query("status == 1").id[:2]
    data = DATA.assign(id="p" + DATA.id.astype(str))
    data.loc[early.index + 1, "status"] = 0
    named = r"follows a positive for 2 subjects \('id' 'p{}', 'p{}'\)".format(*early)
    with pytest.warns(cspl.DataWarning, match=named):
        assert_same(cspl.fit(VISITS, data), fit)
    with pytest.warns(cspl.DataWarning, match=named):
        cspl.npmle("visits(id, time, status) ~ 1", data)


def test_a_missing_covariate_is_carried_forward():
    data = DATA.assign(dose=DATA.dose.mask(DATA.index % 7 == 0))
    with pytest.warns(UserWarning, match="172 of 'dose'.* last visit"):
        found = cspl.fit(VISITS, data)
    filled = data.groupby("id").dose.ffill().groupby(data.id).bfill()
    assert_same(found, cspl.fit(VISITS, data.assign(dose=filled)))
    with pytest.raises(cspl.DataError, match="missing in 'dose'"):
        cspl.fit(VISITS, data, missing="raise")


def test_enrolment_for_being_negative_is_noticed():
    late = DATA[DATA.index % 6 > DATA.id % 4]
    cspl.fit(VISITS, late)
    with pytest.warns(cspl.DataWarning, match="first test is after time 0 .* never positive"):
        cspl.fit(VISITS, late[late.groupby("id").status.transform("first") == 0])


@pytest.mark.parametrize("term", ["k", "C(k)"])
def test_a_covariate_that_follows_the_clock_is_noticed(term):
    data = DATA.assign(k=(DATA.time > 2.5) * 1, age=DATA.time + DATA.id % 10)
    cspl.fit("visits(id, time, status) ~ age + C(treated)", data).summary()
    with pytest.warns(cspl.DataWarning, match="k.* changes at about the same times for everybody"):
        cspl.fit(f"visits(id, time, status) ~ dose + {term}", data)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (VISITS, {"time": DATA.time.round()}, "Two rows have the same 'time' for"),
        (VISITS, {"time": DATA.time - 1}, "'time' is negative"),
        (VISITS, {"id": DATA.id.mask(DATA.index == 4)}, r"The id 'id' is missing \(row 4"),
        (VISITS + " + strata(k)", {"k": DATA.index % 2}, "The stratum changes for 200 subjects"),
        (VISITS + " + I(2 * dose)", {}, "collinear"),
        ("visits(id + 1, time, status) ~ 1", {}, "the id must be a column"),
        ("interval(time, time, id=id) ~ 1", {}, "needs entry= too"),
        ("interval(time + 1, no, time, id) ~ 1", {"no": np.inf}, "Rows overlap in time"),
        ("interval(time + 0.1, time + 0.2, time, id) ~ 1", {}, "A row follows the event"),
    ],
)
def test_bad_tables_are_refused(formula, change, message):
    with pytest.raises(cspl.DataError, match=message):
        cspl.fit(formula, DATA.assign(**change))


def test_partitions_must_keep_subjects_whole(fit, tmp_path):
    DATA.to_parquet(path := tmp_path / "visits.parquet", row_group_size=100)
    assert_same(cspl.fit(VISITS, path, memory=0), fit)
    DATA.sort_values("time").to_parquet(path, row_group_size=100)
    assert_same(cspl.fit(VISITS, path), fit)
    with dask.config.set(scheduler="synchronous"):
        parted = dd.from_pandas(DATA, 7)
        assert_same(cspl.fit(VISITS, parted.shuffle("id")), fit)
        for data, options in ((parted, {}), (path, {"memory": 0})):
            with pytest.raises(cspl.DataError, match="same 'id' belong together"):
                cspl.fit(VISITS, data, **options)


def test_models_with_and_without_changes_are_compared():
    small, large = (cspl.fit(f"visits(id, time, status) ~ {own}", DATA) for own in ("1", "treated"))
    test = large.compare_lr_test(small)
    assert test.statistic == pytest.approx(2 * (large.llf - small.llf), rel=0.1)


def test_subgroups_that_part_a_subject_are_warned_of():
    formula, options = "visits(id, time, status) ~ dose", {"n_jobs": 1}
    cspl.fit_many(formula, DATA, by="site", **options)
    with pytest.warns(cspl.DataWarning, match="values of 'id' occur in several groups"):
        cspl.fit_many(formula, DATA, by="treated", **options)


def test_spans_that_cancel_at_the_start_do_not_look_collinear():
    information = np.array([[0.0, 1, 2], [1, 50, 3], [2, 3, 40]])
    reflection = _reflection(information)
    assert np.abs(reflection).max() < 50 and np.linalg.eigvalsh(information + reflection).min() > 0


def test_a_large_cohort_with_test_error_starts_from_a_sample(monkeypatch):
    monkeypatch.setattr("cspl._fitting.solve.cold_start", None)
    data = cohort(6000, 0, accuracy=(0.8, 0.9))
    assert cspl.fit("visits(id, time, status, 0.8, 0.9) ~ dose", data).converged
