"""The solver's whole view of the data: sums at a given set of coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cspl._design.blocks import Block
from cspl._design.design import Design
from cspl._links import Link
from cspl._progress import Progress
from cspl._solver.entry import Ceiling, Tether, reflection
from cspl._sources.partitions import Partitions
from cspl._types import Floats

# For each subject. Only a wild trial step exceeds it, where the subtraction would be all rounding.
_MOST_ENTRY_HAZARD = 1e6


@dataclass(eq=False, slots=True)
class Sums:
    """One pass's result, in the raw basis."""

    loglik: float
    matrix: Floats  # the information, then the score as one more row
    entry: Floats | None = None  # the same for delayed entry, until it is subtracted
    entry_hazard: float = 0.0  # accumulated before entry, and already added to `loglik`
    reflection: Floats | None = None  # what was added to the information to keep it positive

    @property
    def information(self) -> Floats:
        """Expected for current status data unless asked otherwise, and observed for the rest."""
        return self.matrix[:-1]

    @property
    def score(self) -> Floats:
        """The log-likelihood's gradient."""
        return self.matrix[-1]

    def add(self, other: Sums) -> Sums:
        """Add another block's sums to these."""
        self.loglik += other.loglik
        self.matrix += other.matrix
        self.entry_hazard += other.entry_hazard
        if other.entry is not None:
            self.entry = other.entry if self.entry is None else self.entry + other.entry
        return self


def block_sums(block: Block, coefficients: Floats, alpha: float, observed: bool) -> Sums:
    """One pass over one block."""
    total, matrix, entry, entry_hazard = block.constant, None, None, 0.0
    for segment in block.segments:
        loglik, own = segment.kernel.sums(coefficients, alpha, observed)
        if segment.is_entry:
            total, entry, entry_hazard = total - loglik, own, -loglik
        else:
            total, matrix = total + loglik, own if matrix is None else matrix + own
    if matrix is None:
        matrix = np.zeros((coefficients.size + 1, coefficients.size))
    return Sums(total, matrix, entry, entry_hazard)


@dataclass(eq=False)
class Problem:
    """A design, a link and the blocks to pass over."""

    design: Design
    blocks: Partitions
    link: Link
    sample: Block | None = None  # a share of the rows, to start on
    progress: Progress | None = None
    ceilings: tuple[Ceiling | Tether, ...] = field(default=(), init=False)
    n_passes: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self.model = self.design.quadratic()

    def __reduce__(self) -> tuple[type[Problem], tuple[Any, ...]]:
        return Problem, (self.design, self.blocks, self.link, self.sample)

    def evaluate(self, theta: Floats, observed: bool = False, damping: float = 1e-10) -> Sums:
        """One pass over the data. Only with `observed` can the information be indefinite.

        `damping` is the share of the entry terms' diagonal that is added to it.
        """
        census, raw = self.design.census, self.model.expand(theta)
        is_expected = census.is_current_status and not observed
        sums = self.blocks.reduce(block_sums, Sums.add, raw, self.link.alpha, not is_expected)
        self.n_passes += 1
        if self.progress is not None:
            self.progress.advance()
        if sums.entry_hazard > _MOST_ENTRY_HAZARD * census.weight:
            sums = Sums(-np.inf, sums.matrix)
        elif sums.entry is not None:
            net = sums.matrix - sums.entry
            added = None if observed else reflection(sums.matrix[:-1], sums.entry[:-1])
            # Undamped, a separated level's step is one rounding error over another.
            net[np.diag_indices(raw.size)] += damping * np.abs(sums.entry.diagonal())
            sums = Sums(sums.loglik, net)
            if added is not None:
                net[:-1] += added
                sums.reflection = added * self.design.scale
        if (scale := self.design.scale) != 1:
            sums.loglik *= scale
            sums.matrix *= scale
        for ceiling in self.ceilings:
            sums.loglik -= ceiling.cost(raw)
            ceiling.press(raw, sums.matrix)
        return sums
