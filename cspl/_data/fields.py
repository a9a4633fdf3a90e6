"""Take values of a known type and range from JSON that cannot be trusted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cspl._errors import DataError
from cspl._types import Floats

LARGEST = 1e300
_ABSENT = object()


class Fields:
    """A JSON object. Each reader names the key that it refuses."""

    def __init__(self, values: Any, place: str = "") -> None:
        if not isinstance(values, dict):
            raise DataError(f"'{place.rstrip('.') or 'model'}' must be an object.")
        self._values, self._place = values, place

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def require(self, holds: Any, key: str, need: str) -> None:
        """Refuse a value unless the condition holds."""
        if not holds:
            raise DataError(f"'{self._place}{key}' must be {need}.")

    def raw(self, key: str) -> Any:
        """A value of any type."""
        value = self._values.get(key, _ABSENT)
        self.require(value is not _ABSENT, key, "present")
        return value

    def is_null(self, key: str) -> bool:
        """Whether the value is null."""
        return self.raw(key) is None

    def section(self, key: str) -> Fields:
        """An object."""
        return Fields(self.raw(key), f"{self._place}{key}.")

    def sections(self, key: str, count: int | None = None) -> list[Fields]:
        """A list of objects, of any length unless one is given."""
        items = self.raw(key)
        self.require(isinstance(items, list), key, "a list")
        self.require(count in (None, len(items)), key, f"a list of length {count}")
        return [Fields(item, f"{self._place}{key}[{k}].") for k, item in enumerate(items)]

    def flag(self, key: str) -> bool:
        """True or false."""
        self.require(isinstance(self.raw(key), bool), key, "true or false")
        return self.raw(key)

    def text(self, key: str) -> str:
        """A string."""
        self.require(isinstance(self.raw(key), str), key, "text")
        return self.raw(key)

    def texts(self, key: str) -> tuple[str, ...]:
        """A list of strings."""
        items = self.raw(key)
        is_texts = isinstance(items, list) and all(isinstance(item, str) for item in items)
        self.require(is_texts, key, "a list of names")
        return tuple(items)

    def choice(self, key: str, *options: str) -> Any:
        """One of some strings."""
        self.require(self.raw(key) in options, key, " or ".join(map(repr, options)))
        return self.raw(key)

    def whole(self, key: str, least: int = 0, most: int = 2**63) -> int:
        """An integer within bounds."""
        value = self.raw(key)
        holds = type(value) is int and least <= value <= most
        self.require(holds, key, f"a whole number from {least} to {most:g}")
        return value

    def number(self, key: str, least: float = -LARGEST, most: float = LARGEST) -> float:
        """A finite number within bounds."""
        value = self.raw(key)
        holds = type(value) in (int, float) and least <= value <= most
        self.require(holds, key, f"a number from {least:g} to {most:g}")
        return float(value)

    def extended(self, key: str, least: float, *words: str) -> float:
        """A number, or one of the words that stand for those that are not finite."""
        return float(self.raw(key)) if self.raw(key) in words else self.number(key, least, 1.7e308)

    def vector(self, key: str, least: int, most: int | None = None) -> Floats:
        """Finite numbers: exactly `least` of them, or up to `most`."""
        items = self.raw(key)
        holds = isinstance(items, list) and least <= len(items) <= (most or least)
        self.require(holds, key, f"a list of length {least}" + (f" to {most}" if most else ""))
        return self._finite(key, items)

    def symmetric(self, key: str, size: int) -> Floats:
        """A finite symmetric matrix, by rows."""
        rows = self.raw(key)
        holds = _is_list(rows, size) and all(_is_list(row, size) for row in rows)
        self.require(holds, key, f"a {size} by {size} matrix")
        matrix = np.array([self._finite(key, row) for row in rows]).reshape(size, size)
        slack = 1e-6 * np.abs(matrix).max(initial=0)
        self.require((np.abs(matrix - matrix.T) <= slack).all(), key, "symmetric")
        return matrix

    def rows(self, key: str, width: int) -> Floats:
        """From one to `width` finite rows."""
        rows = self.raw(key)
        holds = isinstance(rows, list) and 0 < len(rows) <= width
        self.require(holds and all(_is_list(r, width) for r in rows), key, f"rows of {width}")
        return np.array([self._finite(key, row) for row in rows])

    def _finite(self, key: str, items: list[Any]) -> Floats:
        self.require(set(map(type, items)) <= {int, float}, key, "numbers")
        try:
            values = np.array(items, dtype=np.float64)
        except OverflowError:
            values = np.array([math.inf])
        self.require((np.abs(values) <= LARGEST).all(), key, "finite")
        return values


def _is_list(value: Any, length: int) -> bool:
    return isinstance(value, list) and len(value) == length
