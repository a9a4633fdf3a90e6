"""One encoding serves every partition, predictions, and a model loaded from a file."""

import contextlib
import functools
import json
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.formulas import (
    assert_has_columns,
    assert_same_numbers,
    cohort,
    fitted,
    links,
    names,
    row_counts,
)
from support.partitioned import cut

import cspl
from cspl import DataError
from cspl._model.storage import checksum

DATA = cohort(1000).sort_values(["race", "grade", "x"], ignore_index=True)
DATA.loc[20:40, "y"] = np.nan
RHS = "race*sex + grade + C(k) + poly(x, 5) + s(scale(y), by=sex) + strata(site, flag)"
FIT = fitted(RHS, DATA)
OUTCOMES = cohort()[["t", "d"]]


def fitted_in_parts(rhs, *parts):
    frame = dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[-1][:0], verify_meta=False)
    with dask.config.set(scheduler="synchronous"):
        return fitted(rhs, frame)


def parts_of(*columns):
    """For each list of values, a partition whose column g repeats them."""
    repeated = (pd.Series(g).repeat(200 // max(len(g), 1)).array for g in columns)
    return [OUTCOMES[: len(g)].assign(g=g) for g in repeated]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "model.json"


@pytest.mark.parametrize("cuts", [[], [1, 251, 251, 999], [500, 640]])
def test_any_partitioning_gives_the_fit_of_the_whole(cuts):
    fit = fitted_in_parts(RHS, *cut(DATA, sorted([0, 22, 30, *cuts])))
    assert (names(fit), row_counts(fit)) == (names(FIT), row_counts(FIT))
    assert_same_numbers(fit, FIT)


def test_merged_moments_are_accurate_far_from_zero():
    x = np.arange(200.0) ** 2
    fit = fitted_in_parts("poly(x, 6)", *cut(OUTCOMES.assign(x=1e9 + x), range(30, 200, 30)))
    q, r = np.linalg.qr(np.vander(x / x.max() - 0.5, 7, increasing=True))
    assert_has_columns(fit, OUTCOMES, (q * np.sign(np.diag(r)))[:, 1:])


def test_a_partition_without_values_has_no_say_in_a_columns_type():
    def terms(rhs, *columns):
        return names(fitted_in_parts(rhs, *parts_of([np.nan], [None], [], *columns)))

    assert terms("g", ["b"], ["a"]) == ["g[T.b]"]
    assert terms("g", [1, 2]) == ["g"]
    assert terms("I(g == 'a')", ["a", "b"]) == ["I(g == 'a')"]
    with pytest.raises(DataError, match="'g' holds numbers in one part of the data and text"):
        terms("g", [1, 2], ["<5"])


def test_levels_merge_as_if_the_partitions_were_joined():
    assert names(fitted_in_parts("C(g)", *parts_of([3], [1.0, np.nan]))) == ["C(g)[T.3.0]"]
    inferred = parts_of(pd.Categorical(["b", "c"]), pd.Categorical(["a"]))
    assert names(fitted_in_parts("g", *inferred)) == ["g[T.b]", "g[T.c]"]
    with pytest.raises(DataError, match="at least 1,200 levels"):
        fitted_in_parts("C(g)", *parts_of(*np.arange(1200).reshape(6, 200)))


def reloaded(fit, path):
    fit.save(path)
    return cspl.load(path)


COPIES = {
    "same": lambda fit, path: fit,
    "pickle": lambda fit, path: pickle.loads(pickle.dumps(fit)),
    "json": reloaded,
}


@pytest.mark.parametrize("copy", COPIES)
def test_prediction_reproduces_the_fitted_columns(copy, path):
    fit = COPIES[copy](FIT, path)
    assert names(fit) == names(FIT)
    cdf = fit.predict(DATA.drop(columns="d"))["estimate"]
    np.testing.assert_array_equal(cdf.notna(), DATA["y"].notna())
    assert np.nansum(np.log(np.where(DATA["d"], cdf, 1 - cdf))) == pytest.approx(FIT.llf, 1e-11)
    one = DATA.iloc[-1].to_dict() | {"k": float(DATA["k"].iloc[-1])}
    np.testing.assert_allclose(links(fit, one), links(FIT, DATA)[-1:], rtol=1e-12)
    np.testing.assert_array_equal(links(fit, one | {"sex": [None]}), [np.nan])


def test_prediction_refuses_what_the_fit_has_not_seen():
    with pytest.raises(DataError, match=r"'race' holds 'z'.*row 1.*'a', 'b', 'c', 'd'"):
        FIT.predict(DATA[:3].assign(race=["a", "z", "b"]))
    fit = fitted("strata(a, b)", OUTCOMES.assign(a=["p", "q"] * 100, b=[1, 2] * 100))
    with pytest.raises(DataError, match=r"stratum 'p:2' \(row 1.*'p:1', 'q:2'"):
        fit.predict({"a": ["p", "p"], "b": [1, 2]})


@pytest.mark.parametrize("copy", COPIES)
def test_an_array_model_reads_plain_columns(copy, path):
    data = cohort().rename(columns={"x": "z1", "k": "z2", "y": "w1"})
    response = cspl.current_status(data["t"], data["d"])
    fit = COPIES[copy](cspl.fit_arrays(response, data[["z1", "z2"]], data["w1"]), path)
    new = {"w1": [0.5, 0.6], "z2": [3, None], "z1": [1, 2]}
    np.testing.assert_allclose(links(fit, new), links(fitted("z1 + z2 + s(w1)", data), new))
    assert np.isnan(links(fit, new)).tolist() == [False, True]


def sealed(path, model):
    document = json.loads(saved_text(path)) | {"model": model, "sha256": checksum(model)}
    path.write_text(json.dumps(document))
    return path


@functools.cache
def saved_text(path):
    fitted("race + poly(x, 2) + s(scale(y), 1, by=sex) + strata(sex, flag)", DATA, knots=1).save(
        path
    )
    return path.read_text()


def saved_model(path):
    return json.loads(saved_text(path))["model"]


def places(value):
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


JUNK = [None, True, -1, 0, 10**400, float("nan"), "", "a", [], [[]], [1, 1], {}, {"a": 1}]


@settings(max_examples=300)
@given(st.data())
@pytest.mark.filterwarnings("ignore::cspl.ExtrapolationWarning")
def test_a_damaged_record_predicts_or_is_refused(path, data):
    saved = saved_model(path)
    found = list(places(saved["encoder"]))
    holder, key = found[data.draw(st.integers(0, len(found) - 1))]
    if data.draw(st.booleans()):
        holder[key] = data.draw(st.sampled_from(JUNK))
    else:
        del holder[key]
    with contextlib.suppress(DataError):
        assert np.isfinite(links(cspl.load(sealed(path, saved)), DATA[50::10])).all()


def test_loading_checks_the_formula_again(path):
    saved = saved_model(path)
    saved["encoder"]["formula"] = "current_status(t, d) ~ print(x)"
    with pytest.raises(DataError, match="'print' is not one of"):
        cspl.load(sealed(path, saved))


def test_a_level_that_first_appears_late_is_found():
    late = pd.Categorical(["a", "b"] * 5000 + ["c"] * 40, ["a", "unused", "b", "c"])
    assert names(fitted("g", cohort(10_040).assign(g=late))) == ["g[T.b]", "g[T.c]"]
