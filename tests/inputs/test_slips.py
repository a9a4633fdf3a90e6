import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cspl
from cspl import DataError, DataWarning

MODEL = "current_status(age, pos) ~ bmi"
COUNTS = "current_status(age, pos, tested) ~ 1"
pytestmark = pytest.mark.filterwarnings("error::cspl.DataWarning")


@pytest.fixture
def sera():
    rng = np.random.default_rng(1)
    age, bmi = rng.uniform(1, 60, 600).round(1), rng.normal(26, 4, 600).round(1)
    pos = rng.random(600) < -np.expm1(-0.03 * age * np.exp((bmi - 26) / 10))
    arm, unit = rng.integers(0, 2, 600), rng.random(600)
    return pd.DataFrame({"age": age, "bmi": bmi, "pos": pos * 1, "arm": arm, "unit": unit})


@pytest.fixture
def table(sera):
    groups = sera.groupby(np.ceil(sera.age / 5) * 5).pos
    return groups.agg(pos="sum", tested="size").reset_index()


@pytest.fixture(params=["frame", "parquet", "dask"])
def source(request, tmp_path):
    def parquet(data):
        data.to_parquet(tmp_path / "d.parquet")
        return {"data": tmp_path / "d.parquet", "memory": 0}

    def dask(data):
        return {"data": pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)}

    return {"frame": lambda data: {"data": data}, "parquet": parquet, "dask": dask}[request.param]


def warned(pattern, *arguments, fit=cspl.fit, **options):
    with pytest.warns(DataWarning, match=pattern) as caught:
        result = fit(*arguments, **options)
    assert len(caught) == 1
    return result


@pytest.mark.parametrize(("yes", "no"), [(1, 2), (2, 1), (1.0, 5.0), ("dead", "alive")])
def test_following_the_advice_on_a_status_gives_the_right_fit(sera, yes, no):
    data = sera.assign(answer=np.where(sera.pos, yes, no))
    with pytest.raises(DataError, match="commoner with time") as error:
        cspl.fit("current_status(age, answer) ~ bmi", data)
    advice = re.search("`(.*)`.*`trials`", str(error.value))[1]
    fit = cspl.fit(f"current_status(age, {advice}) ~ bmi", data)
    assert_allclose(fit.params, cspl.fit(MODEL, sera).params)


def test_no_value_is_advised_without_a_trend(sera):
    with pytest.raises(DataError, match="`answer == value`"):
        cspl.fit("current_status(age, answer) ~ 1", sera.assign(answer=sera.arm + 1))


def test_a_reversed_status(sera, source):
    data = sera.assign(answer=2 - sera.pos)
    formula = "current_status(age, answer == 2) ~ bmi + strata(arm)"
    fit = warned("Prevalence falls with 'age'.*`answer == 2` is reversed", formula, **source(data))
    shares = re.search(r"from (\S+)% .* to (\S+)%", fit.summary().as_dict()["warnings"][0]).groups()
    expected = 100 - 100 * data.pos.groupby(data.age > data.age.median()).mean()
    assert_allclose(np.array(shares, dtype=float), expected, atol=1)


def test_a_flat_prevalence_is_not_a_falling_one(sera):
    assert cspl.fit("current_status(age, arm) ~ bmi", sera).converged


@pytest.mark.parametrize(
    ("status", "values", "message"),
    [
        ("answer == 1", (1, 2, 9), "2, 9 of 'answer' all count as no"),
        ("answer != 0", (1, 0, 9), "1, 9 of 'answer' all count as yes"),
        ("answer == 'pos'", ("pos", "neg", "Pos"), "'Pos', 'neg' of 'answer' all count as no"),
    ],
)
def test_a_third_answer(sera, source, status, values, message):
    answer = np.where(sera.index < 590, np.where(sera.pos, *values[:2]), values[2])
    warned(message, f"current_status(age, {status}) ~ bmi", **source(sera.assign(answer=answer)))


def test_a_count_of_tumours_may_be_the_status(sera):
    data = sera.assign(tumours=sera.pos * (1 + sera.index % 3))
    fit = cspl.fit("current_status(age, tumours != 0) ~ bmi", data)
    assert_allclose(fit.params, cspl.fit(MODEL, sera).params)


@pytest.mark.parametrize("code", [999, -9, -1, 99.9, np.float32(99.9), 8888, -99])
@pytest.mark.parametrize("term", ["bmi", "s(bmi)", "scale(bmi):arm"])
def test_a_missing_code_in_a_covariate(sera, code, term):
    sera.loc[::30, "bmi"] = code
    rest = sera.bmi[sera.index % 30 > 0]
    message = f"'bmi' holds {code:g} for 20 of 600 subjects.* from {rest.min()} to {rest.max()}"
    warned(message, f"current_status(age, pos) ~ {term}", sera)


def test_missing_codes_are_counted_by_subject_in_the_rows_used(sera, source):
    data = sera.assign(count=np.where(sera.index == 0, 0, 3))
    data.loc[[0, 1, 599], "age"] = 999, 998, 999
    warned("'age' holds 998 and 999 for 6 of 1,797", MODEL, weights="count", **source(data))


@pytest.mark.parametrize("copies", [1, 9])
def test_a_missing_code_in_arrays(sera, copies):
    data = pd.concat([sera] * copies)
    linear = np.ascontiguousarray(data[["unit", "bmi"]])
    linear[-1, 1] = 999
    response = cspl.current_status(data.age, data.pos)
    warned("'z2' holds 999 for 1 of", response, linear, fit=cspl.fit_arrays)


def test_a_code_among_classes_matters_only_to_a_slope(sera):
    data = sera.assign(smokes=np.where(sera.index % 20, sera.arm + 1, 9))
    warned("'smokes' holds 9 for 30 of", "current_status(age, pos) ~ smokes", data)
    assert len(cspl.fit("current_status(age, pos) ~ C(smokes)", data).params) == 2


@pytest.mark.parametrize(
    "values", [(-1, 1), (-1, 0, 1), (-1, -0.3, 0.3, 1), (0, 1, 3, 9), range(10), range(100)]
)
def test_ordinary_values_that_look_like_codes(sera, values):
    data = sera.assign(x=np.resize(values, 600))
    assert cspl.fit("current_status(age, pos) ~ x", data).converged


def test_sampling_weights_as_counts(sera, source):
    data = sera.assign(w=2 + 18 * sera.unit)
    warned(r"survey=cspl.Survey\('w'\)", MODEL, weights="w", **source(data))
    assert cspl.fit(MODEL, data, survey=cspl.Survey("w")).converged
    assert cspl.fit(MODEL, data.round({"w": 0}), weights="w").converged


@pytest.mark.parametrize("age", ["sum", "mean"])
@pytest.mark.parametrize("first", [False, True])
def test_a_row_of_totals_is_left_out(table, tmp_path, age, first):
    totals = table.agg({"age": age, "pos": "sum", "tested": "sum"}).to_frame().T
    data = pd.concat([totals, table] if first else [table, totals])
    data.to_csv(tmp_path / "d.csv", index=False)
    data.to_parquet(tmp_path / "d.parquet")
    for own in (data, tmp_path / "d.csv", tmp_path / "d.parquet"):
        fit = warned("left out as a row of totals", COUNTS, own)
        assert (fit.nobs, fit.llf) == (600, pytest.approx(cspl.fit(COUNTS, table).llf))
    curve = warned("left out as a row of totals", COUNTS, data, fit=cspl.npmle)
    assert curve.llf == pytest.approx(cspl.npmle(COUNTS, table).llf)


def test_totals_among_the_rows_are_named(table, source):
    data = pd.concat([table[:5], table.sum().to_frame().T, table[5:]], ignore_index=True)
    assert warned(f"{table.pos.sum()} positives of 600", COUNTS, **source(data)).nobs == 1200


def test_a_large_last_group_is_no_total():
    data = {"age": [2, 5, 9, 14], "pos": [2, 5, 7, 14], "tested": [10, 10, 10, 30]}
    assert cspl.fit(COUNTS, data).nobs == 60


@pytest.mark.parametrize("terms", ["arm * {}", "bmi * {} * arm", "{0} + {0}:C(arm) + strata(arm)"])
def test_a_time_stamp_in_an_interaction(sera, source, tmp_path, terms):
    data = sera.assign(
        stamp=1.7e9 + 3600 * sera.unit, seconds=3600 * (sera.unit - sera.unit.mean())
    )
    fit = cspl.fit("current_status(age, pos) ~ " + terms.format("stamp"), **source(data))
    expected = cspl.fit("current_status(age, pos) ~ " + terms.format("seconds"), data)
    assert list(fit.params.index) == [n.replace("seconds", "stamp") for n in expected.params.index]
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-5)
    assert f"stamp = {data.stamp.mean():.2f}" in fit.summary().as_dict()["warnings"][0]
    fit.save(tmp_path / "m.json")
    found = cspl.load(tmp_path / "m.json").predict(data[:3])
    assert_allclose(found, expected.predict(data[:3]), rtol=1e-5)


def test_a_centred_fit_is_shared_pickled_and_nested(sera):
    data = sera.assign(stamp=1.7e9 + 3600 * sera.unit, again=sera.pos)
    formulas = {name: f"current_status(age, {name}) ~ arm * stamp" for name in ("pos", "again")}
    fit = pickle.loads(pickle.dumps(cspl.fit_many(formulas, data)["again"]))
    plain = cspl.fit("current_status(age, again) ~ arm * unit", data)
    assert_allclose(fit.predict(data[:3]), plain.predict(data[:3]), rtol=1e-5)
    smaller = cspl.fit("current_status(age, again) ~ arm + stamp", data)
    assert fit.compare_lr_test(smaller).df == pytest.approx(1, abs=0.1)


def test_an_identifier_as_a_factor(sera, table):
    data = sera.assign(id=[f"P{k:04}" for k in range(600)])
    with pytest.raises(DataError, match=r"^'id' has 600 levels for 600 subjects.{,80}$"):
        cspl.fit("current_status(age, pos) ~ id", data)
    groups = pd.concat([table] * 20).assign(id=data.id[:240].values)
    with pytest.raises(DataError, match="collinear") as error:
        cspl.fit("current_status(age, pos, tested) ~ id", groups)
    assert len(str(error.value)) < 400


def test_the_names_of_other_programs(sera):
    for theirs, ours in (("logit", "po"), ("cloglog", "ph")):
        fit = cspl.fit(MODEL, sera, link=theirs)
        assert fit.llf == cspl.fit(MODEL, sera, link=ours).llf
    for own in (fit, cspl.npmle("current_status(age, pos) ~ 1", sera)):
        assert own.predict(sera[:2], [20], "prevalence").equals(own.predict(sera[:2], [20]))


def test_a_slip_stays_with_the_fit_and_with_its_own_outcome(sera, tmp_path):
    data = sera.assign(a=2 - sera.pos, b=np.where(sera.index % 10, 2 - sera.pos, 9))
    formulas = {name: f"current_status(age, {name} == 1) ~ bmi" for name in "ab"}
    many = warned("first that warned is 'b'", formulas, data, fit=cspl.fit_many)
    assert not many["a"].summary().as_dict()["cautions"]
    many["b"].save(tmp_path / "m.json")
    assert "LUMPED STATUS" in str(cspl.load(tmp_path / "m.json").summary())


REAL_MODELS = {
    "nhanes_diabetes": "current_status(Age, Diabetes == 'Yes') ~ Gender + Race1 + s(BMI) + Poverty",
    "hav_bg_1964": "current_status(age, pos, tot) ~ 1",
    "rubella_uk_1986_1987": "current_status(age, pos, tot) ~ 1",
    "mumps_uk_1986_1987": "current_status(age, pos, tot) ~ 1",
    "carrion": "interval(left, right) ~ insects + habitat + temperature + elevation100",
    "chagas2012": "current_status(age, positive, n) ~ 1",
    "veev2012": "current_status(age, positive, n) ~ 1",
    "chickweed": "interval(left, right) ~ 1",
    "parvob19_be_2001_2003": "current_status(age, seropositive) ~ gender",
    "vzv_parvo_be": "current_status(age, vzv_res) ~ gender",
    "hbv_ru_1999": "current_status(age, pos, tot) ~ gender",
    "tb_nl_1966_1973": "current_status(age, pos, tot) ~ gender + s(birthyr)",
    "mice_lung_tumour": "interval(l, u) ~ grp",
    "diabetic_nephropathy": "interval(left, right) ~ gender",
}


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("name", REAL_MODELS)
def test_real_data_raises_no_doubt(shared_csv, name):
    weights = "count" if name == "chickweed" else None
    assert cspl.fit(REAL_MODELS[name], shared_csv(f"{name}.csv"), weights=weights).converged
