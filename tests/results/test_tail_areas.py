import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from cspl._inference.tails import chi_squared_tail, jacobi_rule, normal_tail


def test_the_normal_tail():
    z = np.array([-np.inf, -3, 0, 1e-9, 1.96, 9, 37, np.inf, np.nan])
    assert_allclose(normal_tail(z), special.ndtr(-z), rtol=1e-12)


@pytest.mark.parametrize("df", [1, 2, 3, 4, 9, 40, 503])
def test_the_chi_squared_tail(df):
    x = np.array([0, 1e-12, 0.3, 4, 50, 500, 1300, 1e9, np.inf, np.nan])
    assert_allclose(chi_squared_tail(df, x), special.chdtrc(df, x), rtol=1e-11)


@pytest.mark.parametrize("a", [-0.5, 0, 0.5, 7, 250])
def test_the_jacobi_rule(a):
    nodes, weights = special.roots_jacobi(48, a, 0)
    assert_allclose(jacobi_rule(48, a), [nodes, weights / weights.sum()], atol=1e-11)
