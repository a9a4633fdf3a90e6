"""The force of infection by calendar time."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._data.columns import as_floats
from cspl._data.rows import Covariates
from cspl._formula import Formula, as_frame
from cspl._model.subjects import Subjects
from cspl._plots import canvas
from cspl._plots.settings import describe, settings_of, with_typical
from cspl._plots.subjects import subjects_of
from cspl._terms.period import periods
from cspl._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 100
_ROOM = 5.0  # the most by which the axis reaches beyond the estimates, as a factor


def plot_force(
    fit: Any,
    *,
    at: Any = None,
    by: str | None = None,
    times: Any = None,
    data: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
    figure: Figure | canvas.Sheets | None = None,
    label: str | None = None,
    color: Any = None,
) -> Axes:
    """A curve for each row of `at`, and each age in `times`."""
    estimate, encoder = fit._estimate, fit._encoder
    basis, time = estimate.basis, estimate.sample.time_name
    if not periods(basis.terms):
        raise ValueError("The plot 'force' needs period(). By age, use the plot 'hazard'.")
    (term,), subjects = periods(basis.terms), subjects_of(fit, data)
    calendar = _stand_ins(encoder.formula, term.label, term.fitted_range(0)[1])
    chosen = settings_of(encoder, at, (by, subjects) if by else None)
    if fixed_dates := calendar.keys() & chosen[0].keys():
        raise ValueError(
            f"The plot 'force' runs over all dates, so leave out {min(fixed_dates)!r}."
        )
    settings = with_typical(encoder, [own | calendar for own in chosen], subjects)
    middle = float(f"{np.sum(basis.baseline.fitted_range(0)) / 4:.2g}")
    ages = as_floats(np.ravel(middle if times is None else times), "times")
    if not (ages.size and (np.isfinite(ages) & (ages > 0)).all()):
        raise ValueError(f"times must be ages above 0; got {times!r}.")
    is_ageless = basis.baseline.is_constant and estimate.link.alpha == 0 and times is None
    shown = [
        {k: v for k, v in own.items() if k not in calendar} | ({} if is_ageless else {time: age})
        for own in settings
        for age in ages.tolist()
    ]
    varying, entries, fixed = describe(shown, encoder.labels)
    dates = np.linspace(*term.fitted_range(0), _POINTS)
    bands = [_band(fit, own, dates, age, level) for own in settings for age in ages]

    panel = canvas.arranged([""], ax, figure)[0].ax
    for band, entry in zip(bands, entries, strict=True):
        name = ", ".join(filter(None, (label, entry))) or None
        canvas.curve(panel, dates, band, name, color, len(bands) <= canvas.MOST_PANELS)
    canvas.name_axes(panel, term.x_name, "Force of infection")
    canvas.subtitle(panel, "; ".join(filter(None, (canvas.band_name(level, False), fixed))))
    canvas.legend(panel, varying or None)
    canvas.mark_unconverged(panel, estimate)
    _scale(panel, bands)
    return panel


def _scale(ax: Axes, bands: list[Any]) -> None:
    """A log scale, on which a band that soars in the earliest years cannot flatten the rest."""
    value, lower, upper = np.hstack([list(own.values()) for own in bands])
    if 0 < value.max() < np.inf:
        ax.set_yscale("log")
        bottom = max(lower.min(), value.min() / _ROOM, value.max() / _ROOM**5)
        ax.set_ylim(bottom / 1.1, 1.1 * min(upper.max(), value.max() * _ROOM))
        low, high = ax.get_ylim()
        steps = (1, 2, 5) if high < 300 * low else (1,)
        ticks = np.outer(10.0 ** np.arange(np.log10(low) // 1, np.log10(high)), steps).ravel()
        if (ticks := ticks[(low <= ticks) & (ticks <= high)]).size > 1:
            ax.set_yticks(ticks, [f"{own:g}" for own in ticks])
            ax.set_yticks([], minor=True)


def _stand_ins(formula: Formula, label: str, date: float) -> dict[str, float]:
    """Values for the columns that only the calendar reads, since its dates are set later."""
    others = tuple(own for own in formula.calls if f"{own.name}({own.exprs[0].text})" != label)
    needed = replace(formula, calls=others).covariate_columns
    return {name: date for name in formula.covariate_columns if name not in needed}


def _band(fit: Any, setting: dict[str, Any], dates: Floats, age: float, level: float) -> Any:
    basis = fit._estimate.basis
    one = fit._encoder.covariates(as_frame(setting, setting))[0]
    columns = list(one.take(np.zeros(dates.size, np.intp), dates.size).columns)
    columns[basis.terms.index(periods(basis.terms)[0])] = dates, None
    stratum = 0 if one.strata is None else int(one.strata[0])
    hazard = Subjects(basis, Covariates(dates.size, tuple(columns))).prediction(
        "hazard", stratum, basis.baseline.scaled(np.array([[age]]))
    )
    limits = fit._bands(level).of(hazard)
    return {k: own[:, 0] for k, own in zip(("estimate", "lower", "upper"), limits, strict=True)}
