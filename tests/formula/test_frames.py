import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.formulas import encoded, linear_matrix

from cspl._errors import DataError
from cspl._formula import as_frame

COLUMNS = {
    "t": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0],
    "d": ["Yes", "no", "yes", None, "no", "NO", "yes", "no"],
    "x": [0.5, None, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0],
    "k": [1, 2, 2, 1, None, 1, 2, 1],
    "b": [True, False, True, True, False, None, False, False],
    "g": ["v", "u", "u", "v", "u", "v", "v", None],
}


def pandas_nullable():
    return pd.DataFrame({k: pd.array(v) for k, v in COLUMNS.items()}, index=[3] * 8)


def chunked_table():
    table = pa.table(COLUMNS)
    table = table.set_column(5, "g", pa.array(table["g"].to_pylist(), pa.string_view()))
    return pa.concat_tables([table.slice(0, 3), table.slice(3, 0), table.slice(3)])


CONTAINERS = {
    "dict": lambda: COLUMNS,
    "dict of series": lambda: {
        k: pd.Series(v, index=np.roll(range(8), len(k) + ord(k)), dtype=object)
        for k, v in COLUMNS.items()
    },
    "nullable": pandas_nullable,
    "float32 and category": lambda: pandas_nullable().astype({"x": "Float32", "g": "category"}),
    "arrow strings": lambda: pandas_nullable().astype({"g": "string[pyarrow]", "d": "category"}),
    "arrow-backed": lambda: pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars categorical": lambda: pl.DataFrame(COLUMNS).cast({"g": pl.Categorical}),
    "lazy": lambda: pl.LazyFrame(COLUMNS),
    "table": chunked_table,
    "batch": lambda: pa.RecordBatch.from_pydict(COLUMNS),
    "structured": lambda: np.array(
        list(zip(*COLUMNS.values(), strict=True)),
        dtype=[("t", ">f8"), ("d", "O"), ("x", "f4"), ("k", "O"), ("b", "O"), ("g", "O")],
    ),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_rows(container):
    encoder, rows, counts = encoded("x + C(k) + b + g", CONTAINERS[container]())
    assert encoder.terms.linear == ("x", "C(k)[T.2]", "b", "g[T.v]")
    expected = [[0.5, 0, 1, 1], [1.5, 1, 1, 0], [3.5, 1, 0, 1]]
    assert linear_matrix(encoder.terms, rows.covariates).tolist() == expected
    assert rows.response.time.tolist() == [1, 3, 7]
    assert rows.response.status.tolist() == [1, 1, 1]
    assert (counts.used, counts.missing, counts.missing_in) == (3, 5, ("d", "x", "k", "b", "g"))


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_suggests_the_nearest_name(container):
    with pytest.raises(DataError, match=r"no column 'X'\. Did you mean 'x'"):
        as_frame(CONTAINERS[container](), ["t", "X"])


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_frame_without_columns_keeps_its_length(container):
    assert len(as_frame(CONTAINERS[container](), [])) == 8


@pytest.mark.parametrize("wrap", [dict, pl.DataFrame, pa.table, pd.DataFrame])
def test_clean_floats_are_viewed_and_not_copied(wrap):
    data = wrap({"t": np.arange(1.0, 5), "d": np.array([0.0, 1, 0, 1]), "x": np.arange(4.0)})
    (column,) = encoded("x", data)[1].covariates.dense
    assert np.shares_memory(column, np.asarray(data["x"]))
    assert not column.flags.writeable


def test_the_input_stays_as_it_was():
    data, array = pandas_nullable(), np.arange(8.0)
    encoded("scale(x) + g", data)
    as_frame({"a": array}, ["a"])
    pd.testing.assert_frame_equal(data, pandas_nullable())
    assert array.flags.writeable


@pytest.mark.parametrize(
    "grade",
    [
        pd.Categorical(["lo", "hi", "lo"], ["none", "lo", "hi"]),
        pl.Series(["lo", "hi", "lo"], dtype=pl.Enum(["none", "lo", "hi"])),
        pa.DictionaryArray.from_arrays([1, 2, 1], ["none", "lo", "hi"]),
    ],
)
def test_declared_order_sets_the_reference(grade):
    data = {"t": [1, 2, 3], "d": [0, 1, 1], "g": grade}
    assert encoded("g", data)[0].terms.linear == ("g[T.hi]",)


def test_taking_rows_and_adding_columns():
    frame = pickle.loads(pickle.dumps(as_frame(COLUMNS, ["t", "g"]))).with_column("w", range(8))
    for rows in (slice(5, None, 2), np.isin(range(8), [5, 7]), np.array([5, 7])):
        part = frame.take(rows)
        assert len(part) == 2
        assert part.column("g").tolist() == ["v", None]
        assert part.column("w").tolist() == [5, 7]
    assert len(frame.take(slice(0))) == 0
    with pytest.raises(DataError, match="'w' has 2 rows where 8"):
        frame.with_column("w", [1, 2])


def test_unusual_values():
    data = {
        "decimal": [Decimal("1.5"), None],
        "text": ["a", np.nan],
        "masked": np.ma.array([1, 2], mask=[False, True]),
        "id": pd.array([2**60 + 1, None]),
        "scalar": "s",
    }
    frame = as_frame(data, data)
    np.testing.assert_array_equal(frame.column("decimal"), [1.5, np.nan])
    np.testing.assert_array_equal(frame.column("masked"), [1, np.nan])
    assert frame.column("text").tolist() == ["a", None]
    assert frame.column("id").tolist() == [2**60 + 1, None]
    assert frame.column("scalar").tolist() == ["s", "s"]


@pytest.mark.parametrize("wrap", [list, pd.to_datetime, pl.Series, pa.array])
def test_dates_are_not_numbers_or_silent_factors(wrap):
    data = {"t": [1, 2], "d": [0, 1], "x": wrap([datetime.date(2020, 1, k) for k in (1, 2)])}
    with pytest.raises(DataError, match="'x' holds dates"):
        encoded("x", data)
    assert len(encoded("C(x)", data)[0].terms.linear) == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame([[1, 2, 3]], columns=["a", "a", "b"]), "2 columns named 'a'"),
        ({"a": [1, 2], "b": [1]}, "'b' has 1 rows where 2"),
        ({"a": np.ones((2, 2)), "b": [1, 2]}, "one column"),
        ({"a": [[1], [1, 2]], "b": [1, 2]}, "one column"),
        ({"a": [{}, {}], "b": [1, 2]}, "one column"),
        ({"a": [1j], "b": [1]}, "real numbers"),
        (np.ones((2, 2)), "got ndarray"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(DataError, match=message):
        as_frame(data, ["a", "b"])
