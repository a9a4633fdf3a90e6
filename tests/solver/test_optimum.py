"""At fixed smoothing, the fit is the constrained maximum of the dense model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dense import Dense
from support.dense_links import LINKS
from support.dense_samples import (
    assert_same_fit,
    by_arrays,
    by_formula,
    dipping_sample,
    interval_sample,
    rows_of,
    status_sample,
)
from support.dense_solvers import covariances, kkt_violation, objective, slsqp, standard_errors

import cspl


def check_optimum(fit, model, smoothing):
    """Returns the number of active constraints."""
    theta = model.theta_of(fit)
    violation, n_active = kkt_violation(model, theta, smoothing)
    assert fit.converged
    assert violation < 1e-5
    assert_allclose(model.Q @ theta, model.raw_of(fit), atol=1e-9, err_msg="sum to zero")
    assert_allclose(fit.llf, model.sums(theta)[0], rtol=0, atol=1e-6)
    assert_allclose(fit.bse, standard_errors(model, theta, smoothing), rtol=1e-5)
    return n_active


def check_binding(data, link, smoothing):
    fit, model = by_arrays(data, link=link, smoothing=smoothing), Dense(data, link)
    assert check_optimum(fit, model, smoothing) > 0
    theta, other = model.theta_of(fit), slsqp(model, smoothing)
    assert objective(model, theta, smoothing) >= objective(model, other, smoothing) - 1e-8
    errors = np.sqrt(np.diag(covariances(model, theta, smoothing)[0]))
    assert_allclose((theta - other) / errors, 0, atol=1e-3)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("strength", [1e-5, 1e-3])
def test_a_dip_in_prevalence(link, strength):
    check_binding(dipping_sample(), link, [strength, 0.01])


@pytest.mark.parametrize("link", ["ph", "po"])
def test_mumps(shared_csv, link):
    data = shared_csv("mumps_uk_1986_1987.csv").set_axis(["time", "status", "trials"], axis=1)
    check_binding({name: data[name].to_numpy(float) for name in data}, link, [0.001])


@pytest.mark.parametrize("link", ["ph", "po"])
def test_parvovirus(shared_csv, link):
    data = shared_csv("parvob19_be_2001_2003.csv")
    columns = {"time": data["age"], "status": data["seropositive"], "z1": data["gender"] == "m"}
    check_binding({name: c.to_numpy(float) for name, c in columns.items()}, link, [0.001])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_penalty_order(order):
    data, smoothing = status_sample(), [10.0 ** (2 - 2 * order)] * 2
    fit = by_arrays(data, penalty_order=order, smoothing=smoothing)
    model = Dense(data, penalty_order=order)
    check_optimum(fit, model, smoothing)
    theta = model.theta_of(fit)
    edf = np.trace(covariances(model, theta, smoothing)[0] @ model.sums(theta)[2])
    assert_allclose(fit.edf.sum() + 2, edf, atol=1e-5)
    assert_allclose([fit.aic, fit.bic], edf * np.array([2, np.log(300)]) - 2 * fit.llf, atol=1e-4)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("entry", [False, True])
def test_intervals_and_exact_times(link, entry):
    data, smoothing = interval_sample(link=link, entry=entry), [0.05, 0.01]
    fit = by_arrays(data, link=link, smoothing=smoothing)
    check_optimum(fit, Dense(data, link, like=fit._estimate.basis), smoothing)


@pytest.mark.parametrize("link", ["ph", "probit"])
def test_an_imperfect_test(link):
    data, smoothing = status_sample(600), [0.05, 0.01]
    chance = np.random.default_rng(1).uniform(size=600)
    data["status"] = 1.0 * (chance < np.where(data["status"], 0.9, 0.05))
    data |= {"se": np.full(600, 0.9), "sp": np.full(600, 0.95)}
    check_optimum(by_arrays(data, link=link, smoothing=smoothing), Dense(data, link), smoothing)


def test_strata_with_weights():
    data, smoothing = dipping_sample(900), [1e-4, 1e-2, 1e-3, 0.01]
    data |= {"stratum": np.arange(900) % 3, "weight": 1.0 + np.arange(900) % 4}
    assert check_optimum(by_formula(data, smoothing=smoothing), Dense(data), smoothing) > 0


def test_current_status_written_as_intervals_is_the_same_fit():
    data = status_sample()
    time, status = data.pop("time"), data.pop("status")
    bounds = {"left": np.where(status, 0, time), "right": np.where(status, time, np.inf)}
    assert_same_fit(by_arrays(data | bounds), by_arrays(status_sample()), tol=1e-10)


def test_infinite_smoothing_makes_a_smooth_linear():
    data = status_sample()
    straight = by_arrays(data, smoothing={"s(w1)": np.inf})
    data["z3"] = data.pop("w1")
    linear = by_arrays(data)
    assert_allclose(straight.params, linear.params[:2], atol=1e-6)
    assert_allclose(straight.llf, linear.llf, atol=1e-5)


def test_a_smooth_and_a_baseline_for_each_level_are_separate_fits():
    data = dipping_sample(900)
    del data["z1"]
    site = np.where(np.arange(900) % 3, "north", "south")
    formula = "current_status(time, status) ~ strata(site) + s(w1, by=site)"
    joint = cspl.fit(formula, data | {"site": site}, tol=1e-6)
    alone = {
        level: by_arrays(rows_of(data, site == level), tol=1e-6) for level in ("north", "south")
    }
    assert_allclose(joint.llf, sum(fit.llf for fit in alone.values()), rtol=0, atol=1e-4)
    for level, fit in alone.items():
        assert_allclose(joint.edf[[f"eta[{level}]", f"s(w1):site[{level}]"]], fit.edf, atol=1e-4)
