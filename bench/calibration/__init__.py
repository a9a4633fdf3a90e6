"""Designs on which the size of a test or the coverage of an interval is measured.

Each module here has `DESIGNS`, a list of `Design`; `bench/calibrate.py` runs them all.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np


class Design(NamedTuple):
    """A way to draw data, and what is recorded about each data set.

    `measure(rng)` draws one data set and returns its measurements by name. A boolean is reported
    as a percentage and a float as a mean; an array of booleans as the lowest and the highest
    percentage among its positions. A name may be left out, or be NaN, where it does not apply.
    """

    name: str
    measure: Callable[[np.random.Generator], Mapping[str, object]]
    reps: int
