import base64
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import cspl

pytest.importorskip("matplotlib")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    @property
    def pictures(self):
        """The words in each picture. Anything but an embedded SVG fails to parse."""
        images = (link.removeprefix("data:image/svg+xml;base64,") for link in self.links)
        return ["".join(ElementTree.fromstring(base64.b64decode(i)).itertext()) for i in images]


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
    assert "Dropped 2 of" in page.text
    terms, forest, curves = page.pictures
    assert "s(bmi)" in terms
    assert label in forest
    assert "Prevalence" in curves


def test_report_without_covariates_shows_the_observed_prevalence(run):
    run("fit", "cohort.csv", "current_status(age, diabetes) ~ 1", "--report", "fit.html")
    assert "Nonparametric" in Page("fit.html").pictures[-1]


def test_report_of_interval_data(run):
    cspl.datasets.load("cosmesis").to_csv("visits.csv", index=False)
    formula = "interval(left, right) ~ strata(treatment)"
    assert run("fit", "visits.csv", formula, "--report", "fit.html").status == 0
    assert "Survival" in Page("fit.html").pictures[-1]


def test_report_of_checks(run):
    formula = "current_status(age, diabetes) ~ bmi"
    assert run("check", "cohort.csv", formula, "--report", "check.html").status == 0
    profile, residuals = Page("check.html").pictures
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
