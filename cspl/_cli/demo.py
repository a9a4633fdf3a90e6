"""`cspl demo`."""

from __future__ import annotations

import argparse
from typing import Any

import cspl
from cspl._cli import console, destinations, figures
from cspl._cli.console import Status
from cspl._plots.canvas import new_figure

FORMULA = "current_status(age, diabetes) ~ sex + race + s(bmi)"


def run(arguments: argparse.Namespace) -> Status:
    """Fit diabetes by age in NHANES, print the summary and draw the figure."""
    data = cspl.datasets.load("nhanes")
    fit = cspl.fit(FORMULA, data)
    about = data.attrs
    console.show(f"{about['description']}\n{about['source']}\n\n{fit.summary()}\n")
    try:
        figure = new_figure((8.6, 6.2))
    except ImportError as error:
        console.tell(f"No figure was drawn. {error}")
        return console.status_of(fit)
    destinations.check({"--figure": arguments.figure})
    _draw(fit, data, figure)
    figures.write_figure(figure, arguments.figure, dpi=110)
    console.tell(f"Wrote {arguments.figure}")
    return console.status_of(fit)


def _draw(fit: Any, data: Any, figure: Any) -> None:
    top, bottom = figure.subfigures(2, 1)
    eta, smooth = top.subplots(1, 2)
    prevalence, forest = bottom.subplots(1, 2, width_ratios=(5, 2))
    fit.plot("transformation", data=data, ax=eta)
    fit.plot("smooth", data=data, ax=smooth)
    fit.plot("prevalence", data=data, ax=prevalence)
    fit.plot("forest", ax=forest)
    figure.suptitle("Diagnosed diabetes in NHANES 2017-2018")
