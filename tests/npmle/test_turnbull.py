"""The estimator on arrays, against dense programs that know nothing of innermost intervals."""

import numpy as np
import pytest
from scipy import optimize

from cspl._ext.emicm import climb
from cspl._npmle.turnbull import turnbull


def sample(seed, n, late):
    """Every kind of row, on a coarse grid so that bounds, exact times and entries tie."""
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 12, n).astype(float)
    left, right = time - rng.integers(1, 5, n), time + rng.integers(0, 4, n)
    kind = rng.choice(4, n, p=rng.dirichlet(np.ones(4)))
    left[kind == 0], right[kind == 1] = -np.inf, np.inf
    left[kind == 2] = right[kind == 2] = time[kind == 2]
    entry = np.where(rng.random(n) < 0.6 * late, time - rng.integers(1, 8, n), -np.inf)
    return np.maximum(left, entry), right, rng.uniform(0.2, 3, n), entry


GRID = np.arange(-8, 17, 0.5)


def holding(left, right):
    left, right = left[:, None], right[:, None]
    return ((left < GRID) | (left == right) & (left == GRID)) & (right >= GRID)


@pytest.mark.parametrize("seed", range(40))
def test_no_distribution_on_a_fine_grid_is_more_likely(seed):
    left, right, weights, _ = sample(seed, 5 + 3 * seed, late=False)
    fit = turnbull(left, right, weights)
    mass = np.diff(fit.cdf(GRID[:-1]), prepend=0, append=1)
    holds = holding(left, right)
    chance = holds @ mass
    assert fit.converged
    assert fit.llf == pytest.approx(weights @ np.log(chance), abs=1e-9)
    # By concavity, this derivative towards each point bounds what any distribution could gain.
    assert ((weights / chance) @ holds).max() - weights.sum() < 1e-5


@pytest.mark.parametrize("seed", range(40))
def test_delayed_entry_matches_a_general_optimiser(seed):
    left, right, weights, entry = sample(seed, 5 + 2 * seed, late=True)
    ends = holding(left, right)
    survives = (entry[:, None] < GRID) & (ends.cumsum(axis=1) == 0)
    finite = right < np.inf

    def loss(hazard):
        span = ends[finite] @ hazard + 1e-12
        value = weights @ survives @ hazard - weights[finite] @ np.log(-np.expm1(-span))
        odds = np.exp(-span) / -np.expm1(-span)
        return value, weights @ survives - (weights[finite] * odds) @ ends[finite]

    best = optimize.OptimizeResult(x=np.full(GRID.size, 0.1))
    for method, tolerance in (("SLSQP", 1e-12), ("L-BFGS-B", 1e-15)):  # the first can stop early
        best = optimize.minimize(
            loss,
            best.x,
            jac=True,
            bounds=[(0, 40)] * GRID.size,
            method=method,
            options={"ftol": tolerance, "maxiter": 1000},
        )
    fit = turnbull(left, right, weights, entry)
    assert fit.converged
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5)


def test_an_entry_time_closes_an_innermost_interval():
    # Turnbull's own interval (1, 5] would make the late entrants' survival more surprising.
    fit = turnbull(np.array([1.0, 6]), np.array([5, np.inf]), entry=np.array([-np.inf, 3]))
    assert (fit.left[0], fit.right[0], fit.llf) == (1, 3, 0)


def test_a_mass_can_be_placed_anywhere_inside_its_interval():
    fit = turnbull(np.array([-np.inf, 4, 7, 9]), np.array([2, 6, 7, np.inf]))
    times = [0.5, 1, 2, 4, 4.5, 5, 6, 7, 9, 10]
    assert 4 * fit.cdf(times, "left") == pytest.approx([1, 1, 1, 1, 2, 2, 2, 3, 3, 4])
    assert 4 * fit.cdf(times) == pytest.approx([0, 1, 1, 1, 1, 2, 2, 3, 3, 3])
    assert 4 * fit.cdf(times, "right") == pytest.approx([0, 0, 1, 1, 1, 1, 2, 3, 3, 3])


def test_the_kernel_refuses_a_range_outside_the_jumps():
    with pytest.raises(ValueError, match="range"):
        climb(
            np.ones(2), np.ones(2), np.array([0]), np.array([3]), np.ones(1), np.zeros(2), 1e-8, 1
        )
