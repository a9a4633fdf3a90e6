"""Rows of either response as weighted intervals, and what can go wrong with their estimate."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspl._data.columns import take
from cspl._data.rows import Rows
from cspl._errors import DataError
from cspl._npmle.turnbull import Turnbull, turnbull
from cspl._types import Floats, Indices

# An early risk set is thin if it is below this many subjects and this share of a later one.
_THIN_SUBJECTS, _THIN_SHARE = 10, 0.1
_NOTABLE_MASS = 0.1


@dataclass(frozen=True, eq=False)
class Sample:
    """Bounds with a positive weight and the number of their curve."""

    left: Floats
    right: Floats
    weights: Floats
    entry: Floats | None
    curve: Indices
    accuracy: tuple[float, float] = (1.0, 1.0)  # sensitivity and specificity

    @classmethod
    def of(cls, rows: Rows) -> Sample:
        """A row of counts becomes two: its positives and its negatives."""
        response, strata = rows.response, rows.covariates.strata
        weights = np.ones(len(rows)) if rows.weights is None else np.array(rows.weights)
        curve = np.zeros(len(rows), dtype=np.intp) if strata is None else strata.astype(np.intp)
        accuracy = [np.unique(own) for own in response.accuracy]
        if max(map(len, accuracy)) > 1:
            raise DataError(
                "npmle needs one sensitivity and one specificity for all rows. "
                "cspl.fit allows them to vary."
            )
        left, right, entry, counts, own = response.as_intervals()
        known = float(accuracy[0][0]), float(accuracy[1][0])
        return cls(left, right, weights[own] * counts, entry, curve[own], known).take(counts > 0)

    def take(self, which: Any) -> Sample:
        """The rows that a mask or an index array selects."""
        columns = (self.left, self.right, self.weights, self.entry, self.curve)
        left, right, weights, entry, curve = (take(column, which) for column in columns)
        return Sample(left, right, weights, entry, curve, self.accuracy)

    def split(self, codes: Indices) -> list[Sample]:
        """The rows of each code, from 0."""
        if not codes.any():
            return [self]
        order = np.argsort(codes, kind="stable")
        return [self.take(part) for part in np.split(order, np.cumsum(np.bincount(codes))[:-1])]

    def estimate(self, tol: float, max_iter: int) -> Turnbull:
        """Turnbull's estimate of the true status."""
        fit = turnbull(self.left, self.right, self.weights, self.entry, tol=tol, max_iter=max_iter)
        return fit if self.accuracy == (1, 1) else self._corrected(fit)

    def _corrected(self, seen: Turnbull) -> Turnbull:
        """Isotonic regression within bounds is the clipped one, so map and clip the estimate."""
        sensitivity, specificity = self.accuracy
        positive = self.right < np.inf
        chance = seen.cdf(np.where(positive, self.right, self.left))
        chance = chance.clip(1 - specificity, sensitivity)
        llf = float(self.weights @ np.log(np.where(positive, chance, 1 - chance)))
        survival = (sensitivity - seen.cdf(seen.right)) / (sensitivity + specificity - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = np.diff(-np.log(survival.clip(0, 1)), prepend=0)
        kept = hazard > 0
        return dataclasses.replace(
            seen,
            left=seen.left[kept],
            right=seen.right[kept],
            hazard=hazard[kept],
            survivors=seen.survivors[kept],
            llf=llf,
        )

    def entry_trouble(self, fit: Turnbull) -> str | None:
        """Why delayed entry makes the curve unreliable, if it does, and from when it is sound."""
        if self.entry is None or not np.isfinite(self.entry).any():
            return None
        later = np.maximum.accumulate(fit.survivors[::-1])[::-1]
        thin = fit.survivors < np.minimum(_THIN_SUBJECTS, _THIN_SHARE * later)
        thin[:-1] |= np.isinf(fit.hazard[:-1])
        lost = -np.expm1(-fit.hazard[thin].sum())
        if lost > _NOTABLE_MASS:
            time = float(fit.right[thin][-1])
            share = "all" if lost == 1 else f"{lost:.0%}"
            return (
                f"so few subjects had entered by {time:g} that their events take {share} of the "
                f"probability that was left, whatever later entrants show. Use given={time!r}, "
                "or later, for the curve of those still free of the event then"
            )
        order = np.argsort(self.entry)
        seen_until = np.maximum.accumulate(
            np.where(self.right < np.inf, self.right, self.left)[order]
        )
        gaps = np.flatnonzero(
            (self.entry[order][1:] > seen_until[:-1]) & (seen_until[:-1] > -np.inf)
        )
        if gaps.size:
            start, time = seen_until[gaps[-1]], float(self.entry[order][gaps[-1] + 1])
            return (
                f"nobody was under observation from {start:g} to {time:g}, so the curve takes no "
                f"event to happen then. Use given={time!r} for the curve after that gap"
            )
        return None
