"""The solver's view of a problem, and the point that it has reached."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from cspl._ext.fellner_schall import Smoothing
from cspl._types import Floats

if TYPE_CHECKING:
    from cspl._ext.quadratic import Quadratic

_MAX_HALVINGS = 30
_UNREFLECTED = (1.0, 0.98, 0.9, 0.7, 0.45)


@dataclass(eq=False, slots=True)
class Sums:
    """One pass's result, for the raw coefficients."""

    loglik: float
    matrix: Floats  # the information, then the score as one more row
    subtracted: Sums | None = None  # terms that are still to be taken off
    reflection: Floats | None = None  # what was added to the information to keep it positive
    is_borrowed: bool = False  # the information is that of a point nearby
    rounding: float = 0.0  # what a subtraction may have cost the log-likelihood

    @property
    def information(self) -> Floats:
        """Without the penalty."""
        return self.matrix[:-1]

    @property
    def score(self) -> Floats:
        """The log-likelihood's gradient."""
        return self.matrix[-1]

    def add(self, other: Sums) -> Sums:
        """Add other rows' sums to these."""
        self.loglik += other.loglik
        self.matrix += other.matrix
        if (more := other.subtracted) is not None:
            self.subtracted = more if self.subtracted is None else self.subtracted.add(more)
        return self


class Watch(Protocol):
    """Looks out for coefficients that run to infinity."""

    metric: Floats  # the information when it began

    def __call__(self, iterate: Iterate, step: Floats) -> tuple[str, ...]:
        """Their names, once the points and steps so far have shown them."""


class Objective(Protocol):
    """A log-likelihood in theta. Its `model` holds the penalties and the constraints."""

    model: Quadratic
    n_passes: int
    has_observed_information: bool  # else `evaluate` gives the expected one, whatever is asked

    @property
    def has_expected_information(self) -> bool:
        """Whether `evaluate` gives another matrix when it is not asked for the observed one."""

    def evaluate(self, theta: Floats, observed: bool = False) -> Sums:
        """One pass over the data. Only with `observed` can the information be indefinite."""

    def trusted(self, step: Floats) -> Floats:
        """The step, or as much of it as a quadratic model can describe."""

    def watch(self, first: Iterate) -> Watch:
        """A watch that starts at this point."""


class Iterate:
    """The changing state of one fit. The quadratic model is always centred on `theta`."""

    def __init__(
        self,
        objective: Objective,
        theta: Floats,
        smoothing: Smoothing,
        steps: int,
        sums: Sums | None = None,
    ) -> None:
        self.objective, self.model, self.smoothing = objective, objective.model, smoothing
        self.steps_left = steps
        self.separated: tuple[str, ...] = ()
        self.move_to(theta, sums or objective.evaluate(theta))
        self.watch = objective.watch(self)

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
        self.move_to(self.theta, self.objective.evaluate(self.theta, observed))

    def penalised(self, theta: Floats, sums: Sums) -> float:
        """The penalised log-likelihood."""
        return sums.loglik - 0.5 * self.model.roughness(theta, self.smoothing.values)

    def floor(self) -> float:
        """The least penalised log-likelihood that is no worse, allowing for rounding in the sum."""
        current = self.penalised(self.theta, self.sums)
        return current - 1e-12 * (1 + abs(current)) - self.sums.rounding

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

    def line_search(self, step: Floats, observed: bool = False) -> bool:
        """Take the step, halved until it does no harm. False if no such step is allowed."""
        if self.steps_left <= 0 or not self.model.length < math.inf:
            return False
        self.steps_left -= 1
        floor, step = self.floor(), self.objective.trusted(step)
        for _ in range(_MAX_HALVINGS):
            theta = self.theta + step
            sums = self.objective.evaluate(theta, observed)
            if self.penalised(theta, sums) >= floor:
                self.move_to(theta, sums)
                return True
            step = step / 2
        return False

    def is_separated(self, step: Floats) -> bool:
        """Whether the likelihood has reached a supremum that no finite coefficients attain."""
        self.separated = self.watch(self, step) or self.separated
        return bool(self.separated)
