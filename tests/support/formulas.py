"""Data and shortcuts for the tests of formulas."""

import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import cspl


def cohort(n=200):
    rng = np.random.default_rng(7)
    return pd.DataFrame(
        {
            "t": rng.uniform(1, 9, n),
            "d": rng.integers(0, 2, n),
            "x": rng.lognormal(0.5, 0.6, n),
            "y": rng.normal(size=n),
            "k": rng.integers(1, 5, n),
            "flag": rng.random(n) < 0.4,
            "sex": pd.Series(rng.choice(["male", "female"], n), dtype=object),
            "race": pd.Series(rng.choice(list("abcd"), n), dtype=object),
            "site": pd.Series(rng.choice(["north", "south", "east"], n), dtype=object),
            "grade": pd.Categorical(rng.choice(["low", "mid", "top"], n), ["mid", "top", "low"]),
            "odd name": rng.uniform(1, 2, n),
            "age.years": rng.uniform(20, 70, n),
        }
    )


def fitted(rhs, data, lhs="current_status(t, d)", **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")
        return cspl.fit(f"{lhs} ~ {rhs}", data, **options)


def names(fit):
    return list(fit.params.index)


def row_counts(fit):
    """The rows used, incomplete and empty, and the columns that lacked values."""
    rows = fit.summary().as_dict()["rows"]
    return rows["used"], rows["missing"], rows["empty"], rows["missing_in"]


def links(fit, data):
    return fit.predict(data, 5, "link")["estimate"].to_numpy()


def assert_same_numbers(fit, expected, tolerance=1e-9):
    """The coefficients show each column's order and scale, and the baseline its origin."""
    close = {"rtol": tolerance, "atol": tolerance}
    assert_allclose(fit.params, expected.params, **close)
    assert_allclose(fit.bse, expected.bse, **close)
    assert_allclose(*(f.transformation()[["x", "estimate"]] for f in (fit, expected)), **close)


def assert_has_columns(fit, data, columns, **options):
    """The fit is that of these linear columns, given as an array."""
    response = cspl.current_status(data["t"], data["d"])
    assert_same_numbers(fit, cspl.fit_arrays(response, np.asarray(columns, float), **options))
