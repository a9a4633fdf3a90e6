"""The information on the cumulative hazard: the Laplacian of a graph with an edge for each row."""

from __future__ import annotations

from typing import Any

import numpy as np

from cspl._types import Floats, Indices


def laplacian(first: Indices, end: Indices, weights: Floats, nodes: int) -> tuple[Any, Indices]:
    """The matrix on the free nodes, and those. The first node of each connected part is fixed."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    edges = sparse.csr_matrix((weights * (first < end), (first, end)), (nodes, nodes))
    edges = edges + edges.T
    parts = connected_components(edges, directed=False)[1]
    free = np.delete(np.arange(nodes), np.unique(parts, return_index=True)[1])
    return (sparse.diags(edges @ np.ones(nodes)) - edges).tocsr()[free][:, free], free


def solve(
    matrix: Any, target: Floats, rtol: float, steps: int | None = None
) -> tuple[Floats, bool]:
    """Conjugate gradients, and whether they converged. Exact times fill the preconditioner."""
    from scipy import linalg
    from scipy.sparse.linalg import LinearOperator, cg

    band = np.array([np.r_[0, matrix.diagonal(1)], matrix.diagonal() * (1 + 1e-12)])
    factor = linalg.cholesky_banded(band), False
    nearly = LinearOperator(matrix.shape, lambda x: linalg.cho_solve_banded(factor, x))
    solution, failed = cg(matrix, target, rtol=rtol, maxiter=steps, M=nearly)
    return solution, not failed
