"""What holds for every column of one file: its number style and the user's missing codes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cspl._io import times
from cspl._io.encoding import Decoding
from cspl._io.options import Request
from cspl._io.spelling import (
    OTHER_MARK,
    Marks,
    number_in,
)

LARGEST_EXACT_WHOLE = 2.0**53


class Source(NamedTuple):
    """What the conversion of a column needs to know of its file."""

    request: Request
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    marks: Marks = Marks()
    delimiter: str | None = None
    decoding: Decoding = Decoding.CERTAIN

    @property
    def stated_decimal(self) -> str | None:
        """The decimal mark that the options give or imply."""
        options = self.request.options
        return options.decimal or OTHER_MARK.get(options.thousands or "")

    def decimal_given(self, mark: str) -> str | None:
        """The decimal mark of a number such as 1.234, if the rest of the file settles it."""
        if self.stated_decimal:
            return self.stated_decimal
        is_continental = self.delimiter == ";" or bool(
            "," in self.marks.decimal or "." in self.marks.thousands
        )
        if mark == "." and (self.delimiter == "," or not is_continental):
            return "."
        return self.marks.decimal_given(mark)

    def finish_numbers(self, name: str, values: np.ndarray) -> np.ndarray:
        """Blank the user's missing codes, and make a column of whole numbers integer."""
        stated = self.request.options.missing_in(name)
        codes = [number_in(text, "," if "," in text else ".") for text in stated]
        if codes := [code for code in codes if code is not None]:
            with np.errstate(over="ignore"):  # a code is stored in the column's own precision
                values = np.where(np.isin(values, np.array(codes, values.dtype)), np.nan, values)
        if np.all(np.abs(values) < LARGEST_EXACT_WHOLE) and np.all(values == np.rint(values)):
            return values.astype(np.int64)
        return values

    def finish_times(self, name: str, values: Any) -> Any:
        """Blank the dates that the user gives as missing, such as 1900-01-01."""
        stated = self.request.options.missing_in(name)
        codes = [times.date_in(text, "dmy") for text in stated if text[:4].isdecimal()]
        if values.dtype.kind != "M" or not (codes := [c for c in codes if c is not None]):
            return values
        dates = pd.Series(values)
        clocks = dates.dt.tz_localize(None).to_numpy("M8[us]")
        return dates.mask(np.isin(clocks, times.as_times(codes, 1, "1970"))).array
