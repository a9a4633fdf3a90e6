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
from cspl._model.averages import Average
from cspl._model.quantities import Effect, Prediction
from cspl._model.subjects import Subjects
from cspl._results import newdata
from cspl._results.cohort import Cohort
from cspl._results.newdata import Excursions, checked_points, grid
from cspl._terms.basis import Basis
from cspl._terms.course import Additive
from cspl._terms.curves import CurveTerm
from cspl._types import Floats, Mask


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


def prediction_table(
    bands: Bands,
    encoder: Encoder,
    frame: Frame,
    times: Floats | Expr | None,
    kind: str,
    simultaneous: bool,
) -> pd.DataFrame:
    """Predictions at shared times, at the rows' own, or else on each stratum's grid."""
    basis, excursions = bands.estimate.basis, _excursions(bands)
    covariates, complete = encoder.covariates(frame)
    if isinstance(times, np.ndarray):
        newdata.require_room(len(frame), times.size)
        by_stratum, shown = (
            [times[None]] * len(basis.baseline.splines),
            np.tile(times, (len(frame), 1)),
        )
        excursions.note(basis.baseline, times, only=_strata_of(covariates))
    elif (own := newdata.evaluated(frame, times)) is not None:
        covariates = _restrict(covariates, complete, ~np.isnan(own))
        complete = complete & ~np.isnan(own)
        by_stratum, shown = [own[complete, None]] * len(basis.baseline.splines), own[:, None].copy()
        excursions.note(basis.baseline, own[complete], covariates.strata)
    else:
        ranges = np.array(
            [basis.baseline.fitted_range(stratum) for stratum in range(len(basis.baseline.splines))]
        )
        overall = grid(ranges.min(), ranges.max())
        newdata.require_room(len(frame), overall.size)
        grids = np.array([np.linspace(low, high, overall.size) for low, high in ranges])
        by_stratum, shown = list(grids[:, None]), np.tile(overall, (len(frame), 1))
        if covariates.strata is not None:
            shown[complete] = grids[covariates.strata]
    excursions.note_covariates(covariates)
    limits = np.full((3, *shown.shape), np.nan)
    places = None if complete.all() else np.flatnonzero(complete)
    subjects = Subjects(basis, covariates)
    curves.predictions(bands, subjects, by_stratum, kind, simultaneous, limits, places)
    excursions.warn()
    return _table(
        {"row": np.arange(len(frame)).repeat(shown.shape[1]), "time": shown.ravel()}, limits
    )


def quantile_table(bands: Bands, encoder: Encoder, frame: Frame, q: Floats) -> pd.DataFrame:
    """Each row's quantiles."""
    covariates, complete = encoder.covariates(frame)
    newdata.require_room(len(frame), q.size)
    limits = np.full((3, len(frame), q.size), np.nan)
    limits[:, complete] = curves.quantiles(bands, Subjects(bands.estimate.basis, covariates), q)
    excursions = _excursions(bands)
    excursions.note_covariates(covariates)
    excursions.warn()
    keys = {"row": np.arange(len(frame)).repeat(q.size), "q": np.tile(q, len(frame))}
    return _table(keys, limits).assign(reached=np.isfinite(limits[0]).ravel())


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
        course = Additive(rows, basis.baseline.at(curve, x[None]))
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
    tables = []
    for level in levels:
        x = grid(*term.fitted_range(level)) if at is None else checked_points(at, "at")
        if np.isinf(x).any():
            raise DataError("'at' must be finite.")
        excursions.note(term, x, only=[level])
        effect = Effect(term.curve_lanes(level, x[None]))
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


def standardized_table(
    bands: Bands,
    encoder: Encoder,
    frames: Sequence[Frame],
    cohort: Cohort,
    times: Floats | None,
    level: float,
) -> pd.DataFrame:
    """The mean F over one frame, or its difference between two versions of the same rows."""
    basis, excursions = bands.estimate.basis, _excursions(bands)
    weights, population = cohort.weights, cohort.population
    encoded = [encoder.covariates(frame) for frame in frames]
    usable = np.logical_and.reduce([~np.isnan(weights), *(complete for _, complete in encoded)])
    counted = usable & (weights > 0)
    if not counted.any():
        raise DataError("There is no complete row with a positive weight to average over.")
    if dropped := np.count_nonzero(~usable & (weights != 0)):
        warn(f"Left {dropped:,} of {usable.size:,} rows out of the average for missing values.")
    cohorts = [_restrict(covariates, complete, counted) for covariates, complete in encoded]
    strata = sorted({stratum for rows in cohorts for stratum in _strata_of(rows)})
    if times is None:  # the times that every stratum observed, if there are any
        lows, highs = zip(
            *(basis.baseline.fitted_range(stratum) for stratum in strata), strict=True
        )
        overlap = max(lows) <= min(highs)
        times = grid(max(lows), min(highs)) if overlap else grid(min(lows), max(highs))
    excursions.note(basis.baseline, times, only=strata)
    for rows in cohorts:
        excursions.note_covariates(rows)
    shares = weights[counted] / weights[counted].sum()
    scaled = basis.baseline.scaled(times)
    first, *other = (Average(Subjects(basis, own), shares, scaled) for own in cohorts)
    limits: Sequence[Floats] = bands.of_average(first, other[0] if other else None)
    if population is not None:
        reach = population.reach(bands.estimate, [first, *other], counted, level)
        limits = widened(limits, reach, None if other else bands.estimate.link)
    excursions.warn()
    return _table({"time": times}, limits)
