"""Refuse models whose terms the data cannot tell apart."""

from __future__ import annotations

import numpy as np

from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.columns import joined
from cspl._data.partitions import Partitions
from cspl._errors import DataError
from cspl._fitting.design import Design
from cspl._likelihoods.likelihood import Likelihood
from cspl._terms.ancillary import ancillaries
from cspl._terms.term import Terms
from cspl._types import Floats

# A column is dependent if the earlier ones leave less than this share of its sum of squares.
_DEPENDENT = 1e-11


def require_both_outcomes(census: Census, terms: Terms) -> None:
    """Raise unless every baseline has both events and event-free time to learn from."""
    strata = terms.baseline.levels
    outcomes = zip(census.events.tolist(), census.survivors.tolist(), strict=True)
    for level, (events, survivors) in enumerate(outcomes):
        where = f"Stratum '{strata[level]}' of {terms.baseline.group}" if strata else None
        advice = " Merge it with another stratum, or leave its rows out." if where else ""
        if events <= 0:
            raise DataError(
                f"{where or 'The response'} has no events, so there is nothing to fit.{advice}"
            )
        if survivors <= 0:
            raise DataError(
                f"{where or 'The response'} is all events, with nobody seen free of the event "
                f"after time 0, so there is nothing to fit.{advice}"
            )


def refuse_time_as_covariate(blocks: Partitions, census: Census, terms: Terms) -> None:
    """Raise if a covariate is time in other units, which eta's spline only nearly spans."""
    if not census.probe or Likelihood.of(census).locates_events:
        return
    times = census.probe[0][0]
    early, late = times.index(min(times)), times.index(max(times))
    for k, term in enumerate(terms if early != late else ()):
        for place, (name, column) in enumerate(zip(term.measured, census.probe[k], strict=False)):
            rise = column[late] - column[early]
            slope = rise / (times[late] - times[early])
            intercept, slack = column[early] - slope * times[early], 1e-5 * abs(rise)
            gaps = (abs(x - intercept - slope * t) for t, x in zip(times, column, strict=True))
            if (
                rise
                and all(gap <= slack for gap in gaps)
                and blocks.reduce(_largest_gap, max, k, place, intercept, slope) <= slack
            ):
                raise DataError(
                    f"'{name}' is the time itself, perhaps in other units. Its effect is "
                    "already in eta, so leave it out."
                )


def _largest_gap(block: Block, term: int, place: int, intercept: float, slope: float) -> float:
    gaps = (
        s.covariates.columns[term][place] - intercept - slope * s.times[0] for s in block.segments
    )
    return max((float(np.abs(own).max()) for own in gaps), default=0.0)


def dependent_columns(information: Floats) -> list[int]:
    """The first set of linearly dependent columns, or nothing if there is none."""
    scale = np.sqrt(information.diagonal())
    if not scale.min() > 0:
        return [int(scale.argmin())]
    correlation = information / scale / scale[:, None]
    try:
        if np.linalg.cholesky(correlation).diagonal().min() ** 2 > _DEPENDENT:
            return []
    except np.linalg.LinAlgError:
        pass
    residual = correlation.copy()
    for k in range(len(scale)):
        if residual[k, k] <= _DEPENDENT:
            weights = np.linalg.lstsq(correlation[:k, :k], correlation[:k, k], rcond=None)[0]
            return [*np.flatnonzero(np.abs(weights) > 1e-4).tolist(), k]
        residual[k + 1 :, k + 1 :] -= np.outer(
            residual[k + 1 :, k] / residual[k, k], residual[k, k + 1 :]
        )
    return []


def collinearity_error(design: Design, dependent: list[int]) -> DataError:
    """The error for a set of dependent columns among the unpenalised ones."""
    owners = [curve.curve or "" for curve in design.curves for _ in range(curve.size - curve.rank)]
    parameters = [term.label for term in ancillaries(design.basis.terms)]
    owners += parameters
    owners += [name for term in design.basis.terms for name in term.names]
    names = [owners[column] for column in dependent]
    listed = list(dict.fromkeys(names))
    if lost := [name for name in listed if name in parameters]:
        others = joined([name for name in listed if name != lost[0]] or ["nothing"], "'{}'".format)
        apart = f" apart from {others}" * (len(listed) > 1)
        return DataError(f"These data cannot identify {lost[0]}{apart}. Simplify the model.")
    if len(listed) == 1 < len(names):
        if listed[0].startswith("te("):
            return DataError(f"The points of {listed[0]} lie on a line, or are too few for it.")
        return DataError(f"The data cannot identify so many knots in {listed[0]}. Use fewer.")
    if len(listed) == 1:
        return DataError(
            f"'{listed[0]}' is constant in the rows used, so its effect cannot be estimated. "
            "Leave it out."
        )
    quoted = joined(listed, "'{}'".format)
    notes = ""
    if any(name.startswith("eta") for name in listed):
        notes += " eta includes the intercept and the effect of time."
    if any(name.startswith("s(") for name in listed):
        notes += " A smooth includes its variable's linear effect."
    if any(name.startswith("te(") for name in listed):
        notes += " A surface includes its variables' linear effects and their product."
    return DataError(f"The terms {quoted} are collinear, so leave one out.{notes}")
