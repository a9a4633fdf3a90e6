import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cspl._ext import tally

AXES = np.array([[0.0, 1e4], [0.5, 1e6], [-1.0, 3.0]])


def columns(size):
    rng = np.random.default_rng(size)
    x = rng.standard_cauchy(2 * size).round(1)[::2]
    return x, rng.integers(0, 3, size).astype(np.int32), rng.uniform(0.5, 2, size)


def bins_of(x, groups, bits):
    """Equal bins within each doubling of the distance from the centre, mirrored below it."""
    centre, scale = AXES[groups].T
    mantissa, exponent = np.frexp(np.minimum(np.abs(x - centre) * scale + 1, 2**tally.OCTAVES - 1))
    step = ((exponent - 1 + 2 * mantissa - 1) * 2**bits).astype(int)
    return (tally.OCTAVES << bits) + np.where(x < centre, -1 - step, step)


@pytest.mark.parametrize("size", [1, 2, 7, 500])
def test_extent_is_each_groups_range_and_weight(size):
    x, groups, weights = columns(size)
    assert_array_equal(tally.extent(x, None, None, 1)[0, :3], [x.min(), x.max(), size])
    for group, (low, high, weight, member) in enumerate(tally.extent(x, groups, weights, 4)):
        own = x[groups == group]
        assert (low, high) == (own.min(initial=np.inf), own.max(initial=-np.inf))
        assert_allclose(weight, weights[groups == group].sum())
        assert member in own or not own.size


def histogram(x, groups, weights, axes, bits):
    counts = np.zeros((len(axes), 2 * tally.OCTAVES << bits))
    tally.add_to_bins(counts.ravel(), tally.bins_of(x, groups, axes, bits), weights)
    return counts


@pytest.mark.parametrize("bits", [0, 3, 8])
@pytest.mark.parametrize("size", [0, 1, 500])
def test_histogram_and_select_agree_with_numpy(bits, size):
    x, groups, weights = columns(size)
    bins, expected = bins_of(x, groups, bits), np.zeros((3, 2 * tally.OCTAVES << bits))
    np.add.at(expected, (groups, bins), weights)
    assert_allclose(histogram(x, groups, weights, AXES, bits), expected)
    plain = np.bincount(bins_of(x, 0 * groups, bits), minlength=expected.shape[1])
    assert_array_equal(histogram(x, None, None, AXES[:1], bits), [plain])
    wanted = np.random.default_rng(0).integers(0, 2, expected.shape, dtype=np.uint8)
    assert_array_equal(
        tally.select(x, groups, AXES, bits, wanted), np.flatnonzero(wanted[groups, bins])
    )


@pytest.mark.parametrize("size", [0, 1, 500])
def test_runs_are_the_distinct_values_and_their_weights(size):
    x, _, weights = columns(size)
    x = np.sort(x)
    values, inverse, counts = np.unique(x, return_inverse=True, return_counts=True)
    assert_array_equal(tally.runs(x, None), (values, counts))
    assert_allclose(tally.runs(x, weights), (values, np.bincount(inverse, weights)))


@pytest.mark.parametrize("axes", [AXES, np.full((3, 2), np.nan), np.full((3, 2), np.inf), -AXES])
def test_wild_values_and_groups_are_all_counted(axes):
    x = np.array([np.nan, np.inf, -np.inf, 1e308, -1e308, 5e-324])
    groups = np.array([-1, 3, 2**31 - 1, -(2**31), 0, 1], dtype=np.int32)
    counts = histogram(x, groups, None, axes, 4)
    assert counts.sum() == tally.extent(x, groups, None, 3)[:, 2].sum() == x.size
    assert tally.select(x, groups, axes, 4, np.ones(counts.shape, np.uint8)).size == x.size


def test_mismatched_arguments_are_refused():
    x, groups, weights = columns(9)
    for function, *arguments in [
        (tally.extent, x, groups[1:], None, 3),
        (tally.add_to_bins, np.zeros(3), np.array([3]), None),
        (tally.add_to_bins, np.zeros(3), np.array([-1]), None),
        (tally.extent, x, None, weights[1:], 3),
        (tally.extent, x, None, None, 0),
        (histogram, x, groups[1:], None, AXES, 2),
        (histogram, x, None, None, AXES[:0], 2),
        (histogram, x, None, None, AXES, 17),
        (histogram, x, None, None, AXES, -1),
        (tally.select, x, groups, AXES, 2, np.ones((3, 5), np.uint8)),
        (tally.runs, np.sort(x), weights[1:]),
    ]:
        with pytest.raises(ValueError):
            function(*arguments)
