from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import dense_predictions as dense
from support.dense_predictions import cohort, fitted

import cspl
from cspl._inference.undersmoothing import undersmoothed
from cspl._model.estimate import FreeAlpha

pytestmark = pytest.mark.filterwarnings("ignore::cspl.ExtrapolationWarning")

LIMITS = ["estimate", "lower", "upper"]
MODELS = [("ph", "log"), ("po", "identity"), ("probit", "log"), (0.4, "log")]
ROWS = cohort().head(4)
TIMES = np.array([1.2, 1.7, 2.6])
NARROW = 1e-3  # a level at which every scale of a band is straight


def survival(fit, row, times, point=None):
    """From dense splines, at coefficients that may be followed by alpha."""
    point = fit._estimate.coefficients if point is None else point
    size = fit._estimate.basis.size
    alpha = point[size] if point.size > size else fit.alpha
    return dense.survival(dense.design(fit, row, times)[0] @ point[:size], alpha)


def area(fit, row, start, end, point=None):
    times = np.geomspace(max(start, 1e-9), end, 2001)
    values = survival(fit, row, times, point)
    return integrate.simpson(values * times, x=np.log(times)) / (values[0] if start else 1)


def unsmoothed(fit, has_free_alpha=False):
    """The fit with plain Wald bands; its parameters; and their covariance."""
    estimate = replace(fit._estimate, smoothing=(0.0,) * len(fit._estimate.smoothing))
    point, matrix = estimate.coefficients, undersmoothed(estimate)[1]
    if has_free_alpha:
        edge = 0.1 * matrix[-1]
        estimate = replace(estimate, free_alpha=FreeAlpha(0.05, edge, 0, 1, True))
        point = np.append(point, fit.alpha)
        matrix = np.block([[matrix, edge[:, None]], [edge, 0.05]])
    return type(fit)(estimate, fit._formula_encoder), point, matrix


def errors_of(table):
    """From the shorter arm: the other is lifted at any level, in case eta is flat."""
    arms = table.upper - table.estimate, table.estimate - table.lower
    return np.minimum(*arms) / stats.norm.ppf(0.5 + NARROW / 2)


@pytest.mark.parametrize("model", MODELS)
def test_given_divides_by_survival_at_that_time(model):
    fit = fitted(*model)
    left = np.ravel([survival(fit, r, TIMES) / survival(fit, r, [1]) for r in ROWS.itertuples()])
    expected = {"survival": left, "cdf": 1 - left, "cumulative_hazard": -np.log(left)}
    expected["link"] = fit._estimate.link.of(1 - left)
    expected["hazard"] = fit.predict(ROWS, TIMES, "hazard").estimate
    for kind, values in expected.items():
        found = fit.predict(ROWS, TIMES, kind, given=1)
        assert_allclose(found.estimate, values, rtol=1e-9)
        assert ((found.lower < found.estimate) & (found.estimate < found.upper)).all()
    assert (fit.predict(ROWS, [0, 0.5, 1], given=1)[LIMITS] == 0).all(axis=None)
    assert (fit.predict(ROWS, 0.5, "hazard", given=1)[LIMITS] == 0).all(axis=None)
    assert (fit.predict(ROWS, np.inf, given=1).estimate == 1).all()


def test_given_time_zero_changes_nothing():
    fit = fitted()
    assert_allclose(fit.predict(ROWS, TIMES, given=0), fit.predict(ROWS, TIMES), rtol=1e-6)


@pytest.mark.parametrize(("model", "is_free"), [(m, False) for m in MODELS[:3]] + [(MODELS[3], 1)])
def test_the_errors_are_the_delta_methods(model, is_free):
    fit, point, matrix = unsmoothed(fitted(*model), is_free)
    rows, (first, second) = ROWS.head(2), ROWS.head(2).itertuples()
    other = first._replace(x=4.0)
    cases = [
        (
            fit.predict(rows.head(1), TIMES, level=NARROW, given=1),
            lambda p: survival(fit, first, TIMES, p) / survival(fit, first, [1], p),
        ),
        (
            fit.restricted_mean(rows, 2.5, NARROW, given=[0.5, 1]),
            lambda p: np.array([area(fit, first, 0.5, 2.5, p), area(fit, second, 1, 2.5, p)]),
        ),
        (
            fit.restricted_mean(rows.head(1), 2, NARROW, versus={"x": 4}),
            lambda p: np.array([area(fit, first, 0, 2, p) - area(fit, other, 0, 2, p)]),
        ),
    ]
    for found, function in cases:
        expected = dense.errors(dense.jacobian(function, point), matrix)
        assert_allclose(errors_of(found), expected, rtol=2e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("start", "end"), [(0, 0.2), (0, 2.5), (0, 30), (1, 2.5)])
def test_the_restricted_mean_is_the_area_under_survival(model, start, end):
    fit = fitted(*model)
    found = fit.restricted_mean(ROWS, end, given=start or None)
    assert_allclose(found.estimate, [area(fit, r, start, end) for r in ROWS.itertuples()], 1e-5)
    assert ((found.lower >= 0) & (found.lower < found.estimate)).all()
    assert ((found.estimate < found.upper) & (found.upper <= end - start)).all()


def test_the_average_is_the_mean_of_the_rows_and_near_the_times_themselves():
    fit, data = fitted(), cohort()
    each = fit.restricted_mean(data, 2.5, given="t").estimate
    assert (each[data.t >= 2.5] == 0).all()
    mean = fit.restricted_mean(data, 2.5, given="t", average=True, weights="x")
    assert_allclose(mean.estimate, np.average(each, weights=data.x))
    mean = fit.restricted_mean(data, 2.5, average=True).iloc[0]
    assert mean.lower < data.onset.clip(upper=2.5).mean() < mean.upper
    wider = fit.restricted_mean(data, 2.5, average=True, population=True).iloc[0]
    mix = 1.96 * fit.restricted_mean(data, 2.5).estimate.sem()
    expected = np.hypot(mean.upper - mean.lower, 2 * mix)
    assert_allclose(wider.upper - wider.lower, expected, rtol=0.01)
    first, second = ({"arm": arm} for arm in "ab")
    gain = fit.restricted_mean(data, [1, 2], at=first, versus=second, average=True)
    a, b = (fit.restricted_mean(data, [1, 2], at=at, average=True) for at in (first, second))
    assert_allclose(gain.estimate, a.estimate - b.estimate)


def test_standardize_takes_given():
    fit = fitted()
    each = fit.predict(ROWS, 2, given=1).estimate
    assert_allclose(fit.standardize(ROWS, 2, given=1).estimate, each.mean())


@pytest.mark.parametrize("model", MODELS[:2])
def test_quantiles_given_survival_invert_the_curve_and_its_band(model):
    fit, rows = fitted(*model), ROWS.assign(start=[0.4, 0.6, 0.8, 1.0])
    found = fit.quantile(rows, 0.2, given="start")
    assert (found.lower > rows.start).all()
    for column, side in zip(LIMITS, ("estimate", "upper", "lower"), strict=True):
        known = rows.assign(t=found[column])[np.isfinite(found[column])]
        assert len(known) >= 3
        assert_allclose(fit.predict(known, given="start")[side], 0.2, rtol=1e-7)
    assert not fit.quantile(ROWS, 0.5, given=5).reached.any()


def test_each_row_may_have_its_own_time_and_a_missing_one_gives_nan():
    fit, starts = fitted(), [0.5, np.nan, 1.0, 2.0]
    for method, point in ((fit.predict, 2.5), (fit.quantile, 0.1), (fit.restricted_mean, 2.5)):
        found = method(ROWS.assign(start=starts), point, given="start")[LIMITS]
        assert_allclose(method(ROWS, point, given=starts)[LIMITS], found)
        assert found.iloc[1].isna().all()
        assert_allclose(found.iloc[[2]], method(ROWS.iloc[[2]], point, given=1)[LIMITS])


def test_a_plateau_keeps_an_upper_limit():
    rng = np.random.default_rng(0)
    t = rng.uniform(0.2, 10, 3000)
    data = {"t": t, "y": rng.random(t.size) < np.minimum(t / 4, 0.5) - 0.01 * t}
    fit = cspl.fit("current_status(t, y) ~ 1", data)
    risk, time = (
        fit.predict(times=9, given=7).iloc[0],
        fit.restricted_mean(None, 9, given=7).iloc[0],
    )
    assert risk.estimate < 1e-9
    assert 0.005 < risk.upper < 0.2
    assert 1.8 < time.lower < 1.995
    assert time.upper == pytest.approx(2)


def test_the_bootstrap_has_them_too():
    boot = cspl.bootstrap("current_status(t, y) ~ x", cohort(), n_boot=60, seed=1, n_jobs=1)
    for name, options in (("predict", {"given": 1}), ("restricted_mean", {"versus": {"x": 4}})):
        drawn, wald = (getattr(own, name)({"x": 5}, 2, **options) for own in (boot, boot.fit))
        assert_allclose(drawn.estimate, wald.estimate)
        assert 0.5 < ((drawn.upper - drawn.lower) / (wald.upper - wald.lower)).item() < 1.5


def test_a_dask_frame_is_predicted_lazily():
    dd = pytest.importorskip("dask.dataframe")
    fit, lazy = fitted(), dd.from_pandas(ROWS, npartitions=2)
    found = fit.restricted_mean(lazy, 2.5, given="t").compute(scheduler="sync")
    expected = fit.restricted_mean(ROWS, 2.5, given="t")
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected)
    with pytest.raises(ValueError, match="one time or a column"):
        fit.predict(lazy, 2, given=ROWS.t)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give the horizon"),
        ({"horizon": np.inf}, "infinite"),
        ({"horizon": 0}, "must lie after 0"),
        ({"horizon": 1, "given": 2}, "must lie after 2"),
        ({"horizon": 3, "given": [1, 2]}, "2 times for 4 rows"),
        ({"horizon": 3, "given": np.nan}, "missing"),
        ({"horizon": 3, "given": -np.inf}, "infinite"),
        ({"horizon": 3, "given": "start"}, "start"),
        ({"horizon": 3, "weights": "x"}, "average=True"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted().restricted_mean(ROWS, **options)
