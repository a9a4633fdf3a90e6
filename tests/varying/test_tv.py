import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import dense_visits
from support.dense_varying import RESPONSES, cohort, curves, effect, row_logliks

import cspl
from cspl._api.engine import fit_study
from cspl._api.study import open_study
from cspl._model.storage import checksum
from cspl._options import Options

DATA = cohort(400, 1)
TIMES = [1.0, 2.5, 6.0]
STATUS = RESPONSES["status"]


def attached(formula, data, **options):
    checked = Options.parse(options)
    return fit_study(open_study(formula, data, checked), checked)


def check_derivatives(fitted, loglik):
    """The kernel's value, score and observed information, away from the optimum."""
    problem, rng = fitted.problem, np.random.default_rng(0)
    raw = 0.9 * fitted.solution.coefficients
    raw[problem.design.basis.baseline.where] += 0.05 * np.arange(problem.design.basis.baseline.size)

    def kernel(at):
        sums = problem.blocks.reduce(lambda block: block.sums(at, problem.link.code, True), None)
        lost = sums.subtracted
        return (
            (sums.loglik - lost.loglik, sums.matrix - lost.matrix)
            if lost
            else (sums.loglik, sums.matrix)
        )

    value, matrix = kernel(raw)
    assert_allclose(value, loglik(raw), rtol=1e-9)
    assert_allclose(fitted.estimate.loglik, loglik(fitted.estimate.coefficients), atol=1e-4)
    for step in 1e-5 * rng.normal(size=(2, raw.size)):
        assert_allclose(2 * matrix[-1] @ step, loglik(raw + step) - loglik(raw - step), rtol=1e-4)
        change = kernel(raw - step)[1][-1] - kernel(raw + step)[1][-1]
        assert_allclose(2 * matrix[:-1] @ step, change, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("response", "link", "terms"),
    [
        ("status", "ph", "tv(x) + z + arm"),
        ("status", "probit", "tv(x) + tv(z) + tv(arm)"),
        ("mixed", "ph", "tv(x) + z + tv(arm) + strata(site)"),
        ("mixed", "po", "x + z + tv(arm)"),
        ("entry", "probit", "tv(x) + tv(z)"),
    ],
)
def test_the_likelihood_and_its_derivatives(response, link, terms):
    fitted = attached(f"{RESPONSES[response]} ~ {terms}", DATA, link=link)
    assert fitted.estimate.converged
    check_derivatives(
        fitted,
        lambda raw: row_logliks(curves(fitted.estimate, DATA, raw), DATA, response, link).sum(),
    )


def test_the_likelihood_of_a_covariate_that_changes_too():
    data = dense_visits.cohort(40, 2, rate=0.2).rename(columns={"dose": "x", "treated": "z"})
    data = data.assign(arm="a")
    fitted = attached("visits(id, time, status) ~ tv(x) + z", data, link="po")
    ends = [data.time.where(data.time > 0, 1), data.groupby("id").time.shift(-1).fillna(1)]

    def loglik(raw):
        predictor, total = curves(fitted.estimate, data, raw), 0.0
        values = np.array([predictor(np.log(end.to_numpy())) for end in ends]).T.reshape(-1, 6, 2)
        columns = (data[name].to_numpy().reshape(-1, 6) for name in ("time", "status"))
        for own, times, results in zip(values, *columns, strict=True):

            def at(k, time, own=own, times=times):
                return own[k, int(time != times[k])]

            total += dense_visits.visits_loglik(at, times, results, "po")
        return total

    check_derivatives(fitted, loglik)


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("name", ["flag", "arm"])
def test_straight_curves_equal_the_stratified_fit(response, name):
    varying, stratified = (
        cspl.fit(f"{RESPONSES[response]} ~ z + {term}({name})", DATA, smoothing=np.inf)
        for term in ("tv", "strata")
    )
    assert_allclose(varying.llf, stratified.llf, atol=1e-8)
    assert_allclose(varying.bse["z"], stratified.bse["z"], rtol=1e-5)
    for kind in ("cdf", "hazard"):
        found, expected = (own.predict(DATA[:9], TIMES, kind) for own in (varying, stratified))
        assert_allclose(found, expected, rtol=1e-4)


def test_it_finds_the_effect_which_is_a_difference_of_predictions():
    data = cohort(5000, 3)
    fit = cspl.fit("interval(left, right) ~ tv(x) + z + arm", data)
    band = fit.smooth("tv(x)", TIMES, level=0.999)
    assert (band.lower < effect(band.x)).all() and (effect(band.x) < band.upper).all()
    assert (band.upper - band.lower).max() < 0.4
    links = fit.predict({"x": [0, 1], "z": 0, "arm": "a"}, TIMES, "link").estimate.to_numpy()
    assert_allclose(links[3:] - links[:3], band.estimate)
    assert_allclose(links[:3], fit.transformation(TIMES).estimate)
    assert fit.summary().smooths.loc["tv(x)", "pvalue"] < 1e-10
    plain = cspl.fit("interval(left, right) ~ x + z + arm", data)
    assert fit.compare_lr_test(plain).pvalue < 1e-10
    with pytest.raises(ValueError, match=r"only the restricted one has tv\(x\)"):
        plain.compare_lr_test(fit)


def test_the_mean_effect_is_as_precise_as_a_constant_one():
    data = cspl.datasets.load("nhanes")  # whose children say nothing of diabetes
    fit, plain = (
        cspl.fit(f"current_status(age, diabetes) ~ {x}", data) for x in ("tv(sex)", "sex")
    )
    assert_allclose(fit.bse, plain.bse, rtol=0.03)
    assert_allclose(fit.params, plain.params, atol=0.2 * plain.bse.iloc[0])


@pytest.mark.parametrize("share", [0.45, 0.55])  # so that either arm is the median
def test_the_mean_effect_ignores_times_when_one_arm_is_not_followed(share):
    rng = np.random.default_rng(5)
    arm = (np.arange(3000) < 3000 * share) * 1.0
    is_case = rng.exponential(size=3000) < 0.04 * np.exp(0.5 * arm)
    onset, end = np.where(is_case, rng.normal(200, 15, 3000), np.inf), 205 + 160 * arm
    data = {"arm": arm, "l": np.minimum(onset, end), "r": np.where(onset <= end, onset, np.inf)}
    fit, plain = (cspl.fit(f"interval(l, r) ~ {x}", data) for x in ("tv(arm)", "arm"))
    assert_allclose(fit.bse, plain.bse, rtol=0.05)
    assert_allclose(fit.params, plain.params, atol=0.2 * plain.bse.iloc[0])


def test_the_units_and_the_coding_of_x_do_not_matter():
    fit, moved = (cspl.fit(f"{STATUS} ~ tv(x)", d) for d in (DATA, DATA.eval("x = 7 - 1000 * x")))
    band, other = fit.smooth("x", TIMES), moved.smooth("x", TIMES)
    assert_allclose(band[["estimate", "lower"]], -1000 * other[["estimate", "upper"]], atol=1e-3)
    first, second = (
        cspl.fit(f"{STATUS} ~ {x} + tv(site)", DATA) for x in ("1", "C(site, Treatment('west'))")
    )
    assert_allclose(first.params, -second.params, atol=1e-4)
    assert_allclose(first.predict(DATA[:2], TIMES), second.predict(DATA[:2], TIMES), atol=1e-4)


def test_a_factor_has_a_curve_for_each_level_but_the_reference():
    fit = cspl.fit(f"{STATUS} ~ tv(C(arm, Treatment('b')))", DATA)
    links = fit.predict({"arm": list("abc")}, TIMES, "link").estimate.to_numpy().reshape(3, 3)
    table = fit.smooth("arm", TIMES)
    assert table.level.unique().tolist() == ["a", "c"]
    assert_allclose(table.estimate, (links[[0, 2]] - links[1]).ravel())


@pytest.mark.parametrize("method", ["penalized", "published", "unpenalized"])
def test_f_cannot_fall_within_the_range_of_x(method):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"time": rng.uniform(1, 9, 3000), "x": rng.uniform(0, 1, 3000)})
    data["status"] = rng.random(3000) < data.eval("0.5 + (time - 5) * (0.1 - 0.16 * x)")
    fit = cspl.fit(f"{STATUS} ~ tv(x)", data, link="po", method=method)
    rows = {"x": np.linspace(data.x.min(), data.x.max(), 5)}
    cdf = fit.predict(rows).estimate.to_numpy().reshape(5, -1)
    assert fit.converged and np.diff(cdf).min() > -1e-9
    assert np.ptp(cdf[-1]) < 0.05 and np.ptp(cdf[0]) > 0.5
    assert "cannot fall for any x" in " ".join(str(fit.summary()).split())
    assert fit.predict(rows, kind="hazard").lower.min() >= 0
    with pytest.warns(cspl.ExtrapolationWarning, match="keeps F from falling only for x from"):
        fit.predict({"x": 2}, 5)


def test_a_hazard_is_the_slope_of_the_cumulative_hazard():
    fit, time = cspl.fit(f"{STATUS} ~ tv(x) + tv(arm)", DATA, link="po"), np.array(TIMES)
    low, high = (fit.predict(DATA[:6], time + h, "cumulative_hazard") for h in (-1e-5, 1e-5))
    hazard = fit.predict(DATA[:6], time, "hazard").estimate
    assert_allclose(hazard, (high.estimate - low.estimate) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("tv(x) + s(x)", "includes a straight effect of x"),
        ("tv(arm) + strata(arm)", "already lets the effect of arm change"),
        ("tv(x) + tv(x, knots=2)", "has both"),
        ("tv(poly(x, 2))", "takes one number"),
        ("tv(C(arm, Sum))", "a factor with a reference level"),
        ("tv(x):z", "cannot be part of an interaction"),
        ("tv(x, z)", "knots= by name"),
        ("tv(time)", "reads the response's time"),
        ("tv(I(0 * x))", "is constant"),
        ("tv(x, knots=[50])", "must lie within its times"),
    ],
)
def test_what_it_cannot_fit_is_refused(terms, words):
    with pytest.raises(cspl.DataError, match=words):
        cspl.fit(f"{STATUS} ~ {terms}", DATA)


@pytest.mark.parametrize("name", ["x", "arm"])
def test_with_nobody_seen_from_time_0_it_converges_and_warns(name):
    data = DATA[DATA.left > 1].assign(entry=1.0)
    with pytest.warns(UserWarning, match=rf"given=\. tv\({name}\) compares F from time 0"):
        assert cspl.fit(f"interval(left, right, entry) ~ tv({name}) + z", data).converged


@pytest.mark.parametrize(("name", "level"), [("flag", 0), ("flag", 1), ("arm", "a"), ("arm", "c")])
def test_a_group_that_is_not_seen_from_time_0_is_refused(name, level):
    data = DATA.assign(entry=(DATA[name] == level) * 1.0).query("left >= entry")
    with pytest.raises(cspl.DataError, match=f"some value of {name} everybody enters late"):
        cspl.fit(f"interval(left, right, entry) ~ tv({name})", data)


def test_it_needs_two_times():
    with pytest.raises(cspl.DataError, match="more than one inspection time"):
        cspl.fit(f"{STATUS} ~ tv(x)", DATA.assign(time=3.0))
    data = DATA.assign(time=np.where(DATA.time < 4, 2.0, 6.0))
    found = cspl.fit(f"{STATUS} ~ tv(flag)", data).predict(data).estimate
    assert_allclose(found, data.groupby(["time", "flag"]).status.transform("mean"), rtol=1e-5)


def test_a_damaged_range_is_not_loaded(tmp_path):
    cspl.fit(f"{STATUS} ~ tv(x)", DATA).save(path := tmp_path / "model.json")
    saved = json.loads(path.read_text())
    saved["model"]["varying"]["tv(x)"][3] = 0
    path.write_text(json.dumps(saved | {"sha256": checksum(saved["model"])}))
    with pytest.raises(ValueError, match="a unit above 0"):
        cspl.load(path)


def test_its_plot_and_summary():
    from matplotlib.figure import Figure

    fit = cspl.fit(f"{STATUS} ~ tv(x) + strata(site)", DATA)
    ax = fit.plot("smooth", data=DATA, ax=Figure().add_subplot())
    assert (ax.get_xlabel(), ax.get_ylabel()[:5]) == ("time", "tv(x)")
    assert any(np.array_equal(own.get_ydata(), fit.smooth("x").estimate) for own in ax.lines)
    assert "ratio of cumulative hazards" in " ".join(str(fit.summary()).split())
