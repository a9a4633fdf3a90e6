import numpy as np

from cspl._types import Floats, Indices

def count_rows(
    columns: list[np.ndarray], repeats: Floats | None, most: int
) -> tuple[Indices, Floats] | None: ...
