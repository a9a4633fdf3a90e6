"""The likelihood, its derivatives and the predictions, against brute force along each life."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dense_sera as dense

import cspl
from cspl._api.engine import fit_study
from cspl._api.study import open_study
from cspl._ext.lives import Lives, binomial_sums
from cspl._inference.bands import WaldBands
from cspl._likelihoods import sera
from cspl._model.quantities import fitted
from cspl._model.subjects import Subjects
from cspl._options import Options
from cspl._terms.lanes import combine

DATA = dense.survey(1, (1995, 2020), rate=0.02, trend=-0.02, accuracy=(0.9, 0.96), step=5)
TESTS = ", sensitivity=validated(45, 50), specificity=validated(190, 200)"
MODELS = {
    "period": ("", "x + period(year)", {}),
    "period, po, strata": ("", "x + period(year) + strata(city)", {"link": "po"}),
    "period, constant": (", sensitivity=0.9", "x + period(year)", {"baseline": "constant"}),
    "reversion, constant": (", reversion='estimate'", "x", {"baseline": "constant"}),
    "reversion, probit": (", reversion=0.02", "x", {"link": "probit"}),
    "validated": (TESTS, "x + strata(city)", {"link": 0.5}),
    "specificity": (", specificity=validated(190, 200)", "x", {"baseline": "constant"}),
    "all": (TESTS + ", reversion='estimate'", "x + period(year)", {"link": 0.3, "knots": 1}),
}


@functools.cache
def fit_of(name, **more):
    arguments, terms, options = MODELS[name]
    options = Options.parse(options | more | {"n_jobs": 1})
    formula = f"current_status(age, positive, tested{arguments}) ~ {terms}"
    study = open_study(formula, DATA.assign(home=np.arange(len(DATA))), options)
    found = fit_study(study, options)
    return found, cspl.Result(found.estimate, study.encoder)


def brute(estimate, raw):
    """Each row's prevalence, force and chance of a positive; and the validations' likelihood."""
    basis = estimate.basis
    curves = [
        dense.spline(own.breaks, own.degree, raw[where])
        for own, where in zip(basis.splines, basis.slices, strict=True)
    ]
    period = curves.pop() if "period(year)" in basis.names else None
    lone = {t.label: raw[t.start] for t in basis.terms if t.size == 1 and not t.names}
    effects = (DATA.x.to_numpy() - basis.terms[-1].centres[0]) * raw[-1]
    found = np.zeros((2, len(DATA)))
    for stratum, eta in enumerate(curves):
        rows = ((DATA.city == stratum) | (len(curves) == 1)).to_numpy()
        lives = DATA.age[rows], eta, effects[rows], DATA.year[rows], period
        found[:, rows] = dense.prevalence(*lives, lone.get("reversion", 0), estimate.link.spec)
    misses = lone.get("sensitivity", 0.1 * (estimate.sample.has_test_error and not lone))
    alarms, apart = lone.get("specificity", 0), 0
    if "specificity" in lone:
        apart = dense.binomial(alarms, 10, 200)
        apart += dense.binomial(misses, 5, 50) if "sensitivity" in lone else 0
    return *found, (1 - misses) * found[0] + alarms * (1 - found[0]), apart


def row_logliks(estimate, raw):
    """The validations' is last."""
    *_, chance, apart = brute(estimate, raw)
    return np.r_[dense.binomial(chance, DATA.positive, DATA.tested), apart]


def differences(function, point, directions, step=1e-6):
    return np.array(
        [(function(point + step * d) - function(point - step * d)) / 2 / step for d in directions]
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_the_predictions_are_those_of_brute_force(name):
    estimate, fit = fit_of(name)[0].estimate, fit_of(name)[1]
    assert fit.converged
    assert fit.llf == pytest.approx(row_logliks(estimate, estimate.coefficients).sum(), abs=5e-3)
    prevalence, force, *_ = brute(estimate, estimate.coefficients)
    assert_allclose(fit.predict(DATA)["estimate"], prevalence, rtol=1e-3)
    assert_allclose(fit.predict(DATA, kind="hazard")["estimate"], force, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_the_score_and_the_information_are_those_of_finite_differences(name):
    found = fit_of(name)[0]
    problem, estimate, directions = found.problem, found.estimate, found.problem.design.transform.T
    theta = (found.solution.theta + problem.design.start(problem.link)) / 2
    raw, sums = problem.coefficients(theta), problem.evaluate(theta)
    information, score = directions @ sums.information @ directions.T, directions @ sums.score
    errors = np.sqrt(information.diagonal())
    own = differences(lambda t: problem.evaluate(t).loglik, theta, np.eye(theta.size))
    assert_allclose(score / errors, own / errors, atol=1e-5)

    slopes = differences(lambda raw: brute(estimate, raw)[2], raw, directions)
    chance = brute(estimate, raw)[2]
    weights = DATA.tested.to_numpy() / chance / (1 - chance)
    expected = (slopes * weights) @ slopes.T
    by_brute = slopes @ (weights * (DATA.positive / DATA.tested - chance))
    for term in estimate.basis.terms:
        if hasattr(term, "counts"):
            right, rate = term.counts.correct, raw[term.start]
            wrong, along = term.counts.tested - right, directions[:, term.start]
            by_brute += along * (wrong / rate - right / (1 - rate))
            expected += np.outer(along, along) * (wrong / rate**2 + right / (1 - rate) ** 2)
    assert_allclose(score / errors, by_brute / errors, atol=0.01)
    assert_allclose(*(own / np.outer(errors, errors) for own in (information, expected)), atol=5e-3)


@pytest.mark.parametrize("name", ["period, constant", "reversion, probit", "all"])
@pytest.mark.parametrize("kind", ["link", "hazard"])
def test_bands_follow_the_derivatives_of_the_predictions(name, kind):
    estimate, encoder = fit_of(name)[0].estimate, fit_of(name)[1]._encoder
    covariates = encoder.covariates(cspl._formula.as_frame(DATA[-3:], DATA.columns))[0]
    quantity = Subjects(estimate.basis, covariates).prediction(kind, 0, np.log([[3.0, 12.0]]))
    linear, directions = quantity.linearised(estimate), fit_of(name)[0].problem.design.transform.T
    found = sum(factor * combine(lanes, directions) for factor, lanes in linear.gradient)
    value = quantity.values(fitted(estimate))
    expected = differences(
        lambda raw: quantity.values(fitted(replace(estimate, coefficients=raw))),
        estimate.coefficients,
        directions,
    )
    assert_allclose(found * value / linear.centre, expected, atol=1e-6)
    assert_allclose(WaldBands(estimate, 0.95).of(quantity)[0], value)


def test_the_sandwich_adds_the_validation_to_the_clusters_scores():
    found = fit_of("all", cluster="home")[0]
    estimate, directions = found.estimate, np.eye(found.estimate.basis.size)
    scores = differences(
        lambda raw: row_logliks(estimate, raw)[:-1], estimate.coefficients, directions
    )
    expected = np.cov(scores) * len(DATA)
    for term in estimate.basis.terms:
        if hasattr(term, "counts"):
            expected[term.start, term.start] += term.evidence(estimate.coefficients)[2]
    errors = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(found.dependence.spread.meat / errors, expected / errors, atol=0.01)


def test_rows_taken_in_runs_give_the_same_fit(monkeypatch):
    formula = "current_status(age, positive, tested, reversion=0.02) ~ x + period(year)"
    data = dense.survey(2, (2000, 2020), rate=0.02)
    whole = cspl.fit(formula, data, baseline="constant")
    monkeypatch.setattr(sera, "_CELLS", 1)
    runs = cspl.fit(formula, data, baseline="constant")
    assert_allclose([runs.llf, *runs.params, *runs.bse], [whole.llf, *whole.params, *whole.bse])


def test_the_kernels_refuse_arrays_that_do_not_match():
    edges, first, one, cubics = np.arange(2), np.zeros(1, np.intp), np.ones(1), np.zeros((1, 4, 4))
    with pytest.raises(ValueError, match="spans do not match"):
        Lives(2, False, edges, first + 2, one, one, cubics)
    lives = Lives(2, False, edges, first, one, one, cubics)
    for stratum, order, rate in ((1, 0, -1), (np.nan, 0, -1), (0, 1, -1), (0, 0, 2)):
        rows = np.array([[stratum], [0.0], [0.0]])
        with pytest.raises(ValueError, match="lives do not match"):
            lives.follow(np.zeros(2), rows, first + order, one, 4, 0, rate, 0, None)
    with pytest.raises(ValueError, match="do not match"):
        binomial_sums(np.ones((6, 1)), np.ones((1, 5)), 2, -1, 1.0, None, True)
