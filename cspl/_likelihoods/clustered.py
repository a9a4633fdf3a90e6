"""A random intercept: each cluster adds log E prod_i L_i(x_i + SD u), with u standard normal.

With delayed entry that is divided by the chance that all its members entered free of the event
(van den Berg and Drepper, 2016), since clusters with a large intercept are seen less often.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cspl import _ext
from cspl._data.blocks import Block, Segment, Units
from cspl._data.partitions import run_edges
from cspl._likelihoods.late_entry import LateEntryLikelihood
from cspl._likelihoods.likelihood import Likelihood
from cspl._solver.iterate import Sums
from cspl._terms.marginal import sd_of
from cspl._terms.random_intercept import RandomIntercept, random_intercept
from cspl._types import Floats, Indices

# With the kernel's three probes, each is a multiple of four.
NODES = (13, 21, 33, 49, 73, 109, 165, 249)
# The derivatives in the raw coefficient are a limit at 0, so they are taken here instead.
_LEAST_RAW = 1e-7
_SMALL_SD, _FEW_NODES = 0.01, 5


@dataclass(eq=False, slots=True, kw_only=True)
class Clusters(Block):
    """A block whose rows come cluster by cluster."""

    edges: Indices  # each cluster's first row, and then the end
    counts: Floats | None = None  # how often each was drawn, in a bootstrap
    term: RandomIntercept | None = None  # once it is located

    @classmethod
    def of_block(cls, block: Block, **more: Any) -> Clusters:
        """A block as clusters. Unless `edges` is given, it must still have its source."""
        if "edges" not in more:
            assert block.source is not None and block.source.groups is not None
            more["edges"] = run_edges(block.source.groups)
        return cls(**{own.name: getattr(block, own.name) for own in fields(Block)}, **more)

    def numbers(self) -> Indices:
        """Each row's cluster."""
        return np.repeat(np.arange(self.edges.size - 1), np.diff(self.edges))

    def sizes(self) -> Floats:
        """The subjects in each cluster who add to the likelihood."""
        numbers, total = self.numbers(), np.zeros(self.edges.size - 1)
        for own in self.segments:
            if not own.is_subtracted:
                total += np.bincount(own.in_block(numbers), own.totals, total.size)
        return total

    def has_pauses(self) -> bool:
        """Whether a subject with several rows left the follow-up and came back."""
        rows = np.arange(self.size)
        firsts = [own.in_block(rows) for own in self.segments if not own.is_subtracted]
        return bool(firsts) and np.bincount(np.concatenate(firsts)).max() > 1

    def continuations(self) -> tuple[int, int, int]:
        """The late entries, and those at a time when one of their cluster's rows was censored.

        The third count shows what chance does: it is of such times in the next cluster.
        """
        entries = [own for own in self.segments if own.is_subtracted]
        ends = [own for own in self.segments if own.events is not None]
        if not (entries and ends):
            return 0, 0, 0
        numbers = self.numbers()
        starts = np.concatenate([own.in_block(numbers) + 1j * own.times[0] for own in entries])
        stops = [(own.in_block(numbers) + 1j * own.times[0])[own.events == 0] for own in ends]
        own, other = np.isin([starts, starts + 1], np.concatenate(stops)).sum(axis=1)
        return starts.size, own, other

    def located(self, basis: Any) -> Clusters:
        """See `Block.located`."""
        term = random_intercept(basis.terms)
        return self.of_block(Block.located(self, basis), edges=self.edges, term=term)

    def with_term(self, term: RandomIntercept) -> Clusters:
        """The same rows, for another number of nodes."""
        return replace(self, term=term)

    def reweighted(self, factor: Floats, event_factor: Floats | None = None) -> Block:
        """See `Block.reweighted`. A cluster drawn twice is two clusters, not a larger one."""
        return replace(self, counts=factor[self.edges[:-1]])

    def units(self, segments: list[Segment], coefficients: Floats) -> list[Units]:
        """Some of the located segments, for `integrals`."""
        numbers = self.numbers()
        return [own.units(coefficients, own.in_block(numbers)) for own in segments]

    @property
    def weights(self) -> Floats:
        """How often each cluster counts."""
        return np.ones(self.edges.size - 1) if self.counts is None else self.counts

    def integrals(
        self, units: list[Units], size: int, link_code: float, sd: float
    ) -> _ext.irls.Quadrature:
        """The clusters' integrals, in a model of `size` coefficients."""
        assert self.term is not None
        is_adaptive = self.term.is_adaptive or sd < _SMALL_SD
        rule = (_hermite if is_adaptive else _trapezium)(_nodes_at(self.term, sd))
        model = size, self.term.start, sd, link_code
        return _ext.irls.Quadrature(units, self.weights, *model, *rule, is_adaptive)

    def sums(
        self, coefficients: Floats, link_code: float, observed: bool, with_information: bool = True
    ) -> Sums:
        """See `Block.sums`. What takes information away is kept apart, as entry terms are."""
        assert self.term is not None
        column, size = self.term.start, coefficients.size
        raw = max(float(coefficients[column]), _LEAST_RAW)
        sd, loglik, matrices = float(sd_of(raw)), 0.0, np.zeros((2, size + 1, size))
        for is_entry in (False, True):
            if segments := [own for own in self.segments if own.is_subtracted == is_entry]:
                units = self.units(segments, coefficients)
                found = self.integrals(units, size, link_code, sd)
                value, pair = found.loglik, found.sums()
                for segment, own, scores in zip(segments, units, found.scores, strict=True):
                    if more := segment.beyond_units(coefficients, own, scores, self.weights):
                        value, pair[0] = value + more.loglik, pair[0] + more.matrix
                loglik += -value if is_entry else value
                matrices += pair[:: -1 if is_entry else 1]
        gross, lost = matrices
        bend = (gross[-1, column] - lost[-1, column]) / sd**3  # from the SD to the raw scale
        matrices[:, column] *= (1 + raw) / sd
        matrices[:, :, column] *= (1 + raw) / sd
        matrices[int(bend < 0), column, column] += abs(bend)
        loglik += (gross[-1, column] - lost[-1, column]) * (coefficients[column] - raw)
        if (excess := raw - self.term.greatest) > 0:  # a soft ceiling, for an SD that runs off
            loglik -= self.size * excess**3
            gross[-1, column] -= 3 * self.size * excess**2
            gross[column, column] += 6 * self.size * excess
        return Sums(loglik + self.constant, gross, Sums(0.0, lost))


class ClusteredLikelihood(LateEntryLikelihood):
    """As with delayed entry, the information is a difference, and need not be positive."""

    def __init__(self, independent: Likelihood) -> None:
        self.census, self._independent = independent.census, independent
        self.locates_events = independent.locates_events
        self.rows_are_linear = independent.rows_are_linear

    def net(self, sums: Sums, observed: bool, damping: float) -> Sums:
        """See `Likelihood.net`."""
        net = super().net if self.rows_are_linear else self._independent.net
        return net(sums, observed, damping)

    @property
    def unanchored(self) -> dict[int, float]:
        """See `Likelihood.unanchored`."""
        return self._independent.unanchored

    def cautions(self) -> Iterator[tuple[str, str]]:
        """See `Likelihood.cautions`."""
        return self._independent.cautions()


def least_nodes(term: RandomIntercept, raw: float, wanted: float = 0) -> int:
    """A rule that gives the information of small clusters to a few percent, at an SD."""
    wanted = max(wanted, 4 + 1.2 * (1 + raw) ** 2 if term.is_adaptive else 11 * float(sd_of(raw)))
    return next((nodes for nodes in NODES if nodes >= wanted), NODES[-1])


def _nodes_at(term: RandomIntercept, sd: float) -> int:
    """While the SD moves the rule is fixed, since a change would be a jump in the likelihood."""
    if sd < _SMALL_SD:
        return _FEW_NODES
    if term.settled_at is None:
        return term.nodes
    raw = math.hypot(1, sd) - 1
    growth = ((1 + raw) / (1 + term.settled_at)) ** (2 if term.is_adaptive else 1)
    return least_nodes(term, raw, term.nodes * max(0.8 * growth, 1))


@functools.cache
def _hermite(n_nodes: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return nodes, np.log(weights / weights.sum())


@functools.cache
def _trapezium(n_nodes: int) -> tuple[Floats, Floats]:
    """It reaches further as it grows, so that comparing two rules tests the tails too."""
    nodes = (4.5 + 0.6 * math.log(n_nodes)) * np.linspace(-1, 1, n_nodes)
    return nodes, -(nodes**2) / 2 - np.log(np.exp(-(nodes**2) / 2).sum())
