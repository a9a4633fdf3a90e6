"""One column, as numbers or as codes into its values, from NumPy, pandas, polars or Arrow."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from cspl._data import dates
from cspl._data.columns import advice_on_text, as_floats, as_vector, listed, refuse_dates
from cspl._errors import DataError, refuse_rows
from cspl._types import Codes, Floats, Mask

Level = str | int | float | bool

_EXACT_INTEGERS = 2**53
_NUMBER_KINDS = {"b": "bool", "i": "int", "u": "int", "f": "float"}
_CASTS: dict[str, Any] = {"bool": bool, "int": int, "float": float}
_LONG = 20_000
_FIRST_LEVELS = 5  # enough to see past a blank or a word for missing
_GLANCE = 1024  # rows that show whether a column repeats its objects


class Column(NamedTuple):
    """Numbers in which NaN is missing or, with `levels`, codes in which -1 is missing."""

    values: np.ndarray
    # "bool", "int", "float", or "date" or "duration" in days; with levels also "text" or "category"
    kind: str
    levels: tuple[Level, ...] | None = None
    ordered: bool = False  # the levels are in an order that the user chose

    @property
    def is_temporal(self) -> bool:
        """Whether it holds dates or durations."""
        return self.kind in ("date", "duration")

    def take(self, which: Any) -> Column:
        """The rows that a slice, mask or index array selects."""
        return Column(self.values[which], self.kind, self.levels, self.ordered)

    def missing(self) -> Mask:
        """Rows that lack a value."""
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def decoded(self) -> np.ndarray:
        """The values themselves; text is an object array in which None is missing."""
        if self.levels is None:
            return dates.from_days(self.values, self.kind) if self.is_temporal else self.values
        return np.array([*self.levels, None], dtype=object)[self.values]

    def floats(self, name: str) -> Floats:
        """The values as float64, without a copy where they already are. Durations are days."""
        if self.kind == "date":
            refuse_dates(name)
        if self.levels is None:
            values = self.values
            ready = values.dtype == np.float64 and values.flags.aligned
            return values if ready else as_floats(values, name)
        return self._parsed(number_in, name, "be numeric")

    def dates(self, name: str) -> Floats | None:
        """Days since 1970, if it holds dates, perhaps as text that starts with the year."""
        if self.levels is None:
            return self.values if self.kind == "date" else None
        if all(math.isnan(dates.days_in_text(level)) for level in self.levels[:_FIRST_LEVELS]):
            return None
        return self._parsed(dates.days_in_text, name, "be dates such as 2024-03-31")

    def _parsed(self, parse: Callable[[Any], float], name: str, wanted: str) -> Floats:
        assert self.levels is not None
        result = np.array([*map(parse, self.levels), np.nan])[self.values]
        unreadable = np.isnan(result) & (self.values >= 0)
        if unreadable.any():
            example = self.levels[self.values[unreadable.argmax()]]
            cause = f"'{name}' must {wanted}, but holds '{example}'"
            refuse_rows(unreadable, cause, advice_on_text(str(example), name))
        return result

    def factorized(self) -> Column:
        """The same column as codes and levels."""
        if self.levels is not None:
            return self
        import pandas as pd

        codes, distinct = pd.factorize(self.values)
        if self.is_temporal:
            order = distinct.argsort()
            codes = np.append(order.argsort(), -1)[codes]
            return _distinct(codes, [*dates.spelled(distinct[order], self.kind)], self.kind, True)
        if distinct.dtype == np.float32:  # so that the level is 0.1 and not 0.10000000149
            distinct = distinct.astype(str).astype(np.float64)
        return Column(codes, self.kind, tuple(map(_CASTS[self.kind], distinct.tolist())))

    def recoded(self, known: Sequence[Level], name: str) -> Codes:
        """Each row's position in `known`, or -1 where it has no level."""
        position: dict[Level, int] = {str(level): code for code, level in enumerate(known)}
        position.update((level, code) for code, level in enumerate(known))
        levels = self.levels or ()
        if self.is_temporal and not position.keys() >= set(levels):
            position.update((own, k) for k, own in enumerate(dates.respelled(known, self.kind)))
        table = [position.get(level, position.get(str(level), -2)) for level in levels]
        if table == list(range(len(table))):
            return self.values.astype(np.int32)
        codes = np.array([*table, -1], dtype=np.int32).take(self.values)
        if -2 in table and (unseen := codes == -2).any():
            example = levels[self.values[unseen.argmax()]]
            refuse_rows(
                unseen,
                f"'{name}' holds {example!r}, which the fit has not seen",
                f"The known levels are {listed(known)}.",
            )
        return codes


def combinations(factors: Sequence[Column]) -> tuple[np.ndarray, list[tuple[Level, ...]]]:
    """Number the combinations of levels that occur: each row's number, and each number's levels.

    A factor that a row lacks is left out of its combination.
    """
    import pandas as pd

    numbers = np.zeros(len(factors[0].values), dtype=np.intp)
    found: list[tuple[Level, ...]] = [()]
    for factor in factors:
        endings = [(), *((level,) for level in factor.levels or ())]
        width = len(endings)
        numbers, keys = pd.factorize(numbers * width + factor.values + 1)
        found = [found[key // width] + endings[key % width] for key in keys.tolist()]
    return numbers, found


def sorted_levels(levels: Iterable[Level]) -> list[Level]:
    """Numbers in order, and then text."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def number_in(level: Level) -> float:
    """The number that a level spells, or NaN."""
    try:
        return math.nan if isinstance(level, str) and "_" in level else float(level)
    except (ValueError, OverflowError):
        return math.nan


def from_numbers(values: np.ndarray, kind: str | None = None) -> Column:
    """A read-only view of numbers; `kind` says what they were before NaN made them floats."""
    if not values.dtype.isnative or values.dtype.char in "eg":
        values = values.astype(np.float64 if values.dtype.kind == "f" else values.dtype.type)
    view = values.view(np.ndarray)
    view.flags.writeable = False
    return Column(view, kind or _NUMBER_KINDS[values.dtype.kind])


def _from_categories(codes: np.ndarray, categories: Iterable[Any], ordered: bool = True) -> Column:
    """A column that its owner declared to be a factor."""
    return _distinct(codes, [_plain(item) for item in categories], "category", ordered)


def _from_codes(codes: np.ndarray, distinct: list[Any]) -> Column:
    """A column of arbitrary objects, which is numeric if they all are."""
    types = set(map(type, distinct))
    if types <= {str}:
        return Column(codes, "text", tuple(distinct))
    for kind, classes in (("date", dates.DATES), ("duration", dates.DURATIONS)):
        if all(issubclass(each, classes) for each in types):
            return from_numbers(np.array([*map(dates.days_in, distinct), np.nan])[codes], kind)
    if not all(issubclass(each, numbers.Real | Decimal | np.bool_) for each in types):
        return _distinct(codes, [str(_plain(item)) for item in distinct], "text")
    kind = "float"
    if all(issubclass(each, bool | np.bool_) for each in types):
        kind = "bool"
    elif all(issubclass(each, numbers.Integral) for each in types) or _are_long_ids(distinct):
        kind = "int"
        if max(abs(int(item)) for item in distinct) >= _EXACT_INTEGERS:  # floats would merge ids
            return Column(codes, kind, tuple(map(int, distinct)))
    return from_numbers(np.array([*map(number_in, distinct), np.nan])[codes], kind)


def _are_long_ids(items: list[Any]) -> bool:
    """Whether these are whole decimals that floats would merge."""
    are_whole = all(type(x) is Decimal and x.is_finite() and x == x.to_integral() for x in items)
    return are_whole and max(map(abs, items)) >= _EXACT_INTEGERS


def _plain(item: Any) -> Level:
    """A level that JSON can hold."""
    if isinstance(item, np.generic):
        item = item.item()
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    if isinstance(item, int) or (isinstance(item, float) and math.isfinite(item)):
        return item
    return str(item)


def _distinct(codes: np.ndarray, levels: list[Level], kind: str, ordered: bool = False) -> Column:
    position = {level: code for code, level in enumerate(dict.fromkeys(levels))}
    if len(position) < len(levels):
        codes = np.array([*map(position.__getitem__, levels), -1])[codes]
    return Column(codes, kind, tuple(position), ordered)


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Test for a library's classes without importing it."""
    library = sys.modules.get(module)
    return isinstance(value, tuple([getattr(library, name, ()) for name in classes]))


def read_column(values: Any, name: str) -> Column:
    """Convert any array-like, by position and without changing it."""
    if is_instance(values, "pandas", "Series", "Index"):
        values = values.values if isinstance(values.dtype, np.dtype) else values.array
    if not isinstance(values, np.ndarray):
        if is_instance(values, "pandas.api.extensions", "ExtensionArray"):
            return _from_pandas(values, name)
        if is_instance(values, "polars", "Series"):
            return _from_polars(values, name)
        if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
            return _from_arrow(values, name)
    array = as_vector(values, name)
    if array.dtype.kind in "Mm":
        return from_numbers(dates.days_of(array), "date" if array.dtype.kind == "M" else "duration")
    return from_numbers(array) if array.dtype.kind in _NUMBER_KINDS else _from_objects(array, name)


def _factorize(values: Any) -> tuple[np.ndarray, Any]:
    """`pandas.factorize`. A column that repeats a few objects is first coded by their addresses."""
    import pandas as pd

    is_long = isinstance(values, np.ndarray) and values.dtype == object and values.size > _LONG
    if not is_long or len(set(map(id, values[:: values.size // _GLANCE]))) > _GLANCE // 4:
        return pd.factorize(values)
    objects, addresses = pd.factorize(np.frombuffer(values.tobytes(), np.intp))
    examples = np.empty(addresses.size, np.intp)
    examples[objects] = np.arange(values.size)
    codes, distinct = pd.factorize(values[examples])
    return codes[objects], distinct


def _from_objects(values: Any, name: str) -> Column:
    if values.dtype.kind in "cV":
        raise DataError(f"'{name}' must hold real numbers or text, but is {values.dtype}.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "UST":
        values = values.astype(object)
    try:
        codes, distinct = _factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"'{name}' must be one column of single values.") from None
    return _from_codes(codes, distinct.tolist())


def _from_list(items: list[Any], name: str) -> Column:
    return _from_objects(np.fromiter(items, dtype=object, count=len(items)), name)


def _with_gaps(floats: np.ndarray, kind: str) -> Column | None:
    """Numbers with NaN for null, unless they are integers that floats cannot tell apart."""
    if kind == "int" and (np.abs(floats) >= _EXACT_INTEGERS).any():
        return None
    return from_numbers(floats, kind)


def _from_pandas(array: Any, name: str) -> Column:
    dtype = array.dtype
    if is_instance(dtype, "pandas", "CategoricalDtype"):
        return _from_categories(array.codes, array.categories.tolist())
    if is_instance(dtype, "pandas", "ArrowDtype"):
        return _from_arrow(array.__arrow_array__(), name)
    if dtype.kind in "Mm":
        return read_column(array.to_numpy(dtype=f"{dtype.kind}8[us]"), name)
    if dtype.kind not in _NUMBER_KINDS:
        return _from_objects(array, name)
    if not array.isna().any():
        return from_numbers(array.to_numpy(dtype=dtype.type))
    floats = array.to_numpy(dtype=dtype.type if dtype.kind == "f" else float, na_value=np.nan)
    return _with_gaps(floats, _NUMBER_KINDS[dtype.kind]) or _from_objects(array, name)


def _from_polars(series: Any, name: str) -> Column:
    import polars as pl

    dtype = series.dtype
    if dtype in (pl.String, pl.Categorical, pl.Enum):
        coded = series
        if dtype != pl.Enum:
            text = series.cast(pl.String)
            coded = text.cast(pl.Enum(text.drop_nulls().unique(maintain_order=True)))
        codes = coded.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        levels = coded.dtype.categories.to_list()
        if dtype == pl.String:
            return _from_codes(codes, levels)
        return _from_categories(codes, levels, ordered=dtype == pl.Enum)
    if dtype in (pl.Date, pl.Datetime, pl.Duration):
        return read_column(series.to_numpy(), name)
    column = None
    if dtype.is_float() or dtype.is_integer() or dtype == pl.Boolean:
        if dtype.is_float() or not series.null_count():
            return from_numbers(series.to_numpy())
        kind = "int" if dtype.is_integer() else "bool"
        column = _with_gaps(series.cast(pl.Float64).to_numpy(), kind)
    return column or _from_list(series.to_list(), name)


def _from_arrow(array: Any, name: str) -> Column:
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    types, dtype = pa.types, array.type
    if types.is_string_view(dtype):
        array = array.cast(pa.large_string())
    if types.is_dictionary(dtype) or array.type in (pa.string(), pa.large_string()):
        coded = array if types.is_dictionary(dtype) else array.dictionary_encode()
        if coded.dictionary.null_count:
            coded = coded.dictionary_decode().dictionary_encode()
        codes = coded.indices.cast(pa.int32()).fill_null(-1).to_numpy()
        build = _from_categories if types.is_dictionary(dtype) else _from_codes
        return build(codes, coded.dictionary.to_pylist())
    if types.is_date(dtype) or types.is_timestamp(dtype) or types.is_duration(dtype):
        return read_column(array.to_numpy(zero_copy_only=False), name)
    column = None
    if types.is_floating(dtype) or types.is_integer(dtype) or types.is_boolean(dtype):
        if types.is_floating(dtype) or not array.null_count:
            return from_numbers(array.to_numpy(zero_copy_only=False))
        floats = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        column = _with_gaps(floats, "int" if types.is_integer(dtype) else "bool")
    return column or _from_list(array.to_pylist(), name)
