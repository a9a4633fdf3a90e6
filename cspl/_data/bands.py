"""Labels of bands, such as "0-4", "5 to 9", "<1", "60+" and "(20, 30]", and their middles."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from cspl._errors import DataError

_LOW, _HIGH = (rf"(?P<{end}>[0-9]+(?:\.[0-9]+)?)" for end in ("low", "high"))
_UNIT = re.compile(r"(?<=[0-9+ ])(y(?:ears?|rs?)?|m(?:onths?|os?)?|w(?:eeks?|ks?)?|d(?:ays?)?)\b")
_FILLER = re.compile(r"\b(aged?|ages|old|of age)\b|\s")
# Each form, and whether its ends may be in completed units.
_FORMS = [
    (re.compile(pattern), may_be_completed)
    for pattern, may_be_completed in (
        (rf"{_LOW}(?:[-\u2010-\u2015\u2212]|to){_HIGH}", True),
        (rf"{_LOW}(?:-|to)(?:<|under){_HIGH}", False),
        (rf"[\[(]{_LOW},(?:{_HIGH}|inf)[\])]", False),
        (rf"(?:<|under|below|lessthan){_HIGH}", False),
        (rf"(?:<=|\u2264|upto){_HIGH}", True),
        (rf"{_HIGH}(?:and|or)(?:under|less|younger)", True),
        (rf"(?:>=|\u2265){_LOW}", False),
        (rf"{_LOW}(?:\+|plus|(?:and|or)(?:over|above|more|older))", False),
        (rf"(?:>|over|above){_LOW}", True),
        (r"(?P<low>(?P<high>[0-9]+))", True),
    )
]


class Band(NamedTuple):
    """The ends as written, and what completed units would add to the last one written."""

    low: float
    high: float  # inf if the band is open
    step: float
    unit: str

    def middle(self, is_completed: bool, top: float) -> float:
        """The middle, with an open band closed at `top`."""
        return (
            self.low + (top if self.high == math.inf else self.high) + is_completed * self.step
        ) / 2


def band_of(label: Any) -> Band | None:
    """The band that a label spells, if any."""
    text = (f"{label:g}" if isinstance(label, float) else str(label)).casefold()
    units = {unit[0] for unit in _UNIT.findall(text)}
    text = _FILLER.sub("", _UNIT.sub("", text))
    for form, may_be_completed in _FORMS if len(units) < 2 else ():
        if match := form.fullmatch(text):
            low, high = (match.groupdict().get(end) for end in ("low", "high"))
            step = 10.0 ** -len((high or low or "").partition(".")[2]) * may_be_completed
            band = Band(float(low or 0), float(high or "inf"), step, "".join(units))
            return band if band.low <= band.high else None
    return None


def are_completed(labels: Iterable[Any], name: str) -> bool:
    """Whether bands are in completed units, so that "0-4" runs up to 5, where "5-9" starts."""
    bands = {band: label for label in sorted(labels, key=str) if (band := band_of(label))}
    by_unit = {band.unit: label for band, label in bands.items() if band.unit}
    if len(by_unit) > 1:
        first, second, *_ = by_unit.values()
        raise DataError(
            f"'{name}' has bands in different units, {first!r} and {second!r}. Use one."
        )
    # ">60" may follow "50-60" under either reading.
    starts = {b.low: b for b in bands if b.high < math.inf or not b.step}
    closed = [band for band in bands if band.step and band.high < math.inf]
    apart = [band for band in closed if round(band.high + band.step, 9) in starts]
    touching = [b for b in closed if b.low < b.high and b.high in starts and b not in apart]
    if apart and touching:
        raise DataError(
            f"The bands of '{name}' are in completed units, as {bands[apart[0]]!r} is, but "
            f"{bands[touching[0]]!r} and {bands[starts[touching[0].high]]!r} overlap. Relabel one."
        )
    return bool(apart)


def advice_on_band(text: str, name: str) -> str:
    """What to do about a band where a number is needed, if this is one."""
    return f"For the middles of bands, write midpoint({name})." if band_of(text) else ""
