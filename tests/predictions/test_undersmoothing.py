import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.dense_predictions import cohort, fitted

import cspl
from cspl._inference.modes import modes_of
from cspl._inference.undersmoothing import undersmoothed

Z = stats.norm.isf(0.025)
STATUS = "current_status(t, y) ~ x + s(w)"


def ages(cumulative, first, last, n, seed):
    rng = np.random.default_rng(seed)
    time = rng.uniform(first, last, n)
    return cspl.fit_arrays(cspl.current_status(time, rng.exponential(size=n) < cumulative(time)))


@pytest.mark.parametrize(
    "options", [{}, {"method": "published"}, {"penalty_order": 1}, {"penalty_order": 3}]
)
def test_the_modes_give_the_fit_at_another_smoothing(options):
    fit = cspl.fit(STATUS, cohort(), link="po", knots=4, **options)
    other = cspl.fit(STATUS, cohort(), link="po", knots=4, smoothing=fit.smoothing / 2, **options)
    modes, moved = (
        modes_of(fit._estimate),
        other._estimate.coefficients - fit._estimate.coefficients,
    )
    inverse = modes.transform @ modes.refit(modes.penalty)[1] @ modes.transform.T
    assert_allclose(inverse, fit._estimate.inverse, atol=1e-9)
    step = modes.transform @ modes.refit(modes.penalty / 2)[0]
    assert_allclose(step, moved, atol=0.1 * np.abs(moved).max())
    for curve in modes.curves:
        edf = curve.kept(curve.smoothing).sum() + curve.n_unpenalised
        assert edf == pytest.approx(fit.edf[curve.name], abs=1e-6)


def test_a_cubic_that_was_smoothed_straight_gets_the_band_of_the_free_cubic():
    rng = np.random.default_rng(4)
    w = np.tile([-1, -1 / 3, 1 / 3, 1], 2000)
    response = cspl.current_status(np.ones(w.size), rng.random(w.size) < 0.5 + 0.01 * w**2)
    straight, free = (cspl.fit_arrays(response, smooth=w, link="po", smoothing=s) for s in (1e5, 0))
    assert straight.edf["s(w1)"] < 1.001
    found, expected = (fit.smooth("w1", w[:4]) for fit in (straight, free))
    assert np.abs(found.estimate - expected.estimate).max() > 0.01
    assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], atol=2e-4)


def test_the_band_is_that_of_a_dense_rougher_fit():
    """Two generalised eigenvectors are freed, and the other penalties divided by three."""
    from scipy.linalg import eigh, null_space
    from support.dense import basis_matrix, penalty_root

    data = cohort(20_000)
    response = cspl.current_status(np.ones(len(data)), data.y)
    fit = cspl.fit_arrays(response, smooth=data.w, link="po", knots=5)
    breaks, at = fit._estimate.basis.splines[1].breaks, np.linspace(-0.9, 0.9, 7)
    design = basis_matrix(data.w.to_numpy(), breaks)  # it holds the intercept
    predictor = fit.predict({"w1": data.w}, 1, "link").estimate.to_numpy()
    risk = 1 / (1 + np.exp(-predictor))
    information = design.T * (risk * (1 - risk)) @ design
    root = penalty_root(breaks, 3, 2)
    penalty = fit.smoothing["s(w1)"] * root.T @ root
    stiffness, vectors = eigh(penalty, information)
    assert null_space(root).shape[1] == 2
    stiffness = np.where(np.arange(stiffness.size) < 4, 0, stiffness / 3)
    working = design.T @ (risk * (1 - risk) * predictor + data.y.to_numpy() - risk)
    curve = (basis_matrix(at, breaks) - design.mean(axis=0)) @ vectors
    centre = curve @ (vectors.T @ working / (1 + stiffness))
    reach = Z * np.sqrt(curve**2 @ ((1 + stiffness / 2) / (1 + stiffness) ** 2))
    found = fit.smooth("w1", at)
    assert_allclose([found.lower, found.upper], [centre - reach, centre + reach], atol=1e-4)


@pytest.mark.parametrize("smoothing", [0, 1e40, np.inf])
def test_a_shape_that_was_asserted_gets_no_allowance(smoothing):
    estimate = cspl.fit(STATUS, cohort(), knots=2, smoothing=smoothing)._estimate
    step, covariance = undersmoothed(estimate)
    assert not step.any()
    assert_allclose(covariance, estimate.covariance, atol=1e-14)


def test_copies_within_clusters_add_nothing_to_a_straight_fit():
    data = cohort(600).assign(id=range(600), u=np.random.default_rng(0).uniform(size=600))
    formula, options = "current_status(t, y) ~ x + s(u)", {"knots": 2, "smoothing": [np.inf, 1e4]}
    once = cspl.fit(formula, data, cluster="id", **options).smooth("u")
    copied = cspl.fit(formula, data.loc[data.index.repeat(4)], cluster="id", **options).smooth("u")
    assert_allclose(copied.upper - copied.lower, once.upper - once.lower, rtol=0.1)


def test_a_gompertz_hazard_is_covered_where_the_fit_is_a_weibull():
    times, covered = np.array([45.0, 78.0]), []
    for seed in range(150):
        fit = ages(lambda t: 0.01 * np.expm1(0.06 * t), 20, 80, 1000, seed)
        if fit.edf["eta"] < 2.01:
            band, truth = fit.predict(times=times, kind="hazard"), 0.0006 * np.exp(0.06 * times)
            covered.append((band.lower <= truth) & (truth <= band.upper))
    assert len(covered) > 15 and np.mean(covered) > 0.75


@pytest.mark.parametrize("seed", range(4))
def test_the_hazard_band_of_a_plateau_is_smooth_and_reaches_zero(seed):
    fit = ages(lambda t: -1.5 * np.expm1(-t / 4), 1, 60, 2000, seed)
    band = fit.predict(times=np.linspace(20, 59, 800), kind="hazard", simultaneous=True)
    assert (band.lower == 0).mean() > 0.7 and (band.upper > 0).all()
    assert np.abs(np.diff(band.upper, 2)).max() < 1e-3 * band.upper.max()


@pytest.mark.parametrize("kind", ["cdf", "hazard"])
def test_bands_hold_the_estimate_and_grow_with_the_level(kind):
    rows, times = cohort().head(30), np.linspace(0.35, 2.9, 20)
    bands = [fitted().predict(rows, times, kind, level) for level in (0.01, 0.5, 0.95, 0.999999)]
    limits = [*(b.lower for b in bands[::-1]), bands[0].estimate, *(b.upper for b in bands)]
    assert (np.diff(limits, axis=0) >= 0).all()


@pytest.mark.parametrize("smoothing", [None, np.inf])
def test_the_band_of_a_straight_smooth_on_uneven_knots_stays_centred(smoothing):
    rng = np.random.default_rng(0)
    time, w = rng.uniform(1, 20, 4000), rng.lognormal(0, 1.5, 4000)
    response = cspl.current_status(time, rng.exponential(size=4000) < time / 10)
    fit = cspl.fit_arrays(response, smooth=w, knots=40, smoothing=[None, smoothing])
    basis, (step, covariance) = fit._estimate.basis, undersmoothed(fit._estimate)
    own = basis.slices[basis.names.index("s(w1)")]
    mean = basis.splines[basis.names.index("s(w1)")].matrix(w).mean(axis=0)
    assert abs(mean @ step[own]) < 1e-4 and abs(mean @ covariance[own, own] @ mean) < 1e-8
