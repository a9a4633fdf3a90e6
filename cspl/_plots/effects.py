"""The curves on the scale of the link: eta and the smooth effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._formula.outline import relabelled
from cspl._plots import canvas
from cspl._plots.subjects import Subjects, subjects_of
from cspl._plots.surfaces import draw_surface
from cspl._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from cspl._terms.basis import Basis
    from cspl._terms.curves import CurveTerm

_RUG_MARKS = 400
_RUG_HEIGHT = 0.025  # of the axes
_RUG_ROWS = 4
_LEAST_ROOM = 2.0  # on the link's scale
_PALE = "#BBBBBB"


def plot_terms(
    fit: Any,
    *,
    data: Any = None,
    response: Any = None,
    level: float = 0.95,
    simultaneous: bool = False,
    rug: bool = True,
    figure: Figure | canvas.Sheets | None = None,
) -> Figure:
    """A panel for eta and one for each smooth term, or for each curve of a term that has many."""
    subjects, views = subjects_of(fit, data, response), []
    for term in fit._estimate.basis.terms.curved:
        views.append((term, _bands(fit, term, term.curve_names, level, simultaneous)))
    counts = [len(bands) if canvas.needs_panels(len(bands)) else 1 for _, bands in views]
    made, grid = canvas.panels(sum(counts), figure)
    for (term, bands), count in zip(views, counts, strict=True):
        own, grid = [canvas.axes(ax) for ax in grid[:count]], grid[count:]
        _draw_term(fit, term, bands, subjects, own, rug, canvas.band_name(level, simultaneous))
    return made


def plot_transformation(fit: Any, *, stratum: Any = None, **options: Any) -> Axes:
    """Eta against time, for each stratum or for one."""
    names = fit._estimate.basis.terms.baseline.curve_names
    if stratum is not None:
        if f"eta[{stratum}]" not in names:
            raise ValueError(f"There is no stratum {stratum!r}; the curves are {', '.join(names)}.")
        names = (f"eta[{stratum}]",)
    return plot_curves(fit, fit._estimate.basis.baseline, names, **options)


def plot_smooth(fit: Any, *, name: str | None = None, **options: Any) -> Axes:
    """One smooth term, with a curve for each level of its `by`."""
    if not (terms := fit._estimate.basis.terms.curved[1:]):
        raise ValueError("The model has no smooth terms to plot.")
    for term in terms:
        if name in term.curve_names:
            return plot_curves(fit, term, (str(name),), **options)
        if name in term.aliases or (name is None and len(terms) == 1):
            return plot_curves(fit, term, term.curve_names, **options)
    known = ", ".join(repr(term.variable or term.label) for term in terms)
    raise ValueError(f"name must be one of the smooth terms, {known}; got {name!r}.")


def plot_curves(
    fit: Any,
    term: CurveTerm,
    names: tuple[str, ...],
    *,
    data: Any = None,
    response: Any = None,
    level: float = 0.95,
    simultaneous: bool = False,
    rug: bool = True,
    ax: Axes | None = None,
    figure: Figure | canvas.Sheets | None = None,
    label: str | None = None,
    color: Any = None,
) -> Axes:
    """Some of one term's curves. Of panels, the first is returned."""
    subjects = subjects_of(fit, data, response)
    bands = _bands(fit, term, names, level, simultaneous)
    grid = [panel.ax for panel in canvas.arranged(names, ax, figure)]
    shading = canvas.band_name(level, simultaneous)
    _draw_term(fit, term, bands, subjects, grid, rug, shading, label, color)
    return grid[0]


def _bands(
    fit: Any, term: CurveTerm, names: tuple[str, ...], level: float, simultaneous: bool
) -> dict[int, Any]:
    """The named curves' frames, by their levels."""
    options = {"level": level, "simultaneous": simultaneous}
    return {
        term.curve_names.index(name): fit.smooth(name, **options)
        if term is not fit._estimate.basis.baseline
        else fit.transformation(stratum=name if term.levels else None, **options)
        for name in names
    }


def _draw_term(
    fit: Any,
    term: CurveTerm,
    bands: dict[int, Any],
    subjects: Subjects | None,
    grid: list[Axes],
    rug: bool,
    shading: str,
    label: str | None = None,
    color: Any = None,
) -> None:
    """Draw curves together on one pair of axes, or each on its own with the others behind."""
    if term.footprint is not None:
        if label is not None or color is not None:
            raise TypeError(f"{term.label} is drawn as a map, which takes no label or color.")
        draw_surface(fit, term, bands[0], subjects if rug else None, grid[0], shading)
        return
    group = term.group and relabelled(term.group, fit._encoder.labels)
    if len(grid) == 1:
        is_crowded = len(bands) > canvas.MOST_PANELS
        _draw(fit, term, bands, subjects, grid[0], rug and not is_crowded, label, color)
        canvas.subtitle(grid[0], "Too many curves for their bands" if is_crowded else shading)
        canvas.legend(grid[0], group)
        _limit_baseline(term, bands, grid)
        return
    for ax, (code, band) in zip(grid, bands.items(), strict=True):
        for other in bands.values():
            ax.plot(other["x"], other["estimate"], color=_PALE, linewidth=0.6, gid="others")
        _draw(fit, term, {code: band}, subjects, ax, rug, label, color, is_keyed=False)
        canvas.name_panel(ax, f"{group}: {term.levels[code]}")
    grid[0].plot([], [], color=_PALE, linewidth=0.6, label="The other curves")
    canvas.legend(grid[0], shading)
    canvas.align(grid)
    _limit_baseline(term, bands, grid)


def _limit_baseline(term: CurveTerm, bands: dict[int, Any], grid: list[Axes]) -> None:
    """Keep the band before the first events, which is all but endless, from flattening eta."""
    values = np.concatenate([band["estimate"] for band in bands.values()])
    if term.variable is None:
        room, (low, high) = np.ptp(values) / 2 + _LEAST_ROOM / term.unit, grid[0].get_ylim()
        if np.isfinite(room) and high - low > np.ptp(values) + 2 * room:
            for ax in grid:
                ax.set_ylim(max(low, values.min() - room), min(high, values.max() + room))


def _draw(
    fit: Any,
    term: CurveTerm,
    bands: dict[int, Any],
    subjects: Subjects | None,
    ax: Axes,
    rug: bool,
    label: str | None = None,
    color: Any = None,
    is_keyed: bool = True,
) -> None:
    """Draw some curves of one term."""
    estimate = fit._estimate
    if term.is_centred:
        canvas.zero_line(ax)
    for row, (code, band) in enumerate(bands.items()):
        level = term.levels[code : code + 1] if is_keyed else ()
        entry = ", ".join(filter(None, (label, *level)))
        used = canvas.curve(
            ax, band["x"], band, entry or None, color, len(bands) <= canvas.MOST_PANELS
        )
        if rug:
            marks = _marks(estimate.basis, term, code, subjects)
            _rug(ax, marks, row % _RUG_ROWS, used if term.levels else canvas.GREY)
    if rug:
        ax.margins(y=0.06 + _RUG_HEIGHT * min(len(bands), _RUG_ROWS))
    variable = term.variable or estimate.sample.time_name
    named = term.x_name or relabelled(variable, fit._encoder.labels)
    canvas.name_axes(ax, named, term.axis_name(variable, estimate.link))
    canvas.mark_unconverged(ax, estimate)


def _marks(basis: Basis, term: CurveTerm, code: int, subjects: Subjects | None) -> Floats:
    """Where a curve's data lie: at the subjects if they are given, and else at its knots."""
    if subjects is None:
        spline = term.splines[code]
        return term.unscaled(spline.breaks if spline.degree else np.array(spline.support[:1]))
    if term.variable is None:
        return subjects.times(code if term is basis.baseline else None)
    values, levels = subjects.rows.covariates.columns[basis.terms.index(term)]
    values = term.marks(values, subjects.rows.response.times[0])
    return values if levels is None else values[levels == code]


def _rug(ax: Axes, values: Floats, row: int, color: Any) -> None:
    marks = np.unique(values)
    if marks.size > _RUG_MARKS:  # more would only swell the file; the sparse tails stay whole
        evenly = np.linspace(0, values.size - 1, _RUG_MARKS // 2).astype(int)
        cells = np.floor((marks - marks[0]) / (marks[-1] - marks[0]) * (_RUG_MARKS // 2 - 1))
        marks = np.union1d(np.sort(values)[evenly], marks[np.unique(cells, return_index=True)[1]])
    from matplotlib.collections import LineCollection

    low, high = row * _RUG_HEIGHT, (row + 1) * _RUG_HEIGHT
    ticks = LineCollection(
        [[(x, low), (x, high)] for x in marks.tolist()],
        transform=ax.get_xaxis_transform(),
        colors=color,
        linewidths=0.6,
        alpha=0.6,
        gid="rug",
    )
    ax.add_collection(ticks, autolim=False)
