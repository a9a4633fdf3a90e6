"""A random intercept for subjects with several rows, against a loop over subjects."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from support.dense_visits import as_start_stop, cohort, path_total, survival, visits_loglik
from support.homes import GRID, MASSES, homes

import cspl
from cspl._api.engine import fit_study
from cspl._api.study import open_study
from cspl._fitting.quadrature import _with
from cspl._options import Options
from cspl._terms import term

TERMS = "dose + treated + (1 | home)"
VISITS = f"visits(id, time, status) ~ {TERMS}"
START_STOP = f"interval(left, right, start, id) ~ {TERMS}"


def in_homes(count, link="ph", accuracy=(1, 1)):
    """Homes of three, whose rates have a log with an SD of 1. Some subjects never change."""
    rates = 0.1 * np.exp(np.random.default_rng(count).normal(size=count)).repeat(3)
    data = cohort(3 * count, 0, link, 4, accuracy, rates[:, None])
    is_fixed, changing = data.id % 5 == 0, ["dose", "treated"]
    data.loc[is_fixed, changing] = data[is_fixed].groupby("id")[changing].transform("first")
    return data.assign(home=data.id // 3)


def fitted(formula, data, link):
    options = Options.parse({"link": link, "weights": "count", "smoothing": np.inf})
    study = open_study(formula, data.sample(frac=1, random_state=0), options)
    found = fit_study(study, options)
    return found.problem, cspl.Result(found.estimate, study.encoder)


def predictor_of(fit, rows):
    """That of a subject's k-th covariates, at each of the grid's intercepts."""
    level, later = fit.transformation([1, np.e])["estimate"]
    own = rows[fit.params.index].to_numpy() @ fit.params.to_numpy()
    return lambda k, t: (
        level + (later - level) * np.log(t) + own[k] + fit.ancillary.iat[0, 0] * GRID
    )


def by_home(data, of_subject):
    """Each home's log-likelihood at each of the grid's intercepts."""
    logs = np.zeros((data.home.max() + 1, GRID.size))
    for _, rows in data.groupby("id"):
        with np.errstate(divide="ignore"):
            logs[rows.home.iloc[0]] += rows["count"].iloc[0] * of_subject(rows)
    return logs


def assert_derivatives(problem, raw):
    """With homes drawn unequally often, as in a bootstrap; and with too few nodes for the score."""

    def sums(at, nodes):
        found = blocks[nodes].sums(at, problem.link.code, True)
        return problem.design.likelihood.net(found, True, 0.0)

    blocks = {nodes: _with(problem, nodes=nodes).blocks.parts[0] for nodes in (5, 109)}
    counts = np.arange(blocks[5].edges.size - 1) % 3.0
    blocks = {nodes: replace(own, counts=counts) for nodes, own in blocks.items()}
    steps = 1e-5 * np.eye(raw.size)
    slopes = [(sums(raw + h, 5).loglik - sums(raw - h, 5).loglik) / 2e-5 for h in steps]
    assert_allclose(sums(raw, 5).score, slopes, atol=1e-4)
    bends = [(sums(raw - h, 109).score - sums(raw + h, 109).score) / 2e-5 for h in steps]
    assert_allclose(sums(raw, 109).information, bends, atol=1e-4)


@pytest.mark.parametrize(
    ("link", "accuracy"),
    [("ph", (1, 1)), ("probit", (1, 1)), ("ph", (0.85, 0.95)), ("po", (0.8, 1)), (0.4, (1, 0.9))],
)
def test_visits(link, accuracy):
    data = in_homes(40, link, accuracy)
    formula = "visits(id, time, status, {}, {}) ~ ".format(*accuracy) + TERMS
    problem, fit = fitted(formula, data, link)
    assert fit.converged and fit.ancillary.iat[0, 0] > 0.5

    def of_subject(rows):
        times, results = rows.time.tolist(), rows.status.tolist()
        return visits_loglik(predictor_of(fit, rows), times, results, link, accuracy)

    logs = by_home(data, of_subject)
    totals = logsumexp(logs, axis=1, b=MASSES)
    assert_allclose(fit.llf, totals.sum(), atol=0.01)
    assert_derivatives(problem, fit._estimate.coefficients)
    means = np.exp(logs - totals[:, None]) @ (MASSES * GRID) * fit.ancillary.iat[0, 0]
    assert_allclose(fit.random_effects(data)["estimate"], means, atol=5e-3)


@pytest.mark.parametrize("link", ["ph", "po"])
def test_start_stop_rows_with_late_entry_and_exact_times(link):
    data = as_start_stop(in_homes(50, link))
    is_exact = (data.event == 1) & (data.id % 2 == 0)
    data.loc[is_exact, "left"] = data.loc[is_exact, "right"] = (data.start + data.stop) / 2
    data = data[(data.start > 0) | (data.home % 4 > 0)]
    problem, fit = fitted(START_STOP, data, link)

    def level(rows, time):
        total = path_total(predictor_of(fit, rows), rows.start.tolist(), time)
        return survival(total + 0 * GRID, link) if time < np.inf else 0

    def of_subject(rows):
        left, right = rows.left.iloc[-1], rows.right.iloc[-1]
        half = 1e-6 * (left == right)
        return np.log((level(rows, left - half) - level(rows, right + half)) / (2 * half or 1))

    entered = by_home(data, lambda rows: np.log(level(rows, rows.start.iloc[0])))
    ends = [logsumexp(own, axis=1, b=MASSES).sum() for own in (by_home(data, of_subject), entered)]
    assert_allclose(fit.llf, ends[0] - ends[1], atol=0.01)
    assert_derivatives(problem, fit._estimate.coefficients)


@pytest.mark.parametrize(
    "response", ["interval(left, right, entry)", "current_status(time, status)"]
)
def test_effects_that_change_with_time_and_surfaces(response):
    data = homes(150, 1.3, late=True).assign(count=1)
    problem, fit = fitted(f"{response} ~ tv(z) + te(x, w, knots=0) + (1 | home)", data, "ph")
    assert fit.converged and abs(fit.ancillary.iat[0, 0] - 1.3) < 3 * fit.ancillary.iat[0, 1]
    assert_derivatives(problem, fit._estimate.coefficients)


def test_a_path_is_averaged_over_the_intercept():
    data = in_homes(60)
    fit, path = cspl.fit(VISITS, data, smoothing=np.inf), data[data.id == 1].drop(columns="home")
    total = path_total(predictor_of(fit, path), path.time.tolist(), 3.0)
    expected = {"average": survival(total, "ph") @ MASSES, "zero": np.exp(-total[GRID.size // 2])}
    for random, chance in expected.items():
        found = fit.predict(path, 3.0, "survival", random=random)
        assert_allclose(found["estimate"], chance, atol=1e-6)


def test_what_a_subjects_rows_do_not_allow(monkeypatch):
    data = as_start_stop(in_homes(50))
    with pytest.raises(cspl.DataError, match="clusters of one do not identify"):
        cspl.fit(START_STOP.replace("home", "id"), data)
    with pytest.raises(cspl.DataError, match="some have a gap"):
        cspl.fit(START_STOP, data[data.groupby("id").cumcount() != 1])
    with pytest.warns(cspl.DataWarning, match="Without id= each is taken for another subject"):
        cspl.fit(START_STOP.replace(", id", ""), data[data.start < 2], smoothing=np.inf)
    monkeypatch.setattr(term.Terms, "block_rows", property(lambda terms: 100))
    moved = data.assign(home=data.home.mask(data.index == data.index[data.id == 4][-1], 49))
    assert moved[moved.id == 4].home.nunique() == 2
    with pytest.raises(cspl.DataError, match="group of the random intercept changes for"):
        cspl.fit(START_STOP, moved)
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(cspl.DataError, match="same 'id' belong together"):
        cspl.fit(
            START_STOP, dd.concat([dd.from_pandas(o, 1) for _, o in moved.groupby(moved.home > 25)])
        )
