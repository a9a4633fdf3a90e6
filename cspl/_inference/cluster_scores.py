"""Sums of squares of clusters' scores, in bounded memory, however the clusters lie in the blocks.

A cluster that lies in one block is finished there. Only the others are carried from block to
block, and if they are too many they take several passes.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cspl._data.blocks import Block
from cspl._data.partitions import Partitions
from cspl._formula.keys import (
    KeyIndex,
    Keys,
    Sightings,
    keys_of,
    nested_keys,
    number_keys,
)
from cspl._inference.row_scores import SPARE_COLUMNS, RowScores, as_separate_subjects
from cspl._types import Floats, Indices

_FINISHED_CELLS = 2**20  # the totals held at once, for a block's own clusters
_CARRIED_CELLS = 2**24  # and for those that span blocks
_CELLS_PER_ROW = 16  # about what a row takes when it is carried unsummed


@dataclass(frozen=True, eq=False, slots=True)
class Clustering:
    """Which labels of a block group its rows."""

    cluster: str | None  # None makes each subject a cluster
    stratum: str | None = None
    strata: KeyIndex | None = None
    factors: Floats | None = None  # by stratum: multiplies its clusters' squares
    pools: int | None = None  # if given, the clusters are dealt into so many

    @property
    def is_plain(self) -> bool:
        """Whether the clusters' totals, as they are, add up to the one stratum's."""
        return self.cluster is not None and self.strata is None and self.factors is None

    def keys(self, block: Block) -> Keys:
        """Each row's cluster."""
        assert self.cluster is not None
        keys = keys_of(block.labels[self.cluster])
        if self.stratum is not None:
            keys = nested_keys(keys_of(block.labels[self.stratum]), keys)
        return keys if self.pools is None else keys % self.pools

    def stratum_numbers(self, block: Block) -> Indices:
        """Each row's position among the strata."""
        if self.stratum is None or self.strata is None:
            return np.zeros(block.size, np.intp)
        return self.strata.find(keys_of(block.labels[self.stratum]))


@dataclass(frozen=True, eq=False, slots=True)
class ClusterScores:
    """What a linearised variance needs to know of the scores."""

    n_clusters: int  # among the rows used; 0 if each subject is one
    squares: Floats  # the outer products of the clusters' totals, times their factors, summed
    stratum_totals: Floats
    fourth_powers: Floats  # of some contrasts of those totals, summed


def cluster_scores(
    blocks: Partitions,
    clustering: Clustering,
    coefficients: Floats,
    alpha: float,
    contrasts: Floats,
) -> ClusterScores:
    """Sum the scores by cluster and by stratum."""
    count, shared = 0, np.empty(0, np.int64)
    if clustering.cluster is not None:
        count, shared = blocks.reduce(_sightings, Sightings.merge, clustering).conclude()
    step = max(1, _CARRIED_CELLS // (coefficients.size + SPARE_COLUMNS))
    model = clustering, coefficients, alpha
    sums = blocks.reduce(
        _first_pass, _Sums.add, *model, contrasts, KeyIndex(shared), min(step, shared.size)
    )
    powers, stratum_totals = sums.powers + sums.carried.powers(contrasts), sums.stratum_totals
    del sums
    for start in range(step, shared.size, step):
        batch = KeyIndex(shared[start : start + step])
        powers += blocks.reduce(_later_pass, _Totals.add, *model, batch).powers(contrasts)
    size = coefficients.size
    stratum_totals = powers[-1:] if clustering.is_plain else stratum_totals
    fourth_powers = powers[-2, : contrasts.shape[1]]
    return ClusterScores(count, powers[:size, :size], stratum_totals[:, :size], fourth_powers)


def cluster_sums(
    blocks: Partitions, clustering: Clustering, coefficients: Floats, alpha: float, observed: bool
) -> tuple[Indices, Floats]:
    """Each of a few clusters' stratum, and its information with its score as one more row."""
    found = blocks.reduce(_own_sums, _add_own_sums, clustering, coefficients, alpha, observed)
    clusters = sorted(found)
    return np.array([stratum for stratum, _ in clusters]), np.array([found[c] for c in clusters])


_OwnSums = dict[tuple[int, int], Floats]  # by stratum and key


def _own_sums(
    block: Block, clustering: Clustering, coefficients: Floats, alpha: float, observed: bool
) -> _OwnSums:
    found: _OwnSums = {}
    all_keys, all_strata = clustering.keys(block), clustering.stratum_numbers(block)
    for segment in block.segments:
        keys, strata = segment.in_block(all_keys), segment.in_block(all_strata)
        order = keys.argsort(kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            own = segment.take(rows).kernel.sums(coefficients, alpha, observed)[1]
            cluster = int(strata[rows[0]]), int(keys[rows[0]])
            found[cluster] = found.get(cluster, 0.0) + (-own if segment.is_subtracted else own)
    return found


def _add_own_sums(first: _OwnSums, second: _OwnSums) -> _OwnSums:
    for cluster, own in second.items():
        first[cluster] = first.get(cluster, 0.0) + own
    return first


@dataclass(eq=False, slots=True)
class _Totals:
    """Scores by group. Rows wait unsummed while they take less room than their sums would."""

    shape: tuple[int, int]
    waiting: list[RowScores] = field(default_factory=list)
    summed: Floats | None = None

    @classmethod
    def of(cls, scores: list[RowScores], start: int, stop: int, width: int) -> _Totals:
        chosen = [part for own in scores if stop > start for part in own.within(start, stop)]
        return cls((stop - start, width), chosen)._compact()

    def add(self, other: _Totals) -> _Totals:
        if self.summed is None:
            self.summed = other.summed
        elif other.summed is not None:
            self.summed += other.summed
        self.waiting += other.waiting
        return self._compact()

    def _compact(self) -> _Totals:
        room = _CELLS_PER_ROW * sum(scores.groups.size for scores in self.waiting)
        if self.summed is not None or room > self.shape[0] * self.shape[1]:
            self.array()
        return self

    def array(self) -> Floats:
        if self.summed is None:
            self.summed = np.zeros(self.shape)
        while self.waiting:
            self.waiting.pop(0).add_to(self.summed)
        return self.summed

    def powers(self, contrasts: Floats) -> Floats:
        """The outer products' sum; its last rows hold contrasts' fourth powers and the total."""
        totals = self.array()
        totals[:, -1] = 1
        powers, squared = totals.T @ totals, np.square(totals[:, : len(contrasts)] @ contrasts)
        powers[-2, : contrasts.shape[1]] = np.einsum("ij,ij->j", squared, squared)
        return powers


@dataclass(eq=False, slots=True)
class _Sums:
    powers: Floats
    stratum_totals: Floats
    carried: _Totals

    def add(self, other: _Sums) -> _Sums:
        self.powers += other.powers
        self.stratum_totals += other.stratum_totals
        self.carried.add(other.carried)
        return self


def _sightings(block: Block, clustering: Clustering) -> Sightings:
    return Sightings.of(clustering.keys(block))


def _by_stratum(
    block: Block, clustering: Clustering, coefficients: Floats, alpha: float
) -> list[RowScores]:
    strata = clustering.stratum_numbers(block)
    return [RowScores.of(segment, coefficients, alpha, strata) for segment in block.segments]


def _by_cluster(
    by_stratum: list[RowScores], clustering: Clustering, clusters: Indices
) -> list[RowScores]:
    if clustering.factors is not None:
        roots = np.sqrt(clustering.factors)
        by_stratum = [scores.times(roots[scores.groups]) for scores in by_stratum]
    return [scores.regrouped(clusters) for scores in by_stratum]


def _number_clusters(block: Block, clustering: Clustering, shared: KeyIndex) -> tuple[Indices, int]:
    """Shared clusters keep their positions, and the block's own follow. Also gives the end."""
    if clustering.cluster is None:
        return np.arange(block.size), block.size
    keys = clustering.keys(block)
    clusters = shared.find(keys)
    is_own = clusters < 0
    if not is_own.any():
        return clusters, len(shared)
    numbers, count = number_keys(keys[is_own])
    clusters[is_own] = numbers + len(shared)
    return clusters, len(shared) + count


def _first_pass(
    block: Block,
    clustering: Clustering,
    coefficients: Floats,
    alpha: float,
    contrasts: Floats,
    shared: KeyIndex,
    n_carried: int,
) -> _Sums:
    """Total the strata, finish the block's own clusters, and carry the first shared ones."""
    width = coefficients.size + SPARE_COLUMNS
    scores = _by_stratum(block, clustering, coefficients, alpha)
    n_strata = 1 if clustering.strata is None else len(clustering.strata)
    stratum_totals = _Totals((n_strata, width), [] if clustering.is_plain else list(scores)).array()
    if clustering.cluster is None:
        weights = block.sampling_weights
        assert weights is not None
        scores = [as_separate_subjects(own, weights, coefficients, alpha) for own in scores]
    clusters, end = _number_clusters(block, clustering, shared)
    scores = _by_cluster(scores, clustering, clusters)
    powers, step = np.zeros((width, width)), max(1, _FINISHED_CELLS // width)
    for start in range(len(shared), end, step):
        powers += _Totals.of(scores, start, min(start + step, end), width).powers(contrasts)
    return _Sums(powers, stratum_totals, _Totals.of(scores, 0, n_carried, width))


def _later_pass(
    block: Block, clustering: Clustering, coefficients: Floats, alpha: float, batch: KeyIndex
) -> _Totals:
    scores = _by_stratum(block, clustering, coefficients, alpha)
    scores = _by_cluster(scores, clustering, batch.find(clustering.keys(block)))
    return _Totals.of(scores, 0, len(batch), coefficients.size + SPARE_COLUMNS)
