"""Score tests of constant effects, against effects that change with time.

Each column x is given a further effect x (a u + b u^2), where u(t) is a `Clock`. With U the score
for a and b at 0, I their information, C their information with the fit's coefficients and V the
inverse of the fit's penalised information, the statistic is U' (I - C V C')^-1 U.

The idea is that of Grambsch and Therneau (1994), "Proportional hazards tests and diagnostics based
on weighted residuals", here on the full likelihood.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.partitions import InMemory, Partitions, split
from cspl._data.rows import Covariates, Rows
from cspl._fitting.ceilings import at_first_entry
from cspl._inference.cluster_scores import Clustering, cluster_scores
from cspl._inference.modes import modes_of
from cspl._inference.survey_variance import variance_of_total
from cspl._inference.tails import chi_squared_tail
from cspl._likelihoods.clustered import Clusters
from cspl._likelihoods.likelihood import Likelihood
from cspl._model.estimate import Estimate
from cspl._solver.iterate import Sums
from cspl._terms.basis import Basis
from cspl._terms.departure import Clock, Departure
from cspl._terms.lanes import combine
from cspl._terms.random_intercept import random_intercept
from cspl._types import Floats, Indices

_FEWEST_EVENTS, _MOST_LEVELS = 5, 12
_COLLINEAR = 1e-9
_ABSORBED = 2e-3  # of a direction's information: the fit has no more than this left to test


class ScoreTest(NamedTuple):
    """A chi-squared statistic, or an F statistic where the variance has degrees of freedom."""

    statistic: float
    df: int
    pvalue: float


def _columns(
    estimate: Estimate, rows: Rows, subjects: Floats
) -> Iterator[tuple[str, list[Floats]]]:
    """Each term with a constant effect, and its columns. A smooth's is its fitted effect."""
    terms, sample = estimate.basis.terms, estimate.sample
    owners = dict(zip(terms.linear, terms.linear_terms, strict=True))
    varying = {owners[name] for term in terms.timed for name in term.effects}
    found: dict[str, list[Floats]] = {name: [] for name in terms.linear_terms}
    share = min(sample.event_share, 1 - sample.event_share * sample.response.shows_prevalence)
    for term, columns in zip(terms[1:], rows.covariates.columns[1:], strict=True):
        if term.names:
            for name, x in term.regressors(columns):
                found[owners[name]].append(x)
            for codes, names in term.factors(columns):
                # The largest level is the reference, and takes in those too small to test.
                events = share * np.bincount(codes, subjects)
                levels = (-events.round(6)).argsort(kind="stable")[1:_MOST_LEVELS]
                found[owners[names[1]]] += [
                    (codes == level) * 1.0 for level in levels if events[level] >= _FEWEST_EVENTS
                ]
        elif term.smooth_in and (lanes := term.lanes(columns)):
            found.setdefault(term.label, []).append(combine(lanes, estimate.coefficients)[:, 0])  # type: ignore[attr-defined]
    return ((name, columns) for name, columns in found.items() if name not in varying)


def _median(x: Floats, weights: Floats) -> float:
    order = x.argsort()
    below = weights[order].cumsum()
    return float(x[order[below.searchsorted(below[-1] * (0.5 - 1e-9))]]) if x.size else 0.0


def _anchored(estimate: Estimate, first_entries: dict[int, float]) -> Floats:
    """V, with eta held where everybody enters late.

    Its level there is all but free while effects are constant, and far from quadratic. Any level
    gives a valid test.
    """
    inverse = estimate.inverse
    for stratum, time in first_entries.items():
        level = at_first_entry(estimate.basis, stratum, time, estimate.information)
        moved = inverse @ level
        inverse = inverse - np.outer(moved, moved) / max(float(level @ moved), 1e-300)
    return inverse


class Alternative:
    """The fitted rows under a model with every departure, at 0. The first is one of eta itself."""

    def __init__(self, estimate: Estimate, rows: Rows) -> None:
        self.estimate, basis, strata = estimate, estimate.basis, rows.covariates.strata
        subjects = np.ones(len(rows)) if (counts := rows.subjects) is None else counts
        effects = combine(basis.lanes(rows.covariates), estimate.coefficients)[:, 0]
        effects, n_strata = np.broadcast_to(effects, len(rows)), len(basis.baseline.splines)
        codes = np.zeros(len(rows), np.intp) if strata is None else strata
        levels = [_median(effects[codes == k], subjects[codes == k]) for k in range(n_strata)]
        clock = Clock(basis.baseline, estimate.coefficients, estimate.link, levels)
        if (ids := rows.response.subject_numbers()) is not None:  # shared out among their rows
            subjects = (np.bincount(ids, subjects) / np.bincount(ids))[ids]
        sizes = np.bincount(codes, subjects) + 1e-300
        columns, self.places = [np.ones(len(rows))], {}
        for name, own in _columns(estimate, rows, subjects):
            self.places[name] = len(columns) + np.arange(len(own))
            columns += [x - (np.bincount(codes, x * subjects) / sizes)[codes] for x in own]
        wider = Basis([*basis.terms, *(Departure(clock) for _ in columns)])
        covariates = (*rows.covariates.columns, *((x, strata) for x in columns))
        rows = replace(rows, covariates=Covariates(len(rows), covariates))
        if rows.sampling_weights is None:  # `cluster_scores` finds each row's subjects from them
            rows = replace(rows, sampling_weights=np.ones(len(rows)))
        blocks = list(map(Block.of, split(rows, wider.terms.block_rows)))
        blocks = [own.after_origin() if basis.baseline.log_time else own for own in blocks]
        census = functools.reduce(Census.merge, (Census.of(own, {0: n_strata}) for own in blocks))
        if random_intercept(basis.terms):
            blocks = list(map(Clusters.of_block, blocks))
        self.blocks = InMemory([block.located(wider) for block in blocks])
        self.coefficients = np.pad(estimate.coefficients, (0, wider.size - basis.size))
        likelihood = Likelihood.of(census)
        self._inverse = _anchored(estimate, likelihood.unanchored)
        self._is_observed = not likelihood.has_expected_information
        model = self.coefficients, estimate.link.code, self._is_observed
        sums = self.blocks.reduce(lambda block: block.sums(*model), Sums.add)
        self.scale = census.weight / max(census.weight_squared, 1e-300)
        lost = sums.subtracted or Sums(0.0, 0 * sums.matrix)
        self.loglik = self.scale * (sums.loglik - lost.loglik)
        self._gross, net = self.scale * sums.information, self.scale * (sums.matrix - lost.matrix)
        self._information, self._score = net[:-1], net[-1]

    def tests(self, frames: Partitions) -> tuple[dict[str, ScoreTest], ScoreTest]:
        """Each term's test, and that of all together."""
        estimate, size, information = self.estimate, self.estimate.basis.size, self._information
        fitted, inverse = slice(size), self._inverse
        # What is left of the information once the fit's own coefficients have moved.
        left = information - information[:, fitted] @ inverse @ information[fitted]
        score = self._score - information[:, fitted] @ self._step()
        # Whatever of eta's shape or a smooth's size the penalty held back is set free as well.
        constants = size + 3 * np.arange((score.size - size) // 3)
        freed = self._unit(np.r_[constants, size + 1, size + 2])
        freed = _informative(freed, left)
        efficient = np.eye(score.size) - left @ freed @ freed.T
        covariance, score = efficient @ left, efficient @ score
        efficient[:, fitted] -= efficient @ information[:, fitted] @ inverse
        observed = covariance + efficient @ (self._variance(frames) - information) @ efficient.T

        def test(columns: Indices) -> ScoreTest:
            own = constants[columns]
            axes = _informative(self._unit(np.r_[own + 1, own + 2], own), covariance)
            return _test(score @ axes, axes.T @ observed @ axes, estimate.variance.df)

        by_term = {name: test(own) for name, own in self.places.items()}
        return by_term, test(np.arange(1, constants.size))

    def _variance(self, frames: Partitions) -> Floats:
        """That of the score.

        The observed information alone rejects too often with few events or late entry, and the
        subjects' squared scores too seldom. Their mean has the right size.
        """
        estimate, model = self.estimate, (self.coefficients, self.estimate.link.code)
        if estimate.variance.kind != "model":
            return self.scale**2 * variance_of_total(self.blocks, frames, estimate.variance, *model)
        if not self._is_observed or random_intercept(estimate.basis.terms):
            return self._information
        none = np.empty((self.coefficients.size, 0))
        squares = cluster_scores(self.blocks, Clustering(None), *model, none).squares
        return (self._information + squares) / 2

    def _step(self) -> Floats:
        """From Firth's estimate back to the maximum, where the score is what the penalty pulls."""
        estimate = self.estimate
        if estimate.firth is None:
            return np.zeros(estimate.basis.size)
        step = estimate.inverse @ self._score[: estimate.basis.size]
        if (modes := modes_of(estimate)) is None:
            return step
        pull = modes.refit(modes.penalty)[1] @ (modes.penalty * modes.theta)
        return step - modes.transform @ pull

    def _unit(self, chosen: Indices, beside: Sequence[int] | Indices = ()) -> Floats:
        """Orthonormal directions that span some coefficients, less their part along others."""
        gross = self._gross
        sizes = np.sqrt(np.maximum(np.abs(gross.diagonal()[chosen]), 1e-300))
        axes = np.eye(len(gross))[:, chosen] / sizes
        if len(beside):
            others = self._unit(np.asarray(beside))
            axes -= others @ (others.T @ gross @ axes)
        return _informative(axes, gross, _COLLINEAR)


def _informative(axes: Floats, information: Floats, least: float = _ABSORBED) -> Floats:
    """The combinations of some directions that have information, each scaled to have 1."""
    values, vectors = np.linalg.eigh(axes.T @ information @ axes)
    return axes @ vectors[:, values > least] / np.sqrt(values[values > least])


def _test(score: Floats, covariance: Floats, df: float | None) -> ScoreTest:
    rank = score.size
    if not 0 < rank <= (df or rank) or np.linalg.eigvalsh(covariance)[0] < _COLLINEAR:
        return ScoreTest(math.nan, rank, math.nan)
    statistic = float(score @ np.linalg.solve(covariance, score))
    if df is None:
        return ScoreTest(statistic, rank, chi_squared_tail(rank, np.array(statistic)).item())
    from scipy.special import fdtrc

    ratio = statistic * (df - rank + 1) / (df * rank)  # Hotelling's
    return ScoreTest(ratio, rank, float(fdtrc(rank, df - rank + 1, ratio)))
