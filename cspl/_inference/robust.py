"""Smoothing and covariances that allow for clusters, or for a survey's design."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cspl._data.columns import listed
from cspl._errors import warn
from cspl._fitting.design import Design
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution
from cspl._inference import small_sample
from cspl._inference.cluster_scores import cluster_sums
from cspl._inference.cluster_smoothing import design_effects, resmooth
from cspl._inference.reference import coefficient_df
from cspl._inference.survey_variance import Sampling, Spread
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate, Variance
from cspl._options import Options
from cspl._terms.validated import validation_sums
from cspl._types import Floats, Mask

_ROUNDS = 3
_LEAST_DF, _LEAST_TO_RESAMPLE = 2.5, 15
_LEAST_POOLS = 30
_FEW_CLUSTERS, _SUSPECT = 10, 60  # effective numbers, by the kurtosis of the clusters' influences
_UNSEEN = 0.1  # of a coefficient's variance, in clusters that leave no residual
_FADED = 0.1  # of the model's variance: the fit has absorbed the scores that the sandwich needs


@dataclass(frozen=True, eq=False, slots=True)
class Dependence:
    """What the scores of a solution say about its rows' dependence."""

    sampling: Sampling
    design: Design  # in which the smoothing is still to be chosen
    spread: Spread
    effects: Floats  # each curve's design effect

    @classmethod
    def of(
        cls, sampling: Sampling, design: Design, problem: Problem, solution: Solution
    ) -> Dependence:
        """Pass over the scores."""
        spread = sampling.spread(problem, solution)
        apart = validation_sums(design.basis.terms, solution.coefficients).information
        spread = spread._replace(meat=spread.meat + apart)  # its samples are independent
        effects = design_effects(design, solution, spread.meat, spread.variance.df or 1)
        return cls(sampling, design, spread, effects)

    def at(self, problem: Problem, solution: Solution) -> Dependence:
        """The same for another solution."""
        return self.of(self.sampling, self.design, problem, solution)


def allow_for_dependence(
    problem: Problem, solution: Solution, sampling: Sampling, options: Options
) -> tuple[Problem, Solution, Dependence]:
    """Choose the smoothing again. A rough fit hides part of the dependence, hence the rounds."""
    found = Dependence.of(sampling, problem.design, problem, solution)
    for _ in range(_ROUNDS):
        if not (refit := resmooth(found.design, problem, solution, found.effects, options)):
            break
        (problem, solution), found = refit, found.at(*refit)
    return problem, solution, found


def with_robust_covariance(
    estimate: Estimate, problem: Problem, dependence: Dependence
) -> Estimate:
    """The estimate with the score's variance M measured between clusters.

    With information H, penalty S and V = (H + S)^-1, coefficients get V M V. Curves get
    V (M + D S) V, where D holds their design effects. That keeps the allowance for smoothing bias,
    and is V itself where M = H.
    """
    basis, inverse, linear = estimate.basis, estimate.inverse, estimate.basis.linear_index
    sandwich, variance, is_doubtful = _sandwich(estimate, problem, dependence)
    effects = np.ones(basis.size)
    for where, effect in zip(basis.slices, dependence.effects, strict=True):
        effects[where] = effect
    bands = sandwich + (inverse * effects) @ (np.eye(basis.size) - estimate.information @ inverse)
    estimate = replace(
        estimate,
        covariance=(bands + bands.T) / 2,
        linear_covariance=((sandwich + sandwich.T) / 2)[np.ix_(linear, linear)],
        variance=variance,
    )
    cautions = _cautions(estimate, is_doubtful, dependence.sampling.clustering.cluster)
    return replace(estimate, cautions=estimate.cautions + cautions)


def _sandwich(
    estimate: Estimate, problem: Problem, dependence: Dependence
) -> tuple[Floats, Variance, Mask]:
    """V M V, corrected as far as need be, and the coefficients that too few clusters inform.

    Where clusters are too many to hold, the correction is found on pools of them, and only if the
    scores show that a few of them carry some effect.
    """
    inverse, linear = estimate.inverse, estimate.basis.linear_index
    sampling, (meat, variance, effective) = dependence.sampling, dependence.spread
    sandwich, model = (inverse @ own @ inverse for own in (meat, estimate.information))
    is_faded = (sandwich.diagonal() < _FADED * model.diagonal())[linear]
    clustering, most = sampling.clustering, small_sample.most_clusters(len(inverse))
    if clustering.cluster is None or most < _LEAST_POOLS or not np.isfinite(sandwich).all():
        return sandwich, variance, is_faded | (effective[: linear.size] < _FEW_CLUSTERS)
    weight, is_doubtful = 1.0, np.zeros(linear.size, dtype=bool)
    if is_pooled := variance.n_clusters > most:
        clustering = replace(clustering, strata=None, pools=most)
        weight = 1.0 if is_faded.any() else min(2 - effective.min() / _SUSPECT, 1.0)
        if not weight > 0:
            return sandwich, variance, is_doubtful
    is_observed = not problem.has_expected_information
    strata, sums = cluster_sums(
        problem.blocks, clustering, estimate.coefficients, problem.link.code, is_observed
    )
    leverages = small_sample.Leverages.of(inverse, sums * problem.design.scale)
    weight *= leverages.need(estimate, strata.size if is_pooled else sampling.n_units(strata))
    if not weight:
        return sandwich, variance, is_doubtful
    correction = small_sample.Correction(leverages, sampling.form(strata))
    apart = validation_sums(estimate.basis.terms, estimate.coefficients).information
    plain = leverages.sandwich() if is_pooled else sandwich - inverse @ apart @ inverse
    variance = replace(variance, satterthwaite=correction.satterthwaite(estimate, weight))
    sandwich = sandwich + weight * (correction.sandwich - plain)
    return sandwich, variance, correction.unseen(linear) > _UNSEEN


def warn_of_few_to_resample(estimate: Estimate) -> None:
    """Resampling has no small-sample correction, so say where the fit needed one."""
    variance = estimate.variance
    assert variance.df is not None
    if (least := np.min(coefficient_df(estimate), initial=variance.df)) < _LEAST_TO_RESAMPLE:
        units = "clusters" if variance.kind == "cluster" else "sampling units"
        warn(
            f"The {variance.n_clusters:,} {units} leave as few as {least:.3g} degrees of freedom, "
            "so the bootstrap's intervals are too narrow. Use those of fit, which allow for it."
        )


def _cautions(estimate: Estimate, is_doubtful: Mask, column: str | None) -> tuple[Caution, ...]:
    variance, names = estimate.variance, np.array(estimate.basis.terms.linear)
    units = "clusters" if variance.kind == "cluster" else "PSUs" if column else "subjects"
    where = f" of '{column}'" if column else ""
    assert variance.df is not None
    is_doubtful = (is_doubtful | (coefficient_df(estimate) < _LEAST_DF)) & ~estimate.is_separated
    if variance.df < _LEAST_DF:
        message = (
            f"There are only {variance.n_clusters} {units}{where}, which leave the variance "
            f"almost no degrees of freedom ({variance.df:g}). Intervals are very wide and their "
            f"level is rough. Only more {units} can mend that."
        )
    elif is_doubtful.any():
        message = (
            f"Only a few {units}{where} inform {listed(names[is_doubtful].tolist())}, too few to "
            "estimate a variance from, so do not rely on the standard errors, intervals and "
            f"p-values there. Merge levels until each spans several {units}, or leave the term out."
        )
    else:
        return ()
    return (Caution("few_clusters", message),)
