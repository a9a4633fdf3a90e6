"""offset(x) is a term whose coefficient is 1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import cspl

RESPONSES = [
    "current_status(time, status)",
    "interval(left, right)",
    "interval(left, right, entry)",
]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1200
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    frame["arm"], frame["time"] = rng.choice(list("abcd"), n), rng.uniform(0.5, 9, n)
    onset = 4 * (rng.exponential(size=n) * np.exp(-frame.x - frame.z / 2)) ** (1 / 1.5)
    frame["status"], frame["left"] = onset < frame.time, np.floor(np.minimum(onset, 8))
    frame["right"] = np.where(onset < 8, frame.left + 1, np.inf)
    return frame.assign(entry=0.5 * (frame.left > 1), home=np.arange(n) // 6)


def test_it_maximises_the_likelihood_with_that_coefficient_fixed(data):
    def negative_loglik(theta):
        hazard = np.exp(theta[0] + theta[1] * np.log(data.time) + theta[2] * data.z + data.x)
        return -np.where(data.status, np.log(-np.expm1(-hazard)), -hazard).sum()

    best = minimize(negative_loglik, [-2, 1, 0], method="BFGS")
    fit = cspl.fit(f"{RESPONSES[0]} ~ z + offset(x)", data, smoothing=np.inf)
    assert list(fit.params.index) == ["z"]
    assert_allclose([fit.params["z"], fit.llf], [best.x[2], -best.fun], rtol=1e-5)
    assert_allclose(fit.transformation([1]).estimate, best.x[0], rtol=1e-4)
    assert fit.aic == pytest.approx(2 * best.fun + 6)


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize(
    "options",
    [{}, {"link": "probit"}, {"method": "published"}, {"cluster": "home"}, {"link": "estimate"}],
)
@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_beside_its_own_slope_it_takes_one_from_that_slope(data, response, options):
    formula = f"{response} ~ x + z + arm + s(w)"
    plain, fit = (cspl.fit(formula + more, data, **options) for more in ("", " + offset(x)"))
    assert_allclose(fit.params + (fit.params.index == "x"), plain.params, atol=2e-4)
    assert_allclose(fit.bse, plain.bse, rtol=1e-3)
    for kind in ("cdf", "hazard"):
        pair = (own.predict(data[:5], [2, 5], kind) for own in (fit, plain))
        assert_allclose(*pair, rtol=5e-3)


def test_a_distant_origin_moves_only_eta(data):
    near, far = (cspl.fit(f"{RESPONSES[0]} ~ z + offset({x})", data) for x in ("x", "x + 2000"))
    assert_allclose(far.params, near.params)
    assert_allclose(far.transformation([3]).estimate + 2000, near.transformation([3]).estimate)


def test_it_is_saved_streamed_resampled_and_checked(data, tmp_path):
    formula = f"{RESPONSES[0]} ~ z + offset(x / 2) + offset(0.5 * x)"
    fit, rows = cspl.fit(formula, data, tol=1e-6), data[:4]
    fit.save(tmp_path / "model")
    data.to_parquet(tmp_path / "data.parquet")
    streamed = cspl.fit(formula, tmp_path / "data.parquet", memory=0, tol=1e-6)
    for other in (cspl.load(tmp_path / "model"), streamed):
        assert_allclose(other.predict(rows, [2]), fit.predict(rows, [2]), rtol=1e-6)
    assert_allclose(cspl.bootstrap(formula, data, 100, seed=0, n_jobs=1).bse, fit.bse, rtol=0.25)
    assert fit.goodness_of_fit(data, seed=0).pvalue > 0.01
    wrong = cspl.fit(f"{RESPONSES[0]} ~ z + offset(x / 3)", data)
    assert wrong.goodness_of_fit(data, seed=0).pvalues["offset(x / 3)"] < 0.01


def test_it_is_nested_in_the_free_slope_and_in_nothing_less(data):
    free, fixed, wider, without = (
        cspl.fit(f"{RESPONSES[0]} ~ {terms}", data, smoothing=np.inf)
        for terms in ("z + x", "z + offset(x)", "z + w + offset(x)", "z")
    )
    assert free.compare_lr_test(fixed).statistic == pytest.approx(2 * (free.llf - fixed.llf))
    assert wider.compare_lr_test(fixed).df == pytest.approx(1)
    with pytest.raises(ValueError, match="a coefficient of 0 for x"):
        wider.compare_lr_test(without)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("z:offset(x)", "cannot be part of an interaction"),
        ("offset(arm)", "must be numeric"),
        ("offset()", "needs the argument 'x'"),
        ("offset(2)", "reads no column"),
        ("offset(log(time))", "reads the response's time"),
        ("offset(log(x))", "undefined"),
    ],
)
def test_refusals(data, terms, message):
    with pytest.raises(cspl.DataError, match=message):
        cspl.fit(f"{RESPONSES[0]} ~ {terms}", data)
