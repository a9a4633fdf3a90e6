from collections.abc import Sequence
from typing import Any

from cspl._types import Codes, Floats, Indices

def row_logliks(kind: int, alpha: float, columns: Floats) -> Floats: ...

class RowKernel:
    def __init__(
        self,
        kind: int,
        size: int,
        spans: Sequence[int],
        columns: Codes,
        cubics: Floats,
        centres: Floats,
        times: Sequence[Floats],
        dense: Sequence[Floats | None],
        coded: Sequence[Codes],
        smooth: Sequence[Floats],
        scaled: Sequence[Floats],
        events: Floats | None,
        totals: Floats | None,
        sensitivity: Floats | None,
        specificity: Floats | None,
        n_timed: int = 0,
    ) -> None: ...
    def sums(
        self, coefficients: Floats, alpha: float, observed: bool, with_information: bool = True
    ) -> tuple[float, Floats]: ...
    def row_values(self, coefficients: Floats, alpha: float, observed: bool) -> Floats: ...
    def linearised(self, coefficients: Floats) -> tuple[Floats, Indices, Codes, Floats]: ...
    def add_by_group(self, a: Floats, b: Floats | None, groups: Indices, out: Floats) -> None: ...

class PathKernel:
    def __init__(
        self,
        kind: int,
        spans: RowKernel,
        edges: Indices,
        marks: Indices | None,
        chances: Floats | None,
        jumps: RowKernel | None,
        events: Floats | None,
        totals: Floats | None,
    ) -> None: ...
    def sums(
        self, coefficients: Floats, alpha: float, observed: bool, with_information: bool = True
    ) -> tuple[float, Floats]: ...
    def add_scores(
        self, coefficients: Floats, alpha: float, factors: Floats, groups: Indices, out: Floats
    ) -> None: ...
    def linearised(
        self, coefficients: Floats, ends: Indices
    ) -> tuple[Floats, Indices, Codes, Floats]: ...
    def rate_sums(self, coefficients: Floats, counts: Floats | None) -> tuple[float, Floats]: ...
    def curvature(self, coefficients: Floats, scores: Floats) -> Floats: ...

class Quadrature:
    loglik: float
    posterior: Floats
    scores: list[Floats]
    def __init__(
        self,
        groups: Sequence[tuple[Any, ...]],
        weights: Floats,
        size: int,
        column: int,
        sd: float,
        alpha: float,
        rule: Floats,
        log_weights: Floats,
        is_adaptive: bool = True,
    ) -> None: ...
    def sums(self) -> Floats: ...
