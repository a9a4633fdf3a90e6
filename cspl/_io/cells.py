"""The rules for a column whose cells are text, or each of a type of its own."""

from __future__ import annotations

import re
import unicodedata
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from cspl._data.bands import advice_on_band
from cspl._errors import DataError
from cspl._io import times
from cspl._io.messages import how_to_set
from cspl._io.options import Role
from cspl._io.source import LARGEST_EXACT_WHOLE, Source
from cspl._io.spelling import (
    ALWAYS_MISSING,
    MISSING_AMONG_NUMBERS,
    OTHER_MARK,
    Cell,
    Marks,
    ambiguous_mark,
    in_ascii,
    is_number,
    number_in,
    tidy,
)

# More distinct values than this suggest a measurement, not a set of categories.
FEW_LEVELS = 12

_TRUTH = {"true": 1.0, "false": 0.0}
_CODE = re.compile(r"0[0-9]+")
_LONG_WHOLE = re.compile(r"[0-9]{16,}")
_DECORATED_NUMBER = re.compile(r"[^\w]{0,3}\d[\d.,]* ?([^\W\d]{1,6}(/\w{1,3})?|[^\w]{1,2})?")


class AmbiguousDates(DataError):
    """The day and the month could be either way round, unless another column shows which."""


def as_cell(value: Any) -> Cell:
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return value if isinstance(value, float) else str(value)


class Cells:
    """A column as its distinct cells, which are judged once each, and each row's index in them."""

    def __init__(self, name: str, series: pd.Series, source: Source) -> None:
        try:
            codes, distinct = pd.factorize(series)
        except TypeError as error:
            raise DataError(f"'{name}' holds lists or records, not single values.") from error
        self.name, self.source = name, source
        self.cells: list[Cell] = [*map(as_cell, distinct), ""]
        self.codes = np.where(codes < 0, len(distinct), codes)
        self.texts = [tidy(cell) for cell in self.cells]
        options = source.request.options
        self.kept = set(options.not_missing)
        missing = (ALWAYS_MISSING - self.kept).union(map(tidy, options.missing_in(name)))
        self.present = [i for i, text in enumerate(self.texts[:-1]) if text not in missing]

    def values(self) -> Any:
        """Numbers, truth values or labels, as the column's role and content decide."""
        role = self.source.request.role(self.name)
        if role is Role.TEXT:
            return self.labels()
        if self.present and all(self.texts[i].lower() in _TRUTH for i in self.present):
            return self._truth_values(role)
        words = [i for i in self.present if not is_number(self.texts[i])]
        numbers = sorted(set(self.present).difference(words))
        if role is Role.LABELS and (words or any(_CODE.fullmatch(self.texts[i]) for i in numbers)):
            return self.labels()
        strays = [i for i in words if not self._is_missing_word(self.texts[i])]
        is_measured = role is Role.NUMBERS or (
            len(strays) > FEW_LEVELS and self.source.request.columns is not None
        )
        if strays and is_measured and (moments := self._times(numbers, strays)) is not None:
            return moments
        if role is Role.NUMBERS:
            if strays:
                self._refuse(strays, "must be numeric, but holds", self._advice_on_strays(strays))
        elif strays or (words and not numbers):
            self._require_labels(numbers, strays)
            return self.labels()
        elif any(_is_long_identifier(self.texts[i]) for i in numbers):
            return self._identifiers(words, role)
        if any(self.texts[i].lower() == "none" for i in words):
            self.source.request.notes.append(
                f"'None' among the numbers of '{self.name}' was read as missing, not as 0."
            )
        values = self._numbers(numbers)
        return self.labels() if role is Role.LABELS and self._merges(values) else values

    def labels(self) -> pd.Categorical:
        """The column as text, with its categories sorted."""
        decoding = self.source.decoding
        if doubtful := [i for i in self.present if decoding.doubt_about(self.texts[i])]:
            doubt = decoding.doubt_about(self.texts[doubtful[0]])
            self._refuse(doubtful[:1], "holds", f"This label {doubt}")
        if guessed := [i for i in self.present if decoding.is_a_guess(self.texts[i])]:
            self.source.request.notes.append(
                f"The file is not UTF-8, so it was read as Western European, in which "
                f"'{self.name}' holds {self.texts[guessed[0]]!r}. If that is right, give "
                f"{how_to_set('encoding', 'cp1252')}; Central European is cp1250."
            )
        levels = sorted({self.texts[i] for i in self.present})
        if all(level.isdecimal() and len(level) < 20 for level in levels):
            levels.sort(key=int)
        self._note_lookalikes(levels)
        position = {level: k for k, level in enumerate(levels)}
        level_of_cell = np.array([position.get(text, -1) for text in self.texts], dtype=np.intp)
        return pd.Categorical.from_codes(level_of_cell[self.codes], levels)

    def _is_missing_word(self, text: str) -> bool:
        return text not in self.kept and bool(MISSING_AMONG_NUMBERS.fullmatch(text))

    def _merges(self, values: np.ndarray) -> bool:
        """Whether labels that differ, such as 1.1 and 1.10, have become one number."""
        by_cell = np.full(len(self.cells), np.nan)
        by_cell[self.codes] = values
        seen: dict[float, str] = {}
        for number, text in zip(by_cell.tolist(), self.texts, strict=True):
            if (twin := seen.setdefault(number, text)) != text:
                if number.is_integer() and abs(number) < LARGEST_EXACT_WHOLE:
                    self.source.request.notes.append(
                        f"'{self.name}' holds both '{twin}' and '{text}', which were kept apart. "
                        f"If they are the same, give {how_to_set('numeric', self.name)}."
                    )
                self.present = [i for i in self.present if not np.isnan(by_cell[i])]
                return True
        return False

    def _times(self, numbers: list[int], words: list[int]) -> Any:
        """Dates or durations, if most cells look like one of these."""
        texts = {i: in_ascii(self.texts[i]) for i in words}
        seconds, origin = {i: times.duration_in(text) for i, text in texts.items()}, None
        alike = [i for i in words if seconds[i] is not None]
        if 2 * len(alike) <= len(words):
            alike, origin = [i for i in words if times.is_date(texts[i])], "1970"
        codes = self.source.finish_numbers(self.name, self._parsed(numbers)) if alike else ()
        others = [i for i in numbers if alike and not np.isnan(codes[i])]
        others += set(words).difference(alike)
        if len(alike) <= len(others):
            return None
        if others:
            kind = "dates" if origin else "durations"
            self._refuse(others, f"holds {kind}, but also", self._advice_on_strays(others))
        values = np.full(len(self.cells), np.nan)
        values[words] = list((self._dates(texts) if origin else seconds).values())
        return self.source.finish_times(self.name, times.as_times(values, 1, origin)[self.codes])

    def _dates(self, texts: dict[int, str]) -> dict[int, float | None]:
        """A file has one order of day and month, which any date after a 12th settles."""
        request = self.source.request
        known = request.used.get("date_order")
        readings = {
            order: {i: times.date_in(text, order) for i, text in texts.items()}
            for order in ([known] if known else times.ORDERS)
        }
        faults = {order: [i for i in own if own[i] is None] for order, own in readings.items()}
        best, *other = sorted(readings, key=lambda order: len(faults[order]))
        if faults[best]:
            first = "day" if best == "dmy" else "month"
            advice = (
                f"A year needs four digits, and unless it comes first, the {first} was taken to. "
                f"{self._advice_on_strays(faults[best])}"
            )
            self._refuse(faults[best], "holds the impossible or incomplete date", advice)
        if other and faults[other[0]]:
            request.learned["date_order"] = best
        elif other and (open_ := [i for i in texts if readings[best][i] != readings[other[0]][i]]):
            advice = (
                f"If the day comes first, give {how_to_set('date_order', 'dmy')}. "
                f"If the month does, give {how_to_set('date_order', 'mdy')}."
            )
            self._refuse(open_, "holds the ambiguous date", advice, AmbiguousDates)
        return readings[best]

    def _identifiers(self, words: list[int], role: Role) -> pd.Categorical:
        """Whole numbers too long for a float, which rounding would merge."""
        if role is not Role.LABELS:
            self.source.request.notes.append(
                f"'{self.name}' holds whole numbers too long to store exactly, so they were read "
                f"as labels. For rounded numbers, give {how_to_set('numeric', self.name)}."
            )
        self.present = sorted(set(self.present).difference(words))
        return self.labels()

    def _truth_values(self, role: Role) -> Any:
        truth = np.full(len(self.cells), np.nan)
        truth[self.present] = [_TRUTH[self.texts[i].lower()] for i in self.present]
        values = truth[self.codes]
        if role is Role.NUMBERS:
            return self.source.finish_numbers(self.name, values)
        missing = np.isnan(values)
        return pd.arrays.BooleanArray(values == 1, missing) if missing.any() else values == 1

    def _numbers(self, numbers: list[int]) -> np.ndarray:
        return self.source.finish_numbers(self.name, self._parsed(numbers)[self.codes])

    def _parsed(self, numbers: list[int]) -> np.ndarray:
        spelled = [i for i in numbers if isinstance(self.cells[i], str)]
        decimal = self.source.stated_decimal or self._decimal_mark(spelled)
        parsed = {i: number_in(self.texts[i], decimal) for i in spelled}
        if misfits := [i for i in spelled if parsed[i] is None]:
            advice = "Write every number of the column with the same decimal mark."
            self._refuse(misfits, f"has the decimal mark '{decimal}', but holds", advice)
        request = self.source.request
        is_inherited = request.remembered.get("decimal") or request.remembered.get("thousands")
        grouped = (i for i in spelled if ambiguous_mark(self.texts[i]) == ".")
        if is_inherited and decimal == self.source.delimiter and (i := next(grouped, -1)) >= 0:
            request.notes.append(
                f"'{self.texts[i]}' in '{self.name}' was read as {parsed[i]:g}, as in the file "
                f"that was fitted. For a decimal point, give {how_to_set('decimal', '.')}."
            )
        values = np.full(len(self.cells), np.nan)
        values[numbers] = [parsed.get(i, self.cells[i]) for i in numbers]
        return values

    def _decimal_mark(self, spelled: list[int]) -> str:
        own = Marks.seen_in(self.texts[i] for i in spelled)
        shown = set(own.decimal).union(OTHER_MARK[mark] for mark in own.thousands)
        if len(shown) == 2:
            with_comma = sum("," in self.texts[i] for i in spelled)
            return "," if with_comma > sum("." in self.texts[i] for i in spelled) else "."
        for i in spelled:
            if mark := ambiguous_mark(self.texts[i]):
                decimal = own.decimal_given(mark) or self.source.decimal_given(mark)
                if decimal is None or shown - {decimal}:
                    self._refuse(
                        [i],
                        "holds the ambiguous number",
                        f"If '{mark}' is the decimal mark, give {how_to_set('decimal', mark)}. "
                        f"If it groups thousands, give {how_to_set('thousands', mark)}.",
                    )
                shown.add(decimal)
        return shown.pop() if shown else "."

    def _require_labels(self, numbers: list[int], strays: list[int]) -> None:
        """Refuse a column that would make a poor factor because it is really a measurement."""
        as_labels = f"For labels, give {how_to_set('categorical', self.name)}."
        numbers = [i for i in numbers if not self.texts[i].isalpha()]
        rows = np.bincount(self.codes, minlength=len(self.cells))
        if numbers and (
            len(numbers) >= min(len(strays), FEW_LEVELS)
            or rows[numbers].sum() >= rows[strays].sum()
        ):
            advice = f"{self._advice_on_strays(strays)} {as_labels}"
            self._refuse(strays, "holds numbers, but also", advice)
        if len(strays) <= FEW_LEVELS or self.source.request.columns is None:
            return
        alike = [i for i in strays if _DECORATED_NUMBER.fullmatch(in_ascii(self.texts[i]))]
        if 2 * len(alike) > len(strays):
            cause = "holds numbers with units or signs, such as"
            self._refuse(alike, cause, f"Remove these. {as_labels}")

    def _advice_on_strays(self, strays: list[int]) -> str:
        first = self.texts[self.codes[np.isin(self.codes, strays).argmax()]]
        return (
            advice_on_band(first, self.name)
            or f"Correct it or, if it means missing, give {how_to_set('na_values', first[:40])}."
        )

    def _note_lookalikes(self, levels: list[str]) -> None:
        seen: dict[str, str] = {}
        for level in levels:
            twin = seen.setdefault(unicodedata.normalize("NFKC", level).rstrip("."), level)
            if twin != level:
                self.source.request.notes.append(
                    f"'{self.name}' holds both '{twin}' and '{level}', which were kept apart."
                )
                return

    def _refuse(
        self, offending: list[int], cause: str, advice: str, error: type[DataError] = DataError
    ) -> NoReturn:
        rows = np.flatnonzero(np.isin(self.codes, offending))
        value = self.texts[self.codes[rows[0]]][:40]
        more = f" and {rows.size - 1:,} more" if rows.size > 1 else ""
        place = self.source.place(int(rows[0]))
        raise error(f"'{self.name}' {cause} {value!r} ({place}{more}). {advice}")


def _is_long_identifier(text: str) -> bool:
    return bool(_LONG_WHOLE.fullmatch(text)) and float(text) >= LARGEST_EXACT_WHOLE
