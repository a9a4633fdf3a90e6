"""The variance of the total score when PSUs are drawn with replacement within strata."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cspl._data.blocks import Block
from cspl._data.columns import listed
from cspl._data.partitions import Partitions
from cspl._errors import DataError
from cspl._fitting.problem import Problem
from cspl._fitting.solve import Solution
from cspl._formula.keys import KeyIndex, Keys, column_keys, nested_keys
from cspl._inference.cluster_scores import Clustering, cluster_scores
from cspl._inference.row_scores import subjects_by_row
from cspl._model.estimate import Variance
from cspl._options import Options
from cspl._terms.basis import Basis
from cspl._types import Floats, Indices, Mask

if TYPE_CHECKING:
    from cspl._formula import Frame


class Spread(NamedTuple):
    """The variance of the total score, and what it rests on."""

    meat: Floats
    variance: Variance
    effective_clusters: Floats  # for each linear coefficient and eta's level: as if all were alike


@dataclass(frozen=True, eq=False, slots=True)
class Sampling:
    """How the rows were drawn. Plain clusters are one stratum of PSUs."""

    clustering: Clustering
    sizes: Floats | None = None  # of a survey: each stratum's PSUs, before any row was dropped
    single_psu: str = "raise"
    frames: Partitions | None = None

    @classmethod
    def of(
        cls,
        blocks: Partitions,
        frames: Partitions | None,
        roles: Mapping[str, str],
        options: Options,
    ) -> Sampling:
        """Count a survey's units."""
        if options.survey is None:
            return cls(Clustering(roles["cluster"]))
        assert frames is not None
        clustering, sizes = _count_units(blocks, frames, roles)
        if _is_single(sizes).all():
            unit = "subject" if clustering.cluster is None else f"PSU in '{clustering.cluster}'"
            where = "The survey" if sizes.size == 1 else f"Every stratum of '{clustering.stratum}'"
            raise DataError(
                f"{where} has only one {unit}, so the design has no degrees of freedom and no "
                "variance can be estimated."
            )
        clustering = replace(clustering, factors=stratum_factors(sizes))
        return cls(clustering, sizes, options.survey.single_psu, frames)

    def spread(self, problem: Problem, solution: Solution) -> Spread:
        """Pass over the scores. As in R's `degf`, only PSUs and strata with rows count."""
        design, name = problem.design, self.clustering.cluster
        contrasts = _watched(design.basis, solution.sound)
        scores = cluster_scores(
            problem.blocks, self.clustering, solution.coefficients, problem.link.code, contrasts
        )
        count = scores.n_clusters if name else round(design.census.subjects)
        if scores.n_clusters == 1:  # its scores sum to zero, which would look like certainty
            raise DataError(
                f"'{name}' puts all the rows used in one cluster, so no variance between clusters "
                "can be estimated."
                if self.sizes is None
                else f"The rows used all lie in one PSU of '{name}', so no variance between PSUs "
                "can be estimated."
            )
        squares, totals, sizes = scores.squares, scores.stratum_totals, self.sizes
        second = ((squares @ contrasts) * contrasts).sum(axis=0)
        effective = 3 * second**2 / (scores.fourth_powers + 1e-300)
        if sizes is None:
            sizes, squares = np.array([float(count)]), squares * (count / (count - 1))
            variance = Variance("cluster", count, 0, float(count - 1))
        else:
            is_used = totals.any(axis=1)
            lonely, n_strata = _is_single(sizes) & is_used, int(is_used.sum())
            if lonely.any() and (self.single_psu == "raise" or lonely.sum() == n_strata):
                assert self.frames is not None
                raise _single_psu_error(self.frames, self.clustering, lonely, self.single_psu)
            variance = Variance("survey", count, n_strata, float(max(1, count - n_strata)))
        meat = between_units(squares, totals, sizes, self.single_psu) * design.scale**2
        columns = name, self.clustering.stratum
        return Spread(
            meat, replace(variance, columns=columns, single_psu=self.single_psu), effective
        )

    def n_units(self, strata: Indices) -> float:
        """The PSUs that were drawn in the strata of these ones."""
        return strata.size if self.sizes is None else self.sizes[np.unique(strata)].sum()

    def form(self, strata: Indices) -> Floats:
        """Q, for the variance z' Q z of corrected scores z whose PSUs lie in these strata."""
        if self.sizes is None or not np.ptp(strata):  # the fit has centred them
            return np.eye(strata.size)
        members = (strata == np.unique(strata)[:, None]).astype(np.float64)
        sizes = self.sizes[np.unique(strata)]
        squares = np.diag(stratum_factors(self.sizes)[strata])
        return between_units(squares, members, sizes, self.single_psu)


def variance_of_total(
    blocks: Partitions, frames: Partitions, variance: Variance, coefficients: Floats, alpha: float
) -> Floats:
    """That of the score at any coefficients, if the rows were drawn as a fit's were."""
    psu, stratum = variance.columns or (None, None)
    clustering, sizes = Clustering(psu), np.array([float(variance.n_clusters)])
    if variance.kind == "survey":
        clustering, sizes = _count_units(blocks, frames, {"psu": psu, "survey strata": stratum})
    clustering = replace(clustering, factors=stratum_factors(sizes))
    scores = cluster_scores(
        blocks, clustering, coefficients, alpha, np.empty((coefficients.size, 0))
    )
    if psu and scores.n_clusters != variance.n_clusters:
        raise DataError(
            f"The data has {scores.n_clusters:,} clusters of '{psu}', but the fit had "
            f"{variance.n_clusters:,}."
        )
    return between_units(scores.squares, scores.stratum_totals, sizes, variance.single_psu)


def _watched(basis: Basis, inverse: Floats) -> Floats:
    """Columns that turn a score into its influence on each linear coefficient and eta's level."""
    linear, levels = (
        inverse[:, basis.linear_index],
        np.zeros((basis.size, len(basis.baseline.splines))),
    )
    for stratum, where in enumerate(basis.baseline.slices):
        levels[where, stratum] = 1
    errors = np.sqrt(np.abs(linear[basis.linear_index].diagonal()) + 1e-300)
    return np.hstack((linear / errors, levels))


def _is_single(sizes: Floats) -> Mask:
    return sizes < 1.5  # frequency weights need not be whole


def stratum_factors(sizes: Floats) -> Floats:
    """G / (G - 1) for a stratum of G units, or 0 for one of a single unit."""
    return np.where(_is_single(sizes), 0, sizes / np.maximum(sizes - 1, 0.5))


def between_units(squares: Floats, totals: Floats, sizes: Floats, single_psu: str) -> Floats:
    """The variance of a total, from the strata's totals and their units' outer products.

    Each product must have been multiplied by its stratum's factor.
    """
    variance = squares - (totals.T * (stratum_factors(sizes) / sizes)) @ totals
    is_used = totals.any(axis=1)
    lonely = _is_single(sizes) & is_used
    if single_psu == "adjust":
        deviations = totals[lonely] - totals.sum(axis=0) / round(sizes.sum())
        variance += deviations.T @ deviations
    elif single_psu == "average" and lonely.any():
        variance *= is_used.sum() / max((is_used & ~lonely).sum(), 1)
    return variance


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
    blocks: Partitions, frames: Partitions, roles: Mapping[str, str | None]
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
        if not segment.is_subtracted:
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
