"""Partially linear additive transformation models for censored event times."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from cspl import _ext  # noqa: F401  First, for its advice when the kernels are missing.
from cspl._api.fitting import fit, fit_arrays
from cspl._data.survey import Survey
from cspl._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    SeparationWarning,
)
from cspl._inference.hypotheses import HypothesisTest
from cspl._likelihoods.current_status import CurrentStatus, current_status
from cspl._likelihoods.interval import Interval
from cspl._likelihoods.start_stop import StartStop, interval
from cspl._likelihoods.visits import Visits, visits
from cspl._results.checks import GoodnessOfFit
from cspl._results.proportionality import ProportionalityTest
from cspl._results.result import Result
from cspl._results.summary import Summary
from cspl._simulate import simulate
from cspl._terms.validated import Validation, validated

if TYPE_CHECKING:
    from cspl import datasets
    from cspl._api.bootstrapping import bootstrap
    from cspl._api.loading import load
    from cspl._api.many import fit_many
    from cspl._api.npmle import npmle
    from cspl._api.profiling import profile_link
    from cspl._inference.logrank import LogRankTest
    from cspl._results.bootstrap import BootstrapResult
    from cspl._results.many import ManyFits
    from cspl._results.npmle import NPMLE
    from cspl._results.profile import LinkProfile

__version__ = "0.1.0"
__all__ = [
    "NPMLE",
    "BootstrapResult",
    "ConvergenceWarning",
    "CurrentStatus",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "GoodnessOfFit",
    "HypothesisTest",
    "Interval",
    "LinkProfile",
    "LogRankTest",
    "ManyFits",
    "ProportionalityTest",
    "Result",
    "SeparationWarning",
    "StartStop",
    "Summary",
    "Survey",
    "Validation",
    "Visits",
    "bootstrap",
    "current_status",
    "datasets",
    "fit",
    "fit_arrays",
    "fit_many",
    "interval",
    "load",
    "npmle",
    "profile_link",
    "simulate",
    "validated",
    "visits",
]

_ON_FIRST_USE = {
    "bootstrap": "_api.bootstrapping",
    "BootstrapResult": "_results.bootstrap",
    "fit_many": "_api.many",
    "LinkProfile": "_results.profile",
    "load": "_api.loading",
    "LogRankTest": "_inference.logrank",
    "ManyFits": "_results.many",
    "NPMLE": "_results.npmle",
    "npmle": "_api.npmle",
    "profile_link": "_api.profiling",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sklearn"):
        return importlib.import_module(f"cspl.{name}")
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(f"cspl.{_ON_FIRST_USE[name]}"), name)
    raise AttributeError(f"module 'cspl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
