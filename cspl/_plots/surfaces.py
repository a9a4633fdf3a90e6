"""A surface as a contour map, which is blank away from the data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._formula.outline import relabelled
from cspl._plots import canvas
from cspl._plots.subjects import Subjects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cspl._terms.curves import CurveTerm

_DOTS = 60  # along each side; more would only swell the file
_LEAST_RANGE = 0.05  # on the link's scale, so that a flat surface looks flat
_BULK = 0.98  # of the map; its thinly observed edges would take most of the colours


def draw_surface(
    fit: Any, term: CurveTerm, band: Any, subjects: Subjects | None, ax: Axes, shading: str
) -> None:
    """Colour the estimate, outline where its band excludes 0, and dot the subjects."""
    from matplotlib.ticker import MaxNLocator

    estimate, side = fit._estimate, round(len(band) ** 0.5)
    x, y, values, lower, upper = (
        np.ma.masked_invalid(band[name].to_numpy().reshape(side, side))
        for name in ("x", "y", "estimate", "lower", "upper")
    )
    reach = max(np.quantile(np.abs(values.compressed()), _BULK), _LEAST_RANGE)
    levels = MaxNLocator(12, steps=[1, 2, 2.5, 5, 10], symmetric=True).tick_values(-reach, reach)
    filled = ax.contourf(x, y, values, levels, cmap="RdBu_r", extend="both")
    filled.set_gid("surface")
    bar = ax.figure.colorbar(filled, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(canvas.wrapped(term.axis_name("", estimate.link), 36), **canvas.LITERAL)
    bar.ax.tick_params(labelsize=canvas.SMALL)
    for limit, dashes, name in ((lower, "solid", "above"), (upper, "dashed", "below")):
        if limit.min() < 0 < limit.max():
            ax.contour(x, y, limit, [0], colors="k", linewidths=1.1, linestyles=dashes).set_gid(
                name
            )
    if subjects is not None:
        points = np.array(subjects.rows.covariates.columns[estimate.basis.terms.index(term)])
        cells = (_DOTS * (points - [[x.min()], [y.min()]]) / [[np.ptp(x)], [np.ptp(y)]]).round()
        shown = points[:, np.unique(cells[0] + 1j * cells[1], return_index=True)[1]]
        look: dict[str, Any] = {"color": "k", "ms": 1.5, "mew": 0, "alpha": 0.35, "gid": "rug"}
        ax.plot(*shown, "o", scalex=False, scaley=False, **look)
    canvas.name_axes(ax, *(relabelled(name, fit._encoder.labels) for name in term.smooth_in))
    canvas.subtitle(ax, f"Outlined: the {shading} is above 0 (solid) or below 0 (dashed)")
    canvas.mark_unconverged(ax, estimate)
