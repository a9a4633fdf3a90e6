"""Row kernels on chosen data and coefficients, built with NumPy alone."""

import numpy as np
from support.dense import linear_names, smooth_names
from support.dense_samples import arrays_of

from cspl._data.partitions import InMemory
from cspl._data.rows import Covariates, Rows
from cspl._fitting.problem import build_problem, take_census
from cspl._likelihoods.bounded import ExactTimes, Intervals
from cspl._likelihoods.current_status import ImperfectTests, Inspections
from cspl._links import Link
from cspl._options import Options
from cspl._terms.baseline import Baseline
from cspl._terms.basis import Basis
from cspl._terms.curves import Spline
from cspl._terms.factor import Factor
from cspl._terms.linear import Linear
from cspl._terms.smooth import Smooth
from cspl._terms.term import Terms


def rows_and_terms(data):
    """Columns whose names start with "zcode" are indicators, of one factor for each next letter."""
    linear, smooth = linear_names(data), smooth_names(data)
    dense = [k for k, name in enumerate(linear) if not name.startswith("zcode")]
    factors = {}
    for k, name in enumerate(linear):
        if k not in dense:
            factors.setdefault(name[:6], []).append(k)
    codes = [sum(data[linear[k]] * c for c, k in enumerate(own, 1)) for own in factors.values()]
    strata = data["stratum"].astype(np.int32) if "stratum" in data else None
    levels = () if strata is None else tuple(map(str, range(strata.max() + 1)))
    terms = {Baseline("stratum" if levels else None, levels): (strata,)}
    terms |= {Smooth(name): (data[name], None) for name in smooth}
    for (owner, own), column in zip(factors.items(), codes, strict=True):
        terms[Factor([linear[k] for k in own], owner, own)] = (column.astype(np.int32),)
    if names := [linear[k] for k in dense]:
        terms[Linear(names, names, dense)] = tuple(data[name] for name in names)
    response = arrays_of(data)[0]
    covariates = Covariates(len(response), tuple(terms.values()))
    return Rows(response, covariates, data.get("weight")), Terms(terms)


def problem_of(data, edges=(), **options):
    """The problem for some data, cut into blocks at `edges`."""
    rows, terms = rows_and_terms(data)
    checked = Options.parse(options)
    parts = [
        rows.take(slice(first, last), first)
        for first, last in zip([0, *edges], [*edges, len(rows)], strict=True)
    ]
    return build_problem(*take_census(InMemory(parts), terms, checked), terms, checked)


def one_row(kind, events=1.0, accuracy=(0.9, 0.8)):
    """A kernel of one row whose coefficients are its predictors a and b.

    For an exact time, a is the predictor and b - a is eta's slope.
    """
    one, no_covariates = np.ones(1), Covariates(1, ((None,),))
    basis = Basis([Baseline().on([Spline(np.array([0.0, 1.0]), 1)])])
    kind, times, outcomes = {
        "STATUS": (Inspections, [0], [events]),
        "MISCLASSIFIED": (ImperfectTests, [0], [events, *accuracy]),
        "INTERVAL": (Intervals, [0, 1], []),
        "EXACT": (ExactTimes, [0, 0], []),
    }[kind]
    times, outcomes = (tuple(value * one for value in own) for own in (times, outcomes))
    return kind(times, no_covariates, None, *outcomes, basis=basis).kernel


def alpha_of(link):
    return Link.parse(link).code
