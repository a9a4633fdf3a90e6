import csv
import io
import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cspl

LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture
def fit(run):
    formula = "current_status(age, diabetes) ~ sex + s(bmi)"
    assert run("fit", "cohort.csv", formula, "--save", "model.json").status == 0
    return cspl.fit(formula, "cohort.csv")


@pytest.fixture
def predict(run):
    def table(*arguments):
        status, out, err = run("predict", "model.json", *arguments, "--output-format", "csv")
        assert (status, err) == (0, "")
        return pd.read_csv(io.StringIO(out))

    return table


def test_rows_of_a_file(fit, predict, cohort):
    assert_allclose(predict("cohort.csv"), fit.predict(cohort))
    found = predict("--times", "40,60", "--kind", "hazard", "--level", "0.8", "cohort.csv")
    assert_allclose(found, fit.predict(cohort, [40, 60], "hazard", 0.8))
    Path("new.csv").write_text("bmi\n30\n")
    found = predict("new.csv", "--at", "sex=male", "--simultaneous")
    assert_allclose(found, fit.predict({"bmi": 30, "sex": "male"}, simultaneous=True))


def test_combinations_of_chosen_values(fit, predict):
    flags = ["--at", "sex=female", "--at", "sex=male", "--at", "bmi=25", "--at", "bmi=32.5"]
    rows = {"sex": ["female", "female", "male", "male"], "bmi": [25, 32.5] * 2}
    found = predict(*flags, "--times", "50")
    assert found[["sex", "bmi"]].to_dict("list") == rows
    assert_allclose(found[LIMITS], fit.predict(rows, 50)[LIMITS])
    assert_allclose(predict(*flags, "--quantile", "0.1")[LIMITS], fit.quantile(rows, 0.1)[LIMITS])


def test_text_rounds_the_estimates_and_nothing_else(fit, run):
    out = run(
        "predict", "model.json", "--at", "sex=male", "--at", "bmi=30.0625", "--times", "50"
    ).out
    found = pd.read_csv(io.StringIO(out), sep=r"\s+")
    assert found.bmi[0] == 30.0625
    assert_allclose(found[LIMITS], fit.predict(found, 50)[LIMITS], rtol=1e-4)


def test_csv_on_a_terminal_is_plain_lines(fit, run, monkeypatch):
    flags = ("predict", "model.json", "cohort.csv", "--output-format", "csv")
    piped = run(*flags).out
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert run(*flags).out == piped


def test_model_without_covariates_needs_no_file(run, predict):
    run("fit", "cohort.csv", "current_status(age, diabetes) ~ 1", "--save", "model.json")
    assert_allclose(predict("--times", "50"), cspl.load("model.json").predict(times=50))


def test_levels_that_look_like_numbers(run, predict, cohort):
    cohort.assign(kids=(["1", "2", "3+"] * len(cohort))[: len(cohort)]).to_csv("kids.csv")
    run("fit", "kids.csv", "current_status(age, diabetes) ~ C(kids)", "--save", "model.json")
    expected = cspl.load("model.json").predict({"kids": ["2"]}, 50)[LIMITS]
    Path("new.csv").write_text("kids\n2\n")
    assert_allclose(predict("new.csv", "--times", "50")[LIMITS], expected)
    assert_allclose(predict("--at", "kids=2", "--times", "50")[LIMITS], expected)


def test_json_is_strict_for_missing_and_infinite_values(fit, run):
    Path("new.csv").write_text("sex,bmi\nmale,\nfemale,20\n")
    out = run(
        "predict", "model.json", "new.csv", "--quantile", "0.9", "--output-format", "json"
    ).out
    rows = json.loads(out, parse_constant=pytest.fail)["predictions"]
    assert [row["estimate"] for row in rows] == [None, "inf"]


def test_csv_keeps_text_as_text_and_numbers_as_numbers(fit, run):
    ids = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "-5", "007", "Zürich"]
    pd.DataFrame({"=id": ids, "sex": "male", "bmi": 25}).to_csv("new.csv", index=False)
    flags = ("--times", "50", "--kind", "link", "--keep", "=id", "-o", "out.csv")
    assert run("predict", "model.json", "new.csv", *flags).status == 0
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["'=id"] for row in rows] == [f"'{text}" for text in ids[:4]] + ids[4:]
    assert all(float(row["estimate"]) < 0 for row in rows)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("model.json --at sex=male", 2, "needs values for bmi"),
        ("model.json --at sex=male --at BMI=3", 1, "--at sets 'BMI'"),
        ("model.json --at sex=other --at bmi=30", 1, "has not seen"),
        ("model.json --at sex=male --at bmi=heavy", 1, "heavy"),
        ("model.json --at sex", 2, "COLUMN=VALUE"),
        ("model.json cohort.csv --at bmi=20 --at bmi=30", 2, "one value"),
        ("model.json cohort.csv --quantile 0.5 --times 3", 2, "does not go with"),
        ("model.json cohort.csv --keep name", 1, "no column 'name'"),
        ("model.json cohort.csv -o model.json", 1, "overwrite the input"),
        ("cohort.csv", 1, "cohort.csv"),
        ("absent.json", 1, "absent.json"),
    ],
)
def test_refusals(fit, run, arguments, status, cause):
    assert cause in run("predict", *arguments.split()).refusal(status)


def test_given_survival_and_restricted_means(fit, predict, run, cohort):
    man = {"sex": "male", "bmi": 30}
    at = "--at", "sex=male", "--at", "bmi=30"
    found = predict(*at, "--times", "60", "--given", "40")
    assert_allclose(found[LIMITS], fit.predict(man, 60, given=40)[LIMITS])
    found = predict("cohort.csv", "--quantile", "0.05", "--given", "age")
    assert_allclose(found[LIMITS], fit.quantile(cohort, 0.05, given="age")[LIMITS])
    found = predict(*at, "--horizon", "60,70", "--versus", "sex=female")
    expected = fit.restricted_mean(man, [60, 70], versus={"sex": "female"})
    assert_allclose(found[LIMITS], expected[LIMITS])
    found = predict("cohort.csv", "--at", "bmi=30", "--horizon", "70", "--average")
    assert_allclose(found, fit.restricted_mean(cohort, 70, at={"bmi": 30}, average=True))
    assert "need --horizon" in run("predict", "model.json", *at, "--versus", "bmi=25").refusal(2)
    assert "need a FILE" in run("predict", "model.json", *at, "--given", "age").refusal(2)


def test_the_curve_of_a_term(run, predict):
    formula = "current_status(age, diabetes) ~ tv(sex)"
    assert run("fit", "cohort.csv", formula, "--save", "model.json").status == 0
    found = predict("--curve", "tv(sex)", "--times", "40,60")
    assert_allclose(found, cspl.fit(formula, "cohort.csv").smooth("tv(sex)", [40, 60]))
    assert "a FILE" in run("predict", "model.json", "cohort.csv", "--curve", "sex").refusal(2)
