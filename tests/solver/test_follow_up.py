"""The baseline follows the events wherever they fall, so that unequal follow-up biases nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr
from support.cox import cox

import cspl

ONSETS = {
    "wave": lambda rng, n: np.where(
        rng.random(n) < 0.2, rng.uniform(0, 365, n), rng.normal(200, 12, n)
    ),
    "burst": lambda rng, n: rng.gamma(2, 3, n),
    "two waves": lambda rng, n: rng.normal(rng.choice([60, 300], n), 8),
    "plateau": lambda rng, n: rng.uniform(0, 120, n),
    "steady": lambda rng, n: 365 * rng.random(n) ** 0.7,
}
MODEL = "interval(left, right) ~ arm"


def trial(shape, seed, n=10_000, risk=0.03, gap=0):
    """Two identical arms, followed for 150 and 360 days, exactly or by visits."""
    rng = np.random.default_rng(seed)
    time = np.where(rng.random(n) < risk, ONSETS[shape](rng, n), np.inf)
    arm = rng.integers(0, 2, n)
    end = np.where(arm, 360.0, 150.0)
    left = right = np.minimum(time, end)
    if gap:
        right = gap * np.ceil(left / gap)
        left = right - gap
    seen = time < end
    return pd.DataFrame(
        {"left": np.where(seen, left, end), "right": np.where(seen, right, np.inf), "arm": arm}
    )


def cautions(fit):
    return [caution["code"] for caution in fit.summary().as_dict()["cautions"]]


@pytest.mark.parametrize("shape", ONSETS)
@pytest.mark.parametrize("seed", range(3))
def test_exact_times_give_coxs_answer(shape, seed):
    data = trial(shape, seed)
    fit = cspl.fit(MODEL, data)
    (expected,), (error,) = cox(data.left.to_numpy(), np.isfinite(data.right.to_numpy()), data.arm)
    assert abs(fit.params["arm"] - expected) < 0.25 * error
    assert_allclose(fit.bse["arm"], error, rtol=0.1)
    assert not cautions(fit)


# A steady hazard is left out: there the longer arm's later visits rightly add information.
@pytest.mark.parametrize("shape", [shape for shape in ONSETS if shape != "steady"])
@pytest.mark.parametrize("gap", [10, 30, 75])
def test_visits_give_the_ratio_of_risks_while_both_arms_were_followed(shape, gap):
    data = trial(shape, gap, n=40_000, risk=0.05, gap=gap)
    if gap == 75:
        data.loc[data.left == 360, "left"] = 375.0
    hazard = -np.log1p(-(data.right <= 150).groupby(data.arm).mean())
    fit = cspl.fit(MODEL, data)
    assert abs(fit.params["arm"] - np.log(hazard[1] / hazard[0])) < 0.75 * fit.bse["arm"]


def test_each_stratum_follows_its_own_events():
    parts = {shape: trial(shape, 0, risk=0.1) for shape in ("wave", "burst", "two waves")}
    data = pd.concat(parts, names=["site"]).reset_index()
    fit = cspl.fit("interval(left, right) ~ strata(site)", data[data.arm == 1])
    times = np.array([5, 10, 50, 70, 150, 190, 210, 290, 310, 350])
    for site, own in parts.items():
        share = (own.right[own.arm == 1].to_numpy()[:, None] <= times).mean(axis=0)
        after = times > own.left[own.arm == 1].min()
        assert_allclose(fit.predict({"site": site}, times[after]).estimate, share[after], atol=4e-3)


def test_a_streamed_fit_adapts_in_the_same_way(tmp_path):
    data = trial("plateau", 0, n=40_000, risk=0.2)
    data.to_parquet(tmp_path / "trial.parquet")
    whole, streamed = cspl.fit(MODEL, data), cspl.fit(MODEL, tmp_path / "trial.parquet", memory=1e6)
    assert_allclose(streamed.params, whole.params, atol=1e-4 * whole.bse["arm"])
    assert_allclose(streamed.edf, whole.edf, atol=1e-3)


def test_current_status_data_get_more_knots_at_a_sharp_wave():
    rng = np.random.default_rng(0)
    time = rng.uniform(1, 365, 200_000)

    def truth(time):
        return 0.05 * time / 365 + 0.5 * ndtr((time - 200) / 2)

    data, times = (
        {"time": time, "status": rng.random(time.size) < truth(time)},
        np.arange(150.0, 250),
    )
    model = "current_status(time, status) ~ 1"
    adapted, fixed, turnbull = (
        np.abs(fit.predict(times=times).estimate - truth(times)).max()
        for fit in (cspl.fit(model, data), cspl.fit(model, data, knots=40), cspl.npmle(model, data))
    )
    assert adapted < turnbull < fixed


def test_chickweed_follows_the_shares_germinated(shared_csv):
    fit = cspl.fit("interval(left, right) ~ 1", shared_csv("chickweed.csv"), weights="count")
    found = fit.predict(times=[143, 182.5, 192.5, 200.5, 224.5, 281.5]).estimate
    assert_allclose(found, [0.010, 0.025, 0.075, 0.130, 0.195, 0.200], atol=0.015)


@pytest.mark.parametrize(
    "options", [{"knots": 1}, {"knots": [100]}, {"smoothing": np.inf}, {"method": "published"}]
)
def test_the_summary_says_when_a_chosen_baseline_is_too_stiff(options):
    fit = cspl.fit(MODEL, trial("wave", 0), **options)
    assert cautions(fit) == ["stiff_baseline"]
    assert "too stiff" in str(fit.summary())


@pytest.mark.parametrize("options", [{"knots": 1}, {"smoothing": np.inf}])
@pytest.mark.parametrize("seed", range(5))
def test_it_says_nothing_when_that_baseline_is_right(options, seed):
    assert not cautions(cspl.fit(MODEL, trial("steady", seed), **options))


def test_tied_exact_times_draw_no_spikes():
    rng = np.random.default_rng(0)
    days = np.rint(rng.normal(rng.choice([40, 90], 50_000), 8)).clip(1)
    fit = cspl.fit_arrays(cspl.interval(days, days))
    on, between = (
        fit.predict(times=np.arange(30, 50) + x, kind="hazard").estimate for x in (0, 0.5)
    )
    assert abs(np.log(between / on).mean()) < 0.1


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_a_smooth_of_a_few_values_with_a_near_tie_converges(gap):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        values = np.sort(rng.uniform(size=10))
        values[seed % 9 + 1] = values[seed % 9] + gap
        w, time = rng.choice(values, 400), rng.uniform(1, 20, 400)
        status = rng.exponential(size=400) < (time / 10) ** 1.5 * np.exp(np.sin(4 * w))
        assert cspl.fit_arrays(cspl.current_status(time, status), None, w).n_passes < 40
