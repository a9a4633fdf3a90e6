"""The bands and tests that a model keeps if it was first saved in format 1."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from cspl._ext import bspline
from cspl._inference.bands import Limits, WaldBands
from cspl._inference.likelihood_ratio import NO_SMALLER
from cspl._inference.smooth_test import reference_df
from cspl._model.estimate import Estimate
from cspl._model.quantities import Linearised, Quantity, rate_gradient
from cspl._terms.lanes import variance
from cspl._types import Floats

_CLEAR_SLOPE = 2.0  # standard errors


def with_bends(estimate: Estimate) -> Floats:
    """The covariance, with each curve's smoothest bend as uncertain as if unpenalised."""
    basis, order, matrix = estimate.basis, estimate.penalty_order, estimate.covariance.copy()
    for spline, where, smoothing in zip(
        basis.splines, basis.slices, estimate.smoothing, strict=True
    ):
        if spline.degree < order or not 0 < smoothing < math.inf:
            continue
        information = estimate.information[where, where]
        powers = bspline.monomials(spline.breaks, spline.degree, order + 1)
        gram = powers.T @ information @ powers
        straight = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=None)[0]
        bend = powers[:, -1] - powers[:, :-1] @ straight
        pull = information @ bend
        if (precision := bend @ pull) > 0:
            allowed = float(pull @ estimate.inverse[where, where] @ pull / precision)
            matrix[where, where] += max(1 - allowed, 0) * np.outer(bend, bend) / precision
    return matrix


class Format1Bands(WaldBands):
    """Bands around the estimate itself. Only simultaneous ones leave room for a lost bend."""

    def _distribution(self) -> tuple[Floats, Floats]:
        return np.zeros(self.estimate.coefficients.size), self.estimate.covariance

    @cached_property
    def _simultaneous(self) -> WaldBands:
        return _BentBands(self.estimate, self._level)

    def of(self, quantity: Quantity, simultaneous: bool = False) -> Limits:
        """See `Bands.of`."""
        own = quantity.linearised(self.estimate)
        simultaneous = simultaneous and own.centre.shape[1] > 1
        return (self._simultaneous if simultaneous else self)._limits(own, simultaneous)

    def _ends(self, own: Linearised, simultaneous: bool) -> tuple[Floats, Floats]:
        """The hazard's are on the log scale, the upper one at a slope that is clearly positive."""
        if own.rate is None:
            return super()._ends(own, simultaneous)
        plain = np.pad(self.estimate.covariance, (0, 1))  # with a place for alpha
        spread = variance(plain, own.rate.slope)
        raised = np.maximum(own.centre, _CLEAR_SLOPE * np.sqrt(np.maximum(spread, 0)))
        gradient = rate_gradient(raised, own.rate)
        below, above = self._error(own.gradient), self._error(gradient)
        critical = self._critical(own._replace(gradient=gradient), above, simultaneous)
        with np.errstate(all="ignore"):
            low = np.where(own.centre == 0, 0, own.centre * np.exp(-critical * below / own.centre))
            return low, np.where(raised == 0, 0, raised * np.exp(critical * above / raised))


class _BentBands(Format1Bands):
    def _distribution(self) -> tuple[Floats, Floats]:
        return np.zeros(self.estimate.coefficients.size), with_bends(self.estimate)


def likelihood_ratio_df(full: Estimate, restricted: Estimate) -> float:
    """The gain in tr(2F - FF), with up to one more for each smooth that is wholly new."""
    gained, unpenalised, parameters = (_sizes(full) - _sizes(restricted)).tolist()
    if unpenalised <= 0 and parameters <= 0 and gained < 1e-6:
        raise ValueError(NO_SMALLER)
    least = max(unpenalised, 1.0)
    excess, new_smooths = max(gained - least, 0.0), max(min(parameters, unpenalised), 0.0)
    return least + excess + min(excess, new_smooths)


def _sizes(estimate: Estimate) -> Floats:
    """The reference degrees of freedom, a count of terms, and one of smoothing parameters."""
    linear = len(estimate.basis.terms.linear)
    return np.array(
        [
            linear + reference_df(estimate).sum(),
            linear + len(estimate.basis.names),
            sum(0 < value < math.inf for value in estimate.smoothing),
        ]
    )
