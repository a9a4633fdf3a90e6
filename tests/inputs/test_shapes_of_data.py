"""Few distinct values, extreme scales, and outcomes that fight the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from support.dense import Dense, quantile_breaks
from support.dense_links import Error
from support.dense_samples import assert_same_fit, by_arrays, dipping_sample, rows_of
from support.dense_solvers import newton_step, pooled
from support.sameness import saved_model

import cspl


def sizes_of(result):
    return [len(c["breaks"]) - 1 + c["degree"] for c in saved_model(result)["curves"]]


def assert_is_optimal(result, data):
    model = Dense(data, like=result._estimate.basis)
    assert result.converged
    assert newton_step(model, model.theta_of(result), result.smoothing)[1] < 1e-4


def test_a_smooth_of_three_values_is_at_most_a_factor(fit, data):
    level = np.digitize(data.pop("w1"), [-0.3, 0.3])
    smooth = data | {"w1": level**2 * 1.0}
    assert sizes_of(fit(smooth))[1] == 3
    assert_is_optimal(fit(smooth), smooth)
    free = fit(smooth, smoothing=[0.1, 0])
    factor = fit(data | {"z3": 1.0 * (level == 1), "z4": 1.0 * (level == 2)}, smoothing=0.1)
    assert_allclose([*free.params, free.llf], [*factor.params[:2], factor.llf], atol=1e-6)


def test_a_smooth_of_two_values_is_a_line(fit, data):
    two = np.where(data.pop("w1") > 0, 7.0, 3.0)
    smooth, line = fit(data | {"w1": two}), fit(data | {"z3": two})
    assert smooth.edf["s(w1)"] == 1
    assert_allclose([*smooth.params, smooth.llf], [*line.params[:2], line.llf], atol=1e-6)


@pytest.mark.parametrize("value", [-1.0, 0.0, 1.0])
def test_a_smooth_that_is_mostly_one_value_merges_its_knots(fit, data, value):
    data["w1"][40:] = value
    result = fit(data)
    assert_allclose(saved_model(result)["curves"][1]["breaks"], quantile_breaks(data["w1"], 8))
    assert_is_optimal(result, data)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("method", ["penalized", "published", "unpenalized"])
def test_one_inspection_time_gives_the_binary_glm(fit, data, link, method):
    del data["w1"]
    result = fit(data | {"time": np.full(400, 3.0)}, link=link, method=method, tol=1e-6)
    error, design, beta = Error(link), np.c_[np.ones(400), data["z1"], data["z2"]], np.zeros(3)
    for _ in range(30):
        p, density = error.cdf(design @ beta), np.exp(error.log_pdf(design @ beta))
        inverse = np.linalg.inv(design.T * (density**2 / (p * (1 - p))) @ design)
        beta += inverse @ design.T @ ((data["status"] - p) * density / (p * (1 - p)))
    assert_allclose(result.params, beta[1:], atol=1e-6)
    assert_allclose(result.bse, np.sqrt(inverse.diagonal()[1:]), rtol=1e-5)
    assert result.edf["eta"] == 1


def test_five_visit_days_get_a_small_basis(fit):
    days, positives = np.array([7.0, 14, 28, 56, 90]), np.array([5, 12, 30, 33, 70])
    data = {"time": days, "status": positives, "trials": np.full(5, 100)}
    assert sizes_of(fit(data)) == [5]
    assert_is_optimal(fit(data), data)
    data["status"] = np.array([5, 15, 30, 50, 70])
    saturated = fit(data, link="po", smoothing=0).transformation(days)["estimate"]
    assert_allclose(saturated, logit(data["status"] / 100), atol=1e-6)


@pytest.mark.parametrize("method", ["penalized", "published"])
def test_seconds_for_years_and_shuffled_rows_change_nothing(fit, method):
    data = dipping_sample()
    changed = rows_of(data, np.random.default_rng(0).permutation(600))
    changed["time"] = changed["time"] * 31_557_600
    assert_same_fit(fit(data, method=method), fit(changed, method=method), tol=1e-5)


@pytest.mark.parametrize("name", ["z1", "z2", "w1"])
def test_a_covariate_near_a_billion_changes_nothing(fit, data, name):
    data[name] = np.round(data[name] * 2**20) / 2**20  # so that adding 1e9 is exact
    assert_same_fit(fit(data), fit(data | {name: data[name] + 1e9}), tol=1e-6)


@pytest.mark.parametrize("time_scale", ["log", "identity"])
@pytest.mark.parametrize("spread", ["six orders", "outliers"])
@pytest.mark.parametrize("seed", range(3))
def test_wide_ranging_times_converge_to_a_monotone_curve(fit, spread, time_scale, seed):
    rng = np.random.default_rng(seed)
    time = 10 ** rng.uniform(-3, 3, 600)
    if spread == "outliers":
        time = np.r_[rng.uniform(0.1, 10, 597), 1e4, 1e5, 1e6]
    status = Error("ph").draw(rng, 600) < 0.4 * np.log(time) - 1
    result = fit({"time": time, "status": status}, time_scale=time_scale, tol=1e-6)
    grid = np.geomspace(time.min(), time.max(), 500)
    assert_is_optimal(result, {"time": time, "status": status})
    assert np.diff(result.predict(times=grid)["estimate"]).min() >= -1e-14
    if time_scale == "log":  # one stiffness in plain time cannot suit all six orders
        assert result.predict(times=[2.0])["estimate"][0] == pytest.approx(0.385, abs=0.1)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("outcome", [0, 1])
def test_a_category_with_one_outcome_is_named_and_spares_the_rest(fit, data, link, outcome):
    data["z3"] = 1.0 * (np.arange(400) < 25)
    data["status"][:25] = outcome
    with pytest.warns(cspl.SeparationWarning, match="separated by 'z3':"):
        result = fit(data, link=link, knots=[1.0], smoothing=np.inf)
    assert np.isfinite([*result.params, result.llf]).all()
    del data["z3"]
    rest = fit(rows_of(data, slice(25, None)), link=link, knots=[1.0], smoothing=np.inf)
    assert_allclose([*result.params[:2], result.llf], [*rest.params, rest.llf], atol=1e-4)
    assert_allclose(result.bse, [*rest.bse, np.nan], rtol=1e-4)


@pytest.mark.parametrize("empty", ["a", "c"])
def test_a_level_with_no_events_is_named(data, empty):
    data["site"] = np.array(["a", "b", "c"])[np.arange(400) % 3]
    data["status"][data["site"] == empty] = 0
    with pytest.warns(cspl.SeparationWarning, match=r"site\[T.c\]") as caught:
        result = cspl.fit("current_status(time, status) ~ z1 + site + s(w1)", data)
    assert "z1" not in str(caught[0].message)
    assert np.isfinite([*result.params, result.bse["z1"], *result.edf]).all()


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("with_covariates", [False, True])
def test_time_that_separates_the_outcomes_is_named(fit, data, link, with_covariates):
    data = (data if with_covariates else {"time": data["time"]}) | {"status": data["time"] > 1}
    with pytest.warns(cspl.SeparationWarning, match="'eta' .the effect of time"):
        result = fit(data, link=link)
    assert np.isfinite([*result.params, *result.edf]).all() and result.bse.isna().all()
    assert -0.01 < result.llf <= 0


def test_falling_prevalence_gives_a_flat_eta(fit):
    age = np.arange(1.0, 41)
    positives = np.round(1000 * np.interp(age, [1, 20, 40], [0.1, 0.7, 0.4]))
    result = fit({"time": age, "status": positives, "trials": np.full(40, 1000)})
    found = result.predict(times=age)["estimate"]
    assert result.converged
    assert np.ptp(found[22:]) < 1e-9
    assert_allclose(found, pooled(positives / 1000, np.ones(40)), atol=0.02)
    assert "constraint binds" in " ".join(str(result.summary()).split())


def test_prevalence_that_only_falls_gives_its_average(fit):
    data = {"time": np.arange(1.0, 31), "status": np.arange(70, 40, -1), "trials": np.full(30, 100)}
    with pytest.warns(cspl.DataWarning, match="from 63.0% at the earlier times to 48.0%"):
        result = fit(data)
    assert_allclose(result.predict(times=[1, 15, 30])["estimate"], 0.555, atol=1e-6)


def test_time_zero_without_an_event_adds_nothing(fit, data):
    data["time"][:30] = data["status"][:30] = 0
    assert_same_fit(fit(data), by_arrays(rows_of(data, slice(30, None))), tol=1e-8)


@pytest.mark.parametrize("time", [0.0, -1.0])
def test_an_event_at_or_before_time_zero_needs_the_identity_scale(fit, data, time):
    data["time"][0], data["status"][0] = time, 1
    assert_same_fit(fit(data), fit(data, time_scale="identity"), tol=1e-12)
    with pytest.raises(cspl.DataError, match="time_scale='identity'"):
        fit(data, time_scale="log")
