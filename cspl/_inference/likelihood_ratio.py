"""The statistic and degrees of freedom that compare two nested, penalised fits.

Curves that both fits have are put at one smoothing, so that they cancel. The others count their
degrees of freedom.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cspl._inference.degrees_of_freedom import cost_of_choice
from cspl._inference.modes import Wiggles, modes_of
from cspl._inference.nesting import added_columns, shared_curves
from cspl._model.estimate import Estimate
from cspl._types import Floats

NO_SMALLER = "The restricted fit is no smaller than this one, so there is no test."
_TRUSTED_MOVE = 1.0  # in squared standard errors; further, a quadratic model is too coarse
_COSTS = 2  # twice the log-likelihood gains twice the cost of a choice, on average


class Comparison(NamedTuple):
    """A chi-squared statistic."""

    statistic: float
    df: float
    is_quadratic: bool = False  # whether it comes from the larger fit's quadratic model alone


class _Side(NamedTuple):
    """One fit, with its shared curves at the common smoothing."""

    twice_loglik: float  # less the shared curves' penalties
    move: float  # the squared distance from the fit
    plain: int  # the unpenalised parameters
    wiggles: float  # the other curves' penalised degrees of freedom
    shared_wiggles: float
    cost: float  # of choosing the other curves' smoothing


def compare(full: Estimate, restricted: Estimate) -> Comparison:
    """Twice the gain in penalised log-likelihood, and its degrees of freedom."""
    large, small = _penalised(full), _penalised(restricted)
    pairs = [p for p in shared_curves(full, restricted) if p[0] in large and p[1] in small]
    pairs = [(a, b) for a, b in pairs if np.size(large[a].smoothing) == np.size(small[b].smoothing)]
    if _parameters(full) == _parameters(restricted) and len(pairs) == len(large) == len(small):
        pairs = []  # they differ in nothing but smoothing or knots, so that is what is tested
    # Towards more smoothing a fit moves within its constraints, where its model holds best.
    common = [np.maximum(large[a].smoothing, small[b].smoothing) for a, b in pairs]
    first, second = (
        _side(estimate, {pair[k]: value for pair, value in zip(pairs, common, strict=True)})
        for k, estimate in enumerate((full, restricted))
    )
    plain, wiggles = first.plain - second.plain, first.wiggles - second.wiggles
    if plain <= 0 and len(large) <= len(small) and plain + wiggles < 1e-6:
        raise ValueError(NO_SMALLER)
    same_knots = all(np.array_equal(_knots(full, a), _knots(restricted, b)) for a, b in pairs)
    is_far = not same_knots or first.move + second.move > _TRUSTED_MOVE
    if is_far and len(pairs) == len(large) == len(small) and not full.separated:
        columns = added_columns(full, restricted)
        if columns is not None and len(columns) == plain:
            return Comparison(_on_quadratic_model(full, columns), plain, True)
    if not same_knots:
        wiggles += max(first.shared_wiggles - second.shared_wiggles, 0)
    # A smooth that replaces a line is often shrunk to that line, which offsets the choice.
    df = max(plain + wiggles, plain, 1) + _COSTS * first.cost * (plain > 0)
    return Comparison(max(first.twice_loglik - second.twice_loglik, 0.0), df)


def _penalised(estimate: Estimate) -> dict[str, Wiggles]:
    modes = modes_of(estimate)
    return {} if modes is None else {curve.name: curve for curve in modes.curves}


def _parameters(estimate: Estimate) -> tuple[int, int]:
    return len(estimate.basis.terms.linear) + len(estimate.limits), len(estimate.basis.names)


def _knots(estimate: Estimate, name: str) -> Floats:
    basis = estimate.basis
    splines = basis.splines[basis.terms.splines_of[basis.names.index(name)]]
    return np.concatenate([spline.breaks for spline in splines])


def _side(estimate: Estimate, common: dict[str, Any]) -> _Side:
    if (modes := modes_of(estimate)) is None:
        plain = _parameters(estimate)[0] + round(sum(estimate.edf))
        return _Side(2 * estimate.loglik, 0.0, plain, 0.0, 0.0, 0.0)
    penalty, is_shared = modes.penalty.copy(), np.zeros(modes.theta.size, dtype=bool)
    wiggles = shared_wiggles = cost = 0.0
    for curve in modes.curves:
        if curve.name in common:
            penalty[curve.where], is_shared[curve.where] = common[curve.name], True
            shared_wiggles += curve.reference_df(common[curve.name])
        else:
            wiggles += curve.reference_df(curve.smoothing)
            cost += cost_of_choice(estimate, modes, curve)
    step = modes.refit(penalty)[0]
    move = float(step @ modes.information @ step)
    gain = 2 * step @ (modes.penalty * modes.theta) - move
    gain -= (penalty * is_shared) @ np.square(modes.theta + step)
    plain = int(np.count_nonzero(modes.penalty == 0))
    return _Side(2 * estimate.loglik + float(gain), move, plain, wiggles, shared_wiggles, cost)


def _on_quadratic_model(full: Estimate, columns: list[int]) -> float:
    """Twice the fall in the penalised log-likelihood when these coefficients are held at 0."""
    raw = full.basis.linear_index[columns]
    covariance = full.covariance[np.ix_(raw, raw)]
    errors = np.sqrt(covariance.diagonal())
    scores = full.coefficients[raw] / errors
    return float(scores @ np.linalg.solve(covariance / np.outer(errors, errors), scores))
