"""Dates as days since 1970-01-01, and durations as days."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from cspl._types import Floats

DATES = (datetime.date, np.datetime64)
DURATIONS = (datetime.timedelta, datetime.time, np.timedelta64)  # a time of day is one too

_DAY = np.timedelta64(1, "D")
_MICROSECONDS = 86_400e6
_EPOCH = datetime.datetime(1970, 1, 1)
_ISO = re.compile(r"\s*[0-9]{4}-[0-9]{2}-[0-9]{2}([ T].*)?")
_DAY_AND_MONTH = re.compile(r"\s*[0-9]{1,2}([-/.])[0-9]{1,2}\1([0-9]{2}){1,2}([ T].*)?")


def days_of(values: np.ndarray) -> Floats:
    """An array of datetime64 or timedelta64 in days, with NaN for NaT."""
    if values.dtype.kind == "M":
        values = values.astype("M8[us]") - np.datetime64(0, "us")
    elif np.datetime_data(values.dtype)[0] in ("Y", "M"):  # of average length
        values = values.astype("m8[s]")
    return values / _DAY


def days_in(item: Any) -> float:
    """One of `DATES` or `DURATIONS` in days. A date with a time zone is taken in UTC."""
    if isinstance(item, np.generic):
        return float(days_of(np.array([item]))[0])
    if isinstance(item, datetime.time):
        item = datetime.datetime.combine(_EPOCH, item, None) - _EPOCH
    elif isinstance(item, datetime.datetime):
        clock = datetime.datetime.combine(item.date(), item.time())  # pandas' has a short range
        item = clock - _EPOCH - (item.utcoffset() or datetime.timedelta())
    elif isinstance(item, datetime.date):
        item = item - _EPOCH.date()
    return item / datetime.timedelta(days=1)


def days_in_text(text: Any) -> float:
    """A date that is written year first, as in ISO 8601, or NaN."""
    try:
        is_iso = isinstance(text, str) and _ISO.fullmatch(text)
        return days_in(datetime.datetime.fromisoformat(text.strip())) if is_iso else np.nan
    except ValueError:
        return np.nan


def from_days(days: Floats, kind: str) -> np.ndarray:
    """The datetime64 or timedelta64 values, for the kind "date" or "duration"."""
    return np.rint(days * _MICROSECONDS).astype("M8[us]" if kind == "date" else "m8[us]")


def spelled(days: Floats, kind: str) -> tuple[str, ...]:
    """Dates or durations as the levels of a factor."""
    texts = map(str, from_days(days, kind).tolist())
    return tuple(text.removesuffix(" 00:00:00").removesuffix(", 0:00:00") for text in texts)


def respelled(levels: Sequence[Any], kind: str) -> list[Any]:
    """Levels as `spelled` gives them, however their dates or durations were written."""
    import pandas as pd

    def days(level: Any) -> float:
        if kind == "date" or not isinstance(level, str):
            return days_in_text(level)
        return pd.to_timedelta(level, errors="coerce").to_numpy().astype("m8[us]") / _DAY

    found = np.array([*map(days, levels)])
    return [
        level if gap else text
        for level, gap, text in zip(levels, np.isnan(found), spelled(found, kind), strict=True)
    ]


def advice_on_date(text: str, name: str) -> str:
    """What to do about text that looks like a date but is not read as one, if it does."""
    if not _DAY_AND_MONTH.fullmatch(text):
        return ""
    return (
        "In dates written so, the day and the month can be confused. Write them year first, or "
        f"convert them, as in pd.to_datetime(data[{name!r}], dayfirst=True)."
    )
