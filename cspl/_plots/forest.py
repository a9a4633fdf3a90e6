"""The linear coefficients, with their intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_LOG_RATIO = 20


def plot_forest(
    fit: Any,
    *,
    terms: str | Iterable[str] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    color: Any = canvas.COLOURS[0],
) -> Axes:
    """Hazard ratios under PH, odds ratios under PO, and otherwise the coefficients."""
    estimate = fit._estimate
    term_of = dict(zip(estimate.basis.terms.linear, estimate.basis.terms.linear_terms, strict=True))
    names = _chosen(term_of, terms)
    limits = fit.conf_int(level=level).loc[names]
    values = np.column_stack([fit.params[names], limits["lower"], limits["upper"]])
    # A separated coefficient has no meaningful size, and its interval would set the axis.
    is_drawn = np.array([name not in estimate.separated for name in names])
    ratio = estimate.link.ratio if estimate.free_alpha is None else None
    if (np.abs(values[is_drawn]) > _LARGEST_LOG_RATIO).any():
        ratio = None
    values[~is_drawn] = np.nan
    values = np.exp(values) if ratio else values

    ax = canvas.axes(ax, forest_size(names))
    rows = np.arange(len(names))
    if ratio:
        _use_ratio_axis(ax, values[is_drawn])
    ax.axvline(1 if ratio else 0, color=canvas.GREY, linewidth=0.6, linestyle=":")
    ax.hlines(rows[is_drawn], *values[is_drawn, 1:].T, color=color, linewidth=1.4, gid="interval")
    ax.plot(values[:, 0], rows, "s", color=color, markersize=5, gid="estimate")
    ax.set_yticks(rows, [canvas.plain(name) for name in names], **canvas.LITERAL)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for row, limits in enumerate(values):
        ax.annotate(
            _in_words(*limits) if is_drawn[row] else "separated",
            (1.03, row),
            xycoords=ax.get_yaxis_transform(),
            va="center",
            fontsize=canvas.SMALL,
            annotation_clip=False,
        )
    canvas.name_axes(ax, f"{(ratio or 'coefficient').capitalize()} ({100 * level:g}% interval)", "")
    canvas.mark_unconverged(ax, estimate)
    return ax


def forest_size(names: Sequence[str]) -> tuple[float, float]:
    """The inches that these coefficients need."""
    return 4.8 + 0.08 * max(map(len, names)), 0.8 + 0.3 * len(names)


def _in_words(value: float, lower: float, upper: float) -> str:
    """Two decimals, or as many as it takes to show a narrow interval."""
    width = upper - lower
    decimals = max(2, 1 - math.floor(math.log10(width))) if 0 < width < math.inf else 2
    style = f".{decimals}f" if decimals <= 5 and abs(value) < 1e5 else ".3g"
    return f"{value:{style}} ({lower:{style}}, {upper:{style}})".replace("-", "\N{MINUS SIGN}")


def _chosen(term_of: dict[str, str], terms: str | Iterable[str] | None) -> list[str]:
    if not term_of:
        raise ValueError("The model has no linear coefficients, so there is no forest plot.")
    if terms is None:
        return list(term_of)
    names = []
    for wanted in [terms] if isinstance(terms, str) else list(terms) or [""]:
        found = [name for name, term in term_of.items() if wanted in (name, term)]
        if not found:
            known = ", ".join(map(repr, dict.fromkeys(term_of.values())))
            raise ValueError(f"There is no linear term {wanted!r}; the terms are {known}.")
        names += found
    return list(dict.fromkeys(names))


def _use_ratio_axis(ax: Axes, ratios: np.ndarray) -> None:
    """A log axis with a few ticks, written as plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    spread = np.nanmax(ratios, initial=1) / np.nanmin(ratios, initial=1)
    if spread < 6:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if spread < 100 else (1,)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
