"""Residuals of complete rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cspl._data.rows import Covariates, Response
from cspl._inference.row_likelihood import RowCurves, row_loglik
from cspl._likelihoods.current_status import CurrentStatus
from cspl._likelihoods.interval import Interval
from cspl._model.estimate import Estimate
from cspl._types import Floats

Residuals = Callable[[RowCurves, Any, str], Floats]  # of a response's rows, and of one kind
_KINDS = ("martingale", "deviance", "response", "pearson")
_CHUNK_ROWS = 32_768  # keeps temporaries small


def status_parts(cumulative: Floats, response: CurrentStatus) -> tuple[Floats, Floats, Floats]:
    """Observed minus expected positives, and the log chances of a positive and a negative."""
    log_positive, log_negative = np.log(-np.expm1(-cumulative)), -cumulative
    if response.is_imperfect:
        log_youden = np.log(response.sensitivity + response.specificity - 1)
        log_positive = np.logaddexp(np.log1p(-response.specificity), log_youden + log_positive)
        log_negative = np.logaddexp(np.log1p(-response.sensitivity), log_youden + log_negative)
    negatives = (1.0 if response.trials is None else response.trials) - response.status
    excess = response.status * np.exp(log_negative) - negatives * np.exp(log_positive)
    return excess, log_positive, log_negative


def _event_within(rise: Floats) -> Floats:
    """The mean martingale residual of an event in a span over which H rises by this much."""
    return np.where(rise > 0, np.where(np.isinf(rise), 0, rise / np.expm1(rise)), 1.0)


def _status_martingale(curves: RowCurves, response: CurrentStatus) -> tuple[Floats, Floats]:
    """The residual of a positive and of a negative test."""
    cumulative = curves.cumulative_hazard(response.time)
    if not response.is_imperfect:
        return _event_within(cumulative), -cumulative
    _, log_positive, log_negative = status_parts(cumulative, response)  # average over true status
    log_size = np.log(response.sensitivity + response.specificity - 1) - cumulative
    log_size += np.log(np.minimum(cumulative, 1e300))
    positive = np.where(cumulative > 0, np.exp(log_size - log_positive), 0)
    return positive, -np.exp(log_size - log_negative)


def status_residuals(curves: RowCurves, response: CurrentStatus, kind: str) -> Floats:
    """Those of a binomial regression, or the martingale residual's mean given the status."""
    trials = 1.0 if response.trials is None else response.trials
    counts = np.array([response.status, trials - response.status])
    if kind == "martingale":  # a count of zero cancels even an infinite value
        return np.sum(counts * _status_martingale(curves, response), axis=0, where=counts > 0)
    excess, *log_chances = status_parts(curves.cumulative_hazard(response.time), response)
    if kind == "response":
        return excess / trials
    if kind == "pearson":
        return np.where(excess == 0, 0.0, excess / np.exp(sum(log_chances, np.log(trials)) / 2))
    shortfall = np.sum(counts * (np.log(counts / trials) - log_chances), axis=0, where=counts > 0)
    return np.sign(excess) * np.sqrt(2 * np.maximum(shortfall, 0))


def martingale_until(curves: RowCurves, response: Interval, stops: Floats) -> Floats:
    """Events minus the hazard met since entry, until the cumulative hazard reaches each stop.

    This is the mean given the interval, across which it is linear in the cumulative hazard.
    See also Farrington, "Residuals for proportional hazards models with interval-censored survival
    data".
    """
    low, high = (curves.cumulative_hazard(t)[:, None] for t in (response.left, response.right))
    entry = 0.0 if response.entry is None else curves.cumulative_hazard(response.entry)[:, None]
    rise = np.where(np.isinf(high), np.inf, high - low)
    passed = np.where(stops >= high, 1.0, np.where(stops > low, (stops - low) / rise, 0.0))
    return passed * _event_within(rise) - (np.minimum(stops, low) - np.minimum(stops, entry))


def interval_residuals(curves: RowCurves, response: Interval, kind: str) -> Floats:
    """The martingale residual's mean given the interval, or the deviance residual."""
    if kind in ("response", "pearson"):
        raise ValueError(
            f"'{kind}' residuals are for current status data. For interval data use "
            "'martingale' or 'deviance'."
        )
    martingale = martingale_until(curves, response, np.array([np.inf]))[:, 0]
    if kind == "martingale":
        return martingale
    # A saturated model gives an interval probability 1. An exact time is treated as by Cox.
    exact = -martingale - np.log1p(-martingale)
    loglik = row_loglik(curves.estimate, response, curves.covariates)
    shortfall = np.where(response.left == response.right, exact, -loglik)
    return np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0))


def row_residuals(
    formula: Residuals, estimate: Estimate, response: Response, covariates: Covariates, kind: str
) -> Floats:
    """One residual for each row. Positive means earlier events than the model expects."""
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}; got {kind!r}.")
    values = np.empty(len(response))
    step = max(values.size, 1) if response.group_argument else _CHUNK_ROWS  # subjects stay whole
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for start in range(0, values.size, step):
            part = response.take(rows := slice(start, start + step))
            curves = RowCurves(estimate, covariates.take(rows, len(part)))
            values[rows] = formula(curves, part, kind)
    return values
