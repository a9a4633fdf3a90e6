"""Prevalence, survival and hazard over time, beside what was observed."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._formula.frame import column_labels
from cspl._formula.outline import relabelled
from cspl._plots import canvas
from cspl._plots.comparisons import (
    Comparison,
    Curve,
    Request,
    of_groups,
    of_paths,
    of_settings,
    on_scale,
)
from cspl._plots.groups import main_factor
from cspl._plots.observed import Observed
from cspl._plots.subjects import subjects_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Y_NAMES = {
    "cdf": "Cumulative incidence",
    "survival": "Survival",
    "hazard": "Hazard",
    "cumulative_hazard": "Cumulative hazard",
}
_POINT_AREAS = (8, 30)  # for the emptiest possible bin and the fullest, in square points
_KEY_WIDTH = 28


def plot_predicted(
    fit: Any,
    *,
    kind: str,
    at: Any = None,
    by: str | bool | None = None,
    times: Any = None,
    data: Any = None,
    response: Any = None,
    weights: Any = None,
    observed: bool = True,
    bins: int | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    ax: Axes | None = None,
    figure: Figure | canvas.Sheets | None = None,
    label: str | None = None,
    color: Any = None,
) -> Axes:
    """A curve for each group of `data`, or each row of `at`. Of panels, the first is returned."""
    if not isinstance(observed, bool | np.bool_):
        raise TypeError("observed must be True or False. Give the fitted table as data=.")
    if not (by is None or by is False or isinstance(by, str)):
        raise TypeError(f"by must be a column's name, or False for no groups; got {by!r}.")
    estimate, encoder = fit._estimate, fit._encoder
    subjects = subjects_of(fit, data, response, weights, [by] if by else [])
    # A hazard is not observed directly, and the mean of curves has no simultaneous band.
    has_means = subjects is not None and at is None and kind != "hazard" and not simultaneous
    observed = observed and kind != "hazard"
    if subjects is not None and observed:
        _require_weights(estimate, subjects.beside.get("weights"))
    if by is None and at is None and subjects is not None:
        by = main_factor(encoder, subjects)
    times = None if times is None else np.sort(times, axis=None)
    request = Request(kind, times, level, simultaneous, observed, bins)
    paths = encoder.formula.path_columns
    if paths and set(paths) <= set(column_labels(at) or ()):
        if by or subjects is not None:
            raise ValueError("at= gives paths of covariates here, so leave out by= and data=.")
        comparison = of_paths(fit, at, request)
    elif subjects is not None and has_means:
        comparison = of_groups(fit, subjects, by or None, request)
    else:
        comparison = of_settings(fit, subjects, at, by or None, request)

    panels = canvas.arranged([curve.panel for curve in comparison.curves], ax, figure)
    is_prevalence = kind == "cdf" and estimate.sample.response.shows_prevalence
    is_crowded = len(panels[0].members) > canvas.MOST_PANELS  # bands would hide the curves
    shading = "" if is_crowded else canvas.band_name(level, simultaneous)
    notes = "; ".join(filter(None, (shading, comparison.note)))
    for position, (panel, title, members) in enumerate(panels):
        curves = [comparison.curves[k] for k in members]
        curves = [own._replace(label=own.within) for own in curves] if title else curves
        _draw(panel, kind, curves, label, color, is_crowded)
        time = relabelled(estimate.sample.time_name, encoder.labels)
        canvas.name_axes(panel, time, "Prevalence" if is_prevalence else _Y_NAMES[kind])
        if kind == "cdf":  # a share is read from 0
            panel.update_datalim([(0, 0)], updatex=False)
        if title:
            canvas.name_panel(panel, title)
        else:
            canvas.subtitle(panel, notes.replace(" = ", "\xa0=\xa0"))
        if not (position or is_crowded):
            _add_key(panel, comparison, estimate.sample.has_test_error)
            heading = (
                "\n".join(filter(None, (notes, comparison.within))) if title else comparison.varying
            )
            canvas.legend(panel, heading or None, isinstance(figure, canvas.Sheets) and not title)
        canvas.mark_unconverged(panel, estimate)
    canvas.align([panel.ax for panel in panels])
    if kind in ("hazard", "cumulative_hazard"):
        _limit_values([panel.ax for panel in panels], comparison.curves)
    return panels[0].ax


def _require_weights(estimate: Any, weights: Any) -> None:
    if weights is None and "" in (estimate.sample.weights_column, estimate.sample.survey_column):
        raise ValueError(
            "The observed prevalence needs the weights, and the fit has no column name for them. "
            "Give them in weights=."
        )


def _draw(
    ax: Axes, kind: str, curves: list[Curve], label: str | None, color: Any, is_crowded: bool
) -> None:
    seen: dict[int, tuple[Observed, Any]] = {}
    for curve in curves:
        entry = ", ".join(filter(None, (label, curve.label))) or ("Model" if curve.seen else None)
        band = _without_flare(kind, curve.band)
        used = canvas.curve(ax, band["time"], band, entry, color, not is_crowded)
        if curve.seen is not None and not is_crowded:  # grey if it belongs to several curves
            seen[id(curve.seen)] = curve.seen, canvas.GREY if id(curve.seen) in seen else used
    largest = max((own.points[2].max() for own, _ in seen.values() if own.points), default=0)
    for (steps, expected, points, _), used in seen.values():
        line: Any = {"color": used if len(seen) > 1 else canvas.GREY}
        if steps is not None:
            x, y = steps[0], on_scale(kind, steps[1])
            ax.step(x, y, where="post", linewidth=0.7, alpha=0.8, gid="nonparametric", **line)
        if expected is not None:
            ax.plot(expected[0], on_scale(kind, expected[1]), ":", gid="average", **line)
        if points:
            areas = np.interp(points[2], (0, largest), _POINT_AREAS)
            style: Any = {"facecolors": "white", "edgecolors": line["color"], "linewidths": 0.9}
            ax.scatter(
                points[0], on_scale(kind, points[1]), areas, zorder=4, gid="observed", **style
            )


def _without_flare(kind: str, band: Any) -> Any:
    """Before the first events eta's upper limit soars. F never falls, so a later one holds."""
    if kind == "hazard":
        return band
    side, sign = ("lower", -1) if kind == "survival" else ("upper", 1)
    limit, estimate = sign * np.array(band[side]), sign * np.asarray(band["estimate"])
    least = int(limit.argmin())
    if (np.diff(estimate[: least + 1]) >= -1e-12).all():  # waning, or a changing mix, may fall
        limit[:least] = limit[least]
    return {**band, side: sign * limit}


def _add_key(ax: Axes, comparison: Comparison, has_test_error: bool) -> None:
    """One grey legend entry for each kind of mark, for all groups and all calls on these axes."""
    seen = [curve.seen for curve in comparison.curves if curve.seen is not None]
    if not seen or any(line.get_gid() == "key" for line in ax.lines):
        return

    def add(style: str, text: str, **look: Any) -> None:
        label = canvas.plain(textwrap.fill(text, _KEY_WIDTH))
        ax.plot([], [], style, label=label, color=canvas.GREY, gid="key", **look)

    pooled = comparison.pooled
    whose = f", any {' or '.join(pooled)}" if len(pooled) < 3 else ", other covariates pooled"
    whose *= bool(pooled)
    if any(own.points for own in seen):
        add(
            "o",
            f"Observed{whose}{', corrected for test error' * has_test_error}",
            mfc="white",
            ms=5,
        )
        whose = ""
    starts = {own.start for own in seen} - {-np.inf}
    given = (
        f", if event-free at {min(starts):.3g}" if len(starts) == 1 else ", from the first entries"
    )
    if any(own.steps is not None for own in seen):
        add("-", f"Model-free estimate{whose}{given * bool(starts)}", linewidth=0.7)
    if any(own.expected is not None for own in seen):
        add(":", "Model, for those seen at each time")


def _limit_values(panels: list[Axes], curves: list[Curve]) -> None:
    """Keep a hazard's band, which can soar where data is thin, from flattening the curves."""
    lines = [line for ax in panels for line in ax.lines if line.get_gid() == "estimate"]
    values = np.concatenate([np.asarray(line.get_ydata()) for line in lines])
    ceiling = 2 * values[np.isfinite(values)].max(initial=0)
    if np.isfinite(usual := np.median(np.concatenate([own.band["upper"] for own in curves]))):
        ceiling = max(ceiling, min(1.1 * usual, 5 * ceiling))
    is_fixed = len(panels) == 1 and not panels[0].get_autoscaley_on()
    if ceiling > 0 and (is_fixed or any(own.band["upper"].max() > ceiling for own in curves)):
        for ax in panels:
            ax.set_ylim(-0.03 * ceiling, ceiling)
