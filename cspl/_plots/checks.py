"""Cumulative residuals, among paths simulated under the model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from cspl._plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_goodness(
    check: Any,
    which: str | None = None,
    ax: Axes | None = None,
    *,
    figure: Figure | canvas.Sheets | None = None,
) -> Any:
    """A Figure with every process, or an Axes with the one that `which` names."""
    names = list(check.processes)
    if which is None and ax is None:
        figure, panels = canvas.panels(len(names), figure)
        for name, panel in zip(names, panels, strict=True):
            _draw(check, name, canvas.axes(panel))
        return figure
    which = names[0] if which is None else which
    if which not in names:
        raise ValueError(f"which must be one of {', '.join(map(repr, names))}; got {which!r}.")
    return _draw(check, which, canvas.axes(ax))


def _draw(check: Any, name: str, ax: Axes) -> Axes:
    process = check.processes[name]
    return draw_process(process, ax, name, f"p = {process.pvalue:.2g}; grey paths are simulated")


def draw_process(process: Any, ax: Axes, name: str, note: str) -> Axes:
    """One observed path, among simulated ones."""
    x, steps = process.x, "steps-post"
    ax.plot(x, process.simulated.T, color="#999999", alpha=0.35, lw=0.5, drawstyle=steps)
    for limit in (process.lower, process.upper):
        ax.plot(x, limit, "--", color=canvas.GREY, lw=0.8, drawstyle=steps, gid="limit")
    ax.plot(x, process.observed, color=canvas.COLOURS[0], lw=1.6, drawstyle=steps, gid="observed")
    canvas.zero_line(ax)
    canvas.name_axes(ax, name, "Cumulative residual")
    canvas.subtitle(ax, note)
    return ax
