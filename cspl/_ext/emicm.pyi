from cspl._types import Floats, Indices

def climb(
    hazard: Floats,
    survivors: Floats,
    first: Indices,
    end: Indices,
    weights: Floats,
    lead: Floats,
    tol: float,
    steps: int,
) -> tuple[float, int]: ...
