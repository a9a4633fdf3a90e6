"""The look that all plots share. It is set on each artist, never in matplotlib's global style."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cspl._errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from cspl._model.estimate import Estimate

# Okabe and Ito's colours, which colour-blind readers can tell apart; dashes serve in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
GREY = "#555555"
SMALL = "small"
LITERAL: dict[str, Any] = {"usetex": False, "parse_math": True}  # how `plain` text must be read
_SINGLE = (5.2, 3.8)
_PANEL = (3.8, 3.2)
_SHEET = (4.4, 3.4)  # still legible when it is as narrow as a phone
_SMALL_SHEET = (3.6, 3.0)
_LEGEND_ENTRIES = 16
_LINE_WIDTH = 42  # characters
MOST_TOGETHER = 3  # groups whose bands can be told apart on one pair of axes
MOST_PANELS = 24
MOST_IN_PAIRS = 4  # sheets; more are set three abreast


class Sheets(list["Figure"]):
    """Stands in for a figure, and gives each panel one of its own, which a web page can reflow."""


class Panel(NamedTuple):
    """Axes, with the positions of the curves that they show."""

    ax: Axes
    title: str  # "" if all the curves are together
    members: list[int]


def new_figure(size: tuple[float, float] = _SHEET) -> Figure:
    """A figure that no window or backend knows of."""
    module = import_extra("matplotlib.figure", "plot", "Drawing a figure")
    return module.Figure(figsize=size, layout="constrained")


def plain(text: Any) -> str:
    """Text that matplotlib will show as it is, and not as mathematics."""
    shown = "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))
    return shown.replace("$", r"\$")


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot", "Plotting")


def axes(ax: Axes | None, size: tuple[float, float] = _SINGLE) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        ax = _pyplot().figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(count: int, figure: Figure | Sheets | None) -> tuple[Any, list[Axes]]:
    """A grid of axes, on a figure that is sized to hold them."""
    if isinstance(figure, Sheets):
        figure.extend(
            new_figure(_SMALL_SHEET if count > MOST_IN_PAIRS else _SHEET) for _ in range(count)
        )
        return figure, [own.add_subplot() for own in figure[-count:]]
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    if figure is None:
        figure = _pyplot().figure()
    figure.set_size_inches(_SINGLE if count == 1 else (_PANEL[0] * columns, _PANEL[1] * rows))
    figure.set_layout_engine("constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def needs_panels(n_groups: int) -> bool:
    """Whether so many groups get one each."""
    return MOST_TOGETHER < n_groups <= MOST_PANELS


def arranged(groups: Sequence[str], ax: Axes | None, figure: Figure | Sheets | None) -> list[Panel]:
    """Where to draw curves of these groups: together on `ax` or if few, and else in panels."""
    if ax is not None and figure is not None:
        raise TypeError("Give ax or figure, not both.")
    members = {own: [k for k, other in enumerate(groups) if other == own] for own in groups}
    is_tangled = 1 < len(members) <= MOST_PANELS and len(groups) > MOST_TOGETHER + 1
    if ax is None and (is_tangled or needs_panels(len(members))):
        grid = panels(len(members), figure)[1]
        return [Panel(axes(own), *pair) for own, pair in zip(grid, members.items(), strict=True)]
    ax = ax if figure is None else panels(1, figure)[1][0]
    return [Panel(axes(ax), "", list(range(len(groups))))]


def align(grid: Sequence[Axes]) -> None:
    """Give panels the same limits, so that they can be compared by eye."""
    if len(grid) > 1:
        x, y = np.array([(ax.get_xlim(), ax.get_ylim()) for ax in grid]).swapaxes(0, 1)
        for ax in grid:
            ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def wrapped(text: str, width: int = _LINE_WIDTH) -> str:
    """`plain` text in lines that fit a panel."""
    return plain("\n".join(textwrap.fill(own, width) for own in str(text).split("\n")))


def name_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes."""
    ax.set_xlabel(wrapped(x), **LITERAL)
    ax.set_ylabel(wrapped(y, 32), **LITERAL)


def subtitle(ax: Axes, text: str) -> None:
    """A small line above the axes, which leaves the centre title to the user."""
    ax.set_title(wrapped(text, 46), loc="left", fontsize=SMALL, color=GREY, **LITERAL)


def name_panel(ax: Axes, text: str) -> None:
    """Say which group a panel is for."""
    ax.set_title(wrapped(text, 32), loc="left", fontsize="medium", **LITERAL)


def curve(
    ax: Axes, x: Any, band: Any, label: str | None, color: Any, is_shaded: bool = True
) -> Any:
    """Draw a frame's `estimate` between `lower` and `upper`, and return the colour used."""
    drawn = sum(line.get_gid() == "estimate" for line in ax.lines)
    color = COLOURS[drawn % len(COLOURS)] if color is None else color
    x = np.asarray(x)
    estimate, lower, upper = (np.asarray(band[name]) for name in ("estimate", "lower", "upper"))
    is_point = x.min() == x.max()  # everyone was inspected at one time
    if is_point:
        ax.vlines(x[0], lower[0], upper[0], color=color)
    elif is_shaded:
        ax.fill_between(x, lower, upper, color=color, alpha=0.18, linewidth=0, gid="band")
    ax.plot(
        x,
        estimate,
        color=color,
        linestyle=_DASHES[drawn % len(_DASHES)],
        linewidth=1.6,
        marker="o" if is_point else "",
        label=None if label is None else legend_entry(label),
        gid="estimate",
        zorder=3,
    )
    if ax.get_xscale() == "linear" and ax.xaxis.isDefault_majloc:
        ax.locator_params("x", nbins=6, steps=[1, 2, 5, 10])  # so that years do not run together
    return color


def legend_entry(label: str) -> str:
    """A label that a legend keeps, though it hides those that start with an underscore."""
    return "\N{ZERO WIDTH SPACE}" * str(label).startswith("_") + plain(label)


def legend(ax: Axes, title: str | None = None, is_beneath: bool = False) -> None:
    """Name the labelled artists, unless so many names would cover the plot."""
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    if len(handles) > _LEGEND_ENTRIES:
        handles, labels, title = [], [], f"{len(handles)} curves"
    n_columns = 1 + (len(handles) > _LEGEND_ENTRIES // 2)
    place: Any = {"bbox_to_anchor": (0, 0.05, 1, 0.95), "ncols": n_columns}  # clear of the rug
    if is_beneath:
        n_columns = 1 + (max(map(len, labels), default=0) <= _LINE_WIDTH // 2)
        lines = math.ceil(sum(1 + own.count("\n") for own in labels) / n_columns) + bool(title)
        figure: Any = ax.figure
        figure.set_figheight(figure.get_figheight() + 0.18 * lines)
        place = {"loc": "outside lower center", "ncols": n_columns}
    box = (figure if is_beneath else ax).legend(
        handles,
        labels,
        title=None if title is None else wrapped(title, 30),
        edgecolor="none",
        framealpha=0.7,
        fontsize=SMALL,
        title_fontsize=SMALL,
        alignment="left",
        **place,
    )
    for text in (*box.get_texts(), box.get_title()):
        text.set(**LITERAL)


def zero_line(ax: Axes) -> None:
    """Mark no effect."""
    ax.axhline(0, color=GREY, linewidth=0.6, linestyle=":", zorder=1)


def band_name(level: float, simultaneous: bool) -> str:
    """What the shading means."""
    return f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"


def mark_unconverged(ax: Axes, estimate: Estimate) -> None:
    """Stamp the plot of a fit that must not be relied on."""
    if not estimate.converged:
        stamp(ax, "NOT CONVERGED")


def stamp(ax: Axes, text: str) -> None:
    """Write a caution across the axes."""
    look: dict[str, Any] = {"color": "#B00020", "alpha": 0.7, "size": "x-large", "weight": "bold"}
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", zorder=10, **look)
