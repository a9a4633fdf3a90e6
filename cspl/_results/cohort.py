"""Read the cohort that `standardize` averages over, with its weights and how it was drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cspl._data.survey import Survey
from cspl._errors import DataError, refuse_rows
from cspl._formula import Encoder, Frame
from cspl._formula.expressions import Expr
from cspl._inference.population import Population
from cspl._model.estimate import Estimate
from cspl._results.newdata import evaluated, response_argument
from cspl._sources.tables import read_frame
from cspl._terms.random_intercept import random_intercept
from cspl._types import Floats


class Cohort(NamedTuple):
    """Rows to average over."""

    frame: Frame
    weights: Floats
    population: Population | None  # None takes the rows as they are


def read_cohort(
    encoder: Encoder,
    estimate: Estimate,
    data: Any,
    needed: list[str],
    weights: Any,
    drawn: Any,
    read: Any,
) -> Cohort:
    """The needed columns, with those that `standardize`'s weights and population call for."""
    sample, trials = estimate.sample, response_argument(encoder, "trials")
    counts = [Expr("column", sample.weights_column)] if sample.weights_column else []
    counts += [trials] if trials else []
    sampling = [Expr("column", sample.survey_column)] if sample.survey_column else []
    is_flag, is_survey = isinstance(drawn, bool | np.bool_ | None), isinstance(drawn, Survey)
    if is_survey and weights is not None:
        raise ValueError("The Survey given as population has weights, so leave out 'weights'.")
    cluster, strata, rule = _design(drawn, estimate) if not is_flag or drawn else (None, None, "")
    given = {
        "weights": drawn.weights if is_survey else weights,
        "<psu>": cluster,
        "<strata>": strata,
    }
    needed = list(dict.fromkeys(needed + [c for c in given.values() if isinstance(c, str)]))
    optional = [name for expr in counts + sampling for name in expr.columns()]
    frame = read_frame(encoder, data, needed, optional if weights is None or rule else [], read)
    own, names = frame, []
    for role, column in given.items():
        is_named = column is None or isinstance(column, str)
        own = own if is_named else own.with_column(role, column)
        names.append(column if is_named else role)
    if names[0] is None:
        total = _product(frame, counts + sampling)
    else:
        total = _product(own, [Expr("column", names[0])])
        total *= _product(frame, counts) if is_survey else 1
    if not rule:
        return Cohort(frame, total, None)
    are_counts = weights is not None and estimate.variance.kind != "survey"
    subjects = total if are_counts else _product(frame, counts)
    if are_counts and cluster is None and (total % 1 > 0).any():
        raise DataError(
            "With population, weights count subjects, but these are not whole numbers. Give "
            "sampling weights as population=cspl.Survey(weights)."
        )
    subjects = np.where(subjects > 0, subjects, 1)
    return Cohort(frame, total, Population(own, names[1], names[2], rule, subjects))


def _design(drawn: Any, estimate: Estimate) -> tuple[Any, Any, str]:
    """The clusters, the strata and the rule for a single PSU."""
    if isinstance(drawn, Survey):
        return drawn.psu, drawn.strata, drawn.single_psu
    if not isinstance(drawn, bool | np.bool_):
        return drawn, None, "raise"
    variance = estimate.variance
    columns = (None, None) if variance.kind == "model" else variance.columns
    if term := random_intercept(estimate.basis.terms):
        columns = term.group, None
    is_unnamed = estimate.sample.survey_column == ""
    if (
        columns is None
        or is_unnamed
        or any(name and name[0] + name[-1] == "<>" for name in columns)
    ):
        raise DataError(
            "This model does not know the columns of its clusters or design. In place of "
            "population=True, give the cohort's clusters or its cspl.Survey."
        )
    return *columns, variance.single_psu


def _product(frame: Frame, weights: Sequence[Expr]) -> Floats:
    """Of those weights whose columns the frame has."""
    product = np.ones(len(frame))
    for name, column in {expr.text: evaluated(frame, expr) for expr in weights}.items():
        if column is not None:
            is_bad = (column < 0) | np.isinf(column)
            refuse_rows(is_bad, f"The weight '{name}' is negative or infinite")
            product *= column
    return product
