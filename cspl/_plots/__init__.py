"""Figures, through matplotlib, which is imported when the first one is drawn."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from cspl._plots.effects import plot_curves, plot_smooth, plot_terms, plot_transformation
from cspl._plots.force import plot_force
from cspl._plots.forest import plot_forest
from cspl._plots.predicted import plot_predicted
from cspl._plots.random_effects import plot_random_effects

_KINDS: dict[str, Callable[..., Any]] = {
    "terms": plot_terms,
    "transformation": plot_transformation,
    "smooth": plot_smooth,
    "prevalence": partial(plot_predicted, kind="cdf"),
    "cdf": partial(plot_predicted, kind="cdf"),
    "survival": partial(plot_predicted, kind="survival"),
    "hazard": partial(plot_predicted, kind="hazard"),
    "cumulative_hazard": partial(plot_predicted, kind="cumulative_hazard"),
    "force": plot_force,
    "forest": plot_forest,
    "random_effects": plot_random_effects,
}


def draw(fit: Any, kind: str, options: dict[str, Any]) -> Any:
    """Draw one kind of plot of a fit or a bootstrap: a Figure for "terms", and else an Axes."""
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}; got {kind!r}.")
    known = list(inspect.signature(_KINDS[kind]).parameters)
    if "options" in known:
        known += inspect.signature(plot_curves).parameters
    if unused := [name for name in options if name not in known]:
        raise TypeError(f"The plot {kind!r} has no option {unused[0]!r}. Leave it out.")
    return _KINDS[kind](fit, **options)
