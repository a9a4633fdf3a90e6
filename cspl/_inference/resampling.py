"""Bootstrap samples, as multipliers of the rows' weights."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cspl._data.rows import Rows
from cspl._errors import DataError
from cspl._formula.keys import Keys, column_keys, keys_of, nested_keys, number_keys
from cspl._types import Floats, Indices, Mask

if TYPE_CHECKING:
    from cspl._formula import Frame


@dataclass(frozen=True, eq=False, slots=True)
class Scheme:
    """Units that are drawn with replacement within strata, and the rows that follow them."""

    unit: Indices  # of each row, or of its negatives
    event_unit: Indices | None  # of each row's positives, where they are drawn apart
    edges: Indices  # each stratum's first unit, then the number of units
    sizes: Floats | None = None  # the subjects in each unit, who are drawn one by one
    is_rescaled: bool = False  # Rao and Wu: draw one fewer, and scale the weights up

    def draw(self, generator: np.random.Generator) -> tuple[Floats, Floats | None]:
        """The arguments of `Block.reweighted`, for all the rows."""
        factors = self._of_units(generator) if self.sizes is None else self._of_subjects(generator)
        return factors[self.unit], None if self.event_unit is None else factors[self.event_unit]

    def _of_units(self, generator: np.random.Generator) -> Floats:
        counts, total = np.diff(self.edges), int(self.edges[-1])
        drawn = np.maximum(counts - self.is_rescaled, 1)
        if counts.size == 1:
            picks = generator.integers(total, size=drawn[0])
            return np.bincount(picks, minlength=total) * (total / drawn[0])
        picks = generator.integers(self.edges[:-1].repeat(drawn), self.edges[1:].repeat(drawn))
        return np.bincount(picks, minlength=total) * (counts / drawn).repeat(counts)

    def _of_subjects(self, generator: np.random.Generator) -> Floats:
        assert self.sizes is not None
        factors = np.zeros(self.sizes.size)
        for first, end in itertools.pairwise(self.edges.tolist()):
            units = first + np.flatnonzero(self.sizes[first:end])
            shares = self.sizes[units] / (total := self.sizes[units].sum())
            drawn = max(round(total) - self.is_rescaled, 1)
            factors[units] = generator.multinomial(drawn, shares) / (drawn * shares)
        return factors


def _head_counts(parts: Sequence[Rows]) -> tuple[Floats | None, Floats | None]:
    """The subjects in each row, and the positives of grouped rows. None means one each."""
    weights = None if parts[0].weights is None else np.concatenate([p.weights for p in parts])
    if parts[0].response.trials is None:
        return weights, None
    grouped = [part.response.as_inspections() for part in parts]
    trials = np.concatenate([response.trials for response in grouped])
    positives = np.concatenate([response.status for response in grouped])
    return (trials, positives) if weights is None else (trials * weights, positives * weights)


def of_subjects(parts: Sequence[Rows]) -> Scheme:
    """The ordinary bootstrap of individual subjects, however they are grouped into rows."""
    if (several := _of_subjects_with_rows(parts)) is not None:
        return several
    size = sum(map(len, parts))
    rows = np.arange(size)
    totals, positives = _head_counts(parts)
    if totals is None or positives is None:
        return Scheme(rows, None, np.array([0, size]), totals)
    sizes = np.concatenate((totals - positives, positives))
    return Scheme(rows, rows + size, np.array([0, 2 * size]), sizes)


def _of_subjects_with_rows(parts: Sequence[Rows]) -> Scheme | None:
    """The same if a subject has several rows, which are then drawn together."""
    units, sizes, count = [], [], 0
    for part in parts:
        if (numbers := part.response.subject_numbers()) is None:
            return None
        units.append(numbers + count)
        sizes.append(np.bincount(numbers, part.subjects))
        count += sizes[-1].size
    return Scheme(np.concatenate(units), None, np.array([0, count]), np.concatenate(sizes))


def of_clusters(parts: Sequence[Rows], name: str) -> Scheme:
    """The bootstrap of whole clusters."""
    numbers, count = number_keys(np.concatenate([keys_of(part.labels[name]) for part in parts]))
    return Scheme(numbers, None, np.array([0, count]))


def of_groups(parts: Sequence[Rows]) -> Scheme:
    """The bootstrap of the groups whose rows share a term of the likelihood."""
    numbers, count = number_keys(np.concatenate([part.groups for part in parts]))
    return Scheme(numbers, None, np.array([0, count]))


def of_survey(
    parts: Sequence[Rows], frame: Frame, used: Mask, roles: Mapping[str, str], single_psu: str
) -> Scheme:
    """The rescaled bootstrap of PSUs within strata. Rows that are not used stay in the design."""
    psu, stratum = roles.get("psu"), roles.get("survey strata")
    is_placed = np.ones(len(frame), dtype=bool)
    for name in filter(None, (psu, stratum)):
        is_placed &= ~frame[name].missing()
    strata = np.zeros(len(frame), np.int64) if stratum is None else column_keys(frame[stratum])
    if psu is None:
        scheme = _of_sampled_subjects(parts, strata[used], strata[is_placed & ~used])
    else:
        keys = nested_keys(strata, column_keys(frame[psu]))[is_placed]
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        places, edges = _by_stratum(strata[is_placed][first])
        scheme = Scheme(places[numbers[used[is_placed]]], None, edges, None, True)
    if any(part.places is not None for part in parts):  # one frame, so all of them have places
        order = np.concatenate([part.places for part in parts])
        event_unit = None if scheme.event_unit is None else scheme.event_unit[order]
        scheme = replace(scheme, unit=scheme.unit[order], event_unit=event_unit)
    if single_psu in ("adjust", "average") and _uses_lone_unit(scheme):
        raise DataError(
            f"bootstrap cannot resample a survey stratum with one PSU as single_psu={single_psu!r} "
            "asks. Merge it with a similar stratum, or give single_psu='certainty'."
        )
    return scheme


def _of_sampled_subjects(parts: Sequence[Rows], used_strata: Keys, other_strata: Keys) -> Scheme:
    sizes, positives = _head_counts(parts)
    size = used_strata.size
    if sizes is not None and positives is not None:
        sizes, used_strata = np.concatenate((sizes - positives, positives)), np.tile(used_strata, 2)
    places, edges = _by_stratum(np.concatenate((used_strata, other_strata)))
    if sizes is not None:
        sizes = np.concatenate((sizes, np.ones(other_strata.size)))[places.argsort()]
    event_unit = None if positives is None else places[size : 2 * size]
    return Scheme(places[:size], event_unit, edges, sizes, True)


def _by_stratum(strata: Keys) -> tuple[Indices, Indices]:
    """Each unit's place once they are sorted by stratum, and the strata's edges."""
    counts = np.unique(strata, return_counts=True)[1]
    return strata.argsort(kind="stable").argsort(), np.concatenate(([0], counts.cumsum()))


def _uses_lone_unit(scheme: Scheme) -> bool:
    counts = np.diff(scheme.edges)
    totals = counts if scheme.sizes is None else np.add.reduceat(scheme.sizes, scheme.edges[:-1])
    return bool((totals < 1.5).repeat(counts)[scheme.unit].any())
