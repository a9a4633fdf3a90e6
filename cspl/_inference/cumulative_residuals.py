"""Supremum tests on cumulative sums of residuals, with a simulated null."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cspl._inference.reference import critical_value
from cspl._inference.residual_paths import Paths
from cspl._limits import require_memory
from cspl._types import Floats

_PATHS_KEPT = 50
_DRAWS_AT_ONCE = 1000
# A share of each sum's own variance. It makes the covariance definite, and keeps the solver's
# rounding from looking like misfit along an axis that the model fits exactly.
_JITTER = 1e-6


@dataclass(frozen=True, eq=False, slots=True)
class Process:
    """Observed minus expected positives or events, summed up to each `x`."""

    x: Floats
    observed: Floats
    simulated: Floats  # a few paths under the model, one a row
    lower: Floats  # the pointwise 95% range under the model
    upper: Floats
    statistic: float  # the largest distance from the mean under the model
    pvalue: float


def _square_root(paths: Paths) -> Floats:
    """R with R'R the covariance. It is continuous in the data, so a seed gives stable draws."""
    covariance = paths.covariance + np.diag(_JITTER * paths.gross + 1e-20)
    try:
        return np.asarray(np.linalg.cholesky(covariance).T, dtype=np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _shares_at_least(values: Floats) -> Floats:
    """For each value, the share of the values that are as large."""
    return (values.size - np.sort(values).searchsorted(values)) / values.size


def supremum_tests(
    sums: Paths, n_sim: int, rng: np.random.Generator
) -> tuple[dict[str, Process], float]:
    """Each axis's process, and the p-value of the smallest of their p-values."""
    require_memory(int(n_sim), 48 * len(sums.x), "simulations", "Lower n_sim.")
    root, observed, mean = _square_root(sums), sums.observed, sums.mean
    ends = np.cumsum([0, *map(len, sums.x.values())])
    starts, slices = ends[:-1], map(slice, ends, ends[1:])
    batches, kept = [np.maximum.reduceat(np.abs(observed - mean), starts)[None]], None
    for done in range(0, n_sim, _DRAWS_AT_ONCE):
        paths = rng.standard_normal((min(_DRAWS_AT_ONCE, n_sim - done), len(root))) @ root
        batches.append(np.maximum.reduceat(np.abs(paths), starts, axis=1))
        kept = paths[:_PATHS_KEPT] + mean if kept is None else kept
    assert kept is not None
    # The data is ranked as one more draw, so no p-value is zero and the ranks are exchangeable.
    suprema = np.concatenate(batches).T
    pvalues = np.array([_shares_at_least(own) for own in suprema])
    # Many axes tie at the least p-value. The relative size of the supremum then decides.
    ranking = pvalues - 1e-9 * np.tanh(0.1 * suprema / np.median(suprema, axis=1, keepdims=True))
    overall = float(_shares_at_least(-ranking.min(axis=0))[0])
    reach = critical_value(0.95, None) * np.linalg.norm(root, axis=0)
    lower, upper = mean - reach, mean + reach
    processes = {
        name: Process(x, observed[own], kept[:, own], lower[own], upper[own], float(s), float(p))
        for (name, x), own, s, p in zip(
            sums.x.items(), slices, suprema[:, 0], pvalues[:, 0], strict=True
        )
    }
    return processes, overall
