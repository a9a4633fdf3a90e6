import numpy as np
import pytest
from numpy.testing import assert_allclose

import cspl

FORMULA = "current_status(time, status) ~ z + x"
DESIGN = cspl.Survey("weight", "psu", "stratum")


@pytest.mark.parametrize(("se", "sp"), [(0.5, 0.5), (0.3, 0.6)])
def test_a_test_no_better_than_chance(cohort, se, sp):
    with pytest.raises(cspl.DataError, match="(?i)sensitivity.*specificity"):
        cspl.fit(f"current_status(time, status, sensitivity={se}, specificity={sp}) ~ z", cohort)


def test_a_useless_test_in_one_row_is_located(cohort):
    cohort["se"] = np.where(cohort.index == 17, 0.05, 0.9)
    with pytest.raises(cspl.DataError, match="row 17,"):
        cspl.fit("current_status(time, status, sensitivity=se, specificity=0.9) ~ z", cohort)


@pytest.mark.parametrize(("status", "words"), [(0, "has no events"), (1, "is all events")])
def test_a_stratum_with_one_outcome(cohort, status, words):
    cohort.loc[cohort["psu"] == 2, "status"] = status
    with pytest.raises(cspl.DataError, match=f"Stratum '2' of .*psu.* {words}"):
        cspl.fit(f"{FORMULA} + strata(psu)", cohort)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("column", "options"),
    [("unit", {"cluster": "unit"}), ("psu", {"survey": DESIGN}), ("stratum", {"survey": DESIGN})],
)
def test_a_missing_id_is_refused_unless_its_row_is_dropped(cohort, column, options, as_text):
    expected = cspl.fit(FORMULA, cohort.drop(5), **options).conf_int()
    cohort[column] = cohort[column].astype(str if as_text else float).mask(cohort.index == 5)
    with pytest.raises(cspl.DataError, match=f"'{column}' is missing \\(row 5,"):
        cspl.fit(FORMULA, cohort, **options)
    cohort.loc[5, "x"] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        assert_allclose(cspl.fit(FORMULA, cohort, **options).conf_int(), expected)


def test_a_missing_id_in_an_array(cohort):
    response = cspl.current_status(cohort["time"], cohort["status"])
    with pytest.raises(cspl.DataError, match="cluster.* is missing \\(row 5,"):
        cspl.fit_arrays(response, cluster=cohort["unit"].mask(cohort.index == 5))


def test_few_clusters_warn_and_one_is_refused(cohort):
    with pytest.warns(UserWarning, match="only 3 clusters of 'site'"):
        cspl.fit(FORMULA, cohort.assign(site=cohort["stratum"] % 3), cluster="site")
    with pytest.raises(cspl.DataError, match="'site' puts all the rows used in one cluster"):
        cspl.fit(FORMULA, cohort.assign(site="a"), cluster="site")


def test_strata_with_one_psu_are_named_with_the_remedy(cohort):
    with pytest.raises(cspl.DataError, match="strata 101, 105 of 'lonely'.*single_psu='adjust'"):
        cspl.fit(FORMULA, cohort, survey=cspl.Survey("weight", "psu", "lonely"))


def test_a_single_psu_outside_the_domain_is_harmless(cohort):
    cohort["weight"] *= cohort["lonely"] < 100
    design = cspl.Survey("weight", "psu", "lonely")
    without = cspl.fit(FORMULA, cohort[cohort["weight"] > 0], survey=design)
    assert_allclose(cspl.fit(FORMULA, cohort, survey=design).conf_int(), without.conf_int())


@pytest.mark.parametrize("rule", ["raise", "adjust", "certainty", "average"])
@pytest.mark.parametrize(("psu", "strata"), [("unit", "unit"), ("site", None)])
def test_a_design_without_degrees_of_freedom(cohort, psu, strata, rule):
    design = cspl.Survey("weight", psu, strata, single_psu=rule)
    with pytest.raises(cspl.DataError, match="no degrees of freedom"):
        cspl.fit(FORMULA, cohort.assign(site=1), survey=design)


@pytest.mark.parametrize(
    ("units", "words"), [([9], "all lie in one PSU"), ([1, 5], "No other stratum has rows")]
)
def test_a_domain_that_leaves_nothing_to_compare(cohort, units, words):
    cohort["weight"] *= cohort["unit"].isin(units)
    design = cspl.Survey("weight", "psu", "lonely", single_psu="certainty")
    with pytest.raises(cspl.DataError, match=words):
        cspl.fit("current_status(time, status) ~ 1", cohort, survey=design, smoothing=np.inf)


@pytest.mark.parametrize("name", ["llf", "aic", "bic"])
def test_likelihoods_refuse_by_name_under_a_survey(cohort, name):
    with pytest.raises(ValueError, match=f"{name} is not defined for a survey"):
        getattr(cspl.fit(FORMULA, cohort, survey=DESIGN), name)


def test_malformed_designs(cohort):
    with pytest.raises(ValueError, match="single_psu must be one of"):
        cspl.Survey("weight", single_psu="remove")
    with pytest.raises(TypeError, match="needs weights"):
        cspl.Survey(None, "psu")
    with pytest.raises(TypeError, match="must be a cspl.Survey"):
        cspl.fit(FORMULA, cohort, survey="weight")
    with pytest.raises(ValueError, match="not both"):
        cspl.fit(FORMULA, cohort, survey=DESIGN, cluster="unit")
    with pytest.raises(cspl.DataError, match="Did you mean 'stratum'"):
        cspl.fit(FORMULA, cohort, survey=cspl.Survey("weight", "psu", "stratu"))
    with pytest.raises(cspl.DataError, match="3 rows where 1,800"):
        cspl.fit(FORMULA, cohort, survey=cspl.Survey("weight", [1, 2, 3]))
    with pytest.raises(cspl.DataError, match="'weight' is negative"):
        cspl.fit(FORMULA, cohort.assign(weight=cohort["x"]), survey=DESIGN)
