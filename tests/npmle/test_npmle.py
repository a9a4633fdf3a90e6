"""`cspl.npmle` against published figures, Kaplan-Meier and general optimisers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cspl
from cspl._model.storage import checksum

ARMS = "interval(left, right) ~ treatment"


@pytest.fixture(scope="module")
def cosmesis():
    return cspl.datasets.load("cosmesis")


@pytest.fixture(scope="module")
def arms(cosmesis):
    return cspl.npmle(ARMS, cosmesis)


def test_cosmesis_has_the_published_masses(arms):
    table = arms.intervals.query("treatment == 'radiotherapy'")
    published = [0.0463, 0.0334, 0.0887, 0.0708, 0.0926, 0.0818, 0.1209, 0.4656]
    assert table["mass"].to_numpy() == pytest.approx(published, abs=5e-5)
    assert table["left"].tolist() == [4, 6, 7, 11, 24, 33, 38, 46]
    assert isinstance(arms, cspl.NPMLE)
    assert arms.converged and arms.nobs == 95
    assert "(38, 40]" in repr(arms)


def test_chickweed_matches_survfit(shared_path):
    fit = cspl.npmle("interval(left, right) ~ 1", shared_path("chickweed.csv"), weights="count")
    found = fit.predict(times=[143, 182.5, 192.5, 200.5, 224.5, 281.5])
    assert found["estimate"].to_numpy() == pytest.approx([0.01, 0.025, 0.075, 0.13, 0.195, 0.2])
    assert fit.llf == pytest.approx(-173.367, abs=5e-4)


@pytest.mark.parametrize("late", [False, True])
def test_right_censored_times_give_kaplan_meier(late):
    rng = np.random.default_rng(1)
    entry = rng.integers(0, 6, 300) * late
    time, event = entry + rng.integers(1, 15, 300), rng.random(300) < 0.7
    data = {"t": time, "r": np.where(event, time, np.inf), "e": entry}
    grid = np.arange(1, time.max() + 1)
    hazard = [np.sum(event & (time == t)) / np.sum((entry < t) & (time >= t)) for t in grid]
    found = cspl.npmle("interval(t, r, e) ~ 1", data).predict(times=grid, kind="survival")
    assert found["estimate"].to_numpy() == pytest.approx(np.cumprod(1 - np.array(hazard)))
    assert found["unique"].all()


@pytest.mark.parametrize("accuracy", [(1, 1), (0.9, 0.95), (1, 0.8), (0.7, 1)])
def test_current_status_counts_maximise_their_likelihood(accuracy):
    sensitivity, specificity = accuracy
    pos, w = np.array([1, 0, 3, 9, 6, 12, 19, 17, 19]), np.array([1, 2, 1, 1, 3, 1, 1, 2, 1])
    data = {"age": np.arange(1, 10), "pos": pos, "n": np.full(9, 20), "w": w}
    formula = f"current_status(age, pos, n, {sensitivity}, {specificity}) ~ 1"
    fit = cspl.npmle(formula, data, weights="w")

    def loss(cdf):
        chance = 1 - specificity + (sensitivity + specificity - 1) * cdf
        return -w @ (pos * np.log(chance) + (20 - pos) * np.log1p(-chance))

    best = optimize.minimize(
        loss,
        np.linspace(0.1, 0.9, 9),
        bounds=[(1e-9, 1 - 1e-9)] * 9,
        constraints={"type": "ineq", "fun": np.diff},
        options={"ftol": 1e-12},
    )
    assert fit.predict(data)["estimate"].to_numpy() == pytest.approx(best.x, abs=1e-4)
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5)
    assert fit.intervals["mass"].sum() == pytest.approx(1)


def test_weights_are_repeated_rows(cosmesis):
    counts = np.arange(len(cosmesis)) % 4
    weighted = cspl.npmle(ARMS, cosmesis, weights=counts)
    repeated = cspl.npmle(ARMS, cosmesis.loc[cosmesis.index.repeat(counts)])
    pd.testing.assert_frame_equal(weighted.intervals, repeated.intervals)
    for variance in ("information", "permutation"):
        tables = (fit.logrank(variance=variance).table for fit in (weighted, repeated))
        pd.testing.assert_frame_equal(*tables)


def test_each_combination_of_factors_has_its_own_curve(cosmesis):
    data = cosmesis.assign(mass=np.arange(len(cosmesis)) % 2)
    fit = cspl.npmle("interval(left, right) ~ treatment * mass", data)
    alone = {
        key: cspl.npmle("interval(left, right) ~ 1", part)
        for key, part in data.groupby(["treatment", "mass"], observed=True)
    }
    assert fit.llf == pytest.approx(sum(one.llf for one in alone.values()))
    assert list(fit.intervals) == ["treatment", "mass_", "left", "right", "mass", "cdf"]
    found = fit.predict({"treatment": [None, "radiotherapy"], "mass": [0, 1]}, times=30)
    assert np.isnan(found["estimate"][0])
    assert found["estimate"][1] == alone["radiotherapy", 1].predict(times=30)["estimate"][0]


def test_predictions_say_where_the_estimate_is_not_unique(arms):
    who, times = {"treatment": ["radiotherapy"]}, [38, 38.5, 39.5, 40]
    low, middle, high = (arms.predict(who, times, inside=p) for p in ("right", "middle", "left"))
    assert middle["unique"].tolist() == [True, False, False, True]
    step = high["estimate"] - low["estimate"]
    assert step.to_numpy() == pytest.approx([0, 0.1209, 0.1209, 0], abs=5e-5)
    assert middle["estimate"].tolist() == [*low["estimate"][:2], *high["estimate"][2:]]
    assert arms.predict()["unique"].all()


def test_an_early_risk_set_that_takes_all_the_mass_is_reported():
    data = {"t": [1, 4, 5, 6, 7], "r": [1, 4, 5, np.inf, 7], "start": [0.5, 2, 2, 2, 2]}
    with pytest.warns(UserWarning, match=r"'start'.* take all .*given=1\.0"):
        fit = cspl.npmle("interval(t, r, start) ~ 1", data)
    assert fit.intervals["mass"].tolist() == [1]
    assert "given=1.0" in fit.summary()
    later = fit.predict(times=[3, 4, 5, 7], kind="survival", given=1)["estimate"]
    assert later.to_numpy() == pytest.approx([1, 0.75, 0.5, 0])
    assert fit.predict(times=9, given=8)["estimate"].isna().all()


def test_a_thin_risk_set_and_a_gap_are_reported():
    time = np.r_[1, 3, np.arange(4, 44)]
    data = {"t": time, "e": np.r_[0.5, 0.5, np.full(40, 2)]}
    with pytest.warns(UserWarning, match="take 50% of"):
        cspl.npmle("interval(t, t, e) ~ 1", data)
    gap = {"t": [1, 2, 6, 7], "r": [1, np.inf, 6, np.inf], "e": [0, 0, 5, 5]}
    with pytest.warns(UserWarning, match="nobody was under observation from 2 to 5"):
        cspl.npmle("interval(t, r, e) ~ 1", gap)


def test_a_fit_that_stops_early_says_so_everywhere(cosmesis, tmp_path):
    with pytest.warns(cspl.ConvergenceWarning):
        fit = cspl.npmle(ARMS, cosmesis, max_iter=1)
    assert not fit.converged and "NOT CONVERGED" in repr(fit)
    with pytest.warns(cspl.ConvergenceWarning):
        assert "NOT CONVERGED" in str(fit.logrank())
    fit.save(tmp_path / "fit.json")
    with pytest.warns(cspl.ConvergenceWarning):
        assert not cspl.load(tmp_path / "fit.json").converged


def test_saving_and_pickling(arms, tmp_path):
    path = tmp_path / "fit.json"
    arms.save(path)
    loaded, copied = cspl.load(path), pickle.loads(pickle.dumps(arms))
    for other in (loaded, copied):
        assert other.summary() == arms.summary()
        pd.testing.assert_frame_equal(other.predict(), arms.predict(), check_exact=True)
    assert copied.logrank().pvalue == arms.logrank().pvalue
    with pytest.raises(cspl.DataError, match="holds no rows"):
        loaded.logrank()
    document = json.loads(path.read_text())
    document["model"]["npmle"][0]["hazard"][0] = -1.0
    path.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    with pytest.raises(cspl.DataError, match=r"npmle\[0\].hazard"):
        cspl.load(path)


def test_parquet_and_dask_are_read_into_memory(arms, cosmesis, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    cosmesis.to_parquet(tmp_path / "rows.parquet")
    for source in (tmp_path / "rows.parquet", dd.from_pandas(cosmesis, npartitions=3)):
        assert cspl.npmle(ARMS, source).llf == pytest.approx(arms.llf)


def test_incomplete_rows_are_counted(cosmesis):
    data = cosmesis.assign(treatment=cosmesis["treatment"].where(cosmesis.index > 1))
    with pytest.warns(UserWarning, match="Dropped 2 of 95 rows .* treatment"):
        assert cspl.npmle(ARMS, data).nobs == 93
    with pytest.raises(cspl.DataError, match="missing in 'treatment'"):
        cspl.npmle(ARMS, data, missing="raise")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("interval(left, right) ~ s(x)", {}, "only factors"),
        ("interval(left, right) ~ scale(x)", {}, "only factors"),
        ("interval(left, right) ~ x", {}, r"Write C\(x\)"),
        ("current_status(left, x > 0.9, sensitivity=x) ~ 1", {}, "one sensitivity"),
        (ARMS, {"cluster": "x"}, "independent"),
        (ARMS, {"survey": cspl.Survey("x")}, "design-based"),
        (ARMS, {"link": "po"}, "cspl.fit alone"),
        (ARMS, {"tol": 2}, "tol must be"),
    ],
)
def test_refusals(cosmesis, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cspl.npmle(formula, cosmesis.assign(x=np.linspace(0.8, 1, len(cosmesis))), **options)


@pytest.mark.parametrize("given", [None, 12.0])
def test_the_plot_draws_the_predictions(arms, given):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = arms.plot("survival", given=given, ax=figure.add_subplot())
    assert len(ax.lines) == 2
    for line in ax.lines:
        x, y = line.get_data()
        last = np.r_[np.diff(x) > 0, True]
        found = arms.predict({"treatment": [line.get_label()]}, x[last], "survival", given=given)
        assert y[last] == pytest.approx(found["estimate"].to_numpy())


@pytest.mark.parametrize(
    ("scores", "total", "z"), [("sun", -9.141846, -2.668), ("finkelstein", -9.944182, -2.684)]
)
def test_the_permutation_test_matches_the_interval_package(cosmesis, scores, total, z):
    # That package's bcos has 94 rows, and differs from the shipped version in three.
    bcos = cosmesis.query("not left == right == 34").copy()
    bcos.loc[bcos.eval("left == right == 48"), "right"] = np.inf
    bcos.loc[bcos.eval("left == 18 and right == 26"), "left"] = 19
    test = cspl.npmle(ARMS, bcos).logrank(scores, variance="permutation")
    assert test.table["score"]["radiotherapy"] == pytest.approx(total, abs=1e-6)
    assert test.table["z"]["radiotherapy"] == pytest.approx(z, abs=5e-4)
    assert test.pvalue == pytest.approx(2 * stats.norm.cdf(z), rel=2e-3)


@pytest.mark.parametrize("n", [300, 1200])  # few enough jumps for a dense solve, and too many
def test_exact_times_give_the_stratified_log_rank_test(n):
    rng = np.random.default_rng(2)
    group, site = rng.integers(0, 3, 2 * n), np.repeat([0, 1], n)
    entry = rng.uniform(0, 0.3, 2 * n) * (group == 0)
    time, event = entry + rng.exponential(1 + 0.1 * group + site), rng.random(2 * n) < 0.7
    data = {"t": time, "r": np.where(event, time, np.inf), "e": entry, "g": group, "site": site}
    score, covariance = np.zeros(3), np.zeros((3, 3))
    for i in np.flatnonzero(event):
        risk = group[(site == site[i]) & (entry < time[i]) & (time >= time[i])]
        share = np.bincount(risk, minlength=3) / risk.size
        score += np.eye(3)[group[i]] - share
        covariance += np.diag(share) - np.outer(share, share)
    test = cspl.npmle("interval(t, r, e) ~ g + strata(site)", data).logrank()
    assert test.table["score"].to_numpy() == pytest.approx(score)
    assert test.df == 2
    expected = score[1:] @ np.linalg.solve(covariance[1:, 1:], score[1:])
    # The hypergeometric factor n / (n - 1) is applied on average, not to each risk set.
    assert test.statistic == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("scores", ["sun", "finkelstein"])
def test_the_variance_is_the_profile_information(scores):
    rng = np.random.default_rng(3)
    n, cuts = 200, np.arange(6)
    group = rng.integers(0, 2, n)
    entry = rng.integers(0, 2, n) * group
    left = entry + rng.integers(0, 4, n)
    right = np.where(rng.random(n) < 0.3, np.inf, np.minimum(left + rng.integers(1, 3, n), 6))
    data = {"l": left, "r": right, "e": entry, "g": group}
    weight = 1e6  # so that the small-sample correction vanishes
    pooled = cspl.npmle("interval(l, r, e) ~ 1", data)
    steps = (pooled.predict(times=t + 1, kind="cumulative_hazard", given=t) for t in cuts)
    hazard = np.nan_to_num([step["estimate"][0] for step in steps], nan=np.inf, posinf=np.inf)
    free = (hazard > 0) & (hazard < np.inf)

    def llf(x):
        factor, jumps = np.exp(x[1:] + x[0] * group[:, None]), np.tile(hazard, (n, 1))
        odds = np.expm1(hazard[free])
        jumps[:, free] = np.log1p(odds * factor) if scores == "sun" else hazard[free] * factor
        survival = np.c_[np.ones(n), np.exp(-jumps.cumsum(axis=1)), np.zeros(n)]
        at = [survival[np.arange(n), np.minimum(t, 7).astype(int)] for t in (left, right, entry)]
        return np.log((at[0] - at[1]) / at[2]).sum()

    steps = 1e-3 * np.eye(1 + free.sum())
    hessian = [[llf(a + b) - llf(a - b) - llf(b - a) + llf(-a - b) for a in steps] for b in steps]
    score = (llf(steps[0]) - llf(-steps[0])) / 2e-3
    z = score * np.sqrt(weight * np.linalg.inv(np.array(hessian) / -4e-6)[0, 0])
    test = cspl.npmle("interval(l, r, e) ~ g", data, weights=np.full(n, weight)).logrank(scores)
    assert test.table["z"][1] == pytest.approx(z, rel=1e-4)


def test_groups_that_cannot_be_compared_are_reported(cosmesis):
    data = {"age": [1, 2], "pos": [10, 30], "n": [50, 50], "g": ["a", "b"]}
    with pytest.warns(UserWarning, match="0 of 1 degrees of freedom"):
        assert cspl.npmle("current_status(age, pos, n) ~ g", data).logrank().pvalue == 1
    with pytest.raises(cspl.DataError, match="two groups"):
        cspl.npmle("interval(left, right) ~ strata(treatment)", cosmesis).logrank()
