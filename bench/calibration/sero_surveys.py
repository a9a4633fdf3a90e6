"""Calendar time, reversion and validated tests, on surveys of 70 ages.

The truth comes from fine steps of P' = h (1 - P) - rate P along each life. Every fit counts,
whether or not it converged or was cautioned.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import cspl
from calibration import Design

AGES = np.arange(70) + 0.5
SHOWN = np.array([5.5, 20.5, 50.5])
EFFECT = 0.4  # of living in the city


def level(age: Any, date: Any, height: float = 0.04) -> Any:
    return height + 0 * age


def controlled(age: Any, date: Any) -> Any:
    """Vector control cuts transmission to a fifth, around 1990."""
    return 0.006 + 0.024 / (1 + np.exp((date - 1990) / 6))


def wave(age: Any, date: Any) -> Any:
    return 0.005 + 0.04 * np.exp(-(((date - 1995) / 5) ** 2) / 2)


def emerging(age: Any, date: Any) -> Any:
    """Transmission triples, around 2005."""
    return 0.008 + 0.016 / (1 + np.exp((2005 - date) / 4))


def childhood(age: Any, date: Any) -> Any:
    return 0.01 + 0.015 * age * np.exp(-age / 8)


def childhood_in_decline(age: Any, date: Any) -> Any:
    return childhood(age, date) * np.exp(-0.02 * (date - 1990))


class Survey(NamedTuple):
    """The truth, the sample, and the model that is fitted."""

    force: Any
    each: int = 15  # tested of each age, in each place and survey
    dates: tuple[float, ...] = (2020.0,)
    period: bool = False
    baseline: str = "constant"
    rate: float = 0.0
    reversion: Any = 0
    tests: tuple[tuple[float, int], ...] = ()  # each accuracy, and the size of its validation
    villages: int = 0  # among which people are dealt; their prevalences differ by chance


@cache
def prevalence(force: Any, rate: float, date: float, city: int) -> np.ndarray:
    positive, step = np.zeros(AGES.size), AGES / 2000
    for share in (np.arange(2000) + 0.5) / 2000:
        hazard = force(share * AGES, date - (1 - share) * AGES) * np.exp(EFFECT * city)
        positive += (hazard / (hazard + rate) - positive) * -np.expm1(-(hazard + rate) * step)
    return positive


def draw(survey: Survey, rng: np.random.Generator) -> tuple[str, dict[str, np.ndarray]]:
    """A formula and its data."""
    cells = [(date, city) for date in survey.dates for city in (0, 1)]
    chance = np.concatenate([prevalence(survey.force, survey.rate, *cell) for cell in cells])
    data = dict(zip(("year", "city"), np.repeat(cells, AGES.size, axis=0).T, strict=True))
    data |= {"age": np.tile(AGES, len(cells)), "tested": np.full(chance.size, survey.each)}
    if survey.villages:
        data["village"] = 2 * rng.integers(survey.villages // 2, size=chance.size) + data["city"]
        shifts = rng.uniform(-0.6, 0.6, survey.villages)[data["village"].astype(int)]
        chance = chance + shifts * chance * (1 - chance)
    arguments = f"age, positive, tested, reversion={survey.reversion!r}"
    if survey.tests:
        (sensitivity, _), (specificity, _) = survey.tests
        chance = sensitivity * chance + (1 - specificity) * (1 - chance)
        for name, (accuracy, size) in zip(
            ("sensitivity", "specificity"), survey.tests, strict=True
        ):
            arguments += f", {name}=validated({rng.binomial(size, accuracy)}, {size})"
    data["positive"] = rng.binomial(survey.each, chance)
    return f"current_status({arguments}) ~ city" + " + period(year)" * survey.period, data


def holds(table: Any, truth: Any) -> np.ndarray:
    return np.asarray((table["lower"] <= truth) & (truth <= table["upper"]))


def measure(survey: Survey, rng: np.random.Generator) -> dict[str, object]:
    formula, data = draw(survey, rng)
    cluster = "village" if survey.villages else None
    fit = cspl.fit(formula, data, baseline=survey.baseline, cluster=cluster, n_jobs=1)
    last, found = survey.dates[-1], {"coefficient": holds(fit.conf_int(), EFFECT)[0]}
    truths = dict(
        zip(("sensitivity", "specificity"), (own[0] for own in survey.tests), strict=False)
    )
    for name, row in fit.ancillary.iterrows():
        found[str(name)] = holds(row, truths.get(name, survey.rate))
    truth = prevalence(survey.force, survey.rate, last, 0)[AGES.searchsorted(SHOWN)]
    found["prevalence"] = holds(fit.predict({"year": last, "city": 0}, SHOWN), truth)
    if survey.period:
        dates = last - np.array([5.0, 15.0, 25.0, 35.0, 45.0])
        force = fit.predict({"year": dates, "city": 0 * dates}, [10.0], kind="hazard")
        found["force"] = holds(force, survey.force(10.0, dates))
    else:
        force = fit.predict({"city": 0}, SHOWN, kind="hazard")
        found["force"] = holds(force, survey.force(SHOWN, last))
    if survey.period or survey.baseline == "spline":
        found["force, mean"] = 100 * found["force"].mean()
    codes = [caution.code for caution in fit._estimate.cautions]
    return found | {"cautioned": "weakly_identified" in codes, "converged": fit.converged}


def sizes(survey: Survey, rng: np.random.Generator) -> dict[str, object]:
    """Whether tests reject, where the force is constant and nothing wanes."""
    formula, data = draw(survey, rng)
    fit = cspl.fit(formula, data, baseline="constant", n_jobs=1)
    found = {"goodness of fit": fit.goodness_of_fit(data, 200, seed=rng).pvalue}
    if survey.period:
        found["summary"] = fit.summary().smooths["pvalue"].iloc[-1]
    if survey.period or survey.reversion:
        simple = "current_status(age, positive, tested) ~ city"
        simple = cspl.fit(simple, data, baseline="constant", n_jobs=1)
        found["likelihood ratio"] = fit.compare_lr_test(simple).pvalue
    return {name: pvalue <= 0.05 for name, pvalue in found.items()}


NULLS = {
    "period": Survey(partial(level, height=0.02), period=True),
    "reversion": Survey(partial(level, height=0.02), reversion="estimate"),
    "a validated test": Survey(level, tests=((0.85, 100), (0.95, 100))),
}
SURVEYS = {
    "waning": Survey(level, rate=0.02, reversion="estimate"),
    "no waning, which is estimated": Survey(partial(level, height=0.02), reversion="estimate"),
    "waning in 30 villages": Survey(level, rate=0.02, reversion="estimate", villages=30),
    "known waning, age curve": Survey(childhood, baseline="spline", rate=0.02, reversion=0.02),
    "one survey, control": Survey(controlled, period=True),
    "one survey, a wave": Survey(wave, period=True),
    "one survey, a rise": Survey(emerging, period=True),
    "three surveys, age curve": Survey(
        childhood_in_decline, 10, (2000.0, 2010.0, 2020.0), True, "spline"
    ),
    "validated, age curve": Survey(childhood, baseline="spline", tests=((0.85, 100), (0.95, 100))),
    "validated, rare infection": Survey(
        partial(level, height=0.001), 30, tests=((0.9, 50), (0.995, 200))
    ),
}
DESIGNS = [Design(f"sero: {name}", partial(measure, own), 1000) for name, own in SURVEYS.items()]
DESIGNS += [
    Design(f"sero: size with {name}", partial(sizes, own), 600) for name, own in NULLS.items()
]
