"""Say so where a sero-survey barely tells age, calendar time, reversion and test error apart.

A penalty can hide that: it makes a curve straight, and the other effect then looks well known. So
each is also judged with the penalties of its rivals lifted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from cspl._fitting.design import Design
from cspl._inference.modes import invert
from cspl._likelihoods.sera import needs_sera
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate
from cspl._terms.period import periods
from cspl._terms.reversion import reversion_of
from cspl._terms.validated import error_rates
from cspl._types import Floats

_LIFTED = 1e-4  # of the usual smoothing: it only fills gaps between the data
_LEANING = 3.0  # the growth of a standard error that shows how much it rested on a penalty
_VAGUE = 1.0  # a standard error of the change in the log force of infection
_LEVELLED = 3.0  # reversions by the least age: even the youngest are at the plateau
_WIDE = 10.0  # the ratio of a rate's limits


def weakly_identified(estimate: Estimate, design: Design) -> list[Caution]:
    """A caution for each effect that the data barely identify."""
    if not (needs_sera(estimate.basis.terms) and np.isfinite(estimate.information).all()):
        return []
    messages = *_period(estimate, design), *_reversion(estimate, design), *_accuracy(estimate)
    return [Caution("weakly_identified", message) for message in messages]


def _errors(estimate: Estimate, design: Design, contrast: Floats, rivals: set[str]) -> list[float]:
    """A contrast's standard error as fitted, and with the rival curves almost unpenalised."""
    transform, fitted = design.transform, design.resumed(estimate.smoothing)
    triples = zip(estimate.basis.terms.spline_names, fitted, design.usual_smoothing(), strict=True)
    lifted = [min(own, _LIFTED * usual) if name in rivals else own for name, own, usual in triples]
    information, along = transform.T @ estimate.information @ transform, contrast @ transform
    variances = (along @ invert(information + design.penalty(s)) @ along for s in (fitted, lifted))
    return [math.sqrt(variance) if variance >= 0 else math.inf for variance in variances]


def _period(estimate: Estimate, design: Design) -> Iterator[str]:
    basis = estimate.basis
    for term in periods(basis.terms):
        spline, rivals = term.splines[0], set(basis.baseline.curve_names)
        halves = spline.matrix(np.linspace(*spline.support, 24)).reshape(2, 12, -1)
        logs = (halves @ estimate.coefficients[term.where])[..., None]
        # The mean of the log is vague after years of no infection, and the log of the mean once
        # all the old are infected. Either may show the change.
        found = []
        for weights in (np.ones(logs.shape), np.exp(logs - logs.max(axis=1, keepdims=True))):
            contrast = np.zeros(basis.size)
            earlier, later = (halves * weights).sum(axis=1) / weights.sum(axis=1)
            contrast[term.where] = later - earlier
            found.append(_errors(estimate, design, contrast, rivals))
        fitted, lifted = min(found)
        if lifted > max(_LEANING * fitted, _VAGUE / 4) and not basis.baseline.is_constant:
            yield (
                f"These surveys barely separate {term.label} from the age curve: its trend rests "
                "on the smoothness of eta, and the bands are too narrow if that is wrong. Add "
                "surveys that are further apart, or give baseline='constant'."
            )
        elif fitted > _VAGUE:
            yield (
                f"The data barely identify {term.label}: even the ratio between its later and its "
                f"earlier half has a standard error of {fitted:.2g} on the log scale. Simplify the "
                "model, or add surveys."
            )


def _reversion(estimate: Estimate, design: Design) -> Iterator[str]:
    basis, term = estimate.basis, reversion_of(estimate.basis.terms)
    if term is None or term.label not in estimate.ancillary:
        return
    rivals = [*([] if basis.baseline.is_constant else [basis.baseline]), *periods(basis.terms)]
    names = {name for rival in rivals for name in rival.curve_names}
    fitted, lifted = _errors(estimate, design, np.eye(basis.size)[term.start], names)
    *_, lower, upper = estimate.ancillary[term.label]
    if estimate.coefficients[term.start] * design.census.earliest > _LEVELLED:
        yield (
            "Prevalence does not rise with age here, so the data give only the ratio of the force "
            "of infection to reversion, and both run towards infinity. Give the rate from another "
            "study, or add younger ages. If prevalence falls, check that 1 means positive."
        )
    elif lifted > _LEANING * fitted:
        yield (
            "The data barely separate reversion from a force of infection that changes with age "
            "or calendar time: both can flatten the prevalence. The rate and its interval rest on "
            "the curves' smoothness. Give the rate from another study, or fit baseline='constant' "
            "without period(), or with several surveys."
        )
    elif upper >= _WIDE * max(lower, 1 / design.census.extents[0][:, 1].max()):
        top = f"to {upper:.3g}" if upper < math.inf else "upwards, without limit"
        yield (
            f"The data barely identify reversion: its 95% interval runs from {lower:.3g} {top}. "
            "The force of infection rises with it, so that is no better known, whatever its band "
            "says. Only ages at which prevalence is still rising can tell the two apart."
        )


def _accuracy(estimate: Estimate) -> Iterator[str]:
    least = [estimate.ancillary[term.label][2] for term in error_rates(estimate.basis.terms)]
    if least and sum(least) <= max(len(least) - 1, 0.5):
        yield (
            "The validation barely shows that the test beats chance, so true prevalence is almost "
            "unknown and its intervals are rough. Validate the test on more samples."
        )
