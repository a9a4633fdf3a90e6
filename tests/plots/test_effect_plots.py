import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.drawings import band_limits, drawn, rendered_text, rug_marks

import cspl


def assert_shows(ax, table, position=0):
    line, band = drawn(ax, "estimate")[position], drawn(ax, "band")[position]
    assert_allclose(line.get_xydata(), table[["x", "estimate"]])
    assert_allclose(band_limits(band), table[["lower", "upper"]].T)


@pytest.mark.parametrize("options", [{}, {"level": 0.8}, {"simultaneous": True}])
def test_terms_shows_eta_and_each_smooth(fit, options):
    eta, bmi = fit.plot(**options).axes
    assert_shows(eta, fit.transformation(**options))
    assert_shows(bmi, fit.smooth("bmi", **options))
    assert (eta.get_xlabel(), bmi.get_xlabel()) == ("age", "bmi")


def test_strata_and_levels_get_their_own_curves(stratified):
    eta, bmi = stratified.plot().axes
    for position, sex in enumerate(["female", "male"]):
        assert_shows(eta, stratified.transformation(stratum=sex), position)
        assert_shows(bmi, stratified.smooth(f"s(bmi):sex[{sex}]"), position)
    assert [text.get_text() for text in eta.get_legend().get_texts()] == ["female", "male"]
    assert_shows(
        stratified.plot("transformation", stratum="male"), stratified.transformation(stratum="male")
    )
    assert len(drawn(stratified.plot("smooth", name="s(bmi):sex[male]"), "estimate")) == 1


def test_rug_shows_the_knots_or_the_data(nhanes, stratified):
    fit = cspl.fit("current_status(age, diabetes) ~ 1", nhanes, knots=[30, 50])
    assert_allclose(rug_marks(*drawn(fit.plot("transformation"), "rug")), [2, 30, 50, 80])
    assert not drawn(fit.plot("transformation", rug=False), "rug")
    few = nhanes.head(200)
    male = drawn(stratified.plot("smooth", data=few), "rug")[1]
    assert_allclose(rug_marks(male), np.unique(few.bmi[few.sex == "male"]))


def test_long_rug_is_thinned_but_keeps_lone_values():
    rng = np.random.default_rng(1)
    time, w = rng.uniform(1, 2, 5000), np.append(rng.normal(size=4998), [6, 7])
    response = cspl.current_status(time, rng.random(5000) < time - 1)
    ax = cspl.fit_arrays(response, smooth=w).plot("smooth", data={"w1": w}, response=response)
    marks = rug_marks(*drawn(ax, "rug"))
    assert marks.size <= 400
    assert {w.min(), 6, 7} <= set(marks) <= set(w)


def test_one_inspection_time_is_a_point_with_an_interval():
    fit = cspl.fit("current_status(t, y) ~ 1", {"t": [5] * 4, "y": [0, 1, 1, 0]}, link="po")
    (line,) = drawn(fit.plot("transformation"), "estimate")
    assert_allclose(line.get_xydata(), [[5, 0]], atol=1e-8)
    assert line.get_marker() == "o"


def test_bootstrap_is_drawn_with_its_own_intervals(nhanes):
    formula = "current_status(age, diabetes) ~ sex + s(bmi)"
    draws = cspl.bootstrap(formula, nhanes.iloc[::5], n_boot=50, seed=1, n_jobs=1)
    assert_shows(draws.plot().axes[1], draws.smooth("bmi"))
    (interval,) = drawn(draws.plot("forest"), "interval")
    assert_allclose(interval.get_segments()[0][:, 0], np.exp(draws.conf_int().iloc[0]))


@pytest.mark.parametrize(
    ("link", "label", "scale"),
    [("ph", "Hazard ratio", np.exp), ("po", "Odds ratio", np.exp), (0.5, "Coefficient", np.array)],
)
def test_forest_is_on_the_scale_of_the_link(nhanes, link, label, scale):
    fit = cspl.fit("current_status(age, diabetes) ~ sex + race", nhanes, link=link)
    ax = fit.plot("forest", level=0.9)
    assert ax.get_xlabel() == f"{label} (90% interval)"
    rows = ["sex", "female", "male", "race", "Black", "Hispanic", "Mexican", "Other", "White"]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == rows
    assert [rows[k] for k in drawn(ax, "reference")[0].get_ydata()] == ["female", "Black"]
    assert [rows[k] for k in drawn(ax, "estimate")[0].get_ydata()] == ["male", *rows[5:]]
    assert_allclose(drawn(ax, "estimate")[0].get_xdata(), scale(fit.params))
    ends = np.array(drawn(ax, "interval")[0].get_segments())[:, :, 0]
    assert_allclose(ends, scale(fit.conf_int(level=0.9)))
    assert len(fit.plot("forest", terms="race").get_yticklabels()) == 6
    assert len(fit.plot("forest", terms="race[T.White]").get_yticklabels()) == 3


def test_forest_names_a_separated_coefficient(nhanes):
    data = nhanes.assign(diabetes=nhanes.diabetes * (nhanes.race != "Other"))
    with pytest.warns(cspl.SeparationWarning):
        ax = cspl.fit("current_status(age, diabetes) ~ race", data).plot("forest")
    assert rendered_text(ax.figure).count("separated") == 1
    assert 0.1 < ax.get_xlim()[0] < ax.get_xlim()[1] < 10


@pytest.mark.parametrize("kind", ["transformation", "smooth", "hazard", "forest"])
def test_single_plots_take_axes_and_mark_an_unconverged_fit(nhanes, fit, pyplot, kind):
    with pytest.warns(cspl.ConvergenceWarning):
        stopped = cspl.fit("current_status(age, diabetes) ~ sex + s(bmi)", nhanes, max_iter=1)
    options = {"data": nhanes} if kind == "hazard" else {}
    for model, ax in zip((fit, stopped), pyplot.subplots(2)[1], strict=True):
        assert model.plot(kind, ax=ax, **options) is ax
        assert ("NOT CONVERGED" in [text.get_text() for text in ax.texts]) == (model is stopped)
    assert len(pyplot.get_fignums()) == 1


def test_names_stay_text(nhanes):
    labels = {"female": "_$5 to $10", "male": r"$\frac{a$ \$ 50%"}
    data = nhanes.assign(sex=nhanes.sex.map(labels)).rename(columns={"bmi": "$x_1$"})
    fit = cspl.fit("current_status(age, diabetes) ~ s(`$x_1$`, by=sex)", data)
    assert {*labels.values(), "$x_1$"} <= set(rendered_text(fit.plot()))
    assert set(labels.values()) <= set(rendered_text(fit.plot("forest").figure))
    ax = fit.plot("survival", at={"sex": list(labels.values()), "$x_1$": 25})
    assert {*labels.values(), "95% pointwise band; $x_1$ = 25"} <= set(rendered_text(ax.figure))


def test_global_style_is_untouched(fit, nhanes, pyplot):
    before = dict(pyplot.rcParams)
    fit.plot(), fit.plot("forest"), fit.plot("prevalence", data=nhanes)
    assert dict(pyplot.rcParams) == before


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("curves", {}, "kind must be one of 'terms'"),
        ("smooth", {"name": "age"}, "smooth terms, 'bmi'"),
        ("transformation", {"stratum": "north"}, "no stratum 'north'"),
        ("forest", {"terms": ["bmi"]}, "the terms are 'sex', 'race'"),
        ("prevalence", {"at": {"sex": "male"}}, "needs values for 'race', 'bmi'"),
        ("prevalence", {"at": {"BMI": 30}}, "at= names 'BMI'"),
        ("prevalence", {"at": {"bmi": [30, None]}}, "missing value in 'bmi'"),
        ("prevalence", {"at": {"bmi": 30, "sex": "x", "race": "White"}}, "has not seen"),
    ],
)
def test_refusals_name_the_cause_and_leave_no_figure(fit, pyplot, kind, options, message):
    with pytest.raises(ValueError, match=message):
        fit.plot(kind, **options)
    assert not pyplot.get_fignums()


def test_missing_matplotlib_says_how_to_install_it(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        fit.plot()
