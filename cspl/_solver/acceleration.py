"""The paper's fixed point in fewer passes, with the constraints met exactly.

The smoothing is updated on each pass's quadratic model, far steps are stretched, and near ones get
a secant correction. If that stalls, the paper's nested loops take over, with Newton steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from cspl._ext.fellner_schall import Smoothing
from cspl._solver.algorithm import Statistics, fellner_schall
from cspl._solver.iterate import Iterate
from cspl._types import Floats

if TYPE_CHECKING:
    from cspl._ext.quadratic import Quadratic

_TRUSTED = 0.5  # a quadratic model whose step is this short is accurate
_PATIENCE = 6  # steps in which the fast scheme must at least halve its best step length
_FAR = 0.3  # of `near`: longer steps are stretched, and shorter ones get the secant correction
_MOST_STRETCH = 1.7
_REACH = 4.0  # the most that the secant adds to a step, in multiples of its length
_LAST_STEP = 300  # in tolerances: no longer step ends a fit
_LONGEST_LAST_STEP = 0.02  # nor does one longer than this, unless the tolerance is coarse
_MAX_UPDATES = 40
_SHARE_OF_STEP = 0.05  # the model is only as good as its step is short


def maximise(
    iterate: Iterate, tol: float, near: float, is_warm: bool, afresh: Callable[[], Smoothing]
) -> bool:
    """The fast scheme, and failing that the safe one, from the smoothing that `afresh` gives."""
    if interleaved(iterate, tol, near, is_warm):
        return True
    if iterate.sums.is_borrowed:
        iterate.refresh()
        iterate.model.solve(iterate.smoothing.values)
    if iterate.steps_left <= 0:
        return False
    iterate.smoothing = afresh()
    inner = newton if iterate.objective.has_observed_information else _QuasiNewton()
    return fellner_schall(iterate, tol, inner)


def newton(iterate: Iterate, tol: float) -> Statistics | None:
    """An inner process with the observed information, which converges quadratically."""
    model, differs = iterate.model, iterate.objective.has_expected_information
    if differs:
        iterate.refresh(observed=True)
    while True:
        model.solve(iterate.smoothing.values)
        if differs and not model.is_definite:  # the likelihood need not be concave
            iterate.refresh()
            model.solve(iterate.smoothing.values)
        step, length = iterate.step()
        is_noise = length**2 < iterate.sums.rounding / 100
        converged = iterate.is_separated(step) or length <= tol or is_noise
        if converged or not iterate.line_search(step, observed=differs):
            break
    if differs:
        iterate.refresh()
    model.solve(iterate.smoothing.values)
    return model.penalty_statistics() if converged else None


class _QuasiNewton:
    """An inner process that learns what the expected information lacks from changes in the score.

    The correction takes symmetric rank-one updates (Nocedal and Wright, Numerical Optimization).
    """

    def __init__(self) -> None:
        self._correction: Floats | float = 0.0

    def __call__(self, iterate: Iterate, tol: float) -> Statistics | None:
        model, smoothing = iterate.model, iterate.smoothing.values
        while True:
            theta, before = iterate.theta, iterate.sums
            model.solve(smoothing)
            step, length = iterate.step()
            if iterate.is_separated(step) or length <= tol:
                return model.penalty_statistics()
            if length < _TRUSTED:
                step = self._corrected(iterate, step)
            if not iterate.line_search(step):
                model.solve(smoothing)
                return None
            moved, after = model.expand(iterate.theta - theta), iterate.sums
            expected = (before.information + after.information) / 2 + self._correction
            gap = before.score - after.score - expected.dot(moved)
            if length >= _TRUSTED:
                self._correction = 0.0
            elif abs(overlap := gap.dot(moved)) > 1e-6 * np.abs(gap * moved).sum():
                self._correction = self._correction + np.outer(gap, gap / overlap)

    def _corrected(self, iterate: Iterate, step: Floats) -> Floats:
        model, matrix = iterate.model, iterate.sums.matrix.copy()
        matrix[:-1] += self._correction
        model.load(iterate.theta, matrix)
        model.solve(iterate.smoothing.values)
        if model.is_definite:
            return model.step()
        self._correction = 0.0
        return step


def interleaved(iterate: Iterate, tol: float, near: float, is_warm: bool = False) -> bool:
    """The fast scheme: settle the smoothing on each pass's quadratic model, then step.

    Smoothing waits for a step shorter than `near`, since a poor model could lead it astray,
    unless this is the first model after a warm start. Returns False if it stalls or oscillates.
    """
    model, smoothing, secant = iterate.model, iterate.smoothing, _Secant()
    previous, stretch, best, waited = 0.0, 0.0, math.inf, 0
    restarted = tol > _TRUSTED / 10
    while waited <= _PATIENCE:
        model.solve(smoothing.values)
        is_near = model.length < near or (is_warm and not previous)
        settled = is_near and update_smoothing(smoothing, model, tol)
        if settled and not restarted and model.length < _TRUSTED:
            settled, restarted, best = _restart_straight(smoothing, model, tol), True, math.inf
        step, length = iterate.step()
        is_exact = not iterate.sums.is_borrowed
        if is_exact and (iterate.is_separated(step) or (settled and _ends(length, previous, tol))):
            return True
        if length > _FAR * near and not is_warm:
            stretch = stretch or 1 + min(0.4, 0.075 * (length / near) ** 2)
            stretch, secant = _stretched_step(iterate, step, stretch), _Secant()
            if not stretch:
                return False
        else:
            secant = secant if settled else _Secant()
            if not ((settled and secant.advance(iterate, step)) or iterate.line_search(step)):
                return False
        best, waited = (length, 0) if length < best / 2 else (best, waited + 1)
        previous = length
    return False


def _ends(length: float, previous: float, tol: float) -> bool:
    """Steps shrink about geometrically, which bounds what is left after the present one."""
    remaining = 3 * length * length / previous if 4 * length < previous else length
    return remaining <= tol and length <= _last_step(tol)


def _last_step(tol: float) -> float:
    """The longest step that needs no pass after it. The covariances are those from before it."""
    return min(_LAST_STEP * tol, max(_LONGEST_LAST_STEP, 30 * tol))


def _stretched_step(iterate: Iterate, step: Floats, stretch: float) -> float:
    """Take a stretched step. Return the stretch that would have been best, or 0 if it failed.

    Far from the optimum the rows' weights shrink along the way, so step after step falls short.
    """
    if not iterate.model.is_feasible(iterate.theta + stretch * step):
        stretch = 1.0
    before, passes = _slope(iterate, step), iterate.objective.n_passes
    if not iterate.line_search(stretch * step):
        return 0.0
    fall = before - _slope(iterate, step)
    if iterate.objective.n_passes > passes + 1 or not fall > 0:
        return 1.0
    return min(max(stretch * before / fall, 1.0), _MOST_STRETCH)


def _slope(iterate: Iterate, direction: Floats) -> float:
    """The penalised log-likelihood's derivative along a direction."""
    model, smoothing = iterate.model, iterate.smoothing.values
    ahead, behind = (model.roughness(iterate.theta + s * direction, smoothing) for s in (1, -1))
    return float(iterate.sums.score.dot(model.expand(direction))) - (ahead - behind) / 4


class _Secant:
    """One-step Anderson acceleration, which mixes the last step's target with the next one's.

    Fisher scoring converges only linearly under a non-canonical link, and so does its interplay
    with the smoothing. Two successive steps reveal the slowest direction.
    """

    def __init__(self) -> None:
        self._last: tuple[Floats, Floats, float, list[float]] | None = None

    def advance(self, iterate: Iterate, step: Floats) -> bool:
        """Try the extrapolated step. It anticipates new smoothing, so it may lose a little."""
        if (proposal := self._propose(iterate, step)) is None or iterate.steps_left <= 0:
            return False
        iterate.steps_left -= 1
        step, log_changes = proposal
        theta = iterate.theta + step
        sums = iterate.objective.evaluate(theta)
        floor = iterate.floor() - min(0.5, 0.5 * iterate.model.length_of(step) ** 2)
        if not iterate.penalised(theta, sums) >= floor:
            self._last = None
            return False
        iterate.move_to(theta, sums)
        iterate.smoothing.nudge(log_changes)
        return True

    def _propose(self, iterate: Iterate, step: Floats) -> tuple[Floats, list[float]] | None:
        model, logs = iterate.model, iterate.smoothing.logs()
        target, length = iterate.theta + step, model.length
        last, self._last = self._last, (target, model.weighted_step(), length, logs)
        if last is None:
            return None
        old_target, old_weighted, old_length, old_logs = last
        if not length < old_length:
            return None
        overlap = float(old_weighted.dot(step))
        spread = old_length**2 - 2 * overlap + length**2
        if not spread > 0:
            return None
        share = (length**2 - overlap) / spread
        addition = share * (old_target - target)
        if model.length_of(addition) > _REACH * length or not model.is_feasible(target + addition):
            return None
        return step + addition, [share * (a - b) for a, b in zip(old_logs, logs, strict=True)]


def update_smoothing(smoothing: Smoothing, model: Quadratic, tol: float) -> bool:
    """Alternate updates and solves, from a solved model. False if they do not settle."""
    if not smoothing.n_moving:
        return True
    smoothing.forget()
    for _ in range(_MAX_UPDATES):
        slack = tol if model.length <= _last_step(tol) else _SHARE_OF_STEP * model.length
        if not smoothing.update(model.penalty_statistics(), slack):
            return True
        model.solve(smoothing.values)
    return False


def _restart_straight(smoothing: Smoothing, model: Quadratic, tol: float) -> bool:
    """Update again, with the straight curves restarted from the rough side.

    A straight curve is often a second, poorer fixed point, which an early model can fall into.
    """
    if not smoothing.roughen(model.penalty_statistics()):
        return True
    model.solve(smoothing.values)
    return update_smoothing(smoothing, model, tol)
