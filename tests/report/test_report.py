"""What the report says, of good fits and of bad."""

import numpy as np
import pandas as pd
import pytest
from support.pages import Page

import cspl

pytest.importorskip("matplotlib")


@pytest.fixture
def page_of(tmp_path):
    def write(fit, *data, **options):
        fit.report(tmp_path / "report.html", *data, **options)
        return Page(tmp_path / "report.html")

    return write


@pytest.fixture(scope="module")
def trial():
    data = cspl.datasets.load("cosmesis")
    return cspl.fit("interval(left, right) ~ treatment", data), data


def survey(effect, n=1500):
    rng = np.random.default_rng(1)
    age, x = rng.uniform(1, 10, n), rng.uniform(-2, 2, n)
    return pd.DataFrame({"age": age, "x": x, "y": rng.exponential(8 / np.exp(effect(x))) < age})


def test_a_trial_has_both_arms_in_its_table_curves_and_values(page_of, trial):
    fit, data = trial
    page = page_of(fit, data, level=0.9)
    first, second = sorted(set(data.treatment))
    assert page.row(first) == ["46", "21", "1", "reference", ""]
    ratios = np.exp([fit.params.item(), *fit.conf_int(level=0.9).iloc[0]])
    assert page.row(second)[2:4] == [f"{ratios[0]:.2f}", "{:.2f} to {:.2f}".format(*ratios[1:])]
    assert all(word in page.pictures[0] for word in (first, second, "Model-free", "90%"))
    header, *_, values = [row for row in page.rows if row[0] in ("treatment", second)][-2:]
    at = fit.predict({"treatment": second}, float(header[1][3:]), "survival", 0.9)
    assert values[1] == "{:.0f} ({:.0f}\N{EN DASH}{:.0f})".format(*100 * at.iloc[0, 2:])
    assert "Liu Y, Lu M, McMahan CS" in page.text and "proportional hazards link" in page.text


def test_a_bent_effect_is_found_and_its_remedy_passes(page_of):
    data = survey(lambda x: x**2 - 1)
    page = page_of(cspl.fit("current_status(age, y) ~ x", data), data)
    assert page.row("Fit to the data")[0] == "Doubt"
    assert "Read this fit with care" in page.text and "try s(x)" in page.text
    page = page_of(cspl.fit("current_status(age, y) ~ s(x)", data), data)
    assert page.row("Fit to the data")[0] == "Passed" and "What to try next" not in page.text


def test_the_trials_crossing_curves_are_doubted_and_their_remedy_passes(page_of, trial):
    fit, data = trial
    page = page_of(fit, data)
    assert page.row("Constant effects")[0] == "Doubt" and "Try tv(treatment)" in page.text
    page = page_of(cspl.fit("interval(left, right) ~ tv(treatment)", data), data)
    assert "The checks found no fault" in page.text and "score test" not in page.text


def test_screening_and_failures_come_first(page_of):
    data = survey(lambda x: x, 300)
    data.loc[:9, "x"] = 999
    with pytest.warns(UserWarning) as caught:
        fit = cspl.fit("current_status(age, y) ~ x", data, max_iter=1)
    (slip,) = [str(own.message) for own in caught if own.category is cspl.DataWarning]
    text = page_of(fit, data).text
    assert text.index(slip) < text.index("Do not rely on this fit") < text.index("Estimates")


def test_without_data_the_page_says_what_it_lacks(page_of, trial):
    page = page_of(trial[0])
    assert page.row("Fit to the data")[0] == "Not run" and "need the data" in page.text
    assert "Not checked: fit to the data" in page.text


def test_arrays_need_their_response_and_weights(page_of):
    data, weights = survey(lambda x: x, 300), np.arange(300) % 2 + 1
    response = cspl.current_status(data.age, data.y)
    fit = cspl.fit_arrays(response, data.x, weights=weights)
    with pytest.raises(cspl.DataError, match="weights="):
        page_of(fit, {"z1": data.x}, response=response)
    page = page_of(fit, {"z1": data.x}, response=response, weights=weights)
    assert page.row("Subjects") == ["450"] and page.row("Fit to the data")[0] != "Not run"


def test_refusals_leave_no_file(trial, tmp_path):
    fit, data = trial
    data.to_csv(source := tmp_path / "trial.txt", index=False)
    for name, given, message in (
        ("a.html", data.iloc[1:], "data that was fitted"),
        ("a.html", data.assign(right=np.inf), "data that was fitted"),
        ("a.pdf", data, "print the page"),
        ("trial.txt", source, "overwrite its data"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.report(tmp_path / name, given)
    assert list(tmp_path.iterdir()) == [source]


def test_a_constant_force_of_infection_is_given_as_a_number(tmp_path):
    data = pd.DataFrame({"age": [5, 10, 20, 40], "positive": [950, 1810, 3300, 5510], "n": 10_000})
    fit = cspl.fit("current_status(age, positive, n) ~ 1", data, baseline="constant")
    fit.report(tmp_path / "report.html", data)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        "per 1,000 at risk per unit of age" in page and ">Constant<" in page and ">20.0 <" in page
    )


def test_the_events_are_counted_by_their_censoring(tmp_path):
    left, right = [0, 1, 2, 3, 4, 5], [2, 3, 2, 6, np.inf, np.inf]
    data = pd.DataFrame({"left": left, "right": right, "count": [7, 10, 4, 20, 9, 15]})
    cspl.fit("interval(left, right) ~ 1", data, weights="count").report(tmp_path / "a.html", data)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "4 known exactly; 30 between two inspections; 7 before the first inspection" in page
    assert ", median" not in page
