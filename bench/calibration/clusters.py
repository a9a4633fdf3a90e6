"""Clusters and surveys.

Unless a design says otherwise: current status, t uniform on (1, 20), and the cumulative hazard
(t / 10)^1.5 exp(0.5 x). A Gaussian copula joins a cluster's rows, so the marginal model is true.
"""

from functools import partial

import numpy as np
from scipy.special import log_ndtr

import cspl
from calibration import Design
from cspl._simulate import SCENARIOS

STATUS = "current_status(t, y) ~ "
GRID = np.linspace(-1.5, 1.5, 13)
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
S1, S1_TERMS = SCENARIOS["S1"], "z1 + z2 + s(w1) + s(w2)"


def exponentials(rng, groups, rho):
    shared = rng.normal(size=groups.max() + 1)[groups]
    return -log_ndtr(np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=groups.size))


def draw(rng, sizes, rho=0.2, rate=1.0, x_share=0.0, bend=0.0):
    """`x_share` of x's variance lies between clusters, as all of u's does. u acts by sin(2 u)."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    u, between = rng.normal(size=(2, len(sizes)))[:, g]
    x = np.sqrt(x_share) * between + np.sqrt(1 - x_share) * rng.normal(size=g.size)
    t, risk = rng.uniform(1, 20, g.size), rate * np.exp(0.5 * x + bend * np.sin(2 * u))
    onset = 10 * (exponentials(rng, g, rho) / risk) ** (1 / 1.5)
    data = {"g": g, "x": x, "u": u, "t": t, "y": onset <= t, "level": g % 5, "onset": onset}
    return data | {"stratum": g // 2, "w": np.ones(g.size)}


def fit(formula, data, **options):
    formula = formula if "~" in formula else STATUS + formula
    options = options or {"cluster": "g"}
    return cspl.fit(formula, data, n_jobs=1, progress=False, **options)


def holds(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def covers(result, term, truth):
    return holds(result.conf_int().loc[[term]], truth)[0]


def warned(result):
    return any(c["code"] == "few_clusters" for c in result.summary().as_dict().get("cautions", ()))


def rejects_smooth(result):
    pvalue = result.summary().as_dict()["smooths"][1]["pvalue"]
    return np.nan if pvalue is None else pvalue < 0.05


def equal(count, size=50):
    return lambda rng: np.full(count, size)


def unequal(count):
    return lambda rng: np.ceil(rng.lognormal(3.4, 1, count)).astype(int)


def smooth_of_noise(rng, sizes, options=None, **how):
    result = fit("x + s(u)", draw(rng, sizes(rng), **how), **options or {})
    return {
        "size of s(u)": rejects_smooth(result),
        "edf of s(u)": result.edf.iloc[1],
        "x covered": covers(result, "x", 0.5),
    }


def true_smooth(rng, sizes):
    data = draw(rng, sizes(rng), bend=0.5)
    result = fit("x + s(u)", data)
    truth = 0.5 * (np.sin(2 * GRID) - np.sin(2 * data["u"]).mean())
    band = result.smooth("u", GRID)
    return {
        "pointwise band, mean share covered": holds(band, truth).mean(),
        "simultaneous band": holds(result.smooth("u", GRID, simultaneous=True), truth).all(),
        "pointwise width": (band["upper"] - band["lower"]).mean(),
        "power": rejects_smooth(result),
    }


def factor(rng, sizes, formula="x + C(level)", options=None, **how):
    data = draw(rng, sizes(rng), **how)
    left = 4 * np.floor(np.minimum(data["onset"], 20) / 4)
    data |= {"left": left, "right": np.where(left < 20, left + 4, np.inf)}
    data["w"] = np.exp(rng.normal(0, 0.3, left.size) + rng.normal(0, 0.3, left.size)[data["g"]])
    result = fit(formula, data, **options or {})
    term, prevalence = result.params.index[1], -np.expm1(-how.get("rate", 1))
    if not np.isfinite(result.bse).all():  # a level without events
        return {"separated": True}
    return {
        "size of the factor": result.wald_test("C(level)").pvalue < 0.05,
        "one level covered": covers(result, term, 0),
        "x covered": covers(result, "x", 0.5),
        "F covered": holds(result.predict({"x": 0, "level": 0}, 10), prevalence)[0],
        "width for that level": result.conf_int().loc[term].diff().iloc[1],
        "warned": warned(result),
    }


def cluster_covariate(rng, sizes, **how):
    result = fit("x", draw(rng, sizes(rng), x_share=1.0, **how))
    return {"x covered": covers(result, "x", 0.5), "warned": warned(result)}


def few_treated(rng, count, treated):
    data = draw(rng, np.full(count, 20 if count < 200 else 10))
    result = fit("x + treated", data | {"treated": 1.0 * (data["g"] < treated)})
    return {"treatment covered": covers(result, "treated", 0), "warned": warned(result)}


def domain(rng):
    data = draw(rng, np.full(60, 100), x_share=0.3)
    result = fit("x", data | {"w": 1.0 * (data["stratum"] < 3)}, **TWO_PSUS)
    return {
        "x covered": covers(result, "x", 0.5),
        "F covered": holds(result.predict({"x": 0}, 10), -np.expm1(-1))[0],
        "degrees of freedom": result.summary().as_dict()["variance"]["df"],
    }


def population(rng, sizes, options=None, x_share=1.0, rho=0.0):
    data = draw(rng, sizes(rng), rho=rho, x_share=x_share)
    data["w"] = rng.lognormal(0, 0.4, data["g"].size)
    result = fit("x", data, **{"cluster": "g"} if options is None else options or {"link": "ph"})
    truth = -np.expm1(-np.exp(0.5 * NODES)) @ MASSES / MASSES.sum()
    sampled = partial(result.standardize, data, 10, population=True)
    return {
        "prevalence covered": holds(sampled(), truth)[0],
        "difference from x = -1 covered": holds(
            sampled(versus={"x": -1}), truth + np.expm1(-np.exp(-0.5))
        )[0],
        "covered with the covariates fixed": holds(result.standardize(data, 10), truth)[0],
    }


def s1_covariates(rng, n):
    data = {"z1": rng.integers(0, 2, n) * 1.0, "z2": rng.normal(size=n)}
    data |= {"w1": rng.uniform(-1, 1, n), "w2": rng.uniform(-1, 1, n)}
    return data | {"t": rng.exponential(S1.mean_inspection, n)}


def s1_hazard(x):
    linear = S1.beta[0] * x["z1"] + S1.beta[1] * x["z2"]
    return np.exp(S1.eta(x["t"]) + linear + S1.phi[0](x["w1"]) + S1.phi[1](x["w2"]))


def s1_coverages(result, naive):
    profile = {"z1": 0.0, "z2": 0.0, "w1": -0.5, "w2": 0.0, "endpoint": 0}
    truth = -np.expm1(-s1_hazard(profile | {"t": 1.0}))
    return {
        "z1 covered": covers(result, "z1", S1.beta[0]),
        "z2 covered": covers(result, "z2", S1.beta[1]),
        "F covered": holds(result.predict(profile, 1.0), truth)[0],
        "z1 covered by the naive fit": covers(naive, "z1", S1.beta[0]),
    }


def end_points(rng, people=2000):
    """The paper's S1 with three end points each, whose hazards are 1, 1/2 and 1/4 of S1's."""
    data = {name: np.repeat(column, 3) for name, column in s1_covariates(rng, people).items()}
    data["g"], data["endpoint"] = np.divmod(np.arange(3 * people), 3)
    data["y"] = exponentials(rng, data["g"], 0.8) <= s1_hazard(data) / 2 ** data["endpoint"]
    formula = f"{S1_TERMS} + strata(endpoint)"
    return s1_coverages(fit(formula, data), fit(formula, data, link="ph"))


def informative_sampling(rng):
    """The paper's S1 in 30 strata of 2 PSUs of 200, sampled at rates that depend on y and z1."""
    g = np.arange(60 * 200) // 200
    data = s1_covariates(rng, g.size) | {"stratum": g // 2, "g": g}
    data["y"] = exponentials(rng, g, 0.05) <= s1_hazard(data)
    rate = np.where(data["y"], np.where(data["z1"] == 1, 0.6, 0.3), 0.2)
    chosen = rng.random(g.size) < rate
    data = {name: column[chosen] for name, column in (data | {"w": 1 / rate}).items()}
    return s1_coverages(fit(S1_TERMS, data, **TWO_PSUS), fit(S1_TERMS, data, link="ph"))


def sampled_by_outcome(rng):
    """A fifth of the negatives are sampled, so the weights tie the mix of x to the fit's error."""
    data = draw(rng, np.ones(6000, int), rate=0.2)
    data["w"] = np.where(data["y"], 1.0, 5.0)
    chosen = rng.random(6000) < 1 / data["w"]
    data = {name: column[chosen] for name, column in data.items()}
    truth = -np.expm1(-0.2 * np.exp(0.5 * NODES)) @ MASSES / MASSES.sum()
    table = fit("x", data, survey=cspl.Survey("w")).standardize(data, 10, population=True)
    return {"prevalence covered": holds(table, truth)[0]}


TWO_PSUS = {"survey": cspl.Survey("w", "g", "stratum")}
INTERVALS = "interval(left, right) ~ x + C(level)"
MAIN = (
    *(f"s(u) of noise, {count} clusters" for count in (40, 100)),
    *(f"five levels, {count} clusters" for count in (15, 30)),
    "a domain in 3 of 30 strata",
    "standardize, x by 40 clusters",
)
DESIGNS = [
    Design(name, partial(measure, **arguments), 600 if name in MAIN else 150)
    for name, measure, arguments in [
        ("s(u) of noise, 40 clusters", smooth_of_noise, {"sizes": equal(40)}),
        ("s(u) of noise, 100 clusters", smooth_of_noise, {"sizes": equal(100)}),
        ("s(u) of noise, 20 clusters", smooth_of_noise, {"sizes": equal(20)}),
        ("s(u) of noise, 60 unequal clusters", smooth_of_noise, {"sizes": unequal(60)}),
        ("s(u) of noise, 500 pairs", smooth_of_noise, {"sizes": equal(500, 2), "rho": 0.8}),
        ("s(u) of noise, 30 x 2 PSUs", smooth_of_noise, {"sizes": equal(60), "options": TWO_PSUS}),
        ("a true s(u), 60 clusters", true_smooth, {"sizes": equal(60)}),
        ("five levels, 15 clusters", factor, {"sizes": equal(15)}),
        ("five levels, 30 clusters", factor, {"sizes": equal(30)}),
        ("five levels, 100 clusters", factor, {"sizes": equal(100, 20)}),
        ("five levels, 30 unequal clusters", factor, {"sizes": unequal(30)}),
        ("five levels, 40 clusters of 4", factor, {"sizes": equal(40, 4), "rho": 0.5}),
        ("five levels, 30 clusters, 5% events", factor, {"sizes": equal(30, 100), "rate": 0.04}),
        ("five levels, 20 clusters, intervals", factor, {"sizes": equal(20), "formula": INTERVALS}),
        ("five levels, 10 x 2 PSUs", factor, {"sizes": equal(20), "options": TWO_PSUS}),
        ("five levels, 30 x 2 PSUs", factor, {"sizes": equal(60), "options": TWO_PSUS}),
        ("a covariate of 6 clusters", cluster_covariate, {"sizes": equal(6, 100)}),
        ("a covariate of 12 unequal clusters", cluster_covariate, {"sizes": unequal(12)}),
        ("4 of 100 clusters treated", few_treated, {"count": 100, "treated": 4}),
        ("5 of 1,000 clusters treated", few_treated, {"count": 1000, "treated": 5}),
        ("1 of 40 clusters treated", few_treated, {"count": 40, "treated": 1}),
        ("a domain in 3 of 30 strata", domain, {}),
        ("standardize, x by 40 clusters", population, {"sizes": equal(40)}),
        ("standardize, 15 correlated clusters", population, {"sizes": equal(15), "rho": 0.2}),
        ("standardize, 20 x 2 PSUs", population, {"sizes": equal(40), "options": TWO_PSUS}),
        ("standardize, no clusters", population, {"sizes": equal(500, 1), "options": {}}),
        ("standardize, sampled by outcome", sampled_by_outcome, {}),
        ("three end points a person", end_points, {}),
        ("informative sampling, 30 x 2 PSUs", informative_sampling, {}),
    ]
]
