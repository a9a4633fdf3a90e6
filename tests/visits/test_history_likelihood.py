"""The compiled sums over subjects' spans, against a loop over subjects and finite differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.dense_visits import as_start_stop, cohort, start_stop_loglik, visits_loglik

from cspl._api.study import open_study
from cspl._fitting.problem import build_problem, take_census
from cspl._options import Options

LINKS = ["ph", "po", 0.4, "probit"]
TERMS = "dose + treated + s(w, knots=2) + strata(site)"


def posed(formula, data, link):
    """The problem, some coefficients inside the constraints, and each data row's predictor."""
    options = Options.parse({"link": link, "weights": "count", "knots": {"eta": 2}})
    study = open_study(formula, data, options)
    blocks, census = take_census(study.rows, study.terms, options)
    problem = build_problem(blocks, census, study.terms, options)
    basis = problem.design.basis
    raw = np.random.default_rng(0).normal(size=basis.size) / 3
    for where in basis.baseline.slices:
        raw[where] = np.exp(raw[where]).cumsum() - 5
    etas, smooth = basis.baseline.splines, basis.splines[-1]
    linear = (data[["dose", "treated"]].to_numpy() - basis.terms[-1].centres) @ raw[-2:]
    offsets = linear + smooth.matrix(data.w.to_numpy()) @ raw[basis.slices[-1]]
    strata = (data.site == "west").to_numpy().astype(int)

    def predictor(row, time):
        eta = etas[strata[row]].matrix(np.log([time]))[0] @ raw[basis.slices[strata[row]]]
        return offsets[row] + eta

    return problem, raw, predictor


def sums(problem, raw):
    (block,) = problem.blocks.parts
    return problem.design.likelihood.net(block.sums(raw, problem.link.code, True), True, 0.0)


def assert_derivatives(problem, raw):
    steps = 1e-5 * np.eye(raw.size)
    ahead, behind = ([sums(problem, raw + sign * step) for step in steps] for sign in (1, -1))
    pairs, found = list(zip(ahead, behind, strict=True)), sums(problem, raw)
    assert_allclose(found.score, [(a.loglik - b.loglik) / 2e-5 for a, b in pairs], atol=1e-6)
    assert_allclose(found.information, [(b.score - a.score) / 2e-5 for a, b in pairs], atol=1e-6)


def untidy(data):
    """Some subjects lack the row at time 0 or an assessment, or never change; and no order."""
    rng = np.random.default_rng(1)
    data = data[(data.time > 0) | (data.id % 3 > 0)].copy()
    data.loc[rng.random(len(data)) < 0.2, "status"] = np.nan
    is_fixed = data.id % 5 == 0
    changing = ["dose", "treated", "w"]
    data.loc[is_fixed, changing] = data[is_fixed].groupby("id")[changing].transform("first")
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize("accuracy", [(1, 1), (0.8, 0.9), (0.7, 1), (1, 0.9)])
@pytest.mark.parametrize("link", LINKS)
def test_visits(link, accuracy):
    data = untidy(cohort(70, 0, accuracy=accuracy, n_visits=4))
    formula = f"visits(id, time, status, {accuracy[0]}, {accuracy[1]}) ~ {TERMS}"
    problem, raw, predictor = posed(formula, data, link)
    expected = sum(
        own["count"].iloc[0]
        * visits_loglik(
            lambda k, t, rows=own.index: predictor(rows[k], t),
            own.time.tolist(),
            own.status.tolist(),
            link,
            accuracy,
        )
        for _, own in data.sort_values("time").groupby("id")
    )
    assert_allclose(sums(problem, raw).loglik, expected, rtol=1e-11)
    assert_derivatives(problem, raw)


@pytest.mark.parametrize("link", LINKS)
def test_start_stop_rows_with_late_entry_gaps_and_exact_times(link):
    data, rng = as_start_stop(cohort(90, 2)), np.random.default_rng(3)
    data = data[rng.random(len(data)) > 0.15].copy()
    inside = (data.start + data.stop) / 2
    for remainder, columns in enumerate((["left", "right"], ["left"])):
        is_chosen = (data.event == 1) & (data.id % 3 == remainder)
        for column in columns:
            data.loc[is_chosen, column] = inside[is_chosen]
    data = data.sample(frac=1, random_state=0).reset_index(drop=True)
    problem, raw, predictor = posed(f"interval(left, right, start, id) ~ {TERMS}", data, link)
    assert len({type(own) for own in problem.blocks.parts[0].segments}) == 8
    expected = sum(
        own["count"].iloc[0]
        * start_stop_loglik(
            lambda k, t, rows=own.index: predictor(rows[k], t), list(own.itertuples()), link
        )
        for _, own in data.sort_values("start").groupby("id")
    )
    assert_allclose(sums(problem, raw).loglik, expected, rtol=1e-8)
    assert_derivatives(problem, raw)


@pytest.mark.parametrize("accuracy", [(1, 1), (0.9, 0.999)])
def test_a_subject_with_more_spans_than_a_run_holds(accuracy):
    many = cohort(2, 4, n_visits=600, rate=1e-4, accuracy=accuracy)
    data = untidy(cohort(40, 5, accuracy=accuracy))
    many = many.assign(id=many.id + 100, time=many.time / 100)
    data = pd.concat([data, many], ignore_index=True)
    formula = f"visits(id, time, status, {accuracy[0]}, {accuracy[1]}) ~ {TERMS}"
    assert_derivatives(*posed(formula, data, "po")[:2])
