"""Cohorts whose effects change with time, and their likelihood from SciPy's B-splines."""

import numpy as np
import pandas as pd
from scipy import stats
from support.dense import basis_matrix

ERRORS = {"ph": stats.gumbel_l, "po": stats.logistic, "probit": stats.norm}
RESPONSES = {
    "status": "current_status(time, status)",
    "mixed": "interval(left, right)",  # exact, bounded, and censored on either side
    "entry": "interval(left, right, entry)",
}


def effect(time):
    """That of x."""
    return 0.2 + 0.35 * np.log(time / 2)


def cohort(n, seed, link="ph", slope=0.35):
    """g(F) = 1.5 log(t / 4) + x {0.2 + slope log(t / 2)} + 0.5 z + 0.4 [arm = c]."""
    rng, row = np.random.default_rng(seed), np.arange(n)
    x, z, arm = rng.uniform(-1, 2, n), rng.normal(size=n), rng.choice(list("abc"), n)
    level = x * (0.2 - slope * np.log(2)) + 0.5 * z + 0.4 * (arm == "c") - 1.5 * np.log(4)
    onset = np.exp((ERRORS[link].rvs(size=n, random_state=rng) - level) / (1.5 + slope * x))
    time, shift = rng.uniform(0.5, 8, n), rng.uniform(size=n)
    visit = np.floor(onset - shift) + shift
    left, right = np.where(row % 3, [np.maximum(visit, 0), visit + 1], onset)
    left, right = np.where(onset < time, [left, right], [time, np.full(n, np.inf)])
    columns = {"x": x, "z": z, "arm": arm, "site": np.array(["east", "west"])[row % 2]}
    columns |= {"time": time, "status": (onset < time) * 1, "left": left, "right": right}
    entry = np.where(row % 4 == 0, left * rng.uniform(0.5, 0.9, n), 0)
    return pd.DataFrame(columns | {"entry": entry, "flag": (x > 0.5) * 1, "home": row // 4})


def curves(estimate, data, coefficients):
    """g(F) as a function of each row's log time, for models of x, z, arm and strata(site)."""
    basis = estimate.basis
    linear = dict(zip(basis.terms.linear, coefficients[basis.linear_index], strict=True))
    columns = {"x": data.x, "z": data.z} | {f"arm[T.{k}]": (data.arm == k) * 1.0 for k in "bc"}
    factors = {"eta": 1.0} | {f"eta[{k}]": data.site == k for k in ("east", "west")}
    factors |= {f"tv(arm)[{k}]": data.arm == k for k in "bc"}
    for term in basis.terms.timed:
        if not term.levels:
            factors[term.label] = (data[term.covariate] - term.centre) / term.unit
    level = basis.origin @ coefficients + sum(columns[k] * value for k, value in linear.items())

    def predictor(log_time, derivative=0):
        total = 0 if derivative else level
        for name, spline, where in zip(basis.names, basis.splines, basis.slices, strict=True):
            matrix = basis_matrix(log_time, spline.breaks, spline.degree, derivative)
            total = total + factors[name] * (matrix @ coefficients[where])
        return np.asarray(total)

    return predictor


def row_logliks(predictor, data, response, link):
    """Each row's, given `predictor(log_time, derivative)`."""
    error = ERRORS[link]

    def survival(time):
        inside = predictor(np.log(time.where((time > 0) & (time < np.inf), 1.0).to_numpy()))
        return np.select([time <= 0, time == np.inf], [1.0, 0.0], error.sf(inside))

    if response == "status":
        return np.log(np.abs(data.status.to_numpy() - survival(data.time)))
    time = data.left.where(data.left > 0, 1.0).to_numpy()
    density = error.pdf(predictor(np.log(time))) * predictor(np.log(time), 1) / time
    chance = np.where(data.left == data.right, density, survival(data.left) - survival(data.right))
    return np.log(chance / (survival(data.entry) if response == "entry" else 1))
