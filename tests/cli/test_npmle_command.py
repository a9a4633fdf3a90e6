import json
from pathlib import Path

import pandas as pd
import pytest

import cspl

FORMULA = "current_status(age, diabetes) ~ sex"


def test_it_reports_what_the_library_gives(run, cohort):
    fit = cspl.npmle(FORMULA, cohort)
    text = run("npmle", "cohort.csv", FORMULA, "--save", "fit.json")
    assert text.status == 0 and fit.summary() in text.out and str(fit.logrank()) in text.out
    assert cspl.load("fit.json").llf == fit.llf
    assert "cspl npmle" in run("predict", "fit.json").refusal()

    choices = "--scores", "finkelstein", "--variance", "permutation", "--output-format", "json"
    record = json.loads(run("npmle", "cohort.csv", FORMULA, *choices).out)
    assert record["logrank"]["pvalue"] == fit.logrank("finkelstein", variance="permutation").pvalue
    assert record["intervals"][-1]["right"] == "inf"


def test_curves_and_their_figure(run, cohort):
    pytest.importorskip("matplotlib")
    choices = "--times", "50,70", "--kind", "survival", "--given", "40", "--figure", "curves.png"
    assert run("npmle", "cohort.csv", FORMULA, *choices, "-o", "curves.csv").status == 0
    expected = cspl.npmle(FORMULA, cohort).predict(times=[50, 70], kind="survival", given=40)
    pd.testing.assert_frame_equal(pd.read_csv("curves.csv"), expected, check_dtype=False)
    assert Path("curves.png").read_bytes().startswith(b"\x89PNG")


def test_failures_have_their_status(run):
    cspl.datasets.load("cosmesis").to_csv("trial.csv", index=False)
    one = "npmle", "trial.csv", "interval(left, right) ~ 1"
    assert run(*one, "--max-iter", "1").status == 3
    assert "two groups" in run(*one, "--scores", "sun").refusal()
    assert "--times" in run(*one, "--given", "3").refusal(2)
    assert "overwrite the input" in run(*one, "--save", "trial.csv").refusal()
