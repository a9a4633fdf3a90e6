"""Data as an ordered collection of parts. Everything after this sees only sums over them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from cspl._data.blocks import equal_runs
from cspl._data.rows import Rows
from cspl._types import Indices


class Partitions(Protocol):
    """Parts in a fixed order, none of them empty.

    The functions are importable and their arguments picklable, so they can run anywhere.
    """

    def transform(self, function: Callable[..., Any], *args: Any) -> Partitions:
        """`function(part, *args)` for each part, either kept or computed again on each use."""

    def reduce(self, function: Callable[..., Any], combine: Callable[..., Any], *args: Any) -> Any:
        """Combine `function(part, *args)` over the parts, in order.

        `combine` is associative, and may overwrite its first argument.
        """

    def stored(self) -> Partitions:
        """The same parts, which will be used often enough to be worth keeping."""


class InMemory:
    """Parts held in a list, and worked on by threads."""

    def __init__(self, parts: Iterable[Any], threads: int = 1) -> None:
        self.parts = list(parts)
        self.threads = min(threads, len(self.parts))

    def transform(self, function: Callable[..., Any], *args: Any) -> InMemory:
        """See `Partitions.transform`."""
        return InMemory(self._results(function, args), self.threads)

    def reduce(self, function: Callable[..., Any], combine: Callable[..., Any], *args: Any) -> Any:
        """See `Partitions.reduce`."""
        if len(self.parts) == 1:
            return function(self.parts[0], *args)
        return functools.reduce(combine, self._results(function, args))

    def stored(self) -> InMemory:
        """See `Partitions.stored`."""
        return self

    def _results(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Iterator[Any]:
        if self.threads <= 1:
            for part in self.parts:
                yield function(part, *args)
            return
        from concurrent.futures import ThreadPoolExecutor

        # A pool for each call leaves no thread behind for `fork` to break.
        pool = ThreadPoolExecutor(self.threads - 1)
        try:
            queued = {k: pool.submit(function, part, *args) for k, part in enumerate(self.parts)}
            own, untried = {}, iter(list(queued))
            for position in range(len(self.parts)):
                # The caller is one of the threads: rather than wait, it takes back queued parts.
                while not queued[position].done() and (k := next(untried, None)) is not None:
                    if k in queued and queued[k].cancel():
                        own[k] = function(self.parts[k], *args)
                future = queued.pop(position)
                yield own.pop(position) if position in own else future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def split(rows: Rows, most: int) -> list[Rows]:
    """Views of the rows as blocks of about equal size. A group's rows are adjacent in one."""
    if rows.groups is not None and not are_adjacent(rows.groups):
        order = _stable_order(rows.groups)
        rows = replace(rows.take(order, rows.start), places=rows.start + order)
    if len(rows) <= most:
        return [rows]
    runs = equal_runs(len(rows), most)
    if rows.groups is not None:
        edges = run_edges(rows.groups)
        cuts = np.unique(edges[edges.searchsorted([0, *(run.stop for run in runs)])]).tolist()
        runs = [slice(low, high) for low, high in itertools.pairwise(cuts)]
    return [rows.take(run, rows.start + run.start) for run in runs]


def _stable_order(keys: np.ndarray) -> Indices:
    """Sorting the keys with their places attached is several times as fast, where there is room."""
    least, bits = int(keys.min()), keys.size.bit_length()
    if (int(keys.max()) - least).bit_length() + bits > 62:
        return keys.argsort(kind="stable")
    offsets = (keys - least).astype(np.int64, copy=False)
    return np.sort((offsets << bits) + np.arange(keys.size)) & ((1 << bits) - 1)


def run_edges(keys: np.ndarray) -> Indices:
    """Where each run of equal keys starts, and then the end."""
    is_edge = np.ones(keys.size + 1, dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=is_edge[1:-1])
    return np.flatnonzero(is_edge)


def are_adjacent(keys: np.ndarray) -> bool:
    """Whether equal keys make one run."""
    if (keys[1:] >= keys[:-1]).all():
        return True
    heads = np.sort(keys[run_edges(keys)[:-1]])
    return not (heads[1:] == heads[:-1]).any()
