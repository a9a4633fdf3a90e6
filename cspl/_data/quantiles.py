"""Exact weighted quantiles of partitioned data.

A histogram finds the bins that hold the quantiles, and only those bins' values are sorted. The
answer does not depend on the partitioning or on the order of the rows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.columns import take
from cspl._data.partitions import Partitions
from cspl._ext import tally
from cspl._types import Floats, Indices, Mask

_SORT_ALL_BELOW = 30_000
_TIE = 1e-12  # a cumulative weight this close to a target, relative to the total, hits it

Runs = tuple[Floats, Floats]  # distinct values in order, and their weights
Found = dict[int, list[list[Runs]]]


@dataclass(frozen=True, slots=True)
class Quantiles:
    """The values on either side of each quantile; the two are equal unless it falls between."""

    lower: Floats
    upper: Floats
    distinct: int  # how many distinct values there are: exact, or more than the knots need
    few: Runs | None = None  # all of them, if they were too few for the quantiles asked for


@dataclass(frozen=True, slots=True)
class _Bins:
    axes: Floats
    bits: int


@dataclass(eq=False, slots=True)
class _Histogram:
    """Weights by group and bin. Large data have more bins than a block has rows, so rows wait."""

    shape: tuple[int, int]
    waiting: list[tuple[Indices, Floats | None]]  # bins and weights
    weights: Floats | None = None

    def add(self, other: _Histogram) -> None:
        self.waiting += other.waiting
        if other.weights is not None:
            self.weights = np.add(self.total(), other.weights, out=self.weights)
        self.settled()

    def settled(self) -> _Histogram:
        n_waiting = sum(bins.size for bins, _ in self.waiting)
        if self.weights is not None or n_waiting > 2 * math.prod(self.shape):
            self.total()
        return self

    def total(self) -> Floats:
        if self.weights is None:
            self.weights = np.zeros(self.shape)
        while self.waiting:
            tally.add_to_bins(self.weights.ravel(), *self.waiting.pop())
        return self.weights


def find_quantiles(
    blocks: Partitions, census: Census, counts: Mapping[int, Sequence[int]], censored: Floats | None
) -> dict[int, list[Quantiles]]:
    """`counts[term][level]` equally spaced quantiles. `censored` is as in `Block.samples`."""
    n_groups = {term: len(own) for term, own in counts.items()}
    if census.n_rows < _SORT_ALL_BELOW:
        found = blocks.reduce(_collect, _concatenate, n_groups, censored, None, None)
        return {k: list(map(_from_all, map(_merge, found[k]), own)) for k, own in counts.items()}
    bins = {term: _choose_bins(census.extents[term], census.n_rows) for term in counts}
    histograms = {k: h.total() for k, h in blocks.reduce(_histograms, _add, bins, censored).items()}
    wanted = {k: np.array(list(map(_wanted, histograms[k], own))) for k, own in counts.items()}
    found = blocks.reduce(_collect, _concatenate, n_groups, censored, bins, wanted)
    return {
        k: list(map(_from_bins, found[k], own, histograms[k], wanted[k]))
        for k, own in counts.items()
    }


def _choose_bins(extent: Floats, n_rows: int) -> _Bins:
    centre = extent[:, 3]
    reach = np.maximum(np.maximum(extent[:, 1] - centre, centre - extent[:, 0]), 1e-200)
    bits = round(math.log2(n_rows / len(extent)) / 2) - 1
    return _Bins(np.column_stack([centre, 2.0**tally.OCTAVES / reach]), min(max(bits, 2), 12))


def _histograms(
    block: Block, bins: Mapping[int, _Bins], censored: Floats | None
) -> dict[int, _Histogram]:
    result = {}
    for term, own in bins.items():
        samples = block.samples(term, censored)
        found = [(tally.bins_of(x, groups, own.axes, own.bits), w) for x, groups, w in samples]
        result[term] = _Histogram((len(own.axes), 2 * tally.OCTAVES << own.bits), found).settled()
    return result


def _add(total: dict[int, _Histogram], more: dict[int, _Histogram]) -> dict[int, _Histogram]:
    for term, histogram in more.items():
        total[term].add(histogram)
    return total


def _targets(total: float, count: int) -> Floats:
    """Cumulative weights just below (first row) and just above each quantile's."""
    return (np.arange(1, count + 1) / (count + 1) + np.array([[-_TIE], [_TIE]])) * total


def _wanted(histogram: Floats, count: int) -> Mask:
    if np.count_nonzero(histogram) < count + 4:  # perhaps too few values: count them all
        return histogram > 0
    cumulative = histogram.cumsum()
    wanted = np.zeros(histogram.size, dtype=bool)
    wanted[cumulative.searchsorted(_targets(cumulative[-1], count))] = True
    return wanted


def _collect(
    block: Block,
    n_groups: Mapping[int, int],
    censored: Floats | None,
    bins: Mapping[int, _Bins] | None,
    wanted: Mapping[int, Mask],
) -> Found:
    """The block's runs of wanted values, by term and group."""
    found: Found = {term: [[] for _ in range(count)] for term, count in n_groups.items()}
    for variable, by_group in found.items():
        for values, groups, weights in block.samples(variable, censored):
            if bins is not None:
                own, marks = bins[variable], wanted[variable].view(np.uint8)
                rows = tally.select(values, groups, own.axes, own.bits, marks)
                values, groups, weights = values[rows], take(groups, rows), take(weights, rows)
            for group, runs in enumerate(by_group):
                members = slice(None) if groups is None else groups == group
                runs.append(_runs(values[members], take(weights, members)))
    return found


def _concatenate(total: Found, more: Found) -> Found:
    for term, additions in more.items():
        for runs, addition in zip(total[term], additions, strict=True):
            runs += addition
    return total


def _runs(values: Floats, weights: Floats | None) -> Runs:
    if weights is None:
        return tally.runs(np.sort(values), None)
    order = values.argsort()
    return tally.runs(values[order], weights[order])


def _merge(runs: list[Runs]) -> Runs:
    if len(runs) == 1:
        return runs[0]
    values, weights = map(np.concatenate, zip(*runs, strict=True))
    # Sorting the values alone is several times faster than carrying weights along.
    return _runs(values, None if (weights == 1).all() else weights)


def _from_all(runs: Runs, count: int) -> Quantiles:
    values, weights = runs
    cumulative = weights.cumsum()
    targets = _targets(cumulative[-1], max(0, min(count, values.size - 4)))
    lower, upper = values[cumulative.searchsorted(targets)]
    return Quantiles(lower, upper, values.size, runs if values.size < count + 4 else None)


def _from_bins(runs: list[Runs], count: int, histogram: Floats, wanted: Mask) -> Quantiles:
    values, weights = _merge(runs)
    occupied = np.count_nonzero(histogram)
    if occupied < count + 4:
        return _from_all((values, weights), count)
    cumulative = histogram.cumsum()
    targets = _targets(cumulative[-1], count)
    passed_over = np.where(wanted, 0, histogram).cumsum()[cumulative.searchsorted(targets)]
    places = weights.cumsum().searchsorted(targets - passed_over)
    lower, upper = values[np.minimum(places, values.size - 1)]
    return Quantiles(lower, upper, int(occupied))
