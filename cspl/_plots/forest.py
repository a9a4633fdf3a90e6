"""The linear coefficients, with their intervals."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cspl._formula.outline import Group, outline
from cspl._plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LARGEST_LOG_RATIO = 20
_LONGEST_LABEL = 40


class _Line(NamedTuple):
    text: str
    name: str | None  # of the coefficient, unless this is a heading or a reference level
    is_level: bool


def plot_forest(
    fit: Any,
    *,
    terms: str | Iterable[str] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    figure: Figure | canvas.Sheets | None = None,
    color: Any = canvas.COLOURS[0],
) -> Axes:
    """Hazard ratios under PH, odds ratios under PO, and otherwise the coefficients."""
    estimate = fit._estimate
    lines = [line for group in _chosen(outline(fit._encoder), terms) for line in _lines(group)]
    rows = np.array([row for row, line in enumerate(lines) if line.name is not None])
    names = [lines[row].name for row in rows]
    limits = fit.conf_int(level=level).loc[names]
    values = np.column_stack([fit.params[names], limits["lower"], limits["upper"]])
    # A separated coefficient has no meaningful size, and its interval would set the axis.
    is_drawn = np.array([name not in estimate.separated for name in names])
    ratio = estimate.link.ratio if estimate.free_alpha is None else None
    if (np.abs(values[is_drawn]) > _LARGEST_LOG_RATIO).any():
        ratio = None
    values[~is_drawn] = np.nan
    values = np.exp(values) if ratio else values

    is_own, null = ax is None, 1 if ratio else 0
    ax = canvas.arranged([""], ax, figure)[0].ax
    if is_own:
        widest = max(len(line.text) for line in lines)
        ax.figure.set_size_inches(3.9 + 0.075 * widest, 0.8 + 0.24 * len(lines))  # type: ignore[union-attr]
    if ratio:
        _use_ratio_axis(ax, values[is_drawn])
    ax.axvline(null, color=canvas.GREY, linewidth=0.6, linestyle=":")
    ax.hlines(rows[is_drawn], *values[is_drawn, 1:].T, color=color, linewidth=1.4, gid="interval")
    ax.plot(values[:, 0], rows, "s", color=color, markersize=5, gid="estimate")
    references = [row for row, line in enumerate(lines) if line.is_level and line.name is None]
    ax.plot([null] * len(references), references, "s", c=color, mfc="white", ms=5, gid="reference")
    _name_rows(ax, lines)
    texts = dict.fromkeys(references, "reference")
    for row, own, is_finite in zip(rows.tolist(), values, is_drawn, strict=True):
        texts[row] = _in_words(*own) if is_finite else "separated"
    for row, text in texts.items():
        place: Any = {"xycoords": ax.get_yaxis_transform(), "annotation_clip": False}
        ax.annotate(text, (1.03, row), va="center", fontsize=canvas.SMALL, **place)
    canvas.name_axes(ax, f"{(ratio or 'coefficient').capitalize()} ({100 * level:g}% interval)", "")
    canvas.mark_unconverged(ax, estimate)
    return ax


def _lines(group: Group) -> list[_Line]:
    label = textwrap.shorten(group.label, _LONGEST_LABEL, placeholder="...")
    label = group.label[:_LONGEST_LABEL] if label == "..." else label
    if not group.entries[0].level and len(group.entries) == 1:
        return [_Line(label, group.entries[0].name, False)]
    return [_Line(label, None, False), *(_Line(*entry, True) for entry in group.entries)]


def _name_rows(ax: Axes, lines: list[_Line]) -> None:
    """Terms are in bold, so that their levels can be told from them."""
    ax.set_yticks(range(len(lines)), [canvas.plain(own.text) for own in lines], **canvas.LITERAL)
    for tick, line in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("normal" if line.is_level else "bold")
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


def _in_words(value: float, lower: float, upper: float) -> str:
    """Two decimals, or as many as it takes to show a narrow interval."""
    width = upper - lower
    decimals = max(2, 1 - math.floor(math.log10(width))) if 0 < width < math.inf else 2
    style = f".{decimals}f" if decimals <= 5 and abs(value) < 1e5 else ".3g"
    return f"{value:{style}} ({lower:{style}}, {upper:{style}})".replace("-", "\N{MINUS SIGN}")


def _chosen(groups: list[Group], terms: str | Iterable[str] | None) -> list[Group]:
    """The wanted terms, or of a term just the wanted coefficients and its reference."""
    if not groups:
        raise ValueError("The model has no linear coefficients, so there is no forest plot.")
    if terms is None:
        return groups
    wanted = [terms] if isinstance(terms, str) else list(terms) or [""]
    chosen = {}
    for name in wanted:
        found = [own for own in groups if name in (own.term, *(e.name for e in own.entries))]
        if not found:
            known = ", ".join(repr(group.term) for group in groups)
            raise ValueError(f"There is no linear term {name!r}; the terms are {known}.")
        term, _, entries, _ = found[0]
        kept = [e for e in entries if term in wanted or e.name in (None, *wanted)]
        chosen[term] = found[0]._replace(entries=kept)
    return list(chosen.values())


def _use_ratio_axis(ax: Axes, ratios: np.ndarray) -> None:
    """A log axis with a few ticks, written as plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    spread = np.nanmax(ratios, initial=1) / np.nanmin(ratios, initial=1)
    if spread < 6:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if spread < 100 else (1,)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
