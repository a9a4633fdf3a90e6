"""Catalytic models as users meet them: known answers, intervals, warnings and refusals."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import dense_sera as dense

import cspl
from cspl._cli import main
from cspl.sklearn import TransformationModel

WANING, LASTING = dense.survey(3, rate=0.03), dense.survey(4)
FALLING = dense.survey(5, (2000, 2020), trend=-0.03)
ERRING = dense.survey(6, accuracy=(0.85, 0.95))
TESTS = "sensitivity=validated(43, 50), specificity=validated(60, 60)"
CUTOFF = stats.chi2.ppf(0.95, 1)


def formula(arguments="", terms="city"):
    return f"current_status(age, positive, tested, {arguments}) ~ {terms}"


def constant(data, arguments="", terms="city", **options):
    return cspl.fit(formula(arguments, terms), data, **{"baseline": "constant"} | options)


def force(fit, **covariates):
    return fit.predict(covariates or None, [10], kind="hazard")["estimate"].item()


def test_chagas(shared_csv):
    data = shared_csv("chagas2012.csv").rename(columns={"n": "tested"})
    simple, waning = constant(data, terms="1"), constant(data, "reversion='estimate'", "1")
    for fit in simple, waning:
        assert force(fit) == pytest.approx(0.0038454, abs=5e-8)
        assert fit.llf == pytest.approx(-149.992, abs=5e-4)
    assert waning.ancillary.loc["reversion", "estimate"] == 0
    assert "The hazard is not constant" in simple.summary().as_dict()["warnings"][0]
    trend = constant(data, terms="period(survey_year)", smoothing=np.inf)
    assert trend.llf == pytest.approx(-131.197, abs=5e-4)
    ends = trend.smooth("survey_year", at=[1950, 1951])[["estimate", "upper"]].diff().iloc[1]
    assert ends["estimate"] == pytest.approx(-0.06402, abs=5e-6)
    # The reference's standard error is from the observed information, and this from the expected.
    assert (ends["estimate"] - ends["upper"]) / 1.96 == pytest.approx(0.00908, rel=0.01)


def test_veev(shared_csv):
    data = shared_csv("veev2012.csv").rename(columns={"n": "tested"})
    with pytest.warns(UserWarning, match="barely identify reversion.*without limit"):
        fit = constant(data, "reversion='estimate'", "1")
    assert force(fit) == pytest.approx(0.27382, abs=5e-6)
    assert fit.ancillary.loc["reversion", "estimate"] == pytest.approx(0.06141, abs=5e-6)
    assert fit.llf == pytest.approx(-37.842, abs=5e-4)


def test_tuberculosis(shared_csv):
    data = shared_csv("tb_nl_1966_1973.csv")
    text = "current_status(age, pos, tot) ~ gender + period(birthyr + age)"
    fit = cspl.fit(text, data, smoothing={"birthyr + age": np.inf})
    assert fit.converged and fit.params["gender"] == pytest.approx(0.0897, abs=0.25 * 0.0095)
    ends = fit.smooth("period(birthyr + age)", at=[1952, 1968])["estimate"]
    assert np.diff(ends).item() / 16 == pytest.approx(-0.113, abs=0.015)


def closed_form(data, level, effect, rate=0.0, misses=0.0, alarms=0.0):
    hazard = np.exp(level + effect * data.city.to_numpy())
    true = hazard / (hazard + rate) * -np.expm1(-(hazard + rate) * data.age.to_numpy())
    chance = (1 - misses) * true + alarms * (1 - true)
    return dense.binomial(chance, data.positive.to_numpy(), data.tested.to_numpy()).sum()


def maximum(loglik, start, bounds=None):
    options = {"xatol": 1e-6, "fatol": 1e-8}
    found = optimize.minimize(
        lambda x: -loglik(*x), start, method="Nelder-Mead", bounds=bounds, options=options
    )
    return -found.fun


def test_a_constant_hazard_is_the_same_at_all_ages_and_needs_only_one():
    fit = constant(LASTING)
    best = maximum(lambda *x: closed_form(LASTING, *x), [-3, 0.1])
    assert fit.llf == pytest.approx(best, abs=1e-6) and fit.summary().as_dict()["edf"] == 2
    with pytest.warns(cspl.ExtrapolationWarning):
        hazards = fit.predict({"city": 0}, [0, 5, 50, np.inf], kind="hazard")
    assert_allclose(hazards.iloc[:, 2:], hazards.iloc[[1] * 4, 2:])
    one = constant({"age": [10], "positive": [30], "tested": [100]}, terms="1")
    assert force(one) == pytest.approx(-np.log(0.7) / 10)


@pytest.mark.parametrize("data", [WANING, dense.survey(0)], ids=["inside", "boundary"])
def test_reversion_has_the_profile_interval_of_the_closed_form(data):
    fit = constant(data, "reversion='estimate'")
    estimate, _, lower, upper = fit.ancillary.loc["reversion"]
    assert (estimate == 0) == (lower == 0) == (data is not WANING)
    for rate in {estimate, lower, upper}:
        fall = fit.llf - maximum(lambda *x, rate=rate: closed_form(data, *x, rate), [-3, 0.1])
        assert 2 * fall == pytest.approx(CUTOFF * (rate != estimate), abs=0.02)
    test = fit.compare_lr_test(constant(data))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2 if estimate else 1)
    known = constant(data, f"reversion={estimate}")
    assert_allclose([known.llf, *known.params], [fit.llf, *fit.params], rtol=1e-5)


def test_a_validated_test_has_profile_intervals_and_widens_the_others():
    fit = constant(ERRING, TESTS)

    def loglik(level, effect, misses, alarms):
        apart = dense.binomial(misses, 7, 50) + dense.binomial(alarms, 0, 60)
        return closed_form(ERRING, level, effect, 0, misses, alarms) + apart

    bounds = [(None, None), (None, None), (0, 0.5), (0, 0.5)]
    assert fit.llf == pytest.approx(maximum(loglik, [-3, 0.4, 0.1, 0.02], bounds), abs=1e-5)
    for end in fit.ancillary.loc["sensitivity", ["lower", "upper"]]:
        held = maximum(lambda a, b, c, q=end: loglik(a, b, 1 - q, c), [-3, 0.4, 0.02], bounds[:3])
        assert 2 * (fit.llf - held) == pytest.approx(CUTOFF, abs=0.02)
    known = constant(ERRING, "{}, {}".format(*fit.ancillary["estimate"]))
    assert_allclose(known.params, fit.params, rtol=1e-4)
    assert_allclose(known.residuals(ERRING), fit.residuals(ERRING), atol=1e-3)
    wide, narrow = (
        own.predict({"city": 0}, [30]).eval("upper - lower").item() for own in (fit, known)
    )
    assert wide > 1.5 * narrow
    sure = constant(ERRING, "validated(85000000, 100000000), validated(95000000, 100000000)")
    assert_allclose(sure.bse, constant(ERRING, "0.85, 0.95").bse, rtol=1e-3)


def test_a_perfect_validation_does_not_hold_the_accuracy_at_one():
    data = LASTING.assign(positive=np.rint(40 * -np.expm1(-0.8 * LASTING.age)))
    data.loc[[20, 50], "positive"] = 39  # at ages when nobody can have escaped infection

    def loglik(level, misses):
        return closed_form(data, level, 0, 0, misses) + dense.binomial(misses, 0, 100)

    fit = constant(data, "sensitivity=validated(100, 100)", "1")
    assert fit.llf == pytest.approx(maximum(loglik, [0, 0.01], [(-2, 2), (1e-9, 1)]), abs=1e-4)


def test_the_bootstrap_draws_the_validation_again():
    young = ERRING[ERRING.age < 10].assign(tested=40_000, positive=1000 * ERRING.positive)
    one_age = young[young.age == 9]  # so only the validation says how the test errs
    arguments = "sensitivity=validated(43, 50)"
    boot = cspl.bootstrap(formula(arguments, "1"), one_age, 60, seed=0, baseline="constant")
    fit = constant(one_age, arguments, "1")
    widths = [own.predict(times=[9]).eval("upper - lower").item() for own in (boot, fit)]
    assert boot.n_failed == 0 and 0.6 < widths[0] / widths[1] < 1.6


def test_arrays_and_scikit_learn_give_the_formulas_fit(tmp_path):
    text = formula("sensitivity=validated(48, 50), reversion='estimate'")
    expected = cspl.fit(text, WANING, baseline="constant")
    columns = WANING.age, WANING.positive, WANING.tested
    response = cspl.current_status(
        *columns, sensitivity=cspl.validated(48, 50), reversion="estimate"
    )
    cspl.fit_arrays(response, WANING.city, baseline="constant").save(tmp_path / "model.json")
    loaded = cspl.load(tmp_path / "model.json")
    assert_allclose(loaded.ancillary, expected.ancillary)
    assert_allclose(loaded.predict({"z1": 1}, [9]), expected.predict({"city": 1}, [9]))
    model, right = (
        TransformationModel(text, baseline="constant").fit(WANING),
        loaded.ancillary.iloc[1, 0],
    )
    total = model.score(WANING) * WANING.tested.sum() + dense.binomial(right, 48, 50)
    assert total == pytest.approx(expected.llf)
    with pytest.raises(TypeError, match="write the response in the formula"):
        TransformationModel().fit(WANING[["city"]], response)


def test_the_command_line_fits_saves_predicts_and_reports(tmp_path, capsys):
    FALLING.to_csv(data := tmp_path / "sera.csv", index=False)
    text, model, page = (
        formula("reversion=1 / 200", "period(year)"),
        tmp_path / "m.json",
        tmp_path / "r.html",
    )
    options = ["--baseline", "constant", "--save", str(model), "--report", str(page)]
    assert main(["fit", str(data), text, *options]) == 0
    assert "0.005 a unit of time" in capsys.readouterr().out
    assert all(words in page.read_text("utf-8") for words in ("by calendar time", "known rate"))
    options = ["--at", "year=2010", "--times", "10", "--kind", "hazard", "--output-format", "csv"]
    assert main(["predict", str(model), *options]) == 0
    expected = force(constant(FALLING, "reversion=0.005", "period(year)"), year=2010)
    assert float(capsys.readouterr().out.split(",")[-3]) == pytest.approx(expected, rel=1e-4)
    assert json.loads(model.read_text())["model"]["baseline"] == "constant"


def test_the_force_is_drawn_by_calendar_time():
    fit = constant(FALLING, terms="city + period(year)")
    lines = [
        own for own in fit.plot("force", at={"city": [0, 1]}).lines if own.get_gid() == "estimate"
    ]
    for city, line in enumerate(lines):
        rows = {"year": line.get_xdata(), "city": np.full(100, city)}
        assert_allclose(line.get_ydata(), fit.predict(rows, [10], kind="hazard")["estimate"])
    assert len(lines) == 2
    with pytest.raises(ValueError, match="needs period"):
        constant(LASTING).plot("force")


@pytest.mark.parametrize(
    ("data", "arguments", "terms", "baseline", "words"),
    [
        (WANING, "reversion='estimate'", "city", "spline", "barely separate reversion"),
        (WANING, "reversion='estimate'", "period(year)", "constant", "barely separate reversion"),
        (dense.survey(7, (2019, 2020), 10), "", "period(year)", "spline", "from the age curve"),
        (dense.survey(8, each=1, step=6), "", "period(year)", "constant", "barely identify period"),
        (
            LASTING.eval("positive = 20 - (age > 9)"),
            "reversion='estimate'",
            "1",
            "constant",
            "ratio",
        ),
        (LASTING[9:10], "validated(3, 4), validated(3, 4)", "1", "constant", "beats chance"),
    ],
)
def test_a_model_that_is_barely_identified_says_so(data, arguments, terms, baseline, words):
    with pytest.warns(UserWarning) as caught:
        fit = constant(data, arguments, terms, baseline=baseline, max_iter=100)
    assert any(words in str(own.message) for own in caught)
    assert "WEAKLY IDENTIFIED" in fit.summary().as_text()


@pytest.mark.parametrize(
    ("arguments", "terms", "options", "words"),
    [
        ("", "period(year)", {"baseline": "spline"}, "One survey.*cannot separate age"),
        ("", "period(year) + period(x)", {}, "one period"),
        ("", "city:period(year)", {}, "interaction"),
        ("reversion=-1", "1", {}, "at least 0"),
        ("reversion='guess'", "1", {}, "must be 'estimate'"),
        ("reversion=x", "1", {}, "no column"),
        ("validated(101, 100)", "1", {}, "two whole numbers"),
        ("validated(0.9, 100)", "1", {}, "two whole numbers"),
        ("validated(3, 10), validated(3, 10)", "1", {}, "must exceed 1"),
        ("", "1", {"baseline": "flat"}, "baseline must be one of"),
        ("", "1", {"knots": 3}, "no knots"),
        ("", "1", {"smoothing": 1.0}, "no smoothing"),
        ("", "1", {"link": "probit"}, "no hazard is constant"),
        ("", "1", {"time_scale": "identity"}, "time_scale='log'"),
        ("reversion=0.1", "1", {"method": "published"}, "method='penalized'"),
    ],
)
def test_refusals(arguments, terms, options, words):
    with pytest.raises(ValueError, match=words):
        constant(LASTING, arguments, terms, **options)


def test_refusals_of_data_and_of_questions():
    with pytest.raises(cspl.DataError, match="half a year"):
        constant(LASTING.eval("age = age - 3"))
    with pytest.raises(cspl.DataError, match="cannot identify reversion"):
        constant(LASTING[LASTING.age == 21], "reversion='estimate'", "1")
    with pytest.raises(cspl.DataError, match="npmle cannot"):
        cspl.npmle(formula("reversion=0.1"), LASTING)
    with pytest.raises(cspl.DataError, match=r"for current_status\(\)"):
        cspl.visits([1], [1], [1], sensitivity=cspl.validated(9, 10))
    with pytest.raises(ValueError, match="turn positive and negative again"):
        constant(WANING, "reversion=0.03", "1").quantile()
    fit = constant(FALLING, terms="period(year)")
    with pytest.raises(ValueError, match="another birth cohort"):
        fit.restricted_mean({"year": 2020}, 30)
    with pytest.raises(cspl.DataError, match="no date of birth"):
        fit.predict({"year": 2020}, [np.inf])
    with pytest.warns(cspl.ExtrapolationWarning, match="fitted on 1941 to 2020"):
        fit.predict({"year": 1970}, [50])


def test_only_nested_models_are_compared():
    simple, curved = constant(FALLING), constant(FALLING, baseline="spline")
    dated = constant(FALLING, terms="city + period(year)")
    assert dated.compare_lr_test(simple).pvalue < 1e-6 and curved.compare_lr_test(simple).df >= 1
    for other, words in (
        (curved, "a spline for eta"),
        (constant(FALLING, "reversion=0.01"), "reversion=0.01"),
        (constant(FALLING, terms="city + year"), "has year"),
    ):
        with pytest.raises(ValueError, match=words):
            dated.compare_lr_test(other)
