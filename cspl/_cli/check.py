"""`cspl check`."""

from __future__ import annotations

import argparse
from typing import Any

import pandas as pd

import cspl
from cspl._cli import console, flags, output
from cspl._cli.console import Status
from cspl._cli.fit import check_outputs, read_study, source_of
from cspl._plots import canvas
from cspl._plots.checks import plot_goodness
from cspl._plots.profile import plot_profile
from cspl._results.report import markup


def run(arguments: argparse.Namespace) -> Status:
    """Profile the link, and test the model's fit."""
    options = flags.model_options(arguments)
    check_outputs(arguments)
    with console.noting_warnings() as notes:
        data = read_study(arguments)
        any_link = {name: value for name, value in options.items() if name != "link"}
        profile = cspl.profile_link(arguments.formula, data, **any_link)
        fit = cspl.fit(arguments.formula, data, **options)
        goodness = (
            fit.goodness_of_fit(data, arguments.n_sim, arguments.seed) if fit.converged else None
        )
    converged = fit.converged and profile.converged
    link = _link_record(profile, arguments.level)
    link_text, goodness_text = _link_text(profile, arguments.level), _goodness_text(fit, goodness)
    output.emit(
        arguments,
        text=lambda: f"{link_text}\n\n{goodness_text}",
        record=lambda: {
            "formula": arguments.formula,
            "level": arguments.level,
            "converged": converged,
            "link": link,
            "goodness_of_fit": None if goodness is None else _goodness_record(fit, goodness),
        },
        table=lambda: _table(link, goodness).assign(converged=converged),
    )
    if arguments.report:
        body = [
            markup.section("Link", markup.verbatim(link_text), _profile_picture(profile)),
            markup.section(
                "Goodness of fit", markup.verbatim(goodness_text), _paths_picture(goodness)
            ),
        ]
        markup.write_page(arguments.report, "Model checks", source_of(arguments), notes, body)
    return Status.OK if converged else Status.NOT_CONVERGED


def _link_record(profile: Any, level: float) -> dict[str, Any]:
    lower, upper = profile.conf_int(level=level)
    return {
        "alpha": profile.alpha,
        "lower": lower,
        "upper": upper,
        "p_ph": profile.p_ph,
        "p_po": profile.p_po,
        "is_identified": profile.is_identified,
        "profile": profile.table,
    }


def _axes_table(goodness: Any) -> pd.DataFrame:
    return goodness.table.rename_axis("term").reset_index()


def _goodness_record(fit: Any, goodness: Any) -> dict[str, Any]:
    link = fit._estimate.link.spec
    return {"link": link, "pvalue": goodness.pvalue, "tests": _axes_table(goodness)}


def _table(link: dict[str, Any], goodness: Any) -> pd.DataFrame:
    """Every estimate and test, a row each."""
    limits = {"estimate": link["alpha"], "lower": link["lower"], "upper": link["upper"]}
    rows = [{"check": "link", "term": "alpha", **limits}]
    rows += [{"check": "link", "term": name, "pvalue": link[f"p_{name}"]} for name in ("ph", "po")]
    if goodness is not None:
        tests = [
            *_axes_table(goodness).to_dict("records"),
            {"term": "overall", "pvalue": goodness.pvalue},
        ]
        rows += [{"check": "goodness_of_fit", **test} for test in tests]
    return pd.DataFrame(rows, columns=["check", "term", *limits, "statistic", "pvalue"])


def _link_text(profile: Any, level: float) -> str:
    if level == 0.95 or not profile.converged:
        return str(profile)
    lower, upper = profile.conf_int(level=level)
    return f"{profile}\nThe {100 * level:g}% interval for alpha is {lower:.3g} to {upper:.3g}."


def _goodness_text(fit: Any, goodness: Any) -> str:
    if goodness is None:
        return "Goodness of fit was not tested: the fit did not converge."
    link = fit._estimate.link.spec
    return f"{goodness}\nThe link tested is {link if isinstance(link, str) else f'{link:.3g}'}."


def _profile_picture(profile: Any) -> str:
    ax = plot_profile(profile, canvas.new_figure().add_subplot())
    caption = "The profile of the link. The data allow the values of alpha under the dashed line."
    return markup.picture([ax.figure], caption)


def _paths_picture(goodness: Any) -> str:
    if goodness is None:
        return ""
    return markup.picture(
        plot_goodness(goodness, figure=canvas.Sheets()),
        "Cumulative sums of observed minus expected events, among paths simulated under the "
        "model. Dashed lines hold 95% of the simulated paths at each point.",
    )
