import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.dense_predictions import FORMULA, cohort, fitted

import cspl
from cspl._links import Link

LIMITS = ["estimate", "lower", "upper"]
ROWS, TIMES = cohort().head(4), [0, 0.6, 1.5, 2.5]


@pytest.fixture(scope="module")
def boot():
    return cspl.bootstrap(FORMULA, cohort(), 39, seed=2, knots=4, n_jobs=1)


def each_draw(boot):
    """Every draw as a fit of its own."""
    for coefficients, alpha in zip(boot._corrected, boot._alphas, strict=True):
        estimate = replace(boot._estimate, coefficients=coefficients, link=Link.parse(alpha))
        yield type(boot.fit)(estimate, boot._formula_encoder)


CALLS = {
    "survival": lambda f, **o: f.predict(ROWS, TIMES, "survival", **o),
    "hazard": lambda f, **o: f.predict(ROWS, TIMES, "hazard", **o),
    "own time": lambda f, **o: f.predict(ROWS, kind="link", **o),
    "eta": lambda f, **o: f.transformation(TIMES, **o),
    "smooth": lambda f, **o: f.smooth("v", [-0.5, 0.5], **o),
    "average": lambda f, **o: f.standardize(ROWS, TIMES, **o),
    "difference": lambda f, **o: f.standardize(ROWS, TIMES, at={"x": 6}, versus={"x": 5}, **o),
}


@pytest.mark.parametrize("name", CALLS)
def test_limits_are_order_statistics_of_the_draws(boot, name):
    ordered = np.sort([CALLS[name](draw).estimate for draw in each_draw(boot)], axis=0)
    found = CALLS[name](boot, level=0.8)  # (39 + 1) * 0.1 puts the limits 4th from each end
    assert_allclose(found[LIMITS].T, [CALLS[name](boot.fit).estimate, ordered[3], ordered[-4]])


def test_quantile_limits_are_order_statistics_of_the_draws(boot):
    medians = np.sort([draw.quantile(ROWS.head(1)).estimate for draw in each_draw(boot)], axis=0)
    found = boot.quantile(ROWS.head(1), level=0.8)
    assert np.isfinite(medians[[3, -4]]).all()
    assert_allclose(found[["lower", "upper"]].T, medians[[3, -4]], rtol=1e-8)


def test_simultaneous_band_holds_its_share_of_whole_draws():
    boot = cspl.bootstrap("current_status(t, y) ~ s(w)", cohort(), 150, 2, knots=4, n_jobs=1)
    curves = np.array([draw.smooth("w").estimate for draw in each_draw(boot)])
    band, pointwise = (boot.smooth("w", level=0.6, simultaneous=s) for s in (True, False))

    def covered(limits):
        return ((curves >= limits.lower.values) & (curves <= limits.upper.values)).all(1).mean()

    assert covered(pointwise) < 0.6 <= covered(band) < 0.8
    assert (band.lower <= pointwise.lower).all() and (band.upper >= pointwise.upper).all()
    assert not boot.predict(ROWS, TIMES, "link", simultaneous=True).isna().any(axis=None)


def test_coefficient_summaries(boot):
    draws = boot.draws
    assert boot.params.equals(fitted().params) and boot.fit.bse.equals(fitted().bse)
    assert list(draws) == list(boot.params.index) == list(boot.cov_params())
    assert_allclose(boot.bse, draws.std())
    assert_allclose(boot.cov_params(), np.cov(draws.T))
    corrected = [draw.params for draw in each_draw(boot)]
    assert_allclose(boot.conf_int(0.2).T, np.sort(corrected, axis=0)[[3, -4]])
    assert boot.conf_int(0.2).equals(boot.conf_int(level=0.8))
    assert "39 draws, 0 failed" in repr(boot)


def test_draws_that_stretch_the_estimate_give_limits_that_shrink_it(boot):
    estimate = boot._estimate
    stretched = np.linspace(1.2, 1.3, 39)[:, None] * estimate.coefficients
    limits = type(boot)(boot.fit, stretched, np.zeros(39), 39).conf_int().mean(axis=1)
    assert_allclose(limits, boot.params / 1.25, rtol=0.01)
    adjusted = cspl.fit(FORMULA, cohort(), knots=4, firth=True)
    stretched = np.linspace(1.2, 1.3, 39)[:, None] * adjusted._estimate.coefficients
    limits = type(boot)(adjusted, stretched, np.zeros(39), 39).conf_int().mean(axis=1)
    assert_allclose(limits, adjusted.params, rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*clusters")
def test_few_clusters_reach_further_into_the_draws():
    data, formula = cohort().head(400), "current_status(t, y) ~ x"
    boot = cspl.bootstrap(formula, data, 99, 0, cluster=np.arange(400) % 8, n_jobs=1)
    tail = stats.norm.sf(stats.t.ppf(0.9, 7) * np.sqrt(8 / 7))
    assert int(100 * tail) == 6
    corrected = np.sort([draw.params["x"] for draw in each_draw(boot)])
    assert_allclose(boot.conf_int(0.2).loc["x"], corrected[[5, -6]])


def test_it_pickles_without_rows_and_stays_immutable(boot):
    restored = pickle.loads(pickle.dumps(boot))
    assert restored.predict(ROWS).equals(boot.predict(ROWS))
    assert not restored._coefficients.flags.writeable
    small, large = (
        len(pickle.dumps(cspl.bootstrap("current_status(t, y) ~ x", data, 5, 0, knots=3)))
        for data in (cohort().head(300), cohort())
    )
    assert large < small + 100


def test_a_model_without_coefficients():
    boot = cspl.bootstrap("current_status(t, y) ~ 1", cohort(), 40, 0)
    assert boot.bse.empty and boot.conf_int().empty and boot.cov_params().empty
    median = boot.quantile().iloc[0]
    assert median.lower < median.estimate < median.upper


@pytest.mark.filterwarnings("ignore:The data cannot tell the links apart")
def test_an_estimated_link_is_estimated_in_each_draw():
    formula = "current_status(t, y) ~ x + w"
    boot = cspl.bootstrap(formula, cohort(), 19, 0, link="estimate", knots=2, n_jobs=1)
    assert np.unique(boot._alphas).size > 5
    values = np.array([draw.predict(ROWS, TIMES).estimate for draw in each_draw(boot)])
    found = boot.predict(ROWS, TIMES, level=0.9)
    assert_allclose(found[["lower", "upper"]].T, [values.min(axis=0), values.max(axis=0)])
