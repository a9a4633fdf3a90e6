"""The clusters' predicted intercepts, in order."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._plots import canvas
from cspl._plots.subjects import Subjects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_DRAWN = 40, 500


def plot_random_effects(
    fit: Any,
    *,
    data: Any = None,
    level: float = 0.95,
    weights: Any = None,
    ax: Axes | None = None,
    figure: Any = None,
    color: Any = canvas.COLOURS[0],
) -> Axes:
    """A point and an interval for each cluster, or for evenly spaced ranks of very many."""
    if data is None:
        raise TypeError("The plot 'random_effects' needs data=, since a fit holds no rows.")
    if isinstance(data, Subjects):
        data, weights = data.given, data.beside.get("weights")
    fit = getattr(fit, "fit", fit)  # a bootstrap's clusters are those of its fit
    table = fit.random_effects(data, level, weights=weights).sort_values("estimate", kind="stable")
    count, group = len(table), fit._encoder.labels.get(table.index.name, table.index.name)
    ranks = np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int)
    shown, is_named = table.iloc[ranks], count <= _MOST_NAMED
    is_own, ax = ax is None, canvas.arranged([""], ax, figure)[0].ax
    if is_own and is_named:
        ax.figure.set_figheight(1.2 + 0.17 * count)  # type: ignore[union-attr]
    ax.axvline(0, color=canvas.GREY, linewidth=0.6, linestyle=":")
    look: dict[str, Any] = {"linewidth": 1.2 if is_named else 0.6, "alpha": 1 if is_named else 0.35}
    ax.hlines(ranks + 1, shown["lower"], shown["upper"], color=color, gid="interval", **look)
    size = 4 if is_named else 1.5
    ax.plot(shown["estimate"].to_numpy(), ranks + 1, "o", color=color, ms=size, gid="estimate")
    if is_named:
        names = [canvas.plain(label) for label in shown.index]
        ax.set_yticks(ranks + 1, names, fontsize=canvas.SMALL, **canvas.LITERAL)
    elif count > _MOST_DRAWN:
        canvas.subtitle(ax, f"{_MOST_DRAWN} of {count:,} clusters, evenly spaced by rank")
    scale = f"Random intercept, {fit._estimate.link.scale} ({100 * level:g}% interval)"
    canvas.name_axes(ax, scale, group if is_named else f"{group}, by rank")
    canvas.mark_unconverged(ax, fit._estimate)
    return ax
