"""Recognise coefficients that run to infinity, and name their terms."""

from __future__ import annotations

import numpy as np

from cspl._fitting.design import Design
from cspl._solver.iterate import Iterate
from cspl._types import Floats

_NEGLIGIBLE = 1e-4  # a step this short, in standard errors, gains nothing in likelihood
_STEADY_STEPS = 3
_SWOLLEN = 1e3  # times the first pass's variance
_USELESS = 100  # as the variance of an effect across its covariate's usual range
_ROUNDING = 1e-12  # of the information
_OUTLIERS = 8  # a curve may run off at this few subjects, if they are a small share, unremarked


class SeparationWatch:
    """Under separation the gain dies away while the steps stay as long as ever.

    Their size is measured with the first pass's information, which has not yet vanished.
    """

    def __init__(self, design: Design, information: Floats, theta: Floats) -> None:
        self._design, self._basis = design, design.basis
        self.metric, self._origin = information, theta
        self._outlying_share = min(_OUTLIERS / design.census.informative, 0.05)
        self._size, self._steady = np.inf, 0

    def __call__(self, iterate: Iterate, step: Floats) -> tuple[str, ...]:
        """The separating terms, once the iterations have shown them."""
        model, information = iterate.model, iterate.sums.information
        if model.length >= 100 * _NEGLIGIBLE:
            return ()
        # The rows' total weight is gone when every outcome is separated.
        if abs(self._total_weight(information)) < 1e-6 * self._total_weight(self.metric):
            return self.names(model.expand(iterate.theta - self._origin))
        return (
            self._if_steady(model.expand(step), model.length) if model.length < _NEGLIGIBLE else ()
        )

    def _total_weight(self, information: Floats) -> float:
        etas = self._basis.baseline.where
        return float(information[etas, etas].sum())

    def _if_steady(self, raw_step: Floats, length: float) -> tuple[str, ...]:
        # einsum, because a BLAS product this large wakes threads that then spin beside ours.
        size = float(np.einsum("ij,j", self.metric, raw_step).dot(raw_step))
        is_steady = size > max(1e4 * length**2, 1e-6, 0.25 * self._size)
        self._size, self._steady = size, self._steady + 1 if is_steady else 0
        return self.names(raw_step) if self._steady >= _STEADY_STEPS else ()

    def names(self, direction: Floats) -> tuple[str, ...]:
        """The terms that carry a change in the raw coefficients."""
        basis, metric = self._basis, self.metric
        sizes, outlying = {}, set()
        for name, where in zip(basis.names, basis.slices, strict=True):
            block = metric[where, where]
            weights = block.sum(axis=1) / block.sum()
            own = direction[where] - weights.dot(direction[where])  # a shift offsets another term
            sizes[name] = float(own.dot(block).dot(own))
            carried = own**2 * block.diagonal()
            if weights[carried > 0.05 * carried.max()].sum() < self._outlying_share:
                outlying.add(name)
        for name, index in zip(basis.terms.linear, basis.linear_index, strict=True):
            sizes[name] = float(direction[index] ** 2 * metric[index, index])
        least = 1e-3 * max(sizes.values())
        return tuple(name for name, size in sizes.items() if size >= least and name not in outlying)


def is_suspect(design: Design, neutral: Floats, inverse: Floats) -> bool:
    """Whether some variance is large enough for separation, though the steps never showed it.

    One long step can land on the plateau, and a loose tolerance stops short of it.
    """
    variances, weights, ranges = inverse.diagonal().tolist(), neutral.diagonal(), _ranges(design)
    return max(variances) > _USELESS * _SWOLLEN or any(
        variances[k] * weights[k] > _SWOLLEN or variances[k] * ranges[k] ** 2 > _USELESS
        for k in design.basis.linear_index.tolist()
    )


def vanished_directions(
    design: Design, neutral: Floats, information: Floats, smoothing: list[float]
) -> tuple[Floats, Floats]:
    """Split the inverse penalised information into a sound part, and directions that have none.

    `neutral` is the information with no covariate effects. Each direction is a row, as long as a
    standard error along it.
    """
    transform, penalty = design.transform, design.penalty(smoothing)
    before, after = (transform.T @ own @ transform + penalty for own in (neutral, information))
    scale = np.sqrt(np.maximum(before.diagonal(), 1e-200))
    values, vectors = np.linalg.eigh(before / scale / scale[:, None])
    white = vectors / np.sqrt(np.maximum(values, 1e-14)) / scale[:, None]
    left, turn = np.linalg.eigh(white.T @ after @ white)  # the share of its information
    axes = (transform @ white @ turn / np.sqrt(np.maximum(left, _ROUNDING))).T
    # A fitted outlier or a rare outcome takes information too, but leaves a usable estimate.
    is_useless = (np.square(axes * _ranges(design)) > _USELESS).any(axis=1)
    is_gone = (left < 1 / _SWOLLEN) & is_useless | (left <= _ROUNDING)
    return axes[~is_gone].T @ axes[~is_gone], axes[is_gone]


def _ranges(design: Design) -> list[float]:
    """How far each raw coefficient's column usually varies."""
    pairs = zip(design.basis.terms, design.census.probe, strict=True)
    return [reach for term, probe in pairs for reach in term.ranges(probe)]
