"""What the user and the caller say about a file."""

from __future__ import annotations

import enum
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from cspl._data.columns import listed
from cspl._errors import DataError, warn
from cspl._io.messages import LIST_OPTIONS, nearest
from cspl._io.spelling import tidy

FORMATS = ("csv", "excel", "parquet", "stata", "sas", "xport", "spss")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """Settings for what a file leaves ambiguous. Whatever is left out is detected.

    Attributes
    ----------
    format : {"csv", "excel", "parquet", "stata", "sas", "xport", "spss"}, optional
        The kind of file; ``"csv"`` is any delimited text.
    encoding : str, optional
        The text encoding, such as ``"cp1252"``. A byte-order mark overrides it.
    delimiter : str, optional
        The character between fields, or ``"tab"`` or ``"space"``.
    decimal, thousands : str, optional
        The decimal mark and the mark between groups of digits.
    header_row : int, optional
        The line or spreadsheet row that holds the column names, counting from 1.
    sheet : str or int, optional
        A worksheet's name, or its position counting from 1.
    na_values : sequence of str
        Further words or numbers that mean missing.
    not_missing : sequence of str
        Usual spellings of missing that are real labels here, such as ``"NA"``.
    categorical : sequence of str
        Columns to take as text, whatever they hold.
    numeric : sequence of str
        Columns to take as numbers: the codes, where a column has value labels.
    """

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    na_values: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in LIST_OPTIONS:
            object.__setattr__(self, name, self._as_list(name))
        if isinstance(self.delimiter, str):
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            object.__setattr__(self, "delimiter", delimiter)
        self._require("format", self.format in FORMATS, f"one of {', '.join(FORMATS)}")
        self._require("encoding", _is_encoding(self.encoding), "an encoding such as 'cp1252'")
        self._require("delimiter", _is_delimiter(self.delimiter), "one ASCII punctuation mark")
        self._require("decimal", self.decimal in (".", ","), "'.' or ','")
        self._require("thousands", self.thousands in (".", ",", " ", "'"), "'.', ',', ' ' or \"'\"")
        self._require("thousands", self.thousands != self.decimal, "different from 'decimal'")
        self._require("header_row", _is_position(self.header_row), "a whole number from 1")
        is_sheet = isinstance(self.sheet, str) or _is_position(self.sheet)
        self._require("sheet", is_sheet, "a name or a whole number from 1")
        self._require("numeric", set(self.numeric).isdisjoint(self.categorical), "not categorical")

    @classmethod
    def from_mapping(cls, settings: Mapping[str, Any] | ReadOptions | None) -> ReadOptions:
        """Options from a dictionary, whose keys must all be known."""
        if settings is None or isinstance(settings, ReadOptions):
            return settings or _DEFAULTS
        if not isinstance(settings, Mapping):
            raise DataError('The read options must be a dictionary, such as {"decimal": ","}.')
        known = [option.name for option in fields(cls)]
        for key in settings:
            if key not in known:
                raise DataError(
                    f"'{key}' is not a read option.{nearest(str(key), known)} "
                    f"The options are {', '.join(known)}."
                )
        return cls(**settings)

    def _as_list(self, name: str) -> tuple[str, ...]:
        given = getattr(self, name)
        self._require(name, not isinstance(given, Mapping), "a list")
        if isinstance(given, str) or not isinstance(given, Iterable):
            given = () if given is None else (given,)
        return tuple(map(str, given))

    def _require(self, name: str, holds: bool, expected: str) -> None:
        value = getattr(self, name)
        if value is not None and not holds:
            raise DataError(f"The read option '{name}' must be {expected}, but is {value!r}.")


def _is_encoding(name: Any) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True


def _is_delimiter(mark: Any) -> bool:
    return isinstance(mark, str) and bool(re.fullmatch(r'(?![\w"\r\n.])[\x01-\x7f]', mark))


def _is_position(value: Any) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


_DEFAULTS = ReadOptions()


class Role(enum.Enum):
    """What is known of a column before it is read."""

    UNKNOWN = enum.auto()
    NUMBERS = enum.auto()
    LABELS = enum.auto()
    TEXT = enum.auto()


@dataclass(frozen=True)
class Request:
    """One call of the reader, with the warnings that it has gathered."""

    columns: Sequence[str] | None  # None wants all
    options: ReadOptions
    numeric: Collection[str] = ()
    categorical: Collection[str] = ()
    optional: Collection[str] = ()  # those of the columns that the file may lack
    notes: list[str] = field(default_factory=list)

    def role(self, name: str) -> Role:
        """How to take the named column."""
        if name in self.numeric or name in self.options.numeric:
            return Role.NUMBERS
        if name in self.options.categorical:
            return Role.TEXT
        return Role.LABELS if name in self.categorical else Role.UNKNOWN

    def locate(self, names: Sequence[str], advice: str = "") -> dict[str, int]:
        """The position of each wanted column. Columns without a name are never wanted."""
        names = [tidy(name) for name in names]
        wanted = list(filter(None, names)) if self.columns is None else self.columns
        for name in (*self.options.categorical, *self.options.numeric):
            if name not in wanted and name not in names:
                raise _unknown(name, names, "It is named in the read options.")
        spoken_for = {tidy(name) for name in wanted}
        in_any_case = defaultdict(list)
        for j, name in enumerate(names):
            in_any_case[name.casefold()].append(j)
        positions = {}
        for name in wanted:
            key = tidy(name)
            alike = in_any_case[key.casefold()]
            found = [j for j in alike if names[j] == key]
            found = found or [j for j in alike if names[j] not in spoken_for]
            if not found and name in self.optional:
                continue
            if not found or not key:
                raise _unknown(name, names, advice)
            if len(found) > 1:
                places = " and ".join(str(j + 1) for j in found)
                raise DataError(f"Columns {places} share the name '{name}'. Rename all but one.")
            positions[name] = found[0]
        return positions

    def warn(self, label: str) -> None:
        """Give each note once, after the file's name."""
        for note in dict.fromkeys(self.notes):
            warn(f"{label}: {note}")


def _unknown(name: str, names: list[str], advice: str) -> DataError:
    names = [other for other in names if other]
    known = f"The columns are {listed([other[:40] for other in names])}."
    return DataError(f"There is no column '{name}'.{nearest(name, names)} {known} {advice}".strip())
