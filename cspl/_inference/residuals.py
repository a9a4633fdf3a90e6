"""Residuals of complete rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cspl._data.response import CurrentStatus, Interval, Response
from cspl._data.rows import Covariates
from cspl._inference.row_likelihood import RowCurves, row_loglik
from cspl._model.estimate import Estimate
from cspl._types import Floats

_CHUNK_ROWS = 32_768  # keeps temporaries small


def _times_count(count: Any, values: Floats) -> Floats:
    """The product, in which a count of zero cancels even an infinite value."""
    return np.where(count > 0, count * values, 0.0)


def _trials(response: CurrentStatus) -> Any:
    return 1.0 if response.trials is None else response.trials


def either_outcome(response: CurrentStatus) -> list[CurrentStatus]:
    """The same inspections of one subject each, all positive and then all negative."""
    return [replace(response, status=np.full(len(response), y), trials=None) for y in (1.0, 0.0)]


def status_parts(curves: RowCurves, response: CurrentStatus) -> tuple[Floats, Floats, Floats]:
    """Observed minus expected positives, and the log chances of a positive and a negative."""
    log_positive, log_negative = (
        row_loglik(curves.estimate, own, curves.covariates) for own in either_outcome(response)
    )
    negatives = _trials(response) - response.status
    excess = response.status * np.exp(log_negative) - negatives * np.exp(log_positive)
    return excess, log_positive, log_negative


def _event_within(rise: Floats) -> Floats:
    """The mean martingale residual of an event in a span over which H rises by this much."""
    return np.where(rise > 0, np.where(np.isinf(rise), 0, rise / np.expm1(rise)), 1.0)


def _status_martingale(curves: RowCurves, response: CurrentStatus) -> Floats:
    cumulative = curves.cumulative_hazard(response.time)
    positive, negative = _event_within(cumulative), -cumulative
    if response.is_imperfect:  # the mean over the true status, given the test's result
        _, log_positive, log_negative = status_parts(curves, response)
        log_size = np.log(response.sensitivity + response.specificity - 1) - cumulative
        log_size += np.log(np.minimum(cumulative, 1e300))
        positive = np.where(cumulative > 0, np.exp(log_size - log_positive), 0)
        negative = -np.exp(log_size - log_negative)
    negatives = _trials(response) - response.status
    return _times_count(response.status, positive) + _times_count(negatives, negative)


def _status_response(curves: RowCurves, response: CurrentStatus) -> Floats:
    return status_parts(curves, response)[0] / _trials(response)


def _status_pearson(curves: RowCurves, response: CurrentStatus) -> Floats:
    excess, log_positive, log_negative = status_parts(curves, response)
    spread = np.sqrt(_trials(response)) * np.exp((log_positive + log_negative) / 2)
    return np.where(excess == 0, 0.0, excess / spread)


def _status_deviance(curves: RowCurves, response: CurrentStatus) -> Floats:
    excess, *fitted = status_parts(curves, response)
    shortfall = sum(
        _times_count(count, np.log(count / _trials(response)) - log_chance)
        for count, log_chance in zip(
            (response.status, _trials(response) - response.status), fitted, strict=True
        )
    )
    return np.sign(excess) * np.sqrt(2 * np.maximum(shortfall, 0))


def martingale_until(curves: RowCurves, response: Interval, stops: Floats) -> Floats:
    """Events minus the hazard met since entry, until the cumulative hazard reaches each stop.

    This is the mean given the interval, across which it is linear in the cumulative hazard
    (Farrington, "Residuals for proportional hazards models with interval-censored survival data").
    """
    low, high = (curves.cumulative_hazard(t)[:, None] for t in (response.left, response.right))
    entry = 0.0 if response.entry is None else curves.cumulative_hazard(response.entry)[:, None]
    rise = np.where(np.isinf(high), np.inf, high - low)
    passed = np.where(stops >= high, 1.0, np.where(stops > low, (stops - low) / rise, 0.0))
    return passed * _event_within(rise) - (np.minimum(stops, low) - np.minimum(stops, entry))


def _interval_martingale(curves: RowCurves, response: Interval) -> Floats:
    return martingale_until(curves, response, np.array([np.inf]))[:, 0]


def _interval_deviance(curves: RowCurves, response: Interval) -> Floats:
    """A saturated model gives an interval probability 1. An exact time is treated as by Cox."""
    martingale = _interval_martingale(curves, response)
    exact = -martingale - np.log1p(-martingale)
    loglik = row_loglik(curves.estimate, response, curves.covariates)
    shortfall = np.where(response.left == response.right, exact, -loglik)
    return np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0))


Formulas = dict[str, Callable[[RowCurves, Any], Floats]]
_OF_STATUS: Formulas = {
    "martingale": _status_martingale,
    "deviance": _status_deviance,
    "response": _status_response,
    "pearson": _status_pearson,
}
_OF_INTERVALS: Formulas = {"martingale": _interval_martingale, "deviance": _interval_deviance}


def row_residuals(
    estimate: Estimate, response: Response, covariates: Covariates, kind: str
) -> Floats:
    """One residual for each row. Positive means earlier events than the model expects."""
    if not isinstance(kind, str) or kind not in _OF_STATUS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _OF_STATUS))}; got {kind!r}.")
    formulas = _OF_STATUS if isinstance(response, CurrentStatus) else _OF_INTERVALS
    if kind not in formulas:
        raise ValueError(
            f"'{kind}' residuals are for current status data. For interval data use "
            "'martingale' or 'deviance'."
        )
    values = np.empty(len(response))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for start in range(0, values.size, _CHUNK_ROWS):
            part = response.take(rows := slice(start, start + _CHUNK_ROWS))
            values[rows] = formulas[kind](
                RowCurves(estimate, covariates.take(rows, len(part))), part
            )
    return values
