"""The ways that columns are coded and stored, and the values that must be refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support.dense_samples import assert_same_fit, formula_of, rows_of

import cspl


@pytest.mark.parametrize(
    "words",
    [
        (False, True),
        (0, 1),
        ("0", "1"),
        ("no", "yes"),
        ("No", "YES"),
        ("FALSE", "True"),
        ("neg", "Pos"),
        ("Negative", "POSITIVE"),
    ],
    ids=str,
)
def test_each_spelling_of_status_gives_the_same_fit(fit, data, words):
    spelled, expected = np.array(words)[data["status"].astype(int)], fit(data)
    for column in (spelled, spelled.tolist(), pd.Series(spelled, dtype="category")):
        assert_same_fit(fit(data | {"status": column}), expected, tol=1e-12)


@pytest.mark.parametrize(
    ("values", "listed"),
    [([1, 2], "1, 2"), ([0, 1, 9], "0, 1, 9"), (["no", "yes", "unsure"], "no, unsure, yes")],
)
def test_other_status_codes_are_listed_with_advice(fit, data, values, listed):
    with pytest.raises(cspl.DataError, match=f"'status'.*values {listed} .rows .*`status == "):
        fit(data | {"status": np.resize(values, 400)})


@pytest.mark.parametrize(("status", "cause"), [(0, "no events"), (1, "all events")])
def test_one_outcome_for_everyone_is_refused(fit, data, status, cause):
    with pytest.raises(cspl.DataError, match=cause):
        fit(data | {"status": np.full(400, status)})


def test_no_rows_are_refused(fit, data):
    for empty in (
        rows_of(data, slice(0)),
        data | {"weight": np.zeros(400)},
        data | {"z2": np.full(400, np.nan)},
    ):
        with pytest.raises(cspl.DataError, match=r"(?i)no rows"):
            fit(empty)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("status", 5, "'status' exceed the trials 'trials'"),
        ("status", -1, "'status' is negative"),
        ("status", 0.5, "'status' is not a whole number"),
        ("trials", np.inf, "'trials' is infinite"),
        ("weight", -1, "'weights?' is negative"),
        ("weight", np.inf, "'weights?' is infinite"),
        ("time", np.inf, "'time' is infinite"),
        ("z2", np.inf, "'z2' is infinite"),
        ("w1", -np.inf, "'w1' is infinite"),
    ],
)
def test_a_bad_value_is_refused_by_column_and_row(fit, data, name, value, cause):
    data |= {"trials": np.full(400, 2.0), "weight": np.ones(400)}
    data[name][[7, 301]] = value
    with pytest.raises(cspl.DataError, match=f"{cause}.*rows 7, 301"):
        fit(data)


@pytest.mark.parametrize("name", ["time", "status", "z2", "w1", "weight"])
def test_columns_of_different_lengths_are_refused(fit, data, name):
    del data["z1"]
    if name == "z2":
        data["z1"] = data.pop("z2")[1:]
    else:
        data[name] = data.get(name, np.ones(400))[1:]
    with pytest.raises(cspl.DataError, match="399"):
        fit(data)


@pytest.mark.parametrize("name", ["weight", "trials"])
def test_a_row_for_nobody_counts_for_nothing(fit, data, name):
    data[name] = 1.0 * (np.arange(400) >= 100)
    data["time"][:100], data["w1"][:100], data["status"][:100] = -5, 1e6, 0
    result = fit(data)
    assert result.nobs == 300
    assert_same_fit(result, fit(rows_of(data, slice(100, None))), tol=1e-12)


@pytest.mark.parametrize(
    ("column", "named"),
    [
        (lambda d: np.full(400, 3.0), "'z3' is constant"),
        (lambda d: np.zeros(400), "'z3' is constant"),
        (lambda d: 1 - d["z1"], "'z1'.*'z3'.*collinear"),
        (lambda d: 2 * d["z1"] - d["z2"] / 3, "'z1', 'z2', 'z3' are collinear"),
        (lambda d: d["w1"], r"s\(w1\)'.*'z3' are collinear"),
        (lambda d: d["time"], "'z3' is the time itself"),
        (lambda d: 12 * d["time"] + 1, "'z3' is the time itself"),
        (lambda d: np.log(d["time"]), "'eta', 'z3' are collinear"),
    ],
)
def test_a_redundant_column_is_named(fit, data, column, named):
    with pytest.raises(cspl.DataError, match=named):
        fit(data | {"z3": column(data)})


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("w1 + s(w1)", r"w1.*s\(w1\)|s\(w1\).*w1"),
        ("z1 + time", "'time'"),
        ("s(time)", r"s\(time\)"),
        ("s(w1) + s(twice)", r"s\(w1\).*s\(twice\)"),
        ("s(constant)", r"s\(constant\) is constant"),
    ],
)
@pytest.mark.parametrize("method", ["penalized", "unpenalized"])
def test_redundant_terms_are_named(data, terms, named, method):
    data |= {"twice": 2 * data["w1"], "constant": np.ones(400)}
    with pytest.raises(cspl.DataError, match=named):
        cspl.fit(f"current_status(time, status) ~ {terms}", data, method=method)


def test_a_redundant_column_is_named_in_large_data_too(fit, data):
    large = rows_of(data | {"z3": data["z1"] + data["z2"]}, np.arange(40_000) % 400)
    with pytest.raises(cspl.DataError, match="'z1', 'z2', 'z3' are collinear"):
        fit(large)


def test_incomplete_rows_are_dropped_and_counted(fit, data):
    data["weight"] = np.full(400, 2.0)
    expected = fit(rows_of(data, slice(6, None)))
    for row, column in enumerate(data.values()):
        column[row] = np.nan
    with pytest.warns(UserWarning, match="Dropped 6 of 400 rows.*z2"):
        result = fit(data)
    assert result.nobs == 788
    assert_same_fit(result, expected, tol=1e-12)
    with pytest.raises(cspl.DataError, match="rows 0, 1, 2, 3, 4 and 1 more"):
        fit(data, missing="raise")


def fit_frame(frame):
    return cspl.fit(formula_of(frame), frame)


def fit_frame_as_arrays(frame):
    response = cspl.current_status(frame["time"], frame["status"])
    return cspl.fit_arrays(response, frame[["z1", "z2"]], frame["w1"])


@pytest.mark.parametrize("route", [fit_frame, fit_frame_as_arrays])
def test_nullable_dtypes_and_a_repeated_index(data, route):
    dtypes = {"time": "Float64", "status": "boolean", "z1": "Int8", "z2": "Float64"}
    frame = pd.DataFrame(data, index=np.arange(400) % 7).astype(dtypes)
    for k in range(4):
        frame.iloc[k, k] = pd.NA
    before = frame.copy(deep=True)
    with pytest.warns(UserWarning, match="Dropped 4 of 400"):
        result = route(frame)
    assert_same_fit(result, route(pd.DataFrame(data)[4:]), tol=1e-10)
    pd.testing.assert_frame_equal(frame, before)


def read_only(column):
    column = column.copy()
    column.flags.writeable = False
    return column


STORAGE = {
    "float32": lambda column: column.astype(np.float32),
    "big-endian": lambda column: column.astype(">f8"),
    "read-only": read_only,
    "strided": lambda column: np.repeat(column, 3)[::3],
    "reversed": lambda column: column[::-1].copy()[::-1],
    "unaligned": lambda column: np.frombuffer(b"\0" + column.tobytes(), offset=1),
    "objects": lambda column: column.astype(object),
}


@pytest.mark.parametrize("store", STORAGE.values(), ids=STORAGE)
def test_storage_does_not_matter_and_is_left_unchanged(data, store):
    data |= {"weight": 1.0 + np.arange(400) % 3, "trials": np.full(400, 2.0)}
    exact = {name: column.astype(np.float32).astype(float) for name, column in data.items()}
    stored = {name: store(column) for name, column in exact.items()}
    formula = "current_status(time, status, trials) ~ z1 + s(w1)"
    expected = cspl.fit(formula, exact, weights="weight")
    assert_same_fit(cspl.fit(formula, stored, weights="weight"), expected, tol=1e-12)
    response = cspl.current_status(stored["time"], stored["status"], stored["trials"])
    result = cspl.fit_arrays(response, stored["z1"], stored["w1"], weights=stored["weight"])
    assert_same_fit(result, expected, tol=1e-8)
    for name, column in stored.items():
        assert_array_equal(column, data[name].astype(np.float32))


def test_masked_entries_are_missing(data):
    response = cspl.current_status(data["time"], data["status"])
    with pytest.warns(UserWarning, match="Dropped 3 of 400"):
        cspl.fit_arrays(response, np.ma.array(data["z2"], mask=np.arange(400) < 3))
