"""A report's figures, with captions that say how to read what was drawn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from cspl._formula.outline import relabelled
from cspl._plots import canvas, draw
from cspl._plots.comparisons import Request, of_groups, of_settings, span
from cspl._plots.groups import groups_by, main_factor
from cspl._plots.subjects import Subjects
from cspl._results.page import Row, Table
from cspl._results.page_formats import element
from cspl._results.report import markup
from cspl._types import Floats

_MOST_IN_FOREST = 60
_SHARES = (0.15, 0.4, 0.7, 0.93)  # of the observed times, at which curves are tabulated
_PATHS = "Each subject's covariates change as recorded, and then keep their last values."
_FIRST_VALUES = "Each subject's covariates are held at their first values."
_MARKS = {
    "observed": "Circles are the shares observed, in bins of time.",
    "nonparametric": "Thin steps are the estimate that uses no model, for the same subjects.",
    "average": (
        "The subjects under observation change over time, so hold what was observed against the "
        "dotted line, which is what the model expects of them."
    ),
}


def _sheets(fit: Any, kind: str, **options: Any) -> canvas.Sheets:
    sheets = canvas.Sheets()
    draw(fit, kind, {"figure": sheets, **options})
    return sheets


def forest(fit: Any, level: float) -> str:
    """The linear effects, if there are enough to compare and few enough to read."""
    if not 2 <= len(fit._estimate.basis.terms.linear) <= _MOST_IN_FOREST:
        return ""
    caption = f"The effects, with their {100 * level:g}% confidence intervals."
    return markup.picture(_sheets(fit, "forest", level=level), caption)


def terms(fit: Any, subjects: Subjects | None, level: float) -> Iterator[str]:
    """Whatever the terms draw."""
    estimate, sheets = fit._estimate, _sheets(fit, "terms", data=subjects, level=level)
    curved = estimate.basis.terms.curved
    others = ", and the other curves" * (len(curved) > 1)
    whose = ", for reference levels and linear terms of 0" * bool(estimate.basis.terms.linear)
    dots = ", and dots on a map," * any(own.footprint is not None for own in curved)
    marks = " show the knots" if subjects is None else f"{dots} show where the data lie"
    caption = (
        f"The baseline \N{GREEK SMALL LETTER ETA}{whose}{others}. The terms add up to the "
        f"predictor ({estimate.link.scale}), and higher means earlier events. "
        f"Marks along the bottom{marks}."
    )
    yield markup.picture(sheets, caption)
    for term in estimate.basis.terms if subjects is not None else ():
        for kind, text in term.figures.items():
            yield markup.picture(_sheets(fit, kind, data=subjects, level=level), text)


def predicted(fit: Any, subjects: Subjects | None, by: Any, level: float) -> Iterator[str]:
    """F or survival by group beside the data, some of its values, and the hazard."""
    encoder = fit._encoder
    if subjects is None and (by or encoder.formula.covariate_columns):
        if by:
            raise ValueError("by groups the rows of data, so give data too.")
        yield element("p", "Curves by group need the data, which this report was made without.")
        return
    if by is None and subjects is not None:
        by = main_factor(encoder, subjects)
    shows_prevalence = fit._estimate.sample.response.shows_prevalence
    kind, shared = "cdf" if shows_prevalence else "survival", {"data": subjects, "level": level}
    sheets = _sheets(fit, kind, by=by or False, **shared)
    is_compared = by in encoder.formula.covariate_columns and len(sheets) == 1
    hazards = _sheets(fit, "hazard", by=by if is_compared else False, **shared)

    name = sheets[0].axes[0].get_ylabel()
    grouped = f" by {relabelled(by, encoder.labels)}" if by else ""
    grouped += " at the first visit" * bool(by and subjects and subjects.changes(by))
    drawn = {own.get_gid() for sheet in sheets for own in sheet.axes[0].get_children()}
    columns = set(encoder.formula.covariate_columns) - {by}
    held = [subjects.frame[own].values for own in columns] if subjects is not None else []
    others = any((own != own[0]).any() for own in held)
    whom = (
        "the subjects seen at about each time" if shows_prevalence else "the subjects it describes"
    )
    mean = f", averaged over {whom}; it is not adjusted for their other covariates" * others
    caption = [f"{name}{grouped}. A thick line with its band is the model{mean}."]
    if subjects is not None and any(map(subjects.changes, encoder.formula.covariate_columns)):
        caption.append(_PATHS if encoder.formula.path_columns else _FIRST_VALUES)
    caption += [text for mark, text in _MARKS.items() if mark in drawn]
    time = relabelled(fit._estimate.sample.time_name, encoder.labels)
    rate = f"The hazard is the rate of events, per unit of {time}, among those still free of them"
    if set(encoder.formula.covariate_columns) - {by if is_compared else None}:
        rate += ", with other covariates at their median or commonest value"
    rate += "." + " In a sero-survey it is the force of infection." * shows_prevalence
    if len(sheets) == len(hazards) == 1:
        yield markup.picture([*sheets, *hazards], " ".join([*caption, rate]))
    else:
        yield markup.picture(sheets, " ".join(caption))
    if subjects is not None:
        yield markup.values(_values(fit, subjects, by or None, kind, name, level))
    if not len(sheets) == len(hazards) == 1:
        yield markup.picture(hazards, rate)
    if subjects is not None and shows_prevalence:
        yield markup.values(_rates(fit, subjects, by if is_compared else None, level))


def _round_times(fit: Any, subjects: Subjects) -> Floats:
    """Spread over the bulk of the observed times, or over their range if most are tied."""
    everybody = span(fit, subjects, subjects.seen_in(None))
    ticks = np.asarray(MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(*everybody[[0, -1]]))
    ticks = ticks[(ticks > everybody[0]) & (ticks <= everybody[-1])]
    if not ticks.size:
        return everybody[-1:]
    seen = subjects.times(None)
    for values in (seen[seen >= everybody[0]], everybody):
        wanted = np.quantile(values, _SHARES)
        times = np.unique(ticks[np.abs(ticks - wanted[:, None]).argmin(axis=1)])
        if times.size > 2:
            break
    return times


def _rates(fit: Any, subjects: Subjects, by: str | None, level: float) -> Table:
    """The drawn hazards at those times, on a scale that spares the reader leading zeros."""
    times = _round_times(fit, subjects)
    found = of_settings(
        fit, subjects, None, by, Request("hazard", times, level, False, False, None)
    )
    bands = np.array([own.band[["estimate", "lower", "upper"]] for own in found.curves])
    header = [f"At {own:g}" for own in times]
    if times.size > 1 and np.allclose(bands, bands[:, :1], rtol=1e-9, atol=0):
        bands, header = bands[:, :1], ["Constant"]
    largest = np.nan_to_num(bands[..., 0], posinf=0).max() or 1.0
    power = max(0, 1 - int(np.floor(np.log10(largest))))
    rows = [
        Row(curve.label or "Everybody", [_with_limits(10**power * own, 1) for own in band])
        for curve, band in zip(found.curves, bands, strict=True)
    ]
    time = relabelled(fit._estimate.sample.time_name, fit._encoder.labels)
    caption = f"The hazard, per {10**power:,} at risk per unit of {time} ({100 * level:g}% CI)"
    caption += f", for {found.note}" * bool(found.note)
    return Table(caption, [found.varying, *header], rows)


def _values(
    fit: Any, subjects: Subjects, by: str | None, kind: str, name: str, level: float
) -> Table:
    """The curves at a few round times, as far as each group was seen."""
    times = _round_times(fit, subjects)
    comparison = of_groups(fit, subjects, by, Request(kind, times, level, False, False, None))
    usual = np.median([own.band["upper"] - own.band["lower"] for own in comparison.curves])
    rows, decimals = [], 0 if usual >= 0.1 else 1 if usual >= 0.005 else 2
    for curve, own in zip(
        comparison.curves, groups_by(fit._encoder, subjects, by).values(), strict=True
    ):
        ends = span(fit, subjects, own)[[0, -1]]
        cells = [
            _with_limits(100 * np.array(values), decimals)
            if ends[0] <= time <= ends[1]
            else "not seen"
            for time, *values in zip(*curve.band.values(), strict=True)
        ]
        rows.append(Row(curve.label or "Everybody", cells))
    time = relabelled(fit._estimate.sample.time_name, fit._encoder.labels)
    caption = f"The model's {name.lower()}, in % ({100 * level:g}% CI), by {time}"
    return Table(caption, [comparison.varying, *(f"At {own:g}" for own in times)], rows)


def _with_limits(values: Floats, decimals: int) -> str:
    value, lower, upper = (f"{own:.{decimals}f}" for own in values)
    return f"{value} ({lower}\N{EN DASH}{upper})"
