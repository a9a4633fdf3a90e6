import numpy as np
import pandas as pd
import pytest
from support.formulas import (
    assert_has_columns,
    assert_same_numbers,
    cohort,
    fitted,
    names,
    row_counts,
)

import cspl
from cspl import DataError

DATA = cohort()


def changed(**edits):
    data = DATA.copy()
    for name, cells in edits.items():
        values = data[name].tolist() if name in data else [1.0] * len(data)
        data[name] = [cells.get(row, value) for row, value in enumerate(values)]
    return data


def test_response_arguments_are_expressions():
    data = DATA.assign(pos=DATA["d"] * (DATA["k"] - 1), neg=DATA["k"] // 2, sp=0.9 + DATA["k"] / 50)
    lhs = "current_status(t/12, trials=pos + neg, status=pos, sensitivity=.95, specificity=sp)"
    fit, used = fitted("1", data, lhs), data[data["k"] > 1]
    counts = used["pos"], used["pos"] + used["neg"]
    response = cspl.current_status(
        used["t"] / 12, *counts, sensitivity=0.95, specificity=used["sp"]
    )
    assert_same_numbers(fit, cspl.fit_arrays(response))
    assert row_counts(fit) == (len(used), 0, 200 - len(used), [])


@pytest.mark.parametrize(("codes", "test"), [((1, 2), "2"), (("ok", "ill"), "'ill'")])
def test_a_comparison_keeps_a_missing_status_missing(codes, test):
    data = DATA.assign(s=[None, *(codes[d] for d in DATA["d"][1:])])
    fit = fitted("x", data, f"current_status(5, s == {test})")
    assert_has_columns(fit, DATA[1:].assign(t=5), DATA["x"][1:])
    assert row_counts(fit) == (199, 1, 0, ["s"])


def test_one_missing_bound_is_censoring():
    data = pd.DataFrame(
        {"l": [None, None, 1, 2, *DATA["t"]], "r": [None, 3, None, 2, *DATA["t"] + 1]}
    )
    fit = fitted("1", data, "interval(l, r)")
    bounds = cspl.interval([-np.inf, 1, 2, *DATA["t"]], [3, np.inf, 2, *DATA["t"] + 1])
    assert_same_numbers(fit, cspl.fit_arrays(bounds))
    assert row_counts(fit) == (203, 1, 0, ["l", "r"])
    assert row_counts(fitted("1", data[1:], "interval(l, r)", missing="raise")) == (203, 0, 0, [])


def test_an_undefined_bound_is_not_taken_for_censoring():
    with pytest.raises(DataError, match=r"'sqrt\(r\)' is undefined \(row 1,"):
        fitted("1", {"l": [1, 1, 1], "r": [None, -4, 4]}, "interval(l, sqrt(r))")


@pytest.mark.parametrize("design", [{"cluster": "id"}, {"survey": cspl.Survey("odd name", "id")}])
def test_dropped_rows_count_for_nothing(design):
    data = changed(w={0: 0, 2: None}, race={0: "e", 1: "f"}, x={0: np.inf, 1: None})
    data["id"] = (data.index % 50).where((data.index != 1) | ("survey" in design))
    weights = {"weights": "w"} if "cluster" in design else {}
    if not weights:
        data["odd name"] *= data["w"]
    fit, clean = (fitted("race + scale(x)", d, **weights, **design) for d in (data, data[3:]))
    assert names(fit) == names(clean)
    assert_same_numbers(fit, clean)
    assert row_counts(fit) == (197, 2, 1, ["x", "w" if weights else "odd name"])


def test_transforms_count_subjects_and_not_rows():
    rhs, expanded = "poly(x, 3) + scale(y)", DATA.loc[DATA.index.repeat(DATA["k"])]
    assert_same_numbers(fitted(rhs, DATA, weights="k"), fitted(rhs, expanded))


def test_smooths_and_crossed_strata():
    data = cohort(1000).query("sex == 'male' or grade != 'top'")
    fit = fitted("s(log(x), 4) + s(y, [0], by=k) + strata(grade, sex)", data)
    strata = ["mid:female", "mid:male", "top:male", "low:female", "low:male"]
    curves = ["s(log(x))", *(f"s(y):k[{k}]" for k in "1234")]
    assert names(fit) == ["k[T.2]", "k[T.3]", "k[T.4]"]
    assert list(fit.edf.index) == [*(f"eta[{stratum}]" for stratum in strata), *curves]
    cell = pd.Categorical(data["grade"].astype(str) + ":" + data["sex"], strata)
    plain = data.assign(cell=cell, v=np.log(data["x"]), k=data["k"].astype(str))
    assert_same_numbers(fit, fitted("s(v, 4) + s(y, [0], by=k) + strata(cell)", plain))


def test_effects_by_stratum_leave_out_what_the_baselines_span():
    fit, sites = fitted("sex:site + strata(site)", DATA), ("east", "north", "south")
    assert names(fit) == [f"sex[T.male]:site[{site}]" for site in sites]
    men = DATA.assign(**{s: (DATA["sex"] == "male") & (DATA["site"] == s) for s in sites})
    assert_same_numbers(fit, fitted("east + north + south + strata(site)", men))


def test_text_that_is_mostly_numbers_needs_c():
    data = DATA.assign(v=[f"{k % 50}" for k in range(199)] + ["<5"])
    with pytest.raises(DataError, match="'v' is mostly numbers, but holds '<5'"):
        fitted("v", data)
    with pytest.warns(cspl.SeparationWarning):
        assert len(names(fitted("C(v)", data))) == 50
    parity = DATA.assign(v=["0", "1", "2", "3+"] * 50)
    assert names(fitted("v", parity)) == ["v[T.1]", "v[T.2]", "v[T.3+]"]


def test_lookalike_levels_get_a_warning():
    with pytest.warns(UserWarning, match="'sex' has levels that differ only by case.*'Male '"):
        fitted("sex", changed(sex=dict.fromkeys(range(20), "Male ")))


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
        ("1", changed(site={8: None}), {"cluster": "site"}, r"'site' is missing \(row 8,"),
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
        fitted(rhs, data, **options)
