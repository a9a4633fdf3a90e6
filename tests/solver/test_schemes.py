"""The smoothing schemes and the three methods, against plain nested loops."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dense import Dense
from support.dense_rows import problem_of
from support.dense_samples import by_arrays, dipping_sample, interval_sample, status_sample
from support.dense_solvers import (
    covariances,
    exact_maximum,
    fellner_schall,
    kkt_violation,
    nested_loops,
    published_maximum,
    rising_start,
    standard_errors,
)

import cspl


def assert_agrees(fit, model, theta, smoothing, tol):
    """Every coefficient, the splines' too, is within `tol` standard errors."""
    errors = np.sqrt(np.diag(covariances(model, theta, smoothing)[0]))
    assert fit.converged
    assert_allclose((model.theta_of(fit) - theta) / errors, 0, atol=tol)
    assert_allclose(fit.bse, standard_errors(model, theta, smoothing), rtol=tol)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("sample", [status_sample, dipping_sample])
@pytest.mark.parametrize("seed", range(2))
def test_the_fast_scheme_finds_the_nested_loops_answer(sample, link, seed):
    data = sample(400, seed)
    model = Dense(data, link)
    assert_agrees(by_arrays(data, link=link), model, *nested_loops(model, start=0.01), tol=0.01)


def test_so_it_does_for_intervals():
    data = interval_sample()
    fit = by_arrays(data)
    model = Dense(data, like=fit._estimate.basis)
    assert_agrees(fit, model, *nested_loops(model, start=0.01), tol=0.01)


def test_so_it_does_after_a_warm_start():
    data = status_sample(32_000)
    assert problem_of(data, knots=8).sample is not None
    model = Dense(data, knots=8)
    assert_agrees(by_arrays(data, knots=8), model, *nested_loops(model, tol=1e-4), tol=0.01)


@pytest.mark.parametrize("link", ["ph", 0.5, "po"])
@pytest.mark.parametrize("sample", [status_sample, dipping_sample])
def test_published_is_the_papers_algorithm(sample, link):
    data = sample(500)
    model = Dense(data, link, "published")
    theta, smoothing = nested_loops(model, published_maximum, tol=1e-7)
    if sample is dipping_sample:  # PAVA acts, and stops short of the constrained maximum
        assert kkt_violation(model, theta, smoothing)[0] > 0.01
    assert_agrees(by_arrays(data, link=link, method="published"), model, theta, smoothing, 1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("sample", [status_sample, dipping_sample])
def test_published_at_fixed_smoothing(sample, order):
    data, smoothing = sample(500), [20.0 if sample is status_sample else 2.0, 5.0]
    model = Dense(data, "ph", "published", order)
    fit = by_arrays(data, method="published", penalty_order=order, smoothing=smoothing)
    theta = published_maximum(model, rising_start(model), smoothing)
    assert_agrees(fit, model, theta, smoothing, 1e-5)


def test_the_reported_smoothing_is_a_fixed_point_and_reproduces_the_fit():
    data = dipping_sample()
    fit, model = by_arrays(data, tol=1e-6), Dense(data)
    smoothing = fit.smoothing.to_numpy()
    assert_allclose(fellner_schall(model, model.theta_of(fit), smoothing), smoothing, rtol=1e-4)
    assert_allclose(by_arrays(data, smoothing=fit.smoothing).params, fit.params, atol=1e-7)


@pytest.mark.parametrize("n", [700, 1500])
def test_unpenalized_takes_the_knot_count_with_the_least_bic(n):
    data, centre = dipping_sample(n), math.ceil(n ** (1 / 3))
    candidates = []
    for knots in range(centre - 3, centre + 4):
        model = Dense(data, "ph", "unpenalized", knots=knots)
        theta = exact_maximum(model, rising_start(model), [0, 0])
        candidates.append((np.log(n) * model.size - 2 * model.sums(theta)[0], model, theta))
    bic, model, theta = min(candidates, key=lambda candidate: candidate[0])
    fit = by_arrays(data, method="unpenalized")
    assert_allclose(fit.bic, bic, rtol=0, atol=1e-5)
    assert_agrees(fit, model, theta, [0, 0], 1e-4)


def test_unpenalized_takes_more_knots_for_a_wiggly_effect():
    rng = np.random.default_rng(0)
    time, w1 = rng.uniform(1, 2, (2, 3000))
    status = rng.uniform(size=3000) < 1 / (1 + np.exp(1.5 - time - 2 * np.sin(42 * w1)))
    data = {"time": time, "status": status, "w1": w1}
    bics = [by_arrays(data, method="unpenalized", knots=k).bic for k in range(12, 19)]
    assert np.argmin(bics) > 0
    assert by_arrays(data, method="unpenalized").bic == pytest.approx(min(bics))


@pytest.mark.parametrize("method", ["penalized", "published", "unpenalized"])
@pytest.mark.parametrize("sample", [status_sample, interval_sample])
def test_a_fit_that_is_cut_short_says_so(method, sample):
    with pytest.warns(cspl.ConvergenceWarning, match="did not converge"):
        fit = by_arrays(sample(), method=method, max_iter=1)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    assert np.isfinite([*fit.params, *fit.bse, *fit.edf, fit.llf]).all()


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("n", [150, 600, 35_000])
@pytest.mark.parametrize("sample", [status_sample, interval_sample])
def test_the_default_stops_within_a_thousandth_of_a_standard_error(sample, n, link):
    data = sample(n, link=link)
    usual, exact = (by_arrays(data, link=link, tol=tol) for tol in (None, 1e-7))
    assert usual.converged and exact.converged and usual.n_passes < exact.n_passes
    assert_allclose((usual.params - exact.params) / exact.bse, 0, atol=1e-3)
    assert_allclose(usual.bse, exact.bse, rtol=3e-4)
    ours, theirs = usual.transformation(), exact.transformation()
    error = (theirs.upper - theirs.lower) / 4
    assert_allclose((ours.estimate - theirs.estimate) / error, 0, atol=1e-3)
