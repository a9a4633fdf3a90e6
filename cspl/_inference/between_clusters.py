"""What a fit with a random intercept says of its clusters: a test of SD = 0, and their effects."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cspl._data.blocks import Block
from cspl._data.rows import Rows
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution
from cspl._inference.ancillary_profile import Profile
from cspl._inference.tails import normal_tail
from cspl._likelihoods.clustered import NODES, Clusters
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate
from cspl._terms.marginal import sd_of
from cspl._terms.random_intercept import RandomIntercept, random_intercept, with_changes
from cspl._types import Floats

_FEW_CLUSTERS = 20
_STEP = 1e-5


def with_test_of_sd(estimate: Estimate, problem: Problem, solution: Solution) -> Estimate:
    """Add the likelihood ratio against SD = 0, at the same smoothing, and any doubts."""
    if (term := random_intercept(estimate.basis.terms)) is None:
        return estimate
    raw, statistic = estimate.coefficients[term.start], math.nan
    cautions, converged = [], bool(estimate.converged and raw < term.greatest)
    if converged:
        with np.errstate(all="ignore"):
            statistic = raw and 2 * np.maximum(Profile(problem, solution, term).fall(0.0)[0], 0)
    elif raw >= term.greatest or term.nodes == NODES[-1]:
        cautions.append(_runaway(term, raw))
    if term.n_clusters < _FEW_CLUSTERS:
        cautions.append(_few_clusters(term))
    elif term.n_shared < _FEW_CLUSTERS:
        cautions.append(_mostly_single(term))
    if term.has_split_rows:
        cautions.append(_split_rows(term))
    elif estimate.sample.has_entry:
        cautions.append(_cluster_entry(term))
    error = math.sqrt(max(estimate.covariance[term.start, term.start], 0))
    basis = with_changes(estimate.basis, statistic=float(statistic), error=min(error, 1 + raw))
    return replace(
        estimate, basis=basis, converged=converged, cautions=(*estimate.cautions, *cautions)
    )


def _runaway(term: RandomIntercept, raw: float) -> Caution:
    return Caution(
        "endless_sd",
        f"{term.label} had reached {term.reported(raw):.3g} when the fit gave up: the members of "
        f"each '{term.group}' agree so closely that the SD has no estimate that can be trusted, "
        "and the coefficients grow with it. Look for repeated rows or weights that copy a "
        f"subject; otherwise leave the term out and give cluster='{term.group}'.",
    )


def _few_clusters(term: RandomIntercept) -> Caution:
    return Caution(
        "few_random_clusters",
        f"'{term.group}' has only {term.n_clusters} clusters. {term.label} then tends to be too "
        "small, and the intervals too short for F and for covariates that are constant within a "
        f"cluster. Effects within clusters are sound. cluster='{term.group}' in place of the "
        "term corrects its intervals for few clusters.",
    )


def _mostly_single(term: RandomIntercept) -> Caution:
    return Caution(
        "few_shared_clusters",
        f"Only {term.n_shared} of the {term.n_clusters:,} values of '{term.group}' have more than "
        f"one subject. Clusters of one do not identify {term.label}, so it rests largely on the "
        "link's shape, and the coefficients grow with it. Leave the term out and give "
        f"cluster='{term.group}'.",
    )


def _split_rows(term: RandomIntercept) -> Caution:
    return Caution(
        "split_rows",
        f"Most rows that enter late start where another row of the same '{term.group}' was "
        "censored, as start-stop rows do. Without id= each is taken for another subject who "
        f"entered late, which with (1 | {term.group}) gives a wrong fit. Name the subject, as in "
        "interval(left, right, entry, id).",
    )


def _cluster_entry(term: RandomIntercept) -> Caution:
    """Nothing in the data tells the two ways of sampling apart."""
    return Caution(
        "cluster_entry",
        f"With delayed entry, each '{term.group}' is taken to be in the data only because all its "
        "members were free of the event at entry. If instead just the members who had had it were "
        f"left out, F is too high: give cluster='{term.group}' in place of the term, or "
        "keep those members as left-censored rows and give no entry.",
    )


def predicted_effects(estimate: Estimate, rows: Rows) -> tuple[Clusters, Floats, Floats]:
    """A block's clusters, and the posterior mean and variance of each one's intercept.

    The variance adds what the mean inherits from the fit's own uncertainty (Booth and Hobert,
    1998). By Stein's identity the mean is SD^2 times the slope of the cluster's log-likelihood in
    a shift of eta, so its gradient is SD^2 times the change in the cluster's score under a shift.

    An estimate of 0 does not make the intercepts known. So the posterior variance is taken at the
    mean of the SD's normal approximation cut off at 0, which far from 0 is the estimate.
    """
    from scipy.sparse import csr_array

    basis, raw, link = estimate.basis, estimate.coefficients, estimate.link.code
    plain = Block.of(rows)
    block = Clusters.of_block(plain.after_origin() if basis.baseline.log_time else plain)
    block = block.located(with_changes(basis, is_adaptive=True))  # these clusters may be larger
    assert block.term is not None
    segments, column = [own for own in block.segments if not own.is_subtracted], block.term.start
    # On the boundary the curvature can overstate what the profile interval leaves open.
    error = np.fmin(block.term.error, (estimate.limits[0][1] - raw[column]) / 1.96)
    z = raw[column] / max(error, 1e-100)
    lift = error * math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / normal_tail(-z)
    sd, wider, likely = sd_of(raw[column] + np.array([0, _STEP, lift])).tolist()
    shifted = raw.copy()
    shifted[basis.baseline.where] += _STEP
    units = block.units(segments, raw)
    cases = (units, sd), (block.units(segments, shifted), sd), (units, wider), (units, likely)
    here, later, spread, unsure = (block.integrals(at, raw.size, link, own) for at, own in cases)
    means, size = sd * here.posterior[:, 0], (block.edges.size - 1, basis.size + 3)
    gradient = np.zeros(size)
    gradient[:, column] = (wider * spread.posterior[:, 0] - means) / _STEP
    gradient[:, column] *= error / max(block.term.error, 1e-100)
    for own, before, after in zip(units, here.scores, later.scores, strict=True):
        counts = np.diff(own.starts)
        clusters = own.clusters.repeat(before.shape[1]).repeat(4 * counts)
        values = own.quads * (sd**2 / _STEP * (after - before)).ravel().repeat(counts)[:, None]
        places = clusters, (own.columns[:, None] + np.arange(4)).ravel()
        gradient += csr_array((values.ravel(), places), shape=size).toarray()
    gradient = gradient[:, : basis.size]
    inherited = np.einsum("ij,ij->i", gradient @ estimate.covariance, gradient)
    return block, means, likely**2 * np.maximum(unsure.posterior[:, 1], 0) + inherited
