"""A cohort with every kind of term, and its predictions from dense SciPy B-splines."""

import functools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import BSpline

import cspl

FORMULA = "current_status(t, y) ~ x + arm + s(w) + s(v, by=arm) + strata(site)"


@functools.cache
def cohort(n=1500):
    rng = np.random.default_rng(11)
    data = pd.DataFrame(
        {
            "t": rng.uniform(0.3, 3, n),
            "x": rng.normal(5, 1, n),
            "w": rng.uniform(-1, 1, n),
            "arm": rng.choice(["a", "b", "c"], n),
            "site": rng.choice(["north", "south"], n),
        }
    )
    data["v"] = np.where(data.arm == "c", rng.choice([-1.0, 1.0], n), rng.uniform(-1, 1, n))
    risk = 0.5 * (data.x - 5) + 0.4 * (data.arm == "b") + np.sin(2 * data.w) + 0.3 * data.v
    onset = 1.5 * (rng.exponential(size=n) * np.exp(-risk)) ** (1 / 1.5)
    return data.assign(y=onset <= data.t, onset=onset)


@functools.cache
def fitted(link="ph", time_scale="log"):
    return cspl.fit(FORMULA, cohort(), link=link, time_scale=time_scale, knots=4)


def bsplines(spline, x, derivative=0):
    """The basis, continued straight beyond its ends."""
    breaks, degree, x = spline.breaks, spline.degree, np.asarray(x, float)
    knots = np.r_[[breaks[0]] * degree, breaks, [breaks[-1]] * degree]
    basis, inside = BSpline(knots, np.eye(spline.size), degree), x.clip(breaks[0], breaks[-1])
    slope = basis(inside, 1)
    return slope if derivative else basis(inside) + slope * (x - inside)[:, None]


def design(fit, row, times):
    """The predictor's multipliers at each time, and their derivatives in time."""
    basis, times = fit._estimate.basis, np.asarray(times, float)
    matrix, slope = np.zeros((2, times.size, basis.size))
    eta = basis.names.index(f"eta[{row.site}]")
    scaled = np.log(times) if basis.baseline.log_time else times
    matrix[:, basis.slices[eta]] = bsplines(basis.splines[eta], scaled)
    slope[:, basis.slices[eta]] = bsplines(basis.splines[eta], scaled, 1)
    for name, value in (("s(w)", row.w), (f"s(v):arm[{row.arm}]", row.v)):
        curve = basis.names.index(name)
        matrix[:, basis.slices[curve]] = bsplines(basis.splines[curve], [value])
    linear = {
        "x": row.x - basis.terms[-1].centres[0],
        "arm[T.b]": row.arm == "b",
        "arm[T.c]": row.arm == "c",
    }
    matrix[:, basis.linear_index] = [linear[name] for name in basis.terms.linear]
    return matrix, slope / times[:, None] if basis.baseline.log_time else slope


def survival(predictor, alpha):
    if alpha is None:
        return stats.norm.sf(predictor)
    if alpha == 0:
        return np.exp(-np.exp(predictor))
    return np.exp(-np.log1p(alpha * np.exp(predictor)) / alpha)


def hazard(predictor, slope, alpha):
    if alpha is None:
        return slope * stats.norm.pdf(predictor) / stats.norm.sf(predictor)
    return slope / (np.exp(-predictor) + alpha)


def jacobian(function, point, step=1e-6):
    """Central differences, as values by parameters."""
    moves = step * np.eye(point.size)
    return np.array([function(point + h) - function(point - h) for h in moves]).T / (2 * step)


def errors(gradient, covariance):
    return np.sqrt(np.einsum("ij,jk,ik->i", gradient, covariance, gradient))
