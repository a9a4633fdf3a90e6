"""Merge equal rows into one that is weighted by their number. Nothing is rounded.

A registry of whole-year ages and a few factors has millions of rows, but thousands that differ.
Merged rows come in the order of their first appearance, however the data were cut.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cspl._data.columns import product
from cspl._data.partitions import Partitions
from cspl._data.rows import Covariates, Rows
from cspl._ext import distinct
from cspl._types import Floats, Indices

LEAST_ROWS = 20_000  # a fit to fewer gains too little to pay for the probe
_LEAST_REPEATS = 3  # on average


class Probe(NamedTuple):
    """How often the rows of a small sample repeat."""

    seen: int = 0  # distinct rows
    singles_squared: int = 0  # of the number seen once
    pairs: int = 0  # the number seen twice

    @classmethod
    def of(cls, columns: Sequence[np.ndarray]) -> Probe:
        """Rows that each occur r times show about 8 (r - 1) pairs in a sample of this size."""
        size = len(columns[0])
        # At random, because evenly spaced rows would miss the repeats of sorted data.
        rows = np.sort(np.random.default_rng(0).integers(size, size=4 * math.isqrt(size)))
        rows = rows[np.r_[True, rows[1:] > rows[:-1]]]
        found = distinct.count_rows([column[rows] for column in columns], None, size)
        assert found is not None
        singles, pairs = (int(np.count_nonzero(found[1] == times)) for times in (1, 2))
        return cls(found[1].size, singles**2, pairs)

    def pooled(self, other: Probe) -> Probe:
        """The probe of two parts that draw on the same rows."""
        singles_squared = self.singles_squared + other.singles_squared
        return Probe(max(self.seen, other.seen), singles_squared, self.pairs + other.pairs)

    @property
    def distinct(self) -> float:
        """Chao's estimate of the whole data's distinct rows: seen + singles^2 / (2 pairs)."""
        return self.seen + self.singles_squared / (2 * (self.pairs + 1))


def most_distinct(n_rows: int) -> int:
    """Merging pays if no more of so many rows differ."""
    return n_rows // _LEAST_REPEATS if n_rows >= LEAST_ROWS else 0


def find_repeats(columns: Sequence[np.ndarray]) -> tuple[Indices, Floats] | None:
    """Where each distinct row first occurs and how often, if merging them pays."""
    most = most_distinct(len(columns[0])) if columns else 0
    if not most or Probe.of(columns).distinct > most:
        return None
    return distinct.count_rows(list(columns), None, most)


def merged(rows: Rows) -> Rows:
    """The rows with their repeats merged, if that pays and nothing tells them apart."""
    are_apart = rows.labels or rows.sampling_weights is not None or rows.groups is not None
    if len(rows) < LEAST_ROWS or are_apart:
        return rows
    found = find_repeats(_columns(rows))
    return rows if found is None else _weighted(rows.take(found[0]), found[1])


def merged_parts(parts: Partitions, most: int) -> Rows | None:
    """All the parts' rows, merged in one reading, unless over `most` differ. None has labels."""
    pile = parts.reduce(_pile, _add_piles, most)
    runs = _compacted(pile).runs
    return _weighted(*runs[0]) if runs else None


class _Pile(NamedTuple):
    """Rows and their repeats, distinct within each run. No run is left once too many differ."""

    runs: list[tuple[Rows, Floats]]
    most: int


def _pile(rows: Rows, most: int, repeats: Floats | None = None) -> _Pile:
    found = distinct.count_rows(_columns(rows), repeats, most)
    return _Pile([] if found is None else [(rows.take(found[0]), found[1])], most)


def _add_piles(first: _Pile, second: _Pile) -> _Pile:
    pile = _Pile(first.runs + second.runs if first.runs and second.runs else [], first.most)
    sizes = [len(rows) for rows, _ in pile.runs]
    # Waiting until the new rows outnumber the old keeps the work linear.
    return _compacted(pile) if sizes and sum(sizes) > 3 * sizes[0] else pile


def _compacted(pile: _Pile) -> _Pile:
    if len(pile.runs) < 2:
        return pile
    parts, repeats = zip(*pile.runs, strict=True)
    return _pile(_stacked(parts), pile.most, np.concatenate(repeats))


def _columns(rows: Rows) -> list[np.ndarray]:
    response = [getattr(rows.response, name) for name in rows.response.arguments]
    covariates = [column for own in rows.covariates.columns for column in own]
    return [c for c in (*response, *covariates, rows.weights) if isinstance(c, np.ndarray)]


def _stacked(parts: Sequence[Rows]) -> Rows:
    def stack(*columns: Any) -> Any:
        return np.concatenate(columns) if isinstance(columns[0], np.ndarray) else columns[0]

    response: Any = parts[0].response
    outcomes = {n: stack(*(getattr(p.response, n) for p in parts)) for n in response.arguments}
    by_term = zip(*(part.covariates.columns for part in parts), strict=True)
    columns = tuple(tuple(map(stack, *own)) for own in by_term)
    covariates = Covariates(sum(map(len, parts)), columns)
    return Rows(replace(response, **outcomes), covariates, stack(*(p.weights for p in parts)))


def _weighted(rows: Rows, repeats: Floats) -> Rows:
    return replace(rows, weights=product(rows.weights, repeats))
