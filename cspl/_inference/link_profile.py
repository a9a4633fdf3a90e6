"""Fit one design under several links, to estimate alpha."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cspl._fitting.design import Design
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution, solve
from cspl._inference.bias_reduction import reduce_bias
from cspl._inference.marginal_likelihood import marginal_loglik
from cspl._inference.profile_curve import ALPHA_LIMIT, ProfileCurve
from cspl._links import PH, Link
from cspl._model.estimate import Estimate, FreeAlpha
from cspl._options import Options
from cspl._types import Floats

_FIRST_ALPHAS = (0.4, 1.0)
_FURTHER_ALPHAS = (2.0, 4.0, 9.0, ALPHA_LIMIT)
_MOST_FITS = 24
_NUDGE = 0.02  # of 1 + alpha
_NEAR = 0.35  # standard errors: this close to a fit, the interpolation is as good as another fit


@dataclass(frozen=True, eq=False, slots=True)
class Point:
    """A fit at one alpha."""

    alpha: float
    solution: Solution
    criterion: float

    @property
    def converged(self) -> bool:
        """Whether the criterion can be trusted."""
        return self.solution.converged and math.isfinite(self.criterion)


def refuse_dependent_rows(options: Options, what: str) -> None:
    """The profile is a likelihood of independent subjects."""
    for name in ("survey", "cluster"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"{what} is not available with {name}=, since it rests on the likelihood of "
                "independent subjects, sampled alike. Fit each link and compare the conclusions."
            )


def absorbs_any_link(design: Design) -> bool:
    """With no covariates, a free eta fits the same curve under any link."""
    return len(design.basis.terms) == 1 and math.inf not in design.fixed


class LinkSearch:
    """The fits so far, in order of alpha. It starts from a solved proportional hazards problem."""

    def __init__(self, problem: Problem, solution: Solution, options: Options) -> None:
        self._problem, self._options = problem, options
        self.points = [Point(0.0, solution, marginal_loglik(problem.design, solution))]
        self.n_passes = solution.n_passes

    @property
    def converged(self) -> bool:
        """Whether every fit did."""
        return all(point.converged for point in self.points)

    @property
    def alphas(self) -> Floats:
        """Where the fits are."""
        return np.array([point.alpha for point in self.points])

    def curve(self) -> ProfileCurve:
        """The profile through the fits."""
        return ProfileCurve(self.alphas, np.array([point.criterion for point in self.points]))

    def fit(self, alpha: float) -> tuple[Problem, Point]:
        """Fit at an alpha, from its neighbours' solutions or, failing that, afresh."""
        problem = replace(self._problem, link=Link.parse(alpha))
        for start in (self._start(alpha), None):
            solution = solve(problem, self._options, start)
            self.n_passes += solution.n_passes
            if solution.converged:
                break
        criterion = marginal_loglik(problem.design, solution) if solution.converged else math.nan
        return problem, Point(alpha, solution, criterion)

    def _start(self, alpha: float) -> Floats | None:
        """A mixture of monotone curves is monotone. A separated fit is too far out to start on."""
        after = int(self.alphas.searchsorted(alpha))
        near = self.points[max(after - 1, 0) : after + 1]
        if any(point.solution.separated for point in near):
            return None
        low, high = near[0], near[-1]
        share = 0.0 if low is high else (alpha - low.alpha) / (high.alpha - low.alpha)
        return (1 - share) * low.solution.theta + share * high.solution.theta

    def _add(self, alpha: float) -> None:
        self.points.append(self.fit(alpha)[1])
        self.points.sort(key=lambda point: point.alpha)

    def run(self, level: float) -> ProfileCurve | None:
        """Enclose the interval at this level, then refine. None if a fit does not converge."""
        while self.converged:
            count = len(self.points)
            if count <= len(_FIRST_ALPHAS):
                self._add(_FIRST_ALPHAS[count - 1])
                continue
            curve = self.curve()
            alpha = _next_alpha(curve, level) if count < _MOST_FITS else None
            if alpha is None:
                return curve
            self._add(alpha)
        return None


def _next_alpha(curve: ProfileCurve, level: float) -> float | None:
    """Go further while the interval is open; then fit near the maximum and the 95% limits."""
    last = curve.alphas[-1]
    if last < ALPHA_LIMIT and curve.limits(level)[1] == math.inf:
        return next(alpha for alpha in _FURTHER_ALPHAS if alpha > last)
    near = _NEAR * curve.spread
    for alpha in (curve.alpha, *curve.limits(0.95)):
        if alpha < last and np.abs(curve.nodes - math.log1p(alpha)).min() > near:
            return alpha
    return None


def estimate_alpha(
    problem: Problem, solution: Solution, options: Options
) -> tuple[Problem, Solution, FreeAlpha | None]:
    """The fit at the best alpha. If any fit of the search fails, the result has not converged."""
    from scipy.interpolate import CubicSpline

    refuse_dependent_rows(options, "link='estimate'")
    if absorbs_any_link(problem.design):
        unrelated = np.zeros(solution.coefficients.size)
        return problem, solution, FreeAlpha(0.0, unrelated, 0.0, math.inf, False)
    first = replace(problem, link=PH)
    # A resampled problem arrives solved at the original alpha.
    search = LinkSearch(first, _solved_as(first, problem, solution, options), options)
    curve = search.run(0.95)
    if curve is None:
        return problem, replace(solution, converged=False, n_passes=search.n_passes), None
    known = next((point for point in search.points if point.alpha == curve.alpha), None)
    problem, best = (
        search.fit(curve.alpha)
        if known is None
        else (replace(problem, link=Link.parse(known.alpha)), known)
    )
    path = CubicSpline(curve.nodes, [point.solution.coefficients for point in search.points])
    slope = path(math.log1p(curve.alpha), 1) / (1 + curve.alpha)
    variance = ((1 + curve.alpha) * curve.spread) ** 2
    free = FreeAlpha(variance, variance * slope, *curve.limits(0.95), curve.is_identified)
    return problem, replace(best.solution, n_passes=search.n_passes), free


def _solved_as(wanted: Problem, problem: Problem, solution: Solution, options: Options) -> Solution:
    return solution if wanted.link == problem.link else solve(wanted, options)


def along_adjusted_fits(
    free_alpha: FreeAlpha, problem: Problem, solution: Solution, options: Options
) -> FreeAlpha:
    """With the slope of Firth's estimates in alpha: the profile's own may be infinite."""
    step = _NUDGE * (1 + problem.link.code)
    nudged = replace(problem, link=Link.parse(problem.link.code + step))
    change = reduce_bias(nudged, solution, options, solution.theta).coefficients
    change -= solution.coefficients
    return replace(free_alpha, covariance=free_alpha.variance * change / step)


def with_free_alpha(estimate: Estimate, free_alpha: FreeAlpha) -> Estimate:
    """Add the variance that the coefficients inherit from alpha, as they move along the profile."""
    moved = free_alpha.covariance / math.sqrt(free_alpha.variance or 1.0)
    linear = moved[estimate.basis.linear_index]
    return replace(
        estimate,
        covariance=estimate.covariance + np.outer(moved, moved),
        linear_covariance=estimate.linear_covariance + np.outer(linear, linear),
        free_alpha=replace(free_alpha, stretch=estimate.stretch_of(moved)[0]),
    )
