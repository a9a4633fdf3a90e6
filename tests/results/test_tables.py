"""Factors' headings, reference levels, counts and labels, in each format."""

import pickle
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import cspl

RESPONSE = "current_status(age, diabetes) ~ "


@pytest.fixture(scope="module")
def people():
    return cspl.datasets.load("nhanes").iloc[::3].reset_index(drop=True)


def counts(fit, term, key="terms"):
    (found,) = [own for own in fit.summary().as_dict()[key] if own["label"] == term]
    return {own["level"]: [own["subjects"], own["events"]] for own in found["levels"]}


def crosstab(data, column, events="diabetes"):
    table = data.groupby(column, observed=True)[events].agg(["size", "sum"])
    return {str(level): row for level, row in zip(table.index, table.values.tolist(), strict=True)}


def test_each_level_has_the_subjects_and_events_that_were_fitted(people):
    data = people.assign(bmi=people.bmi.mask(people.index < 50), old=1 * (people.age > 60))
    with pytest.warns(UserWarning, match="Dropped 50"):
        fit = cspl.fit(RESPONSE + "C(race, Treatment('White')) + old + bmi + strata(sex)", data)
    used = data.dropna()
    assert counts(fit, "race") == crosstab(used, "race")
    assert counts(fit, "Baseline (eta) by sex", "curves") == crosstab(used, "sex")
    assert counts(fit, "old") == crosstab(used, "old")
    assert counts(fit, "bmi") == {"": [None, None]}
    assert re.search(r"^  White +[\d,]+ +\d+ +1 +reference$", str(fit.summary()), re.M)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_every_form_of_the_data_gives_the_same_counts(people, tmp_path):
    people = people.assign(left=people.age * (1 - people.diabetes), w=1.0 + people.index % 7)
    people["right"] = people.age.astype(float).where(people.diabetes == 1, np.inf)
    rhs, columns = "sex + race", ["age", "sex", "race"]
    cells = people.groupby(columns).diabetes.agg(["size", "sum"]).add_prefix("n_").reset_index()
    equal = people.groupby([*columns, "diabetes"]).size().rename("n").reset_index()
    people.to_parquet(tmp_path / "people.parquet", row_group_size=500)
    fits = [
        cspl.fit(f"current_status(age, n_sum, n_size) ~ {rhs}", cells),
        cspl.fit(RESPONSE + rhs, equal, weights="n"),
        cspl.fit(f"interval(left, right) ~ {rhs}", people),
        cspl.fit(RESPONSE + rhs, people, survey=cspl.Survey("w")),
        cspl.fit(RESPONSE + rhs, tmp_path / "people.parquet", memory=0),
    ]
    for fit in fits:
        assert [counts(fit, name) for name in columns[1:]] == [
            crosstab(people, name) for name in columns[1:]
        ]
    assert "without the survey's weights" in " ".join(str(fits[3].summary()).split())


def test_a_heading_has_the_wald_test_of_its_term(people):
    fit = cspl.fit(RESPONSE + "sex * race", people.assign(home=people.index // 3), cluster="home")
    terms = fit.summary().as_dict()["terms"]
    assert [term["term"] for term in terms] == ["sex", "race", "sex:race"]
    for term in terms:
        assert term["pvalue"] == pytest.approx(fit.wald_test(term["term"]).pvalue)
    men = crosstab(people[people.sex == "male"], "race")
    assert counts(fit, terms[2]["label"]) == {f"male, {r}": men[r] for r in [*men][1:]}


def test_other_contrasts_have_no_reference_and_no_counts(people):
    fit = cspl.fit(RESPONSE + "C(race, Sum) + poly(bmi, 2)", people)
    text = str(fit.summary())
    assert "sum contrast Black" in text and "degree 2" in text and "reference" not in text
    assert set(map(tuple, counts(fit, "race").values())) == {(None, None)}


@pytest.mark.parametrize(("suffix", "writer"), [(".dta", "write_dta"), (".sav", "write_sav")])
def test_variable_labels_come_from_the_file_and_are_saved(people, tmp_path, suffix, writer):
    write, path = getattr(pytest.importorskip("pyreadstat"), writer), tmp_path / f"study{suffix}"
    data = people[["age", "diabetes", "bmi"]].assign(sex=1 + (people.sex == "male"))
    labels = {"sex": "Sex at birth", "bmi": "Body mass index"}
    write(data, path, column_labels=labels, variable_value_labels={"sex": {1: "Woman", 2: "Man"}})
    fit = cspl.fit(RESPONSE + "sex + s(log(bmi))", path)
    fit.save(tmp_path / "model.json")
    for summary in (fit.summary(), cspl.load(tmp_path / "model.json").summary()):
        assert re.search(r"^Sex at birth .*\n  Woman .* reference\n  Man ", str(summary), re.M)
        assert "\ns(log(Body mass index))" in str(summary)
        assert list(summary.as_frame().index) == ["sex[T.Man]"]


def test_all_formats_show_one_table(people, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    data = people.copy()
    data.attrs["labels"] = {"race": "=Race & <origin>"}
    fit = cspl.fit(RESPONSE + "race + bmi", data)
    summary = fit.summary()
    table = ElementTree.fromstring(summary.as_html()).findall("table")[1]
    rows = [["".join(cell.itertext()) for cell in row] for row in table.iter("tr")]
    assert [row[0] for row in rows] == ["Term", "=Race & <origin>", *sorted({*data.race}), "bmi"]
    lines = [" ".join(line.split()) for line in str(summary).splitlines()]
    assert all(" ".join(filter(None, row)) in lines for row in rows)
    assert r"\quad " + " & ".join(rows[2]) + r" \\" in summary.as_latex()

    summary.to_excel(path := tmp_path / "table.xlsx")
    pd.testing.assert_frame_equal(
        pd.read_excel(path, index_col=0, engine="openpyxl"), summary.as_frame()
    )
    cells = {row[0].value: row for row in openpyxl.load_workbook(path).active.iter_rows()}
    assert cells[rows[1][0]][0].data_type == "s"
    assert [cell.value for cell in cells["White"][1:3]] == crosstab(data, "race")["White"]
    assert cells["White"][3].value == pytest.approx(np.exp(fit.params["race[T.White]"]), 1e-12)
    with pytest.raises(ValueError, match=r"\.xlsx"):
        summary.to_excel(tmp_path / "table.csv")
