"""Partially linear additive transformation models for censored event times."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from cspl import _ext  # noqa: F401  First, for its advice when the kernels are missing.
from cspl._api.fitting import fit, fit_arrays
from cspl._data.survey import Survey
from cspl._errors import ConvergenceWarning, DataError, ExtrapolationWarning, SeparationWarning
from cspl._likelihoods.current_status import current_status
from cspl._likelihoods.interval import interval
from cspl._simulate import simulate

if TYPE_CHECKING:
    from cspl import datasets
    from cspl._api.bootstrapping import bootstrap
    from cspl._api.loading import load
    from cspl._api.many import fit_many
    from cspl._api.npmle import NPMLE, LogRankTest, npmle
    from cspl._api.profiling import profile_link

__version__ = "0.1.0"
__all__ = [
    "NPMLE",
    "ConvergenceWarning",
    "DataError",
    "ExtrapolationWarning",
    "LogRankTest",
    "SeparationWarning",
    "Survey",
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
]

_ON_FIRST_USE = {
    "bootstrap": "bootstrapping",
    "fit_many": "many",
    "load": "loading",
    "LogRankTest": "npmle",
    "NPMLE": "npmle",
    "npmle": "npmle",
    "profile_link": "profiling",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "sklearn"):
        return importlib.import_module(f"cspl.{name}")
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(f"cspl._api.{_ON_FIRST_USE[name]}"), name)
    raise AttributeError(f"module 'cspl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
