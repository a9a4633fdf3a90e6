"""Refuse partitions that part a subject's rows, or a cluster's."""

from __future__ import annotations

from typing import Any

import numpy as np

from cspl._errors import DataError
from cspl._formula import Frame
from cspl._formula.keys import Sightings, column_keys
from cspl._sources.steps import Deferred


def require_whole_groups(parts: Deferred, name: str) -> None:
    """Raise if the rows that share a label lie in several units, which are worked on apart."""
    shared = parts.reduce(_sightings, Sightings.merge, name).conclude()[1]
    if shared.size:
        example = parts.reduce(_labels_with_key, list.__add__, name, shared[0])[0]
        raise DataError(
            f"Rows with the same '{name}' belong together, but those of "
            f"{np.unique(shared).size:,} of its values, such as {example!r}, lie in several "
            f"partitions. Sort Parquet data by '{name}', or raise memory= until it is read whole. "
            f"For a Dask frame, use data.shuffle({name!r})."
        )


def _sightings(frame: Frame, name: str) -> Sightings:
    return Sightings.of(column_keys(frame[name])[~frame[name].missing()])


def _labels_with_key(frame: Frame, name: str, key: int) -> list[Any]:
    return frame[name].take(np.flatnonzero(column_keys(frame[name]) == key)[:1]).decoded().tolist()
