"""The ways that bounds and entry times are written."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dense import Dense
from support.dense_samples import assert_same_fit, interval_sample, rows_of
from support.dense_solvers import newton_step

import cspl


@pytest.fixture
def data():
    return interval_sample(400)


def assert_is_optimal(result, data, link="ph"):
    model = Dense(data, link, like=result._estimate.basis)
    theta = model.theta_of(result)
    assert result.converged
    assert newton_step(model, theta, result.smoothing)[1] < 1e-4
    assert result.llf == pytest.approx(model.sums(theta)[0], abs=1e-5)


@pytest.mark.parametrize("no_left", [0, np.nan, -np.inf])
@pytest.mark.parametrize("no_right", [np.nan, np.inf])
def test_each_way_to_write_censoring(fit, data, no_left, no_right):
    left = np.where(data["left"] == 0, no_left, data["left"])
    right = np.where(data["right"] == np.inf, no_right, data["right"])
    assert_is_optimal(fit(data | {"left": left, "right": right}), data)


def test_a_row_with_neither_bound_is_missing(fit, data):
    expected = fit(rows_of(data, slice(2, None)))
    data["left"][:2] = data["right"][:2] = np.nan
    with pytest.warns(UserWarning, match="Dropped 2 of 400"):
        assert_same_fit(fit(data), expected, tol=1e-12)


def test_zero_to_infinity_says_nothing(fit, data):
    expected = fit(rows_of(data, slice(60, None)))
    data["left"][:60], data["right"][:60] = 0, np.inf
    assert_same_fit(fit(data), expected, tol=1e-8)


@pytest.mark.parametrize("width", [1e-12, 1e-9, 1e-7])
@pytest.mark.parametrize("link", ["ph", "po", "probit"])
def test_a_tiny_interval_gives_the_estimates_of_an_exact_time(fit, data, width, link):
    is_exact = data["left"] == data["right"]
    right = data["right"] + width * is_exact
    exact, narrow = fit(data, link=link), fit(data | {"right": right}, link=link)
    assert_allclose([*narrow.params, *narrow.bse], [*exact.params, *exact.bse], atol=1e-6)
    widths = (right - data["left"])[is_exact]
    assert narrow.llf == pytest.approx(exact.llf + np.log(widths).sum(), abs=1e-3)


@pytest.mark.parametrize("width", [1e-6, 1e-5, 1e-4, 1e-3])
def test_narrow_intervals_keep_their_likelihood(fit, data, width):
    data["right"] = data["right"] + width * (data["left"] == data["right"])
    assert_is_optimal(fit(data), data)


def test_reversed_bounds_are_refused(fit, data):
    data["left"][[3, 9]], data["right"][[3, 9]] = 2, 1
    with pytest.raises(cspl.DataError, match="'left' exceeds the right 'right' .rows 3, 9"):
        fit(data)


def on_a_grid(seed, visits):
    rng = np.random.default_rng(seed)
    z1 = rng.integers(0, 2, 500) * 1.0
    visit = np.ceil(rng.weibull(1.5, 500) * np.exp(-z1 / 3) * visits / 2)
    right = np.where(visit > visits, np.inf, 28 * visit)
    return {"left": 28 * np.minimum(visit - 1, visits), "right": right, "z1": z1}


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("visits", [2, 3, 5, 14])
def test_visits_on_a_grid_as_rows_or_counts(fit, link, visits):
    data = on_a_grid(0, visits)
    result = fit(data, link=link)
    assert_is_optimal(result, data, link)
    rows, counts = np.unique(np.column_stack(list(data.values())), axis=0, return_counts=True)
    assert len(rows) <= 30
    counted = dict(zip(data, rows.T, strict=True)) | {"weight": counts}
    assert_same_fit(fit(counted, link=link), result)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("shape", ["overlapping", "with censoring", "identical", "with covariates"])
def test_a_time_within_every_interval_is_warned_of_or_refused(fit, data, link, shape):
    rng = np.random.default_rng(0)
    left, right = rng.uniform(1, 2, 400), rng.uniform(3, 4, 400)
    if shape == "with censoring":
        left[:100], right[100:200] = 0, np.inf
    elif shape == "identical":
        left[:], right[:] = 1, 2
    data = (data if shape == "with covariates" else {}) | {"left": left, "right": right}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(data, link=link)
        except cspl.DataError:
            return
    categories = {warning.category for warning in caught}
    assert categories and categories <= {cspl.SeparationWarning, cspl.ConvergenceWarning}
    assert np.isfinite([*result.params, result.llf]).all() and result.bse.isna().all()


def test_one_exact_time_for_everyone_is_refused(fit):
    with pytest.raises(cspl.DataError, match="all the times"):
        fit({"left": np.full(20, 2.0), "right": np.full(20, 2.0)})


def test_entry_at_zero_is_no_entry(fit, data):
    assert_same_fit(fit(data | {"entry": np.zeros(400)}), fit(data), tol=1e-12)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
def test_one_positive_entry_for_everyone_converges(fit, link):
    data = interval_sample(800, link=link, exact=0.0)
    data = rows_of(data, data["left"] > 0)
    result = fit(data | {"entry": np.full(data["left"].size, 0.1)}, link=link)
    assert result.converged
    assert np.isfinite([*result.params, *result.bse, result.llf]).all()


def test_an_entry_after_the_event_is_refused(fit, data):
    data["entry"] = np.zeros(400)
    data["left"][5], data["right"][5], data["entry"][5] = 1, 2, 3
    with pytest.raises(cspl.DataError, match="'entry' is later.*row 5"):
        fit(data)
