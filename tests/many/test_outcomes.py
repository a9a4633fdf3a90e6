import warnings

import numpy as np
import pytest
from support.sameness import assert_same_fit

import cspl
from cspl._fitting import problem

OUTCOMES = ("status", "second", "third")


@pytest.fixture
def builds(monkeypatch):
    """One entry for each design that is built."""
    calls, build = [], problem.find_quantiles
    monkeypatch.setattr(problem, "find_quantiles", lambda *args: calls.append(1) or build(*args))
    return calls


def formulas(rhs="z1 + arm + s(w1)", arguments=""):
    return {y: f"current_status(time, {y}{arguments}) ~ {rhs}" for y in OUTCOMES}


def count_designs(builds, named, data, **options):
    """How many designs `fit_many` builds, once its fits are shown to be those of `fit`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Dropped")
        many = cspl.fit_many(named, data, n_jobs=1, **options)
        count = len(builds)
        assert many.table["formula"].unique().tolist() == list(named)
        for name, formula in named.items():
            assert_same_fit(many[name], cspl.fit(formula, data, **options))
    return count


@pytest.mark.parametrize(
    ("named", "options"),
    [
        (formulas(), {}),
        (formulas("scale(z2) + s(w1, by=arm) + arm + strata(wave)"), {"link": "probit"}),
        (formulas(arguments=", count"), {}),
        (formulas(arguments=", sensitivity=0.98"), {}),
        (formulas(), {"weights": "count", "method": "published"}),
        (formulas(), {"cluster": "family"}),
        (formulas(), {"survey": cspl.Survey("count", "family")}),
    ],
)
def test_outcomes_share_one_design(cohort, builds, named, options):
    assert count_designs(builds, named, cohort, **options) == 1


def test_large_data_shares_its_blocks_and_warm_start(builds):
    data = cspl.simulate("S1", 70_000, seed=3)
    data["second"] = data["status"] * (data["w2"] > -0.5)
    data["third"] = np.maximum(data["status"], data["z2"] > 1)
    assert count_designs(builds, formulas("z1 + s(w1)"), data, knots=6) == 1


def test_each_pattern_of_missing_outcomes_has_its_own_design(cohort, builds):
    cohort.loc[:99, ["status", "third"]] = np.nan
    cohort.loc[50:149, "z1"] = np.nan
    assert count_designs(builds, formulas(), cohort) == 2


def test_event_at_time_zero_changes_only_that_outcomes_scale(cohort, builds):
    cohort.loc[:4, ["time", *OUTCOMES]] = 0
    cohort.loc[0, "second"] = 1
    assert count_designs(builds, formulas(), cohort) == 2


def test_other_times_terms_and_knots_are_not_shared(cohort, builds):
    named = formulas()
    named = {
        "first": named["status"],
        "time": named["second"].replace("time", "time + 1"),
        "knots": named["second"].replace("s(w1)", "s(w1, knots=2)"),
        "terms": named["second"].replace("z1", "z2"),
        "spacing": named["third"].replace(" ", ""),
    }
    assert count_designs(builds, named, cohort) == 4


def test_knots_chosen_by_bic_follow_each_outcome(cohort, builds):
    assert count_designs(builds, formulas("z1"), cohort, method="unpenalized") == 3 * 7


def test_each_subgroup_has_one_design(cohort, builds):
    many = cspl.fit_many(formulas(), cohort, by="wave", n_jobs=1)
    assert len(builds) == 2
    assert list(many) == [(y, wave) for y in OUTCOMES for wave in (2005, 2019)]
    expected = cspl.fit(formulas()["third"], cohort[cohort["wave"] == 2019])
    assert_same_fit(many["third", 2019], expected)


@pytest.mark.parametrize("broken", OUTCOMES[:2])
@pytest.mark.parametrize(("value", "reason"), [(0, "no events"), (7, "7")])
def test_failed_outcome_leaves_the_others(cohort, broken, value, reason):
    cohort[broken] = value
    with pytest.warns(UserWarning, match=f"1 failed.*'{broken}'.*{reason}"):
        many = cspl.fit_many(formulas(), cohort)
    assert_same_fit(many["third"], cspl.fit(formulas()["third"], cohort))
