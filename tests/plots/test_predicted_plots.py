import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression
from support.drawings import band_limits, drawn

import cspl

GROUPED = "current_status(age, menarche, total) ~ 1"


@pytest.fixture(scope="module")
def menarche():
    return cspl.datasets.load("menarche")


def points(ax, position=0):
    return np.asarray(drawn(ax, "observed")[position].get_offsets())


def steps_at(ax, times, position=0):
    x, y = drawn(ax, "nonparametric")[position].get_xydata().T
    return y[np.searchsorted(x, times, side="right") - 1]


def legend_of(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("kind", ["prevalence", "cdf", "survival", "hazard", "cumulative_hazard"])
def test_curves_are_the_predictions(fit, kind):
    at = {"sex": ["female", "male"], "race": "White", "bmi": 30}
    options = {"times": [30, 50, 70], "level": 0.9, "simultaneous": True}
    ax = fit.plot(kind, at=at, **options)
    for row, sex in enumerate(at["sex"]):
        own = fit.predict(at | {"sex": sex}, kind=kind.replace("prevalence", "cdf"), **options)
        assert_allclose(drawn(ax, "estimate")[row].get_xydata(), own[["time", "estimate"]])
        assert_allclose(band_limits(drawn(ax, "band")[row]), own[["lower", "upper"]].T)
    assert legend_of(ax) == ["female", "male"]


def test_data_supplies_typical_values_and_the_plot_names_them(fit, nhanes):
    ax = fit.plot("hazard", at={"sex": "male"}, data=nhanes)
    bmi, race = nhanes.bmi.quantile(0.5, interpolation="lower"), nhanes.race.mode()[0]
    expected = fit.predict({"sex": "male", "race": race, "bmi": bmi}, kind="hazard")
    assert_allclose(drawn(ax, "estimate")[0].get_ydata(), expected["estimate"])
    assert f"race = {race}, bmi = {bmi}" in ax.get_title("left").replace("\n", " ")
    assert not drawn(ax, "observed")


def test_grouped_counts_give_shares_and_the_isotonic_estimate(menarche):
    fit, share = cspl.fit(GROUPED, menarche), menarche.menarche / menarche.total
    ax = fit.plot("prevalence", data=menarche)
    assert_allclose(points(ax), np.column_stack([menarche.age, share]))
    assert_allclose(
        steps_at(ax, menarche.age), isotonic_regression(share, weights=menarche.total).x
    )
    assert_allclose(points(fit.plot("survival", data=menarche))[:, 1], 1 - share)
    cumulative = points(fit.plot("cumulative_hazard", data=menarche))[:-1, 1]
    assert_allclose(cumulative, -np.log(1 - share[:-1]))
    pooled = points(fit.plot("prevalence", data=menarche, bins=1))
    total = menarche.total.sum()
    assert_allclose(
        pooled, [[menarche.age @ menarche.total / total, menarche.menarche.sum() / total]]
    )


def test_every_form_of_the_data_gives_the_same_observed_prevalence(menarche):
    age, status = np.tile(menarche.age, 2), np.repeat([1, 0], len(menarche))
    n = np.append(menarche.menarche, menarche.total - menarche.menarche)
    long = pd.DataFrame({"age": age, "y": status, "n": n})
    long["left"], long["right"] = np.where(status, 0, age), np.where(status, age, np.inf)
    people, response = long.loc[long.index.repeat(n)], cspl.current_status(age, status)
    formula = "current_status(age, y) ~ 1"
    survey = cspl.fit(formula, long.assign(id=range(50)), survey=cspl.Survey("n", psu="id"))
    forms = [
        (cspl.fit(formula, people), {"data": people}),
        (cspl.fit(formula, long, weights="n"), {"data": long}),
        (cspl.fit("interval(left, right) ~ 1", long, weights="n"), {"data": long}),
        (cspl.fit_arrays(response, weights=n), {"response": response, "weights": n}),
        (survey, {"data": long}),
    ]
    expected = cspl.fit(GROUPED, menarche).plot("prevalence", data=menarche, bins=6)
    for fit, options in forms:
        ax = fit.plot("prevalence", bins=6, **options)
        assert_allclose(points(ax), points(expected))
        assert_allclose(steps_at(ax, age), steps_at(expected, age))
    with pytest.raises(ValueError, match="weights="):
        cspl.fit(formula, long, weights=n).plot("prevalence", data=long)


def test_each_stratum_is_compared_with_its_own_subjects(stratified, nhanes):
    ax = stratified.plot("prevalence", at={"bmi": 27}, data=nhanes, bins=1000)
    for position, (_, own) in enumerate(nhanes.groupby("sex")):
        by_age = own.groupby("age").diabetes.agg(["mean", "size"])
        assert_allclose(points(ax, position)[:, 1], by_age["mean"])
        monotone = isotonic_regression(by_age["mean"], weights=by_age["size"]).x
        assert_allclose(steps_at(ax, by_age.index, position), monotone)
    assert legend_of(ax)[:3] == ["female", "male", "Observed, any bmi"]
    only = stratified.plot("prevalence", at={"bmi": 27, "sex": "male"}, data=nhanes, bins=1000)
    assert_allclose(points(only), points(ax, 1))


def test_levels_of_a_smooth_get_their_own_curves(nhanes):
    fit = cspl.fit("current_status(age, diabetes) ~ s(bmi, by=sex)", nhanes.iloc[::3])
    assert legend_of(fit.plot("prevalence", at={"bmi": 27})) == ["female", "male"]


def test_known_test_error_is_corrected():
    true = np.array([0.1, 0.3, 0.6, 0.8])
    data = {"t": [1, 2, 3, 4], "pos": np.rint(1000 * (0.9 * true + 0.2 * (1 - true)))}
    fit = cspl.fit("current_status(t, pos, 1000, sensitivity=0.9, specificity=0.8) ~ 1", data)
    ax = fit.plot("prevalence", data=data)
    assert_allclose(points(ax)[:, 1], true)
    assert_allclose(steps_at(ax, data["t"]), true)
    assert "Observed, corrected for test error" in legend_of(ax)


def test_each_arm_is_drawn_beside_its_own_turnbull_estimate():
    data, formula = cspl.datasets.load("cosmesis"), "interval(left, right) ~ treatment"
    fit, arms, times = cspl.fit(formula, data), sorted(set(data.treatment)), [10.0, 21.0, 30.0]
    for options in ({}, {"at": {"treatment": arms}}):
        ax = fit.plot("survival", data=data, times=times, **options)
        assert legend_of(ax) == [*arms, "Model-free estimate"]
        for k, arm in enumerate(arms):
            model = fit.predict({"treatment": arm}, times, "survival")
            assert_allclose(drawn(ax, "estimate")[k].get_ydata(), model["estimate"])
            assert_allclose(band_limits(drawn(ax, "band")[k]), model[["lower", "upper"]].T)
            free = cspl.npmle("interval(left, right) ~ 1", data[data.treatment == arm])
            ends = free.intervals["right"].iloc[:-1]
            expected = free.predict(times=ends, kind="survival")["estimate"]
            assert_allclose(steps_at(ax, ends, k), expected, atol=1e-5)
    assert not drawn(ax, "observed")
    assert not drawn(fit.plot("survival", data=data, observed=False), "nonparametric")
    assert drawn(fit.plot(data=data).axes[0], "rug")
    with pytest.raises(ValueError, match="bins is for current status"):
        fit.plot("survival", data=data, bins=5)


def test_exact_times_give_the_weighted_product_limit_of_each_stratum():
    rng = np.random.default_rng(1)
    event, end = rng.exponential(size=(2, 300))
    data = pd.DataFrame({"left": np.minimum(event, end), "g": np.arange(300) % 2})
    data["right"], data["n"] = np.where(event < end, event, np.inf), rng.integers(1, 4, 300)
    fit = cspl.fit("interval(left, right) ~ strata(g)", data, weights="n")
    ax = fit.plot("survival", data=data)
    for position, (_, own) in enumerate(data.sort_values("left").groupby("g")):
        at_risk = own.n[::-1].cumsum()[::-1]
        expected = (1 - own.n * (own.left == own.right) / at_risk).cumprod()
        assert_allclose(steps_at(ax, own.left, position), expected, atol=1e-6)
    assert not drawn(ax, "average")


@pytest.mark.filterwarnings("ignore:Everybody enters late")
@pytest.mark.parametrize("design", ["early exit", "late entry", "all late", "grid", "status"])
def test_the_models_average_follows_the_subjects_under_observation(design):
    """The frail are seen at other times than the rest, so the plain mean curve is far off."""
    rng, times = np.random.default_rng(2), np.arange(1.0, 10)
    frail = rng.integers(0, 2, 20_000)
    event = rng.exponential(np.where(frail, 3, 25))
    entry = frail * (4.0 if "late" in design else 0) + (0.5 if design == "all late" else 0)
    end = np.where(frail & ("late" not in design), 2, 10.0)
    left, right = np.minimum(event, end), np.where(event <= end, event, np.inf)
    if design == "grid":
        left, right = np.floor(left), np.ceil(right)
    if design == "status":
        visit = np.ceil(rng.uniform(0, 5, frail.size)) + 5 * frail
        left, right = np.where(event <= visit, 0, visit), np.where(event <= visit, visit, np.inf)
    data = pd.DataFrame({"left": left, "right": right, "entry": entry, "frail": frail})
    data = data[event > entry]
    fit = cspl.fit("interval(left, right, entry) ~ frail", data)
    ax = fit.plot("cdf", data=data, by=False)
    steps, (line,) = steps_at(ax, times), drawn(ax, "estimate" if design == "status" else "average")
    assert_allclose(np.interp(times, *line.get_xydata().T), steps, atol=0.015)
    assert np.abs(fit.standardize(data, times).estimate - steps).max() > 0.05


def test_two_fits_share_axes(menarche):
    ax = cspl.fit(GROUPED, menarche).plot("hazard", label="PH")
    cspl.fit(GROUPED, menarche, link="po").plot("hazard", label="PO", ax=ax)
    assert legend_of(ax) == ["PH", "PO"]
    assert len({line.get_color() for line in drawn(ax, "estimate")}) == 2


def test_the_band_does_not_flare_before_the_first_events():
    time = np.linspace(0.05, 1.3, 100)
    status = np.random.default_rng(1).random(100) < 1 - np.exp(-(time**5))
    fit = cspl.fit("current_status(time, status) ~ 1", {"time": time, "status": status})
    predicted = fit.predict(times=time)
    lower, upper = band_limits(drawn(fit.plot("cdf", times=time), "band")[0])
    least = predicted["upper"].argmin()
    assert predicted["upper"][0] > 0.9 and upper[0] == predicted["upper"].min() < 0.3
    assert_allclose(upper[least:], predicted["upper"][least:])
    assert_allclose(lower, predicted["lower"])
