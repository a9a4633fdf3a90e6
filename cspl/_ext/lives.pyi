from cspl._types import Floats, Indices

class Lives:
    def __init__(
        self,
        size: int,
        has_period: bool,
        edges: Indices,
        firsts: Indices,
        starts: Floats,
        widths: Floats,
        cubics: Floats,
    ) -> None: ...
    def follow(
        self,
        coefficients: Floats,
        lives: Floats,
        order: Indices,
        levels: Floats,
        least_cells: int,
        cells_by_age: float,
        reversion: int,
        alpha: float,
        gradients: Floats | None,
    ) -> Floats: ...

def binomial_sums(
    rows: Floats,
    gradients: Floats,
    misses: int,
    false_alarms: int,
    least_chance: float,
    sums: Floats | None,
    with_information: bool,
) -> tuple[float, Floats]: ...
