"""`(1 | home)` against lme4, published data, and a likelihood written out with SciPy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support.homes import CDFS, GRID, MASSES, homes

import cspl

FOLDER = Path(__file__).parents[1] / "data" / "random_intercepts"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
HOMES = pd.read_csv(FOLDER / "homes.csv")
STATUS = "current_status(time, status) ~ x + z + (1 | home)"
CARRION = (
    "interval(left, right) ~ insects + habitat + landscape + temperature + elevation100"
    " + (1 | plot)"
)


def assert_matches_glmer(fit, expected):
    assert_allclose(fit.params, expected["params"], atol=1e-4)
    assert_allclose(fit.bse, expected["bse"], rtol=1e-3)
    estimate, _, *limits = fit.ancillary.loc["sd(home)"]
    assert_allclose(estimate, expected["sd"], atol=2e-4)
    assert_allclose(limits, expected["limits"], atol=2e-3)
    eta = fit.transformation([1, np.e])["estimate"]
    assert_allclose(eta, np.cumsum(expected["eta"]), atol=3e-4)


@pytest.mark.parametrize("link", ANSWERS["single"])
def test_straight_curves_match_glmer(link):
    expected, fit = ANSWERS["single"][link], cspl.fit(STATUS, HOMES, link=link, smoothing=np.inf)
    assert_matches_glmer(fit, expected)
    assert_allclose(fit.llf, expected["llf"], atol=2e-3)
    test = fit.summary().as_dict()["random_intercept"]
    assert_allclose(test["statistic"], 2 * (expected["llf"] - expected["independent"]), atol=5e-3)
    assert_allclose(test["pvalue"], stats.chi2.sf(test["statistic"], 1) / 2)


def test_counts_and_weights_match_glmer():
    formula = "current_status(time, positive, tested) ~ x + z + (1 | home)"
    fit = cspl.fit(formula, HOMES, link="po", smoothing=np.inf)
    assert_matches_glmer(fit, ANSWERS["grouped"])
    negatives = HOMES.assign(status=0, n=HOMES.tested - HOMES.positive)
    long = pd.concat([HOMES.assign(status=1, n=HOMES.positive), negatives])
    weighted = cspl.fit(STATUS, long, link="po", smoothing=np.inf, weights="n")
    assert_matches_glmer(weighted, ANSWERS["grouped"])


@pytest.mark.filterwarnings("ignore:Dropped 7 of 260")
def test_carrion(shared_csv):
    data = shared_csv("carrion.csv")
    fit = cspl.fit(CARRION, data, smoothing=np.inf)
    found = fit.params["insects"], fit.bse["insects"], fit.ancillary.iat[0, 0]
    assert_allclose(found, [0.91780, 0.19712, 1.6319], atol=2e-4)
    assert_allclose(fit.llf, -338.462, atol=2e-3)
    # Another program's flexible baseline, which is not this one, gives 0.986 (0.225) and 1.657.
    fit = cspl.fit(CARRION, data)
    assert_allclose(fit.params["insects"], 0.986, atol=0.25 * 0.225)
    assert_allclose(fit.bse["insects"], 0.225, rtol=0.05)
    assert abs(fit.ancillary.iat[0, 0] - 1.657) < fit.ancillary.iat[0, 1]


def weibull_loglik(theta, data, link, accuracy):
    """Of a straight eta in log time, by the trapezium rule. Exact times take a difference."""
    level, slope, x, z, sd = theta
    shift = (level + x * data.x + z * data.z).to_numpy()[:, None] + sd * GRID

    def cdf(time):
        with np.errstate(divide="ignore", over="ignore"):
            return CDFS[link](shift + slope * np.log(time.to_numpy())[:, None])

    def integrated(chances):
        logs = np.zeros((data.home.max() + 1, GRID.size))
        np.add.at(logs, data.home, np.log(np.maximum(chances, 1e-300)))
        return special.logsumexp(logs, axis=1, b=MASSES).sum()

    if accuracy:
        positive = 1 - accuracy[1] + (sum(accuracy) - 1) * cdf(data.time)
        return integrated(np.where(data.status.to_numpy()[:, None], positive, 1 - positive))
    half = 1e-4 * (data.left == data.right)
    chances = cdf(data.right + half) - cdf(np.maximum(data.left - half, data.entry))
    chances /= np.where(half, 2 * half, 1)[:, None]
    return integrated(chances) - integrated(1 - cdf(data.entry))


@pytest.mark.parametrize(
    ("link", "accuracy"),
    [("ph", None), ("po", None), ("probit", None), (3, None), ("ph", (0.9, 0.95))],
)
def test_it_is_the_maximum_of_the_likelihood(link, accuracy):
    """Intervals, exact times and delayed entry in one sample; or an imperfect test."""
    data = homes(80, 1.3, link, late=accuracy is None)
    response = "interval(left, right, entry)"
    if accuracy:
        response = "current_status(time, status, sensitivity={}, specificity={})".format(*accuracy)
    fit = cspl.fit(f"{response} ~ x + z + (1 | home)", data, link=link, smoothing=np.inf)
    eta = fit.transformation([1, np.e])["estimate"]
    theta = np.r_[eta[0], eta[1] - eta[0], fit.params, fit.ancillary.iat[0, 0]]

    def gradient(at):
        steps = 1e-3 * np.eye(5)
        ends = [[weibull_loglik(at + s * h, data, link, accuracy) for h in steps] for s in (1, -1)]
        return np.subtract(*ends) / 2e-3

    assert_allclose(fit.llf, weibull_loglik(theta, data, link, accuracy), atol=0.01)
    covariance = np.linalg.inv(-optimize.approx_fprime(theta, gradient, 1e-4))
    errors = np.sqrt(covariance.diagonal())
    assert_allclose(covariance @ gradient(theta) / errors, 0, atol=5e-3)
    assert_allclose([*fit.bse, fit.ancillary.iat[0, 1]], errors[2:], rtol=5e-3)
    codes = [own["code"] for own in fit.summary().as_dict()["cautions"]]
    assert ("cluster_entry" in codes) == (accuracy is None)


def test_members_lost_before_entry_raise_the_level_unless_they_are_kept():
    """The bias that the summary speaks of, and its remedy."""
    rng, home = np.random.default_rng(0), np.arange(4000) // 4
    event = (rng.exponential(size=4000) / np.exp(rng.normal(size=1000))[home]) ** (1 / 1.5)
    entry = rng.uniform(0, 0.7, 4000) * (rng.random(4000) < 0.8)
    left = np.where(event > entry, np.minimum(event, entry + 1), 0)
    right = np.where(event < entry + 1, np.maximum(event, entry), np.inf)
    data = pd.DataFrame({"home": home, "entry": entry, "left": left, "right": right})
    lost, kept = (
        cspl.fit(f"{response} ~ (1 | home)", rows, smoothing=np.inf).transformation([1]).iloc[0]
        for response, rows in (
            ("interval(left, right, entry)", data[event > entry]),
            ("interval(left, right)", data),
        )
    )
    assert kept["lower"] < 0 < kept["upper"] and lost["lower"] > 0.3


def test_a_constant_hazard():
    fit = cspl.fit(STATUS, HOMES, baseline="constant")
    theta = np.r_[fit.transformation([1])["estimate"], 1, fit.params, fit.ancillary.iat[0, 0]]
    assert_allclose(fit.llf, weibull_loglik(theta, HOMES, "ph", (1, 1)), atol=0.01)
    for step in 0.02 * np.delete(np.r_[np.eye(5), -np.eye(5)], [1, 6], axis=0):
        assert weibull_loglik(theta + step, HOMES, "ph", (1, 1)) < fit.llf


def test_nodes_rise_with_the_sd_until_the_likelihood_is_right():
    nodes = []
    for sd in (0.7, 5):
        data = homes(200, sd)
        fit = cspl.fit(STATUS, data, smoothing=np.inf)
        nodes.append(fit.summary().as_dict()["random_intercept"]["nodes"])
        eta = fit.transformation([1, np.e])["estimate"]
        theta = np.r_[eta[0], eta[1] - eta[0], fit.params, fit.ancillary.iat[0, 0]]
        assert_allclose(fit.llf, weibull_loglik(theta, data, "ph", (1, 1)), atol=0.02)
        assert fit.ancillary.lower.item() < sd < fit.ancillary.upper.item()
    assert nodes[0] == 13 and nodes[1] >= 49


def test_an_sd_of_zero_gives_the_fit_of_independent_rows():
    data = homes(100, 0)
    data = data.sort_values("status").assign(home=np.arange(len(data)) % 100)  # mixed homes
    fit = cspl.fit(STATUS, data, smoothing=np.inf)
    plain = cspl.fit("current_status(time, status) ~ x + z", data, smoothing=np.inf)
    assert fit.converged
    assert_allclose([*fit.params, fit.llf], [*plain.params, plain.llf], atol=1e-5)
    estimate, _, lower, upper = fit.ancillary.loc["sd(home)"]
    assert estimate == lower == 0 < upper < 1
    assert fit.summary().as_dict()["random_intercept"]["pvalue"] == 1
    effects = fit.random_effects(data)
    assert not effects["estimate"].any() and effects["se"].between(0.1 * upper, upper).all()


def test_smooths_and_strata_stand_beside_it():
    data = homes(1500, 1.5, curved=True)
    formula = "current_status(time, status) ~ x + s(w) + strata(z) + (1 | home)"
    fit = cspl.fit(formula, data)
    assert abs(fit.params["x"] - 0.5) < 3 * fit.bse["x"]
    assert abs(fit.ancillary.iat[0, 0] - 1.5) < 3 * fit.ancillary.iat[0, 1]
    curve = fit.smooth("w", np.linspace(-0.9, 0.9, 9))
    assert_allclose(curve["estimate"], np.sin(3 * curve["x"]), atol=0.25)
    assert "conditional on the cluster" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("(1 | home) + (1 | z)", "one random intercept, but this has .1 . home. and .1 . z."),
        ("(1 | z/home)", "Nested and crossed terms are not fitted"),
        ("(1 | z:home)", "combine them into one"),
        ("(x | home)", "no random slopes"),
        ("(1 + x || home)", "no random slopes"),
        ("x:(1 | home)", "cannot be part of an interaction"),
        ("x + 1 | home", "stands in brackets"),
        ("C(home) + (1 | home)", "both a fixed term and the cluster"),
        ("(1 | house)", "no column 'house'"),
        ("(1 | row)", "clusters of one do not identify the SD"),
        ("(1 | one)", "has one value"),
        ("(1 | gap)", "'gap' is missing"),
    ],
)
def test_what_cannot_be_fitted_is_refused_in_plain_words(terms, words):
    data = HOMES.assign(row=range(len(HOMES)), one="a", gap=HOMES.home.where(HOMES.x < 2))
    with pytest.raises(cspl.DataError, match=words):
        cspl.fit(f"current_status(time, status) ~ {terms}", data)


def test_the_term_may_stand_anywhere_and_labels_be_text():
    data = HOMES.assign(**{"a home": "h" + HOMES.home.astype(str)})
    fit = cspl.fit("current_status(time, status) ~ (1|`a home`) + (x + I((z > 0) | (z > 1)))", data)
    assert_allclose(fit.params, cspl.fit(STATUS, HOMES).params, atol=1e-6)
    assert fit.ancillary.index.tolist() == ["sd(a home)"]


def test_members_who_all_agree_do_not_give_a_converged_fit():
    copies = pd.concat([HOMES.drop_duplicates("home").head(40)] * 2)
    with pytest.warns((UserWarning, cspl.ConvergenceWarning)) as caught:
        fit = cspl.fit(STATUS, copies, smoothing=np.inf)
    assert not fit.converged
    assert any("agree so closely" in str(own.message) for own in caught)


def test_few_clusters_are_warned_of():
    with pytest.warns(UserWarning, match="only 6 clusters"):
        cspl.fit(STATUS, HOMES.assign(home=HOMES.home % 6))
    with pytest.warns(UserWarning, match="Only 10 of the 427 values of 'home' have more than one"):
        cspl.fit(STATUS, HOMES.assign(home=np.arange(len(HOMES)) % 427))


def test_a_likelihood_ratio_knows_the_boundary_and_the_clusters():
    data = homes(60, 0.7).eval("street = home // 2")
    full, plain, less, street = (
        cspl.fit(f"current_status(time, status) ~ {terms}", data, smoothing=np.inf)
        for terms in ("x + z + (1 | home)", "x + z", "x", "x + (1 | street)")
    )
    assert full.converged is True
    expected = full.summary().as_dict()["random_intercept"]["pvalue"]
    assert_allclose(full.compare_lr_test(plain).pvalue, expected, rtol=0.01)
    test = full.compare_lr_test(less)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, [1, 2]).mean())
    for larger in (full, plain):
        with pytest.raises(ValueError, match=r"only the restricted one has \(1 \| street\)"):
            larger.compare_lr_test(street)


def test_an_imperfect_test_with_a_large_sd_converges():
    """Some homes' intercepts then have two modes."""
    formula = "current_status(time, status, sensitivity=0.9, specificity=0.97) ~ x + z + (1 | home)"
    for count in range(200, 206):
        data = homes(count, 3)
        is_flipped = np.random.default_rng(0).random(len(data)) < np.where(data.status, 0.1, 0.03)
        data = data.assign(status=data.status ^ is_flipped)
        fit = cspl.fit(formula, data, smoothing=np.inf)
        eta = fit.transformation([1, np.e])["estimate"]
        theta = np.r_[eta[0], eta[1] - eta[0], fit.params, fit.ancillary.iat[0, 0]]
        assert fit.converged and fit.ancillary.notna().all(axis=None)
        assert_allclose(fit.llf, weibull_loglik(theta, data, "ph", (0.9, 0.97)), atol=0.01)
