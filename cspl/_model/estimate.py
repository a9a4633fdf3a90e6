"""Everything that a fit learned, with no subject's rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from cspl._data.level_counts import LevelCounts
from cspl._data.rows import Response, RowCounts
from cspl._links import Link
from cspl._model.cautions import Caution
from cspl._terms.ancillary import ancillaries, lone_coefficients
from cspl._terms.basis import Basis
from cspl._types import Floats, Mask

_NORMAL_95 = 1.959963984540054


@dataclass(frozen=True, slots=True)
class Sample:
    """What was fitted."""

    response: type[Response]
    time_name: str
    counts: RowCounts
    subjects: float  # trials times frequency weights
    uninformative: float  # of the subjects: event-free at time 0, or never observed
    event_share: float  # the weighted share of the informative subjects seen to have the event
    has_test_error: bool = False
    has_entry: bool = False
    weights_column: str | None = None  # "" where the weights were given as an array
    survey_column: str | None = None  # likewise, for the survey weights
    levels: LevelCounts = field(default_factory=dict)  # none for arrays, or in format 1


@dataclass(frozen=True, eq=False, slots=True)
class Satterthwaite:
    """How uncertain a sandwich from few clusters is. Nothing here belongs to one cluster."""

    weight: float  # of the correction, from 0 to 1; the rest is the plain sandwich
    linear: Floats  # 1 / df of each linear coefficient
    smooths: Floats  # and of each smooth's test
    directions: Floats  # 1 / df of any contrast c is about c' directions c / c' inverse c
    expected: Floats  # the mean of the linear coefficients' sandwich, if rows were independent
    moments: Floats | None  # the covariances of that sandwich's upper triangle, if it is small


@dataclass(frozen=True, slots=True)
class Variance:
    """How the covariances were found."""

    kind: Literal["model", "cluster", "survey"] = "model"
    n_clusters: int = 0  # or primary sampling units
    n_strata: int = 0  # of the survey design
    df: float | None = None  # of the t and F reference distributions; None means normal
    satterthwaite: Satterthwaite | None = None  # where some uses have fewer degrees of freedom
    columns: tuple[str | None, str | None] | None = None  # of the clusters and of the strata
    single_psu: str = "raise"


@dataclass(frozen=True, eq=False, slots=True)
class FreeAlpha:
    """The uncertainty of an estimated link. The covariances of `Estimate` already include it."""

    variance: float
    covariance: Floats  # of alpha with each raw coefficient
    lower: float  # the 95% profile interval
    upper: float
    is_identified: bool  # False if the data cannot tell PH from PO
    stretch: float = 0.0  # the share by which a standard error of alpha enlarges all the effects


class Firth(NamedTuple):
    """What the likelihood says without Firth's adjustment."""

    maximum: float  # the log-likelihood, at the same smoothing; NaN if it was not found
    coefficients: Floats  # raw, at that maximum
    separated: tuple[str, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Estimate:
    """A fit. Vectors and matrices are in the raw basis unless they are named linear."""

    basis: Basis
    link: Link
    method: str
    penalty_order: int
    time_scale: str  # as requested; `basis.baseline.log_time` is what was used
    coefficients: Floats
    information: Floats  # unpenalised
    inverse: Floats  # of the penalised information
    covariance: Floats  # for bands: `inverse` itself, unless robust or alpha is free
    linear_covariance: Floats  # the sandwich, in the order of `basis.terms.linear`
    smoothing: tuple[float, ...]  # in the order of `basis.terms.spline_names`
    edf: tuple[float, ...]  # in the order of `basis.names`
    loglik: float
    converged: bool
    separated: tuple[str, ...]  # the terms whose coefficients run to infinity
    n_passes: int
    sample: Sample
    variance: Variance = Variance()
    free_alpha: FreeAlpha | None = None
    cautions: tuple[Caution, ...] = ()
    # Rows: the directions in which separation left no information. The covariances omit them.
    flat: Floats | None = None
    totals: tuple[Floats, ...] = ()  # for each smooth, its basis functions summed over the subjects
    firth: Firth | None = None
    # In bands, the AIC and likelihood ratios. A model that was first saved in format 1 does not.
    allows_for_smoothing: bool = True
    limits: tuple[tuple[float, float], ...] = ()  # raw and at 95%, for each `Ancillary` term

    def __post_init__(self) -> None:
        if self.separated:  # no finite estimate, so no variance
            is_lost = self.is_separated
            masked = np.where(is_lost | is_lost[:, None], np.nan, self.linear_covariance)
            object.__setattr__(self, "linear_covariance", masked)

    @property
    def linear(self) -> Floats:
        """The linear coefficients, in the order of `basis.terms.linear`."""
        return self.coefficients[self.basis.linear_index]

    @property
    def is_separated(self) -> Mask:
        """Which linear coefficients have no finite optimum."""
        return np.array([name in self.separated for name in self.basis.terms.linear], dtype=bool)

    @property
    def for_tests(self) -> Estimate:
        """The estimate without alpha's uncertainty of scale, which cannot make an effect 0."""
        if (free := self.free_alpha) is None or not (free.stretch and free.variance):
            return self
        moved = free.covariance / free.variance**0.5
        kept, linear = moved - free.stretch * self.coefficients, self.basis.linear_index
        change = np.outer(kept, kept) - np.outer(moved, moved)
        return replace(
            self,
            covariance=self.covariance + change,
            linear_covariance=self.linear_covariance + change[np.ix_(linear, linear)],
            free_alpha=None,
        )

    @property
    def statistics(self) -> Floats:
        """The Wald statistic of each linear coefficient against 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.linear / np.sqrt(np.maximum(self.for_tests.linear_covariance.diagonal(), 0))

    def stretch_of(self, change: Floats) -> tuple[float, float]:
        """By what share a change enlarges the covariates' effects, and their size as a z-score."""
        etas = self.basis.baseline.slices
        own, information = slice(etas[-1].stop, None), self.information
        effects, change = self.coefficients.copy(), change.copy()
        for term in lone_coefficients(self.basis.terms):
            effects[term.start] = change[term.start] = 0
        pull = information[own, own] @ effects[own]
        for eta in etas:  # a shift of a stratum is no effect
            if (weight := information[eta, eta].sum()) > 0:
                shared = information[eta, own].sum(axis=0)
                pull -= shared * (shared @ effects[own]) / weight
        size = float(pull @ effects[own])
        return (float(pull @ change[own]) / size, size**0.5) if size > 0 else (0.0, 0.0)

    def unadjusted(self) -> Estimate:
        """The fit at the likelihood's own maximum, without Firth's adjustment."""
        if self.firth is None:
            return self
        maximum, coefficients, separated = self.firth
        return replace(
            self, loglik=maximum, coefficients=coefficients, separated=separated, firth=None
        )

    @property
    def ancillary(self) -> dict[str, tuple[float, float, float, float]]:
        """Each parameter outside the predictor: its estimate, standard error and 95% limits."""
        rows = {}
        if (free := self.free_alpha) is not None:
            # Where every link fits alike, no variance is passed on to the coefficients.
            error = free.variance**0.5 or np.inf
            rows["alpha"] = self.link.code, error, free.lower, free.upper
        for k, term in enumerate(ancillaries(self.basis.terms)):
            raw = float(self.coefficients[term.start])
            ends = [term.reported(end) for end in self.limits[k]] if self.limits else [np.nan] * 2
            lower, upper = ends if term.reported(0.0) < term.reported(term.initial) else ends[::-1]
            error = (upper - lower) / _NORMAL_95  # on the boundary, the interval has one side
            if raw > 0:
                error = term.slope(raw) * max(self.covariance[term.start, term.start], 0) ** 0.5
            rows[term.label] = term.reported(raw), float(error), lower, upper
        return rows

    @property
    def total_edf(self) -> float:
        """The model's effective number of parameters."""
        return sum(self.edf) + len(self.basis.terms.linear) + len(self.ancillary)
