import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import dense_visits
from support.dense_varying import ERRORS, RESPONSES, cohort, row_logliks

import cspl
from cspl._plots.subjects import subjects_of
from cspl._results.report.verdicts import judge

DATA = cohort(400, 1)
STATUS = RESPONSES["status"]


def by_differences(fit, response, link):
    """Each row's scores and the information, in a Weibull-like model with departures for x."""
    a, b = np.polyfit([0, 1], fit.transformation(np.exp([0, 1])).estimate, 1)[::-1]
    error, x, z = ERRORS[link], DATA.x.to_numpy(), DATA.z.to_numpy()
    level = a + np.sort(DATA[["x", "z"]] @ fit.params)[len(DATA) // 2 - 1]

    def logliks(theta):
        def predictor(t, derivative=0):
            u, rise = error.cdf(level + b * t), b * error.pdf(level + b * t)
            first, second = theta[4] + theta[6] * x, theta[5] + theta[7] * x
            if derivative:
                return theta[1] + (first + 2 * second * u) * rise
            return theta[0] + theta[1] * t + theta[2] * x + theta[3] * z + (first + second * u) * u

        return row_logliks(predictor, DATA, response, link)

    theta, steps = np.r_[a, b, fit.params, 0, 0, 0, 0], 2e-4 * np.eye(8)

    def scores(at):
        return np.array([logliks(at + step) - logliks(at - step) for step in steps]).T / 4e-4

    each = scores(theta)
    if response == "status":  # the other outcome's score is this one's times minus its odds
        return each, (each.T / np.expm1(-logliks(theta))) @ each
    return each, np.array([(scores(theta - h) - scores(theta + h)).sum(0) for h in steps]) / 4e-4


@pytest.mark.parametrize(
    ("response", "link", "cluster"),
    [("status", "ph", None), ("status", "po", "home"), ("entry", "probit", None)],
)
def test_the_statistic_equals_one_from_finite_differences(response, link, cluster):
    options = {"link": link, "smoothing": np.inf, "cluster": cluster}
    fit = cspl.fit(f"{RESPONSES[response]} ~ x + z", DATA, **options)
    each, information = by_differences(fit, response, link)
    efficient = np.c_[-np.linalg.solve(information[:6, :6], information[:6, 6:]).T, np.eye(2)]
    each, variance = each @ efficient.T, efficient @ information @ efficient.T
    if cluster:
        variance = 100 * np.cov(each.reshape(100, 4, 2).sum(axis=1).T)
    elif response == "entry":
        variance = (variance + each.T @ each) / 2
    statistic = each.sum(0) @ np.linalg.solve(variance, each.sum(0))
    statistic, law = (
        (statistic * 98 / 198, stats.f(2, 98)) if cluster else (statistic, stats.chi2(2))
    )
    found = fit.test_proportionality(DATA).table.loc["x"]
    assert_allclose(found, [statistic, 2, law.sf(statistic)], rtol=2e-3)


def test_it_names_the_term_that_changes_and_tv_mends_it():
    data = cohort(1500, 2)
    test = cspl.fit("interval(left, right) ~ x + s(z) + arm", data).test_proportionality(data)
    assert test.table["df"].to_dict() == {"x": 2, "arm": 4, "s(z)": 2} and test.df == 8
    assert test.pvalues["x"] < 1e-6 and test.pvalue < 1e-5 and test.pvalues[1:].min() > 0.01
    assert "tv()" in str(test)
    test = cspl.fit("interval(left, right) ~ tv(x) + s(z) + arm", data).test_proportionality(data)
    assert list(test.table.index) == ["arm", "s(z)"] and test.pvalue > 0.01


def test_its_pvalues_are_uniform_for_constant_effects():
    samples = (cohort(200, seed, slope=0) for seed in range(60))
    formula = "interval(left, right) ~ x + z + arm"
    pvalues = [cspl.fit(formula, data).test_proportionality(data).pvalue for data in samples]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_units_and_reference_levels_do_not_matter():
    def table(terms, data):
        return cspl.fit(f"{STATUS} ~ {terms}", data).test_proportionality(data).table

    other = table("x + C(arm, Treatment('c'))", DATA.eval("x = 1e4 - 300 * x"))
    assert_allclose(other, table("x + arm", DATA), rtol=1e-3)


def test_arrays_give_the_same():
    response = cspl.current_status(DATA.time, DATA.status)
    found = cspl.fit_arrays(response, DATA[["x"]].to_numpy())
    found = found.test_proportionality({"z1": DATA.x}, response=response)
    assert_allclose(found.table, cspl.fit(f"{STATUS} ~ x", DATA).test_proportionality(DATA).table)


def test_visits_equal_their_start_stop_rows():
    data = dense_visits.cohort(200, 1).eval("treated = treated * (time > 0)")
    rows = dense_visits.as_start_stop(data)
    found, expected = (
        cspl.fit(f"{left} ~ dose + treated", own, smoothing=np.inf).test_proportionality(own)
        for left, own in (
            ("visits(id, time, status)", data),
            ("interval(left, right, start, id)", rows),
        )
    )
    assert found.df == 4
    assert_allclose(found.table, expected.table, rtol=0.02)


def test_what_the_data_cannot_show_is_not_tested():
    def table(data):
        return cspl.fit(f"{STATUS} ~ x + flag", data).test_proportionality(data).table

    assert table(DATA.assign(time=np.where(DATA.time < 4, 2.0, 6.0)))["df"].tolist() == [1, 1]
    assert table(DATA.assign(time=3.0))["pvalue"].isna().all()
    assert table(DATA.assign(flag=DATA.index < 6))["pvalue"].isna().tolist() == [False, True]


def test_refusals():
    fit = cspl.fit(f"{STATUS} ~ x", DATA)
    for other in DATA[1:], DATA.assign(x=DATA.z):
        with pytest.raises(cspl.DataError, match="needs the data that was fitted"):
            fit.test_proportionality(other)
    with pytest.raises(cspl.DataError, match="no constant effect"):
        cspl.fit(f"{STATUS} ~ tv(x) + strata(site)", DATA).test_proportionality(DATA)
    with pytest.raises(ValueError, match="does not know their columns"):
        cspl.fit(f"{STATUS} ~ x", DATA, cluster=DATA.home.to_numpy()).test_proportionality(DATA)
    with pytest.raises(cspl.DataError, match="50 clusters of 'home', but the fit had 100"):
        cspl.fit(f"{STATUS} ~ x", DATA, cluster="home").test_proportionality(
            DATA.eval("home = home // 2")
        )


@pytest.mark.parametrize("cluster", [None, "home"])
def test_a_report_advises_tv(cluster):
    data = cohort(1500, 2)
    fit = cspl.fit("interval(left, right) ~ x + z + arm", data, cluster=cluster)

    findings = judge(fit, fit.summary()._record, subjects_of(fit, data)).findings
    assert "Try tv(x)" in findings[-1].advice[0]
