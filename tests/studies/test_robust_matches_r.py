"""Against the answers of R's sandwich, survey and clubSandwich; see tests/data/robust/make.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cspl

ANSWERS = json.loads((Path(__file__).parents[1] / "data" / "robust" / "answers.json").read_text())
DESIGN = cspl.Survey("weight", "psu", "stratum")


def assert_matches(fit, answer):
    errors = np.sqrt(np.atleast_2d(answer["cov"]).diagonal())
    assert_allclose(fit.params, answer["params"], atol=1e-6)
    assert_allclose(fit.cov_params(), answer["cov"], rtol=0, atol=1e-5 * errors.min() ** 2)
    reach = stats.t.ppf(0.975, answer["df"]) * errors
    assert_allclose(fit.conf_int()["upper"] - fit.params, reach, rtol=1e-5)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.params) / errors, answer["df"]), rtol=1e-3)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize(("option", "value"), [("cluster", "unit"), ("survey", DESIGN)])
def test_regression_splines(cohort, link, option, value):
    formula = "current_status(time, status) ~ z + x + s(w, knots=[-0.3, 0.3])"
    fit = cspl.fit(formula, cohort, link=link, knots=0, smoothing=0, **{option: value})
    answer = ANSWERS[option][link]
    assert_matches(fit, answer)
    curve = fit.predict({"z": 1, "x": 0.5, "w": 0.2}, [0.5, 1, 2], kind="link")
    assert_allclose(curve["estimate"], answer["link"], atol=1e-6)
    errors = (curve["upper"] - curve["estimate"]) / stats.t.ppf(0.975, answer["df"])
    assert_allclose(errors, answer["link_se"], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("no_strata", cspl.Survey("weight", "unit")),
        ("no_psu", cspl.Survey("weight", strata="stratum")),
        ("weights_only", cspl.Survey("weight")),
        *(
            (rule, cspl.Survey("weight", "psu", "lonely", single_psu=rule))
            for rule in ("adjust", "certainty", "average")
        ),
    ],
)
def test_designs(cohort, name, design):
    fit = cspl.fit("current_status(time, status) ~ z + x", cohort, smoothing=np.inf, survey=design)
    assert_matches(fit, ANSWERS["designs"][name])


@pytest.mark.parametrize(("name", "psu"), [("dropped", "psu"), ("dropped_no_psu", None)])
def test_dropped_rows_stay_in_the_design(cohort, name, psu):
    """Three PSUs lose all of their rows."""
    options = {"smoothing": np.inf, "survey": cspl.Survey("weight", psu, "stratum")}
    with pytest.warns(UserWarning, match="Dropped"):
        fit = cspl.fit("current_status(time, status) ~ z + patchy", cohort, **options)
    assert_matches(fit, ANSWERS["designs"][name])

    cohort["weight"] *= cohort["patchy"].notna()
    domain = cspl.fit("current_status(time, status) ~ z + x", cohort, **options)
    assert_matches(domain, ANSWERS["designs"][name])


def test_a_domain_counts_the_units_that_it_touches(cohort):
    formula, inside = "current_status(time, status) ~ z", cohort.eval("stratum < 3 and unit != 2")
    weighted = cspl.fit(formula, cohort.assign(weight=cohort["weight"] * inside), survey=DESIGN)
    subgroup = cspl.fit_many(formula, cohort.assign(inside=inside), by="inside", survey=DESIGN)
    with pytest.warns(UserWarning, match="Dropped"):
        dropped = cspl.fit(formula, cohort.assign(z=cohort["z"].where(inside)), survey=DESIGN)
    for fit in (weighted, subgroup[True], dropped):
        counts = fit.summary().as_dict()["variance"]
        assert (counts["clusters"], counts["strata"], counts["df"]) == (11, 3, ANSWERS["domain_df"])
        assert_allclose(fit.conf_int(), weighted.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
def test_few_clusters_match_clubsandwich(cohort, link):
    cohort["level"], answer = cohort["stratum"] % 3, ANSWERS["few"][link]
    formula = "current_status(time, status) ~ z + x + C(level)"
    options = {"link": link, "smoothing": np.inf, "cluster": "stratum", "tol": 1e-9}
    fit = cspl.fit(formula, cohort, **options)
    assert_matches(fit, answer)
    assert_allclose(fit.bse, answer["glm_se"], rtol=0.05)
    for hypothesis, name in [("C(level)", "level"), ([[0, 0, 1, -1]], "contrast")]:
        test = fit.wald_test(hypothesis)
        assert_allclose([test.statistic, test.df_denom, test.pvalue], answer[name], rtol=1e-4)
    assert_allclose(fit.wald_test("x = 0").pvalue, fit.pvalues["x"])
    for table in (fit.summary().as_frame(), cspl.fit_many(formula, cohort, **options).table):
        assert_allclose(table[["lower", "upper"]], fit.conf_int())
        assert_allclose(table["pvalue"], fit.pvalues)


def test_intervals_and_exact_times_match_a_weibull_regression(cohort):
    fit = cspl.fit("interval(left, right) ~ z + x", cohort, smoothing=np.inf, cluster="unit")
    assert_matches(fit, ANSWERS["interval"])


@pytest.mark.parametrize("link", ["ph", "po"])
def test_nhanes_is_close_to_svyglm_with_natural_splines(shared_csv, link):
    nhanes = shared_csv("nhanes_diabetes.csv")
    with pytest.warns(UserWarning, match="Dropped"):
        fit = cspl.fit(
            "current_status(Age, Diabetes) ~ Gender + Race1 + s(BMI) + s(Poverty)",
            nhanes,
            link=link,
            survey=cspl.Survey("WTMEC2YR", "SDMVPSU", "SDMVSTRA"),
        )
    answer = ANSWERS["nhanes"][link]
    errors = np.sqrt(np.diagonal(answer["cov"]))
    assert fit.converged
    assert (abs(fit.params - answer["params"]) < 0.25 * errors).all()
    assert_allclose(fit.bse, errors, rtol=0.05)
    reach = (fit.conf_int()["upper"] - fit.params) / fit.bse
    assert fit.summary().as_dict()["variance"]["df"] == answer["df"]
    # Some races live in few PSUs, so the correction takes a little from their degrees of freedom.
    assert reach.between(*stats.t.ppf(0.975, [answer["df"], 0.7 * answer["df"]])).all()


def test_two_infections_a_person(shared_csv):
    sera = shared_csv("vzv_parvo_be.csv").melt(
        ["id", "age", "gender"], ["parvo_res", "vzv_res"], "virus", "status"
    )
    formula = "current_status(age, status) ~ C(gender) + strata(virus)"
    with pytest.warns(UserWarning, match="Dropped 1,011 of 6,748"):
        straight = cspl.fit(formula, sera, link="po", cluster="id", smoothing=np.inf)
    assert_matches(straight, ANSWERS["sera"])

    smooth = cspl.fit(formula, sera.dropna(), link="po", cluster="id")
    assert smooth.converged
    assert (smooth.edf > 3).all()
    assert_allclose(smooth.bse, straight.bse, rtol=0.1)
