"""What the data cannot hold is named, and claims no certainty."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.separated import MODELS, RESPONSES, separated_sample

import cspl

pytestmark = pytest.mark.filterwarnings("ignore:Everybody enters late")
LIMITS = ["estimate", "lower", "upper"]


def separated_fit(formula, data, **options):
    with pytest.warns(cspl.SeparationWarning):
        return cspl.fit(formula, data, **options)


@pytest.mark.parametrize("all_fail", [False, True])
@pytest.mark.parametrize("link", ["ph", "po", "probit"])
@pytest.mark.parametrize("response", RESPONSES)
def test_just_the_separated_terms_and_rows_lose_their_limits(response, link, all_fail):
    for seed, (model, (terms, lost)) in enumerate(MODELS.items()):
        data = separated_sample(response, model, all_fail, seed)
        fit = separated_fit(f"{RESPONSES[response]} ~ {terms}", data, link=link)
        assert set(fit.bse.index[fit.bse.isna()]) == lost, model
        band = fit.predict(data, [3.0])
        assert ((band.lower == 0) & (band.upper == 1)).equals(data.odd), model


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"survey": cspl.Survey("trials")}])
@pytest.mark.parametrize("factor", ["lot", "first"])
@pytest.mark.parametrize("response", ["status", "visits", "exact"])
def test_the_rest_is_as_if_the_level_were_left_out(response, factor, options):
    data = separated_sample(response, "level", True, 3)
    formula, options = f"{RESPONSES[response]} ~ x + {factor}", options | {"smoothing": np.inf}
    fit, rest = (
        separated_fit(formula, data, **options),
        cspl.fit(formula, data[~data.odd], **options),
    )
    tolerance = 1e-3 if "survey" in options else 1e-5  # n / (n - 1) counts the level's subjects
    assert_allclose(fit.bse["x"], rest.bse["x"], rtol=tolerance)
    rows = data[~data.odd].head()
    assert_allclose(fit.predict(rows, [3]), rest.predict(rows, [3]), rtol=tolerance)


def test_no_report_of_a_separated_term_is_certain(tmp_path):
    data = separated_sample("visits", "level", True, 3)
    separated_fit("interval(left, right) ~ x + lot", data).save(tmp_path / "model.json")
    with pytest.warns(cspl.SeparationWarning, match=r"lot\[T.c\]"):
        fit = cspl.load(tmp_path / "model.json")
    table = fit.summary().as_frame().drop(columns=["estimate", "hazard_ratio", "warning"])
    for report in (table, fit.conf_int(), fit.pvalues.to_frame(), fit.cov_params()[["x"]]):
        assert report.loc["lot[T.c]"].isna().all() and report.loc["x"].notna().all()
    for hypothesis in ("lot", "lot[T.b] = lot[T.c]"):
        with pytest.warns(cspl.SeparationWarning, match="compare_lr_test"):
            assert np.isnan(fit.wald_test(hypothesis).pvalue)
    assert_allclose(fit.wald_test("lot[T.b] = 0").pvalue, fit.pvalues["lot[T.b]"])
    row = {"x": [0], "lot": ["c"]}
    for simultaneous in (False, True):
        hazard = fit.predict(row, [2, 3], "hazard", simultaneous=simultaneous)
        assert (hazard.lower == 0).all() and (hazard.upper == np.inf).all()
    assert fit.quantile(row)[LIMITS[1:]].iloc[0].tolist() == [-np.inf, np.inf]
    assert_allclose(fit.standardize(data, [3], at={"lot": "c"})[LIMITS[1:]], [[0, 1]], atol=1e-12)
    whole = fit.standardize(data, [3]).iloc[0]
    assert whole.estimate - whole.lower > data.odd.mean()


def test_an_estimated_link_keeps_the_name():
    data = separated_sample("status", "level", False, 3)
    with pytest.warns(UserWarning):
        fit = cspl.fit("current_status(time, status) ~ x + lot", data, link="estimate")
    assert fit.bse.isna().tolist() == [False, False, True]
    assert fit.predict({"x": [0], "lot": ["c"]}, [3]).upper[0] == 1


def test_a_stratum_with_one_inspection_time_says_nothing_of_other_times():
    data = separated_sample("status", "level", False, 3)
    data.loc[data.half == 1, "time"] = 4.0
    fit = cspl.fit("current_status(time, status) ~ x + strata(half)", data)
    rows = pd.DataFrame({"x": 0, "half": [0, 1]})
    assert fit.predict(rows, [4])[LIMITS].notna().all(axis=None)
    with pytest.warns(cspl.ExtrapolationWarning):
        later = fit.predict(rows, [5])
    for table in (later, fit.predict(rows, [4], "hazard"), fit.quantile(rows)):
        assert table[LIMITS].isna().sum(axis=1).tolist() == [0, 3]


@pytest.mark.parametrize(
    ("model", "all_fail", "seed"), [("level", False, 5), ("strata", True, 0), ("strata", True, 3)]
)
def test_late_entry_leaves_the_rest_as_if_the_level_were_left_out(model, all_fail, seed):
    data = separated_sample("exact, entry", model, all_fail, seed)
    formula = f"interval(left, right, entry) ~ {MODELS[model][0]}"
    fit, rest = separated_fit(formula, data, link="ph"), cspl.fit(formula, data[~data.odd])
    assert fit.converged and np.isnan(fit.bse["lot[T.c]"])
    assert abs(fit.params["x"] - rest.params["x"]) < 0.2 * rest.bse["x"]
