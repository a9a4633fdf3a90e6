"""One encoder serves every partition, predictions, and a model loaded from a file."""

import contextlib
import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.formulas import cohort, encoded, linear_matrix

from cspl._data.terms import SmoothTerm, Terms
from cspl._errors import DataError
from cspl._formula import Encoder, Extras, Frame, Scan, as_frame, parse, scan

DATA = cohort().sort_values(["race", "grade", "x"], ignore_index=True)
DATA.loc[20:40, "y"] = np.nan
RHS = "race*sex + grade + C(k) + poly(x, 5) + s(scale(y), by=sex) + strata(site, flag)"
ENCODER, ROWS, COUNTS = encoded(RHS, DATA)
COLUMNS = ENCODER.formula.columns


def table(covariates):
    linear = linear_matrix(ENCODER.terms, covariates)
    return np.column_stack([linear, *covariates.smooth, *covariates.by, covariates.strata])


def predicted(encoder, data):
    return encoder.covariates(as_frame(data, encoder.formula.covariate_columns))


def scanned(rhs, *parts):
    formula = parse(f"current_status(t, d) ~ {rhs}")
    frames = [as_frame({"t": 1.0, "d": 0, **part}, formula.columns) for part in parts]
    return Encoder.from_scan(formula, sum((scan(formula, f, Extras()) for f in frames), Scan()))


@given(st.lists(st.integers(0, 200), max_size=8))
def test_any_partitioning_gives_the_rows_of_the_whole(cuts):
    edges = sorted([0, 0, 22, 30, *cuts, 200])
    frames = [as_frame(DATA[a:b], COLUMNS) for a, b in itertools.pairwise(edges)]
    scans = [pickle.loads(pickle.dumps(scan(ENCODER.formula, f, Extras()))) for f in frames]
    total = sum(scans, Scan())
    assert total.counts == COUNTS
    encoder = Encoder.from_scan(ENCODER.formula, total)
    assert encoder.terms == ENCODER.terms
    parts = [table(encoder.rows(frame, Extras()).covariates) for frame in frames]
    np.testing.assert_allclose(np.vstack(parts), table(ROWS.covariates), atol=1e-10)


def test_merged_moments_are_accurate_far_from_zero():
    x = np.arange(100.0) ** 2
    encoder = scanned("poly(x, 6)", *({"x": 1e9 + part} for part in np.array_split(x, 7)))
    columns = np.column_stack(predicted(encoder, {"x": 1e9 + x})[0].dense)
    q, r = np.linalg.qr(np.vander(x / x.max() - 0.5, 7, increasing=True))
    np.testing.assert_allclose(columns, (q * np.sign(np.diag(r)))[:, 1:], atol=1e-8)


def test_a_partition_without_values_has_no_say_in_a_columns_type():
    blanks = ({"g": [np.nan]}, {"g": [None]}, {"g": []})
    assert scanned("g", *blanks, {"g": ["b"]}, {"g": ["a"]}).terms.linear == ("g[T.b]",)
    assert scanned("g", *blanks, {"g": [1, 2]}).terms.linear == ("g",)
    assert scanned("I(g == 'a')", *blanks, {"g": ["a"]}).terms.linear == ("I(g == 'a')",)
    with pytest.raises(DataError, match="'g' holds numbers in one part of the data and text"):
        scanned("g", {"g": [1, 2]}, {"g": ["<5"]})


def test_levels_merge_as_if_the_partitions_were_joined():
    assert scanned("C(g)", {"g": [3]}, {"g": [1.0, np.nan]}).terms.linear == ("C(g)[T.3.0]",)
    inferred = ({"g": pd.Categorical(["b", "c"])}, {"g": pd.Categorical(["a"])})
    assert scanned("g", *inferred).terms.linear == ("g[T.b]", "g[T.c]")
    with pytest.raises(DataError, match="at least 1,200 levels"):
        scanned("C(g)", {"g": range(600)}, {"g": range(600, 1200)})


COPIES = {
    "same": lambda encoder: encoder,
    "pickle": lambda encoder: pickle.loads(pickle.dumps(encoder)),
    "json": lambda e: Encoder.from_dict(json.loads(json.dumps(e.to_dict(), allow_nan=False))),
}


@pytest.mark.parametrize("copy", COPIES)
def test_prediction_reproduces_the_fitted_columns(copy):
    encoder = COPIES[copy](ENCODER)
    assert encoder.terms == ENCODER.terms
    covariates, complete = predicted(encoder, DATA.drop(columns=["t", "d"]))
    np.testing.assert_array_equal(complete, DATA["y"].notna())
    np.testing.assert_array_equal(table(covariates), table(ROWS.covariates))
    one = DATA.iloc[-1].to_dict() | {"k": float(DATA["k"].iloc[-1])}
    np.testing.assert_array_equal(table(predicted(encoder, one)[0]), table(covariates)[-1:])
    nobody, complete = predicted(encoder, one | {"sex": [None]})
    assert (table(nobody).shape[0], complete.tolist()) == (0, [False])


def test_prediction_refuses_what_the_fit_has_not_seen():
    new = DATA[:3].assign(race=["a", "z", "b"])
    with pytest.raises(DataError, match=r"'race' holds 'z'.*row 1.*'a', 'b', 'c', 'd'"):
        predicted(ENCODER, new)
    encoder = scanned("strata(a, b)", {"a": ["p", "q"], "b": [1, 2]})
    with pytest.raises(DataError, match=r"stratum 'p:2' \(row 1.*'p:1', 'q:2'"):
        predicted(encoder, {"a": ["p", "p"], "b": [1, 2]})


def test_no_covariates_need_only_a_length():
    covariates, complete = encoded("1", DATA)[0].covariates(Frame({}, 3))
    assert (covariates.size, complete.tolist()) == (3, [True] * 3)


@pytest.mark.parametrize("copy", COPIES)
def test_an_array_model_reads_plain_columns(copy):
    terms = Terms(("z1", "z2"), ("z1", "z2"), (0, 1), (), (SmoothTerm("w1", (1.0, 2.0)),))
    encoder = COPIES[copy](Encoder.for_arrays(terms))
    covariates, complete = predicted(encoder, {"w1": [5, 6], "z2": [3, None], "z1": [1, 2]})
    assert encoder.terms == terms
    assert np.ravel([*covariates.dense, *covariates.smooth]).tolist() == [1, 3, 5]
    assert complete.tolist() == [True, False]


def places(value):
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


JUNK = [None, True, -1, 0, 10**400, float("nan"), "", "a", [], [[]], [1, 1], {}, {"a": 1}]


@settings(max_examples=300)
@given(st.data())
def test_a_damaged_record_predicts_or_is_refused(data):
    saved = ENCODER.to_dict()
    found = list(places(saved))
    holder, key = found[data.draw(st.integers(0, len(found) - 1))]
    if data.draw(st.booleans()):
        holder[key] = data.draw(st.sampled_from(JUNK))
    else:
        del holder[key]
    with contextlib.suppress(DataError):
        encoder = Encoder.from_dict(saved)
        assert np.isfinite(linear_matrix(encoder.terms, predicted(encoder, DATA)[0])).all()


def test_loading_checks_the_formula_again():
    with pytest.raises(DataError, match="'print' is not one of"):
        Encoder.from_dict(ENCODER.to_dict() | {"formula": "current_status(t, d) ~ print(x)"})


def test_a_level_that_first_appears_late_is_found():
    late = pd.Categorical(["a", "b"] * 5000 + ["c"], ["a", "unused", "b", "c"])
    assert scanned("g", {"g": late}).terms.linear == ("g[T.b]", "g[T.c]")
