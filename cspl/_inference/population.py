"""The sampling error of a cohort's mix of covariates, for standardised prevalences.

The mean m = sum(s_i F_i) is linearised into the units' totals of s_i (F_i - m), whose variance is
added to the fit's. See Graubard and Korn (1999), "Predictive margins with survey data".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cspl._errors import DataError, refuse_rows
from cspl._formula import Frame
from cspl._formula.keys import column_keys, nested_keys
from cspl._inference.reference import critical_value
from cspl._inference.survey_variance import between_units, stratum_factors
from cspl._links import Link
from cspl._model.averages import Average
from cspl._model.estimate import Estimate
from cspl._model.quantities import Parameters
from cspl._types import Floats, Indices, Mask

_CELLS = 2**22  # rows by times, held at once


@dataclass(frozen=True, eq=False, slots=True)
class Population:
    """How a cohort's rows were drawn."""

    frame: Frame
    cluster: str | None
    strata: str | None
    single_psu: str
    subjects: Floats  # by row; without clusters, each is drawn apart

    def _units(self, counted: Mask) -> tuple[Indices, Indices, Floats, Floats]:
        """Each counted row's unit; each unit's stratum and subjects; and the strata's sizes."""
        frame, is_placed = self.frame, np.ones(counted.size, dtype=bool)
        for name in filter(None, (self.cluster, self.strata)):
            refuse_rows(frame[name].missing() & counted, f"Ids are missing in '{name}'")
            is_placed &= ~frame[name].missing()
        strata = column_keys(frame[self.strata]) if self.strata else np.zeros(len(frame), np.int64)
        keys = np.arange(len(frame))
        if self.cluster:
            keys = nested_keys(strata, column_keys(frame[self.cluster]))
        _, first, units = np.unique(keys[is_placed], return_index=True, return_inverse=True)
        strata = np.unique(strata[is_placed][first], return_inverse=True)[1]
        subjects = np.where(counted, self.subjects, 1)[is_placed][first]
        subjects = np.ones(first.size) if self.cluster else subjects
        sizes = np.bincount(strata, subjects).astype(np.float64)
        return units[counted[is_placed]], strata, subjects, sizes

    def reach(
        self, estimate: Estimate, averages: Sequence[Average], counted: Mask, level: float
    ) -> Floats:
        """The half-width at each time of an interval for the mix alone, with the fit as known."""
        from scipy.sparse import csr_array

        units, strata, subjects, sizes = self._units(counted)
        used = np.unique(units)
        touched = np.unique(strata[used])
        if subjects[used].sum() < 1.5 or (sizes[touched] < 1.5).all():
            raise DataError("population needs two clusters or subjects at least, within a stratum.")
        if self.single_psu == "raise" and (sizes[touched] < 1.5).any():
            raise DataError(
                f"A stratum of '{self.strata}' has only one PSU in the cohort. Merge it with a "
                "similar one, or give population a Survey with a rule for single_psu."
            )
        first, variances = averages[0], []
        by_unit = csr_array((first.shares, (units, range(units.size))), (strata.size, units.size))
        by_stratum = csr_array((np.ones(strata.size), (strata, range(strata.size))))
        factors = stratum_factors(sizes)[strata] / subjects
        parameters = Parameters(estimate.coefficients, (estimate.link,))
        step = min(max(_CELLS // units.size, 1), 100)
        for start in range(0, first.scaled.size, step):
            values = [own.by_row(parameters, slice(start, start + step)) for own in averages]
            deviations = values[0] - sum(values[1:])
            totals = by_unit @ (deviations - first.shares @ deviations)
            squares = (totals.T * factors) @ totals
            variances += [between_units(squares, by_stratum @ totals, sizes, self.single_psu)]
        variance = np.concatenate([own.diagonal() for own in variances])
        df = max(subjects[used].sum() - touched.size, 1)
        return critical_value(level, df) * np.sqrt(np.maximum(variance, 0))


def widened(limits: Sequence[Floats], reach: Floats, link: Link | None) -> Sequence[Floats]:
    """Limits with an independent error added in quadrature, on the link's scale if there is one."""
    value, lower, upper = limits
    if link is None:
        lower, upper = _spread_out(lower, upper, reach)
        return value, np.maximum(lower, -1), np.minimum(upper, 1)
    centre, low, high = link.of(np.clip(limits, 1e-300, 1 - 1e-16))
    reach = reach / np.exp(link.log_hazard(centre) - link.cumulative_hazard(centre))
    low, high = _spread_out(low, high, reach)
    is_inside = (value > 1e-300) & (value < 1)
    low, high = (np.where(is_inside, link.cdf(end), value) for end in (low, high))
    return value, np.minimum(low, lower), np.maximum(high, upper)


def _spread_out(low: Floats, high: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """About the middle, which for a fit's band is not the estimate."""
    middle, half = (low + high) / 2, np.hypot((high - low) / 2, reach)
    return middle - half, middle + half
