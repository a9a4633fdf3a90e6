import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad_vec
from support.dense import basis_matrix, penalty_root

from cspl._ext import bspline
from cspl._terms.curves import Spline

BREAKS = {
    "one span": np.array([-1.0, 2.0]),
    "uneven": np.array([0.0, 0.1, 0.15, 0.7, 2.0, 2.01, 5.0]),
    "far from zero": 1e9 + np.array([0.0, 1, 3, 4, 9]),
    "six orders": np.geomspace(1e-3, 1e3, 12),
    "many": np.sort(np.random.default_rng(0).normal(size=70)),
}
each_breaks = pytest.mark.parametrize("breaks", BREAKS.values(), ids=BREAKS)
WILD = np.array([np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324])


def points_in(breaks):
    shares = np.random.default_rng(1).uniform(size=(4, breaks.size - 1))
    return np.r_[breaks, (breaks[:-1] + shares * np.diff(breaks)).ravel()]


@each_breaks
@pytest.mark.parametrize("degree", range(4))
def test_values_and_derivatives_match_scipy(breaks, degree):
    x = points_in(breaks)
    for derivative in range(4):
        expected = basis_matrix(x, breaks, degree, derivative)
        scale = np.abs(expected).max(axis=1, keepdims=True) + 1e-300
        found = Spline(breaks, degree).matrix(x, derivative)
        assert_allclose(found / scale, expected / scale, atol=1e-11)


@each_breaks
def test_the_basis_continues_as_a_straight_line(breaks):
    spline, ends, beyond = Spline(breaks, 3), breaks[[0, -1]], np.array([-2.0, 3.0])
    slopes = basis_matrix(ends, breaks, 3, 1)
    expected = basis_matrix(ends, breaks) + beyond[:, None] * slopes
    assert_allclose(spline.matrix(ends + beyond), expected, atol=1e-9)
    assert_allclose(spline.matrix(ends + beyond, 1), slopes, atol=1e-9)
    assert not spline.matrix(ends + beyond, 2).any()


@pytest.mark.parametrize("name", ["one span", "uneven", "six orders", "many"])
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_penalty_matches_gaussian_quadrature(name, order, degree):
    breaks = BREAKS[name]
    found = bspline.derivative_penalty(breaks, bspline.polynomials(breaks, degree), degree, order)
    root = penalty_root(breaks, degree, order)
    scale = np.linalg.norm(root, axis=0) + 1e-100
    outer = np.outer(scale, scale)
    assert_allclose(found / outer, root.T @ root / outer, atol=1e-9)


def test_the_penalty_matches_adaptive_quadrature_on_the_unit_range():
    breaks = BREAKS["uneven"]
    unit = breaks / breaks[-1]

    def products(u):
        second = basis_matrix(u, unit, 3, 2)
        return np.outer(second, second)

    found = bspline.derivative_penalty(breaks, bspline.polynomials(breaks, 3), 3, 2)
    assert_allclose(found, quad_vec(products, 0, 1, points=unit[1:-1])[0], rtol=1e-9, atol=1e-6)


@each_breaks
@pytest.mark.parametrize("degree", range(4))
def test_monomials_are_the_powers_of_the_rescaled_variable(breaks, degree):
    x = points_in(breaks)
    found = basis_matrix(x, breaks, degree) @ bspline.monomials(breaks, degree, degree + 1)
    rescaled = (x - np.median(breaks)) / np.ptp(breaks)
    assert_allclose(found, np.vander(rescaled, degree + 1, increasing=True), atol=1e-12)


@each_breaks
@pytest.mark.parametrize("copies", [1, 40])
def test_locate_interpolates_and_its_moments_sum_the_basis(breaks, copies):
    x = np.repeat(points_in(breaks), 2 * copies)[::2]
    weights = np.random.default_rng(2).uniform(size=x.size)
    for given, meant in ((None, np.ones(x.size)), (weights, weights)):
        positions, moments = bspline.locate(x, None, given, [breaks])
        assert_allclose(positions, np.interp(x, breaks, np.arange(breaks.size)), atol=1e-12)
        totals = np.ones(breaks.size + 2)
        bspline.add_totals(totals, bspline.polynomials(breaks, 3), moments)
        assert_allclose(totals, 1 + meant @ basis_matrix(x, breaks), rtol=1e-11)


def test_locate_keeps_each_group_within_its_own_spans():
    every = list(BREAKS.values())
    points = [points_in(breaks) for breaks in every]
    groups = np.repeat(np.arange(len(every)), [x.size for x in points]).astype(np.int32)
    positions, _ = bspline.locate(np.concatenate(points), groups, None, every)
    first = 0
    for group, (x, breaks) in enumerate(zip(points, every, strict=True)):
        own = positions[groups == group] - first
        assert_allclose(own, np.interp(x, breaks, np.arange(breaks.size)), atol=1e-12)
        assert own.min() >= 0 and own.max() < breaks.size - 1
        first += breaks.size - 1


def test_wild_values_and_groups_stay_within_the_spans():
    breaks = BREAKS["uneven"]
    spans, _ = bspline.evaluate(WILD, breaks, bspline.polynomials(breaks, 3))
    assert_array_equal(spans, spans.clip(0, 5))
    groups = np.array([-1, 2, 2**31 - 1, -(2**31), 0, 1], dtype=np.int32)
    positions, moments = bspline.locate(WILD, groups, None, [breaks, breaks])
    assert ((positions >= 0) & (positions < 12)).all()
    assert moments[:, 0].sum() == WILD.size


def test_no_points_give_no_rows():
    breaks = BREAKS["uneven"]
    assert Spline(breaks, 3).matrix(np.empty(0)).shape == (0, 9)
    assert not bspline.locate(np.empty(0), None, None, [breaks])[1].any()


@pytest.mark.parametrize(
    "bad", [[], [1], [1, 1], [2, 1], [0, np.nan], [0, np.inf], [-1e308, 1e308]]
)
def test_bad_breaks_are_refused(bad):
    breaks = np.array(bad, dtype=float)
    with pytest.raises(ValueError, match="breaks"):
        bspline.polynomials(breaks, 3)
    with pytest.raises(ValueError, match="breaks"):
        bspline.locate(np.zeros(3), None, None, [breaks])


def test_mismatched_arguments_are_refused():
    breaks, x = BREAKS["uneven"], np.zeros(3)
    table = bspline.polynomials(breaks, 3)
    for function, *arguments in [
        (bspline.polynomials, breaks, 4),
        (bspline.polynomials, breaks, -1),
        (bspline.evaluate, x, breaks, table[1:]),
        (bspline.evaluate, x, breaks, table, 4),
        (bspline.derivative_penalty, breaks, table, 4, 2),
        (bspline.derivative_penalty, breaks, table, 3, -1),
        (bspline.monomials, breaks, 2, 4),
        (bspline.locate, x, np.zeros(2, np.int32), None, [breaks]),
        (bspline.locate, x, None, np.ones(4), [breaks]),
        (bspline.locate, x, None, None, []),
        (bspline.add_totals, np.zeros(8), table, np.zeros((6, 4))),
        (bspline.add_totals, np.zeros(9), table, np.zeros((5, 4))),
    ]:
        with pytest.raises(ValueError):
            function(*arguments)
