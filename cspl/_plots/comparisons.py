"""What a plot of predictions shows: each curve, with what was observed of the same people."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from cspl._errors import DataError, ExtrapolationWarning
from cspl._formula import as_frame
from cspl._formula.outline import relabelled
from cspl._plots.groups import discrete_columns, groups_by, sharing
from cspl._plots.observed import EACH_TIME_UP_TO, Observed, observe
from cspl._plots.settings import MOST_CURVES, Setting, describe, settings_of, shown, with_typical
from cspl._plots.subjects import Subjects
from cspl._types import Floats, Mask

_POINTS = 100
_LIMITS = ["estimate", "lower", "upper"]
_COHORT_SUBJECTS, _MOST_COHORTS = 100, 10
_LOCAL_MEAN = "mean over those seen at about each time"
_VISIBLE = 0.04  # a gap between two curves, as a share of their height


class Request(NamedTuple):
    """The options that every curve shares."""

    kind: str
    times: Floats | None
    level: float
    simultaneous: bool
    observed: bool
    bins: int | None


class Curve(NamedTuple):
    """A prediction with its band."""

    band: Any  # columns `time`, `estimate`, `lower` and `upper`
    label: str  # among all the curves
    panel: str  # the group's title, if each gets a panel
    within: str  # its label in that panel
    seen: Observed | None  # curves for the same people share one


class Comparison(NamedTuple):
    """Curves, and the words that explain them."""

    curves: list[Curve]
    varying: str  # what tells the curves apart
    within: str  # and those of one panel
    note: str
    pooled: tuple[str, ...] = ()  # covariates that the curves fix and the observations do not


def on_scale(kind: str, prevalence: Any) -> Any:
    """F as the quantity that is drawn."""
    if kind == "cumulative_hazard":
        return -np.log1p(-np.where(prevalence < 1, prevalence, np.nan))
    return prevalence if kind == "cdf" else 1 - prevalence


def _seen(fit: Any, subjects: Subjects, rows: Mask, request: Request) -> Observed | None:
    rows = rows & subjects.seen_in(None)
    if not (request.observed and rows.any()):
        return None
    return observe(fit._estimate, subjects.rows.take(rows), subjects.weights[rows], request.bins)


def of_groups(fit: Any, subjects: Subjects, by: str | None, request: Request) -> Comparison:
    """For each group, the mean of its own subjects' curves."""
    encoder, curves, note = fit._encoder, [], ""
    name = relabelled(by or "", encoder.labels) + " at first" * bool(by and subjects.changes(by))
    for level, rows in groups_by(encoder, subjects, by).items():
        times = span(fit, subjects, rows) if request.times is None else request.times
        columns = (subjects.frame[own].values[rows] for own in encoder.formula.covariate_columns)
        are_alike = all((own == own[0]).all() for own in columns)
        cohorts = {0.0: rows} if are_alike else _cohorts(subjects, rows)
        with warnings.catch_warnings():
            if request.times is None:  # a group's strata need not all reach its last time
                warnings.simplefilter("ignore", ExtrapolationWarning)
            if are_alike:
                first = subjects.frame.take(rows.nonzero()[0][:1])
                limits = fit.predict(first, times, level=request.level)[_LIMITS].to_numpy()
            else:
                limits = _mean(fit, subjects, cohorts, times, request.level)
                note = _LOCAL_MEAN if len(cohorts) > 1 else note or _mean_of(fit, subjects)
        seen = _seen(fit, subjects, rows, request)
        if seen is not None and (len(cohorts) > 1 or not _departs(seen, times, limits[:, 0])):
            seen = seen._replace(expected=None)
        estimate, *ends = on_scale(request.kind, limits).T
        band = dict(zip(_LIMITS, (estimate, *np.sort(ends, axis=0)), strict=True))
        curves.append(Curve({"time": times, **band}, level, f"{name}: {level}", "", seen))
    return Comparison(curves, name, "", note)


def _mean_of(fit: Any, subjects: Subjects) -> str:
    formula = fit._encoder.formula
    if not any(map(subjects.changes, formula.covariate_columns)):
        return "mean over the subjects"
    return f"mean over the subjects' {'paths' if formula.path_columns else 'first covariates'}"


def _cohorts(subjects: Subjects, rows: Mask) -> dict[float, Mask]:
    """Rows in bins of their one inspection's time, by each bin's mean time.

    The old and the young of a survey differ in their covariates, so the prevalence at an age is
    that of the people of about that age. Those who are followed over time make a single cohort.
    """
    inspections = subjects.rows.response.as_inspections()
    counts = np.ones(rows.size) if subjects.rows.subjects is None else subjects.rows.subjects
    n_bins = min(counts[rows].sum() // _COHORT_SUBJECTS, _MOST_COHORTS)
    if inspections is None or n_bins < 2:
        return {0.0: rows}
    rows = rows & np.isfinite(time := inspections.time)
    codes = np.unique(time[rows], return_inverse=True)[1]
    sizes, bins = np.bincount(codes, counts[rows]), np.full(rows.size, -1)
    bins[rows] = ((sizes.cumsum() - sizes / 2) / sizes.sum() * n_bins)[codes]
    if sizes.size <= EACH_TIME_UP_TO and sizes.min() >= _COHORT_SUBJECTS:
        bins[rows] = codes
    members = (bins == own for own in np.unique(bins[rows]))
    return {np.average(time[own], weights=subjects.sizes[own]): own for own in members}


def _mean(
    fit: Any, subjects: Subjects, cohorts: dict[float, Mask], times: Floats, level: float
) -> Floats:
    """F and its limits, passing from each cohort's mean curve to the next between their times."""
    total, sizes = np.zeros((times.size, 3)), subjects.sizes
    for own, rows in zip(np.eye(len(cohorts)), cohorts.values(), strict=True):
        shares = np.interp(times, list(cohorts), own)
        if (near := shares > 0).any():
            frame = subjects.frame.take(rows)
            mean = fit.standardize(frame, times[near], weights=sizes[rows], level=level)
            total[near] += shares[near, None] * mean[_LIMITS].to_numpy()
    return total


def span(fit: Any, subjects: Subjects, rows: Mask) -> Floats:
    """Times from the start of the fitted range to the last at which some subjects were seen."""
    baseline, strata = fit._estimate.basis.baseline, subjects.rows.covariates.strata
    own = [0] if strata is None else np.unique(strata[rows]).tolist()
    ends = np.array([baseline.fitted_range(stratum) for stratum in own])
    times = np.concatenate(subjects.rows.response.take(rows).times)
    low, high = ends.min(), ends.max()
    if (times := times[np.isfinite(times)]).size:
        first = times.min() if fit._estimate.sample.response.shows_prevalence else low
        low, high = np.clip([first, times.max()], low, high)
    return np.linspace(low, high, _POINTS if low < high else 1)


def _departs(seen: Observed, times: Floats, mean: Floats) -> bool:
    """Whether the mix of those under observation changes enough to part them from the mean."""
    if seen.expected is None:
        return False
    gap = np.abs(np.interp(times, *seen.expected) - mean)
    return bool(np.quantile(gap, 0.9) > _VISIBLE * seen.expected[1].max())


def of_settings(
    fit: Any, subjects: Subjects | None, at: Any, by: str | None, request: Request
) -> Comparison:
    """A curve for each set of covariates, beside the subjects who share its chosen levels."""
    encoder = fit._encoder
    chosen = settings_of(encoder, at, None if by is None else (by, subjects))
    settings = with_typical(encoder, chosen, subjects)
    strata = [_stratum_of(fit, setting) for setting in settings]
    seen: list[Observed | None] = [None] * len(settings)
    pooled: tuple[str, ...] = ()
    if subjects is not None and request.observed:
        shared = [name for name in discrete_columns(encoder, subjects) if name in chosen[0]]
        pooled = tuple(name for name in encoder.formula.covariate_columns if name not in shared)
        found: dict[Any, Observed | None] = {}
        for k, (setting, stratum) in enumerate(zip(settings, strata, strict=True)):
            values = {name: setting[name] for name in shared}
            if (key := (stratum, *values.values())) not in found:
                own = _seen(
                    fit, subjects, subjects.seen_in(stratum) & sharing(subjects, values), request
                )
                is_redundant = own is not None and not pooled and own.start == -np.inf
                found[key] = own._replace(expected=None) if own and is_redundant else own
            seen[k] = found[key]

    varying, entries, fixed = describe(settings, encoder.labels)
    split = [name for v in encoder.formula.strata for name in v.expr.columns()]
    split = split or ([by] if by else [])
    inside = [{n: value for n, value in s.items() if n not in split} for s in settings]
    within, inner, _ = describe(inside, encoder.labels)
    curves = []
    for setting, entry, own_entry, own in zip(settings, entries, inner, seen, strict=True):
        band = fit.predict(
            setting, request.times, request.kind, request.level, simultaneous=request.simultaneous
        )
        title = describe([{name: setting[name] for name in split}], encoder.labels)[2]
        curves.append(Curve(band, entry, title.replace(" = ", ": "), own_entry, own))
    names = tuple(relabelled(name, encoder.labels) for name in pooled)
    return Comparison(curves, varying, within, fixed, names)


def of_paths(fit: Any, at: Any, request: Request) -> Comparison:
    """A curve for each id of a table, along its own covariates."""
    baseline, name = fit._estimate.basis.baseline, fit._encoder.formula.path_columns[0]
    ids, times = as_frame(at, [name]).column(name).tolist(), request.times
    if not 0 < len(set(ids)) <= MOST_CURVES:
        raise DataError(f"at= gives a curve for each '{name}', so it needs 1 to {MOST_CURVES:,}.")
    if times is None:
        ends = np.array([baseline.fitted_range(k) for k in range(len(baseline.splines))])
        times = np.linspace(ends.min(), ends.max(), 4 * _POINTS)  # enough to show the corners
    table = fit.predict(at, times, request.kind, request.level, simultaneous=request.simultaneous)
    if table["estimate"].isna().any():
        raise DataError("at= has a path that lacks its id, a time, or all values of a covariate.")
    bands = {shown(ids[row]): band for row, band in table.groupby("row")}
    curves = [Curve(band, own, f"{name}: {own}", "", None) for own, band in bands.items()]
    return Comparison(curves, name, "", "")


def _stratum_of(fit: Any, setting: Setting) -> int:
    strata = fit._encoder.covariates(as_frame(setting, setting))[0].strata
    return 0 if strata is None else int(strata[0])
