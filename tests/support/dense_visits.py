"""Cohorts whose covariates change, and their likelihood subject by subject, with no kernel."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

EFFECTS = {"dose": 0.6, "treated": -0.5}


def survival(total, link):
    """S, from the sum over the spans."""
    if link == "probit":
        with np.errstate(divide="ignore"):
            return stats.norm.sf(np.log(total))
    alpha = {"ph": 0, "po": 1}.get(link, link)
    return np.exp(-total) if alpha == 0 else (1 + alpha * total) ** (-1 / alpha)


def cohort(n, seed, link="ph", n_visits=5, accuracy=(1, 1), rate=0.1):
    """A row at time 0 and at each visit. exp(eta) is rate * t^1.5, and s(w) is sin(2 w) / 2."""
    rng = np.random.default_rng(seed)
    shape = n, n_visits + 1
    time = np.c_[np.zeros(n), rng.uniform(0.4, 1.6, (n, n_visits)).cumsum(axis=1)]
    dose = rng.normal(size=(n, 1)) * 0.7 + rng.normal(size=shape) * 0.7
    treated = (rng.random(shape) < 0.15).cumsum(axis=1).clip(max=1)
    w = rng.uniform(-1.5, 1.5, shape)
    predictor = EFFECTS["dose"] * dose + EFFECTS["treated"] * treated + np.sin(2 * w) / 2
    total = (np.exp(predictor[:, :-1]) * np.diff(rate * time**1.5)).cumsum(axis=1)
    happened = np.c_[np.zeros(n), survival(total, link) < rng.random((n, 1))]
    positive = rng.random(shape) < np.where(happened, accuracy[0], 1 - accuracy[1])
    positive[:, 0] = False
    columns = {"time": time, "status": positive * 1.0, "dose": dose, "treated": treated, "w": w}
    data = pd.DataFrame({name: own.ravel() for name, own in columns.items()})
    ids = np.arange(n).repeat(n_visits + 1)
    return data.assign(id=ids, site=np.array(["east", "west"])[ids % 2], count=1 + ids % 3)


def as_start_stop(data):
    """The same cohort as a row for each span up to the first positive."""
    later = data.groupby("id")[["time", "status"]].shift(-1)
    rows = data.assign(start=data.time, stop=later.time, event=later.status)
    rows = rows[rows.stop.notna() & (rows.status == 0)]
    is_event = rows.event == 1
    return rows.assign(
        left=rows.start.where(is_event, rows.stop), right=rows.stop.where(is_event, np.inf)
    )


def path_total(predictor, starts, time):
    """The sum up to a time. `predictor(k, t)` has the covariates that hold from starts[k]."""
    total = 0.0
    for k, (low, high) in enumerate(itertools.pairwise([0, *starts[1:], np.inf])):
        if low < time and low < high:
            total += np.exp(predictor(k, min(high, time))) - (
                np.exp(predictor(k, low)) if low else 0
            )
    return total


def visits_loglik(predictor, times, results, link, accuracy=(1, 1)):
    """One subject's, summed over the gaps between tests in which the event can have fallen."""
    tests = [(t, own) for t, own in zip(times, results, strict=True) if t > 0 and own == own]
    levels = [1, *(survival(path_total(predictor, times, t), link) for t, _ in tests), 0]
    chance = 0.0
    for gap in range(len(tests) + 1):
        positive = [1 - accuracy[1]] * gap + [accuracy[0]] * (len(tests) - gap)
        seen = [p if own else 1 - p for p, (_, own) in zip(positive, tests, strict=True)]
        chance += (levels[gap] - levels[gap + 1]) * np.prod(seen)
    return np.log(chance)


def start_stop_loglik(predictor, rows, link):
    """One subject's, row by row. A density is a backward difference of the second order."""
    starts = [row.start for row in rows]

    def level(time, known=starts):
        return 0.0 if time == np.inf else survival(path_total(predictor, known, time), link)

    total = 0.0
    for row in rows:
        chance = level(row.left) - level(row.right)
        if row.left == row.right:
            step = 1e-5 * row.left
            chance = np.dot([-3, 4, -1], [level(row.left - k * step) for k in range(3)]) / (
                2 * step
            )
        total += np.log(chance / level(row.start))
    return total
