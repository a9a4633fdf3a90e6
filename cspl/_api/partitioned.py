"""Encode data that is never in one place: Parquet files and Dask frames."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from cspl._data.blocks import equal_runs
from cspl._data.partitions import InMemory, Partitions
from cspl._data.rows import RowCounts, Rows
from cspl._errors import DataError
from cspl._formula import Encoder, Extras, Formula, Frame, Scan, scan
from cspl._formula.midpoints import band_labels, with_bands
from cspl._io.options import Request
from cspl._options import Options
from cspl._sources.dask import OnDask
from cspl._sources.steps import Deferred, Step, placed
from cspl._sources.streamed import Streamed
from cspl._terms.term import Terms

DEFAULT_BUDGET = 512 << 20
_KEPT_SHARE = 0.8  # the rest is for the decoder, the warm start and the threads' scratch space
_SIZE = re.compile(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


class Encoded(NamedTuple):
    """The parts of a study."""

    rows: Partitions
    frames: Partitions
    encoder: Encoder
    counts: RowCounts


def budget_of(memory: Any) -> int:
    """The option `memory` in bytes."""
    if memory is None:
        return DEFAULT_BUDGET
    size = math.nan
    if isinstance(memory, str) and (match := _SIZE.fullmatch(memory)):
        power = "kmgt".index(match[2].lower()) + 1 if match[2] else 0
        size = float(match[1]) * (1024 if match[3] else 1000) ** power
    elif isinstance(memory, Real) and not isinstance(memory, bool):
        size = float(memory)
    if not size >= 0:
        raise ValueError(
            f"memory must be a number of bytes, or a size such as '512MB' or '2GiB'; "
            f"got {memory!r}."
        )
    return int(min(size, 2.0**62))


def can_hold(name: str, request: Request, options: Options) -> bool:
    """Whether the budget has room for twice the columns, as numbers or codes."""
    from cspl._io.parquet import ParquetData

    n_rows = ParquetData.open(Path(name).expanduser().absolute(), request, name).n_rows
    return 2 * n_rows * 8 * len(request.columns or ()) <= budget_of(options.memory)


def encode_dask(formula: Formula, data: Any, extras: Extras, options: Options) -> Encoded:
    """Encode a Dask frame on its workers."""
    # A survey returns to the dropped rows, and a search for knots prepares the rows many times.
    returns = options.survey is not None or options.method == "unpenalized"
    parts = OnDask.frames(data, formula.columns + extras.columns, is_pinned=returns)
    encoder, counts, to_rows = _scan_all(parts, formula, extras, options)
    return Encoded(parts.then(to_rows), parts.then(_TO_FRAMES), encoder, counts)


def encode_parquet(
    formula: Formula, name: str, request: Request, extras: Extras, options: Options
) -> Encoded:
    """Encode Parquet data, keeping as much of the work as the budget has room for."""
    from cspl._sources.parquet import ParquetFrames

    budget = budget_of(options.memory)
    identifiers = set(extras.labels).difference(formula.columns)
    files = ParquetFrames(name, request, identifiers, options.progress)
    parts = files.stream(budget, options.workers)
    is_held = 2 * files.n_rows * files.row_bytes <= budget
    if is_held:
        held = [(frame, len(frame)) for frame in parts.collect()]
        parts = Streamed(lambda: (b for b in held), files.n_rows, parts.threads, options.progress)
    encoder, counts, to_rows = _scan_all(parts, formula, extras, options)
    rows, frames = parts.then(to_rows), parts.then(_TO_FRAMES)
    prepared = counts.used * _prepared_row_bytes(formula, encoder.terms, extras)
    if is_held and files.n_rows * files.row_bytes + prepared <= _KEPT_SHARE * budget:
        kept = InMemory(rows.collect(), options.workers)
        return Encoded(kept, InMemory(frames.collect(), options.workers), encoder, counts)
    return Encoded(rows, frames, encoder, counts)


def _prepared_row_bytes(formula: Formula, terms: Terms, extras: Extras) -> int:
    """An upper estimate of what a fit in memory adds to each row of its frame."""
    columns = sum(term.size if term.part == "dense" else 1 for term in terms[1:])
    columns += len(formula.arguments) + len(extras.columns)
    groups = sum(term.group is not None for term in terms.curved)
    # Without the dropped rows, on the knots, by stratum, by kind, and twice for delayed entry.
    copies = 2 + bool(terms.baseline.levels) + formula.response.copies
    return (copies + 2 * ("entry" in dict(formula.arguments))) * (8 * columns + 4 * groups)


class _Scanned(NamedTuple):
    total: Scan
    used: list[int]  # by unit
    place: Callable[[DataError], DataError] | None  # of the first unit


def _scan_all(
    parts: Deferred, formula: Formula, extras: Extras, options: Options
) -> tuple[Encoder, RowCounts, Step]:
    """The whole data's encoder and counts, and the step from a frame to blocks of rows."""
    if formula.band_columns:
        formula = with_bands(formula, parts.reduce(band_labels, set.union, formula))
    total, used, _ = parts.reduce(_scan_frame, _add_scans, formula, extras, options.missing)
    encoder = Encoder.from_scan(formula, total)
    starts = list(itertools.accumulate(used, initial=0))
    return encoder, total.counts, Step(_blocks, (encoder, extras), expands=True, each=starts)


def _scan_frame(frame: Frame, formula: Formula, extras: Extras, missing: str) -> _Scanned:
    with placed(frame.place):
        found = scan(formula, frame, extras, missing) if len(frame) else Scan()
    return _Scanned(found, [found.counts.used], frame.place)


def _add_scans(first: _Scanned, second: _Scanned) -> _Scanned:
    first.used.extend(second.used)
    with placed(second.place):
        return first._replace(total=first.total + second.total)


def _blocks(frame: Frame, start: int, encoder: Encoder, extras: Extras) -> Iterator[Rows]:
    """The frame is cut before it is encoded, because a formula can make it far wider."""
    for run in equal_runs(len(frame), encoder.terms.block_rows):
        with placed(frame.place, run.start):
            rows = encoder.rows(frame.take(run), extras, start)
        start += len(rows)
        if len(rows):
            yield rows


def _frames(frame: Frame) -> list[Frame]:
    return [frame] if len(frame) else []


_TO_FRAMES = Step(_frames, expands=True)
