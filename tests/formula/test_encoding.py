import numpy as np
import pandas as pd
import pytest
from support.formulas import cohort, encoded, linear_matrix

from cspl._data.rows import RowCounts
from cspl._data.terms import SmoothTerm
from cspl._errors import DataError
from cspl._formula import Extras, as_frame

DATA = cohort()


def changed(**edits):
    data = DATA.copy()
    for name, cells in edits.items():
        values = data[name].tolist() if name in data else [1.0] * len(data)
        data[name] = [cells.get(row, value) for row, value in enumerate(values)]
    return data


def test_response_arguments_are_expressions():
    data = {"age": [12, 24, 36], "pos": [1, 0, 2], "neg": [1, 0, 3], "sp": [0.9, 0.8, 0.7]}
    lhs = "current_status(age/12, trials=pos + neg, status=pos, sensitivity=.95, specificity=sp)"
    _, rows, counts = encoded("1", data, lhs)
    response = rows.response
    assert (response.time.tolist(), response.trials.tolist()) == ([1, 3], [2, 5])
    assert (response.sensitivity, response.specificity.tolist()) == (0.95, [0.9, 0.7])
    assert counts == RowCounts(used=2, empty=1)


@pytest.mark.parametrize(("status", "test"), [([2, None, 1], "2"), (["ill", None, "ok"], "'ill'")])
def test_a_comparison_keeps_a_missing_status_missing(status, test):
    _, rows, counts = encoded("1", {"s": status}, f"current_status(5, s == {test})")
    assert (rows.response.time.tolist(), rows.response.status.tolist()) == ([5, 5], [1, 0])
    assert counts.missing_in == ("s",)


def test_one_missing_bound_is_censoring():
    data = {"l": [None, 1, 2, None], "r": [3, None, 2, None]}
    _, rows, counts = encoded("1", data, "interval(l, r)")
    assert rows.response.left.tolist() == [-np.inf, 1, 2]
    assert rows.response.right.tolist() == [3, np.inf, 2]
    assert counts == RowCounts(3, 1, 0, ("l", "r"))
    assert encoded("1", pd.DataFrame(data)[:3], "interval(l, r)", "raise")[2] == RowCounts(3)


def test_an_undefined_bound_is_not_taken_for_censoring():
    with pytest.raises(DataError, match=r"'sqrt\(r\)' is undefined \(row 1,"):
        encoded("1", {"l": [1, 1, 1], "r": [None, -4, 4]}, "interval(l, sqrt(r))")


def test_dropped_rows_count_for_nothing():
    data = changed(w={0: 0, 2: None}, race={0: "e", 1: "f"}, x={0: np.inf, 1: None}, k={1: None})
    extras = {"weights": "w", "sampling_weights": "odd name", "labels": ("k", "site")}
    encoder, rows, counts = encoded("race + scale(x)", data, **extras)
    clean, clean_rows, _ = encoded("race + scale(x)", DATA[3:])
    assert encoder.terms == clean.terms
    np.testing.assert_allclose(
        linear_matrix(encoder.terms, rows.covariates),
        linear_matrix(clean.terms, clean_rows.covariates),
    )
    assert counts == RowCounts(197, 2, 1, ("x", "w"))
    assert rows.labels["site"].tolist() == DATA["site"][3:].tolist()
    assert rows.sampling_weights.tolist() == DATA["odd name"][3:].tolist()
    kept = encoder.kept(as_frame(data, data.columns), Extras(**extras))
    assert np.flatnonzero(~kept).tolist() == [0, 1, 2]


def test_transforms_count_subjects_and_not_rows():
    rhs = "poly(x, 3) + scale(y)"
    encoder, rows, _ = encoded(rhs, DATA, weights="k")
    _, expanded, _ = encoded(rhs, DATA.loc[DATA.index.repeat(DATA["k"])])
    np.testing.assert_allclose(
        linear_matrix(encoder.terms, rows.covariates).repeat(DATA["k"], axis=0),
        linear_matrix(encoder.terms, expanded.covariates),
        atol=1e-12,
    )


def test_smooths_and_crossed_strata():
    data = DATA[(DATA["sex"] == "male") | (DATA["grade"] != "top")]
    encoder, rows, _ = encoded("s(log(x), 4) + s(y, [0], by=k) + strata(grade, sex)", data)
    terms, covariates = encoder.terms, rows.covariates
    assert terms.linear == ("k[T.2]", "k[T.3]", "k[T.4]")
    assert terms.smooths == (SmoothTerm("log(x)", 4), SmoothTerm("y", (0.0,), "k", tuple("1234")))
    assert terms.strata == ("mid:female", "mid:male", "top:male", "low:female", "low:male")
    labels = data["grade"].astype(str) + ":" + data["sex"].astype(str)
    assert [terms.strata[code] for code in covariates.strata] == labels.tolist()
    np.testing.assert_array_equal(covariates.smooth[0], np.log(data["x"]))
    assert covariates.by[0] is None
    np.testing.assert_array_equal(covariates.by[1], data["k"] - 1)


def test_effects_by_stratum_leave_out_what_the_baselines_span():
    encoder, rows, _ = encoded("sex:site + strata(site)", DATA)
    assert encoder.terms.linear == tuple(
        f"sex[T.male]:site[{site}]" for site in ("east", "north", "south")
    )
    design = np.c_[linear_matrix(encoder.terms, rows.covariates), np.eye(3)[rows.covariates.strata]]
    assert np.linalg.matrix_rank(design) == 6


def test_text_that_is_mostly_numbers_needs_c():
    data = DATA.assign(v=[f"{k % 50}" for k in range(199)] + ["<5"])
    with pytest.raises(DataError, match="'v' is mostly numbers, but holds '<5'"):
        encoded("v", data)
    assert len(encoded("C(v)", data)[0].terms.linear) == 50
    parity = DATA.assign(v=["0", "1", "2", "3+"] * 50)
    assert encoded("v", parity)[0].terms.linear == ("v[T.1]", "v[T.2]", "v[T.3+]")


def test_lookalike_levels_get_a_warning():
    with pytest.warns(UserWarning, match="'sex' has levels that differ only by case.*'Male '"):
        encoded("sex", changed(sex={4: "Male "}))


MANY = pd.DataFrame({"t": 1.0, "d": 0, "id": range(1200), "a": np.arange(1200) % 100})


@pytest.mark.parametrize(
    ("rhs", "data", "options", "message"),
    [
        ("x", changed(x={1: None, 5: np.inf}), {}, r"'x' is infinite \(row 5,"),
        ("C(x)", changed(x={5: np.inf}), {}, "'x' is infinite"),
        ("s(log(x))", changed(x={1: None, 7: -1}), {}, r"'log\(x\)' is undefined \(row 7,"),
        ("I(log(x) > 0)", changed(x={7: -1}), {}, "undefined"),
        ("x:y", changed(x={3: 1e200}, y={3: 1e200}), {}, r"'x:y' is infinite \(row 3,"),
        ("I(x * 9**9**9**9)", DATA, {}, "infinite"),
        ("s(x)", changed(x={9: "<5"}), {}, r"'x' must be numeric, but holds '<5' \(row 9,"),
        ("x", changed(x={9: "<5"}), {}, "mostly numbers"),
        ("I(x == 'a')", DATA, {}, "compares the numbers in 'x' with text"),
        ("I(k & flag)", DATA, {}, "'k' must be true or false"),
        ("1", changed(d={6: "maybe"}), {}, r"status 'd' must be.*\(row 6,"),
        ("x + y", changed(x={2: None}, y={4: None}), {"missing": "raise"}, r"'x', 'y' \(rows 2, 4"),
        ("1", changed(w={3: -1}), {"weights": "w"}, r"'w' is negative \(row 3,"),
        ("1", changed(site={8: None}), {"labels": ("site",)}, r"'site' is missing \(row 8,"),
        ("x", DATA.assign(x=None), {}, "No rows are left: 200 have missing values in 'x'"),
        ("x", DATA.assign(w=0), {"weights": "w"}, "zero weight"),
        ("x + sex", DATA[:0], {}, "no rows"),
        ("sex", DATA[DATA["sex"] == "male"], {}, "'sex' has only one level, 'male'"),
        ("C(sex, Treatment('m'))", DATA, {}, "reference 'm'.*'female', 'male'"),
        ("C(race, levels=['a', 'b', 'c'])", DATA, {}, "'race' holds 'd'"),
        ("site + strata(site)", DATA, {}, "'site' is collinear with strata"),
        ("scale(x)", DATA.assign(x=0.1), {}, "at least 2 distinct"),
        ("poly(k, 4)", DATA, {}, "at least 5 distinct"),
        ("C(id)", MANY, {}, "'id' has at least 1,200 levels"),
        ("C(a):C(id // 20)", MANY, {}, "more than 3,000 coefficients"),
        ("strata(a, id // 20)", MANY, {}, "more than 1,000 strata"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(rhs, data, options, message):
    with pytest.raises(DataError, match=message):
        encoded(rhs, data, **options)
