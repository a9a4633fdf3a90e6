"""Firth's adjustment, small strata, the bootstrap and the estimated link, in small samples.

Unless a design says otherwise, the data are current status, with times uniform on (1, 20), a
standard normal x and the cumulative hazard (t / 10)^1.5 exp(0.5 x).
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

import numpy as np
from study.replicates import nine_settings

import cspl
from calibration import Design

QUIET: dict[str, Any] = {"n_jobs": 1, "progress": False}
RESPONSES = {
    "status": "current_status(time, status)",
    "test error": "current_status(time, result, sensitivity=0.9, specificity=0.95)",
    "exact": "interval(left, right)",
    "visits": "interval(last, first)",
    "entry": "interval(left, right, entry)",
}
DRAWS = 199
Data = dict[str, np.ndarray]


def observe(
    rng: np.random.Generator, effect: np.ndarray, link: str = "ph", late: bool = False
) -> Data:
    """Every kind of response. Half of the subjects enter late, if asked to; that needs PH."""
    n, hazard = effect.size, rng.exponential(size=effect.size)
    entry = rng.uniform(0, 8, n) * (rng.random(n) < 0.5) * late
    scaled = (hazard if link == "ph" else np.expm1(hazard)) * np.exp(-effect)
    onset = 10 * ((entry / 10) ** 1.5 + scaled) ** (1 / 1.5)
    time, gap = entry + rng.uniform(1, 20, n), rng.uniform(2, 4, n)
    status, last, end = onset <= time, gap * (onset // gap), gap * (time // gap + 1)
    return {
        "time": time,
        "status": status,
        "result": rng.random(n) < 0.05 + 0.85 * status,
        "entry": entry,
        "left": np.minimum(onset, time),
        "right": np.where(status, onset, np.inf),
        "last": np.minimum(last, end),
        "first": np.where(onset < end, last + gap, np.inf),
    }


def covers(limits: Any, truth: Any) -> Any:
    return np.asarray((limits["lower"] <= truth) & (truth <= limits["upper"]))


def both_fits(formula: str, data: Data, **options: Any) -> dict[str, Any]:
    pairs = (("plain", False), ("firth", True))
    return {name: cspl.fit(formula, data, firth=on, **options, **QUIET) for name, on in pairs}


def paper(n: int, turns: Any, _: np.random.Generator) -> dict[str, Any]:
    """The nine settings in turn, on the data sets of `bench/paper.py`. Bias is away from 0."""
    replicate, which = divmod(next(turns), 9)
    setting, found = nine_settings(n=n)[which], {}
    fits = both_fits(setting.formula, setting.draw(replicate), link=setting.alpha)
    for (name, fit), k in itertools.product(fits.items(), (0, 1)):
        truth, label = setting.beta[k], f"{name}, beta{k + 1}"
        error = fit.params.iloc[k] - truth
        found[f"{label}: squared error"] = error**2
        found[f"{label}: bias"] = error * np.sign(truth)
        found[f"{label}: covers"] = covers(fit.conf_int().iloc[k], truth)
    return found | {"firth: converged": fits["firth"].converged}


def compared(fits: dict[str, Any]) -> dict[str, Any]:
    found = {f"{name}: estimate": fit.params["x"] for name, fit in fits.items()}
    found |= {f"{name}: covers": covers(f.conf_int().loc["x"], 0.5) for name, f in fits.items()}
    return found | {"firth: converged": fits["firth"].converged}


def strata(count: int, size: int, response: str, rng: np.random.Generator) -> dict[str, Any]:
    """A stratum with one outcome is refused by name, so it is left out as the error advises."""
    x, group = rng.normal(size=count * size), np.arange(count * size) // size
    data = observe(rng, 0.5 * x) | {"x": x, "g": group}
    events = np.bincount(group, data["status"])[group]
    kept = (events > 0) & ((events < size) | (response != "status"))
    data = {name: values[kept] for name, values in data.items()}
    fits = both_fits(f"{RESPONSES[response]} ~ x + strata(g)", data)
    cautions = fits["plain"].summary().as_dict()["cautions"]
    return compared(fits) | {"caution": any(c["code"] == "small_strata" for c in cautions)}


def crowded(n: int, response: str, link: str, rng: np.random.Generator) -> dict[str, Any]:
    """Four covariates, each with a coefficient of 0.5."""
    columns = dict(zip("xabc", rng.normal(size=(4, n)), strict=True))
    data = observe(rng, 0.5 * sum(columns.values()), link, response == "entry") | columns
    return compared(both_fits(f"{RESPONSES[response]} ~ x + a + b + c", data, link=link))


def rare_level(
    size: int, beta: float, response: str, link: str, rng: np.random.Generator, **options: Any
) -> dict[str, Any]:
    """A level of a few among 200 subjects, which often has one outcome only."""
    x, z = rng.normal(size=200), 1.0 * (np.arange(200) < size)
    data = observe(rng, 0.5 * x + beta * z, link) | {"x": x, "z": z, "site": np.arange(200) % 40}
    fits = both_fits(f"{RESPONSES[response]} ~ x + z", data, link=link, **options)
    limits, is_separated = fits["firth"].conf_int().loc["z"], np.isnan(fits["plain"].bse["z"])
    found = {
        "separated": is_separated,
        "estimate": fits["firth"].params["z"],
        "covers": covers(limits, beta),
        "width": limits["upper"] - limits["lower"],
    }
    return found | ({"covers if separated": found["covers"]} if is_separated else {})


def bootstrapped(
    n: int, height: float, response: str, link: str, rng: np.random.Generator, **options: Any
) -> dict[str, Any]:
    """The effect x + height sin(pi w). Curves give the share of their points covered."""
    x, w = rng.normal(size=n), rng.uniform(-1, 1, n)

    def curve(at: np.ndarray) -> np.ndarray:
        return height * np.sin(np.pi * at)

    data = observe(rng, x + curve(w), link) | {"x": x, "w": w, "site": np.arange(n) % 12}
    formula = f"{RESPONSES[response]} ~ x + s(w)"
    try:
        boot = cspl.bootstrap(formula, data, DRAWS, rng, link=link, **options, **QUIET)
    except cspl.DataError:  # separated, and refused
        return {}
    grid, times, centre = np.linspace(-0.9, 0.9, 7), np.array([3, 6, 10, 15]), curve(w).mean()
    people, eta = (
        {"x": np.array([-1, 0, 1]), "w": np.array([0.5, 0, -0.5])},
        1.5 * np.log(times / 10),
    )
    odds = np.exp(eta + (people["x"] + curve(people["w"]))[:, None]).ravel()
    cdf = -np.expm1(-odds) if link == "ph" else odds / (1 + odds)
    limits, ordered = boot.conf_int().loc["x"], np.sort(boot.draws["x"])
    raw = ordered[[len(ordered) // 39 - 1, -(len(ordered) // 39)]]
    return {
        "x, raw percentiles: covers": raw[0] <= 1 <= raw[1],
        "x, raw percentiles: width": raw[1] - raw[0],
        "x: covers": covers(limits, 1),
        "x: width": limits["upper"] - limits["lower"],
        "smooth": covers(boot.smooth("w", grid), curve(grid) - centre).mean(),
        "eta": covers(boot.transformation(times), eta + centre).mean(),
        "F": covers(boot.predict(people, times), cdf).mean(),
    }


def free_link(n: int, link: str, correlation: float, rng: np.random.Generator) -> dict[str, Any]:
    """The normal x has a coefficient of 1. The skewed z follows it, and has no effect."""
    x, noise = rng.normal(size=(2, n))
    z = np.exp((correlation * x + np.sqrt(1 - correlation**2) * noise) / 2)
    data = observe(rng, x, link) | {"x": x, "z": z}
    formula = f"{RESPONSES['status']} ~ x + z"
    free, fixed = (cspl.fit(formula, data, link=own, **QUIET) for own in ("estimate", link))
    return {
        "size": free.pvalues["z"] < 0.05,
        "power": free.pvalues["x"] < 0.05,
        "power of estimate / bse": free.params["x"] > 1.96 * free.bse["x"],
        "power, link fixed": fixed.pvalues["x"] < 0.05,
        "covers": covers(free.conf_int().loc["x"], 1),
    }


DESIGNS = [
    *(
        Design(f"nine settings, n = {n}", partial(paper, n, itertools.count()), 9000)
        for n in (400, 100)
    ),
    *(
        Design(f"{count} strata of {size}, {kind}", partial(strata, count, size, kind), reps)
        for count, size, kind, reps in (
            (20, 20, "status", 200),
            (40, 10, "status", 100),
            (20, 10, "visits", 100),
            (8, 100, "status", 100),
        )
    ),
    *(
        Design(f"four covariates, n = {n}, {kind}, {link}", partial(crowded, n, kind, link), 500)
        for n, kind, link in (
            (80, "status", "ph"),
            (150, "test error", "po"),
            (50, "visits", "po"),
            (50, "exact", "ph"),
            (50, "entry", "ph"),
        )
    ),
    *(
        Design(
            f"rare level of {own[0]}, beta {own[1]}, {own[2]}, {own[3]}",
            partial(rare_level, *own),
            500,
        )
        for own in (
            (10, -2.5, "status", "ph"),
            (8, 2.5, "status", "po"),
            (8, 1.5, "status", "ph"),
            (10, -2.5, "exact", "ph"),
        )
    ),
    Design(
        "rare level, 40 clusters",
        partial(rare_level, 10, -2.5, "status", "ph", cluster="site"),
        500,
    ),
    *(
        Design(f"bootstrap, {name}", partial(bootstrapped, *own, **options), reps)
        for name, own, options, reps in (
            ("n = 200", (200, 1, "status", "ph"), {}, 300),
            ("n = 200, no curve, po", (200, 0, "status", "po"), {}, 100),
            ("n = 100", (100, 0.5, "status", "ph"), {}, 100),
            ("n = 80, exact", (80, 1, "exact", "ph"), {}, 100),
            ("n = 200, firth", (200, 1, "status", "ph"), {"firth": True}, 60),
            ("n = 300, 12 clusters", (300, 1, "status", "ph"), {"cluster": "site"}, 100),
        )
    ),
    *(
        Design(
            f"estimated link, n = {own[0]}, {own[1]}, correlation {own[2]}",
            partial(free_link, *own),
            500,
        )
        for own in ((150, "po", 0), (150, "ph", 0.7), (600, "po", 0.7))
    ),
]
