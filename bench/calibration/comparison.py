"""Size and power of likelihood-ratio tests and the smooth test, and the AIC's allowance."""

from collections.abc import Callable

import numpy as np
from study.follow_up import cohort

import cspl
from calibration import Design
from calibration.bands import gompertz, weibull
from cspl._simulate import simulate_columns

LEVEL = 0.05
Pair = tuple[object, object]


def verdict(full: object, restricted: object) -> dict:
    """Whether the test rejects, and whether the AIC prefers the larger model."""
    if not (full.converged and restricted.converged):
        return {}
    test = full.compare_lr_test(restricted)
    return {"rejected": test.pvalue < LEVEL, "AIC prefers the larger": full.aic < restricted.aic}


def paper_fits(rng: np.random.Generator) -> list:
    """One of the paper's nine settings, with a further covariate left out, straight and smooth."""
    alpha, scenario = rng.choice([0, 0.5, 1]), f"S{rng.integers(1, 4)}"
    data, extra = simulate_columns(scenario, 400, alpha, rng), rng.uniform(-1, 1, 400)
    response = cspl.current_status(data["time"], data["status"])
    z, w = np.c_[data["z1"], data["z2"]], np.c_[data["w1"], data["w2"]]
    terms = ((z, w), (np.c_[z, extra], w), (z, np.c_[w, extra]))
    return [cspl.fit_arrays(response, *own, link=alpha) for own in terms]


def weibull_fits(rng: np.random.Generator, effect: Callable) -> list:
    """The same three fits, where the covariate has this effect."""
    time, x, w = rng.uniform(1, 20, 400), rng.normal(size=400), rng.uniform(-1, 1, 400)
    status = rng.exponential(size=400) < weibull(time) * np.exp(0.5 * x + effect(w))
    response = cspl.current_status(time, status)
    return [cspl.fit_arrays(response, *own) for own in ((x,), (np.c_[x, w],), (x, w))]


def covariate_design(name: str, fits: Callable, *settings: object, reps: int) -> Design:
    def measure(rng: np.random.Generator) -> dict:
        none, line, curve = fits(rng, *settings)
        found = {"smooth test": curve.summary().as_dict()["smooths"][-1]["pvalue"] < LEVEL}
        for label, pair in (
            ("line / none", (line, none)),
            ("smooth / none", (curve, none)),
            ("smooth / line", (curve, line)),
        ):
            found |= {f"{label}: {key}": value for key, value in verdict(*pair).items()}
        return found

    return Design(name, measure, reps)


def strata_fits(rng: np.random.Generator, groups: int, baseline: str, tilt: float) -> Pair:
    """A baseline for each group against one for all. `tilt` changes every other group's shape."""
    cumulative, first, last = (gompertz, 20, 80) if baseline == "Gompertz" else (weibull, 1, 20)
    time, x, g = rng.uniform(first, last, 2000), rng.normal(size=2000), np.arange(2000) % groups
    risk = cumulative(time) ** (1 + tilt * (g % 2)) * np.exp(0.5 * x + 0.3 * (g % 3))
    data = {"t": time, "y": rng.exponential(size=2000) < risk, "x": x, "g": g}
    return tuple(cspl.fit(f"current_status(t, y) ~ x + {k}(g)", data) for k in ("strata", "C"))


def exact_strata_fits(rng: np.random.Generator) -> Pair:
    """The same comparison with exact times, whose knots follow the events."""
    x, g = rng.normal(size=1000), np.arange(1000) % 4
    onset = np.log1p(100 * rng.exponential(size=1000) * np.exp(-0.5 * x - 0.3 * (g % 3))) / 0.06
    end = rng.uniform(50, 80, 1000)
    data = {"l": np.minimum(onset, end), "r": np.where(onset < end, onset, np.inf), "x": x, "g": g}
    return tuple(cspl.fit(f"interval(l, r) ~ x + {k}(g)", data) for k in ("strata", "C"))


def by_fits(rng: np.random.Generator) -> Pair:
    """A smooth for each of four groups against one for all."""
    time, w, g = rng.uniform(1, 20, 2000), rng.uniform(-1, 1, 2000), np.arange(2000) % 4
    status = rng.exponential(size=2000) < weibull(time) * np.exp(w**2 + 0.3 * (g % 3))
    data = {"t": time, "y": status, "w": w, "g": np.array(list("abcd"))[g]}
    return tuple(cspl.fit(f"current_status(t, y) ~ g + {s}", data) for s in ("s(w, by=g)", "s(w)"))


def follow_up_data(rng: np.random.Generator, is_hard: bool) -> tuple[str, dict]:
    """A random design of up to 10,000 subjects; a hard one has exact times and unequal arms."""
    while True:
        design = cohort(int(rng.integers(450)))
        is_wanted = (design.response, design.follow_up != "equal") == ("exact", True)
        if design.n <= 10_000 and is_wanted == is_hard:
            return design.formula.partition("~")[0], design.draw(int(rng.integers(2**31)))


def follow_up_design(name: str, is_hard: bool, reps: int) -> Design:
    def measure(rng: np.random.Generator) -> dict:
        response, data = follow_up_data(rng, is_hard)
        data["w"] = rng.uniform(-1, 1, data["x"].size)
        data["weak"] = data["x"] + rng.normal(size=data["x"].size) * 4  # a diluted real effect
        both, x, arm, smooth, weak = (
            cspl.fit(f"{response} ~ {terms}", data)
            for terms in ("arm + x", "x", "arm", "arm + x + s(w)", "arm + weak")
        )
        found = {"arm, Wald": both.pvalues["arm"] < LEVEL}
        found["power, Wald"] = weak.pvalues["weak"] < LEVEL
        for label, pair in (
            ("arm", (both, x)),
            ("s(noise)", (smooth, both)),
            ("power", (weak, arm)),
        ):
            if own := verdict(*pair):
                found[f"{label}, likelihood ratio"] = own["rejected"]
        return found

    return Design(name, measure, reps)


def optimism_design(name: str, effect: Callable, reps: int) -> Design:
    """The AIC's parameters should match how much better a fit does on its own outcomes."""

    def measure(rng: np.random.Generator) -> dict:
        time, w = rng.uniform(1, 20, 2000), rng.uniform(-1, 1, 2000)
        risk = 1 / (1 + np.exp(-effect(w)) / weibull(time))
        status = rng.random(2000) < risk
        fit = cspl.fit_arrays(cspl.current_status(time, status), smooth=w, link="po")
        logit = fit.predict({"time": time, "w1": w}, kind="link").estimate.to_numpy()
        return {
            "optimism": (status - risk) @ (logit - np.log(risk / (1 - risk))),
            "parameters in the AIC": fit.aic / 2 + fit.llf,
            "edf": fit.edf.sum(),
        }

    return Design(name, measure, reps)


def pair_design(name: str, fits: Callable, *settings: object, reps: int = 1000) -> Design:
    return Design(name, lambda rng: verdict(*fits(rng, *settings)), reps)


DESIGNS = [
    covariate_design("noise in the paper's settings", paper_fits, reps=1000),
    covariate_design("power, a straight effect", weibull_fits, lambda w: 0.3 * w, reps=500),
    covariate_design("power, a bent effect", weibull_fits, lambda w: 0.7 * w**2, reps=500),
    pair_design("4 strata, Weibull", strata_fits, 4, "Weibull", 0),
    pair_design("8 strata, Weibull", strata_fits, 8, "Weibull", 0),
    pair_design("4 strata, Gompertz", strata_fits, 4, "Gompertz", 0),
    pair_design("8 strata, Gompertz", strata_fits, 8, "Gompertz", 0),
    pair_design("4 strata, exact times", exact_strata_fits),
    pair_design("power, 4 strata", strata_fits, 4, "Weibull", 0.25, reps=500),
    pair_design("a smooth by 4 groups", by_fits),
    follow_up_design("unequal follow-up, exact times", True, 600),
    follow_up_design("other follow-up", False, 600),
    optimism_design("AIC, straight curves", lambda w: 0.5 * w, 1000),
    optimism_design("AIC, a bent effect", lambda w: np.sin(2 * w), 1000),
]
