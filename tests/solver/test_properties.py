"""What must not change a fit, and what every fit must satisfy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.dense_links import LINKS
from support.dense_rows import problem_of
from support.dense_samples import (
    assert_same_fit,
    by_arrays,
    by_formula,
    dipping_sample,
    interval_sample,
    rows_of,
    status_sample,
)

import cspl
from cspl._fitting.solve import solve
from cspl._options import Options

seeds, links, sizes = st.integers(0, 2**32 - 1), st.sampled_from(LINKS), st.integers(200, 500)
status_samples = st.builds(status_sample, sizes, seeds) | st.builds(dipping_sample, sizes, seeds)
samples = status_samples | st.builds(interval_sample, sizes, seeds)
factors = st.floats(-6, 6).map(lambda power: 10**power)
affine_maps = st.tuples(factors, st.sampled_from([-1, 1]), st.floats(-1000, 1000))


@given(samples, links, st.sampled_from(["auto", "identity"]))
def test_the_cdf_is_monotone_and_a_probability(data, link, time_scale):
    fit = by_formula(data, link=link, time_scale=time_scale)
    times = np.r_[0, np.geomspace(1e-4, 1e4, 300)]
    with pytest.warns(cspl.ExtrapolationWarning):
        cdf = fit.predict(rows_of(data, slice(3)), times)["estimate"].to_numpy().reshape(3, -1)
    assert ((cdf >= 0) & (cdf <= 1)).all()
    assert np.diff(cdf).min() >= -1e-14


@given(samples, links, seeds)
def test_a_smooth_sums_to_zero_over_the_subjects(data, link, seed):
    weight = np.random.default_rng(seed).integers(1, 3, data["w1"].size)
    fit = by_formula(data | {"weight": weight}, link=link)
    values = fit.smooth("w1", at=data["w1"])["estimate"]
    assert abs(np.average(values, weights=weight)) < 1e-10 < values.abs().max()


@given(samples, links, seeds)
def test_row_order_does_not_matter(data, link, seed):
    shuffled = rows_of(data, np.random.default_rng(seed).permutation(data["w1"].size))
    assert_same_fit(by_arrays(data, link=link), by_arrays(shuffled, link=link))


@given(samples, links, factors, st.sampled_from(["log", "identity"]))
def test_time_units_do_not_matter(data, link, factor, time_scale):
    rescaled = {k: v * factor if k in ("time", "left", "right") else v for k, v in data.items()}
    fit, other = (by_arrays(d, link=link, time_scale=time_scale) for d in (data, rescaled))
    n_densities = np.sum(data["left"] == data["right"]) if "left" in data else 0
    assert_allclose((other.params - fit.params) / fit.bse, 0, atol=1e-4)
    assert_allclose(other.edf, fit.edf, atol=1e-3)
    assert_allclose(other.llf + n_densities * np.log(factor), fit.llf, rtol=0, atol=1e-3)


@given(samples, links, affine_maps, affine_maps)
def test_affine_changes_of_covariates_do_not_matter(data, link, for_linear, for_smooth):
    changed = dict(data)
    for name, (factor, sign, shift) in (("z1", for_linear), ("w1", for_smooth)):
        changed[name] = sign * factor * (data[name] + shift)
    fit, other = by_arrays(data, link=link), by_arrays(changed, link=link)
    slope = for_linear[0] * for_linear[1]
    assert_allclose(other.params["z1"] * slope, fit.params["z1"], atol=1e-4 * fit.bse["z1"])
    assert_allclose(other.bse["z1"] * abs(slope), fit.bse["z1"], rtol=1e-4)
    assert_allclose([other.llf, *other.edf], [fit.llf, *fit.edf], rtol=0, atol=1e-3)


@given(status_samples, links, seeds, st.sampled_from(["penalized", "published"]))
def test_grouped_weighted_and_expanded_data_agree(data, link, seed, method):
    rng, size = np.random.default_rng(seed), data["w1"].size
    trials = rng.integers(0, 4, size)
    positives = rng.binomial(trials, 0.3 + 0.4 * data["status"])
    weighted = rows_of(data, np.tile(np.arange(size), 2)) | {"status": np.repeat([1, 0], size)}
    counts = np.r_[positives, trials - positives]
    forms = [
        data | {"status": positives, "trials": trials},
        weighted | {"weight": counts},
        rows_of(weighted, np.repeat(np.arange(2 * size), counts)),
    ]
    first, *others = (by_arrays(form, link=link, method=method) for form in forms)
    for other in others:
        assert other.nobs == first.nobs == trials.sum()
        assert_same_fit(first, other)


def random_start(problem, rng):
    """A random rising eta, and random effects."""
    design, model = problem.design, problem.model
    theta, eta = rng.normal(0, 0.5, model.size), design.curves[0]
    gamma = np.sort(rng.normal(rng.uniform(-2, 1), 1.5, eta.size))
    theta[: eta.size] = np.linalg.solve(eta.transform, gamma)
    return theta


def assert_same_solution(first, second):
    assert first.converged and second.converged
    errors = np.sqrt(first.inverse.diagonal())
    assert_allclose((first.coefficients - second.coefficients) / errors, 0, atol=1e-3)


@given(samples, links, seeds)
def test_the_starting_coefficients_do_not_matter(data, link, seed):
    problem, options = problem_of(data, link=link), Options()
    start = random_start(problem, np.random.default_rng(seed))
    assert_same_solution(solve(problem, options), solve(problem, options, start=start))


@given(samples, links, st.floats(-3, 3), st.floats(-3, 3))
def test_the_starting_smoothing_does_not_matter(data, link, first_power, second_power):
    problem, options = problem_of(data, link=link), Options()
    smoothing = np.multiply(problem.design.start_smoothing(), [10**first_power, 10**second_power])
    assert_same_solution(solve(problem, options), solve(problem, options, smoothing=[*smoothing]))


@given(samples, links, seeds, st.floats(-4, 2))
def test_the_start_does_not_matter_at_fixed_smoothing(data, link, seed, power):
    problem, options = problem_of(data, link=link, smoothing=10**power), Options()
    start = random_start(problem, np.random.default_rng(seed))
    assert_same_solution(solve(problem, options), solve(problem, options, start=start))


@pytest.mark.parametrize(("seed", "link"), [(10, "ph"), (286, "po"), (358, 7.0), (403, 7.0)])
def test_the_start_does_not_choose_between_two_fixed_points(seed, link):
    """On these samples both a wiggly and a straight curve satisfy the smoothing update."""
    data = dipping_sample(np.random.default_rng(seed).integers(200, 500), seed)
    problem, options = problem_of(data, link=link), Options()
    usual = solve(problem, options)
    for factor in (0.01, 1000):
        smoothing = [factor * value for value in problem.design.start_smoothing()]
        assert_same_solution(usual, solve(problem, options, smoothing=smoothing))
