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
from cspl._io.times import ORDERS

FORMATS = ("csv", "excel", "parquet", "stata", "sas", "xport", "spss", "r")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """Settings for what a file leaves ambiguous. Whatever is left out is detected.

    Attributes
    ----------
    format : {"csv", "excel", "parquet", "stata", "sas", "xport", "spss", "r"}, optional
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
        A worksheet's name, or its position counting from 1; or a data frame's name in an R file.
    na_values : sequence of str, or mapping
        Further words or numbers that mean missing. ``{"bmi": [999]}`` and ``["bmi=999"]``
        hold for one column.
    not_missing : sequence of str
        Usual spellings of missing that are real labels here, such as ``"NA"``.
    categorical : sequence of str
        Columns to take as text, whatever they hold.
    numeric : sequence of str
        Columns to take as numbers: the codes, where a column has value labels.
    date_order : {"dmy", "mdy"}, optional
        Whether the day or the month comes first in dates such as 01/02/2024.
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
    date_order: str | None = None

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
        self._require("date_order", self.date_order in ORDERS, "'dmy' or 'mdy'")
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
        if name == "na_values" and isinstance(given, Mapping):
            return tuple(f"{column}={text}" for column in given for text in _texts(given[column]))
        self._require(name, not isinstance(given, Mapping), "a list")
        return _texts(given)

    def missing_in(self, column: str) -> list[str]:
        """The user's spellings of missing that hold for a column."""
        return [text.removeprefix(f"{column}=") for text in self.na_values]

    def stated(self) -> dict[str, Any]:
        """The options that were given, as JSON values."""
        given = {name: value for name, value in vars(self).items() if value}
        return {name: [*value] if name in LIST_OPTIONS else value for name, value in given.items()}

    def _require(self, name: str, holds: bool, expected: str) -> None:
        value = getattr(self, name)
        if value is not None and not holds:
            raise DataError(f"The read option '{name}' must be {expected}, but is {value!r}.")


def _texts(given: Any) -> tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = () if given is None else (given,)
    return tuple(map(str, given))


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
    optional: Collection[str] = ()  # the columns, wanted or in the options, that the file may lack
    remembered: Mapping[str, Any] = field(default_factory=dict)  # options of a model's own file
    notes: list[str] = field(default_factory=list)
    learned: dict[str, str] = field(default_factory=dict)  # the options that the file settled
    copies: dict[str, Any] = field(default_factory=dict)  # its keys get their columns as written

    @property
    def required(self) -> list[str]:
        """The columns that the file must have."""
        return [name for name in self.columns or () if name not in self.optional]

    @property
    def used(self) -> dict[str, Any]:
        """How the file was read, for a model to remember."""
        return self.learned | self.options.stated()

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
            if name not in (*wanted, *self.optional) and name not in names:
                raise _unknown(name, names, "It is named in the read options.")
        for text in self.options.na_values:
            name = text.partition("=")[0] if re.match(r"\w.*=", text) else ""
            if name and name not in (*wanted, *self.optional) and name not in names:
                self.notes.append(
                    f"There is no column '{name}', so only the text '{text}' counts as "
                    f"missing.{nearest(name, names)}"
                )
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
