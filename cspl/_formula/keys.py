"""Ids of any type as 64-bit keys that every partition and process agrees on.

A whole number is its own key. Text and pairs of ids are hashed: among ten million of them, the
chance that any two share a key, and so count as one cluster, is three in a million.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cspl._formula.column import read_column
from cspl._types import Indices

if TYPE_CHECKING:
    from cspl._formula.column import Column

Keys = NDArray[np.int64]

_TABLE_SLACK = 16  # a look-up table may be this many times as long as its keys
_FEW_KEYS = 64
_UNSORTED_KEYS = 4_000_000


def keys_of(ids: np.ndarray) -> Keys:
    """The key of each id. A missing id gets an arbitrary one."""
    if ids.dtype.kind in "iub":
        return ids.astype(np.int64, copy=False)
    if ids.dtype.kind == "f":  # one gap turns a partition's integers into floats
        with np.errstate(invalid="ignore"):
            whole = ids.astype(np.int64)
        return np.where(whole == ids, whole, ids.astype(np.float64).view(np.int64))
    return column_keys(read_column(ids, "id"))


def column_keys(column: Column) -> Keys:
    """The keys that `keys_of` gives to the column's values."""
    if column.levels is None:
        return keys_of(column.values)
    from pandas.util import hash_array

    levels = np.array([*column.levels, ""], dtype=object)
    if column.kind == "text":
        return hash_array(levels, categorize=False).view(np.int64)[column.values]
    is_text = np.array([isinstance(level, str) for level in levels])
    keys = np.empty(levels.size, np.int64)
    keys[is_text] = hash_array(levels[is_text], categorize=False).view(np.int64)
    keys[~is_text] = [_number_key(level) for level in levels[~is_text]]
    return keys[column.values]


def _number_key(number: Any) -> int:
    if isinstance(number, float):
        return int(keys_of(np.array([number]))[0])
    return (int(number) + 2**63) % 2**64 - 2**63


def nested_keys(outer: Keys, inner: Keys) -> Keys:
    """A key for each pair. The outer key is scrambled by the SplitMix64 finaliser."""
    mixed = outer.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    return mixed.view(np.int64) + inner


def number_keys(keys: Keys) -> tuple[Indices, int]:
    """Number the distinct keys from 0, and count them."""
    if (keys[1:] < keys[:-1]).any():
        distinct, numbers = np.unique(keys, return_inverse=True)
        return numbers, distinct.size
    numbers = np.zeros(keys.size, np.intp)
    np.cumsum(keys[1:] != keys[:-1], out=numbers[1:])
    return numbers, int(numbers[-1]) + 1


class KeyIndex:
    """Finds keys among some that are sorted and distinct."""

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.table: Indices | None = None
        if keys.size and (span := int(keys[-1]) - int(keys[0]) + 1) <= _TABLE_SLACK * keys.size:
            self.table = np.full(span + 1, -1, np.intp)
            self.table[keys - keys[0]] = np.arange(keys.size)

    def __len__(self) -> int:
        return self.keys.size

    def find(self, keys: Keys) -> Indices:
        """Each key's position, or -1."""
        if self.table is not None:  # unsigned, so that keys on either side land on the last cell
            offsets = (keys - self.keys[0]).view(np.uint64)
            return self.table[np.minimum(offsets, np.uint64(self.table.size - 1)).view(np.int64)]
        if not self.keys.size:
            return np.full(keys.size, -1, np.intp)
        # Searching in order spares the cache and the branch predictor.
        order = slice(None) if self.keys.size <= _FEW_KEYS else keys.argsort()
        positions = np.empty(keys.size, np.intp)
        positions[order] = self.keys[:-1].searchsorted(keys[order])
        return np.where(self.keys[positions] == keys, positions, -1)


@dataclass(eq=False, slots=True)
class Sightings:
    """The keys that some blocks hold. A key is listed again if a second block holds it."""

    runs: list[Keys]

    @classmethod
    def of(cls, keys: Keys) -> Sightings:
        """The sightings in one block."""
        return cls([_at_most(1, keys)])

    def merge(self, other: Sightings) -> Sightings:
        """Add other blocks' sightings to these."""
        self.runs += other.runs
        if sum(map(len, self.runs[1:])) > max(_UNSORTED_KEYS, len(self.runs[0])):
            self.runs = [_at_most(2, np.concatenate(self.runs))]
        return self

    def conclude(self) -> tuple[int, Keys]:
        """How many distinct keys there are, and those that several blocks hold."""
        keys = _at_most(2, np.concatenate(self.runs))
        shared = keys[1:].compress(keys[1:] == keys[:-1])
        return keys.size - shared.size, shared


def _at_most(copies: int, keys: Keys) -> Keys:
    """The keys in order, without further repeats."""
    if keys.size and int(keys.max()) - int(least := keys.min()) < 2 * keys.size:  # dense: count
        counts = np.minimum(np.bincount(keys - least), copies)
        present = np.flatnonzero(counts > 0)
        return present + least if copies == 1 else (present + least).repeat(counts[present])
    keys = np.sort(keys)
    kept = np.ones(keys.size, dtype=bool)
    np.not_equal(keys[copies:], keys[:-copies], out=kept[copies:])
    return keys.compress(kept)
