import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import cspl


def every_format(summary):
    frames = summary.as_frame().to_csv(), summary.smooths.to_csv()
    return str(summary), summary.as_html(), summary.as_latex(), str(summary.as_dict()), *frames


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize(("link", "ratio"), [("ph", "hazard_ratio"), (1, "odds_ratio")])
def test_ratios_are_the_exponentials_of_the_fits_intervals(diabetes, link, ratio):
    fit = diabetes("sex + race + s(bmi)", link=link)
    summary, bounds = fit.summary(0.9), fit.conf_int(level=0.9)
    frame = summary.as_frame()
    expected = np.c_[fit.params, fit.bse, fit.pvalues, bounds]
    np.testing.assert_allclose(frame[["estimate", "se", "pvalue", "lower", "upper"]], expected)
    ratios = np.exp(np.c_[fit.params, bounds])
    np.testing.assert_allclose(frame[[ratio, f"{ratio}_lower", f"{ratio}_upper"]], ratios)
    assert re.search(r" male \S+ \S+ {:.3f} {:.3f} to {:.3f} ".format(*ratios[0]), words(summary))
    assert f"{ratio.replace('_', ' ').capitalize()} 90% CI" in words(summary)
    assert f"AIC {fit.aic:,.2f}" in words(summary)
    assert summary.smooths["edf"].to_dict() == fit.edf.to_dict()
    assert repr(summary) == summary.as_text() and summary._repr_html_() == summary.as_html()
    assert not any("warning," in text or "CONVERGED" in text for text in every_format(summary))


@pytest.mark.parametrize("link", ["probit", 0.5, "estimate"])
@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_other_links_have_no_ratio(diabetes, link):
    summary = diabetes("sex", link=link).summary()
    assert not re.search(r"\bratio|_ratio", str(summary) + summary.as_frame().to_csv())
    assert ("profile CI" in words(summary)) == (link == "estimate")


def test_a_bad_fit_says_so_in_every_format(unconverged, separated):
    assert all("NOT CONVERGED" in text for text in every_format(unconverged.summary()))
    assert all("SEPARATED by rare" in text for text in every_format(separated.summary()))
    json.dumps(separated.summary().as_dict(), allow_nan=False)


def test_a_model_with_no_terms(diabetes):
    summary = diabetes("1").summary()
    assert summary.as_frame().shape == (0, 9) and list(summary.smooths.index) == ["eta"]
    assert all("Term" not in text for text in every_format(summary))


def test_dropped_rows_and_the_time_scale_are_explained(diabetes, nhanes):
    data = nhanes.assign(age=nhanes["age"] - 30, w=nhanes.index >= 5)
    data["bmi"] = data["bmi"].mask(data.index.isin([10, 11]))
    with pytest.warns(UserWarning, match="Dropped 2"):
        text = words(diabetes("bmi", data.astype({"w": float}), weights="w").summary())
    assert f"{len(data) - 7:,} used; 2 dropped for missing values in bmi; 5 dropped" in text
    assert "identity (not log, because" in text
    assert "because" not in words(diabetes("bmi", method="published").summary())


def test_designs_are_described(diabetes, nhanes):
    data = nhanes.assign(psu=nhanes.index % 40, area=nhanes.index % 4, w=1 + nhanes.index % 3)
    assert "40 clusters, 39 df" in words(diabetes("sex", data, cluster="psu").summary())
    fit = diabetes("sex + s(bmi)", data, survey=cspl.Survey("w", "psu", "area"))
    summary = fit.summary()
    assert "40 PSUs in 4 strata, 36 df" in words(summary)
    assert "AIC" not in words(summary) and summary.as_dict()["llf"] is None
    np.testing.assert_allclose(summary.as_frame()[["lower", "upper"]], fit.conf_int())


def test_test_error_entry_and_a_binding_constraint_are_noted():
    counts = {"t": [1, 2, 3, 4, 5, 6], "pos": [10, 30, 60, 50, 40, 35], "n": [100] * 6}
    text = words(cspl.fit("current_status(t, pos, n, sensitivity=0.95) ~ 1", counts).summary())
    assert "constraint binds on eta" in text and "Test error" in text and "Subjects 600" in text
    data = cspl.simulate(seed=1, visits=3).eval("entry = 0.1 * (left > 1)")
    text = words(cspl.fit("interval(left, right, entry) ~ z1", data, smoothing=np.inf).summary())
    assert "Delayed entry" in text and "binds" not in text


def test_a_covariate_in_small_units_keeps_its_digits(diabetes, nhanes):
    summary = diabetes("tiny", nhanes.assign(tiny=nhanes["bmi"] * 1e5)).summary()
    row = re.search(r"^tiny +(\S+) +(\S+) to (\S+) +(\S+)", str(summary), re.MULTILINE)
    ratio, lower, upper, coefficient = map(float, row.groups())
    assert 1 < lower < ratio < upper
    assert coefficient == pytest.approx(summary.as_frame()["estimate"].item(), rel=0.05)


def test_labels_stay_text(diabetes, nhanes):
    label = "z<b>&$x$ \\input{y}_%#^~\x1b[2J\n\u202e"
    data = nhanes.assign(g=np.where(nhanes["sex"] == "male", label, "a"))
    summary = diabetes("g", data).summary()
    assert all(line.isprintable() for line in str(summary).split("\n"))
    page = ElementTree.fromstring(summary.as_html())
    assert page.find(".//b") is None and "z<b>&$x$ \\input{y}" in "".join(page.itertext())
    row = next(line for line in summary.as_latex().split("\n") if line.startswith(r"\quad z"))
    assert "\\input" not in row
    assert not re.search(r"(?<!\\)[$%#_^~&<>]", row.split(" & ")[0])
    assert summary.as_frame().index[0] == f"g[T.{label}]"


def test_the_level_is_checked(diabetes):
    with pytest.raises(ValueError, match="level"):
        diabetes("1").summary(95)
