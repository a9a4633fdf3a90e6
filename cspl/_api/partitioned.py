"""Encode data that is never in one place: Parquet files and Dask frames."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from cspl._api.revisits import head_in_runs
from cspl._data.blocks import equal_runs
from cspl._data.partitions import InMemory, Partitions, split
from cspl._data.repeats import Probe, merged_parts, most_distinct
from cspl._data.rows import RowCounts, Rows
from cspl._data.totals import TABLE_ROWS
from cspl._errors import DataError
from cspl._formula import Encoder, Extras, Formula, Frame, Scan, scan
from cspl._formula.midpoints import band_labels, with_bands
from cspl._formula.origins import far_from_zero, with_centred
from cspl._io.options import Request
from cspl._options import Options
from cspl._sources.dask import OnDask
from cspl._sources.groups import require_whole_groups
from cspl._sources.steps import Deferred, Step, placed
from cspl._sources.streamed import Streamed
from cspl._terms.term import Terms

DEFAULT_BUDGET = 512 << 20
_KEPT_SHARE = 0.8  # the rest is for the decoder, the warm start and the threads' scratch space
_COPIES_IN_MERGING = 4  # of the distinct rows, each as large as a prepared row
_SIZE = re.compile(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


class Encoded(NamedTuple):
    """The parts of a study."""

    rows: Partitions
    frames: Partitions
    encoder: Encoder
    counts: RowCounts
    head: Frame | None  # from `head_in_runs`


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
    return _encoded(parts, formula, extras, options, DEFAULT_BUDGET)


def encode_parquet(
    formula: Formula, name: str, request: Request, extras: Extras, options: Options
) -> Encoded:
    """Encode Parquet data, keeping as much of the work as the budget has room for."""
    from cspl._sources.parquet import ParquetFrames

    budget = budget_of(options.memory)
    identifiers = set(extras.labels).difference(formula.columns)
    identifiers |= set(formula.grouped_by).difference(formula.measured_columns)
    files = ParquetFrames(name, request, identifiers, options.progress)
    parts = files.stream(budget, options.workers, *formula.grouped_by[:1])
    is_held = 2 * files.n_rows * files.row_bytes <= budget
    if is_held:
        held = [(frame, len(frame)) for frame in parts.collect()]
        parts = replace(parts, read=lambda: (batch for batch in held), steps=())
    else:
        parts = parts.stored()
    left = budget - is_held * files.n_rows * files.row_bytes
    rows, frames, encoder, counts, _ = found = _encoded(parts, formula, extras, options, left)
    if not (isinstance(rows, Streamed) and isinstance(frames, Streamed)):
        return found
    prepared = counts.used * _prepared_row_bytes(formula, encoder.terms, extras)
    if is_held and files.n_rows * files.row_bytes + prepared <= _KEPT_SHARE * budget:
        kept = InMemory(rows.collect(), options.workers)
        return found._replace(rows=kept, frames=InMemory(frames.collect(), options.workers))
    return found


def _prepared_row_bytes(formula: Formula, terms: Terms, extras: Extras) -> int:
    """An upper estimate of what a fit in memory adds to each row of its frame."""
    columns = sum({"dense": term.size, "scaled": 8}.get(term.part, 1) for term in terms[1:])
    columns += len(formula.arguments) + len(extras.columns)
    groups = sum(term.group is not None for term in terms.curved)
    # Without the dropped rows, on the knots, by stratum, by kind, and twice for delayed entry.
    copies = 2 + bool(terms.baseline.levels) + formula.response.copies
    return (copies + 2 * ("entry" in dict(formula.arguments))) * (8 * columns + 4 * groups)


class _Scanned(NamedTuple):
    total: Scan
    used: list[int]  # by unit
    probe: Probe
    place: Callable[[DataError], DataError] | None  # of the first unit
    head: Frame | None  # likewise


def _encoded(
    parts: Deferred, formula: Formula, extras: Extras, options: Options, budget: int
) -> Encoded:
    """Scan the frames. Their rows stay deferred, unless few enough differ to fit in the budget."""
    for name in formula.grouped_by:
        require_whole_groups(parts, name)
    if formula.band_columns:
        formula = with_bands(formula, parts.reduce(band_labels, set.union, formula))
    scanned = parts.reduce(_scan_frame, _add_scans, formula, extras, options.missing)
    total, used, probe, _, head = scanned
    if far := far_from_zero(formula, total.ranges):
        formula = with_centred(formula, far)
        total = parts.reduce(_scan_frame, _add_scans, formula, extras, options.missing).total
    encoder = Encoder.from_scan(formula, total)
    starts = list(itertools.accumulate(used, initial=0))
    rows: Partitions = parts.then(Step(_blocks, (encoder, extras), expands=True, each=starts))
    room = budget // (_COPIES_IN_MERGING * _prepared_row_bytes(formula, encoder.terms, extras))
    most = (
        0
        if extras.tell_rows_apart or formula.grouped_by
        else min(most_distinct(total.counts.used), room)
    )
    if probe.distinct <= most and (merged := merged_parts(rows, most)) is not None:
        rows = InMemory(split(merged, encoder.terms.block_rows), options.workers)
    return Encoded(rows, parts.then(_TO_FRAMES), encoder, total.counts, head)


def _scan_frame(frame: Frame, formula: Formula, extras: Extras, missing: str) -> _Scanned:
    with placed(frame.place):
        found = scan(formula, frame, extras, missing) if len(frame) else Scan()
    probe = Probe.of([column.values for column in frame.held.values()]) if len(frame) else Probe()
    return _Scanned(found, [found.counts.used], probe, frame.place, head_in_runs(formula, frame))


def _add_scans(first: _Scanned, second: _Scanned) -> _Scanned:
    first.used.extend(second.used)
    with placed(second.place):
        return first._replace(
            total=first.total + second.total, probe=first.probe.pooled(second.probe)
        )


def _blocks(frame: Frame, start: int, encoder: Encoder, extras: Extras) -> Iterator[Rows]:
    """The frame is cut before it is encoded, because a formula can make it far wider."""
    if encoder.formula.grouped_by:  # only `split` knows where these rows may be cut
        with placed(frame.place):
            rows = encoder.rows(frame, extras, start) if len(frame) else None
        yield from split(rows, encoder.terms.block_rows) if rows else ()
        return
    # A row of totals is known only within its whole table.
    has_counts = extras.weights is not None or "trials" in dict(encoder.formula.arguments)
    is_table = has_counts and len(frame) <= TABLE_ROWS
    for run in equal_runs(len(frame), TABLE_ROWS if is_table else encoder.terms.block_rows):
        with placed(frame.place, run.start):
            rows = encoder.rows(frame.take(run), extras, start)
        start += len(rows)
        if len(rows):
            yield rows


def _frames(frame: Frame) -> list[Frame]:
    return [frame] if len(frame) else []


_TO_FRAMES = Step(_frames, expands=True)
