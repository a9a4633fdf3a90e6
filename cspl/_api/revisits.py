"""Notice a current status table whose rows are the same subjects, seen again and again.

An event cannot be undone, so among one subject's rows a negative hardly ever follows a positive.
Among different people the fit says how often it should. Rows are taken for one subject's if they
share an id, or else if they are adjacent and time rises from one to the next.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cspl._data.columns import missing_labels
from cspl._data.rows import Rows
from cspl._formula import Encoder, Extras, Formula, Frame
from cspl._formula.frame import column_labels
from cspl._inference.row_likelihood import row_predictors
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate
from cspl._types import Floats, Indices

_ID = re.compile(
    r"id|pid|ptid|(u?subj|subject|pat|patient|person|participant|individual|child|animal)"
    r"[_. ]?(id|no|nr|number)?",
    re.IGNORECASE,
)
_HEAD = 4000  # rows, whose order is looked at
_FEWEST = 10  # subjects with several rows
# Reversals, as a share of those expected. An id is evidence in itself, so it needs less.
_FEW_IN_ORDER, _FEW_BY_ID, _NONE = 0.4, 0.6, 0.05


class Glimpse(NamedTuple):
    """Some rows, and the pairs of them that may be one subject's, earlier and later."""

    rows: Rows
    earlier: Indices
    later: Indices
    id_column: str | None = None


def _rises_in_runs(time: np.ndarray) -> bool:
    """In a random order, two falls follow each other at one row in six."""
    falls = time[1:] < time[:-1]
    return bool(
        np.count_nonzero(falls[1:] & falls[:-1]) < time.size / 12
        and np.count_nonzero(falls) >= _FEWEST
        and np.count_nonzero(time[1:] == time[:-1]) < time.size / 5
    )


def in_order(rows: Rows) -> Glimpse | None:
    """The first rows, if their times rise in runs as those of a table sorted by subject do."""
    response = rows.response
    if not response.shows_prevalence or response.trials is not None:
        return None
    if not _rises_in_runs(time := response.times[0][:_HEAD]):
        return None
    earlier = np.flatnonzero(time[1:] > time[:-1])
    return Glimpse(rows.take(np.arange(time.size)), earlier, earlier + 1)


def head_in_runs(formula: Formula, frame: Frame) -> Frame | None:
    """The first rows of a frame, if `in_order` may find something there."""
    if not formula.response.shows_prevalence or not len(frame):
        return None
    columns = (frame[name].values[:_HEAD] for name in dict(formula.arguments)["time"].columns())
    return (
        frame.take(np.arange(min(_HEAD, len(frame)))) if any(map(_rises_in_runs, columns)) else None
    )


def glimpse_of(encoder: Encoder, frame: Frame | None, extras: Extras) -> Glimpse | None:
    """`in_order`, for a frame."""
    head = None if frame is None else head_in_runs(encoder.formula, frame)
    return None if head is None else in_order(encoder.rows(head, extras))


def by_id(encoder: Encoder, frame: Frame, extras: Extras, data: Any) -> Glimpse | None:
    """Rows that share a subject's id, in a column of the table that the frame came from."""
    formula = encoder.formula
    if not formula.response.shows_prevalence or "trials" in dict(formula.arguments):
        return None
    names = (own for own in column_labels(data) or () if _ID.fullmatch(str(own)))
    return next(filter(None, (_by_id(encoder, frame, extras, data, own) for own in names)), None)


def _by_id(encoder: Encoder, frame: Frame, extras: Extras, data: Any, name: str) -> Glimpse | None:
    """A sample of a large table will do, since its pairs grow with the square of its size."""
    size = min(len(frame), max(_HEAD // 2, 30 * math.isqrt(len(frame))))
    chosen = np.arange(size)
    if size < len(frame):
        chosen = np.random.default_rng(0).choice(len(frame), size, replace=False, shuffle=False)
    try:
        column = data[name]
        column = np.array(column, dtype=object) if isinstance(column, list | tuple) else column
        pick = getattr(column, "gather", None) or getattr(column, "array", column).take
        ids = np.asarray(pick(chosen))
        if ids.ndim != 1 or len(column) != len(frame) or size - len(set(ids.tolist())) < _FEWEST:
            return None
    except (AttributeError, TypeError):  # a column that the model does not read may hold anything
        return None
    is_known = ~missing_labels(ids)
    part, codes = frame.take(chosen[is_known]), dict[Any, int]()
    numbers = np.array([codes.setdefault(own, len(codes)) for own in ids[is_known].tolist()])
    if len(codes) < _FEWEST:
        return None
    rows, numbers = encoder.rows(part, extras), numbers[encoder.kept(part, extras)]
    order = np.lexsort((time := rows.response.times[0], numbers))
    pairs = np.flatnonzero((np.diff(numbers[order]) == 0) & (np.diff(time[order]) > 0))
    if pairs.size < max(_FEWEST, 0.05 * size * size / len(frame)):
        return None
    return Glimpse(rows, order[pairs], order[pairs + 1], name)


def _chances(estimate: Estimate, rows: Rows) -> Floats:
    sensitivity, specificity = rows.response.accuracy
    prevalence = estimate.link.cdf(row_predictors(estimate, rows.covariates, *rows.response.times))
    return 1 - specificity + (sensitivity + specificity - 1) * prevalence


def _are_few(seen: float, expected: float, share: float, errors: float) -> bool:
    return seen < share * expected and expected - seen > errors * math.sqrt(expected)


def revisited(glimpse: Glimpse, estimate: Estimate, allows_dependence: bool) -> Iterator[Caution]:
    """A fit that allows for dependence is sound, unless follow-up ends at the event."""
    rows, earlier, later, name = glimpse
    status, chance = rows.response.as_inspections().status, _chances(estimate, rows)
    followed, expected = status[earlier].sum(), chance[earlier].sum()
    reversals = status[earlier] @ (1 - status[later])
    by_chance = float(chance[earlier] @ (1 - chance[later]))
    errors = 3.5 if name is None else 1.0
    stops = _are_few(followed, expected, _NONE, max(errors, 2.5))
    is_ordered = _are_few(reversals, by_chance, _FEW_BY_ID if name else _FEW_IN_ORDER, errors)
    has_onsets = (1 - status[earlier]) @ status[later] > reversals  # unlike rows sorted by status
    if not (has_onsets and (stops or (is_ordered and not allows_dependence))):
        return
    time = estimate.sample.time_name
    sign = f"'{name}' repeats at several times" if name else f"'{time}' rises in runs of rows"
    harm = "F comes out too low" if stops else "the intervals are wrong, and F may be far too low"
    yield Caution(
        "repeated_visits",
        f"The rows look like repeated visits: {sign}, and a negative seldom follows a positive "
        f"there. current_status() takes each row for another subject, so {harm}. Use "
        f"visits({name or 'id'}, time, status), with your own columns.",
    )
