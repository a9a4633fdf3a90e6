"""The profile of alpha, against a parametric model fitted by SciPy, and at its edges."""

import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from support.dense_rows import problem_of

import cspl
from cspl._fitting.solve import solve
from cspl._inference import link_profile
from cspl._inference.marginal_likelihood import marginal_loglik
from cspl._options import Options

FORMULA = "current_status(time, status) ~ z1 + z2 + s(w1) + s(w2)"
LINE = "current_status(time, status) ~ z"


def draw_line(alpha, n, slope=2.0):
    """Eta is straight in log time."""
    rng = np.random.default_rng(3)
    time, z = rng.lognormal(0, 1, n), rng.normal(size=n)
    chance = 1 - (1 + alpha * time**slope * np.exp(slope * z)) ** (-1 / alpha)
    return {"time": time, "z": z, "status": (rng.random(n) < chance).astype(int)}


def deviance(data, level, slope, beta, alpha):
    odds = np.exp(level + slope * np.log(data["time"]) + beta * data["z"])
    hazard = np.log1p(alpha * odds) / alpha if alpha else odds
    return -2 * np.where(data["status"], np.log(-np.expm1(-hazard)), -hazard).sum()


def least_deviance(data, alpha):
    return optimize.minimize(lambda b: deviance(data, *b, alpha), [0, 1, 1]).fun


@pytest.fixture(scope="module")
def line():
    data = draw_line(0.6, 5000)
    bounds = [(None, None)] * 3 + [(0.01, 5)]
    best = optimize.minimize(lambda b: deviance(data, *b), [0, 2, 2, 0.5], bounds=bounds, tol=1e-13)
    return data, best


def test_parametric_profile_matches_direct_maximisation(line):
    data, best = line
    profile = cspl.profile_link(LINE, data, smoothing=math.inf)
    assert profile.alpha == pytest.approx(best.x[3], abs=2e-3)
    for level in (0.8, 0.95, 0.99):
        for limit in profile.conf_int(level=level):
            drop = least_deviance(data, limit) - best.fun
            assert drop == pytest.approx(stats.chi2.ppf(level, 1), abs=0.03)
    tails = [stats.chi2.sf(least_deviance(data, alpha) - best.fun, 1) for alpha in (0, 1)]
    assert [profile.p_ph, profile.p_po] == pytest.approx([tails[0] / 2, tails[1]], rel=0.01, abs=0)


def test_free_alpha_gives_the_standard_error_of_the_joint_information(line):
    data, best = line
    fit = cspl.fit(LINE, data, link="estimate", smoothing=math.inf)
    steps = 1e-3 * np.eye(4)
    corners = [(a, b) for a in (1, -1) for b in (1, -1)]
    hessian = [
        [sum(a * b * deviance(data, *(best.x + a * u + b * v)) for a, b in corners) for u in steps]
        for v in steps
    ]
    expected = math.sqrt(np.linalg.inv(np.array(hessian) / 8e-6)[2, 2])
    assert fit.params["z"] == pytest.approx(best.x[2], abs=2e-3)
    assert fit.bse["z"] == pytest.approx(expected, rel=0.02)
    known = cspl.fit(LINE, data, link=fit.alpha, smoothing=math.inf)
    assert known.bse["z"] < 0.8 * expected
    assert fit.aic == pytest.approx(known.aic + 2)
    alpha_error = math.sqrt(np.linalg.inv(np.array(hessian) / 8e-6)[3, 3])
    limits = cspl.profile_link(LINE, data, smoothing=math.inf).conf_int()
    assert fit.ancillary.loc["alpha"].tolist() == pytest.approx(
        [best.x[3], alpha_error, *limits], rel=0.03
    )
    assert known.ancillary.empty
    assert list(known.ancillary) == list(fit.ancillary) == ["estimate", "se", "lower", "upper"]


@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_an_alpha_that_eta_absorbs_has_no_precision(line):
    fit = cspl.fit("current_status(time, status) ~ 1", line[0], link="estimate")
    assert fit.ancillary.loc["alpha"].tolist() == [0, math.inf, 0, math.inf]


def test_marginal_likelihood_matches_integration_by_sampling():
    data = draw_line(0.5, 3000)
    columns = {"time": data["time"], "status": data["status"], "w1": data["z"]}
    problem = problem_of(columns, knots=1, smoothing=[math.inf, 1e-3])
    solution, curve = solve(problem, Options()), problem.design.curves[1]
    wiggles, (line, centre, slope) = curve.transform[:, :3], np.split(solution.theta, [2, 5])
    precision = 1e-3 * curve.penalty + wiggles.T @ solution.information[5:, 5:] @ wiggles
    proposal = stats.multivariate_normal(centre, np.linalg.inv(precision), seed=0)
    prior = stats.multivariate_normal(np.zeros(3), np.linalg.inv(1e-3 * curve.penalty))
    draws = proposal.rvs(1000)
    logs = [problem.evaluate(np.r_[line, draw, slope]).loglik for draw in draws]
    logs += prior.logpdf(draws) - proposal.logpdf(draws)
    integral = np.logaddexp.reduce(logs) - math.log(len(logs))
    assert marginal_loglik(problem.design, solution) == pytest.approx(integral, abs=0.3)
    assert solution.loglik - integral > 3


@pytest.mark.parametrize("visits", [None, 3])
def test_the_wrong_link_is_rejected_and_the_fit_agrees_with_the_profile(visits):
    formula = FORMULA.replace("current_status(time, status)", "interval(left, right)", bool(visits))
    data = cspl.simulate("S1", 4000, 0.5, seed=2, visits=visits)
    profile, fit = cspl.profile_link(formula, data), cspl.fit(formula, data, link="estimate")
    lower, upper = profile.conf_int(level=0.999)
    assert lower < 0.5 < upper and profile.p_ph < 0.01 and profile.is_identified
    assert fit.alpha == pytest.approx(profile.alpha, abs=0.01)
    fixed = cspl.fit(formula, data, link=fit.alpha)
    np.testing.assert_allclose(fit.params, fixed.params, atol=1e-3)
    free, known = (f.smooth("w2").eval("upper - lower") for f in (fit, fixed))
    assert (free > 0.999 * known).all() and (free > 1.05 * known).any()
    assert profile.table.converged.all() and len(profile.table) <= 12
    assert repr(pickle.loads(pickle.dumps(profile))) == repr(profile)


def test_a_straight_baseline_is_no_evidence_for_a_link():
    rng = np.random.default_rng(6)
    time = rng.exponential(size=5000)
    status = rng.random(5000) < -np.expm1(-(time**1.5))  # straight under PH alone
    profile = cspl.profile_link(LINE, {"time": time, "status": status, "z": rng.normal(size=5000)})
    assert not profile.is_identified


def test_counts_weights_and_expanded_rows_agree():
    data = cspl.simulate("S1", 400, 1, seed=4).assign(n=np.arange(400) % 3 + 1)
    weighted = cspl.profile_link(FORMULA, data, weights="n", knots=6)
    expanded = cspl.profile_link(FORMULA, data.loc[data.index.repeat(data.n)], knots=6)
    assert weighted.conf_int() == pytest.approx(expanded.conf_int(), abs=1e-3)


def test_an_estimate_on_the_boundary_keeps_some_uncertainty():
    rng = np.random.default_rng(0)
    data = draw_line(1, 3000)
    # A distribution with a lighter upper tail than any in the family.
    data["status"] = (rng.random(3000) < data["time"] * np.exp(data["z"]) / 2).astype(int)
    profile = cspl.profile_link(LINE, data)
    assert (profile.alpha, profile.p_ph, profile.conf_int()[0]) == (0, 1, 0)
    free, fixed = (cspl.fit(LINE, data, link=link) for link in ("estimate", "ph"))
    assert free.alpha == 0 and free.params["z"] == fixed.params["z"]
    assert fixed.bse["z"] < free.bse["z"] < 2 * fixed.bse["z"]


def test_an_alpha_beyond_the_search_is_reported():
    profile = cspl.profile_link(LINE, draw_line(80, 4000, 8.0), smoothing=math.inf)
    assert (profile.alpha, profile.conf_int()[1]) == (20, math.inf)
    assert "still rising" in repr(profile)
    with pytest.warns(UserWarning, match="alpha reached 20"):
        cspl.fit(LINE, draw_line(80, 4000, 8.0), link="estimate", smoothing=math.inf)


@pytest.mark.parametrize(("formula", "n"), [(LINE, 40), ("current_status(time, status) ~ 1", 3000)])
def test_data_that_cannot_tell_links_apart_say_so(formula, n):
    data = draw_line(0.3, n, 0.7)
    profile = cspl.profile_link(formula, data)
    assert not profile.is_identified and "cannot tell the links apart" in repr(profile)
    with pytest.warns(UserWarning, match="links apart|alpha reached") as caught:
        fit = cspl.fit(formula, data, link="estimate")
    assert any("cannot tell the links apart" in str(warning.message) for warning in caught)
    assert np.isfinite(fit.bse).all()


def test_one_failed_fit_spoils_the_profile_and_the_estimate(line, monkeypatch):
    def fail_at_po(problem, options, start):
        return solve(problem, replace(options, max_iter=1) if problem.link.alpha == 1 else options)

    monkeypatch.setattr(link_profile, "solve", fail_at_po)
    with pytest.warns(cspl.ConvergenceWarning, match="alpha = 1 "):
        profile = cspl.profile_link(LINE, line[0])
    assert not profile.converged and "NOT CONVERGED" in repr(profile)
    assert np.isnan([profile.alpha, profile.p_ph, profile.p_po, *profile.conf_int()]).all()
    assert profile.table.converged.tolist() == [True, True, False]
    with pytest.warns(cspl.ConvergenceWarning):
        assert not cspl.fit(LINE, line[0], link="estimate").converged


def test_parquet_that_is_streamed_gives_the_same_profile(tmp_path):
    pytest.importorskip("pyarrow")
    data = cspl.simulate("S1", 1500, 1, seed=5)
    data.to_parquet(tmp_path / "cohort.parquet", row_group_size=500)
    streamed = cspl.profile_link(FORMULA, tmp_path / "cohort.parquet", memory="40KB")
    assert streamed.conf_int() == pytest.approx(cspl.profile_link(FORMULA, data).conf_int(), 1e-3)


@pytest.mark.parametrize("name", ["cluster", "survey"])
def test_dependent_rows_are_refused_by_name(name):
    data = draw_line(1, 400) | {"id": np.arange(400) // 4, "weight": np.ones(400)}
    option = {name: "id" if name == "cluster" else cspl.Survey("weight", "id")}
    with pytest.raises(ValueError, match=f"profile_link is not available with {name}="):
        cspl.profile_link(LINE, data, **option)
    with pytest.raises(ValueError, match=f"link='estimate' is not available with {name}="):
        cspl.fit(LINE, data, link="estimate", **option)


def test_arguments_are_checked(line):
    with pytest.raises(TypeError, match="no link option"):
        cspl.profile_link(LINE, line[0], link="po")
    with pytest.raises(ValueError, match="reaches a level"):
        cspl.profile_link(LINE, line[0]).conf_int(1e-6)


@pytest.mark.filterwarnings("ignore:The data cannot tell", "ignore:alpha reached")
def test_tests_of_no_effect_leave_out_the_scale(tmp_path):
    data = draw_line(1.0, 150, slope=1.0)
    free = cspl.fit(LINE, data, link="estimate")
    fixed = cspl.fit(LINE, data, link=free.alpha)
    assert free.bse["z"] > 1.5 * fixed.bse["z"]
    free.save(tmp_path / "fit.json")
    found = [
        free.pvalues["z"],
        free.wald_test("z = 0").pvalue,
        free.summary().as_dict()["coefficients"][0]["pvalue"],
        cspl.load(tmp_path / "fit.json").pvalues["z"],
    ]
    with pytest.warns(UserWarning, match="1 fit"):
        found.append(cspl.fit_many(LINE, data, link="estimate").table["pvalue"][0])
    assert found == pytest.approx([fixed.pvalues["z"]] * 5, rel=1e-3)
    table = free.summary().as_dict()["coefficients"][0]
    assert free.conf_int().loc["z"].tolist() == pytest.approx([table["lower"], table["upper"]])
    assert free.conf_int(free.pvalues["z"]).loc["z", "lower"] == pytest.approx(0, abs=1e-6)
    normal = np.random.default_rng(0).normal(size=(2, 400_000))
    stretch = np.sqrt(free.bse["z"] ** 2 - fixed.bse["z"] ** 2) / free.params["z"]
    products = (free.params["z"] + fixed.bse["z"] * normal[0]) * np.exp(stretch * normal[1])
    assert free.conf_int().loc["z"].tolist() == pytest.approx(
        np.quantile(products, [0.025, 0.975]), rel=0.01
    )
    distance = (free.params["z"] - 2) / free.bse["z"]  # another value does depend on the scale
    assert free.wald_test("z = 2").statistic == pytest.approx(distance**2)


def test_a_format_1_model_keeps_its_p_values():
    old = cspl.load(Path(__file__).parents[1] / "data" / "models" / "v1_free_alpha.json")
    expected = 2 * stats.norm.sf((old.params / old.bse).abs())
    assert old.pvalues.to_numpy() == pytest.approx(expected, rel=1e-9, abs=0)
    assert np.allclose(old.conf_int()["upper"], old.params + stats.norm.ppf(0.975) * old.bse)
