"""Covariances when subjects enter late."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cspl

FORMULA = "interval(left, right, entry) ~ x"


def cohort(link, window, seed=0, n=2000):
    """Weibull or log-logistic times with shape 8, followed for five years."""
    rng = np.random.default_rng(seed)
    x, entry, hazard = (
        rng.normal(size=9 * n),
        rng.uniform(*window, 9 * n),
        rng.exponential(size=9 * n),
    )
    time = 80 * ((hazard if link == "ph" else np.expm1(hazard)) / np.exp(0.5 * x)) ** (1 / 8)
    left, right = np.minimum(time, entry + 5), np.where(time < entry + 5, time, np.inf)
    columns = {"left": left, "right": right, "entry": entry, "x": x}
    return {name: values[time > entry][:n] for name, values in columns.items()}


def late_fit(data, **options):
    with pytest.warns(UserWarning, match=r"enters late.*given="):
        return cspl.fit(FORMULA, data, **options)


@pytest.mark.parametrize("link", ["ph", "po"])
def test_a_straight_fit_has_the_errors_of_a_numerical_hessian(link):
    data = cohort(link, (80, 85))
    fit, is_event = late_fit(data, link=link, smoothing=np.inf), data["right"] < np.inf
    cumulative = np.exp if link == "ph" else lambda eta: np.logaddexp(0, eta)

    def loglik(level, shape, beta):
        start, end = (
            level + shape * np.log(data[t] / 82) + beta * data["x"] for t in ("entry", "left")
        )
        log_hazard = np.log(shape) + end - (link == "po") * cumulative(end)
        return np.sum(is_event * log_hazard - cumulative(end) + cumulative(start))

    eta = fit.transformation([82, 86])
    best = [eta.estimate[0], np.diff(eta.estimate)[0] / np.log(86 / 82), fit.params["x"]]
    steps, signs = 1e-3 * np.eye(3), (1, -1)
    hessian = [
        [sum(s * t * loglik(*best + s * a + t * b) for s in signs for t in signs) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(-np.array(hessian) / 4e-6).diagonal())
    found = [(eta.upper[0] - eta.estimate[0]) / 1.959964, fit.bse["x"]]
    assert_allclose(found, errors[[0, 2]], rtol=1e-3)


def test_proportional_odds_are_not_shrunk():
    fits = [late_fit(cohort("po", (80, 85), seed, 20_000), link="po") for seed in range(8)]
    assert all(fit.converged for fit in fits)
    assert abs(np.mean([fit.params["x"] for fit in fits]) - 0.5) < 0.06


def test_f_stays_unknown_however_many_enter_but_the_hazard_does_not():
    fit = late_fit(cohort("ph", (80, 85), n=100_000))
    cdf, hazard = (fit.predict({"x": [0]}, [84], kind).iloc[0] for kind in ("cdf", "hazard"))
    assert cdf.upper - cdf.lower > 0.5
    assert hazard.lower < 0.1 * (84 / 80) ** 7 < hazard.upper < 1.05 * hazard.lower
    assert fit.summary().as_dict()["cautions"][0]["code"] == "late_entry"


def with_early_subjects(window, until):
    data = cohort("ph", window, n=5000)
    data["entry"][:30], data["left"][:30], data["right"][:30] = 0, until, np.inf
    return data


def test_a_gap_in_follow_up_leaves_f_unknown_after_it():
    with pytest.warns(UserWarning, match="gap: nobody is at risk from time 5 to 80"):
        fit = cspl.fit(FORMULA, with_early_subjects((80, 85), 5))
    band = fit.transformation([82]).iloc[0]
    assert band["lower"] < 8 * np.log(82 / 80) < band["upper"] and band["upper"] > 1


def test_eta_does_not_leap_across_a_gap_in_which_no_events_fall():
    fit = cspl.fit(FORMULA, with_early_subjects((20, 90), 5))
    times = np.array([60, 80])
    assert_allclose(fit.transformation(times)["estimate"], 8 * np.log(times / 80), atol=0.3)


def test_a_short_gap_draws_no_warning():
    fit = cspl.fit(FORMULA, with_early_subjects((80, 85), 79))
    assert fit.summary().as_dict()["cautions"] == []


def test_entry_before_the_events_begin_draws_no_warning():
    fit = cspl.fit(FORMULA, cohort("ph", (20, 90), n=5000))
    assert fit.summary().as_dict()["cautions"] == []


@pytest.mark.parametrize("order", [1, 3])
def test_the_order_of_the_penalty_leaves_the_hazard_ratio_alone(order):
    for seed in range(4):
        data = cohort("ph", (80, 85), seed)
        fit, usual = late_fit(data, penalty_order=order), late_fit(data)
        assert fit.converged
        assert abs(fit.params["x"] - usual.params["x"]) < 0.1 * usual.bse["x"]
        assert_allclose(fit.bse, usual.bse, rtol=0.02)
