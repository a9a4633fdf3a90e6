"""Bias reduction, against closed forms and dense versions, and beside the other features."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support.partitioned import MODELS as PARTITIONED
from support.partitioned import assert_same_fit, cohort, cut, write_folder
from support.separated import MODELS, RESPONSES, separated_sample

import cspl
from cspl._cli import main

LAWS = {"ph": stats.gumbel_l, "po": stats.logistic, "probit": stats.norm}
STATUS = "current_status(time, status) ~ x + lot"


def straight_fit(response, data, link):
    """The fit, and its intercept, slope in log time and coefficient."""
    fit = cspl.fit(f"{response} ~ x", data, link=link, smoothing=np.inf, firth=True, tol=1e-7)
    eta = fit.predict({"x": [0.0]}, times=[2, 2 * np.e], kind="link")["estimate"].to_numpy()
    return np.array([eta[0], eta[1] - eta[0], fit.params["x"]])


def columns(time, x):
    return np.column_stack((np.ones(len(x)), np.log(time / 2), x))


def derivative(function, step=2e-3):
    return lambda at: np.stack(
        [(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(3)], axis=-1
    )


@pytest.mark.parametrize("positives", [(3, 7), (0, 7), (0, 12), (1, 12)])
def test_a_two_by_two_table_gains_a_half_in_each_cell(positives):
    data = {"time": [5, 5], "count": positives, "n": [400, 12], "x": [0, 1]}
    fit = cspl.fit("current_status(time, count, trials=n) ~ x", data, link="po", firth=True)
    odds = (np.array(positives) + 0.5) / (np.array(data["n"]) - positives + 0.5)
    assert fit.params["x"] == pytest.approx(np.log(odds[1] / odds[0]), abs=1e-5)


@pytest.mark.parametrize("link", LAWS)
def test_a_small_group_of_positives_beside_a_rare_outcome(link):
    data = {"time": [5, 5], "count": [2, 3], "n": [5000, 3], "x": [0, 1]}
    fit, law = (
        cspl.fit("current_status(time, count, n) ~ x", data, link=link, firth=True),
        LAWS[link],
    )

    def score(a, count, n):
        bend = (law.logpdf(a + 1e-5) - law.logpdf(a - 1e-5)) / 2e-5
        return law.pdf(a) * (count / law.cdf(a) - (n - count) / law.sf(a)) + bend / 2

    low, high = (optimize.brentq(score, -9, 3, cell) for cell in ((2, 5000), (3, 3)))
    assert fit.params["x"] == pytest.approx(high - low, abs=1e-4)


@pytest.mark.parametrize("link", LAWS)
@pytest.mark.parametrize(
    ("response", "floor", "contrast"), [("status", 0, 1), ("test error", 0.05, 0.85)]
)
def test_current_status_is_a_bias_reduced_binomial_regression(link, response, floor, contrast):
    data, law = separated_sample(response, "level", False, 1, n=120), LAWS[link]
    rows, found = columns(data["time"], data["x"]), straight_fit(RESPONSES[response], data, link)

    def adjusted_score(theta):
        a = rows @ theta
        mean, slope = floor + contrast * law.cdf(a), contrast * law.pdf(a)
        second = contrast * (law.pdf(a + 1e-5) - law.pdf(a - 1e-5)) / 2e-5
        weights = slope**2 / (mean * (1 - mean))
        leverage = (np.linalg.qr(rows * np.sqrt(weights)[:, None])[0] ** 2).sum(axis=1)
        return rows.T @ ((weights * (data["status"] - mean) + leverage * second / 2) / slope)

    assert_allclose(found, optimize.fsolve(adjusted_score, found + 0.02), atol=1e-5)


@pytest.mark.parametrize("link", LAWS)
@pytest.mark.parametrize("response", ["visits", "exact", "visits, entry", "exact, entry"])
def test_follow_up_data_solve_the_dense_equations(link, response):
    data, law = separated_sample(response, "level", False, 2, n=50), LAWS[link]
    found = straight_fit(RESPONSES[response], data, link)

    def logliks(theta):
        with np.errstate(all="ignore"):
            a, b, c = (columns(data[t], data["x"]) @ theta for t in ("left", "right", "entry"))
            density = law.logpdf(a) + np.log(theta[1])
            return np.where(a == b, density, np.log(law.sf(a) - law.sf(b))) - law.logsf(c)

    scores = derivative(logliks)
    second, third = derivative(scores)(found), derivative(derivative(scores))(found).sum(axis=0)
    inverse = np.linalg.inv(-second.sum(axis=0))
    adjustment = -np.einsum("rst,st", third, inverse) / 2
    adjustment -= np.einsum("irs,st,it", second, inverse, scores(found))
    assert np.abs(inverse @ adjustment).max() > 0.005
    assert_allclose(inverse @ (scores(found).sum(axis=0) + adjustment), 0, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Everybody enters late")
@pytest.mark.parametrize("all_fail", [False, True])
@pytest.mark.parametrize("response", RESPONSES)
def test_separated_effects_are_finite_and_their_intervals_reach_the_right_way(response, all_fail):
    for seed, link in enumerate(LAWS):
        data = separated_sample(response, "level", all_fail, seed)
        formula = f"{RESPONSES[response]} ~ {MODELS['level'][0]}"
        fit = cspl.fit(formula, data, link=link, firth=True)
        assert fit.converged
        effect, error = fit.params["lot[T.c]"] * (1 if all_fail else -1), fit.bse["lot[T.c]"]
        assert 0.1 < error < 4
        assert 1 < effect + 2 * error < 12  # two positives where most are may be shrunk past 0


@pytest.fixture(scope="module")
def data():
    return separated_sample("status", "level", False, 0)


def test_the_warning_points_to_it_and_the_summary_says_what_it_did(data, tmp_path):
    with pytest.warns(cspl.SeparationWarning, match="firth=True"):
        plain = cspl.fit(STATUS, data)
    fit = cspl.fit(STATUS, data, firth=True)
    fit.save(tmp_path / "fit.json")
    text = " ".join(str(fit.summary()).split())
    assert "Firth" not in str(plain.summary())
    assert "with Firth's bias reduction" in text
    assert "separated by lot[T.c]. Firth's" in text
    assert cspl.load(tmp_path / "fit.json").summary().as_dict() == fit.summary().as_dict()


def test_the_likelihood_ratio_compares_the_maxima(data):
    formulas, sound = (STATUS, "current_status(time, status) ~ lot"), data[~data["odd"]]
    plain, adjusted = (
        [cspl.fit(f, sound, firth=on, smoothing=0.1) for f in formulas] for on in (False, True)
    )
    assert adjusted[0].llf != pytest.approx(plain[0].llf, abs=1e-3)
    expected = plain[0].compare_lr_test(plain[1]).statistic
    assert adjusted[0].compare_lr_test(adjusted[1]).statistic == pytest.approx(expected)
    assert adjusted[0].goodness_of_fit(sound, 20, 0).pvalue > 0


@pytest.mark.parametrize("response", ["status", "exact, entry"])
def test_frequency_weights_are_repeated_rows(response):
    data = separated_sample(response, "level", False, 0, n=80).assign(k=np.arange(80) % 3 + 1)
    formula = f"{RESPONSES[response]} ~ x + lot + strata(half)"
    weighted = cspl.fit(formula, data, weights="k", firth=True)
    repeated = cspl.fit(formula, data.loc[data.index.repeat(data["k"])], firth=True)
    assert_allclose(weighted.params, repeated.params, atol=1e-4)


@pytest.mark.parametrize("design", [{"cluster": "site"}, {"survey": cspl.Survey("k", psu="site")}])
def test_a_sandwich_does_not_call_a_separated_effect_certain(data, design):
    model = cspl.fit(STATUS, data, firth=True)
    robust = cspl.fit(STATUS, data.assign(k=250.0), firth=True, **design)
    assert_allclose(robust.params, model.params, atol=0.02)
    assert 1 <= robust.bse["lot[T.c]"] / model.bse["lot[T.c]"] < 1.3


def test_streamed_and_dask_data_give_the_same_fit(tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    (formula, options), data = PARTITIONED["interval"], cohort(1200)
    expected = cspl.fit(formula, data, firth=True, **options)
    folder = write_folder(tmp_path, cut(data, [500]))
    assert_same_fit(cspl.fit(formula, folder, firth=True, memory="20kB", **options), expected)
    assert_same_fit(cspl.fit(formula, dask.from_pandas(data, 2), firth=True, **options), expected)


def test_fit_many_and_the_command_line(data, tmp_path, capsys):
    expected = cspl.fit(STATUS, data, firth=True).params
    formulas = [STATUS.replace(", status", ", other"), STATUS]
    many = cspl.fit_many(formulas, data.assign(other=data["count"] > 0), firth=True, n_jobs=1)
    assert_allclose(many[STATUS].params, expected, atol=1e-8)
    data.to_csv(tmp_path / "data.csv")
    main(["fit", str(tmp_path / "data.csv"), STATUS, "--firth", "--output-format", "json"])
    rows = json.loads(capsys.readouterr().out)["coefficients"]
    assert_allclose([row["estimate"] for row in rows], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The data cannot tell", "ignore:alpha reached")
def test_an_estimated_link_is_adjusted_at_its_alpha(data):
    free = cspl.fit(STATUS, data, link="estimate", firth=True)
    fixed = cspl.fit(STATUS, data, link=free.alpha, firth=True)
    assert_allclose(free.params, fixed.params, atol=1e-3)
    assert ((fixed.bse < free.bse) & (free.bse < 3 * fixed.bse)).all()


def test_bootstrap_draws_that_separate_are_kept(data):
    rare = data.assign(status=data["status"] | (data.index == 0))
    with pytest.warns(cspl.ConvergenceWarning, match="separated"):
        cspl.bootstrap(STATUS, rare, 20, seed=0, n_jobs=1)
    assert cspl.bootstrap(STATUS, rare, 20, seed=0, n_jobs=1, firth=True).n_failed == 0


def test_what_it_refuses(data):
    with pytest.raises(cspl.DataError, match="every bootstrap draw"):
        cspl.bootstrap(STATUS, data, 20, firth=True)
    with pytest.raises(ValueError, match="firth would not change"):
        cspl.profile_link(STATUS, data, firth=True)
    with pytest.raises(ValueError, match="firth must be one of True, False"):
        cspl.fit(STATUS, data, firth="yes")


def stratified(n_strata, size, seed=0):
    rng, n = np.random.default_rng(seed), n_strata * size
    x, time = rng.normal(size=n), rng.uniform(1, 20, n)
    status = rng.exponential(size=n) < (time / 10) ** 1.5 * np.exp(0.5 * x)
    return pd.DataFrame({"x": x, "time": time, "status": status, "g": np.arange(n) // size})


@pytest.mark.filterwarnings("ignore::cspl.SeparationWarning")
def test_small_strata_get_a_caution_and_a_cure():
    data, formula = stratified(30, 20), "current_status(time, status) ~ x + strata(g)"
    pooled = cspl.fit("current_status(time, status) ~ x", data).params["x"]
    with pytest.warns(UserWarning, match="30 strata of 'g' are too small.*firth=True"):
        assert cspl.fit(formula, data).params["x"] > 1.15 * pooled
    assert cspl.fit(formula, data, firth=True).params["x"] == pytest.approx(pooled, rel=0.08)


@pytest.mark.parametrize("shape", [(4, 100), (8, 250), (20, 400)])
def test_ordinary_strata_get_none(shape):
    fit = cspl.fit("current_status(time, status) ~ x + strata(g)", stratified(*shape))
    assert not fit.summary().as_dict()["cautions"]
