import datetime
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cspl import DataError
from cspl._io import ReadOptions, read_table

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("python_calamine")

TABLE = [["age", "sex"], [12.5, "f"], [1.234, "m"]]
EXPECTED = {"age": [12.5, 1.234], "sex": ["f", "m"]}


@pytest.fixture
def workbook(tmp_path):
    def write(edit=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(book)
        book.save(tmp_path / "cohort.xlsx")
        return tmp_path / "cohort.xlsx"

    return write


@pytest.mark.parametrize("columns", [None, ["age", "sex"]])
@pytest.mark.parametrize(
    "sheets",
    [
        {"data": TABLE},
        {"notes": [["Read me"], ["Ages are in years"]], "empty": [], "data": TABLE},
        {"data": [["Survey"], [], *([None, *row] for row in TABLE)]},
        {"data": [["age ", "sex"], [" 12,5", "f\xa0"], [], [1.234, "m"]]},
    ],
    ids=["clean", "other sheets", "title and offset", "numbers as text"],
)
def test_the_table_is_found(workbook, sheets, columns):
    assert read_table(workbook(**sheets), columns).to_dict("list") == EXPECTED


def test_several_plausible_sheets_need_a_choice(workbook):
    path = workbook(first=TABLE[:2], second=TABLE)
    with pytest.raises(DataError, match="'first', 'second'.*--sheet first"):
        read_table(path, ["age"])
    for sheet in ("second", 2, "2"):
        assert read_table(path, options=ReadOptions(sheet=sheet)).to_dict("list") == EXPECTED
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_table(path, options=ReadOptions(sheet="secnd"))


def test_hidden_sheets_are_passed_over(workbook):
    path = workbook(lambda book: setattr(book["old"], "sheet_state", "hidden"), a=TABLE, old=TABLE)
    assert read_table(path).to_dict("list") == EXPECTED


def test_a_merged_cell_holds_for_all_its_rows(workbook):
    path = workbook(lambda book: book["data"].merge_cells("B2:B3"), data=TABLE)
    assert read_table(path)["sex"].tolist() == ["f", "f"]


def test_error_cells_are_missing(workbook):
    path = workbook(data=[*TABLE, ["#DIV/0!", "f"], ["#N/A", "m"]])
    assert_array_equal(read_table(path)["age"], [12.5, 1.234, np.nan, np.nan])


@pytest.mark.parametrize("stray", ["<5", datetime.date(2024, 5, 1), True])
def test_a_stray_cell_names_its_sheet_and_row(workbook, stray):
    with pytest.raises(DataError, match=f"'{stray}' .sheet 'data', row 6"):
        read_table(workbook(data=[[], [], *TABLE, [stray, "f"]]))


def test_opendocument(tmp_path):
    def cell(value):
        if isinstance(value, str):
            opening = '<table:table-cell office:value-type="string">'
            return f"{opening}<text:p>{value}</text:p></table:table-cell>"
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in TABLE)
    with zipfile.ZipFile(tmp_path / "cohort.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{rows}</table:table>')
    assert read_table(tmp_path / "cohort.ods").to_dict("list") == EXPECTED
