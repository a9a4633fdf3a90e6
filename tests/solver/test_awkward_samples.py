"""Designs on which the likelihood is flat, unbounded or far from quadratic."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.dense_samples import by_arrays, by_formula, interval_sample, rows_of, status_sample

import cspl


@pytest.mark.filterwarnings("ignore:Everybody enters late")
@pytest.mark.parametrize("link", ["ph", "po"])
@pytest.mark.parametrize("common", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_delayed_entry_for_everyone_converges(link, common, seed):
    data = interval_sample(1000, seed, link, exact=0.5)
    # Entry is at the first visit or at 0.1, so the bounds tell who was still free of the event.
    data = rows_of(data, data["left"] > 0)
    entry = np.full(data["left"].size, 0.1) if common else 0.02 + 0.08 * np.abs(data["w1"])
    fit = by_arrays(data | {"entry": entry}, link=link)
    assert fit.converged
    assert np.isfinite([*fit.params, *fit.bse, *fit.edf]).all()


def gompertz_cohort(seed, entry_range, n=1200):
    """Exact times under proportional hazards, of those who reach their entry."""
    rng = np.random.default_rng(seed)
    z1, entry = rng.normal(size=n), rng.uniform(*entry_range, n)
    onset = 2 * np.log1p(rng.standard_exponential(n) * np.exp(-0.5 * z1))
    end = entry + rng.uniform(0.5, 3, n)
    data = {"left": np.minimum(onset, end), "right": np.where(onset < end, onset, np.inf)}
    return rows_of(data | {"entry": entry, "z1": z1}, onset > entry)


@pytest.mark.parametrize("entry_range", [(0.5, 0.5), (0.3, 1.5)])
@pytest.mark.parametrize("seed", range(6))
def test_late_entry_recovers_the_hazard_ratio(entry_range, seed):
    with pytest.warns(UserWarning, match="Everybody enters late"):
        fit = by_arrays(gompertz_cohort(seed, entry_range))
    assert fit.converged
    assert abs(fit.params["z1"] - 0.5) < 4 * fit.bse["z1"] < 0.25
    assert fit.edf["eta"] < 8


@pytest.mark.parametrize("seed", range(10))
def test_an_imperfect_test_converges_on_a_modest_sample(seed):
    data = status_sample(250, seed)
    chance = np.random.default_rng(seed + 100).uniform(size=250)
    data["status"] = chance < np.where(data["status"], 0.85, 0.05)
    assert by_arrays(data | {"se": 0.85, "sp": 0.95}).converged


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("n", [10, 16, 25])
def test_tiny_samples_give_finite_results_and_only_our_own_warnings(link, n):
    for seed in range(12):
        data = status_sample(n, seed)
        if np.ptp(data["status"]) == 0 or np.ptp(data["z1"]) == 0:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = by_arrays(data, link=link)
        categories = {warning.category for warning in caught}
        assert categories <= {cspl.SeparationWarning, cspl.ConvergenceWarning}, seed
        assert np.isfinite([*fit.params, *fit.edf, fit.llf]).all(), seed
        named = fit.bse.index.isin(fit.summary().as_dict()["separated"])
        assert fit.bse[named].isna().all() and (fit.bse[~named] > 0).all(), seed
        if fit.llf > -1e-3:
            assert cspl.SeparationWarning in categories, seed


@pytest.mark.parametrize("link", ["ph", "probit"])
@pytest.mark.parametrize("outliers", [[1e3], [1e5], [-1e5, 3e4]])
@pytest.mark.parametrize("seed", range(3))
def test_outliers_in_a_smooth_leave_the_other_effects_alone(link, outliers, seed):
    data = status_sample(1000, seed, link)
    clean = by_arrays(data, link=link)
    data["w1"][: len(outliers)] = outliers
    assert_allclose((by_arrays(data, link=link).params - clean.params) / clean.bse, 0, atol=0.5)


@pytest.mark.parametrize("seed", range(8))
def test_published_converges_on_exact_times(seed):
    data = interval_sample(400, seed, exact=1.0)
    fit, default = by_arrays(data, method="published"), by_arrays(data)
    assert_allclose((fit.params - default.params) / default.bse, 0, atol=0.5)


@pytest.mark.parametrize("seed", [0, 1, 2, 25])
def test_a_small_stratum_does_not_spoil_the_warm_start(seed):
    data, rows = status_sample(35_000, seed), np.arange(35_000)
    data["stratum"] = np.where(rows < 25, 2, rows % 2)
    fit, without = by_formula(data), by_formula(rows_of(data, slice(25, None)))
    assert_allclose((fit.params - without.params) / without.bse, 0, atol=0.2)
