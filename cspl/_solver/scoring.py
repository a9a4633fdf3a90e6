"""Constrained Fisher scoring, with the smoothing parameters updated between passes."""

from __future__ import annotations

import math

from cspl._ext.fellner_schall import Smoothing
from cspl._solver.problem import Problem, Sums
from cspl._solver.secant import Secant
from cspl._solver.separation import NEGLIGIBLE, SeparationWatch
from cspl._solver.smoothing import LAST_STEP, reconsider, settle
from cspl._types import Floats

_MAX_HALVINGS = 30
_TRUSTED = 0.5  # a quadratic model whose step is this short is accurate
_PATIENCE = 6  # steps in which the fast scheme must at least halve its best step length
_FAR = 0.3  # of `near`: longer steps are stretched, and shorter ones get the secant correction
_MOST_STRETCH = 1.7
_UNREFLECTED = (1.0, 0.98, 0.9, 0.7, 0.45)


class Ascent:
    """The changing state of one fit. `problem.model` is always centred on `theta`."""

    def __init__(self, problem: Problem, theta: Floats, smoothing: Smoothing, steps: int) -> None:
        self.problem, self.model, self.smoothing = problem, problem.model, smoothing
        self.steps_left = steps
        self.separated: tuple[str, ...] = ()
        self.move_to(theta, problem.evaluate(theta))
        self.watch = SeparationWatch(problem.design, self.sums.matrix)
        self._origin = theta

    @property
    def is_finite(self) -> bool:
        """Whether the present point gives every row some probability."""
        return self.sums.loglik > -1e100

    def move_to(self, theta: Floats, sums: Sums) -> None:
        """Centre the quadratic model on a point that has been evaluated."""
        self.theta, self.sums = theta, sums
        self.model.load(theta, sums.matrix)

    def refresh(self, observed: bool = False) -> None:
        """Evaluate the present point again, for the other kind of information."""
        self.move_to(self.theta, self.problem.evaluate(self.theta, observed))

    def objective(self, theta: Floats, sums: Sums) -> float:
        """The penalised log-likelihood."""
        return sums.loglik - 0.5 * self.model.roughness(theta, self.smoothing.values)

    def slope(self, direction: Floats) -> float:
        """The objective's derivative along a direction."""
        model, smoothing = self.model, self.smoothing.values
        ahead, behind = (model.roughness(self.theta + s * direction, smoothing) for s in (1, -1))
        return float(self.sums.score.dot(model.expand(direction))) - (ahead - behind) / 4

    def step(self) -> tuple[Floats, float]:
        """The solved model's step and its length, with as little reflection as keeps a maximum.

        The penalty usually outweighs the negative curvature, and reflected steps then crawl.
        """
        model, sums, smoothing = self.model, self.sums, self.smoothing.values
        step = model.step()
        if sums.reflection is None:
            return step, model.length
        for share in _UNREFLECTED:
            matrix = sums.matrix.copy()
            matrix[:-1] -= share * sums.reflection
            model.load(self.theta, matrix)
            model.solve(smoothing)
            if model.is_definite:
                step = model.step()
                break
        model.load(self.theta, sums.matrix)
        model.solve(smoothing)
        return step, model.length_of(step)

    def advance(self, step: Floats, observed: bool = False) -> bool:
        """Take the step, halved until it does no harm. False if no such step is allowed."""
        if self.steps_left <= 0 or not self.model.length < math.inf:
            return False
        self.steps_left -= 1
        floor = self._floor()
        for _ in range(_MAX_HALVINGS):
            theta = self.theta + step
            sums = self.problem.evaluate(theta, observed)
            if self.objective(theta, sums) >= floor:
                self.move_to(theta, sums)
                return True
            step = step / 2
        return False

    def leap(self, step: Floats, log_changes: list[float]) -> bool:
        """Try an extrapolated step. It anticipates new smoothing, so it may lose a little."""
        if self.steps_left <= 0:
            return False
        self.steps_left -= 1
        theta = self.theta + step
        sums = self.problem.evaluate(theta)
        floor = self._floor() - min(0.5, 0.5 * self.model.length_of(step) ** 2)
        if not self.objective(theta, sums) >= floor:
            return False
        self.move_to(theta, sums)
        self.smoothing.nudge(log_changes)
        return True

    def _floor(self) -> float:
        current = self.objective(self.theta, self.sums)
        return current - 1e-12 * (1 + abs(current))  # allows for rounding error in the sum

    def is_separated(self, step: Floats) -> bool:
        """Whether the likelihood has reached a supremum that no finite coefficients attain."""
        model = self.model
        if model.length < 100 * NEGLIGIBLE and self.watch.has_vanished(self.sums.information):
            self.separated = self.watch.names(model.expand(self.theta - self._origin))
        elif model.length < NEGLIGIBLE:
            self.separated = self.watch.terms(model.expand(step), model.length)
        return bool(self.separated)


def interleaved(ascent: Ascent, tol: float, near: float, is_warm: bool = False) -> bool:
    """The fast scheme: settle the smoothing on each pass's quadratic model, then step.

    Smoothing waits for a step shorter than `near`, since a poor model could lead it astray,
    unless this is the first model after a warm start. Returns False if it stalls or oscillates.
    """
    model, smoothing, secant = ascent.model, ascent.smoothing, Secant()
    previous, stretch, best, waited = 0.0, 0.0, math.inf, 0
    reconsidered = tol > _TRUSTED / 10
    while waited <= _PATIENCE:
        model.solve(smoothing.values)
        is_near = model.length < near or (is_warm and not previous)
        settled = is_near and settle(smoothing, model, tol)
        if settled and not reconsidered and model.length < _TRUSTED:
            settled, reconsidered, best = reconsider(smoothing, model, tol), True, math.inf
        step, length = ascent.step()
        # Steps shrink about geometrically, so this bounds what is left after the present one.
        remaining = 3 * length * length / previous if 4 * length < previous else length
        if ascent.is_separated(step) or (settled and max(remaining, length / LAST_STEP) <= tol):
            return True
        if length > _FAR * near and not is_warm:
            stretch = stretch or 1 + min(0.4, 0.075 * (length / near) ** 2)
            stretch, secant = _stride(ascent, step, stretch), Secant()
            if not stretch:
                return False
        else:
            leap = secant.leap(model, ascent.theta, step, smoothing.logs()) if settled else None
            if not (leap and ascent.leap(*leap)):
                if leap or not settled:
                    secant = Secant()
                if not ascent.advance(step):
                    return False
        best, waited = (length, 0) if length < best / 2 else (best, waited + 1)
        previous = length
    return False


def _stride(ascent: Ascent, step: Floats, stretch: float) -> float:
    """Take a stretched step. Return the stretch that would have been best, or 0 if it failed.

    Far from the optimum the rows' weights shrink along the way, so step after step falls short.
    """
    if not ascent.model.is_monotone(ascent.theta + stretch * step):
        stretch = 1.0
    before, passes = ascent.slope(step), ascent.problem.n_passes
    if not ascent.advance(stretch * step):
        return 0.0
    fall = before - ascent.slope(step)
    if ascent.problem.n_passes > passes + 1 or not fall > 0:
        return 1.0
    return min(max(stretch * before / fall, 1.0), _MOST_STRETCH)


def newton(ascent: Ascent, tol: float) -> bool:
    """Maximise at fixed smoothing with the observed information, which converges quadratically."""
    model, differs = ascent.model, ascent.problem.design.census.is_current_status
    if differs:
        ascent.refresh(observed=True)
    while True:
        model.solve(ascent.smoothing.values)
        if differs and not model.is_definite:  # test error breaks concavity
            ascent.refresh()
            model.solve(ascent.smoothing.values)
        step, length = ascent.step()
        converged = ascent.is_separated(step) or length <= tol
        if converged or not ascent.advance(step, observed=differs):
            break
    if differs:
        ascent.refresh()
    model.solve(ascent.smoothing.values)
    return converged


def nested(ascent: Ascent, tol: float) -> bool:
    """The safe scheme: a full maximisation for each update of the smoothing."""
    ascent.smoothing.forget()
    while newton(ascent, tol / 10):
        if ascent.separated or not ascent.smoothing.update(ascent.model.curve_statistics(), tol):
            return True
        ascent.steps_left -= 1
    return False
