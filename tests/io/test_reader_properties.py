"""Properties of the reader over generated tables and generated damage."""

import contextlib
import csv
import io
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from cspl import DataError
from cspl._io import ReadOptions, delimited, read_table, regular

LABELS = ["a", "None", "x y", "b,c", "d;e", 'say "hi"', "1.5 to 2", "é", "北"]
ODD_CELLS = [
    *("", "NA", ".", "-", "1", "2.5", "2,5", "1.234", "1,234", " 3", "+4", "1e3", "inf", "-0"),
    *("a", "x", "true", "<5", "Total", '"', '"a"', '"1,5"', '5"', ' "b"', "\xa0", "9" * 17),
]
PARSERS = [regular._parse_with_arrow, regular._parse_with_pandas]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("generated") / "table.csv"


def parsing_with(parser):
    return mock.patch.multiple(regular, _parse_with_arrow=parser, _parse_with_pandas=parser)


def outcome(path, columns):
    """The frame and the warnings, or the error's message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame = read_table(path, columns)
        except DataError as error:
            return str(error)
    return (
        repr(frame.to_dict("list")),
        list(map(str, frame.dtypes)),
        {str(w.message) for w in caught},
    )


@settings(max_examples=100)
@given(
    rows=st.lists(st.tuples(st.floats(), st.integers(-(10**9), 10**9), st.sampled_from(LABELS))),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], [["A survey, of 2019"], []]]),
)
def test_any_table_in_any_dialect_comes_back_exactly(
    path, rows, delimiter, decimal, encoding, quoting, line_end, title
):
    rows = [(0.5, 0, "a"), *rows]  # One number that shows the decimal mark beyond doubt.
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=line_end)
    writer.writerows([*title, ["x", "k", "label"]])
    writer.writerows((repr(x).replace(".", decimal), k, label) for x, k, label in rows)
    path.write_bytes(text.getvalue().encode(encoding))
    x, k, label = zip(*rows, strict=True)
    expected = pd.DataFrame({"x": x, "k": k, "label": pd.Categorical(label)})
    assert_frame_equal(read_table(path, list(expected)), expected, check_exact=True)


@pytest.mark.parametrize("parser", PARSERS)
@pytest.mark.parametrize("decimal", ".,")
def test_regular_files_take_the_fast_path_and_keep_every_bit(path, parser, decimal):
    pytest.importorskip("pyarrow")
    random = np.random.default_rng(1)
    x = random.normal(size=3000) * 10.0 ** random.integers(-300, 15, 3000)
    frame = pd.DataFrame({"x": x, "sex": pd.Categorical(random.choice(["f.", "m,"], 3000))})
    frame.loc[1000, "x"] = np.nan
    frame.to_csv(path, sep=";", decimal=decimal, na_rep="NA", quoting=csv.QUOTE_ALL)
    with (
        parsing_with(parser),
        mock.patch.object(delimited, "columns_of", side_effect=AssertionError),
    ):
        assert_frame_equal(read_table(path), frame, check_exact=True)


def test_short_numbers_are_exact_without_arrow(path):
    random = np.random.default_rng(2)
    digits = map(str, random.integers(10**13, 10**14, 5000))
    texts = [f"{d[:k]}.{d[k:]}" for d, k in zip(digits, random.integers(0, 14, 5000), strict=True)]
    path.write_text("x,y\n" + "".join(f"{text},1\n" for text in texts))
    with parsing_with(regular._parse_with_pandas):
        assert read_table(path)["x"].tolist() == list(map(float, texts))


@settings(max_examples=120)
@given(
    odd=st.lists(st.lists(st.sampled_from(ODD_CELLS), min_size=3, max_size=3), max_size=2),
    delimiter=st.sampled_from(",;\t "),
    number=st.sampled_from(["7", "0.5", '"0,5"']),
    columns=st.sampled_from([["x"], ["g"], ["x", "g"]]),
)
def test_the_fast_path_agrees_with_reading_row_by_row(path, odd, delimiter, number, columns):
    pytest.importorskip("pyarrow")
    plain = [number, "a", "1"]
    rows = [["x", "g", "other"], *[plain] * 4, *odd, plain]
    path.write_bytes("\n".join(map(delimiter.join, rows)).encode())
    # The odd rows must lie beyond the rows that are sampled.
    with mock.patch("cspl._io.grid._ROWS_SAMPLED", 4):
        with mock.patch.object(delimited, "read_regular", return_value=None):
            careful = outcome(path, columns)
        for parser in PARSERS:
            with parsing_with(parser):
                assert outcome(path, columns) == careful


@settings(max_examples=200)
@given(
    edits=st.lists(st.tuples(st.integers(0, 40), st.integers(0, 9), st.binary(max_size=3))),
    columns=st.sampled_from([None, ["age"], ["age", "sex"]]),
    settings=st.sampled_from([{}, {"header_row": 2}, {"delimiter": " "}, {"decimal": ","}]),
)
@pytest.mark.filterwarnings("ignore:.*table.csv")
def test_damage_gives_a_frame_or_a_data_error(path, edits, columns, settings):
    content = bytearray(b'age,sex,n\n1.5,"f",3\n2.5,"m",4\n\n7,"f",NA\n')
    for start, length, replacement in edits:
        content[start : start + length] = replacement
    path.write_bytes(content)
    with contextlib.suppress(DataError):
        frame = read_table(path, columns, options=ReadOptions(**settings))
        assert len(frame) > 0
        assert columns is None or list(frame) == columns
