"""The frames that predictions and curves are returned in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cspl._data.columns import listed
from cspl._data.rows import Covariates
from cspl._errors import DataError, warn
from cspl._formula import Encoder, Frame
from cspl._formula.expressions import Expr
from cspl._inference import curves
from cspl._inference.bands import Bands
from cspl._inference.population import widened
from cspl._model.areas import LostTime
from cspl._model.averages import Average
from cspl._model.quantities import Effect, Prediction
from cspl._model.subjects import Subjects
from cspl._results import newdata
from cspl._results.along_paths import PathRows
from cspl._results.cohort import Cohort
from cspl._results.newdata import Excursions, checked_points, grid
from cspl._results.surfaces import surface_table
from cspl._terms.basis import Basis
from cspl._terms.course import Additive, Course
from cspl._terms.curves import CurveTerm
from cspl._types import Floats, Mask

Given = str | Floats | None  # as `newdata.checked_given` leaves it


def _table(keys: Mapping[str, Any], limits: Sequence[Floats] | Floats) -> pd.DataFrame:
    values = dict(zip(("estimate", "lower", "upper"), map(np.ravel, limits), strict=True))
    return pd.DataFrame({**keys, **values}, copy=False)


def _excursions(bands: Bands) -> Excursions:
    return Excursions(bands.estimate.basis, bands.estimate.sample.time_name)


def _strata_of(covariates: Covariates) -> list[int]:
    if covariates.strata is None:
        return [0] * (covariates.size > 0)
    return np.flatnonzero(np.bincount(covariates.strata)).tolist()


def _restrict(covariates: Covariates, complete: Mask, wanted: Mask) -> Covariates:
    """Of the complete rows' covariates, those of the wanted rows."""
    kept = wanted[complete]
    return covariates if kept.all() else covariates.take(kept, int(kept.sum()))


def _subjects(
    bands: Bands,
    encoder: Encoder,
    frames: Sequence[Frame],
    given: Given,
    excursions: Excursions,
    wanted: Mask | None = None,
) -> tuple[list[Subjects], Mask]:
    """The wanted rows that are complete in each version of a frame, and which those are."""
    basis, starts = bands.estimate.basis, newdata.given_times(frames[0], given)
    paths = PathRows.of(encoder, frames[0])
    encoded = [(paths or encoder).covariates(frame) for frame in frames]
    kept = np.logical_and.reduce([complete for _, complete in encoded])
    kept &= (True if wanted is None else wanted) & (True if starts is None else ~np.isnan(starts))
    starts = starts[kept] if starts is not None and starts.size > 1 else starts
    found = [
        paths.subjects(basis, *own, kept, starts)
        if paths
        else Subjects(basis, _restrict(*own, kept), given=starts)
        for own in encoded
    ]
    for own, (every_step, _) in zip(found, encoded, strict=True):
        excursions.note_covariates(every_step if paths else own.covariates)
        if starts is not None:
            every = np.broadcast_to(starts, own.size)
            excursions.note(basis.baseline, every, own.covariates.strata)
    return found, kept


def _one_for_each_path(encoder: Encoder, frame: Frame, given: Given) -> Mask | None:
    """The rows to report, if a path's rows would all give the same answer."""
    is_shared = given is None or (isinstance(given, np.ndarray) and given.size == 1)
    paths = PathRows.of(encoder, frame) if is_shared else None
    return paths.is_first if paths else None


def _of_rows(table: pd.DataFrame, shown: Mask | None) -> pd.DataFrame:
    return table if shown is None else table[shown[table["row"]]].reset_index(drop=True)


def _after(given: Given, low: float, high: float) -> tuple[float, float]:
    """The part of a range of times that follows a time which is given for all rows."""
    is_shared = isinstance(given, np.ndarray) and given.size == 1
    return (float(given[0]), high) if is_shared and low < given[0] < high else (low, high)  # type: ignore[index, operator]


def prediction_table(
    bands: Bands,
    encoder: Encoder,
    frame: Frame,
    times: Floats | Expr | None,
    kind: str,
    simultaneous: bool,
    given: Given,
) -> pd.DataFrame:
    """Predictions at shared times, at the rows' own, or else on each stratum's grid."""
    basis, excursions = bands.estimate.basis, _excursions(bands)
    own = None if isinstance(times, np.ndarray) else newdata.evaluated(frame, times)
    reported = _one_for_each_path(encoder, frame, given) if own is None else None
    wanted = reported if own is None else ~np.isnan(own)
    (subjects,), complete = _subjects(bands, encoder, [frame], given, excursions, wanted)
    covariates = subjects.covariates
    if isinstance(times, np.ndarray):
        newdata.require_room(len(frame), times.size)
        by_stratum, shown = (
            [times[None]] * len(basis.baseline.splines),
            np.tile(times, (len(frame), 1)),
        )
        excursions.note(basis.baseline, times, only=_strata_of(covariates))
    elif own is not None:
        by_stratum, shown = [own[complete, None]] * len(basis.baseline.splines), own[:, None].copy()
        excursions.note(basis.baseline, own[complete], covariates.strata)
    else:
        ranges = np.array(
            [
                _after(given, *basis.baseline.fitted_range(k))
                for k in range(len(basis.baseline.splines))
            ]
        )
        overall = grid(ranges.min(), ranges.max())
        newdata.require_room(len(frame), overall.size)
        grids = np.array([np.linspace(low, high, overall.size) for low, high in ranges])
        by_stratum, shown = list(grids[:, None]), np.tile(overall, (len(frame), 1))
        if covariates.strata is not None:
            shown[complete] = grids[covariates.strata]
    if kind != "hazard" or bands.estimate.link.alpha != 0:  # else the past does not matter
        excursions.note_births(covariates, shown, complete)
    limits = np.full((3, *shown.shape), np.nan)
    places = None if complete.all() else np.flatnonzero(complete)
    curves.predictions(bands, subjects, by_stratum, kind, simultaneous, limits, places)
    excursions.warn()
    keys = {"row": np.arange(len(frame)).repeat(shown.shape[1]), "time": shown.ravel()}
    return _of_rows(_table(keys, limits), reported)


def quantile_table(
    bands: Bands, encoder: Encoder, frame: Frame, q: Floats, given: Given
) -> pd.DataFrame:
    """Each row's quantiles."""
    excursions = _excursions(bands)
    reported = _one_for_each_path(encoder, frame, given)
    (subjects,), complete = _subjects(bands, encoder, [frame], given, excursions, reported)
    newdata.require_room(len(frame), q.size)
    limits = np.full((3, len(frame), q.size), np.nan)
    limits[:, complete] = curves.quantiles(bands, subjects, q)
    excursions.warn()
    keys = {"row": np.arange(len(frame)).repeat(q.size), "q": np.tile(q, len(frame))}
    return _of_rows(_table(keys, limits).assign(reached=np.isfinite(limits[0]).ravel()), reported)


def _stacked(tables: list[pd.DataFrame], column: str, labels: Sequence[str]) -> pd.DataFrame:
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, column, np.repeat(labels, list(map(len, tables))).tolist())
    return table


def transformation_table(bands: Bands, at: Any, stratum: Any, simultaneous: bool) -> pd.DataFrame:
    """Eta with every linear covariate at 0, for one stratum or for all."""
    basis, excursions = bands.estimate.basis, _excursions(bands)
    rows = basis.at_zero()
    tables = []
    for curve in (
        range(len(basis.baseline.splines)) if stratum is None else [_find_stratum(basis, stratum)]
    ):
        x = grid(*basis.baseline.fitted_range(curve)) if at is None else checked_points(at, "at")
        excursions.note(basis.baseline, x, only=[curve])
        course: Course = Additive(rows, basis.baseline.at(curve, x[None]))
        for term in basis.terms.timed:
            course = term.shaped(course, (np.zeros(1), None))
        tables.append(_table({"x": x}, bands.of(Prediction("link", course), simultaneous)))
    excursions.warn()
    return _stacked(tables, "stratum", basis.terms.baseline.levels)


def _find_stratum(basis: Basis, stratum: Any) -> int:
    strata = basis.terms.baseline.levels
    if not strata:
        raise DataError("The model has no strata, so leave out 'stratum'.")
    label = ":".join(map(str, stratum)) if isinstance(stratum, tuple | list) else str(stratum)
    for names in (strata, basis.terms.baseline.curve_names):
        if label in names:
            return names.index(label)
    raise DataError(f"There is no stratum '{label}'. The strata are {listed(strata)}.")


def smooth_table(bands: Bands, name: str, at: Any, simultaneous: bool) -> pd.DataFrame:
    """One curve of a smooth term, or all of them."""
    basis, excursions = bands.estimate.basis, _excursions(bands)
    term, levels = find_smooth(basis, name)
    if term.footprint is not None:
        return surface_table(bands, term, at, simultaneous)  # type: ignore[arg-type]
    tables = []
    for level in levels:
        x = grid(*term.fitted_range(level)) if at is None else checked_points(at, "at")
        if np.isinf(x).any():
            raise DataError("'at' must be finite.")
        excursions.note(term, x, only=[level])
        effect = Effect(term.effect(basis.terms, level, x[None]))
        tables.append(_table({"x": x}, bands.of(effect, simultaneous)))
    excursions.warn()
    return _stacked(tables, "level", term.levels)


def find_smooth(basis: Basis, name: str) -> tuple[CurveTerm, Sequence[int]]:
    """The term that a name stands for, and the levels of its curves."""
    effects = basis.terms.curved[1:]
    for term in effects:
        if name in term.curve_names:
            return term, [term.curve_names.index(name)]
    found = [term for term in effects if name in (*term.aliases, f"{term.label}:{term.group}")]
    if len(found) == 1:
        return found[0], range(len(found[0].curve_names))
    problem = "more than one smooth of" if found else "no smooth"
    names = listed([own for term in effects for own in term.curve_names])
    raise DataError(f"The model has {problem} {name!r}. Its curves are: {names or 'none'}.")


def _averaged(
    bands: Bands,
    encoder: Encoder,
    frames: Sequence[Frame],
    weights: Floats,
    given: Given,
    excursions: Excursions,
) -> tuple[list[Subjects], Mask, Floats]:
    """As `_subjects` for the rows that count in an average, with their shares."""
    if paths := PathRows.of(encoder, frames[0]):  # a subject counts once
        weights = np.where(paths.is_first, weights, 0)
    cohorts, counted = _subjects(bands, encoder, frames, given, excursions, weights > 0)
    if not counted.any():
        raise DataError("There is no complete row with a positive weight to average over.")
    if dropped := np.count_nonzero(~counted & (weights != 0)):
        warn(f"Left {dropped:,} of {counted.size:,} rows out of the average for missing values.")
    return cohorts, counted, weights[counted] / weights[counted].sum()


def _average_limits(
    bands: Bands, averages: Sequence[Average], cohort: Cohort, counted: Mask, level: float
) -> Floats:
    """The limits of an average, or of the first minus the second."""
    first, *other = averages
    limits: Sequence[Floats] = bands.of_average(first, other[0] if other else None)
    if cohort.population is not None:
        reach = cohort.population.reach(bands.estimate, averages, counted, level)
        limits = widened(limits, reach, None if other else bands.estimate.link)
    return np.array(limits)


def standardized_table(
    bands: Bands,
    encoder: Encoder,
    frames: Sequence[Frame],
    cohort: Cohort,
    times: Floats | None,
    level: float,
    given: Given,
) -> pd.DataFrame:
    """The mean F over one frame, or its difference between two versions of the same rows."""
    basis, excursions = bands.estimate.basis, _excursions(bands)
    cohorts, counted, shares = _averaged(bands, encoder, frames, cohort.weights, given, excursions)
    strata = sorted({stratum for own in cohorts for stratum in _strata_of(own.covariates)})
    if times is None:  # the times that every stratum observed, if there are any
        lows, highs = zip(
            *(basis.baseline.fitted_range(stratum) for stratum in strata), strict=True
        )
        overlap = max(lows) <= min(highs)
        low, high = (max(lows), min(highs)) if overlap else (min(lows), max(highs))
        times = grid(*_after(given, low, high))
    excursions.note(basis.baseline, times, only=strata)
    for own in cohorts:
        excursions.note_births(own.covariates, times[None], slice(None))
    averages = [Average(own, shares, basis.baseline.scaled(times)) for own in cohorts]
    limits = _average_limits(bands, averages, cohort, counted, level)
    excursions.warn()
    return _table({"time": times}, limits)


def restricted_mean_table(
    bands: Bands,
    encoder: Encoder,
    frames: Sequence[Frame],
    cohort: Cohort | None,
    horizons: Floats,
    level: float,
    given: Given,
) -> pd.DataFrame:
    """Each row's restricted means, or a cohort's; with two versions of the rows, the difference."""
    basis, excursions, n_rows = bands.estimate.basis, _excursions(bands), len(frames[0])
    reported = None if cohort else _one_for_each_path(encoder, frames[0], given)
    if cohort is None:
        newdata.require_room(n_rows, horizons.size)
        versions, kept = _subjects(bands, encoder, frames, given, excursions, reported)
        shares = np.ones(versions[0].size)
    else:
        versions, kept, shares = _averaged(
            bands, encoder, frames, cohort.weights, given, excursions
        )
    for own in versions:
        excursions.note(basis.baseline, horizons, only=_strata_of(own.covariates))
    limits = np.full((3, 1 if cohort else n_rows, horizons.size), np.nan)
    places, step = np.flatnonzero(kept), shares.size if cohort else bands.cells // 16 + 1
    for first in range(0, shares.size, step):
        rows = np.arange(first, min(first + step, shares.size))
        for column, horizon in enumerate(horizons.tolist()):
            end = basis.baseline.scaled(np.array([horizon]))
            lost = [
                LostTime(v.take(rows), shares[rows], end, horizon, bool(cohort)) for v in versions
            ]
            if cohort is None:
                found = np.array(bands.of_average(lost[0], lost[1] if lost[1:] else None))
            else:
                found = _average_limits(bands, lost, cohort, kept, level)
            free = (len(lost) == 1) - found[[0, 2, 1]]
            limits[:, [0] if cohort else places[rows], column] = lost[0].most * free + 0.0
    excursions.warn()
    keys = {} if cohort else {"row": np.arange(n_rows).repeat(horizons.size)}
    table = _table(keys | {"horizon": np.tile(horizons, limits.shape[1])}, limits)
    return _of_rows(table, reported)
