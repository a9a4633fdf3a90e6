import io
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cspl

FORMULA = "current_status(age, diabetes) ~ sex + s(bmi)"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_text_is_the_summary(run, cohort):
    status, out, err = run("fit", "cohort.csv", FORMULA, "--level", "0.9")
    assert (status, err) == (0, "")
    assert out.strip() == cspl.fit(FORMULA, cohort).summary(0.9).as_text().strip()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--link po --knots 4 --jobs 1", {"link": "po", "knots": 4}),
        ("--link 0.5 --knots 30,50", {"link": 0.5, "knots": [30, 50]}),
        ("--link estimate", {"link": "estimate"}),
        ("--knots eta=3 --knots bmi=25,30", {"knots": {"eta": 3, "bmi": [25, 30]}}),
        ("--method published --smoothing 2,30", {"method": "published", "smoothing": [2, 30]}),
        ("--smoothing s(bmi)=inf", {"smoothing": {"bmi": np.inf}}),
        ("--penalty-order 1 --time-scale identity", {"penalty_order": 1, "time_scale": "identity"}),
        ("--weights n --tol 1e-3", {"weights": "n", "tol": 1e-3}),
        ("--cluster home", {"cluster": "home"}),
        (
            "--survey-weights n --survey-psu home --survey-strata race --survey-single-psu adjust",
            {"survey": cspl.Survey("n", "home", "race", single_psu="adjust")},
        ),
    ],
)
def test_options_reach_the_library(run, cohort, flags, options):
    data = cohort.assign(n=1 + cohort.index % 3, home=cohort.index // 4)
    data.to_csv("design.csv", index=False)
    status, out, err = run("fit", "design.csv", FORMULA, "--output-format", "csv", *flags.split())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        expected = cspl.fit(FORMULA, data, **options).summary().as_frame()
    assert (status, err) == (0, "".join(f"cspl: warning: {w.message}\n" for w in caught))
    found = pd.read_csv(io.StringIO(out), index_col="term")
    assert list(found.index) == list(expected.index)
    assert_allclose(found[expected.columns], expected, rtol=1e-9)


def test_reader_options_and_streamed_parquet_give_the_same_fit(run, cohort):
    pytest.importorskip("pyarrow")
    clean = run("fit", "cohort.csv", FORMULA).out
    text = "note;x\n" + cohort.to_csv(sep=";", decimal=",", index=False)
    Path("odd.txt").write_text(text, encoding="cp1252")
    flags = "--format csv --encoding cp1252 --delimiter ; --decimal , --header-row 2"
    assert run("fit", *flags.split(), "odd.txt", "--numeric", "bmi", FORMULA).out == clean
    cohort.to_parquet("cohort.parquet")
    assert run("fit", "cohort.parquet", FORMULA, "--memory", "1GB").out == clean
    assert "memory" in run("fit", "cohort.parquet", FORMULA, "--memory", "lots").refusal()


def test_warnings_are_single_lines_and_reach_the_json(run, cohort):
    cohort.assign(bmi=cohort.bmi.mask(cohort.index < 3, 999)).to_csv("gaps.csv", index=False)
    status, out, err = run("fit", "gaps.csv", FORMULA, "--na-values", "999", "-o", "fit.json")
    (message,) = strict(Path("fit.json").read_text())["warnings"]
    assert (status, out, err) == (0, "", f"cspl: warning: {message}\n")
    assert message.startswith("Dropped 3 of")
    flags = ("--na-values", "999", "--missing", "raise")
    assert "rows 0, 1, 2" in run("fit", "gaps.csv", FORMULA, *flags).refusal()


def test_json_stays_strict_with_infinite_smoothing(run):
    outcome = run("fit", "cohort.csv", FORMULA, "--smoothing", "inf", "--output-format", "json")
    assert "sex[T.male]" in json.dumps(strict(outcome.out))


def test_progress_goes_to_standard_error(run):
    quiet, shown = (run("fit", "cohort.csv", FORMULA, f) for f in ("--no-progress", "--progress"))
    assert (quiet.err, quiet.out) == ("", shown.out)
    assert "Fitting" in shown.err


def test_unconverged_fit_has_its_own_status_everywhere(run):
    status, out, err = run("fit", "cohort.csv", FORMULA, "--max-iter", "1", "--save", "m.json")
    assert status == 3
    assert "did not converge" in err
    assert "NOT CONVERGE" in out.upper()
    status, _, err = run("predict", "m.json", "--at", "sex=male", "--at", "bmi=30")
    assert status == 3
    assert "did not converge" in err
    assert run("check", "cohort.csv", FORMULA, "--max-iter", "1").status == 3


def test_check_reports_the_profile_and_the_goodness_of_fit(run, cohort):
    flags = ("--link", "po", "--n-sim", "200", "--seed", "4", "--level", "0.9")
    profile = cspl.profile_link(FORMULA, cohort)
    fit = cspl.fit(FORMULA, cohort, link="po")
    goodness, constancy = fit.goodness_of_fit(cohort, 200, 4), fit.test_proportionality(cohort)
    text = run("check", "cohort.csv", FORMULA, *flags).out
    assert all(str(part) in text for part in (profile, goodness, "90% interval", "tested is po"))
    assert str(constancy) in text
    found = strict(run("check", "cohort.csv", FORMULA, *flags, "--output-format", "json").out)
    limits = [float(found["link"][end]) for end in ("lower", "upper")]
    assert limits == pytest.approx(profile.conf_int(level=0.9))
    assert found["goodness_of_fit"]["pvalue"] == goodness.pvalue
    assert found["proportionality"]["pvalue"] == pytest.approx(constancy.pvalue)
    assert run("check", "cohort.csv", FORMULA, *flags, "-o", "tests.csv").status == 0
    expected = [profile.p_ph, profile.p_po, *goodness.pvalues, goodness.pvalue]
    expected += [*constancy.pvalues, constancy.pvalue]
    assert_allclose(pd.read_csv("tests.csv").pvalue[1:], expected)


def test_check_of_interval_data_covers_the_link_and_the_fit(run):
    cspl.datasets.load("cosmesis").to_csv("visits.csv", index=False)
    status, out, _ = run("check", "visits.csv", "interval(left, right) ~ treatment")
    assert status == 0
    assert "alpha" in out
    assert "time by treatment" in out


def test_a_plain_fit_imports_no_large_library_but_pandas(run):
    script = (
        "import sys; from cspl._cli import main; main(); "
        "sys.exit(', '.join({'scipy', 'formulaic', 'matplotlib'} & set(sys.modules)) or None)"
    )
    formula = "current_status(age, diabetes) ~ C(bmi // 30) + sex + s(bmi)"
    command = [sys.executable, "-c", script, "fit", "cohort.csv", formula]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "reference" in done.stdout
