"""Numbers, labels and missing values: the right value, or an error that settles it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cspl import DataError
from cspl._io import ReadOptions, read_table


@pytest.fixture
def column(save):
    def read(cells, delimiter=",", encoding="utf-8", known=None, stated=None, **options):
        rows = [f"id{delimiter}x", *(f'{i}{delimiter}"{cell}"' for i, cell in enumerate(cells))]
        path = save("\n".join(rows).encode(encoding))
        options = ReadOptions.from_mapping({**options, "encoding": stated})
        return read_table(path, ["x"], options=options, **({known: ["x"]} if known else {}))["x"]

    return read


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", ".", ".a", "-", "?", "NULL", "#DIV/0!"])
def test_spellings_of_missing_among_numbers(column, word):
    assert_array_equal(column(["1.5", word, "2"]), [1.5, np.nan, 2])


def test_words_that_can_be_categories_stay_categories(column):
    labels = column(["None", "Mild", "NA", "-", "missing", "Inf"])
    assert labels.isna().tolist() == [False, False, True, False, False, False]
    assert column(["EU", "NA"], not_missing="NA").tolist() == ["EU", "NA"]


def test_none_among_numbers_is_missing_with_a_warning(column):
    with pytest.warns(UserWarning, match="not as 0"):
        assert_array_equal(column(["1", "None"]), [1, np.nan])


def test_stated_missing_values(column):
    values = column(["-99.0", "3", "refused"], na_values=[-99, "refused"])
    assert_array_equal(values, [np.nan, 3, np.nan])


def test_infinities(column):
    assert column(["Inf", "-inf", "\u221e", "1"]).tolist() == [np.inf, -np.inf, np.inf, 1]


def test_truth_values(column):
    assert column(["TRUE", "false"]).dtype == bool
    assert column(["True", "", "False"]).isna().tolist() == [False, True, False]
    assert column(["True", "False"], known="numeric").dtype == np.int64


@pytest.mark.parametrize("position", [0, 450, 899])
def test_one_censored_value_is_an_error_and_not_a_factor(column, position):
    cells = [str(i / 8) for i in range(900)]
    cells[position] = "<5"
    with pytest.raises(DataError, match=rf"'x' .* '<5' \(line {position + 2}\).*--categorical x"):
        column(cells)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["<5"] * 90 + ["6", "7"], "holds numbers, but also '<5'"),
        ([f"{i}.5%" for i in range(20)], "units or signs"),
        ([f"{i} kg" for i in range(20)], "units or signs"),
        (["1.5", "2.5", "3,5"], "decimal mark '.', but holds '3,5' .line 4"),
        (["1_000", "2", "3"], "1_000"),
        (["0x10", "2", "3"], "0x10"),
    ],
)
def test_measurements_in_disguise(column, cells, cause):
    with pytest.raises(DataError, match=cause):
        column(cells)


def test_a_numeric_column_refuses_words(column):
    with pytest.raises(DataError, match="must be numeric, but holds 'old'"):
        column(["old", "young"], known="numeric")


def test_labels_may_look_like_numbers(column):
    assert column(["<5", "5-9", "10+"]).tolist() == ["<5", "5-9", "10+"]
    assert column(["1", "2", "3+"], known="categorical").tolist() == ["1", "2", "3+"]
    assert column(["01", "1"], known="categorical").tolist() == ["01", "1"]
    assert column(["10", "2"], known="categorical").tolist() == [10, 2]
    assert column(["10", "2"], categorical="x").cat.categories.tolist() == ["2", "10"]


def test_long_identifiers_are_not_merged_by_rounding(column):
    with pytest.warns(UserWarning, match="too long"):
        assert column(["90071992547409921", "90071992547409922"]).nunique() == 2


def test_lookalike_labels_are_pointed_out(column):
    with pytest.warns(UserWarning, match="'male' and 'male.'"):
        column(["male", "male.", "female"])


@pytest.mark.parametrize(("mark", "delimiter"), [(",", ","), (",", ";"), (".", ";"), (",", "\t")])
def test_an_ambiguous_number_names_the_options_that_settle_it(column, mark, delimiter):
    cells = ["12", f"1{mark}234"]
    with pytest.raises(DataError) as caught:
        column(cells, delimiter)
    for part in (cells[1], "line 3", f'read={{"decimal": "{mark}"}}', f"--thousands {mark}"):
        assert part in str(caught.value)
    assert column(cells, delimiter, decimal=mark).tolist() == [12, 1.234]
    assert column(cells, delimiter, thousands=mark).tolist() == [12, 1234]


def test_columns_that_disagree_settle_nothing(save):
    with pytest.raises(DataError, match="ambiguous"):
        read_table(save('n,visits,age\n"1,234","1,2",3.5\n'), ["n"])
    assert read_table(save("n;age\n1,234;3,5\n"), ["n"])["n"].tolist() == [1.234]


def test_other_numbers_settle_the_mark(column):
    assert column(["1,234", "0,125"], ";").tolist() == [1.234, 0.125]
    assert column(["1,234", "2,000,000"]).tolist() == [1234, 2e6]
    assert column(["1.234", "12"]).tolist() == [1.234, 12]
    with pytest.raises(DataError, match="ambiguous"):
        column(["1,234", "0.5"])


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Genève", "cp1252"), ("Sí", "cp1252"), ("Conceição", "cp1252"), ("Łódź", "cp1250")],
)
def test_latin_text_is_read_as_western_with_a_warning(column, label, encoding):
    with pytest.warns(UserWarning, match="Western European.*--encoding cp1252"):
        read = column(["Bern", label], encoding=encoding)
    assert read.tolist() == ["Bern", label.encode(encoding).decode("cp1252")]
    assert column(["Bern", label], encoding=encoding, stated=encoding).tolist() == ["Bern", label]


@pytest.mark.parametrize(("label", "encoding"), [("Тверь", "cp1251"), ("男", "gbk")])
def test_the_code_page_of_another_script_must_be_named(column, label, encoding):
    with pytest.raises(DataError, match="line 3.*--encoding"):
        column(["Bern", label], encoding=encoding)
    assert column(["Bern", label], encoding=encoding, stated=encoding).tolist() == ["Bern", label]
