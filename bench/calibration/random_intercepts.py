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
    # Or "with error", "at visits", "late" (half of the homes), "all late", or "members lost": as
    # "late", but a home stays without those who had the event, which the model does not assume.
    seen: str = "once"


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
    is_late = (study.seen in ("late", "members lost")) & (home % 2 == 1) | (
        study.seen == "all late"
    )
    entry = is_late * time / 4
    visits = np.column_stack([entry, time / 2, time, 2 * time, np.full(n, np.inf)])
    last = sum(~has_happened(visits[:, k]) for k in (1, 2, 3))
    left, right = visits[np.arange(n), last], visits[np.arange(n), last + 1]
    is_lost = is_late & has_happened(time / 4)
    kept = ~is_lost if study.seen == "members lost" else ~np.isin(home, home[is_lost])
    columns = {"home": home, "x": x, "z": z, "w": w, "b": b, "time": time, "status": status}
    columns |= {"left": left, "right": right, "entry": entry}
    return {name: values[kept] for name, values in columns.items()}


def covered(fit: cspl.Result, true_sd: float) -> dict[str, object]:
    """A fit that did not converge covers no SD."""
    (x, z), sd = fit.conf_int().to_numpy(), fit.ancillary.iloc[0]
    return {
        "estimate for x": fit.params["x"],
        "estimate of the SD": sd["estimate"],
        "x covered": x[0] < X < x[1],
        "z covered": z[0] < Z < z[1],
        "SD covered": sd["lower"] <= true_sd < sd["upper"],
        "converged": fit.converged,
    }


def measure(study: Study, rng: np.random.Generator) -> dict[str, object]:
    """What one fit covers."""
    response = {
        "once": "current_status(time, status)",
        "with error": "current_status(time, status, sensitivity={}, specificity={})",
    }.get(study.seen, "interval(left, right, entry)")
    formula = f"{response.format(*ACCURACY)} ~ x + z + (1 | home)" + " + s(w)" * study.is_curved
    data = draw(study, rng)
    fit = cspl.fit(formula, data, link=study.link, n_jobs=1)
    (band,) = fit.predict({"x": [0], "z": [0], "w": [0]}, 1.5).itertuples()
    cdfs = CDFS[study.link](eta(study, np.array(1.5)) + study.sd * _GRID)
    cdf = np.average(cdfs, weights=np.exp(-(_GRID**2) / 2))
    found = covered(fit, study.sd) | {"averaged F covered": band.lower < cdf < band.upper}
    if not study.sd:
        plain = cspl.fit(formula.replace(" + (1 | home)", ""), data, link=study.link, n_jobs=1)
        return found | {
            "SD = 0 rejected": fit.summary().as_dict()["random_intercept"]["pvalue"] < 0.05,
            "rejected by compare_lr_test": fit.compare_lr_test(plain).pvalue < 0.05,
        }
    effects, b = fit.random_effects(data), data["b"][np.unique(data["home"], return_index=True)[1]]
    return found | {
        "share of intercepts covered": np.mean((effects.lower < b) & (b < effects.upper))
    }


def measure_visits(accuracy: tuple[float, float], rng: np.random.Generator) -> dict[str, object]:
    """200 homes of three, with an SD of 1.5. Each has four visits, and x changes at every one."""
    home, shape = np.arange(600) // 3, (600, 5)
    time = np.c_[np.zeros(600), rng.uniform(0.2, 0.8, (600, 4)).cumsum(axis=1)]
    x, z, b = rng.normal(size=shape), rng.integers(0, 2, 200)[home], rng.normal(0, 1.5, 200)[home]
    rises = np.exp(X * x[:, :-1] + (Z * z + b)[:, None]) * np.diff(0.3 * time**1.5)
    has_happened = rises.cumsum(axis=1) > rng.exponential(size=(600, 1))
    status = rng.random((600, 4)) < np.where(has_happened, accuracy[0], 1 - accuracy[1])
    data = {"time": time.ravel(), "x": x.ravel(), "status": np.c_[np.zeros(600), status].ravel()}
    data |= {"id": np.arange(600).repeat(5), "home": home.repeat(5), "z": z.repeat(5)}
    formula = "visits(id, time, status, {}, {}) ~ x + z + (1 | home)".format(*accuracy)
    return covered(cspl.fit(formula, data, n_jobs=1), 1.5)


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
    "SD 2.5, test error": Study(2.5, seen="with error"),
    "SD 1, late entry": Study(1, seen="late"),
    "SD 1, all late": Study(1, seen="all late"),
    "SD 1, members lost": Study(1, seen="members lost"),
    "SD 1, 20 clusters of 30": Study(1, clusters=20, sizes=(30, 30)),
    "SD 0": Study(0),
}
DESIGNS = [
    Design(f"random intercept: {name}.", partial(measure, study), 1000)
    for name, study in STUDIES.items()
] + [
    Design(f"random intercept: x changes, {name} tests.", partial(measure_visits, accuracy), 1000)
    for name, accuracy in {"perfect": (1, 1), "imperfect": ACCURACY}.items()
]
