"""Smoothing under dependence, the small-sample correction, and a population's prevalence."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cspl
from cspl._inference import refitting, small_sample
from cspl._inference.cluster_scores import Clustering
from cspl._inference.survey_variance import Sampling

STATUS = "current_status(t, y) ~ "
SURVEY = cspl.Survey("w", "g", "stratum")


def clustered(count, size, seed=0, rho=0.2):
    """u is constant within a cluster, and has no effect."""
    rng, g = np.random.default_rng(seed), np.arange(count * size) // size
    u, shared = rng.normal(size=(2, count))[:, g]
    x, t = rng.normal(size=g.size), rng.uniform(1, 20, g.size)
    latent = np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=g.size)
    y = -stats.norm.logcdf(latent) < (t / 10) ** 1.5 * np.exp(0.5 * x)
    columns = {"g": g, "u": u, "x": x, "t": t, "y": y, "w": rng.uniform(1, 3, g.size)}
    return pd.DataFrame(columns | {"stratum": g // 2, "level": g % 5})


def everything(fit):
    curve = fit.smooth("u", [-1, 0, 1], simultaneous=True)
    risk = fit.predict({"x": 0, "u": 0, "level": 1}, [5, 10])
    tests = fit.wald_test("C(level)").pvalue, fit.summary().smooths["pvalue"].iloc[1]
    return np.r_[fit.edf, fit.conf_int()["upper"], curve["upper"], risk["upper"], tests]


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"survey": SURVEY}])
def test_noise_between_clusters_is_smoothed_away(options):
    samples = [clustered(40, 50, seed) for seed in range(12)]
    naive = [cspl.fit(STATUS + "x + s(u)", data).edf["s(u)"] for data in samples]
    fits = [cspl.fit(STATUS + "x + s(u)", data, **options) for data in samples]
    assert np.median(naive) > 5
    assert np.median([fit.edf["s(u)"] for fit in fits]) < 2.5
    assert sum(fit.summary().smooths["pvalue"].iloc[1] < 0.05 for fit in fits) <= 2


def test_copies_of_a_subject_leave_the_curve_as_it_was():
    data = clustered(1500, 1, rho=0)
    data["y"] |= np.random.default_rng(1).random(1500) < 0.3 * (1 + np.sin(2 * data["u"]))
    formula, copies = STATUS + "x + s(u)", data.loc[data.index.repeat(8)]
    once = cspl.fit(formula, data, knots=10)
    robust, naive = (cspl.fit(formula, copies, knots=10, cluster=c) for c in ("g", None))
    assert naive.edf["s(u)"] > once.edf["s(u)"] + 2
    assert_allclose(robust.edf, once.edf, atol=0.4)
    at = [-1, 0, 1]
    assert_allclose(robust.smooth("u", at), once.smooth("u", at), atol=0.03)


def test_fixed_smoothing_is_kept_and_chosen_smoothing_can_be_fixed():
    data, formula = clustered(40, 50), STATUS + "x + s(u)"
    rough = cspl.fit(formula, data)
    held = cspl.fit(formula, data, cluster="g", smoothing={"s(u)": rough.smoothing["s(u)"]})
    assert held.smoothing["s(u)"] == rough.smoothing["s(u)"]
    chosen = cspl.fit(formula, data, cluster="g")
    assert chosen.smoothing["s(u)"] > 3 * rough.smoothing["s(u)"]
    again = cspl.fit(formula, data, cluster="g", smoothing=chosen.smoothing)
    assert_allclose(again.smooth("u"), chosen.smooth("u"), atol=1e-3)


@pytest.mark.parametrize("separated", [False, True])
@pytest.mark.parametrize("firth", [False, True])
@pytest.mark.filterwarnings("ignore::cspl.SeparationWarning", "ignore:Only a few")
def test_smoothing_with_firth_and_separation(firth, separated):
    data = clustered(40, 50)
    data["rare"] = 1.0 * (data.index % 97 == 0)
    data["y"] &= ~(separated & (data["rare"] == 1))
    naive, fit = (
        cspl.fit(STATUS + "x + rare + s(u)", data, firth=firth, cluster=c) for c in (None, "g")
    )
    assert fit.converged
    assert fit.edf["s(u)"] < naive.edf["s(u)"] - 2
    assert np.isfinite(fit.bse).tolist() == [True, firth or not separated]


def test_bootstrap_draws_allow_for_the_dependence_too(monkeypatch):
    data, formula, at = clustered(60, 40), STATUS + "x + s(u)", np.linspace(-1, 1, 9)
    boot = cspl.bootstrap(formula, data, 40, 1, cluster="g", n_jobs=1).smooth("u", at)
    fit = cspl.fit(formula, data, cluster="g")
    assert_allclose(boot["estimate"], fit.smooth("u", at)["estimate"])
    monkeypatch.setattr(refitting, "resmooth", lambda *_: None)
    rough = cspl.bootstrap(formula, data, 40, 1, cluster="g", n_jobs=1).smooth("u", at)
    assert (boot["upper"] - boot["lower"]).mean() < 0.7 * (rough["upper"] - rough["lower"]).mean()
    with pytest.warns(UserWarning, match="10 clusters leave .* too narrow"):
        cspl.bootstrap(STATUS + "x", clustered(10, 40), 5, 1, cluster="g", n_jobs=1)


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"survey": SURVEY}])
def test_every_route_gives_the_same_answer(tmp_path, monkeypatch, options):
    data, formula = clustered(30, 60).sample(frac=1, random_state=0), "x + C(level) + s(u)"
    fit = cspl.fit(STATUS + formula, data, **options)
    assert fit.summary().as_dict()["variance"]["correction"] == 1
    assert "CR2" in str(fit.summary())
    expected = everything(fit)
    fit.save(tmp_path / "model.json")
    assert_allclose(everything(cspl.load(tmp_path / "model.json")), expected, rtol=1e-9)
    (many,) = cspl.fit_many(STATUS + formula, data, **options).values()
    assert_allclose(everything(many), expected, rtol=1e-9)

    monkeypatch.setattr("cspl._terms.term._BLOCK_ROWS", 256)
    data.to_parquet(tmp_path / "rows.parquet", row_group_size=500)
    streamed = cspl.fit(STATUS + formula, tmp_path / "rows.parquet", memory=0, **options)
    assert_allclose(everything(streamed), expected, rtol=1e-5)
    parts = pytest.importorskip("dask.dataframe").from_pandas(data, 3)
    assert_allclose(everything(cspl.fit(STATUS + formula, parts, **options)), expected, rtol=1e-5)


def test_stratified_cr2_is_unbiased_and_has_the_moments_that_it_claims():
    """In a linear model the sandwich is a quadratic form in the errors, found here cell by cell."""
    rng, strata = np.random.default_rng(3), np.array([0, 0, 1, 1, 1, 2, 2])
    psu = np.repeat(np.arange(7), [1, 2, 3, 1, 2, 2, 3])
    rows = np.c_[np.ones(14), rng.normal(size=7)[psu], rng.normal(size=14)]
    inverse = np.linalg.inv(rows.T @ rows)
    form = Sampling(Clustering("psu"), np.array([2.0, 4, 2])).form(strata)  # one PSU has no rows

    def corrected(errors):
        both = np.c_[rows, errors - rows @ inverse @ rows.T @ errors]
        sums = np.array([both[psu == g].T @ rows[psu == g] for g in range(7)])
        leverages = small_sample.Leverages.of(inverse, sums)
        return small_sample.Correction(leverages, form), leverages.root

    unit, quadratic = np.eye(14), np.empty((14, 14))
    for i, j in itertools.product(range(14), repeat=2):
        plus, minus = (corrected(unit[i] + s * unit[j])[0].sandwich[1, 1] for s in (1, -1))
        quadratic[i, j] = (plus - minus) / 4
    assert_allclose(quadratic.trace(), inverse[1, 1], rtol=1e-5)
    correction, root = corrected(unit[0])
    assert_allclose(correction._noise(root[1:2]), 2 * np.square(quadratic).sum())


def degrees_of_freedom(table):
    """Of a t interval, from its half-widths at two levels."""
    wide, narrow = (np.ptp(table(level)[["lower", "upper"]].iloc[0]) for level in (0.99, 0.5))
    return optimize.brentq(
        lambda df: np.divide(*stats.t.ppf([0.995, 0.75], df)) - wide / narrow, 1, 1e4
    )


def test_each_prediction_has_the_degrees_of_freedom_of_its_own_clusters():
    data = clustered(43, 60).eval("treated = 1.0 * (g < 4)")
    fit = cspl.fit(STATUS + "x + treated", data, cluster="g")
    few, many = (
        degrees_of_freedom(
            lambda level, k=k: fit.predict({"x": 0, "treated": k}, 10, "link", level)
        )
        for k in (1, 0)
    )
    assert 2.8 < few < 3.5
    assert 25 < many < 42


def test_pools_of_many_clusters_give_nearly_their_own_correction(monkeypatch):
    data = clustered(400, 10).eval("treated = 1.0 * (g < 5)")
    pooled = cspl.fit(STATUS + "x + treated", data, cluster="g")
    monkeypatch.setattr(small_sample, "_MOST_CLUSTERS", 400)
    exact = cspl.fit(STATUS + "x + treated", data, cluster="g")
    assert exact.wald_test("treated").df_denom < 4.5
    assert_allclose(pooled.bse, exact.bse, rtol=0.005)
    assert_allclose(pooled.conf_int().diff(axis=1), exact.conf_int().diff(axis=1), rtol=0.01)


def test_a_smooth_keeps_its_test_however_noisy_its_sandwich(monkeypatch):
    data, formula = clustered(20, 30), STATUS + "x + s(u, knots=2)"
    monkeypatch.setattr(small_sample.Correction, "_of_curve", lambda *_: 1.0)
    test = cspl.fit(formula, data, cluster="g", smoothing={"s(u)": 0}).summary().smooths.iloc[1]
    assert test["pvalue"] == pytest.approx(stats.f.sf(test["statistic"], 5, 1))


def test_many_levels_are_tested_without_their_moments(monkeypatch):
    data, formula = clustered(30, 40), STATUS + "x + C(level)"
    exact = cspl.fit(formula, data, cluster="g").wald_test("C(level)")
    monkeypatch.setattr(small_sample, "_MOST_JOINT", 1)
    rough = cspl.fit(formula, data, cluster="g").wald_test("C(level)")
    assert exact.df_denom / 3 < rough.df_denom < exact.df_denom


def test_the_correction_fades_without_a_jump():
    data, widths = clustered(130, 12, rho=0.05), []
    for count in range(20, 131, 5):
        fit = cspl.fit(STATUS + "C(level)", data[data["g"] < count], cluster="g", smoothing=np.inf)
        widths.append(np.mean((fit.conf_int()["upper"] - fit.params) / fit.bse))
    assert_allclose(widths[-1], stats.t.ppf(0.975, 129))
    assert (np.diff(widths) < 0).all()
    assert np.diff(widths[4:]).min() > -0.035


@pytest.mark.parametrize(("count", "treated"), [(30, 1), (30, 2), (400, 1), (400, 2)])
def test_an_effect_of_very_few_clusters_gets_a_warning(count, treated):
    data = clustered(count, 20).eval(f"treated = 1.0 * (g < {treated})")
    with pytest.warns(UserWarning, match="few clusters of 'g' inform 'treated', too few"):
        cspl.fit(STATUS + "x + treated", data, cluster="g")


@pytest.mark.parametrize("versus", [None, {"x": 0}])
@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"survey": SURVEY}])
def test_a_population_adds_the_variance_of_its_mean(tmp_path, options, versus):
    data = clustered(40, 20).eval("x = x + u")
    fit = cspl.fit(STATUS + "x", data, link="po", **options)
    weights = data["w"] if "survey" in options else np.ones(800)
    risks = fit.predict(data, 10)["estimate"]
    risks -= 0 if versus is None else fit.predict(versus, 10)["estimate"][0]
    mean = np.average(risks, weights=weights)
    totals = (weights * (risks - mean) / weights.sum()).groupby(
        data["g"] if options else data.index
    )
    totals = totals.sum().to_numpy().reshape((20, 2) if "survey" in options else (1, -1))
    variance = (totals.shape[1] * totals.var(axis=1, ddof=1)).sum()
    reach = stats.t.ppf(0.975, totals.size - len(totals)) * np.sqrt(variance)
    reach /= mean * (1 - mean) if versus is None else 1

    def half_width(fit, population):
        row = fit.standardize(data, 10, versus=versus, population=population).iloc[0]
        assert_allclose(row["estimate"], mean)
        ends = row[["lower", "upper"]].to_numpy()
        return np.ptp(ends if versus else np.log(ends / (1 - ends))) / 2

    fit.save(tmp_path / "model.json")
    explicit = options.get("survey") or (data["g"] if options else np.arange(800))
    for model, drawn in [(fit, True), (fit, explicit), (cspl.load(tmp_path / "model.json"), True)]:
        assert_allclose(half_width(model, drawn), np.hypot(half_width(fit, False), reach))


def test_a_population_counts_the_subjects_of_weighted_rows():
    data = clustered(200, 1).assign(n=np.arange(200) % 3 + 1)
    fit, people = cspl.fit(STATUS + "x", data, weights="n"), data.loc[data.index.repeat(data["n"])]
    expected = fit.standardize(people.drop(columns="n"), [5, 10], population=True)
    for weights in (None, "n"):
        assert_allclose(fit.standardize(data, [5, 10], weights=weights, population=True), expected)


def test_a_population_that_cannot_be_read():
    data = clustered(40, 10)
    named, unnamed = (cspl.fit(STATUS + "x", data, cluster=c) for c in ("g", data["g"]))
    for fit, cohort, options, message in [
        (unnamed, data, {}, "does not know the columns"),
        (named, data.drop(columns="g"), {}, "'g'"),
        (named, data.assign(g=data["g"].mask(data.index == 3)), {}, "Ids are missing in 'g'"),
        (named, data.assign(g=1), {}, "two clusters"),
        (named, data[10:], {"population": SURVEY}, "only one PSU"),
        (named, data, {"population": SURVEY, "weights": "w"}, "leave out 'weights'"),
        (cspl.fit(STATUS + "x", data), data, {"weights": "w"}, "not whole numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.standardize(cohort, 10, **{"population": True} | options)
