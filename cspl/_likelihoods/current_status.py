"""Current status data: log F(t) for a positive, and log{1 - F(t)} for a negative."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspl._data.blocks import Sample, Segment
from cspl._data.census import Census
from cspl._data.columns import (
    as_floats,
    as_status,
    as_times,
    label_of,
    product,
    refuse_infinite,
    require_length,
)
from cspl._data.rows import Covariates, Declared, Response
from cspl._errors import DataError, refuse_rows
from cspl._likelihoods.likelihood import Likelihood
from cspl._terms.reversion import reversion_terms
from cspl._terms.validated import ONLY_CURRENT_STATUS, Validation
from cspl._types import Floats, Mask


class Inspections(Segment):
    """Rows with one time, by which `events` of their `totals` had happened."""

    __slots__ = ()
    kind, likelihood = 0, Likelihood

    def time_samples(self, censored: Floats | None) -> Iterator[Sample]:
        """See `Segment.time_samples`."""
        strata, weights = self.covariates.strata, self.totals
        if censored is not None and self.events is not None:
            own = censored[0 if strata is None else strata]
            weights = own * (1 if weights is None else weights) + (1 - own) * self.events
        yield self.times[0], strata, weights

    def count(self, census: Census, sampling_weights: Floats | None) -> None:
        """See `Segment.count`."""
        assert self.events is not None
        events = census.by_stratum(self, self.events)
        census.events += events
        census.survivors += census.count_subjects(self, sampling_weights) - events
        if census.earliest <= 0:
            census.has_early_event |= bool(self.events[self.times[0] <= 0].any())


class ImperfectTests(Inspections):
    """A positive has the chance 1 - specificity + (sensitivity + specificity - 1) F."""

    __slots__ = ()
    kind = 1


@dataclass(frozen=True, eq=False, slots=True)
class CurrentStatus(Response):
    """Inspection times and the number found positive, from `current_status`."""

    name, title = "current_status", "current status"
    arguments = ("time", "status", "trials", "sensitivity", "specificity")
    settings = ("reversion",)
    time_arguments = ("time",)
    shows_prevalence = True

    time: Floats
    status: Floats
    trials: Floats | None = None
    sensitivity: Floats | float = 1.0
    specificity: Floats | float = 1.0
    time_name: str = "time"
    declared: Declared = ()

    def missing(self) -> Mask:
        """Rows that lack a value."""
        lacking = np.isnan(self.time) | np.isnan(self.status)
        for column in (self.trials, self.sensitivity, self.specificity):
            if isinstance(column, np.ndarray):
                lacking |= np.isnan(column)
        return lacking

    @property
    def accuracy(self) -> tuple[Floats | float, Floats | float]:
        """See `Response.accuracy`."""
        return self.sensitivity, self.specificity

    @property
    def counts(self) -> list[Floats]:
        """See `Response.counts`."""
        return [] if self.trials is None else [self.trials, self.status]

    def outcomes(self) -> tuple[Floats | None, Floats]:
        """See `Response.outcomes`."""
        return self.trials, self.status

    def as_intervals(self) -> tuple[Floats, Floats, Floats | None, Floats, Any]:
        """See `Response.as_intervals`: first the positives, and then the negatives."""
        never, rows = np.full(len(self), np.inf), np.tile(np.arange(len(self)), 2)
        counts = np.r_[self.status, (1 if self.trials is None else self.trials) - self.status]
        return np.r_[-never, self.time], np.r_[self.time, never], None, counts, rows

    def as_inspections(self) -> CurrentStatus:
        """See `Response.as_inspections`."""
        return self

    def segments(self, covariates: Covariates, weights: Floats | None) -> list[Segment]:
        """See `Response.segments`."""
        outcomes = product(self.trials, weights), product(self.status, weights)
        if not self.is_imperfect:
            return [Inspections((self.time,), covariates, *outcomes)]
        accuracy = (np.full(len(self), own) for own in (self.sensitivity, self.specificity))
        return [ImperfectTests((self.time,), covariates, *outcomes, *accuracy)]

    @staticmethod
    def build(columns: Mapping[str, Any], names: Mapping[str, str]) -> CurrentStatus:
        """See `Response.build`."""
        time = as_times(columns["time"], names["time"])
        refuse_infinite(time, names["time"])
        trials = None
        if columns.get("trials") is None:
            status = as_status(columns["status"], names["status"], time)
            require_length(status, time.size, names["status"])
        else:
            status = _counts(columns["status"], names["status"], time.size)
            trials = _counts(columns["trials"], names["trials"], time.size)
            refuse_rows(
                status > trials,
                f"The positives '{names['status']}' exceed the trials '{names['trials']}'",
            )
        sensitivity, specificity = (
            _accuracy(columns.get(key, 1.0), names.get(key, key), time.size)
            for key in ("sensitivity", "specificity")
        )
        useless = sensitivity + specificity <= 1
        cause = "sensitivity + specificity must exceed 1, or the test says nothing of true status"
        if isinstance(useless, np.ndarray):
            refuse_rows(useless, cause)
        elif useless:
            raise DataError(f"{cause}; got {sensitivity:g} and {specificity:g}.")
        return CurrentStatus(time, status, trials, sensitivity, specificity, names["time"])


def current_status(
    time: Any,
    status: Any,
    trials: Any = None,
    *,
    sensitivity: Any = 1.0,
    specificity: Any = 1.0,
    reversion: float | str = 0.0,
) -> CurrentStatus:
    """Describe current status data: whether the event had happened by the inspection.

    Parameters
    ----------
    time : array_like
        Inspection times.
    status : array_like
        Whether the event had happened: booleans, 0/1, yes/no, true/false, pos/neg or
        positive/negative, in any case. With `trials`, the number found positive.
    trials : array_like, optional
        The number inspected in each row.
    sensitivity, specificity : float, array_like or Validation, default 1
        The accuracy of the test: known, or from `validated`. Predictions are then of true status.
    reversion : float or "estimate", default 0
        The rate at which positives turn negative, for each unit of time. With the hazard h, the
        prevalence follows ``P' = h (1 - P) - reversion P``: the reversible catalytic model.

    Returns
    -------
    CurrentStatus
        The response for `fit_arrays`.

    Examples
    --------
    >>> len(cspl.current_status([5, 12, 30], ["neg", "pos", "pos"]))
    3
    """
    columns = {"time": time, "status": status, "trials": trials}
    tests = {"sensitivity": sensitivity, "specificity": specificity}
    counts = {key: own for key, own in tests.items() if isinstance(own, Validation)}
    columns |= tests | {key: own.typical for key, own in counts.items()}
    built = CurrentStatus.build(columns, {key: label_of(c, key) for key, c in columns.items()})
    rates = [("reversion", reversion)] if reversion_terms(reversion) else []
    return replace(built, declared=(*rates, *counts.items())) if rates or counts else built


def _counts(values: Any, name: str, size: int) -> Floats:
    counts = as_floats(np.full(size, values) if np.ndim(values) == 0 else values, name)
    require_length(counts, size, name)
    refuse_infinite(counts, name)
    refuse_rows(counts < 0, f"The count '{name}' is negative")
    refuse_rows(
        np.abs(counts - np.rint(counts)) > 1e-6,
        f"The count '{name}' is not a whole number",
        "Give the numbers positive and tested, not a proportion.",
    )
    return counts


def _accuracy(values: Any, name: str, size: int) -> Floats | float:
    cause = f"'{name}' must be a probability above 0 and at most 1"
    if isinstance(values, Validation):
        raise DataError(ONLY_CURRENT_STATUS)
    if isinstance(values, float) or np.ndim(values) == 0:
        if isinstance(values, str) or values is None or not 0 < values <= 1:
            raise DataError(f"{cause}; got {values!r}.")
        return float(values)
    column = as_floats(values, name)
    require_length(column, size, name)
    refuse_rows((column <= 0) | (column > 1), cause)
    return column
