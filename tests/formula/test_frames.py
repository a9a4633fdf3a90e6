import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.formulas import assert_has_columns, cohort, fitted, names, row_counts

import cspl
from cspl import DataError
from cspl._formula import as_frame

DATA = cohort().assign(x=lambda data: np.round(data["x"] * 64) / 64)  # exact in 32 bits
COLUMNS = {
    "t": DATA["t"].tolist(),
    "d": [("no", "Yes", "NO", "yes")[d + row % 2 * 2] for row, d in enumerate(DATA["d"])],
    "x": DATA["x"].tolist(),
    "k": (1 + DATA["k"] % 2).tolist(),
    "b": DATA["flag"].tolist(),
    "g": DATA["sex"].map({"female": "u", "male": "v"}).tolist(),
}
for row, name in enumerate("dxkbg"):
    COLUMNS[name][row] = None


def pandas_nullable():
    return pd.DataFrame({k: pd.array(v) for k, v in COLUMNS.items()}, index=[3] * 200)


def chunked_table():
    table = pa.table(COLUMNS)
    table = table.set_column(5, "g", pa.array(table["g"].to_pylist(), pa.string_view()))
    return pa.concat_tables([table.slice(0, 3), table.slice(3, 0), table.slice(3)])


CONTAINERS = {
    "dict": lambda: COLUMNS,
    "dict of series": lambda: {
        k: pd.Series(v, index=np.roll(range(200), len(k) + ord(k)), dtype=object)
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
    fit, used = fitted("x + C(k) + b + g", CONTAINERS[container]()), DATA[5:]
    assert names(fit) == ["x", "C(k)[T.2]", "b", "g[T.v]"]
    columns = np.c_[used["x"], used["k"] % 2, used["flag"], used["sex"] == "male"]
    assert_has_columns(fit, used, columns)
    assert row_counts(fit) == (195, 5, 0, ["d", "x", "k", "b", "g"])


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_suggests_the_nearest_name(container):
    with pytest.raises(DataError, match=r"no column 'X'\. Did you mean 'x'"):
        fitted("X", CONTAINERS[container]())


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_table_has_rows_even_if_no_column_is_needed(container):
    assert len(fitted("1", DATA).predict(CONTAINERS[container](), times=5)) == 200


@pytest.mark.parametrize("wrap", [dict, pl.DataFrame, pa.table, pd.DataFrame])
def test_clean_floats_are_viewed_and_not_copied(wrap):
    """Only the memory in use would show it."""
    data = wrap({"x": np.arange(4.0)})
    column = as_frame(data, ["x"])["x"].floats("x")
    assert np.shares_memory(column, np.asarray(data["x"]))
    assert not column.flags.writeable


def test_the_input_stays_as_it_was():
    data, array = pandas_nullable(), np.arange(200.0)
    fitted("scale(x) + g", data)
    fitted("a", COLUMNS | {"a": array})
    pd.testing.assert_frame_equal(data, pandas_nullable())
    assert array.flags.writeable


@pytest.mark.parametrize(
    "grade",
    [
        pd.Categorical(["lo", "hi"] * 100, ["none", "lo", "hi"]),
        pl.Series(["lo", "hi"] * 100, dtype=pl.Enum(["none", "lo", "hi"])),
        pa.DictionaryArray.from_arrays([1, 2] * 100, ["none", "lo", "hi"]),
    ],
)
def test_declared_order_sets_the_reference(grade):
    assert names(fitted("g", COLUMNS | {"g": grade})) == ["g[T.hi]"]


def test_an_option_may_hold_its_column():
    assert_has_columns(fitted("x", DATA, weights=range(200)), DATA, DATA["x"], weights=range(200))
    with pytest.raises(DataError, match="'<weights>' has 2 rows where 200"):
        fitted("x", DATA, weights=[1, 2])


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        ([None, *map(Decimal, DATA["x"][1:])], DATA["x"]),
        (np.ma.array(DATA["k"], mask=DATA.index == 0), DATA["k"]),
        ([np.nan, *DATA["sex"][1:]], DATA["sex"] == "male"),
    ],
    ids=["decimals", "masked", "text"],
)
def test_unusual_values(values, numbers):
    data = {"t": DATA["t"], "d": DATA["d"], "v": values, "one": "s"}
    fit = fitted("v", data, "current_status(t, d * (one == 's'))")
    assert_has_columns(fit, DATA[1:], numbers[1:])


@pytest.mark.parametrize("wrap", [list, pd.array, pl.Series, pa.array])
def test_long_integers_stay_exact_beside_a_gap(wrap):
    ids = wrap([None, *(2**60 + row % 2 for row in range(199))])
    assert names(fitted("C(id)", COLUMNS | {"id": ids})) == [f"C(id)[T.{2**60 + 1}]"]


@pytest.mark.parametrize("wrap", [list, pd.to_datetime, pl.Series, pa.array])
def test_dates_are_not_numbers_or_silent_factors(wrap):
    data = COLUMNS | {"x": wrap([datetime.date(2020, 1, k) for k in (1, 2)] * 100)}
    with pytest.raises(DataError, match="'x' holds dates"):
        fitted("x", data)
    assert len(names(fitted("C(x)", data))) == 1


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
        cspl.fit("current_status(a, b) ~ 1", data)
