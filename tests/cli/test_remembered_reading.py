"""A saved model reads a new file's columns as it read its own."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cspl

FORMULA = "current_status(age, diabetes) ~ bmi"
pytestmark = pytest.mark.filterwarnings("ignore:.*Dropped", "ignore::cspl.ExtrapolationWarning")


def risks(outcome):
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))["estimate"]


@pytest.fixture
def predict(run):
    return lambda *more: run(
        "predict", "m.json", "new.csv", "--times=30", "--output-format=csv", *more
    )


@pytest.mark.parametrize("code", ["999", "bmi=999"])
def test_a_missing_code_is_remembered_unless_told_otherwise(run, predict, code):
    run(
        "fit",
        "cohort.csv",
        FORMULA,
        "--na-values",
        code,
        "--na-values",
        "age=-9",
        "--save",
        "m.json",
    )
    Path("new.csv").write_text("id,bmi\n1,999\n2,25\n")
    model = cspl.load("m.json")
    known = model.predict({"bmi": [999, 25]}, 30)["estimate"]
    assert_allclose(risks(outcome := predict()), [np.nan, known[1]])
    assert outcome.err == ""
    assert_allclose(risks(predict("--na-values", "25")), [known[0], np.nan])
    assert_allclose(model.predict("new.csv", 30)["estimate"], [np.nan, known[1]])
    assert_allclose(model.predict("new.csv", 30, read={"na_values": []})["estimate"], known)
    assert model.quantile("new.csv", 0.05)["estimate"].isna().tolist() == [True, False]
    with pytest.warns(UserWarning, match="Left 1 of 2 rows out"):
        assert_allclose(model.standardize("new.csv", 30)["estimate"], known[1])
    with pytest.raises(ValueError, match="applies to files"):
        model.predict({"bmi": [25]}, read={"decimal": ","})


def test_every_kind_of_fit_remembers(run, cohort):
    cohort.to_parquet("cohort.parquet")
    Path("new.csv").write_text("sex,bmi\nmale,999\n?,25\nmale,25\n")
    options, formula = {"read": {"na_values": [999, "?"]}}, FORMULA + " + sex"
    for model in (
        cspl.fit(formula, "cohort.parquet", **options),
        cspl.bootstrap(formula, "cohort.csv", n_boot=5, seed=1, n_jobs=1, **options),
        *cspl.fit_many(formula, "cohort.csv", by="race", n_jobs=1, **options).fits.values(),
    ):
        assert model.predict("new.csv", 30)["estimate"].isna().tolist() == [True, True, False]
    cspl.npmle("current_status(age, diabetes) ~ sex", "cohort.csv", **options).save("m.json")
    found = cspl.load("m.json").predict("new.csv", 30)
    assert found["estimate"].isna().tolist() == [False, True, False]


def test_layout_and_style_are_tried_first_and_then_detected(run, predict, cohort):
    town = np.where(cohort["sex"] == "male", "Łódź", "Brno")
    text = cohort.assign(town=town).to_csv(sep=";", decimal=",", index=False)
    Path("old.csv").write_text("Survey\n" + text, "cp1250")
    flags = ["--encoding=cp1250", "--decimal=,", "--header-row=2", "--delimiter=;"]
    run("fit", "old.csv", FORMULA + " + town", *flags, "--save", "m.json")
    expected = cspl.load("m.json").predict({"bmi": [25.125], "town": ["Łódź"]}, 30)["estimate"]
    for text, encoding in [
        ("Survey\nbmi;town\n25,125;Łódź\n", "cp1250"),
        ("bmi,town\n25.125,Łódź\n", "utf-8"),
    ]:
        Path("new.csv").write_text(text, encoding)
        assert_allclose(risks(outcome := predict()), expected)
        assert outcome.err == ""


def test_an_inherited_decimal_comma_is_not_applied_silently_between_commas(run, predict, cohort):
    cohort.to_csv("old.csv", sep=";", decimal=",")
    run("fit", "old.csv", FORMULA, "--decimal=,", "--save", "m.json")
    Path("new.csv").write_text("id,bmi\n1,25.125\n")
    assert "was read as 25125, as in the file that was fitted" in predict().err
    assert predict("--decimal=.").err == ""


def test_the_order_of_days_and_months_is_remembered(run, cohort):
    sampled = pd.Timestamp("2020-06-30")
    born = sampled - pd.to_timedelta(cohort["age"] * 365, "D")
    cohort.assign(born=born, sampled=sampled).to_csv("old.csv", date_format="%m/%d/%Y")
    cspl.fit("current_status(sampled - born, diabetes) ~ 1", "old.csv").save("m.json")
    Path("new.csv").write_text("born,sampled\n01/02/1980,01/03/2020\n")
    days = (pd.Timestamp("2020-01-03") - pd.Timestamp("1980-01-02")).days
    assert cspl.load("m.json").predict("new.csv")["time"].tolist() == [days]


def test_a_number_stays_one_when_a_new_file_labels_it(run):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"bmi": {25: "usual"}}
    pyreadstat.write_sav(pd.DataFrame({"bmi": [25.0]}), "new.sav", variable_value_labels=labels)
    model = cspl.fit(FORMULA, "cohort.csv")
    assert model.predict("new.sav", 30).equals(model.predict({"bmi": [25]}, 30))


def test_kept_columns_are_copied_as_written(run, predict):
    run("fit", "cohort.csv", FORMULA, "--na-values", "999", "--save", "m.json")
    Path("new.csv").write_text("id,bmi\nNA,25.50\n007,999\n999,030\na  b,NA\n,20\n1.10,2e1\n")
    lines = predict("--keep", "id", "--keep", "bmi").out.splitlines()
    assert [",".join(line.split(",")[1:3]) for line in lines] == Path(
        "new.csv"
    ).read_text().splitlines()
    assert "None" not in predict("--keep=id", "--output-format=text").out
    rows = json.loads(predict("--keep=id", "--keep=bmi", "--output-format=json").out)["predictions"]
    assert [(row["id"], row["bmi"]) for row in rows[:2]] == [("NA", 25.5), ("007", None)]
