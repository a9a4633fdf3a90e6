"""The p x p work against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space
from support.dense_solvers import best_step

from cspl import _ext

pytestmark = pytest.mark.usefixtures("instruction_set")

SHAPES = {  # raw sizes of the monotone curves and of the others, and the linear count
    "constant": ([1], [], 0),
    "line": ([2], [2], 1),
    "eta alone": ([9], [], 0),
    "usual": ([12], [12, 7], 3),
    "strata": ([8, 1, 17, 5], [9], 2),
    "strata alone": ([6, 7], [], 0),
    "wide": ([44], [44, 33], 70),
    "lapack": ([10], [12], 400),
    "lapack with strata": ([7, 9], [12], 400),
}


class Case:
    """A random quadratic model, whose unconstrained maximum is monotone or not."""

    def __init__(self, shape, is_monotone, seed=0, is_general=False):
        rng = np.random.default_rng(seed)
        etas, smooths, n_linear = SHAPES[shape]
        widths = etas + [size - 1 for size in smooths]
        self.transforms = [
            np.ascontiguousarray(np.linalg.qr(rng.normal(size=(rows, columns)))[0])
            for rows, columns in zip(etas + smooths, widths, strict=True)
        ]
        roots = [rng.normal(size=(width + 3, max(width - 2, 0))) for width in widths]
        self.penalties = [root.T @ root for root in roots]
        self.smoothing = rng.uniform(0.001, 0.01, len(widths)) * (1 if is_monotone else 100)
        self.T = block_diag(*self.transforms, np.eye(n_linear))
        starts = np.cumsum([0, *widths])
        self.penalised = [
            slice(s, s + len(p)) for s, p in zip(starts, self.penalties, strict=False)
        ]
        self.P = np.zeros((self.T.shape[1],) * 2)
        for where, value, penalty in zip(
            self.penalised, self.smoothing, self.penalties, strict=True
        ):
            self.P[where, where] = value * penalty

        owner = np.repeat(np.arange(len(etas)), etas)
        design = rng.normal(size=(3 * len(self.T) + 40 * len(etas), len(self.T)))
        design[:, : owner.size] *= np.arange(len(design))[:, None] % len(etas) == owner
        self.rises = np.diff(self.T[: owner.size], axis=0)[np.diff(owner) == 0]
        raw = np.r_[np.arange(owner.size) - owner.size / 2, np.zeros(len(self.T) - owner.size)]
        self.theta = self.T.T @ raw * (1 if is_monotone else 0.01)
        noise = rng.normal(0, 0.01 if is_monotone else 1, len(self.T))
        self.sums = np.vstack([design.T @ design, design.T @ design @ noise])
        self.H = self.T.T @ self.sums[:-1] @ self.T
        self.gradient = self.T.T @ self.sums[-1] - self.P @ self.theta
        lower = np.flatnonzero(np.diff(owner) == 0)
        indices, weights = lower[:, None] + [0, 1], np.tile([-1.0, 1.0], (lower.size, 1))
        if is_general:  # three coefficients each, across the blocks
            indices = rng.integers(0, sum(etas + smooths), (2 * sum(widths) // 3, 3))
            weights = rng.normal(size=indices.shape)
            self.rises = np.einsum("ki,kij->kj", weights, self.T[indices])
            sign = -np.sign(self.rises @ np.linalg.solve(self.H + self.P, self.gradient))[:, None]
            weights, self.rises = sign * weights, sign * self.rises  # each opposes the free step
        penalties = list(zip(starts, self.penalties, strict=False))
        self.model = _ext.quadratic.Quadratic(
            self.transforms, len(etas), n_linear, penalties, indices, weights
        )
        self.model.load(self.theta, self.sums)

    def check(self, step, active):
        model, total = self.model, self.H + self.P
        assert model.n_active == len(active)
        assert_allclose(model.step(), step, atol=1e-9)
        assert_allclose(model.decrement, step @ total @ step, rtol=1e-8)
        inverse, target = np.linalg.inv(total), self.theta + step
        free = null_space(active) if len(active) else None
        within = inverse if free is None else free @ np.linalg.solve(free.T @ total @ free, free.T)
        for where, found in zip(self.penalised, model.penalty_statistics(), strict=True):
            own, pull = self.P[where, where], self.P[where, where] @ target[where]
            kept = np.eye(len(own)) - inverse[where, where] @ own
            expected = np.trace(kept), np.trace(kept @ kept), target[where] @ pull
            assert_allclose(found, (*expected, pull @ within[where, where] @ pull), atol=1e-9)
        assert_allclose(model.covariance(), self.T @ inverse @ self.T.T, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_an_inactive_constraint_leaves_the_newton_step(shape):
    case = Case(shape, is_monotone=True)
    case.model.solve(case.smoothing)
    case.check(np.linalg.solve(case.H + case.P, case.gradient), [])
    assert_allclose(case.model.expand(case.theta), case.T @ case.theta, atol=1e-12)
    roughness = case.model.roughness(case.theta, case.smoothing)
    assert_allclose(roughness, case.theta @ case.P @ case.theta)
    free = np.diag(case.P) == 0
    assert_allclose(case.model.unpenalised_information(), case.H[free][:, free], atol=1e-9)


@pytest.mark.parametrize("shape", list(SHAPES)[2:])
@pytest.mark.parametrize("is_general", [False, True])
def test_the_constrained_step_solves_the_quadratic_programme(shape, is_general):
    for seed in range(1 if SHAPES[shape][2] > 50 else 8):
        case = Case(shape, is_monotone=False, seed=seed, is_general=is_general)
        upper, slack = np.linalg.cholesky(case.H + case.P).T, case.rises @ case.theta
        step = best_step(upper, case.gradient, case.rises, slack)
        active = case.rises[slack + case.rises @ step < 1e-9]
        assert len(active)
        case.model.solve(case.smoothing)
        case.check(step, active)
        pulls = case.model.multipliers()
        balance = (
            case.gradient - (case.H + case.P) @ step + case.rises[[*pulls]].T @ [*pulls.values()]
        )
        assert_allclose(balance, 0, atol=1e-7 * np.abs(case.gradient).max())
        case.model.solve(case.smoothing, False)
        case.check(np.linalg.solve(case.H + case.P, case.gradient), [])


@pytest.mark.parametrize("n_linear", [3, 400])
def test_overlapping_penalties_share_their_degrees_of_freedom(n_linear):
    rng, size = np.random.default_rng(0), 25 + n_linear
    diagonals = np.zeros((2, size))
    diagonals[0, 5:18], diagonals[1, 9:22] = rng.uniform(1, 50, (2, 13))
    design, theta = rng.normal(size=(2 * size, size)), np.zeros(size)
    information, score = design.T @ design, rng.normal(size=size)
    penalties = [(0, np.empty((0, 0))), *((5, own[5:22]) for own in diagonals)]
    none = np.empty((0, 2), np.intp), np.empty((0, 2))
    model = _ext.quadratic.Quadratic([np.eye(5), np.eye(20)], 1, n_linear, penalties, *none)
    model.load(theta, np.vstack([information, score]))

    def expected(weights, j):
        own, total = weights[j] * diagonals[j], weights @ diagonals
        inverse = np.linalg.inv(information + np.diag(total))
        pull = own * (inverse @ score)
        edf = (own[5:22] / total[5:22]).sum() - own @ inverse.diagonal()
        return edf, pull @ inverse @ score, pull @ inverse @ pull

    weights = np.array([0.7, 4.0])
    model.solve([0, *weights])
    total = information + np.diag(weights @ diagonals)
    assert_allclose(model.step(), np.linalg.solve(total, score), atol=1e-12)
    assert_allclose(model.roughness(score, [0, *weights]), weights @ diagonals @ score**2)
    assert len(model.unpenalised_information()) == size - 17
    for j, (edf, squared, *others) in enumerate(model.penalty_statistics()[1:]):
        assert_allclose((edf, *others), expected(weights, j))
        up, down = (expected(weights * np.exp(h * np.eye(2)[j]), j)[0] for h in (1e-4, -1e-4))
        assert_allclose(squared - edf, (up - down) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize("shape", ["usual", "strata", "lapack"])
def test_a_model_recovers_from_wild_values(shape):
    case = Case(shape, is_monotone=True)
    model = case.model
    for wild in (np.nan, np.inf, 0.0, -1.0):
        for sums, smoothing in [(wild, case.smoothing), (case.sums, case.smoothing * 0 + wild)]:
            model.load(-case.theta, np.zeros(case.sums.shape) + sums)
            model.solve(smoothing)
            model.penalty_statistics()
            model.covariance()
    model.load(case.theta, case.sums)
    model.solve(case.smoothing)
    case.check(np.linalg.solve(case.H + case.P, case.gradient), [])


def test_mismatched_shapes_are_refused():
    case = Case("usual", is_monotone=True)
    model, new, square = case.model, _ext.quadratic.Quadratic, np.eye(4)
    pair, rise = np.array([[0, 1]]), np.array([[-1.0, 1.0]])
    for function, *arguments in [
        (new, [], 1, 0, [], pair, rise),
        (new, [square], 0, 0, [], pair, rise),
        (new, [square], 2, 0, [], pair, rise),
        (new, [square], 1, -1, [], pair, rise),
        (new, [square[:3]], 1, 0, [], pair, rise),
        (new, [square], 1, 0, [(0, np.eye(5))], pair, rise),
        (new, [square], 1, 0, [(0, square[:3])], pair, rise),
        (new, [square], 1, 0, [(-1, np.eye(2))], pair, rise),
        (new, [square], 1, 0, [(0, np.eye(2)), (1, np.eye(2))], pair, rise),
        (new, [square], 1, 0, [(0, np.ones(2)), (1, np.ones(2))], pair, rise),
        (new, [square], 1, 0, [(0, np.ones(2)), (0, np.ones(5))], pair, rise),
        (new, [square], 1, 0, [(0, np.eye(2)), (0, np.ones(2))], pair, rise),
        (new, [square, square], 2, 0, [(3, np.eye(2))], pair, rise),
        (new, [square], 1, 2, [], pair + 3, rise),
        (new, [square], 1, 0, [], pair - 1, rise),
        (new, [square], 1, 0, [], pair, np.ones((2, 2))),
        (model.expand, case.theta[1:]),
        (model.roughness, case.theta[1:], case.smoothing),
        (model.load, case.theta[1:], case.sums),
        (model.load, case.theta, case.sums[1:]),
        (model.load, case.theta, case.sums[:, 1:].copy()),
    ]:
        with pytest.raises(ValueError):
            function(*arguments)
    with pytest.raises((ValueError, IndexError)):
        model.solve(case.smoothing[1:])
