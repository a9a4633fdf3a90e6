"""The hash table counts rows as a dictionary of their bytes does."""

import numpy as np
import pytest

from cspl._ext.distinct import count_rows


def by_dictionary(columns, repeats):
    found = {}
    for row, times in enumerate(repeats):
        found.setdefault(b"".join(c[row].tobytes() for c in columns), [row, 0])[1] += times
    return np.reshape(list(found.values()), (-1, 2)).T


@pytest.mark.parametrize("size", [0, 1, 255, 256, 257, 9000])
@pytest.mark.parametrize("levels", [2, 9])
def test_every_width_and_stride(size, levels):
    rng = np.random.default_rng(size)
    matrix = rng.integers(-1, levels - 1, (size, 5))
    unaligned = np.zeros(size, dtype="i1,f8")
    unaligned["f1"] = np.where(matrix[:, 4] < 0, np.nan, matrix[:, 4])
    columns = [matrix[::-1, 0], matrix[:, 1].astype("i2"), matrix[:, 2].astype("f4")]
    columns += [matrix[:, 3] > 0, unaligned["f1"], np.broadcast_to(1.5, size)]
    repeats = rng.integers(1, 5, size).astype(float)
    for given, counted in ((None, np.ones(size)), (repeats, repeats)):
        expected = by_dictionary(columns, counted)
        np.testing.assert_array_equal(count_rows(columns, given, size), expected)


def test_neighbouring_floats_differ_and_the_limit_is_exact():
    column = np.tile(1 + np.arange(3000) * 2.0**-52, 2)
    assert count_rows([column], None, 3000)[1].tolist() == [2] * 3000
    assert count_rows([column], None, 2999) is None


@pytest.mark.parametrize(
    ("columns", "repeats"),
    [
        ([], None),
        ([np.ones(3), np.ones(4)], None),
        ([np.ones((3, 1))], None),
        ([np.array(["a"], dtype=object)], None),
        ([np.ones(3)], np.ones(2)),
    ],
)
def test_refusals(columns, repeats):
    with pytest.raises(ValueError, match="column"):
        count_rows(columns, repeats, 10)
