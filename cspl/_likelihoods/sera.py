"""Inspections whose chance of a positive is no function of one linear predictor.

That is so with calendar time, with reversion, and with a test whose accuracy is estimated. Each
row's gradient is then formed in full, and the information is the expected one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cspl._data.blocks import Block, equal_runs
from cspl._data.columns import take
from cspl._data.rows import Covariates, Rows
from cspl._ext.lives import binomial_sums
from cspl._likelihoods.current_status import Inspections
from cspl._likelihoods.likelihood import Likelihood
from cspl._links import Link
from cspl._terms.lives import Dynamics
from cspl._terms.period import periods
from cspl._terms.reversion import reversion_of
from cspl._terms.term import Term
from cspl._terms.validated import error_rates
from cspl._types import Floats, Indices

_CELLS = 2**17  # of the gradients that are held at once


class SeraLikelihood(Likelihood):
    """The paper's likelihood, in a model that is not linear."""

    rows_are_linear = has_observed_information = False
    longest_step = 4.0


class Sera(Inspections):
    """Inspections in a model that has one of those terms."""

    __slots__ = ()
    likelihood = SeraLikelihood

    @property
    def kernel(self) -> Any:
        """See `Segment.kernel`."""
        if self._kernel is None:
            self._kernel = _Kernel(self)
        return self._kernel

    def score_parts(self, coefficients: Floats, alpha: float) -> tuple[Floats, None]:
        """See `Segment.score_parts`: the score in g(P)."""
        found = self.kernel.runs(coefficients, alpha)
        return np.concatenate([run.scores for run in found]), None

    def add_scores(
        self, parts: Any, groups: Indices, totals: Floats, coefficients: Floats, alpha: float
    ) -> None:
        """See `Segment.add_scores`. A row of the design is here the gradient of g(P)."""
        for run in self.kernel.runs(coefficients, alpha):
            own = groups[run.rows]
            kept = (own >= 0) & (own < len(totals))
            np.add.at(totals, own[kept], (parts[0][run.rows, None] * run.gradients)[kept])


def follows_lives(terms: Sequence[Term]) -> bool:
    """Whether a model has calendar time or reversion."""
    return bool(periods(terms) or reversion_of(terms))


def needs_sera(terms: Sequence[Term]) -> bool:
    """Whether a model has one of those terms."""
    return follows_lives(terms) or bool(error_rates(terms))


def block_maker(terms: Sequence[Term]) -> Callable[[Rows], Block]:
    """What sorts rows into the segments that a model needs."""
    return _as_sera if needs_sera(terms) else Block.of


def _as_sera(rows: Rows) -> Block:
    """`Block.of`, with such segments if the rows are of current status data."""
    block = Block.of(rows)
    if not rows.response.shows_prevalence:
        return block
    segments = [Sera(s.times, s.covariates, *s.outcomes, s.rows) for s in block.segments]  # type: ignore[arg-type, call-arg]
    return replace(block, segments=tuple(segments))


class _Run(NamedTuple):
    rows: slice
    loglik: float
    scores: Floats
    gradients: Floats


class _Inputs(NamedTuple):
    design: Floats  # of the ordinary predictor, with three columns to spare
    outcomes: Floats  # as `binomial_sums` takes them, with room for the hazards
    lives: Floats | None


class _Kernel:
    """Located rows, taken in runs. What does not change is kept if there is only one run."""

    def __init__(self, segment: Sera) -> None:
        basis, columns = segment.basis, list(segment.covariates.columns)
        period, reversion = next(iter(periods(basis.terms)), None), reversion_of(basis.terms)
        self._dates = self._dynamics = None
        if period is not None:
            index = basis.terms.index(period)
            self._dates, columns[index] = columns[index][0], ()
        if period or reversion:
            self._dynamics = Dynamics(basis.baseline, period, reversion.start if reversion else -1)
        places = {term.label: term.start for term in error_rates(basis.terms)}
        self._places = places.get("sensitivity", -1), places.get("specificity", -1)
        self._least = min((term.least_chance for term in error_rates(basis.terms)), default=1.0)
        covariates = Covariates(len(segment), tuple(columns))
        self._rows = Inspections(segment.times, covariates, *segment.outcomes, None, basis)  # type: ignore[arg-type, call-arg]
        self._runs = equal_runs(len(segment), max(_CELLS // (basis.size + 3), 64))
        self._kept = self._inputs(self._runs[0]) if len(self._runs) == 1 else None

    def _inputs(self, run: slice) -> _Inputs:
        rows = self._rows.take(run)
        size, baseline = len(rows), rows.basis.baseline
        design, outcomes = np.zeros((size, rows.basis.size + 3)), np.ones((6, size))
        rows.kernel.add_by_group(outcomes[0], None, np.arange(size), design)
        for row, given in enumerate((rows.events, rows.totals, rows.sensitivity, rows.specificity)):
            outcomes[2 + row] = 1 if given is None else given
        if self._dynamics is None:
            return _Inputs(design, outcomes, None)
        spans = np.concatenate(
            [[np.full(b.size - 1, k), b[:-1], np.diff(b)] for k, b in enumerate(baseline.breaks)], 1
        )
        span = np.minimum(rows.times[0].astype(np.intp), spans.shape[1] - 1)
        lives = spans.take(span, axis=1)
        lives[1] += lives[2] * (rows.times[0] - span)
        lives[2] = 0 if self._dates is None else take(self._dates, run)
        return _Inputs(design, outcomes, lives)

    def runs(
        self, coefficients: Floats, alpha: float, sums: Any = None, with_information: bool = True
    ) -> Iterator[_Run]:
        """Evaluate each run of rows, and add it to the lower triangle of `sums`."""
        link = Link.parse("probit" if alpha < 0 else alpha)
        for run in self._runs:
            design, outcomes, lives = self._kept or self._inputs(run)
            if self._kept:  # threads may share it
                design, outcomes = design.copy(), outcomes.copy()
            predictors = np.einsum("ij,j", design[:, :-3], coefficients)  # BLAS would wake threads
            if self._dynamics is not None and lives is not None:
                predictors = self._dynamics.follow(coefficients, link, lives, predictors, design)[0]
            predictors = predictors.clip(-300, 300)
            outcomes[0] = link.cumulative_hazard(predictors)
            outcomes[1] = np.exp(link.log_hazard(predictors))
            for row, place in enumerate(self._places, 4):
                if place >= 0:
                    outcomes[row] = 1 - max(coefficients[place], 0)
            found = binomial_sums(
                outcomes, design, *self._places, self._least, sums, with_information
            )
            yield _Run(run, *found, design)

    def sums(
        self, coefficients: Floats, alpha: float, observed: bool, with_information: bool = True
    ) -> tuple[float, Floats]:
        """As `RowKernel.sums`."""
        sums = np.zeros((coefficients.size + 1, coefficients.size))
        loglik = sum(run.loglik for run in self.runs(coefficients, alpha, sums, with_information))
        sums[:-1] += sums[:-1].T
        sums.flat[: -coefficients.size : coefficients.size + 1] /= 2
        return loglik, sums
