"""Predictions along a path of covariates, which are constant between its steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from cspl._data.rows import Covariates
from cspl._likelihoods.follow_up import Timeline
from cspl._likelihoods.histories import ranges
from cspl._model.subjects import Subjects
from cspl._terms.baseline import Eta
from cspl._terms.basis import Basis
from cspl._terms.course import Additive, Course, Parameters
from cspl._terms.lanes import Lanes, fixed_lanes
from cspl._types import Floats, Indices

_REACH = 600.0  # exp() is finite up to here


class Steps(NamedTuple):
    """Covariates and the times from which they hold, path by path. A path's first always has."""

    covariates: Covariates
    starts: Floats  # on eta's scale
    edges: Indices  # each path's first step, and then the end

    @classmethod
    def of(cls, basis: Basis, line: Timeline, starts: Floats, covariates: Covariates) -> Steps:
        """From rows in any order. Those that change nothing are left out."""
        is_new = np.zeros(starts.size + 1, dtype=bool)
        is_new[line.edges] = True
        for column in (c for own in covariates.columns for c in own if c is not None):
            is_new[1:] |= line.steps(column)
        rows = line.rows(np.flatnonzero(is_new[:-1]))
        edges = (is_new.cumsum() - 1)[line.edges]
        return cls(covariates.take(rows, rows.size), basis.baseline.scaled(starts[rows]), edges)

    def take(self, paths: Indices) -> Steps:
        """Some of the paths."""
        rows, edges = ranges(self.edges[paths], np.diff(self.edges)[paths])
        return Steps(self.covariates.take(rows, rows.size), self.starts[rows], edges)


@dataclass(frozen=True, eq=False)
class OnPaths(Subjects):
    """Subjects who each follow one of some paths."""

    steps: Steps
    paths: Indices

    def take(self, rows: Indices) -> Self:
        """See `Subjects.take`."""
        return replace(super().take(rows), paths=self.paths[rows])

    def runs(self, length: int) -> Iterator[tuple[int, Indices, Self]]:
        """See `Subjects.runs`. Gradients here are dense, so the runs are shorter."""
        return super().runs(length * 8 // max(self.basis.size, 8))

    def course(self, stratum: int, scaled: Floats) -> Course:
        """See `Subjects.course`. Terms in time act within the steps, and the others on the sum."""
        basis, (paths, own) = self.basis, np.unique(self.paths, return_inverse=True)
        course: Course = Summed(
            basis, self.steps.take(paths), own, Eta(basis.baseline, stratum, scaled)
        )
        for term, columns in zip(basis.terms, self.covariates.columns, strict=True):
            course = course if term in basis.terms.timed else term.shaped(course, columns)
        return course


def subjects_of_rows(basis: Basis, response: Any, covariates: Covariates) -> Any:
    """Each row of some data, on its subject's path if the response gives subjects several rows."""
    if not response.group_argument:
        return Subjects(basis, covariates)
    starts, line = getattr(response, response.start_argument), response.timeline
    return OnPaths(basis, covariates, Steps.of(basis, line, starts, covariates), line.numbers())


class Summed(Course):
    """The log of G(t) = exp{x(t)} + what the earlier steps left over, with x the present step's.

    At each step G is continuous, so it leaves over exp(x) of the old covariates less the new.
    """

    def __init__(self, basis: Basis, steps: Steps, paths: Indices, baseline: Eta) -> None:
        self.basis, self.steps, self.paths, self.baseline = basis, steps, paths, baseline
        self.shape = paths.size, baseline.x.shape[1]

    def at(self, scaled: Floats) -> Course:
        """See `Course.at`."""
        eta = Eta(self.basis.baseline, self.baseline.stratum, scaled)
        return Summed(self.basis, self.steps, self.paths, eta)

    def _held(self, rows: Indices, scaled: Floats) -> Course:
        """The course of some steps' covariates, as if they always held, at a time each."""
        basis, covariates = self.basis, self.steps.covariates.take(rows, rows.size)
        eta = Eta(basis.baseline, self.baseline.stratum, scaled[:, None])
        course: Course = Additive(basis.lanes(covariates), eta)
        for term, columns in zip(basis.terms, covariates.columns, strict=True):
            course = term.shaped(course, columns) if term in basis.terms.timed else course
        return course

    @cached_property
    def _present(self) -> tuple[Indices, Course]:
        """For all rows and times in one line: the step that holds, and its course."""
        steps, scaled = self.steps, np.broadcast_to(self.baseline.x, self.shape)
        low, high = (np.broadcast_to(steps.edges[self.paths + k, None], self.shape) for k in (0, 1))
        while (high - low > 1).any():  # bisect for the last step before each time
            middle = (low + high) // 2
            has_begun = (steps.starts[middle] < scaled) | (middle == low)
            low, high = np.where(has_begun, middle, low), np.where(has_begun, high, middle)
        return low.ravel(), self._held(low.ravel(), scaled.ravel())

    @cached_property
    def _changes(self) -> tuple[Indices, Course, Course]:
        """The steps after a path's first, and the courses before and after them."""
        is_step = self.steps.starts > -np.inf
        is_step[self.steps.edges[:-1]] = False
        rows = np.flatnonzero(is_step)
        return rows, *(self._held(own, self.steps.starts[rows]) for own in (rows - 1, rows))  # type: ignore[return-value]

    def _accumulated(self, jumps: Floats) -> Floats:
        """Sum the changes' values along each path, up to each present step."""
        totals = np.zeros((*jumps.shape[:-1], self.steps.starts.size))
        totals[..., self._changes[0]] = jumps
        for rows in Timeline(None, self.steps.edges).later():
            totals[..., rows] += totals[..., rows - 1]
        return totals[..., self._present[0]]

    def _parts(self, parameters: Parameters) -> tuple[Floats, Floats, list[Floats]]:
        """The present x, G over its exponential, and exp(x) before and after each change."""
        own = self._present[1].value(parameters)[..., 0]
        sides = [np.exp(np.minimum(c.value(parameters)[..., 0], _REACH)) for c in self._changes[1:]]
        earlier = self._accumulated(sides[0] - sides[1])
        return own, np.maximum(1 + earlier * np.exp(np.minimum(-own, _REACH)), 1e-16), sides

    def _shaped(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], *self.shape)

    def value(self, parameters: Parameters) -> Floats:
        """See `Course.value`."""
        own, ratio, _ = self._parts(parameters)
        return self._shaped(own + np.log(ratio))

    def jacobian(self, parameters: Parameters) -> Floats:
        """The gradient as coefficients by the line of rows and times."""
        own, ratio, sides = self._parts(parameters)
        before, after = (
            self._dense(course.gradient(parameters), side.size) * side
            for course, side in zip(self._changes[1:], sides, strict=True)
        )
        earlier = self._accumulated(before - after) * np.exp(np.minimum(-own, _REACH))
        return (self._dense(self._present[1].gradient(parameters), own.size) + earlier) / ratio

    def gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.gradient`."""
        return self._lanes(self.jacobian(parameters))

    def slope(self, parameters: Parameters) -> Floats:
        """See `Course.slope`. At a step it is that just before."""
        ratio = self._parts(parameters)[1]
        return self._shaped(self._present[1].slope(parameters)[..., 0] / ratio)

    def slope_gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.slope_gradient`."""
        present, ratio = self._present[1], self._parts(parameters)[1]
        of_ratio = self.jacobian(parameters) - self._dense(present.gradient(parameters), ratio.size)
        of_slope = self._dense(present.slope_gradient(parameters), ratio.size)
        return self._lanes((of_slope - of_ratio * present.slope(parameters)[:, 0]) / ratio)

    def in_alpha(self, part: Any, parameters: Parameters) -> Any:
        """See `Course.in_alpha`."""
        return 0.0

    def _dense(self, lanes: Sequence[Lanes], count: int) -> Floats:
        return dense_gradient(lanes, self.basis.size, count)

    def _lanes(self, matrix: Floats) -> list[Lanes]:
        """A lane for each run of coefficients that are used, which other strata's are not."""
        is_used = np.concatenate(([False], matrix.any(axis=1), [False]))
        runs = np.flatnonzero(np.diff(is_used)).reshape(-1, 2).tolist()
        return [fixed_lanes(low, list(self._shaped(matrix[low:high]))) for low, high in runs]


def dense_gradient(lanes: Sequence[Lanes], size: int, count: int) -> Floats:
    """Lanes for `count` rows at a time each, as a matrix of coefficients by rows."""
    matrix, points = np.zeros((size + 3, count)), np.arange(count)[:, None]
    for start, values in lanes:
        for lane, value in enumerate(values):
            if start.size == 1:
                matrix[start.item() + lane, :, None] += value
            else:
                matrix[start + lane, points] += value
    return matrix[:size]
