"""What cannot be known when nobody is followed from time 0 to the first late entry."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cspl._fitting.ceilings import at_first_entry
from cspl._fitting.design import Design
from cspl._links import PH
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate
from cspl._terms.random_intercept import random_intercept
from cspl._types import Floats

_DOUBT = 2.0  # the standard deviation of eta at the first entry, about its smooth continuation
# Under other links the coefficients rise ever faster with that level, so a tangent needs more room.
_CURVED_DOUBT = 5.0
_HARMLESS = 0.05  # as the most that F can plausibly be at the first entry


def with_unseen_hazard(estimate: Estimate, design: Design) -> Estimate:
    """Widen the covariances by the doubt about the hazard before the first entry, and say so.

    Adding to that hazard moves eta along a curve u. Only the roughness penalty resists this
    under PH, and smoothness is no evidence. So eta is taken as a smooth curve plus d u, with d
    normal. That adds w w' / (1 / var(d) + u'H w) to V = (H + S)^-1, where w = u - V H u.
    """
    basis, unseen, doubtful = estimate.basis, design.census.unseen, []
    for stratum, first in design.likelihood.unanchored.items():
        gap = (-np.inf if unseen is None else float(unseen[0, stratum]), first)
        typical = at_first_entry(basis, stratum, first, estimate.information)
        start = float(typical @ estimate.coefficients)
        highest = start + 2 * np.sqrt(abs(typical @ estimate.covariance @ typical))
        if design.curves[stratum].rank:
            moved = _spread(estimate, _more_hazard(estimate, stratum, start, gap))
            linear = moved[basis.linear_index]
            estimate = replace(
                estimate,
                covariance=estimate.covariance + np.outer(moved, moved),
                linear_covariance=estimate.linear_covariance + np.outer(linear, linear),
            )
        # An effect that changes is a ratio of two Fs, however small they are.
        scale = estimate.sample.event_share if basis.terms.timed else 1
        if estimate.link.cdf(highest) > _HARMLESS * scale:
            doubtful.append((stratum, *gap))
    if not doubtful:
        return estimate
    return replace(estimate, cautions=(*estimate.cautions, _caution(estimate, doubtful)))


def _more_hazard(
    estimate: Estimate, stratum: int, start: float, gap: tuple[float, float]
) -> Floats:
    """The change in the coefficients that adds to a typical cumulative hazard during the gap."""
    baseline = estimate.basis.baseline
    spline, where = baseline.splines[stratum], baseline.slices[stratum]
    last, first = baseline.scaled(np.array(gap)).clip(*spline.support)
    grid = np.append(first, spline.grid(4))
    values = spline.matrix(grid)
    eta = values @ estimate.coefficients[where]
    log_hazard = estimate.link.log_hazard(start + eta - eta[0])
    added = np.where(grid >= first, np.exp(np.minimum(log_hazard[0] - log_hazard, 0)), 0)
    weights = np.where((grid > last) & (grid < first), 1e-3, 1)  # any path will do across the gap
    change = np.zeros(estimate.basis.size)
    change[where] = np.linalg.lstsq(values * weights[:, None], added * weights, rcond=None)[0]
    return change


def _is_ph(estimate: Estimate) -> bool:
    """With `tv`, or averaged over a random intercept, hazards are no longer proportional."""
    is_averaged = random_intercept(estimate.basis.terms) is not None
    is_constant = not (is_averaged or estimate.basis.terms.timed)
    return estimate.link == PH and estimate.free_alpha is None and is_constant


def _spread(estimate: Estimate, change: Floats) -> Floats:
    if _is_ph(estimate):  # the likelihood is flat, and only the penalty's pull makes H u nonzero
        return _DOUBT * change
    pull = estimate.information @ change
    moved = change - estimate.inverse @ pull
    return moved / np.sqrt(_CURVED_DOUBT**-2 + max(float(pull @ moved), 0.0))


def _caution(estimate: Estimate, gaps: list[tuple[int, float, float]]) -> Caution:
    terms, (stratum, last, first) = estimate.basis.terms, gaps[0]
    more = f" (and likewise in {len(gaps) - 1:,} more)" * (len(gaps) > 1)
    where = f" in stratum '{terms.baseline.levels[stratum]}'{more}" if terms.baseline.levels else ""
    unseen = f"Everybody enters late: nobody{where} is at risk before time"
    if last > 0:
        unseen = f"Follow-up has a gap: nobody{where} is at risk from time {last:.4g} to"
    effects = "hazard ratios, " * _is_ph(estimate)
    message = (
        f"{unseen} {first:.4g} of '{estimate.sample.time_name}', so the data cannot tell how many "
        f"had the event by then. F, survival and quantiles rest on extrapolation. Report hazards, "
        f"{effects}or what follows a time of {first:.4g} or later: predict, quantile and "
        "restricted_mean take that time as given=."
    )
    if terms.timed:
        message += (
            f" {terms.timed[0].label} compares F from time 0, so its curve, its test and the "
            "coefficients can be far out: compare those predictions instead."
        )
    elif terms.linear and not _is_ph(estimate):
        message += (
            " Under this link the coefficients share that doubt, so they can be biased and their "
            "intervals too short; under link='ph', with no random intercept, they do not."
        )
    return Caution("late_entry", message)
