"""Read a data frame that R saved with saveRDS or save. Nothing in the file is run."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cspl._errors import DataError, import_extra
from cspl._io.columns import StoredColumn, StoredTable
from cspl._io.messages import how_to_set, reading
from cspl._io.options import Request
from cspl._io.source import Source
from cspl._io.times import DAY, as_times

_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}


def read_r(content: bytes, request: Request) -> StoredTable:
    """Read the wanted columns. Other columns and objects stay as the parser's trees."""
    rdata = import_extra("rdata", "files", "Reading an R file")
    with reading("an R file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes that only we know
        is_workspace = content.startswith(b"RD")
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        encoding = request.options.encoding or parsed.extra.encoding or "utf-8"

        def value_of(node: Any) -> Any:
            return rdata.conversion.convert(node, default_encoding=encoding)

        objects = _objects(parsed.object, value_of) if is_workspace else [("", parsed.object)]
        frames = {}
        for name, node in objects:
            own = (
                value_of(node.attributes)
                if node.info.type.name == "VEC" and node.attributes
                else {}
            )
            if "data.frame" in own.get("class", ()):
                frames[name] = ([str(column or "") for column in own["names"]], node.value)
        names, nodes = frames[_choose(frames, request)]
        positions = request.locate(names)
        columns = {name: _column(name, nodes[j], value_of) for name, j in positions.items()}
        return StoredTable(
            columns, len(nodes[min(positions.values(), default=0)].value), Source(request)
        )


def _objects(pairs: Any, value_of: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    while pairs.info.type.name == "LIST":
        yield str(value_of(pairs.tag)), pairs.value[0]
        pairs = pairs.value[1]


def _choose(frames: dict[str, tuple[list[str], Any]], request: Request) -> str:
    if not frames:
        raise DataError(
            "It holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...)."
        )
    if (wanted := request.options.sheet) is not None:
        if wanted not in frames:
            raise DataError(f"There is no data frame {wanted!r}. The file holds {list(frames)}.")
        return str(wanted)
    wanted_names = {name.casefold() for name in request.columns or ()}
    found = {k: len(wanted_names & {n.casefold() for n in own[0]}) for k, own in frames.items()}
    best = [name for name in found if found[name] == max(found.values())]
    if len(best) > 1 and found[best[0]] >= len(request.required):
        raise DataError(
            f"Each of the data frames {best} could be the table. "
            f"Choose one, as in {how_to_set('sheet', best[0])}."
        )
    return best[0]


def _column(name: str, node: Any, value_of: Callable[[Any], Any]) -> StoredColumn:
    about = value_of(node.attributes) if node.attributes else {}
    classes, kind = set(about.get("class", ())), node.info.type.name
    if kind not in ("LGL", "INT", "REAL", "STR") or np.prod(about.get("dim", [1])[1:]) != 1:
        raise DataError(f"'{name}' holds lists, records or a matrix, not single values.")
    raw = value_of(dataclasses.replace(node, attributes=None))
    if kind == "STR":
        return StoredColumn(pd.Series(raw.tolist(), dtype=object))
    gaps, values = np.ma.getmaskarray(raw), np.ma.getdata(raw)
    if kind == "LGL":
        return StoredColumn(pd.Series(pd.arrays.BooleanArray(values.astype(bool), gaps)))
    if "factor" in classes:
        levels = np.array([None, *about["levels"].tolist()], dtype=object)
        labels = pd.Categorical(levels[np.where(gaps, 0, values)], levels[pd.notna(levels)])
        return StoredColumn(pd.Series(labels))
    if "integer64" in classes:  # bit64 keeps its integers in the bits of doubles
        whole = values.astype(np.float64).view(np.int64)
        return StoredColumn(pd.Series(pd.arrays.IntegerArray(whole, whole == -(2**63))))
    numbers = np.where(gaps, np.nan, values)
    if "difftime" in classes:
        return StoredColumn(pd.Series(as_times(numbers, _UNITS[about["units"][0]], None)))
    if classes & {"Date", "POSIXct"}:
        return StoredColumn(pd.Series(as_times(numbers, DAY if "Date" in classes else 1, "1970")))
    # What haven keeps of SPSS and Stata files.
    low, high = np.asarray(about.get("na_range", [np.inf, -np.inf]))
    declared = np.isin(numbers, about.get("na_values", [])) | ((low <= numbers) & (numbers <= high))
    named: Any = about.get("labels")
    value_labels = None
    if "haven_labelled" in classes and hasattr(named, "coords"):
        texts = named.coords[named.dims[0]].values.tolist()
        value_labels = dict(zip(named.values.tolist(), texts, strict=True))
    return StoredColumn(pd.Series(np.where(declared, np.nan, numbers)), value_labels=value_labels)
