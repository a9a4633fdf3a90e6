"""Prevalence, survival and hazard over time, beside what was observed."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._formula import as_frame
from cspl._plots import canvas
from cspl._plots.observed import Observed, observe
from cspl._plots.settings import Setting, describe, settings_of
from cspl._plots.subjects import subjects_of
from cspl._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Y_NAMES = {
    "cdf": "Prevalence",
    "survival": "Survival",
    "hazard": "Hazard",
    "cumulative_hazard": "Cumulative hazard",
}
_SUBTITLE_WIDTH = 56
_POINT_AREAS = (12, 40)  # for the emptiest possible bin and the fullest, in square points


def plot_predicted(
    fit: Any,
    *,
    kind: str,
    at: Any = None,
    times: Any = None,
    data: Any = None,
    response: Any = None,
    weights: Any = None,
    observed: bool = True,
    bins: int | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: Axes | None = None,
    label: str | None = None,
    color: Any = None,
) -> Axes:
    """A curve for each row of `at`. With `data`, also the estimates that use no model."""
    if not isinstance(observed, bool | np.bool_):
        raise TypeError("observed must be True or False. Give the fitted table as data=.")
    estimate = fit._estimate
    subjects = subjects_of(fit, data, response, weights)
    settings = settings_of(fit._encoder, at, subjects)
    strata = [_stratum_of(fit, setting) for setting in settings]
    seen: dict[int, Observed] = {}
    if subjects is not None and observed and kind != "hazard":  # no hazard is observed directly
        _require_weights(estimate, weights)
        rows, counts = subjects.rows, subjects.weights
        for stratum in dict.fromkeys(strata):
            if (own := subjects.seen_in(stratum)).any():
                seen[stratum] = observe(estimate, rows.take(own), counts[own], bins)
    times = None if times is None else np.sort(times, axis=None)
    bands = [fit.predict(s, times, kind, level, simultaneous=simultaneous) for s in settings]

    ax = canvas.axes(ax)
    varying, entries, fixed = describe(settings)
    colours = {}
    for band, entry, stratum in zip(bands, entries, strata, strict=True):
        entry = ", ".join(filter(None, (label, entry))) or ("Model" if seen else "")
        used = canvas.curve(ax, band["time"], band, entry or None, color)
        colours[stratum] = used if len(seen) > 1 else canvas.GREY
    if seen:
        _draw_observed(ax, kind, estimate, seen, colours)
    _limit_values(ax, kind, bands)
    canvas.name_axes(ax, estimate.sample.time_name, _Y_NAMES[kind])
    notes = "; ".join(filter(None, (canvas.band_name(level, simultaneous), fixed)))
    canvas.subtitle(ax, textwrap.fill(notes.replace(" = ", "\xa0=\xa0"), _SUBTITLE_WIDTH))
    canvas.legend(ax, varying or None)
    canvas.mark_unconverged(ax, estimate)
    return ax


def _require_weights(estimate: Any, weights: Any) -> None:
    if weights is None and "" in (estimate.sample.weights_column, estimate.sample.survey_column):
        raise ValueError(
            "The observed prevalence needs the weights, and the fit has no column name for them. "
            "Give them in weights=."
        )


def _stratum_of(fit: Any, setting: Setting) -> int:
    strata = fit._encoder.covariates(as_frame(setting, setting))[0].strata
    return 0 if strata is None else int(strata[0])


def _on_scale(kind: str, prevalence: Floats) -> Floats:
    if kind == "cumulative_hazard":
        return -np.log1p(-np.where(prevalence < 1, prevalence, np.nan))
    return prevalence if kind == "cdf" else 1 - prevalence


def _draw_observed(
    ax: Axes, kind: str, estimate: Any, seen: dict[int, Observed], colours: dict[int, Any]
) -> None:
    terms, start = estimate.basis.terms, max(own.start for own in seen.values())
    has_effects = len(terms) > 1
    needs_average = has_effects or start > -np.inf  # otherwise it is the model's own curve
    largest = max((own.points[2].max() for own in seen.values() if own.points), default=0)
    for stratum, (steps, expected, points, _) in seen.items():
        line: Any = {"color": colours[stratum], "alpha": 0.8}
        x, y = steps[0], _on_scale(kind, steps[1])
        ax.step(x, y, where="post", linewidth=0.8, gid="nonparametric", **line)
        if needs_average:
            ax.plot(expected[0], _on_scale(kind, expected[1]), ":", gid="average", **line)
        if points:
            areas = np.interp(points[2], (0, largest), _POINT_AREAS)
            style: Any = {"facecolors": "white", "edgecolors": colours[stratum], "linewidths": 0.9}
            ax.scatter(
                points[0], _on_scale(kind, points[1]), areas, zorder=4, gid="observed", **style
            )
    if any(line.get_gid() == "key" for line in ax.lines):
        return  # one grey legend entry serves for all strata, and for all calls on these axes
    pooled = ", all covariate values" * has_effects
    key: Any = {"color": canvas.GREY, "gid": "key"}
    if largest:
        label = "Observed" + pooled + ", corrected for test error" * estimate.sample.has_test_error
        ax.plot([], [], "o", mfc="white", ms=5, label=textwrap.fill(label, 32), **key)
    given = f", if event-free at {start:.3g}" if len(seen) == 1 else ", from the first entries"
    label = "Nonparametric" if largest else "Turnbull" + pooled + given * (start > -np.inf)
    ax.plot([], [], linewidth=0.8, label=textwrap.fill(label, 32), **key)
    if needs_average:
        ax.plot([], [], ":", label="Model, same subjects", **key)


def _limit_values(ax: Axes, kind: str, bands: list[Any]) -> None:
    """Keep a hazard's band, which can soar where data is thin, from flattening the curves."""
    if kind not in ("hazard", "cumulative_hazard"):
        return
    curves = [np.asarray(line.get_ydata()) for line in ax.lines if line.get_gid() == "estimate"]
    values = np.concatenate(curves)
    ceiling = 2 * values[np.isfinite(values)].max(initial=0)
    if ceiling > 0 and (
        not ax.get_autoscaley_on() or any(b["upper"].max() > ceiling for b in bands)
    ):
        ax.set_ylim(-0.03 * ceiling, ceiling)
