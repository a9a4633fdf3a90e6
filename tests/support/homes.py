"""Households with a normal random intercept, and a fine rule for integrating over it."""

import numpy as np
import pandas as pd
from scipy import special

GRID = np.linspace(-7, 7, 201)
MASSES = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()
CDFS = {
    "ph": lambda x: -np.expm1(-np.exp(x)),
    "po": special.expit,
    "probit": special.ndtr,
    3: lambda x: 1 - (1 + 3 * np.exp(x)) ** (-1 / 3),
}


def homes(count, sd, link="ph", late=False, curved=False):
    """Homes of 2 to 4, each member seen at `time`, and also followed from `entry`.

    If `late`, half of the homes enter after time 0, provided that no member has had the event.
    """
    rng = np.random.default_rng(count)
    home = np.repeat(np.arange(count), rng.integers(2, 5, count))
    x, w, time = rng.normal(size=home.size), *rng.uniform([-1, 0.1], [1, 3], (home.size, 2)).T
    z, b = rng.integers(0, 2, count)[home], sd * rng.normal(size=count)[home]
    errors = np.linspace(-20, 30, 2001)
    error = np.interp(rng.random(home.size), CDFS[link](errors), errors)
    event = np.exp((error - 0.5 * x + 0.7 * z - b - curved * np.sin(3 * w)) / 1.5)
    entry = late * (home % 2) * time / 4
    left = np.where(event <= time, entry, np.where(event <= 2 * time, time, 2 * time))
    right = np.where(event <= time, time, np.where(event <= 2 * time, 2 * time, np.inf))
    is_exact = (rng.random(home.size) < 0.3) & (right < np.inf) & (event > 0.01)
    left, right = np.where(is_exact, event, [left, right])
    columns = {"home": home, "x": x, "z": z, "w": w, "b": b, "time": time, "entry": entry}
    data = pd.DataFrame({**columns, "status": (event <= time) * 1, "left": left, "right": right})
    return data[~np.isin(home, home[event <= entry])]
