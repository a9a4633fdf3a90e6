"""The cumulative residual tests, against dense algebra and refitted simulations."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cspl

FORMULA = "current_status(time, status) ~ z1 + z2 + s(w1) + s(w2)"


@pytest.fixture(scope="module")
def data():
    return cspl.simulate("S1", 4000, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return cspl.fit(FORMULA, data)


def test_paths_are_cumulative_sums_of_the_residuals(fit, data):
    check, residuals = fit.goodness_of_fit(data, seed=0), fit.residuals(data, "response")
    within = [f"time by {name}" for name in ("z2", "w1", "w2", "z1")]
    assert list(check.table.index) == ["linear predictor", "time", "z2", "w1", "w2", *within]
    for name in ("time", "z2", "w1"):
        process = check.processes[name]
        expected = [residuals[data[name] <= x].sum() for x in process.x]
        np.testing.assert_allclose(process.observed, expected, atol=1e-8)
    assert check.pvalues.min() <= check.pvalue <= 9 * check.pvalues.min()
    assert "Overall" in repr(check)


def test_null_variance_of_a_logistic_model_matches_dense_algebra(data):
    fit = cspl.fit("current_status(time, status) ~ z2", data, link="po", smoothing=math.inf)
    process = fit.goodness_of_fit(data, 10, 0).processes["z2"]
    p = (data.status - fit.residuals(data, "response")).to_numpy()
    root = np.sqrt(p * (1 - p))[:, None]
    design = root * np.c_[np.ones(len(data)), np.log(data.time), data.z2]
    below = root * (data.z2.to_numpy()[:, None] <= process.x)
    spread = np.linalg.norm(below - design @ np.linalg.lstsq(design, below, rcond=None)[0], axis=0)
    reach = (process.upper - process.lower) / 2
    np.testing.assert_allclose(reach[:-1], 1.959964 * spread[:-1], rtol=2e-3)


@pytest.mark.parametrize("link", ["po", "estimate"])
def test_null_is_calibrated_with_groups_test_error_and_strata(link):
    formula = "current_status(t, y, n, sensitivity=0.9, specificity=0.95) ~ z + s(w) + strata(g)"
    rng = np.random.default_rng(2)
    t, z, w = rng.lognormal(size=300), rng.normal(size=300), rng.uniform(-1, 1, 300)
    frame = {"t": t, "z": z, "w": w, "n": np.full(300, 40), "g": np.arange(300) % 2}
    chance = 0.05 + 0.85 / (1 + np.exp(-1.5 * z - np.sin(3 * w) - frame["g"]) / t)
    scores, pvalues = [], []
    for _ in range(40):
        frame["y"] = rng.binomial(40, chance)
        check = cspl.fit(formula, frame, link=link, knots=5).goodness_of_fit(frame, 99, rng)
        paths = check.processes.values()
        scores.append([(3.92 * (p.observed - p.lower) / (p.upper - p.lower))[:-1] for p in paths])
        pvalues.append(check.pvalue)
    for axis in zip(*scores, strict=True):
        assert 0.85 < math.sqrt(np.mean((np.concatenate(axis) - 1.96) ** 2)) < 1.15
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("formula", "options", "axis"),
    [
        (FORMULA, {"link": 3}, "linear predictor"),
        (FORMULA.replace("s(w2)", "w2"), {}, "w2"),
        (FORMULA, {"smoothing": {"s(w2)": math.inf}}, "w2"),
        (FORMULA, {"knots": {"s(w2)": 0}}, "w2"),
        (FORMULA, {"smoothing": {"eta": math.inf}, "time_scale": "identity"}, "time"),
    ],
)
def test_misfit_is_found_on_its_axis(formula, options, axis):
    data = cspl.simulate("S1", 40_000, seed=3)
    check = cspl.fit(formula, data, **options).goodness_of_fit(data, 199, 0)
    assert check.pvalues[axis] <= 0.01 and check.pvalue <= 0.05


def test_a_seed_gives_one_answer_for_weighted_expanded_and_array_data(data):
    some = data.iloc[:900].assign(n=np.arange(900) % 3)
    expanded = some.loc[some.index.repeat(some.n)].sample(frac=1, random_state=0)
    response = cspl.current_status(some.time, some.status)
    linear, smooth = some[["z1", "z2"]].to_numpy(), some[["w1", "w2"]].to_numpy()
    arrays = cspl.fit_arrays(response, linear, smooth, weights=some.n.to_numpy(), knots=6)
    expected = cspl.fit(FORMULA, expanded, knots=6).goodness_of_fit(expanded, seed=1).table
    for check in (
        cspl.fit(FORMULA, some, weights="n", knots=6).goodness_of_fit(some, seed=1),
        arrays.goodness_of_fit(some, seed=1, response=response, weights=some.n.to_numpy()),
    ):
        pd.testing.assert_frame_equal(check.table, expected, atol=3e-3)
    with pytest.raises(cspl.DataError, match="same array as weights"):
        arrays.goodness_of_fit(some, response=response)


def test_rows_at_time_zero_and_incomplete_rows_are_left_out(fit, data):
    more = pd.concat(
        [data, data.iloc[:9].assign(time=0.0, status=0), data.iloc[:2].assign(z2=np.nan)]
    )
    with pytest.warns(UserWarning, match="Dropped 2"):
        larger = cspl.fit(FORMULA, more)
    found, expected = larger.goodness_of_fit(more, seed=0), fit.goodness_of_fit(data, seed=0)
    pd.testing.assert_frame_equal(found.table, expected.table, atol=3e-3)


def test_an_axis_that_the_model_fits_exactly_shows_no_misfit():
    data = {"age": [1, 2, 3], "found": [10, 45, 60], "tested": [100] * 3}
    fit = cspl.fit("current_status(age, found, tested) ~ 1", data, link="po", smoothing=0)
    assert fit.goodness_of_fit(data, seed=0).pvalue > 0.5


def test_other_data_is_refused(fit, data):
    with pytest.raises(cspl.DataError, match="3,999 usable subjects and the fit 4,000"):
        fit.goodness_of_fit(data.iloc[1:])
    for other in (cspl.simulate("S1", 4000, seed=2), data.assign(w1=data.w1 * 50)):
        with pytest.raises(cspl.DataError, match="its log-likelihood is"):
            fit.goodness_of_fit(other)


def test_fits_without_a_valid_null_are_refused_by_name(fit, data):
    data = data.assign(id=np.arange(4000) // 8, weight=1.0)
    for name, value in (("cluster", "id"), ("survey", cspl.Survey("weight", "id"))):
        with pytest.raises(ValueError, match=f"for a {name} fit"):
            cspl.fit(FORMULA, data, **{name: value}).goodness_of_fit(data)
    with pytest.warns(cspl.ConvergenceWarning):
        unfinished = cspl.fit(FORMULA, data, max_iter=1)
    with pytest.raises(ValueError, match="converged"):
        unfinished.goodness_of_fit(data)
    with pytest.raises(ValueError, match="n_sim"):
        fit.goodness_of_fit(data, 0)


def followed(rng, n, shape=1.0, square=0.0, exact=0.5):
    """Late entry for half, censoring, and exact times beside yearly visits."""
    x, site = rng.normal(size=n), rng.choice(list("abcdefg"), n)
    event = 4 * rng.exponential(np.exp(-0.5 * x - square * x**2)) ** np.where(site == "a", shape, 1)
    entry, end = rng.choice([0, 0, 1, 2], n), rng.integers(3, 9, n)
    is_exact = rng.random(n) < exact
    left = np.minimum(np.where(is_exact, event, np.floor(event)), end)
    right = np.where(event > end, np.inf, np.where(is_exact, event, np.ceil(event)))
    frame = pd.DataFrame({"left": left, "right": right, "entry": entry, "x": x, "site": site})
    return frame.assign(g=np.arange(n) % 2)[event > entry]


def test_paths_of_exact_times_are_events_minus_exposure():
    data = followed(np.random.default_rng(1), 600, exact=1)
    fit = cspl.fit("interval(left, right, entry) ~ g", data, link="probit")
    check, ranks = fit.goodness_of_fit(data, 10, 0), data.g - data.g.mean()
    for name, factor in (("time", 1), ("time by g", ranks)):
        process = check.processes[name]
        for time, found in zip(process.x[::5], process.observed[::5], strict=True):
            residual = (data.right <= time).astype(float)
            for g, own in data.groupby("g"):
                for bound, sign in ((own.left, -1), (own.entry, 1)):
                    hazard = fit.predict({"g": [g]}, bound.clip(upper=time), "cumulative_hazard")
                    residual[own.index] += sign * hazard.estimate.to_numpy()
            assert found == pytest.approx((factor * residual).sum(), abs=1e-7)


@pytest.mark.filterwarnings("ignore:The data cannot tell the links apart")
@pytest.mark.parametrize("link", ["ph", "estimate"])
def test_null_is_calibrated_for_intervals_with_late_entry_and_strata(link):
    rng, scores, pvalues = np.random.default_rng(3), [], []
    for _ in range(40):
        data = followed(rng, 700)
        fit = cspl.fit("interval(left, right, entry) ~ x + strata(g)", data, link=link, knots=4)
        check = fit.goodness_of_fit(data, 99, rng)
        paths = [check.processes[name] for name in ("linear predictor", "x", "time by x")]
        scores.append([(3.92 * (p.observed - p.lower) / (p.upper - p.lower))[:-1] for p in paths])
        pvalues.append(check.pvalue)
    for axis in zip(*scores, strict=True):
        assert 0.85 < math.sqrt(np.mean((np.concatenate(axis) - 1.96) ** 2)) < 1.15
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("fault", "options", "axis"),
    [
        ({"square": 0.2}, {}, "x"),
        ({"shape": 2.5}, {}, "time by site[reference]"),
        ({}, {"link": 10}, "linear predictor"),
        ({}, {"smoothing": math.inf, "time_scale": "identity"}, "time"),
    ],
)
def test_misfit_of_intervals_is_found_on_its_axis(fault, options, axis):
    data = followed(np.random.default_rng(4), 12_000, **fault)
    fit = cspl.fit("interval(left, right, entry) ~ x + site", data, **options)
    check = fit.goodness_of_fit(data, 199, 0)
    assert check.pvalues[axis] <= 0.01 and check.pvalue <= 0.05


def test_crossing_hazards_are_found_in_current_status_data():
    rng = np.random.default_rng(5)
    g, time = rng.integers(0, 2, 2000), rng.uniform(1, 20, 2000)
    data = {"g": g, "t": time, "y": rng.exponential(size=2000) < (time / 10) ** (0.8 + 1.2 * g)}
    check = cspl.fit("current_status(t, y) ~ g", data).goodness_of_fit(data, seed=0)
    assert check.pvalues["t by g"] <= 0.002 and check.pvalue <= 0.01


def test_weighted_intervals_are_tested_as_their_copies():
    data = followed(np.random.default_rng(6), 400)
    data["n"] = np.arange(len(data)) % 3
    copies, formula = data.loc[data.index.repeat(data.n)], "interval(left, right, entry) ~ x"
    found = cspl.fit(formula, data, weights="n", knots=4).goodness_of_fit(data, seed=1)
    expected = cspl.fit(formula, copies, knots=4).goodness_of_fit(copies, seed=1)
    pd.testing.assert_frame_equal(found.table, expected.table, atol=3e-3)


def test_time_is_followed_within_every_level_that_has_enough_events():
    data = followed(np.random.default_rng(7), 900)
    data["arm"] = np.where(np.arange(len(data)) < 8, "rare", np.where(data.g, "a", "b"))
    check = cspl.fit("interval(left, right, entry) ~ arm", data).goodness_of_fit(data, 10, 0)
    assert list(check.processes)[2:] == ["time by arm[reference]", "time by arm[T.b]"]


def test_null_variance_of_a_weibull_model_matches_finite_differences():
    data = followed(np.random.default_rng(8), 400)
    fit = cspl.fit("interval(left, right, entry) ~ x", data, link="ph", smoothing=math.inf)
    processes = fit.goodness_of_fit(data, 10, 0).processes
    eta, x = fit.transformation([1, math.e]).estimate, data.x.to_numpy()[:, None]
    best = np.array([eta[0], eta[1] - eta[0], fit.params["x"]])
    entry, left, right = (data[[name]].to_numpy() for name in ("entry", "left", "right"))
    ranks = (2 * stats.rankdata(x, axis=0) - 1) / len(x) - 1
    stops, is_exact = np.append(processes["time by x"].x, 99), left == right

    @np.errstate(all="ignore")
    def residuals_and_loglik(theta):
        def hazard(time):
            return np.exp(theta[0] + theta[2] * x) * time ** theta[1]

        rise = hazard(right) - hazard(left)
        within = (hazard(np.clip(stops, left, right)) - hazard(left)) / np.expm1(rise)
        residuals = np.where(is_exact, stops >= right, within)
        residuals += hazard(np.minimum(stops, entry)) - hazard(np.minimum(stops, left))
        chance = np.where(is_exact, theta[1] * hazard(left) / left, -np.expm1(-rise))
        loglik = np.log(chance) - hazard(left) + hazard(entry)
        return np.c_[residuals[:, -1:] * (x <= processes["x"].x), ranks * residuals[:, :-1], loglik]

    def slopes(function, theta):
        steps = 1e-4 * np.eye(3)
        return np.array([function(theta + h) - function(theta - h) for h in steps]) / 2e-4

    first = slopes(residuals_and_loglik, best)
    hessian = slopes(lambda theta: slopes(residuals_and_loglik, theta)[..., -1].sum(axis=1), best)
    moved = first[..., -1].T @ np.linalg.solve(hessian, first[..., :-1].sum(axis=1))
    spread = np.linalg.norm(residuals_and_loglik(best)[:, :-1] - moved, axis=0)
    found = [(processes[name].upper - processes[name].lower) / 2 for name in ("x", "time by x")]
    np.testing.assert_allclose(np.concatenate(found), 1.959964 * spread, rtol=2e-3, atol=0.05)


@pytest.mark.parametrize("terms", ["1", "g", "strata(g)"])
def test_intervals_are_tested_without_a_continuous_covariate(terms):
    data = followed(np.random.default_rng(9), 500).query("abs(x) < 0.5")
    check = cspl.fit(f"interval(left, right, entry) ~ {terms}", data).goodness_of_fit(data, 99, 0)
    assert all(np.isfinite(process.upper).all() for process in check.processes.values())
    assert check.pvalue > 0.01


def test_the_shift_of_bias_reduction_is_not_taken_for_misfit():
    data = followed(np.random.default_rng(10), 150)
    formula = "interval(left, right, entry) ~ x + site"
    plain, adjusted = (
        cspl.fit(formula, data, link="ph", smoothing=math.inf, firth=on)
        .goodness_of_fit(data, 10, 0)
        .processes["x"]
        for on in (False, True)
    )
    assert abs(adjusted.observed[-1]) > 0.4  # so the comparison below can fail
    centred = adjusted.observed - (adjusted.lower + adjusted.upper) / 2
    np.testing.assert_allclose(centred, plain.observed, atol=0.2)
