"""What a pickle of a fit holds: its saved form, so that it outlives a release."""

from __future__ import annotations

from typing import Any

from cspl._data.fields import Fields
from cspl._errors import DataError
from cspl._formula import Encoder
from cspl._model import storage
from cspl._model.estimate import Estimate
from cspl._model.pickles_format_1 import as_format_1
from cspl._model.storage_reading import read_model
from cspl._model.storage_writing import write_model


def state_of(estimate: Estimate, encoder: Encoder | None) -> dict[str, Any]:
    """Plain values; but a fit that broke down has no saved form, and stays as it is."""
    model = write_model(estimate, encoder)
    try:
        read_model(Fields(model))
    except DataError:
        return {"unsaved": (estimate, encoder)}
    return {"version": storage.VERSION, "model": model}


def fit_of(state: dict[str, Any]) -> tuple[Estimate, Encoder | None]:
    """Rebuild the fit of a pickle's state, from this release or an earlier one."""
    if "unsaved" in state:
        return state["unsaved"]
    if "_estimate" in state:
        state = {"version": 1, "model": as_format_1(state["_estimate"], state["_formula_encoder"])}
    try:
        return read_model(Fields(storage.upgraded(state["version"], state["model"])))
    except DataError as error:
        raise DataError(f"Cannot unpickle this fit: {error}") from None
