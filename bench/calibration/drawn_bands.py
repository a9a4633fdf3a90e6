"""The band that a plot draws for F, which borrows a later upper limit before the first events."""

import numpy as np
import pandas as pd

import cspl
from calibration import Design
from cspl._plots.predicted import _without_flare


def design(name: str, shape: float, floor: float, n: int) -> Design:
    def cdf(time: np.ndarray) -> np.ndarray:
        return -np.expm1(-floor - time**shape)

    def measure(rng: np.random.Generator) -> dict:
        time = rng.uniform(0.05, 1.3, n)
        data = pd.DataFrame({"time": time, "status": rng.random(n) < cdf(time)})
        grid = np.linspace(time.min(), time.max(), 100)
        band = cspl.fit("current_status(time, status) ~ 1", data).predict(times=grid)
        return {
            key: np.asarray((own["lower"] <= cdf(grid)) & (cdf(grid) <= own["upper"]))[:30]
            for key, own in (("predicted", band), ("drawn", _without_flare("cdf", band)))
        }

    return Design(f"early F, {name}", measure, 500)


DESIGNS = [design("late onset, n = 150", 4, 0, 150), design("flat at 3%, n = 300", 4, 0.03, 300)]
