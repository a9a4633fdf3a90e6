"""Safeguards for delayed entry, which makes the likelihood non-concave."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cspl._design.basis import Basis
from cspl._design.design import Design
from cspl._types import Floats

_SLACK = 1e-6  # of the information with no covariate effects


def reflection(gross: Floats, entry: Floats) -> Floats | None:
    """What reflects the negative curvature that subtracting the entry terms leaves, if any.

    The reflection is relative to the information before entry, so it ignores the coordinates.
    """
    net = gross - entry
    if not np.abs(net).max() < 1e100:  # a wild trial step, which will be refused
        return None
    scale = np.sqrt(np.maximum(gross.diagonal() + entry.diagonal(), 1e-100))
    outer = np.outer(scale, scale)
    jitter = 1e-10 * np.eye(scale.size)
    try:
        np.linalg.cholesky(net / outer + jitter)
        return None
    except np.linalg.LinAlgError:
        from scipy.linalg import eigh

    metric = gross / outer + jitter
    try:
        values, vectors = eigh(net / outer, metric)
    except np.linalg.LinAlgError:
        return entry
    negative = metric @ vectors[:, values < 0]
    return -2 * (negative * values[values < 0]) @ negative.T * outer


def at_first_entry(basis: Basis, stratum: int, information: Floats) -> Floats:
    """The multipliers that give a typical subject's predictor at a stratum's first time.

    The covariates are averaged by their information, so a separated level has no say.
    """
    where, first_other = basis.slices[stratum], basis.slices[basis.n_strata - 1].stop
    totals, multipliers = information[where].sum(axis=0), np.zeros(basis.size)
    if (weight := totals[where].sum()) > 0:
        multipliers[first_other:] = totals[first_other:] / weight
    multipliers[where.start] = 1
    return multipliers


@dataclass(frozen=True, eq=False, slots=True)
class Ceiling:
    """A cubic penalty on the predictor at the first entry, for as far as it exceeds a height.

    When everybody enters late, the hazard before the first entry is never seen. Adding to it
    flattens eta at little or no cost in likelihood, so the roughness penalty alone would drive
    eta up for ever.
    """

    multipliers: Floats
    height: float
    stiffness: float = 3.0

    def cost(self, raw: Floats) -> float:
        """The penalty."""
        return self.stiffness * max(float(raw @ self.multipliers) - self.height, 0.0) ** 3

    def press(self, raw: Floats, matrix: Floats) -> None:
        """Add the penalty's derivatives to the information and the score."""
        excess = max(float(raw @ self.multipliers) - self.height, 0.0)
        if excess:
            curvature = 6 * self.stiffness * excess
            matrix[:-1] += curvature * np.outer(self.multipliers, self.multipliers)
            matrix[-1] -= 3 * self.stiffness * excess**2 * self.multipliers


@dataclass(frozen=True, eq=False, slots=True)
class Tether:
    """A faint ridge that ties the covariates' coefficients to the straight fit's.

    A separated coefficient moves for free. However small its multiplier in a ceiling, it would
    run far enough to lift that ceiling, and eta would crawl after it.
    """

    centre: Floats
    weights: Floats

    @classmethod
    def at(cls, basis: Basis, centre: Floats, neutral: Floats) -> Tether:
        """The tether for a model whose information with no covariate effects is `neutral`."""
        weights = _SLACK * np.abs(neutral.diagonal())
        weights[: basis.slices[basis.n_strata - 1].stop] = 0
        return cls(centre, weights)

    def cost(self, raw: Floats) -> float:
        """The penalty."""
        return 0.5 * float(self.weights @ np.square(raw - self.centre))

    def press(self, raw: Floats, matrix: Floats) -> None:
        """Add the penalty's derivatives to the information and the score."""
        matrix[np.diag_indices(raw.size)] += self.weights
        matrix[-1] -= self.weights * (raw - self.centre)


def unanchored(design: Design) -> list[int]:
    """The flexible etas of the strata in which nobody is followed from time 0."""
    return [stratum for stratum in design.census.all_late if design.curves[stratum].rank]
