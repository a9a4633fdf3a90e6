"""How each kind of response is checked. A new kind is listed here, or extends one that is."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from cspl._data.rows import Response, Rows
from cspl._inference.interval_paths import interval_paths
from cspl._inference.residual_paths import Paths
from cspl._inference.residuals import Residuals, interval_residuals, status_residuals
from cspl._inference.row_likelihood import row_loglik
from cspl._inference.status_paths import after_origin, status_paths
from cspl._inference.visit_residuals import (
    start_stop_logliks,
    start_stop_paths,
    start_stop_residuals,
    tested_rows,
    visit_logliks,
    visit_paths,
    visit_residuals,
)
from cspl._likelihoods.current_status import CurrentStatus
from cspl._likelihoods.interval import Interval
from cspl._likelihoods.start_stop import StartStop
from cspl._likelihoods.visits import Visits
from cspl._model.estimate import Estimate
from cspl._types import Floats


class Checks(NamedTuple):
    """A response's residuals, and their sums for the test of fit."""

    residuals: Residuals
    paths: Callable[[Estimate, Rows], Paths]
    on_log_time: Callable[[Rows], Rows] | None = None  # the rows that count there, if not all
    logliks: Callable[..., Floats] = row_loglik
    seen: Callable[[Rows], Rows] = lambda rows: rows  # the times and covariates that are used


_CHECKS: dict[Any, Checks] = {
    CurrentStatus: Checks(status_residuals, status_paths, after_origin),
    Interval: Checks(interval_residuals, interval_paths),
    StartStop: Checks(start_stop_residuals, start_stop_paths, None, start_stop_logliks),
    Visits: Checks(visit_residuals, visit_paths, None, visit_logliks, tested_rows),
}


def checks_of(response: Response) -> Checks:
    """Those of the response's kind, or of the nearest that it extends."""
    for kind in type(response).__mro__:
        if kind in _CHECKS:
            return _CHECKS[kind]
    raise ValueError(f"Residuals and goodness_of_fit are not available for {response.name}().")
