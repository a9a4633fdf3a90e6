"""Every file is written whole or not at all, in the format that its name says."""

import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cspl
from cspl import DataError

FORMULA = "current_status(age, diabetes) ~ bmi"
FIT = ("fit", "cohort.csv", FORMULA)
TEXTS = ["=1+1", "#N/A", "007", "<b>&_%", "http://example.org", "a\x01b"]


@pytest.fixture
def predict(run):
    run(*FIT, "--save", "m.json")
    pd.DataFrame({"id": TEXTS, "bmi": range(20, 26)}).to_csv("new.csv", index=False)
    return lambda *more: run("predict", "m.json", "new.csv", "--keep=id", "--times=30,40", *more)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    "command",
    [
        (*FIT, "-o", "old.csv"),
        (*FIT, "-o", "old.xlsx"),
        (*FIT, "--save", "old.json"),
        ("fit", "cohort.csv", "current_status(age, diabetes) ~ 1", "--report", "old.html"),
        ("npmle", "cohort.csv", "current_status(age, diabetes) ~ 1", "--figure", "old.svg"),
    ],
)
def test_a_failed_write_leaves_the_earlier_file(run, monkeypatch, command, failure):
    def fail(descriptor):
        raise failure

    Path(command[-1]).write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    assert run(*command).status == (1 if isinstance(failure, OSError) else 130)
    assert Path(command[-1]).read_text() == "earlier"
    assert sorted(os.listdir()) == ["cohort.csv", command[-1]]


@pytest.mark.skipif(os.name != "posix", reason="links, modes and devices")
def test_links_modes_and_devices_are_kept(run):
    Path("real.csv").touch(0o600)
    os.symlink("real.csv", "link.csv")
    assert run(*FIT, "-o", "link.csv").status == run(*FIT, "-o", os.devnull).status == 0
    assert Path("link.csv").is_symlink() and Path(os.devnull).is_char_device()
    assert Path("real.csv").stat().st_mode & 0o777 == 0o600
    assert pd.read_csv("real.csv")["term"].tolist() == ["bmi"]


def test_a_workbook_has_numbers_and_keeps_text_as_text(predict):
    openpyxl = pytest.importorskip("openpyxl")
    assert predict("-o", "out.XLSX").status == 0
    with open("out.XLSX", "rb") as stream:
        header, *rows = openpyxl.load_workbook(stream).active
    assert [cell.value for cell in header][:4] == ["row", "id", "time", "estimate"]
    assert [row[1].value for row in rows[::2]] == [*TEXTS[:-1], "a\\x01b"]
    assert {(row[1].data_type, row[1].hyperlink) for row in rows} == {("s", None)}
    expected = cspl.load("m.json").predict("new.csv", [30, 40])["estimate"]
    assert_allclose([row[3].value for row in rows], expected, rtol=1e-15)


def test_the_other_formats(predict, run):
    expected = cspl.load("m.json").predict("new.csv", [30, 40])["estimate"]
    for name in ("a.tsv", "a.csv.gz", "a.parquet", "a.html", "a.tex"):
        assert predict("-o", name).status == 0
    assert_allclose(pd.read_csv("a.tsv", sep="\t")["estimate"], expected)
    assert gzip.decompress(Path("a.csv.gz").read_bytes()).startswith(b"row,id,time")
    assert pd.read_parquet("a.parquet")["id"][::2].tolist() == TEXTS
    html, latex = Path("a.html").read_text(), Path("a.tex").read_text()
    assert html.startswith("<!DOCTYPE html>") and ">&lt;b&gt;&amp;_%</td>" in html
    assert latex.startswith(r"\begin{tabular}") and r"\textless{}b\textgreater{}\&\_\%" in latex
    assert f"{expected[0]:.6g}" in html and f"{expected[0]:.6g}" in latex
    run(*FIT, "-o", "fit.tex")
    assert Path("fit.tex").read_text() == cspl.load("m.json").summary().as_latex() + "\n"


@pytest.mark.parametrize(
    "more", [("-o", "a.docx"), ("--report", "a.pdf"), ("--output-format=xlsx",)]
)
def test_a_format_that_cannot_be_written_is_refused_before_the_fit(run, more):
    run("fit", "absent.csv", FORMULA, *more).refusal(2)
    assert os.listdir() == ["cohort.csv"]


def test_streamed_predictions_are_those_made_at_once(predict, monkeypatch):
    Path("new.csv").write_text(Path("new.csv").read_text() + "é,30\n", "utf-8")
    predict("-o", "whole.csv", "--simultaneous")
    monkeypatch.setattr("cspl._cli.predict._LINES_AT_ONCE", 4)
    monkeypatch.setattr("cspl._cli.predict.require_memory", None)
    assert predict("-o", "streamed.csv", "--simultaneous").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("streamed.csv"), pd.read_csv("whole.csv"), rtol=1e-12)
    assert Path("streamed.csv").read_bytes().startswith(b"\xef\xbb\xbfrow")
    Path("new.csv").write_text(Path("new.csv").read_text("utf-8") + "z,inf\n", "utf-8")
    assert "row 7, counting from 0" in predict("--output-format=csv").refusal()


def test_enormous_requests_are_refused_at_once(run, predict, cohort, monkeypatch):
    model, many = cspl.load("m.json"), {"bmi": np.full(10**6, 25.0)}
    for attempt in (
        lambda: model.predict(many, np.linspace(20, 60, 10**6)),
        lambda: model.quantile(many, np.linspace(0.1, 0.9, 10**6)),
    ):
        with pytest.raises(
            DataError, match="1,000,000,000,000 predictions are too many: the limit"
        ):
            attempt()
    with pytest.raises(ValueError, match="at most 10,000,000"):
        cspl.bootstrap(FORMULA, cohort, n_boot=10**10)
    assert "at most 10,000,000" in run("check", *FIT[1:], "--n-sim", str(10**10)).refusal(2)
    monkeypatch.setattr("cspl._limits._memory", lambda: 1 << 29)
    with pytest.raises(DataError, match="draws are too many: the limit in 0.5 GiB"):
        cspl.bootstrap(FORMULA, cohort, n_boot=10**7)
    with pytest.raises(DataError, match="simulations are too many"):
        model.goodness_of_fit(cohort, 10**7)
    times = ",".join(map(str, range(1, 1001)))
    assert "which is streamed" in run("predict", "m.json", "cohort.csv", "--times", times).refusal()
