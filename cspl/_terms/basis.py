"""A model's terms in their places, which is all that the kernel and predictions need."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from cspl import _ext
from cspl._data.blocks import Segment
from cspl._data.rows import Covariates
from cspl._terms.lanes import Lanes, combine
from cspl._terms.rising import rising_together
from cspl._terms.term import Term, Terms
from cspl._types import Floats, Indices

_PARTS = ("dense", "coded", "spline", "scaled", "timed")  # in the kernel's order


class Basis:
    """Terms that have learned from the data, each given its slice of the raw coefficients."""

    def __init__(self, terms: Iterable[Term]) -> None:
        placed: list[Any] = []
        self.size = 0
        for term in terms:
            placed.append((term.beside(placed[0]) if placed else term).placed(self.size))
            self.size += placed[-1].size
        self.terms = Terms(placed)
        self.baseline, self.names = self.terms.baseline, self.terms.curve_names
        self.splines = [spline for term in self.terms.curved for spline in term.splines]
        # By curve, like `names`.
        self.slices = [where for term in self.terms.curved for where in term.slices]
        self._layouts: dict[int, tuple[Any, ...]] = {}

    def __reduce__(self) -> tuple[type[Basis], tuple[Any, ...]]:
        return Basis, (tuple(self.terms),)

    @cached_property
    def linear_index(self) -> Indices:
        """The raw index of each of `terms.linear`."""
        own = [range(term.start, term.start + term.size) for term in self.terms]
        return np.array(self.terms.reported(own), dtype=np.intp)

    @cached_property
    def constraints(self) -> tuple[Indices, Floats]:
        """Every term's linear constraints, as in `Term.constraints`."""
        found = [own for term in self.terms for own in term.constraints()]
        if self.terms.timed:
            found.append(rising_together(self.baseline, self.terms.timed))
            found = [_padded(*own, found[-1][0].shape[1]) for own in found]
        indices, weights = zip(*found, strict=True)
        return np.concatenate(indices), np.concatenate(weights)

    def lanes(self, covariates: Covariates) -> list[Lanes]:
        """Everything in the predictor that does not change with time, as columns of rows."""
        pairs = zip(self.terms, covariates.columns, strict=True)
        return [lanes for term, columns in pairs for lanes in term.lanes(columns)]

    def at_zero(self) -> list[Lanes]:
        """The same for the subject whom eta is reported for."""
        return [lanes for term in self.terms for lanes in term.at_zero()]

    @property
    def origin(self) -> Floats:
        """`at_zero` as a multiplier for each raw coefficient."""
        return combine(self.at_zero(), np.eye(self.size))[:, 0, 0]

    def kernel(self, segment: Segment) -> _ext.irls.RowKernel:
        """The compiled view of located rows."""
        n_times = len(segment.times)
        inputs: dict[str, Any] = dict.fromkeys(_PARTS, ())
        for term, columns in zip(self.terms[1:], segment.covariates.columns[1:], strict=True):
            inputs[term.part] += columns + (None,) * (-len(columns) % 4 * (term.part == "dense"))
        timed = inputs.pop("timed")  # the kernel takes them time by time
        each = len(timed) // max(n_timed := len(self.terms.timed), 1)
        for first in range(0, 2 * n_times if timed else 0, 2):
            for own in range(first, len(timed), each):
                inputs["scaled"] += timed[own : own + 2]
        if n_times not in self._layouts:
            self._layouts[n_times] = self._layout(n_times)
        outcomes = segment.events, segment.totals, segment.sensitivity, segment.specificity
        layout = self._layouts[n_times]
        return _ext.irls.RowKernel(
            segment.kind, *layout, segment.times, *inputs.values(), *outcomes, n_timed
        )  # type: ignore[call-arg]

    def _layout(self, n_times: int) -> tuple[Any, ...]:
        others = sorted(self.terms[1:], key=lambda term: _PARTS.index(term.part))
        parts = self.baseline.parts() * n_times + [part for t in others for part in t.parts()]
        parts += [part for t in self.terms.timed for part in t.parts()] * (n_times - 1)
        starts, cubics = zip(*parts, strict=True)
        centres = [x for t in others for x in t.centres.tolist() + [0.0] * (-t.centres.size % 4)]
        columns = np.array(list(itertools.chain(*starts)), dtype=np.int32)
        return self.size, list(map(len, starts)), columns, np.concatenate(cubics), np.array(centres)


def _padded(indices: Indices, weights: Floats, width: int) -> tuple[Indices, Floats]:
    """Constraints widened by other coefficients, which have no weight."""
    spare = width - indices.shape[1]
    is_taken = (indices[:, :, None] == np.arange(width)).any(axis=1)
    others = is_taken.argsort(kind="stable")[:, :spare]
    return np.hstack((indices, others)), np.pad(weights, ((0, 0), (0, spare)))
