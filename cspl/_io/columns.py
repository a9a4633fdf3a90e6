"""What a file says of a column, and the rules that make it numbers, truth values or labels.

Each reader only describes its columns. Every decision about their meaning is made here.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from cspl._errors import DataError
from cspl._io.encoding import Decoding
from cspl._io.messages import how_to_set
from cspl._io.options import Request, Role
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

LARGEST_EXACT_WHOLE = 2.0**53
# More distinct values than this suggest a measurement, not a set of categories.
_FEW_LEVELS = 12

_TRUTH = {"true": 1.0, "false": 0.0}
_CODE = re.compile(r"0[0-9]+")
_LONG_WHOLE = re.compile(r"[0-9]{16,}")
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})([ T].*)?"
)
_DECORATED_NUMBER = re.compile(r"[^\w]{0,3}\d[\d.,]* ?([^\W\d]{1,6}(/\w{1,3})?|[^\w]{1,2})?")


class StoredColumn(NamedTuple):
    """One column as its file holds it."""

    values: pd.Series
    is_typed: bool = True  # else each cell has a type of its own, as in text and spreadsheets
    value_labels: Mapping[Any, str] | None = None  # by code
    has_exact_type: bool = False  # the file tells whole numbers from floats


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

    def finish_numbers(self, values: np.ndarray) -> np.ndarray:
        """Blank the user's missing codes, and make a column of whole numbers integer."""
        stated = self.request.options.na_values
        codes = [number_in(text, "," if "," in text else ".") for text in stated]
        if codes := [code for code in codes if code is not None]:
            values = np.where(np.isin(values, codes), np.nan, values)
        if np.all(np.abs(values) < LARGEST_EXACT_WHOLE) and np.all(values == np.rint(values)):
            return values.astype(np.int64)
        return values


class StoredTable(NamedTuple):
    """What every reader returns: the wanted columns, under their wanted names."""

    columns: Mapping[str, StoredColumn]
    n_rows: int
    source: Source

    def to_frame(self) -> pd.DataFrame:
        """A frame that keeps its number of rows even without columns."""
        if not self.n_rows:
            raise DataError("The table has no rows.")
        columns = {name: convert(name, own, self.source) for name, own in self.columns.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(self.n_rows), copy=False)


def convert(name: str, stored: StoredColumn, source: Source) -> Any:
    """The values of a column, as its role, its type and its content decide."""
    series, role = stored.values, source.request.role(name)
    kind = series.dtype.kind
    if not stored.is_typed:
        return _Cells(name, series, source).values()
    if kind in "Mm" and role is not Role.TEXT:
        return series.array
    if kind in "fiu":
        if stored.has_exact_type and role is Role.LABELS and not source.request.options.na_values:
            return series.array  # the type decides how the levels are spelled
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        if stored.value_labels:
            return _labelled(name, source.finish_numbers(numbers), stored.value_labels, source)
        if kind == "f" or not np.any(np.abs(numbers) >= LARGEST_EXACT_WHOLE):
            numbers = source.finish_numbers(numbers)
            if role is not Role.TEXT:
                return numbers
            series = pd.Series(numbers)
    cells = _Cells(name, series, source)
    if role is Role.NUMBERS or kind in "iu" or pd.api.types.infer_dtype(series) == "boolean":
        return cells.values()
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = cells.labels()
        stated = dict.fromkeys(tidy(_as_cell(level)) for level in series.cat.categories)
        return labels.reorder_categories([level for level in stated if level in labels.categories])
    # A few codes stored as text are meant as labels; many are a measurement stored wrongly.
    is_labels = role is Role.LABELS or len(cells.cells) - 1 <= _FEW_LEVELS
    return cells.labels() if is_labels else cells.values()


def _labelled(name: str, numbers: np.ndarray, labels: Mapping[Any, str], source: Source) -> Any:
    """Categories in the order of their codes if every value has a label, or else the numbers."""
    role = source.request.role(name)
    codes, distinct = pd.factorize(numbers, sort=True)
    named = [value for value in distinct.tolist() if value in labels]
    if len(named) < len(distinct) and role in (Role.UNKNOWN, Role.NUMBERS):
        if named:
            listed = ", ".join(f"{tidy(value)} ({labels[value]!r})" for value in named[:5])
            source.request.notes.append(
                f"'{name}' was read as numbers, including the labelled values {listed}. If one "
                f"means missing, give it as in {how_to_set('na_values', tidy(named[-1]))}."
            )
        return numbers
    if role is Role.NUMBERS:
        return numbers
    texts = [tidy(labels.get(value, "")) or tidy(value) for value in distinct.tolist()]
    shared = pd.Index(texts).duplicated(keep=False)
    levels = [
        f"{text} ({tidy(value)})" if is_shared else text
        for text, value, is_shared in zip(texts, distinct, shared, strict=True)
    ]
    stated_missing = set(source.request.options.na_values).intersection(levels)
    return pd.Categorical.from_codes(codes, levels).set_categories(
        [level for level in levels if level not in stated_missing]
    )


def _as_cell(value: Any) -> Cell:
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return value if isinstance(value, float) else str(value)


class _Cells:
    """A column as its distinct cells, which are judged once each, and each row's index in them."""

    def __init__(self, name: str, series: pd.Series, source: Source) -> None:
        try:
            codes, distinct = pd.factorize(series)
        except TypeError as error:
            raise DataError(f"'{name}' holds lists or records, not single values.") from error
        self.name, self.source = name, source
        self.cells: list[Cell] = [*map(_as_cell, distinct), ""]
        self.codes = np.where(codes < 0, len(distinct), codes)
        self.texts = [tidy(cell) for cell in self.cells]
        options = source.request.options
        self.kept = set(options.not_missing)
        missing = (ALWAYS_MISSING - self.kept).union(map(tidy, options.na_values))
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
        if role is Role.NUMBERS:
            if strays:
                self._refuse(strays, "must be numeric, but holds", self._advice_on_strays(strays))
        elif strays or (words and not numbers):
            self._require_labels(numbers, strays)
            return self.labels()
        elif any(_is_long_identifier(self.texts[i]) for i in numbers):
            return self._identifiers(words)
        if any(self.texts[i].lower() == "none" for i in words):
            self.source.request.notes.append(
                f"'None' among the numbers of '{self.name}' was read as missing, not as 0."
            )
        return self._numbers(numbers)

    def labels(self) -> pd.Categorical:
        """The column as text, with its categories sorted."""
        decoding = self.source.decoding
        if doubtful := [i for i in self.present if decoding.doubt_about(self.texts[i])]:
            doubt = decoding.doubt_about(self.texts[doubtful[0]])
            self._refuse(doubtful[:1], "holds", f"This label {doubt}")
        levels = sorted({self.texts[i] for i in self.present})
        if all(level.isdecimal() and len(level) < 20 for level in levels):
            levels.sort(key=int)
        self._note_lookalikes(levels)
        position = {level: k for k, level in enumerate(levels)}
        level_of_cell = np.array([position.get(text, -1) for text in self.texts], dtype=np.intp)
        return pd.Categorical.from_codes(level_of_cell[self.codes], levels)

    def _is_missing_word(self, text: str) -> bool:
        return text not in self.kept and bool(MISSING_AMONG_NUMBERS.fullmatch(text))

    def _identifiers(self, words: list[int]) -> pd.Categorical:
        """Whole numbers too long for a float, which rounding would merge."""
        self.source.request.notes.append(
            f"'{self.name}' holds whole numbers too long to store exactly, so they were read as "
            f"labels. For rounded numbers, give {how_to_set('numeric', self.name)}."
        )
        self.present = sorted(set(self.present).difference(words))
        return self.labels()

    def _truth_values(self, role: Role) -> Any:
        truth = np.full(len(self.cells), np.nan)
        truth[self.present] = [_TRUTH[self.texts[i].lower()] for i in self.present]
        values = truth[self.codes]
        if role is Role.NUMBERS:
            return self.source.finish_numbers(values)
        missing = np.isnan(values)
        return pd.arrays.BooleanArray(values == 1, missing) if missing.any() else values == 1

    def _numbers(self, numbers: list[int]) -> np.ndarray:
        spelled = [i for i in numbers if isinstance(self.cells[i], str)]
        decimal = self.source.stated_decimal or self._decimal_mark(spelled)
        parsed = {i: number_in(self.texts[i], decimal) for i in spelled}
        if misfits := [i for i in spelled if parsed[i] is None]:
            advice = "Write every number of the column with the same decimal mark."
            self._refuse(misfits, f"has the decimal mark '{decimal}', but holds", advice)
        values = np.full(len(self.cells), np.nan)
        values[numbers] = [parsed.get(i, self.cells[i]) for i in numbers]
        return self.source.finish_numbers(values[self.codes])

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
            len(numbers) >= min(len(strays), _FEW_LEVELS)
            or rows[numbers].sum() >= rows[strays].sum()
        ):
            advice = f"{self._advice_on_strays(strays)} {as_labels}"
            self._refuse(strays, "holds numbers, but also", advice)
        if len(strays) <= _FEW_LEVELS or self.source.request.columns is None:
            return
        for pattern, cause, advice in (
            (_DATE, "holds dates, such as", "Convert them to numbers, such as days since entry."),
            (_DECORATED_NUMBER, "holds numbers with units or signs, such as", "Remove these."),
        ):
            alike = [i for i in strays if pattern.fullmatch(in_ascii(self.texts[i]))]
            if 2 * len(alike) > len(strays):
                self._refuse(alike, cause, f"{advice} {as_labels}")

    def _advice_on_strays(self, strays: list[int]) -> str:
        first = self.texts[self.codes[np.isin(self.codes, strays).argmax()]]
        if _DATE.fullmatch(first):
            return "Convert dates to numbers, such as days since entry."
        return f"Correct it or, if it means missing, give {how_to_set('na_values', first[:40])}."

    def _note_lookalikes(self, levels: list[str]) -> None:
        seen: dict[str, str] = {}
        for level in levels:
            twin = seen.setdefault(unicodedata.normalize("NFKC", level).rstrip("."), level)
            if twin != level:
                self.source.request.notes.append(
                    f"'{self.name}' holds both '{twin}' and '{level}', which were kept apart."
                )
                return

    def _refuse(self, offending: list[int], cause: str, advice: str) -> NoReturn:
        rows = np.flatnonzero(np.isin(self.codes, offending))
        value = self.texts[self.codes[rows[0]]][:40]
        more = f" and {rows.size - 1:,} more" if rows.size > 1 else ""
        place = self.source.place(int(rows[0]))
        raise DataError(f"'{self.name}' {cause} {value!r} ({place}{more}). {advice}")


def _is_long_identifier(text: str) -> bool:
    return bool(_LONG_WHOLE.fullmatch(text)) and float(text) >= LARGEST_EXACT_WHOLE
