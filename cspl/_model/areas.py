"""The area under survival up to a horizon, through the share of that time which is lost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspl._model.averages import CELLS, Average
from cspl._model.estimate import Estimate
from cspl._model.subjects import Predicted, Subjects
from cspl._terms.course import Parameters
from cspl._terms.lanes import Lanes, add_weighted
from cspl._types import Floats, Indices

_PANELS = 32  # over the fitted times, or one for each knot span
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_WIDENING = 1.5 ** np.arange(1, 41)  # of the panels beyond the fitted times
_DEPTH = 25.0  # on the log scale: the times further below the horizon hold none of the area


def lengths(subjects: Subjects, horizon: float) -> Floats:
    """The most event-free time that each can have before the horizon."""
    start = 0.0 if subjects.given is None else subjects.given
    return np.broadcast_to(np.maximum(horizon - start, 0), subjects.size)


@dataclass(frozen=True, eq=False, slots=True)
class LostTime(Average):
    """The mean of F from each subject's start to one horizon, which `scaled` holds.

    It has a value for each subject, or if `is_pooled` their lost time as a share of the most that
    they could lose.
    """

    horizon: float
    is_pooled: bool

    @property
    def most(self) -> Floats:
        """The time of which each value is a share."""
        own = lengths(self.subjects, self.horizon)
        return self.shares @ own[:, None] if self.is_pooled else own

    def _quadrature(self, stratum: int, subjects: Subjects) -> tuple[Floats, Floats]:
        """Gauss-Legendre nodes on eta's scale and weights that sum to 1, shared or by subject."""
        baseline, end = subjects.basis.baseline, self.scaled[0]
        spline = baseline.splines[stratum]
        inner = spline.grid(-(-_PANELS // spline.n_spans))
        beyond = (inner[-1] - inner[0]) / _PANELS * _WIDENING.cumsum()
        edges = np.concatenate((min(inner[0], end) - beyond[::-1], inner, inner[-1] + beyond))
        start = baseline.scaled(np.zeros(1) if subjects.given is None else subjects.given)
        start = np.minimum(np.maximum(start, end - _DEPTH) if baseline.log_time else start, end)
        edges = np.concatenate(([-np.inf], edges[(edges > start.min()) & (edges < end)], [end]))
        edges = np.maximum(edges, start[:, None])
        widths = np.diff(edges)[..., None]
        nodes = edges[:, :-1, None] + widths * (1 + _NODES) / 2
        weights = widths * _WEIGHTS * (np.exp(nodes - end) if baseline.log_time else 1)
        weights = weights / np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1e-300)
        return nodes.reshape(start.size, -1), weights.reshape(start.size, -1)

    def _runs(self, n_draws: int) -> Iterator[tuple[Indices, Floats, Predicted]]:
        for stratum, rows, own in self.subjects.runs(max(CELLS // (_PANELS * n_draws), 16)):
            nodes, weights = self._quadrature(stratum, own)
            prediction = own.prediction("cdf", stratum, nodes)
            prediction.course.require_event_time("A restricted mean")
            yield rows, np.broadcast_to(weights, (rows.size, nodes.shape[1])), prediction

    def _gathered(self, shape: tuple[int, ...], parts: Iterator[tuple[Indices, Floats]]) -> Floats:
        """Runs of values, which have their subjects last, side by side or pooled."""
        total = np.zeros((*shape, 1 if self.is_pooled else self.subjects.size))
        shares = self.shares * lengths(self.subjects, self.horizon)
        shares /= max(shares.sum(), 1e-300)
        for rows, values in parts:
            if self.is_pooled:
                total += values @ shares[rows, None]
            else:
                total[..., rows] = values
        return total

    def mean_of(self, function: Callable[[Predicted], Floats], draws: tuple[int, ...] = ()) -> Any:
        """See `Average.mean_of`."""
        parts = (
            (rows, (weights * function(prediction)).sum(axis=-1))
            for rows, weights, prediction in self._runs(draws[0] if draws else 1)
        )
        return self._gathered(draws, parts)

    def by_row(self, parameters: Parameters, times: slice) -> Floats:
        """Each subject's restricted mean, as a share of `most`."""
        each = LostTime(self.subjects, self.shares, self.scaled, self.horizon, False)
        return (each.most * (1 - each.values(parameters)) / np.maximum(self.most, 1e-300))[:, None]

    def gradient(self, estimate: Estimate) -> Floats:
        """See `Average.gradient`."""
        size = estimate.basis.size + (estimate.free_alpha is not None)

        def by_subject() -> Iterator[tuple[Indices, Floats]]:
            for rows, weights, prediction in self._runs(1):
                total = np.zeros((size, rows.size))
                for factor, lanes in prediction.cdf_gradient(estimate):
                    turned = [Lanes(start.T, list(map(np.transpose, own))) for start, own in lanes]
                    add_weighted(total, turned, (weights * factor).T)
                yield rows, total

        return self._gathered((size,), by_subject())
