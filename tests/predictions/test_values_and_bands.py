from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import dense_predictions as dense
from support.dense_predictions import cohort, fitted

import cspl
from cspl._inference.undersmoothing import undersmoothed
from cspl._links import Link
from cspl._model.estimate import FreeAlpha, Variance

Z = stats.norm.isf(0.025)
TIMES = np.array([0.5, 1.0, 1.7, 2.6])
LIMITS = ["estimate", "lower", "upper"]
MODELS = [("ph", "log"), ("po", "identity"), ("probit", "log"), (0.4, "log")]
ROWS = cohort().head(12)


def altered(fit, **changes):
    return type(fit)(replace(fit._estimate, **changes), fit._formula_encoder)


def moves(fit, gradient):
    """From a function's estimate to itself, its lower limit and its upper limit."""
    step, covariance = undersmoothed(fit._estimate)
    shift, reach = gradient @ step, Z * dense.errors(gradient, covariance)
    return np.column_stack([0 * shift, np.minimum(shift - reach, 0), np.maximum(shift + reach, 0)])


def expected_link(fit, times=TIMES):
    matrix = np.vstack([dense.design(fit, row, times)[0] for row in ROWS.itertuples()])
    return (matrix @ fit._estimate.coefficients)[:, None] + moves(fit, matrix)


@pytest.mark.parametrize("model", MODELS)
def test_every_kind_matches_dense_splines(model):
    fit = fitted(*model)
    link = expected_link(fit)
    survival = dense.survival(link, fit.alpha)
    expected = {
        "link": link,
        "cdf": 1 - survival,
        "survival": survival[:, [0, 2, 1]],
        "cumulative_hazard": -np.log(survival),
    }
    for kind, values in expected.items():
        assert_allclose(fit.predict(ROWS, TIMES, kind)[LIMITS], values, rtol=1e-9, atol=1e-12)


def test_beyond_the_data_splines_are_straight():
    with pytest.warns(cspl.ExtrapolationWarning):
        found = fitted().predict(ROWS, [0.01, 40], "link")
    assert_allclose(found[LIMITS], expected_link(fitted(), [0.01, 40]), rtol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_hazard_is_the_slope_of_the_cumulative_hazard(model):
    fit = fitted(*model)
    up, down = (fit.predict(ROWS, TIMES + h, "cumulative_hazard").estimate for h in (1e-6, -1e-6))
    assert_allclose(fit.predict(ROWS, TIMES, "hazard").estimate, (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_hazard_band_is_the_delta_method_on_a_scale_between_log_and_root(model):
    fit = fitted(*model)
    matrix, slope = dense.design(fit, ROWS.iloc[0], TIMES[1:3])

    def log_hazard(b):
        return np.log(dense.hazard(matrix @ b, slope @ b, fit.alpha))

    b = fit._estimate.coefficients
    (step, covariance), gradient = undersmoothed(fit._estimate), dense.jacobian(log_hazard, b)
    of_slope = slope / (slope @ b)[:, None]
    error, own, rest = (
        dense.errors(g, covariance) for g in (gradient, of_slope, gradient - of_slope)
    )
    share = own**2 / (own**2 + rest**2)
    offset = np.sqrt(1 + share * error**2) - 1
    found = fit.predict(ROWS.head(1), TIMES[1:3], "hazard")

    def scale(ratio):
        return (1 + offset) * special.boxcox((ratio + offset) / (1 + offset), share / 2)

    assert_allclose(scale(found.lower / found.estimate), gradient @ step - Z * error, atol=1e-6)
    lift = (scale(found.upper / found.estimate) - gradient @ step) / error - Z
    assert ((lift > 0) & (lift < 0.03)).all()


def test_transformation_sets_linear_covariates_to_zero():
    fit, row = fitted(), ROWS.iloc[0].copy()
    row[["x", "arm", "site"]] = 0.0, "a", "south"
    matrix, basis = dense.design(fit, row, TIMES)[0], fit._estimate.basis
    matrix[:, basis.slices[len(basis.baseline.splines)].start : basis.slices[-1].stop] = 0
    found = fit.transformation(TIMES, stratum="south")
    assert list(found) == ["x", *LIMITS]
    centre = matrix @ fit._estimate.coefficients
    assert_allclose(found[LIMITS], centre[:, None] + moves(fit, matrix))
    both = fit.transformation()
    assert both.stratum.unique().tolist() == ["north", "south"]
    assert_allclose(both.groupby("stratum").x.max(), cohort().groupby("site").t.max())


def test_smooths_match_dense_splines_and_sum_to_zero():
    fit, data = fitted(), cohort()
    estimate, curve = fit._estimate, fit._estimate.basis.names.index("s(w)")
    own = estimate.basis.slices[curve]
    matrix, found = dense.bsplines(estimate.basis.splines[curve], data.w), fit.smooth("w", data.w)
    assert_allclose(found.estimate, matrix @ estimate.coefficients[own], atol=1e-12)
    assert_allclose(
        found.upper - found.lower,
        2 * Z * dense.errors(matrix, undersmoothed(estimate)[1][own, own]),
    )
    assert found.equals(fit.smooth("s(w)", data.w))
    assert abs(found.estimate.sum()) < 1e-8
    assert abs(fit.smooth("s(v):arm[b]", data.v[data.arm == "b"]).estimate.sum()) < 1e-8
    assert fit.smooth("v").level.unique().tolist() == ["a", "b", "c"]


def test_few_degrees_of_freedom_give_t_bands():
    fit = altered(fitted(), variance=Variance("cluster", 8, 0, 7.0))
    wide, normal = (f.smooth("w", level=0.9) for f in (fit, fitted()))
    ratio = stats.t.isf(0.05, 7) / stats.norm.isf(0.05)
    assert_allclose(wide.upper - wide.lower, ratio * (normal.upper - normal.lower))


@pytest.mark.parametrize("alpha", [0.0, 1e-5, 0.4])
def test_free_alpha_enters_through_the_coefficients_and_directly(alpha):
    estimate = fitted(0.4)._estimate
    shared = estimate.covariance @ np.random.default_rng(0).normal(0, 0.2, estimate.basis.size)
    spread = 0.04 + shared @ np.linalg.pinv(estimate.covariance) @ shared
    fit = altered(
        fitted(0.4), link=Link.parse(alpha), free_alpha=FreeAlpha(spread, shared, 0, 2, True)
    )
    step, covariance = undersmoothed(fit._estimate)
    joint = np.block([[covariance, shared[:, None]], [shared, spread]])
    point, times = np.r_[estimate.coefficients, alpha], TIMES[1:3]
    matrix, slope = dense.design(fit, ROWS.iloc[0], times)

    def on_link_scale(p):
        return fit._estimate.link.of(1 - dense.survival(matrix @ p[:-1], p[-1]))

    def log_hazard(p):
        return np.log(dense.hazard(matrix @ p[:-1], slope @ p[:-1], p[-1]))

    gradient = dense.jacobian(on_link_scale, point)
    reach = Z * dense.errors(gradient, joint) + gradient[:, :-1] @ step
    upper = 1 - dense.survival(on_link_scale(point) + reach, alpha)
    assert_allclose(fit.predict(ROWS.head(1), times).upper, upper, rtol=1e-6)
    assert_allclose(fit.standardize(ROWS.head(1), times).upper, upper, rtol=1e-6)
    # A band that is all but a point shows the gradient, whatever its scale.
    tight = altered(fit, covariance=1e-10 * estimate.covariance, smoothing=(0.0,) * len(fit.edf))
    tight = altered(tight, free_alpha=FreeAlpha(1e-10 * spread, 1e-10 * shared, 0, 2, True))
    found = tight.predict(ROWS.head(1), times, "hazard")
    joint[:-1, :-1] = estimate.covariance
    reach = 1e-5 * Z * dense.errors(dense.jacobian(log_hazard, point), joint)
    assert_allclose(np.log(found.estimate / found.lower), reach, rtol=1e-4)


@pytest.mark.parametrize("df", [None, 6.0])
def test_simultaneous_band_covers_whole_paths(df):
    fit, times = altered(fitted(), variance=Variance(df=df)), np.linspace(0.4, 2.9, 30)
    band = fit.predict(ROWS.head(1), times, "link", 0.9, simultaneous=True)
    matrix, rng = dense.design(fit, ROWS.iloc[0], times)[0], np.random.default_rng(5)
    joint = matrix @ undersmoothed(fit._estimate)[1] @ matrix.T
    paths = rng.multivariate_normal(np.zeros(30), joint, 40_000)
    if df:
        paths /= np.sqrt(rng.chisquare(df, (40_000, 1)) / df)
    covered = (np.abs(paths) <= (band.upper - band.lower).to_numpy() / 2).all(axis=1)
    assert covered.mean() == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("kind", ["cdf", "survival", "hazard"])
def test_simultaneous_band_is_repeatable_and_never_narrower(kind):
    fit, rows = fitted(), ROWS.head(3)
    pointwise, band = (fit.predict(rows, TIMES, kind, simultaneous=s) for s in (False, True))
    assert ((band.lower < pointwise.lower) | (band.lower == 0)).all()
    assert (band.upper > pointwise.upper).all()
    alone = fit.predict(rows.tail(1), TIMES, kind, simultaneous=True)
    assert np.array_equal(alone[LIMITS], band[LIMITS].tail(TIMES.size))
    assert fit.predict(rows, kind=kind, simultaneous=True).equals(fit.predict(rows, kind=kind))


@pytest.mark.parametrize("model", MODELS)
def test_quantiles_invert_the_curve_and_its_band(model):
    fit = fitted(*model)
    found = fit.quantile(ROWS, [0.3, 0.6], level=0.9)
    assert list(found) == ["row", "q", *LIMITS, "reached"]
    assert ((found.lower <= found.estimate) & (found.estimate <= found.upper)).all()
    for time, limit in (("estimate", "estimate"), ("lower", "upper"), ("upper", "lower")):
        inside = found[found[time].between(0.35, 2.95)]
        assert len(inside) >= 10
        rows = ROWS.iloc[inside.row].assign(t=inside[time].to_numpy())
        assert_allclose(fit.predict(rows, level=0.9)[limit], inside.q, atol=1e-9)


def test_median_age_at_menarche_matches_a_root_finder():
    data = cspl.datasets.load("menarche")
    age, first, second = data.columns
    positives, trials = sorted((first, second), key=lambda name: data[name].sum())
    fit = cspl.fit(f"current_status({age}, {positives}, {trials}) ~ 1", data, link="probit")
    root = optimize.brentq(lambda t: fit.predict(times=t).estimate[0] - 0.5, 10, 16, xtol=1e-12)
    assert fit.quantile().estimate[0] == pytest.approx(root, abs=1e-9)
    assert root == pytest.approx(13.0, abs=0.1)


def test_quantiles_outside_the_observed_times_are_infinite():
    row = {"x": 5, "w": 0, "v": 0, "arm": "a", "site": "north"}
    early, late = fitted().quantile(row, [1e-6, 1 - 1e-9]).itertuples()
    times = cohort().query("site == 'north'").t
    assert (early.estimate, early.lower, early.reached) == (-np.inf, -np.inf, False)
    assert (late.estimate, late.upper, late.reached) == (np.inf, np.inf, False)
    assert (early.upper, late.lower) == pytest.approx((times.min(), times.max()))


@pytest.mark.parametrize("model", MODELS[:3])
def test_standardized_difference_matches_finite_differences(model):
    fit, weights = fitted(*model), np.arange(1.0, 13)
    treated, control = (
        np.array([dense.design(fit, row, TIMES)[0] for row in rows.itertuples()])
        for rows in (ROWS.assign(arm="b", v=0.2), ROWS)
    )

    def difference(b):
        gain = dense.survival(control @ b, fit.alpha) - dense.survival(treated @ b, fit.alpha)
        return np.average(gain, axis=0, weights=weights)

    b = fit._estimate.coefficients
    expected = difference(b)[:, None] + moves(fit, dense.jacobian(difference, b))
    found = fit.standardize(ROWS, TIMES, at={"arm": "b", "v": 0.2}, versus={}, weights=weights)
    assert_allclose(found[LIMITS], expected, atol=1e-8)


def test_standardizing_one_kind_of_row_is_predicting():
    same = ROWS.iloc[[3] * 5]
    found = fitted("po").standardize(same.drop(columns="site"), TIMES, at={"site": "south"})
    expected = fitted("po").predict(same.head(1).assign(site="south"), TIMES)
    assert_allclose(found[LIMITS], expected[LIMITS])


def test_interval_fits_predict_the_weibull_that_made_the_data():
    onset = 2 * np.random.default_rng(3).weibull(1.5, 4000)
    data = {"left": np.floor(onset * 4) / 4, "right": np.floor(onset * 4) / 4 + 0.25}
    fit = cspl.fit("interval(left, right) ~ 1", data)
    truth = stats.weibull_min(1.5, scale=2)
    assert_allclose(fit.predict(times=TIMES).estimate, truth.cdf(TIMES), atol=0.025)
    assert fit.quantile().estimate[0] == pytest.approx(truth.median(), abs=0.08)
    assert len(fit.predict({"time": [1.0]})) == 100
