from collections.abc import Sequence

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
    ) -> None: ...
    def sums(
        self, coefficients: Floats, alpha: float, observed: bool, with_information: bool = True
    ) -> tuple[float, Floats]: ...
    def row_values(self, coefficients: Floats, alpha: float, observed: bool) -> Floats: ...
    def add_by_group(self, a: Floats, b: Floats | None, groups: Indices, out: Floats) -> None: ...
