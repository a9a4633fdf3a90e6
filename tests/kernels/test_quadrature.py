"""Clusters' integrals against the trapezium rule, and their derivatives against differences."""

import functools

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm
from support.dense_rows import alpha_of, problem_of

from cspl import _ext

pytestmark = pytest.mark.usefixtures("instruction_set")

SIZES = [1, 2, 3, 4, 150, 2, 7, 1]  # one cluster is larger than a batch
CLUSTERS = np.random.default_rng(0).permutation(np.repeat(np.arange(len(SIZES)), SIZES))
COUNTS = np.array([1, 2, 1, 0, 1, 1, 0.5, 1])


def prepare(kind):
    """A block, and coefficients whose last is the SD."""
    rng, size = np.random.default_rng(1), CLUSTERS.size
    time, form = rng.uniform(0.2, 3, size), np.arange(size) % 4
    data = {"time": time, "status": form % 2.0}
    if kind == "misclassified":
        data |= {"se": rng.uniform(0.8, 1, size), "sp": rng.uniform(0.8, 1, size)}
    elif kind == "mixed":
        right = np.choose(form, [time, np.inf, time, time + rng.uniform(0.05, 1, size)])
        data = {"left": np.where(form == 0, 0, time), "right": right, "weight": 1.0 + form % 3}
    data |= {"z0": rng.normal(size=size), "w0": rng.normal(size=size)}
    problem = problem_of(data, knots=1)
    raw = rng.normal(0, 0.2, problem.design.basis.size + 1)
    eta = problem.design.basis.baseline.where
    raw[eta], raw[-1] = np.cumsum(0.3 + np.abs(raw[eta])) - 2, 1.3
    return problem.blocks.parts[0], raw


def groups_of(block, raw):
    return [own.units(raw[:-1], own.in_block(CLUSTERS)) for own in block.segments]


@functools.cache
def rule(n_nodes):
    nodes, weights = hermegauss(n_nodes)
    return nodes, np.log(weights / weights.sum())


def integrate(block, raw, link, n_nodes):
    model = raw.size, raw.size - 1, raw[-1], alpha_of(link)
    return _ext.irls.Quadrature(groups_of(block, raw), COUNTS, *model, *rule(n_nodes))


def differences(function, raw, step=1e-5):
    steps = step * np.eye(raw.size)
    return np.array([function(raw + h) - function(raw - h) for h in steps]) / (2 * step)


@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("kind", ["status", "misclassified", "mixed"])
def test_integrals_and_their_derivatives(kind, link):
    block, raw = prepare(kind)
    u = np.linspace(-8, 8, 641)
    logs = np.tile(norm.logpdf(u) + np.log(u[1] - u[0]), (len(SIZES), 1))
    for code, clusters, predictors, *_, outcomes in groups_of(block, raw):
        columns = np.ones((6, clusters.size, u.size))
        columns[0] = predictors[:, :1] + raw[-1] * u
        columns[1] = predictors[:, -1:] + raw[-1] * u * (code == 2)
        for place, own in enumerate(outcomes, 2):
            columns[place] = 1 if own is None else own[:, None]
        rows = _ext.irls.row_logliks(code, alpha_of(link), columns.reshape(6, -1))
        np.add.at(logs, clusters, rows.reshape(-1, u.size))
    totals = logsumexp(logs, axis=1)
    chances = np.exp(logs - totals[:, None])

    found = integrate(block, raw, link, 201)
    assert_allclose(found.loglik, COUNTS @ totals, rtol=1e-8)
    assert_allclose(found.posterior[:, 0], chances @ u, atol=1e-5)
    assert_allclose(found.posterior[:, 1], chances @ u**2 - (chances @ u) ** 2, atol=1e-5)
    mean, variance = found.sums()
    slopes = differences(lambda at: integrate(block, at, link, 201).sums()[0, -1], raw)
    assert_allclose((mean - variance)[:-1], -slopes, atol=1e-5 * np.abs(slopes).max())

    # However poor the rule, the score is the derivative of its value.
    score = differences(lambda at: integrate(block, at, link, 3).loglik, raw)
    assert_allclose(integrate(block, raw, link, 3).sums()[0, -1], score, atol=1e-4)


def test_a_mode_is_found_far_down_an_exponential():
    """Survivors at a predictor of 150, whom delayed entry can select from a wide distribution."""
    block, raw = prepare("status")
    (units,) = groups_of(block, raw)
    units = units._replace(predictors=np.full_like(units.predictors, 150), outcomes=(None,) * 4)
    found = _ext.irls.Quadrature([units], COUNTS, raw.size, raw.size - 1, 12.0, 0.0, *rule(109))
    u, step = np.linspace(-20, -10, 2001, retstep=True)
    logs = norm.logpdf(u) - np.outer(SIZES, np.exp(150 + 12 * u))
    assert_allclose(found.loglik, COUNTS @ logsumexp(logs, axis=1, b=step), rtol=1e-6)


def test_arrays_that_disagree_are_refused():
    block, raw = prepare("status")
    (group,) = groups_of(block, raw)
    for place, wrong in ((0, 2), (1, CLUSTERS + 1), (3, group[3][::-1].copy()), (4, group[4] + 99)):
        spoiled = (*group[:place], wrong, *group[place + 1 :])
        with pytest.raises(ValueError, match="do not agree"):
            _ext.irls.Quadrature([spoiled], COUNTS, raw.size, 0, 1.0, 0.0, np.zeros(1), np.zeros(1))
