"""Rows sorted by the term that they add to the likelihood: all that a pass reads."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from cspl._data.columns import product, take
from cspl._data.rows import Covariates, Rows
from cspl._solver.iterate import Sums
from cspl._types import Codes, Floats, Indices, Mask

if TYPE_CHECKING:
    from cspl._data.census import Census
    from cspl._ext.irls import RowKernel

_SORT_FROM = 100_000

Sample = tuple[Floats, Codes | None, Floats | None]  # values, groups and weights


class Units(NamedTuple):
    """Located rows as `Quadrature` takes them: predictors that a random intercept can shift."""

    kind: int
    clusters: Indices
    predictors: Floats  # a row for each unit
    starts: Indices  # these three are the predictors' gradients; see `RowKernel.linearised`
    columns: Codes
    quads: Floats
    outcomes: tuple[Floats | None, ...]  # events, totals, sensitivity and specificity


@dataclass(eq=False, slots=True)
class Segment:
    """Rows that add one kind of term to the log-likelihood. Each likelihood defines its kinds.

    Once `located` on a basis, times and smooths are positions: a knot span plus a fraction of it.
    """

    kind: ClassVar[int]  # the kernel's number for its formula
    likelihood: ClassVar[Any]  # the simplest `Likelihood` that can hold such rows
    is_subtracted: ClassVar[bool] = False  # it conditions on something; no subject is counted
    is_density: ClassVar[bool] = False  # its events lie at its times

    times: tuple[Floats, ...]
    covariates: Covariates
    totals: Floats | None = None  # subjects times weights; None means 1
    events: Floats | None = None  # the part of `totals` that had the event, where only some did
    sensitivity: Floats | None = None
    specificity: Floats | None = None
    rows: Indices | None = None  # positions in the block; None means all
    basis: Any = None
    _kernel: Any = field(default=None, init=False)

    def __len__(self) -> int:
        return self.times[0].size

    def __reduce__(self) -> tuple[type[Segment], tuple[Any, ...]]:
        return type(self), tuple(getattr(self, f.name) for f in fields(self) if f.init)

    @property
    def kernel(self) -> RowKernel:
        """The compiled view of located rows."""
        if self._kernel is None:
            self._kernel = self.basis.kernel(self)
        return self._kernel

    @property
    def outcomes(self) -> tuple[Floats | None, ...]:
        """The columns that follow the covariates."""
        return self.totals, self.events, self.sensitivity, self.specificity

    def take(self, kept: Indices | slice) -> Self:
        """Some of the rows, of which there must be one at least. A slice gives views."""
        times = tuple([column[kept] for column in self.times])
        if self.rows is not None:
            rows = self.rows[kept]
        else:
            rows = np.arange(*kept.indices(len(self))) if isinstance(kept, slice) else kept
        outcomes: Any = [take(column, kept) for column in self.outcomes]
        return type(self)(times, self.covariates.take(kept, rows.size), *outcomes, rows, self.basis)  # type: ignore[call-arg]

    def where(self, mask: Mask) -> list[Self]:
        """The rows that the mask marks, as one segment or none."""
        count = np.count_nonzero(mask)
        return [self.take(np.flatnonzero(mask)) if count < mask.size else self] if count else []

    @classmethod
    def joined(cls, members: Sequence[Any]) -> Self:
        """The rows of several segments of this kind, which no longer refer to the data's."""

        def stacked(columns: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
            alike = zip(*columns, strict=True)
            return tuple(None if own[0] is None else np.concatenate(own) for own in alike)

        by_term = zip(*(segment.covariates.columns for segment in members), strict=True)
        covariates = Covariates(sum(map(len, members)), tuple(map(stacked, by_term)))
        times, outcomes = (stacked(getattr(s, n) for s in members) for n in ("times", "outcomes"))
        return cls(times, covariates, *outcomes, basis=members[0].basis)  # type: ignore[misc]

    def in_block(self, values: Any) -> Any:
        """The segment's share of a column that has a value for each of the block's rows."""
        return values if self.rows is None else values[self.rows]

    def time_samples(self, censored: Floats | None) -> Iterator[Sample]:
        """What places eta's knots. `censored` weighs a time without an event, by stratum."""
        raise NotImplementedError

    @property
    def measured(self) -> Segment:
        """The rows that hold all of its covariates' values."""
        return self

    def count(self, census: Census, sampling_weights: Floats | None) -> None:
        """Add its events and its event-free times to a block's census."""
        raise NotImplementedError

    def resolved(self, baseline: Any) -> list[Segment]:
        """The same rows, split further if their formula depends on the knots."""
        return [self]

    def predictors(self, curves: Any) -> tuple[Floats, Floats | None]:
        """What the kernel's formula takes, given the rows' fitted `RowCurves`."""
        return curves.predictor(self.times[0]), None

    def score_parts(self, coefficients: Floats, alpha: float) -> tuple[Floats, Floats | None]:
        """Each located row's score, as the multipliers of its design row at each of its times."""
        values = self.kernel.row_values(coefficients, alpha, False)
        return values[2].copy(), values[3].copy() if len(self.times) == 2 else None

    def add_scores(
        self, parts: Any, groups: Indices, totals: Floats, coefficients: Floats, alpha: float
    ) -> None:
        """Add multiples of the `score_parts` to each group's row of the totals, if it has one."""
        self.kernel.add_by_group(parts[0], parts[1], groups, totals)

    def units(self, coefficients: Floats, clusters: Indices) -> Units:
        """The located rows, given each one's cluster."""
        outcomes = self.events, self.totals, self.sensitivity, self.specificity
        return Units(self.kind, clusters, *self.kernel.linearised(coefficients), outcomes)

    def beyond_units(
        self, coefficients: Floats, units: Units, scores: Floats, counts: Floats
    ) -> Sums | None:
        """What linear units leave out, given their scores and how often each cluster counts."""
        return None

    def located(self, basis: Any, block: Block) -> Self:
        """The rows on knots that span them. It adds to the block's constant and totals."""
        covariates, totals = self.covariates, None if self.is_subtracted else block.totals
        times = tuple([basis.baseline.positions_of(own, covariates.strata) for own in self.times])
        pairs = zip(basis.terms, covariates.columns, strict=True)
        columns = tuple(
            [term.located_at(own, self.times, self.totals, totals) for term, own in pairs]
        )
        located = Covariates(covariates.size, columns)
        return type(self)(times, located, *self.outcomes, self.rows, basis)  # type: ignore[arg-type, call-arg]


@dataclass(eq=False, slots=True)
class Block:
    """A run of rows, as segments."""

    segments: tuple[Segment, ...]
    size: int
    start: int = 0
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    sampling_weights: Floats | None = None
    source: Rows | None = None  # until it is located
    constant: float = 0.0  # the part of the log-likelihood that no coefficient affects
    totals: Floats | None = None  # each basis function, summed over the subjects

    @classmethod
    def of(cls, rows: Rows) -> Block:
        """Sort a run of rows into segments."""
        rows.response.check(rows)
        weights = product(rows.weights, rows.sampling_weights)
        segments = tuple(map(_by_stratum, rows.response.segments(rows.covariates, weights)))
        return cls(segments, len(rows), rows.start, rows.labels, rows.sampling_weights, rows)

    def after_origin(self) -> Block:
        """Without the rows that were event-free at time 0: on the log scale that is certain."""
        kept = (own for segment in self.segments for own in segment.where(segment.times[0] > 0))
        return replace(self, segments=tuple(kept))

    def samples(self, term: int, censored: Floats | None = None) -> Iterator[Sample]:
        """What places a term's knots. The first term's variable is time."""
        for whole in self.segments:
            if term == 0:
                yield from whole.time_samples(censored)
            elif not whole.is_subtracted:
                segment = whole.measured
                values, groups = segment.covariates.columns[term]
                if groups is None or groups.dtype.kind == "i":
                    yield values, groups, segment.totals
                    continue
                for margin, own in enumerate((values, groups)):  # two variables, and no groups
                    yield own, np.full(own.size, margin, dtype=np.int32), segment.totals

    def located(self, basis: Any) -> Block:
        """The block ready for the kernel."""
        block = Block((), self.size, self.start, self.labels, self.sampling_weights)
        block.totals = np.zeros(basis.size + 3)
        resolved = (own for segment in self.segments for own in segment.resolved(basis.baseline))
        block.segments = tuple([segment.located(basis, block) for segment in resolved])
        return block

    def sums(
        self, coefficients: Floats, link_code: float, observed: bool, with_information: bool = True
    ) -> Sums:
        """One pass. The subtracted terms are kept apart."""
        sums = subtracted = None
        for segment in self.segments:
            own = Sums(*segment.kernel.sums(coefficients, link_code, observed, with_information))
            if segment.is_subtracted:
                subtracted = own if subtracted is None else subtracted.add(own)
            else:
                sums = own if sums is None else sums.add(own)
        sums = sums or Sums(0.0, np.zeros((coefficients.size + 1, coefficients.size)))
        sums.loglik, sums.subtracted = sums.loglik + self.constant, subtracted
        return sums

    def reweighted(self, factor: Floats, event_factor: Floats | None = None) -> Block:
        """The block with each row's weight multiplied, and without the rows that vanish.

        A current status row's positives are multiplied by `event_factor`, if that is given.
        """
        segments = []
        for segment in self.segments:
            own = segment.in_block(factor)
            totals = own if segment.totals is None else segment.totals * own
            events = None if segment.events is None else segment.events * own
            if event_factor is not None and events is not None:
                survivors, events = totals - events, segment.events * segment.in_block(event_factor)
                totals = survivors + events
            segments += replace(segment, events=events, totals=totals).where(totals > 0)
        return Block(tuple(segments), self.size, self.start, self.labels)

    def runs(self, most: int) -> list[Block]:
        """The rows as small blocks of one segment each, which no longer refer to the data's."""
        return [
            Block((segment.take(run),), run.stop - run.start)
            for segment in self.segments
            for run in equal_runs(len(segment), most)
        ]

    def sample(self, stride: int) -> list[Segment]:
        """The rows whose place in the whole data is a multiple of the stride."""
        first, is_chosen = -self.start % stride, np.zeros(self.size, dtype=bool)
        is_chosen[first::stride] = True
        chosen = (
            np.arange(first, self.size, stride)
            if segment.rows is None
            else np.flatnonzero(is_chosen.take(segment.rows))
            for segment in self.segments
        )
        return [s.take(kept) for s, kept in zip(self.segments, chosen, strict=True) if kept.size]


def equal_runs(size: int, most: int) -> list[slice]:
    """As few runs of about equal length as keep each within a limit."""
    count = -(-size // most)
    edges = (size * k // max(count, 1) for k in range(count + 1))
    return [slice(low, high) for low, high in itertools.pairwise(edges)]


def _by_stratum(segment: Segment) -> Segment:
    """Many rows in the order of their strata, so that a pass uses one's accumulators at a time."""
    strata = segment.covariates.strata
    if strata is None or strata.size < _SORT_FROM or (strata[1:] >= strata[:-1]).all():
        return segment
    return segment.take(strata.astype(np.int16).argsort(kind="stable"))  # a radix sort


def join(segments: Iterable[Segment]) -> Block:
    """One block with a segment of each kind. Its rows no longer refer to the data's."""
    by_kind: dict[type[Segment], list[Segment]] = {}
    for segment in segments:
        by_kind.setdefault(type(segment), []).append(segment)
    joined = [kind.joined(members) for kind, members in by_kind.items()]
    return Block(tuple(joined), sum(map(len, joined)))
