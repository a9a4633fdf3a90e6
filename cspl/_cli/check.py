"""`cspl check`."""

from __future__ import annotations

import argparse
from contextlib import suppress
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
    """Profile the link, and test the model's fit and the constancy of its effects."""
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
        constancy = None
        with suppress(ValueError):  # no term to test, or a free link
            constancy = fit.test_proportionality(data)
    converged = fit.converged and profile.converged
    link = _link_record(profile, arguments.level)
    link_text, goodness_text = _link_text(profile, arguments.level), _goodness_text(fit, goodness)
    output.emit(
        arguments,
        text=lambda: "\n\n".join(map(str, filter(None, (link_text, goodness_text, constancy)))),
        record=lambda: {
            "formula": arguments.formula,
            "level": arguments.level,
            "converged": converged,
            "link": link,
            "goodness_of_fit": None if goodness is None else _goodness_record(fit, goodness),
            "proportionality": constancy
            and {"pvalue": constancy.pvalue, "tests": _by_term(constancy)},
        },
        table=lambda: _table(link, goodness, constancy).assign(converged=converged),
    )
    if arguments.report:
        body = [
            markup.section("Link", markup.verbatim(link_text), _profile_picture(profile)),
            markup.section(
                "Goodness of fit", markup.verbatim(goodness_text), _paths_picture(goodness)
            ),
        ]
        if constancy:
            body.append(markup.section("Proportionality", markup.verbatim(str(constancy))))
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


def _by_term(test: Any) -> pd.DataFrame:
    return test.table.rename_axis("term").reset_index()


def _goodness_record(fit: Any, goodness: Any) -> dict[str, Any]:
    link = fit._estimate.link.spec
    return {"link": link, "pvalue": goodness.pvalue, "tests": _by_term(goodness)}


def _table(link: dict[str, Any], goodness: Any, constancy: Any) -> pd.DataFrame:
    """Every estimate and test, a row each."""
    limits = {"estimate": link["alpha"], "lower": link["lower"], "upper": link["upper"]}
    rows = [{"check": "link", "term": "alpha", **limits}]
    rows += [{"check": "link", "term": name, "pvalue": link[f"p_{name}"]} for name in ("ph", "po")]
    for check, test in {"goodness_of_fit": goodness, "proportionality": constancy}.items():
        if test is not None:
            lines = [*_by_term(test).to_dict("records"), {"term": "overall", "pvalue": test.pvalue}]
            rows += [{"check": check, **line} for line in lines]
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
