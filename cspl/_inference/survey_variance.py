"""The variance of the total score when PSUs are drawn with replacement within strata."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._design.blocks import Block
from cspl._errors import DataError
from cspl._inference.cluster_keys import KeyIndex, Keys, column_keys, nested_keys
from cspl._inference.cluster_scores import Clustering, cluster_scores
from cspl._inference.row_scores import subjects_by_row
from cspl._model.estimate import Variance
from cspl._solver.problem import Problem
from cspl._sources.partitions import Partitions
from cspl._types import Floats, Mask

if TYPE_CHECKING:
    from cspl._formula import Frame


def survey_variance(
    problem: Problem,
    coefficients: Floats,
    frames: Partitions,
    roles: Mapping[str, str],
    single_psu: str,
) -> tuple[Floats, Variance]:
    """The variance of the weighted score, and the design's counts."""
    clustering, sizes = _count_units(problem.blocks, frames, roles)
    n_units, n_strata = round(sizes.sum()), sizes.size
    is_single = sizes < 1.5  # frequency weights need not be whole
    if is_single.all():
        unit = "subject" if clustering.cluster is None else f"PSU in '{clustering.cluster}'"
        where = "The survey" if n_strata == 1 else f"Every stratum of '{clustering.stratum}'"
        raise DataError(
            f"{where} has only one {unit}, so the design has no degrees of freedom and no "
            "variance can be estimated."
        )
    inverse_df = np.where(is_single, 0, 1 / np.maximum(sizes - 1, 0.5))
    clustering = replace(clustering, factors=sizes * inverse_df)
    scores = cluster_scores(problem.blocks, clustering, coefficients, problem.link.alpha)
    if scores.n_clusters == 1:  # its scores sum to zero, which would look like certainty
        raise DataError(
            f"The rows used all lie in one PSU of '{clustering.cluster}', so no variance between "
            "PSUs can be estimated."
        )
    totals = scores.stratum_totals
    variance = scores.squares - (totals.T * inverse_df) @ totals

    is_used = totals.any(axis=1)
    if (lonely := is_single & is_used).any():
        if single_psu == "raise" or not (is_used & ~is_single).any():
            raise _single_psu_error(frames, clustering, lonely, single_psu)
        if single_psu == "adjust":
            deviations = totals[lonely] - totals.sum(axis=0) / n_units
            variance += deviations.T @ deviations
        elif single_psu == "average":
            variance *= is_used.sum() / (is_used & ~is_single).sum()
    return variance, Variance("survey", n_units, n_strata, float(max(1, n_units - n_strata)))


@dataclass(frozen=True, eq=False, slots=True)
class _Units:
    """The distinct PSUs or, if there are none, the distinct strata."""

    keys: Keys
    strata: Keys
    rows: Floats

    @classmethod
    def distinct(cls, keys: Keys, strata: Keys, rows: Floats | None = None) -> _Units:
        unique, numbers = np.unique(keys, return_inverse=True)
        own_strata = np.empty_like(unique)
        own_strata[numbers] = strata
        return cls(unique, own_strata, np.bincount(numbers, rows).astype(np.float64))

    def merge(self, other: _Units) -> _Units:
        return _Units.distinct(
            np.concatenate((self.keys, other.keys)),
            np.concatenate((self.strata, other.strata)),
            np.concatenate((self.rows, other.rows)),
        )


def _units(frame: Frame, psu: str | None, stratum: str | None) -> _Units:
    """A row that lacks an id has been dropped, and has no place in the design."""
    is_placed = np.ones(len(frame), dtype=bool)
    for name in (psu, stratum):
        if name is not None:
            is_placed &= ~frame[name].missing()
    strata = np.zeros(len(frame), np.int64) if stratum is None else column_keys(frame[stratum])
    keys = strata if psu is None else nested_keys(strata, column_keys(frame[psu]))
    return _Units.distinct(keys[is_placed], strata[is_placed])


def _count_units(
    blocks: Partitions, frames: Partitions, roles: Mapping[str, str]
) -> tuple[Clustering, Floats]:
    """The strata, and how many PSUs each had before any row was dropped."""
    psu, stratum = roles.get("psu"), roles.get("survey strata")
    units = frames.reduce(_units, _Units.merge, psu, stratum)
    strata, sizes = np.unique(units.strata, return_counts=True)
    clustering = Clustering(psu, stratum, KeyIndex(strata))
    if psu is not None:
        return clustering, sizes.astype(np.float64)
    return clustering, units.rows + blocks.reduce(_further_subjects, operator.add, clustering)


def _further_subjects(block: Block, clustering: Clustering) -> Floats:
    """By stratum, the subjects beyond one for each row."""
    assert clustering.strata is not None and block.sampling_weights is not None
    strata, counts = clustering.stratum_numbers(block), np.zeros(len(clustering.strata))
    for segment in block.segments:
        if not segment.is_entry:
            further = subjects_by_row(segment, block.sampling_weights) - 1
            counts += np.bincount(segment.in_block(strata), further, counts.size)
    return counts


def _stratum_names(frame: Frame, stratum: str, wanted: Keys) -> set[Any]:
    column = frame[stratum]
    found = np.isin(column_keys(column), wanted) & ~column.missing()
    return set(column.take(np.flatnonzero(found)).decoded().tolist())


def _single_psu_error(
    frames: Partitions, clustering: Clustering, lonely: Mask, single_psu: str
) -> DataError:
    from cspl._data.columns import listed

    assert clustering.strata is not None
    wanted = clustering.strata.keys[lonely]
    names = frames.reduce(_stratum_names, operator.or_, clustering.stratum, wanted)
    noun, verb = ("stratum", "has") if len(names) == 1 else ("strata", "each have")
    advice = (
        "Merge such a stratum with a similar one, or give Survey single_psu='adjust', "
        "'certainty' or 'average'."
        if single_psu == "raise"
        else "No other stratum has rows to fit."
    )
    return DataError(
        f"Survey {noun} {listed(sorted(names, key=str))} of '{clustering.stratum}' {verb} only "
        f"one PSU, which gives no estimate of variance. {advice}"
    )
