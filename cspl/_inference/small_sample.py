"""The sandwich for few or uneven clusters: CR2, with Satterthwaite's degrees of freedom.

In coordinates where the penalised information is I, let cluster g have score z and information K.
The fit has absorbed part of z, which leaves Cov(z_g, z_h) = [g = h] K_g - K_g K_h. CR2 restores it
with (I - K)^(-1/2) z, and the same moments give the variance of the resulting sandwich.

Bell and McCaffrey (2002), "Bias reduction in standard errors for linear regression with
multi-stage samples"; Tipton and Pustejovsky (2015), "Small-sample adjustments for tests of
moderators and model fit using robust variance estimation in meta-regression".
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cspl._model.estimate import Estimate, Satterthwaite
from cspl._types import Floats, Indices

_MOST_CLUSTERS = 293  # a prime, so that ids with a pattern spread over that many pools
_MOST_CELLS = 2**23  # of any array with a matrix for each cluster
_MOST_JOINT = 20  # coefficients whose estimated covariances' own covariances are kept
# The share of a term's variance that the plain sandwich misses. Below the first, a 5% test is
# still within about half a point of its level.
_HARMLESS, _MATERIAL = 0.035, 0.06
_TINY, _ALONE = 1e-9, 3e-3


def most_clusters(size: int) -> int:
    """How many clusters' information can be held, with so many coefficients."""
    return min(_MOST_CLUSTERS, _MOST_CELLS // size**2)


def _function_of(matrices: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def _power(values: Floats, exponent: float) -> Floats:
    return np.where(values > _TINY, np.maximum(values, _TINY) ** exponent, 0)


def _restoring(leverage: Floats) -> Floats:
    """(1 - k)^(-1/2), fading to 0 where one cluster is all there is, and leaves no residual."""
    left = np.clip(1 - leverage, 0, 1)
    return np.sqrt(left**3 / (left**4 + _ALONE**4))


@dataclass(frozen=True, eq=False, slots=True)
class Leverages:
    """Each cluster's score and information, where the penalised information is the identity."""

    root: Floats  # V = root root'; its rows are the raw coefficients as contrasts
    scores: Floats
    information: Floats

    @classmethod
    def of(cls, inverse: Floats, sums: Floats) -> Leverages:
        """From each cluster's information, with its score as one more row."""
        scale = np.sqrt(np.maximum(inverse.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(inverse / scale / scale[:, None])
        root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12] * scale[:, None]
        return cls(root, sums[:, -1] @ root, root.T @ sums[:, :-1] @ root)

    def sandwich(self) -> Floats:
        """Without any correction."""
        influence = self.scores @ self.root.T
        return influence.T @ influence

    def need(self, estimate: Estimate, n_units: float) -> float:
        """From 0 to 1, as the worst term's leverage exceeds that of so many equal clusters."""
        total, stacked = self.information.sum(axis=0), np.concatenate(self.information)
        excess = stacked.T @ stacked - total @ total / n_units
        missed, whole = (self.root @ own @ self.root.T for own in (excess, total))
        shares = (missed.diagonal() / np.maximum(whole.diagonal(), 1e-300))[
            estimate.basis.linear_index
        ].tolist()
        for where in estimate.basis.slices:  # a curve's mean, then its shape over its rows
            mean = estimate.information[where].sum(axis=0)
            shares.append(mean @ missed @ mean / max(mean @ estimate.inverse @ mean, 1e-300))
            rows = estimate.information[where, where]
            rows = rows - np.outer(mean[where], mean[where]) / max(rows.sum(), 1e-300)
            size = (rows * estimate.inverse[where, where]).sum()
            shares.append((rows * missed[where, where]).sum() / max(size, 1e-3))
        return min(max((max(shares) - _HARMLESS) / (_MATERIAL - _HARMLESS), 0.0), 1.0)


class Correction:
    """CR2 for the variance z' Q z of the clusters' scores, where Q is the design's `form`."""

    def __init__(self, leverages: Leverages, form: Floats) -> None:
        restore = _function_of(leverages.information, _restoring)
        shared = restore @ leverages.information
        own, scores = shared @ restore, (restore @ leverages.scores[..., None])[..., 0]
        self._root, self._form, weights = leverages.root, form, form.diagonal()
        self._total = np.tensordot(weights, leverages.information, 1)
        self._expected = np.tensordot(weights, own - shared @ shared, 1)
        stacked = np.concatenate(shared)
        self._axes = np.linalg.eigh(stacked.T @ stacked)[1].T  # from low leverage to high
        if np.count_nonzero(form - np.diag(weights)):
            # Centring within strata has already made up for what their PSUs have in common.
            centred = np.concatenate(np.tensordot(form, shared, 1))
            biased = np.tensordot(weights, own, 1) - stacked.T @ centred
            up, down = (_function_of(biased, lambda v, e=e: _power(v, e)) for e in (0.5, -0.5))  # type: ignore[misc]
            ratio = _function_of(down @ self._expected @ down, lambda v: _power(v, 0.5))
            back = down @ ratio @ up
            scores, shared, own = scores @ back, shared @ back, back.T @ own @ back
        self._shared, self._own = shared, own
        influence = scores @ self._root.T
        self.sandwich: Floats = influence.T @ form @ influence

    def unseen(self, index: Indices) -> Floats:
        """The share of each of these coefficients' variances that lies in a cluster of its own."""
        rows = self._root[index]
        seen, total = (((rows @ own) * rows).sum(axis=1) for own in (self._expected, self._total))
        return 1 - np.divide(seen, total, out=np.ones(len(rows)), where=total > 0)

    def _covariances(self, first: Floats, second: Floats) -> Floats:
        """Q P for each pair of contrasts (rows), where P holds the clusters' covariances."""
        left, right = ((self._shared @ own.T).transpose(2, 0, 1) for own in (first, second))
        own = (first @ self._own @ second.T).transpose(1, 2, 0)[:, :, None]
        return self._form * own - (self._form @ left)[:, None] @ right.swapaxes(1, 2)

    def _noise(self, contrasts: Floats) -> float:
        """The summed variances of the entries of some contrasts' sandwich."""
        diagonal, total = np.zeros(self._form.shape), 0.0
        for k, contrast in enumerate(contrasts):
            products = self._covariances(contrast[None], contrasts)[0]
            diagonal += products[k]
            total += np.einsum("agh,ahg", products, products)
        return float(total + (diagonal * diagonal.T).sum())

    def _of_curve(self, estimate: Estimate, where: slice, edf: float) -> float:
        """1 / df for a curve's main components, whose allowance for bias adds no noise."""
        rows = self._root[where]
        axes = np.linalg.eigh(rows.T @ estimate.information[where, where] @ rows)[1]
        rank = min(max(round(edf + 0.5), 1), len(axes))
        return self._noise(axes.T[-rank:]) / (rank * (rank + 1))

    def satterthwaite(self, estimate: Estimate, weight: float) -> Satterthwaite:
        """The degrees of freedom of the linear coefficients, of the smooths and of any contrast."""
        basis, linear = estimate.basis, self._root[estimate.basis.linear_index]
        size, expected = len(linear), linear @ self._expected @ linear.T
        standardised = linear / np.sqrt(np.maximum(expected.diagonal(), 1e-100))[:, None]
        loadings = self._root @ self._axes.T
        loadings *= np.sqrt([abs(self._noise(axis[None])) / 2 for axis in self._axes])
        moments = None
        if 1 < size <= _MOST_JOINT and (size * len(self._form)) ** 2 <= _MOST_CELLS:
            products = self._covariances(linear, linear)
            traces = np.tensordot(products, products, ((2, 3), (3, 2)))
            # By Isserlis' theorem, Cov(s_ab, s_cd) = tr(Q P_ac Q P_db) + tr(Q P_ad Q P_cb).
            moments = np.einsum("acdb->abcd", traces) + np.einsum("adcb->abcd", traces)
            upper = np.triu_indices(size)
            moments = moments[upper][:, upper[0], upper[1]]
        smooths = list(zip(basis.slices, estimate.edf, strict=True))[len(basis.baseline.splines) :]
        return Satterthwaite(
            weight=weight,
            linear=np.fmin([self._noise(contrast[None]) / 2 for contrast in standardised], 1),
            smooths=np.array([self._of_curve(estimate, *smooth) for smooth in smooths]),
            directions=loadings @ loadings.T,
            expected=expected,
            moments=moments,
        )
