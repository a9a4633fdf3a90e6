"""The accelerations leave the answer as it is, so only the number of passes shows that they work.

Each bound lies between the passes taken and those taken with one acceleration switched off.
"""

import numpy as np
import pytest

import cspl

TOL = 1e-6


def passes(seeds, n, scenario="S1", visits=None):
    response = "interval(left, right)" if visits else "current_status(time, status)"
    samples = (cspl.simulate(scenario, n, seed=seed, visits=visits) for seed in seeds)
    fits = [cspl.fit(f"{response} ~ z1 + z2 + s(w1) + s(w2)", data, tol=TOL) for data in samples]
    assert all(fit.converged for fit in fits)
    return sum(fit.n_passes for fit in fits)


def test_smoothing_is_interleaved_and_near_steps_get_a_secant_correction():
    assert passes(range(20), 400) <= 300  # 274; 329 without the secant, and 975 in nested loops


def test_far_steps_are_stretched_and_the_last_needs_no_pass_to_confirm_it():
    assert passes(range(40), 400, visits=3) <= 301  # 290; 325 unstretched, and 313 if confirmed


@pytest.mark.parametrize("term", ["arm", "tv(arm)"])
def test_long_steps_leave_every_event_of_a_wave_some_density(term):
    def wave(rng, n=3000):
        arm = np.arange(n) % 2
        onset, end = np.where(rng.random(n) < 0.05, rng.normal(200, 15, n), np.inf), 205 + 160 * arm
        return {"arm": arm, "l": np.minimum(onset, end), "r": np.where(onset <= end, onset, np.inf)}

    fits = [cspl.fit(f"interval(l, r) ~ {term}", wave(np.random.default_rng(k))) for k in range(20)]
    assert all(fit.converged for fit in fits)
    assert sum(fit.n_passes for fit in fits) <= 360  # 247 and 298; 426 and 472 in whole steps


def test_large_data_start_from_a_fit_to_a_sample():
    assert passes(range(6), 40_000) <= 47  # 42; 53 from a cold start


def test_where_the_fast_scheme_stalls_newton_steps_take_over():
    assert passes([3, 78, 110], 60, "S2") <= 550  # 337; 832 by Fisher scoring


@pytest.mark.parametrize("seed", [0, 1, 16, 24])
def test_a_wave_that_an_early_update_made_straight_is_found_again(seed):
    """In these samples a straight line is a second fixed point of the smoothing."""
    rng, n = np.random.default_rng(seed), 300
    z, w, time = rng.normal(size=n), rng.uniform(-1, 1, n), rng.uniform(0.5, 5, n)
    status = rng.exponential(size=n) < 0.3 * time * np.exp(2 * z + 0.6 * np.sin(9 * w))
    assert cspl.fit_arrays(cspl.current_status(time, status), z, w, tol=TOL).edf["s(w1)"] > 4
