import sys
from pathlib import Path

import pytest
from support.pages import Page

import cspl

pytest.importorskip("matplotlib")


def test_report_is_self_contained_and_keeps_labels_as_text(run, cohort):
    label = "男<script>$x$</script>"
    data = cohort.replace({"male": label}).assign(bmi=cohort.bmi.mask(cohort.index < 2))
    data.to_csv("cohort.csv", index=False)
    formula = "current_status(age, diabetes) ~ sex + s(bmi)"
    status, _, err = run("fit", "cohort.csv", formula, "--report", "fit.html")
    assert (status, len(err.splitlines())) == (0, 1)
    page = Page("fit.html")
    assert "table" in page.tags
    assert not page.tags & {"script", "link", "iframe"}
    assert label in page.text
    assert "2 dropped for missing values in bmi" in page.text
    curves, hazard, _, smooth, *residuals = page.pictures
    assert all(word in curves for word in (label, "Prevalence", "Model-free estimate"))
    assert "Hazard" in hazard and "s(bmi)" in smooth and "Cumulative residual" in residuals[0]


def test_the_command_writes_the_page_that_the_method_does(run):
    formula, more = "current_status(age, diabetes) ~ bmi", ("--by", "sex", "--title", "Diabetes")
    assert run("fit", "cohort.csv", formula, "--report", "command.html", *more).status == 0
    cspl.fit(formula, "cohort.csv").report("method.html", "cohort.csv", by="sex", title="Diabetes")
    assert Path("command.html").read_bytes() == Path("method.html").read_bytes()
    assert "Prevalence by sex" in Page("command.html").text
    assert "need --report" in run("fit", "cohort.csv", formula, *more).refusal(2)


def test_report_of_checks(run):
    formula = "current_status(age, diabetes) ~ bmi"
    assert run("check", "cohort.csv", formula, "--report", "check.html").status == 0
    profile, residuals, *_ = Page("check.html").pictures
    assert "Likelihood-ratio statistic" in profile
    assert "Cumulative residual" in residuals


def test_demo_prints_the_summary_and_draws(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "cspl: Wrote cspl-demo.png\n")
    assert "reference" in out
    assert Path("cspl-demo.png").read_bytes().startswith(b"\x89PNG")


def test_demo_without_matplotlib_says_how_to_get_the_figure(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, out, err = run("demo")
    assert status == 0
    assert "reference" in out
    assert "[plot]" in err
    assert not Path("cspl-demo.png").exists()
