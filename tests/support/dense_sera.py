"""Sero-surveys by brute force: SciPy's B-splines, and fine steps along each life."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.special import xlog1py, xlogy
from scipy.stats import norm

STEPS = 600


def spline(breaks, degree, coefficients):
    """The curve, continued as a straight line."""
    knots = np.r_[[breaks[0]] * degree, breaks, [breaks[-1]] * degree]
    curve = BSpline(knots, coefficients, degree)

    def value(x):
        inside = np.clip(x, breaks[0], breaks[-1])
        return curve(inside) + curve(inside, 1) * (x - inside)

    return value


def cumulative_hazard(odds, link):
    with np.errstate(divide="ignore"):
        if link == "probit":
            return -norm.logsf(np.log(odds))
    alpha = {"ph": 0, "po": 1}.get(link, link)
    return np.log1p(alpha * odds) / alpha if alpha else odds


def prevalence(ages, eta, effects=0.0, dates=0.0, period=None, rate=0.0, link="ph"):
    """P and the force of infection. 1 - P sums the chances of no infection since the last reset.

    Birth resets a person to negative, and so do the points of a Poisson process of that rate.
    """
    ages = np.asarray(ages, float)[:, None]
    grid = ages * (1 - np.cos(np.linspace(0, np.pi, STEPS + 1))) / 2
    middles = (grid[:, 1:] + grid[:, :-1]) / 2
    rises = np.diff(np.exp(eta(np.log(grid[:, 1:]))), prepend=0)
    if period is not None:
        rises = rises * np.exp(period(np.reshape(dates, (-1, 1)) - ages + middles))
    odds = np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0))) * np.exp(np.reshape(effects, (-1, 1)))
    hazard = cumulative_hazard(odds, link)
    free, unreset = np.exp(hazard - hazard[:, -1:]), np.exp(-rate * (ages - grid))
    negative = free[:, 0] * unreset[:, 0]
    negative += ((free[:, 1:] + free[:, :-1]) / 2 * np.diff(unreset)).sum(axis=1)
    return 1 - negative, np.diff(hazard)[:, -1] / np.diff(grid)[:, -1]


def binomial(chance, positives, tested):
    return xlogy(positives, chance) + xlog1py(tested - positives, -chance)


def survey(seed=0, years=(2020,), each=40, rate=0.0, trend=0.0, accuracy=(1, 1), step=2):
    """Counts by age, year and place. The force is 0.03 in 2000, and 1.5 times that in the city."""
    cells = [(age, year, city) for year in years for city in (0, 1) for age in range(1, 61, step)]
    data = pd.DataFrame(cells, columns=["age", "year", "city"], dtype=float).assign(tested=each)
    effects = np.log(0.03 * 1.5 ** data.city.to_numpy())
    true = prevalence(
        data.age, lambda x: x, effects, data.year, lambda date: trend * (date - 2000), rate
    )[0]
    chance = accuracy[0] * true + (1 - accuracy[1]) * (1 - true)
    rng = np.random.default_rng(seed)
    return data.assign(positive=rng.binomial(each, chance), x=rng.normal(size=len(data)))
