"""Turn one array-like into a float column in which NaN means missing."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from cspl._data.bands import advice_on_band
from cspl._data.dates import advice_on_date, days_of
from cspl._errors import DataError, refuse_rows
from cspl._types import Floats, Mask

_STATUS_WORDS = {
    **dict.fromkeys(("1", "1.0", "yes", "true", "pos", "positive"), 1.0),
    **dict.fromkeys(("0", "0.0", "no", "false", "neg", "negative"), 0.0),
}
_VALUES_SHOWN = 8
_NAMES_SHOWN = 12
_MOST_ANSWERS = 6  # a status with more values is a count or a measurement
_CLEAR_TREND = 2.5  # standard errors


def listed(items: Sequence[Any]) -> str:
    """The first few items, quoted, for a message."""
    return joined(items, repr)


def joined(items: Sequence[Any], spell: Callable[[Any], str] = str) -> str:
    """The first few items, for a message."""
    more = f" and {len(items) - _NAMES_SHOWN:,} more" if len(items) > _NAMES_SHOWN else ""
    return ", ".join(map(spell, items[:_NAMES_SHOWN])) + more


def take(column: Any, which: Any) -> Any:
    """Some rows of a column; None and scalars apply to every row and pass through."""
    return column[which] if isinstance(column, np.ndarray) else column


def product(*columns: Floats | None) -> Floats | None:
    """The contiguous product of the columns that are present."""
    result = None
    for column in columns:
        if column is not None:
            result = np.ascontiguousarray(column) if result is None else result * column
    return result


def label_of(values: Any, default: str) -> str:
    """The name that a series carries, or the default."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def as_vector(values: Any, name: str) -> np.ndarray:
    """One column of any type, which is a view where the input allows it."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"'{name}' must be one column of single values.") from None
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, dtype=object)  # NumPy would spell a NaN among text as "nan"
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(f"'{name}' must be one column, but has shape {array.shape}.")
    return array


def as_floats(values: Any, name: str) -> Floats:
    """A float64 column, which is a view where the input allows it."""
    array = as_vector(values, name)
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=not array.flags.aligned)
    if array.dtype.kind == "M":
        refuse_dates(name)
    if array.dtype.kind == "m":
        raise DataError(f"'{name}' holds durations. Convert it to numbers in the model's units.")
    if array.dtype.kind not in "OUST":
        raise DataError(f"'{name}' must hold real numbers, but its type is {array.dtype}.")
    result = np.full(array.size, np.nan)
    unreadable = np.zeros(array.size, dtype=bool)
    for row, value in enumerate(array.tolist()):
        try:
            result[row] = float(value)
        except (TypeError, ValueError, OverflowError):
            unreadable[row] = not _is_missing(value)
    if unreadable.any():
        refuse_rows(unreadable, f"'{name}' must be numeric, but holds '{array[unreadable][0]}'")
    return result


def as_times(values: Any, name: str) -> Floats:
    """`as_floats`, with durations in days."""
    array = as_vector(values, name)
    return days_of(array) if array.dtype.kind == "m" else as_floats(array, name)


def refuse_dates(name: str) -> NoReturn:
    """Raise for dates that are used as numbers."""
    raise DataError(
        f"'{name}' holds dates, which have no origin. A difference of dates is in days, so "
        f"subtract a column of dates, or one date, as in I({name} - '2020-01-01')."
    )


def advice_on_text(text: str, name: str) -> str:
    """What to do about a date or a band where a formula needs a number, if the text is one."""
    return advice_on_date(text, name) or advice_on_band(text, name)


def as_status(values: Any, name: str, time: Floats | None = None) -> Floats:
    """A 0/1 column from booleans, numbers or the usual words. `time` serves an error's advice."""
    array = as_vector(values, name)
    if array.dtype.kind == "b":
        return array.astype(np.float64)
    if array.dtype.kind in "fiu":
        status = as_floats(array, name)
        if np.count_nonzero(array == 0) + np.count_nonzero(array == 1) == array.size:
            return status
        unknown = (status != 0) & (status != 1) & ~np.isnan(status)
        seen = [f"{value:g}" for value in np.unique(status[~np.isnan(status)])[: _VALUES_SHOWN + 1]]
    else:
        items = array.tolist()
        meaning = {item: _status_of(item) for item in set(items)}
        status = np.fromiter(map(meaning.__getitem__, items), np.float64, len(items))
        unknown = status < 0
        seen = sorted(str(item) for item in meaning if not _is_missing(item))
    shown = ", ".join(seen[:_VALUES_SHOWN]) + (", ..." if len(seen) > _VALUES_SHOWN else "")
    if not unknown.any():
        return status
    refuse_rows(
        unknown,
        f"The status '{name}' must be 0/1, yes/no, true/false, pos/neg or positive/negative, "
        f"but holds the values {shown}",
        f"{_advice_on_status(array, name, time)} "
        "For counts of positives, give the number tested as `trials`.",
    )
    return status


def _advice_on_status(array: np.ndarray, name: str, time: Floats | None) -> str:
    """Of the two commonest values, the event is the one that becomes commoner with time."""
    code = name if name.isidentifier() else f"Q({name!r})"
    unsure = f"Write `{code} == value`, with the value that means that the event has happened."
    if time is None or time.size != array.size:
        return unsure
    times: dict[Any, list[float]] = {}
    for item, own in zip(array.tolist(), time.tolist(), strict=True):
        if not _is_missing(item) and own == own:
            is_whole = isinstance(item, float) and item.is_integer()
            times.setdefault(int(item) if is_whole else item, []).append(own)
    ranked = sorted(times, key=lambda item: -len(times[item]))
    if not 2 <= len(ranked) <= _MOST_ANSWERS:
        return unsure
    first, second = np.array(times[ranked[0]]), np.sort(times[ranked[1]])
    # Mann and Whitney's statistic, in standard errors.
    pairs = first.size * second.size
    later = (second.searchsorted(first).sum() + second.searchsorted(first, "right").sum()) / 2
    z = (later - pairs / 2) / math.sqrt(pairs * (first.size + second.size + 1) / 12)
    if abs(z) < _CLEAR_TREND:
        return unsure
    event = ranked[int(z < 0)]
    rest = f", after making {listed(ranked[2:])} missing if that means unknown" * (len(ranked) > 2)
    return (
        f"{event!r} becomes commoner with time, as an event does. If it means that the event has "
        f"happened, write `{code} == {event!r}`{rest}."
    )


def _status_of(item: Any) -> float:
    return np.nan if _is_missing(item) else _STATUS_WORDS.get(str(item).strip().lower(), -1.0)


def as_weights(values: Any, name: str) -> Floats:
    """A column of finite, non-negative weights."""
    weights = as_floats(values, name)
    refuse_rows(weights < 0, f"The weight '{name}' is negative")
    refuse_infinite(weights, name)
    return weights


def refuse_infinite(values: Floats, name: str) -> None:
    """Raise if the column holds an infinite value."""
    refuse_rows(np.isinf(values), f"'{name}' is infinite")


def require_length(values: np.ndarray, size: int, name: str) -> None:
    """Raise unless the column has one value for each row."""
    if len(values) != size:
        raise DataError(f"'{name}' has {len(values):,} rows where {size:,} were expected.")


def missing_labels(labels: np.ndarray) -> Mask:
    """Which entries of a column of ids are missing."""
    if labels.dtype.kind == "O":
        return np.fromiter(map(_is_missing, labels.tolist()), bool, labels.size)
    return labels != labels
