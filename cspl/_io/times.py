"""How text spells dates and durations, and how statistical programs count them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from cspl._types import Floats

DAY = 86_400
ORDERS = ("dmy", "mdy")

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_DATE = re.compile(
    r"(?:(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?"
    r"|(\d\d?)[-/. ]{0,2}([a-z]{3,9})[-/., ]{0,2}(\d\d|\d{4})"
    r"|([a-z]{3,9})\.? (\d\d?),? (\d{4}))"
    r"(?:(?:[ t:]|, )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|([+-])(\d\d):?(\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_DURATION = re.compile(
    r"(?=.)(?:(-?\d{1,7}) days?,? ?)?(?:([+-]?)(\d{1,7}):([0-5]\d):([0-5]\d(?:\.\d+)?))?", re.ASCII
)
_EPOCH = datetime.datetime(1970, 1, 1)
_MOST_SECONDS = 9e12  # that microseconds hold in 64 bits


def is_date(text: str) -> bool:
    """Whether tidy text has the shape of a date."""
    found = _DATE.fullmatch(text)
    return bool(found and (found[1] or (found[6] or found[8]).lower() in _MONTH_NUMBERS))


def date_in(text: str, order: str) -> float | None:
    """Seconds since 1970 in UTC, if the text is a real date whose year has four digits."""
    if not (found := _DATE.fullmatch(text)):
        return None
    if not found[1]:
        day, name, year = found.group(5, 6, 7) if found[5] else found.group(9, 8, 10)
        month = str(_MONTH_NUMBERS.get(name.lower(), 0))
    elif len(found[1]) == 4:
        year, month, day = found.group(1, 3, 4)
    else:
        day, month, year = found.group(1, 3, 4) if order == "dmy" else found.group(3, 1, 4)
    hour, minute, second, half, sign, *zone = found.groups("0")[10:]
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.lower() == "pm")
    try:
        moment = datetime.datetime(int(year), int(month), int(day), hours, int(minute))
    except ValueError:
        return None
    offset = (3600 * int(zone[0]) + 60 * int(zone[1])) * (-1 if sign == "-" else 1)
    return (moment - _EPOCH).total_seconds() + float(second) - offset if len(year) == 4 else None


def duration_in(text: str) -> float | None:
    """The seconds in 36:00:00 or "1 days 12:00:00". Two fields could be minutes and seconds."""
    if not (found := _DURATION.fullmatch(text)):
        return None
    days, sign, hours, minutes, seconds = found.groups("0")
    clock = 3600 * int(hours) + 60 * int(minutes) + float(seconds)
    return DAY * int(days) + (-clock if sign == "-" else clock)


def as_times(counts: Floats | Sequence[float], seconds: float, origin: str | None) -> np.ndarray:
    """Dates from counts of so many seconds since an origin, or durations without one."""
    total = np.asarray(counts, np.float64) * seconds
    total[~(np.abs(total) < _MOST_SECONDS)] = np.nan
    durations = np.rint(total * 1e6).astype("m8[us]")
    return durations if origin is None else np.datetime64(origin, "us") + durations
