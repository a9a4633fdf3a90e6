"""Coverage and size with a random intercept, with the default smoothing.

x is standard normal, with a coefficient of 0.5; z is a coin for each cluster, with -0.7.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

import cspl
from calibration import Design

X, Z, ACCURACY = 0.5, -0.7, (0.9, 0.97)
CDFS = {"ph": lambda x: -np.expm1(-np.exp(np.minimum(x, 50))), "po": special.expit}
_GRID = np.linspace(-7, 7, 281)


class Study(NamedTuple):
    """Clusters, and how their members are seen."""

    sd: float
    link: str = "ph"
    clusters: int = 300
    sizes: tuple[int, int] = (2, 4)
    level: float = 0.0  # added to eta
    is_curved: bool = False  # eta has a plateau, and w a smooth effect
    seen: str = "once"  # or "with error", "at visits", or "late", after half of the homes' entry


def eta(study: Study, time: np.ndarray) -> np.ndarray:
    """Straight in log time, or with a plateau at time 1."""
    logs = np.log(time)
    return study.level + 1.5 * logs - study.is_curved * 0.7 * np.sin(2 * logs)


def draw(study: Study, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One data set, with each cluster's true intercept."""
    count = study.clusters
    home = np.repeat(np.arange(count), rng.integers(study.sizes[0], study.sizes[1] + 1, count))
    n = home.size
    x, w, time = rng.normal(size=n), rng.uniform(-1, 1, n), rng.uniform(0.1, 2.5, n)
    z, b = rng.integers(0, 2, count)[home], study.sd * rng.normal(size=count)[home]
    shift, chance = X * x + Z * z + b + study.is_curved * np.sin(3 * w), rng.random(n)

    def has_happened(at: np.ndarray) -> np.ndarray:
        return chance < CDFS[study.link](eta(study, at) + shift)

    status = has_happened(time)
    if study.seen == "with error":
        status = rng.random(n) < np.where(status, ACCURACY[0], 1 - ACCURACY[1])
    is_late = (study.seen == "late") & (home % 2 == 1)
    entry = is_late * time / 4
    visits = np.column_stack([entry, time / 2, time, 2 * time, np.full(n, np.inf)])
    last = sum(~has_happened(visits[:, k]) for k in (1, 2, 3))
    left, right = visits[np.arange(n), last], visits[np.arange(n), last + 1]
    kept = ~np.isin(home, home[is_late & has_happened(time / 4)])
    columns = {"home": home, "x": x, "z": z, "w": w, "b": b, "time": time, "status": status}
    columns |= {"left": left, "right": right, "entry": entry}
    return {name: values[kept] for name, values in columns.items()}


def measure(study: Study, rng: np.random.Generator) -> dict[str, object]:
    """What one fit covers. One that did not converge covers no SD."""
    response = {
        "once": "current_status(time, status)",
        "with error": "current_status(time, status, sensitivity={}, specificity={})",
    }.get(study.seen, "interval(left, right, entry)")
    formula = f"{response.format(*ACCURACY)} ~ x + z + (1 | home)" + " + s(w)" * study.is_curved
    data = draw(study, rng)
    fit = cspl.fit(formula, data, link=study.link, n_jobs=1)
    (x, z), sd = fit.conf_int().to_numpy(), fit.ancillary.iloc[0]
    (band,) = fit.predict({"x": [0], "z": [0], "w": [0]}, 1.5).itertuples()
    cdfs = CDFS[study.link](eta(study, np.array(1.5)) + study.sd * _GRID)
    cdf = np.average(cdfs, weights=np.exp(-(_GRID**2) / 2))
    found = {
        "estimate for x": fit.params["x"],
        "estimate of the SD": sd["estimate"],
        "x covered": x[0] < X < x[1],
        "z covered": z[0] < Z < z[1],
        "SD covered": sd["lower"] <= study.sd < sd["upper"],
        "averaged F covered": band.lower < cdf < band.upper,
        "converged": fit.converged,
    }
    if not study.sd:
        return found | {
            "SD = 0 rejected": fit.summary().as_dict()["random_intercept"]["pvalue"] < 0.05
        }
    effects, b = fit.random_effects(data), data["b"][np.unique(data["home"], return_index=True)[1]]
    return found | {
        "share of intercepts covered": np.mean((effects.lower < b) & (b < effects.upper))
    }


STUDIES = {
    "SD 0.5": Study(0.5),
    "SD 1.5": Study(1.5),
    "SD 2.5": Study(2.5),
    "SD 0.5, PO": Study(0.5, "po"),
    "SD 2.5, PO": Study(2.5, "po"),
    "SD 1.5, curves": Study(1.5, is_curved=True),
    "SD 1.5, curves, visits": Study(1.5, is_curved=True, seen="at visits"),
    "SD 1, rare events": Study(1, level=-3),
    "SD 1, test error": Study(1, seen="with error"),
    "SD 1, late entry": Study(1, seen="late"),
    "SD 1, 20 clusters of 30": Study(1, clusters=20, sizes=(30, 30)),
    "SD 0": Study(0),
}
DESIGNS = [
    Design(f"random intercept: {name}.", partial(measure, study), 1000)
    for name, study in STUDIES.items()
]
