"""The few tail areas that a plain summary needs.

Importing scipy.special takes half as long as importing pandas, and far longer than a small fit.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cspl._types import Floats

_erfc = np.vectorize(math.erfc, otypes=[np.float64])


def normal_tail(z: Any) -> Floats:
    """The probability that a standard normal exceeds z."""
    with np.errstate(all="ignore"):
        return _erfc(np.multiply(z, math.sqrt(0.5))) / 2


def chi_squared_tail(df: int, statistic: Floats) -> Floats:
    """The upper tail for whole df, by Q(a + 1, h) = Q(a, h) + h^a exp(-h) / Gamma(a + 1)."""
    half = np.clip(statistic / 2, 1e-300, 1e300)
    tail = 2 * normal_tail(np.sqrt(2 * half)) if df % 2 else np.zeros(half.shape)
    log_half = np.log(half)
    for a in np.arange(df % 2 / 2, df / 2).tolist():
        tail = tail + np.exp(a * log_half - half - math.lgamma(a + 1))
    return tail


def jacobi_rule(size: int, a: float) -> tuple[Floats, Floats]:
    """Gauss's nodes on (-1, 1) for the weight (1 - x)^a, and their shares (Golub and Welsch)."""
    k = np.arange(1, size)
    s = 2 * k + a
    diagonal = np.append(-a / (a + 2), -(a**2) / (s * (s + 2)))
    below = 2 * k * (k + a) / (s * np.sqrt(s**2 - 1))
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
    return nodes, vectors[0] ** 2
