"""Judge the data for the slips that give a wrong answer and no error.

Clean data costs a few comparisons. Only a baseline that came out flat earns a further pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cspl._api.revisits import revisited
from cspl._api.study import Study
from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.columns import joined, listed
from cspl._data.flags import Flags
from cspl._data.partitions import Partitions
from cspl._data.rows import RowCounts
from cspl._data.signs import MOST_LUMPED, Spread
from cspl._formula import Encoder, Formula
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate
from cspl._options import Options
from cspl._terms.random_intercept import random_intercept
from cspl._terms.term import Terms
from cspl._types import Floats

_FLAT = 0.25  # eta's rise, on the link's scale
_TIME_BINS = 256
_TIMES_OF_ARRAYS = ("time", "left", "right")
_CLEAR_FALL = 4.0  # standard errors
_CLEAR_FALL_IN_CLUSTERS = 6.0  # the same, since they are those of independent subjects
_ROWS_READ = 1000  # of each block
_CLOCKWORK = 0.04  # neighbours' mean squared difference over the variance, which is 2 by chance
_FLAGGED = {
    "prevalent": "The test is positive at time 0 for {}. They were never at risk, so they are left "
    "out, and the fit describes those who start free of the event.",
    "negative_at_entry": "The first test is after time 0 for {}, and is never positive, though "
    "others had the event earlier. If they were enrolled for being negative, F comes out too low: "
    "measure time from enrolment, or give start-stop rows to interval(left, right, entry, id).",
    "reversal": "A negative follows a positive for {}. The event cannot be undone, so the first "
    "positive counts. If the test can err, give visits() its sensitivity and specificity: one "
    "false positive is otherwise an event.",
}


def screen(
    study: Study, blocks: Partitions, census: Census, estimate: Estimate, options: Options
) -> list[Caution]:
    """All that a fit's data gives cause to doubt."""
    found = screen_columns(study.counts, census.subjects, study.encoder)
    found += screen_subjects(census.flags)
    if census.response.group_argument:
        found += map(_follows_time, sorted(blocks.reduce(_clocks, set.intersection, study.terms)))
    if study.glimpse is not None:
        has_clusters = "cluster" in study.roles or "psu" in study.roles
        is_dependent = has_clusters or random_intercept(study.terms) is not None
        found += revisited(study.glimpse, estimate, is_dependent)
    if study.counts.signs.has_fractional_weights and estimate.variance.kind == "model":
        found.append(_sampling_weights(options.weights))
    if census.response.shows_prevalence and _is_flat(estimate):
        found += _falling_prevalence(estimate, blocks, census, study.encoder)
    return found


def screen_columns(counts: RowCounts, subjects: float, encoder: Encoder | None) -> list[Caution]:
    """The slips that the columns show."""
    signs = counts.signs
    found: list[Caution] = []
    for name, spread in signs.spreads.items():
        if spread.codes:
            is_time = name in (encoder.formula.response_columns if encoder else _TIMES_OF_ARRAYS)
            found += _missing_codes(name, spread, subjects, is_time)
    if signs.carried:
        found.append(_carried(signs.carried))
    if counts.totals or signs.groups:
        found += _totals(counts, encoder)
    if encoder is not None:
        if len(signs.lumped) > 1:
            found += _lumped_status(encoder.formula, signs.lumped)
        if encoder.levels or encoder.strata:
            found += _lookalikes(encoder)
        if encoder.formula.centred:
            found.append(_centred(encoder))
    return found


def screen_subjects(flags: Flags) -> list[Caution]:
    """The subjects whose rows could not be taken at their word."""
    return [
        Caution(code, text.format(flags[code])) for code, text in _FLAGGED.items() if code in flags
    ]


def _clocks(block: Block, terms: Terms) -> set[str]:
    """The covariates that change, but hardly differ between subjects at the same time."""
    rows, found = block.source, set()
    assert rows is not None
    starts = getattr(rows.response, rows.response.start_argument)
    order = np.random.default_rng(0).choice(len(rows), min(len(rows), _ROWS_READ), replace=False)
    order = order[starts[order].argsort()]
    for term, columns in zip(terms[1:], rows.covariates.columns[1:], strict=True):
        coded: Any = (
            (names[-1].partition("[")[0], codes) for codes, names in term.factors(columns)
        )
        for name, column in (*term.regressors(columns), *coded):
            x = column[order]
            is_smooth = np.square(np.diff(x)).sum() < _CLOCKWORK * x.size * x.var()
            if is_smooth and rows.response.changes(column):
                found.add(name)
    return found


def _follows_time(name: str) -> Caution:
    return Caution(
        "follows_time",
        f"'{name}' changes at about the same times for everybody, so only the smoothness of eta "
        "tells its effect from that of time. Leave it out, unless you trust that.",
    )


def _carried(counts: Mapping[str, int]) -> Caution:
    shown = joined([f"{count:,} of '{name}'" for name, count in counts.items()])
    return Caution(
        "carried_forward",
        f"Missing values ({shown}) were taken from the subject's last visit that had one, or else "
        "from the first. Use missing='raise' to refuse them.",
    )


def _missing_codes(name: str, spread: Spread, subjects: float, is_time: bool) -> Iterator[Caution]:
    """Going outwards, the first code that stands apart from the values, and those beyond it."""
    low, high, counts = spread
    if low > high:
        return
    suspects: list[float] = []
    for code in sorted(counts, key=lambda code: max(code - high, low - code)):
        if low <= code <= high:
            continue
        follows = any(code * other > 0 for other in suspects)
        if follows or _stands_apart(code, low, high, counts[code], subjects, is_time):
            suspects.append(code)
        else:
            low, high = min(low, code), max(high, code)
    if suspects:
        shown = " and ".join(f"{round(code, 2):.8g}" for code in sorted(suspects))
        yield Caution(
            "missing_code",
            f"'{name}' holds {shown} for {sum(map(counts.__getitem__, suspects)):,.0f} of "
            f"{subjects:,.0f} subjects, and otherwise runs from {low:.4g} to {high:.4g}. If that "
            "means missing, replace it with NaN or, for a file, give it in na_values.",
        )


def _stands_apart(
    code: float, low: float, high: float, count: float, subjects: float, is_time: bool
) -> bool:
    """A short code needs more evidence, as it may be a dose, a day of visits or a top class."""
    gap, width = max(code - high, low - code), high - low
    if code < 0 <= low:  # nothing else is negative
        return code <= -77 or (width > 0 and gap > max(2, min(width / 10, 6)))
    if abs(code) < 99.5:
        if gap < 3 or (is_time and abs(code) < 10):
            return False
        if gap > 3 * width > 0:
            return count < subjects / 4
        if abs(code) not in (9, 98, 99) or count > subjects / 10:
            return False
    is_heap = count >= 5 and gap > width / 3
    return is_heap or (gap > width > 0 and abs(code) > 10)


def _sampling_weights(weights: Any) -> Caution:
    name = repr(weights) if isinstance(weights, str) else "weights"
    return Caution(
        "sampling_weights",
        f"The weights{f' {name}' * isinstance(weights, str)} are not whole numbers, but weights= "
        "counts subjects, and the standard errors rest on that. For sampling or "
        f"inverse-probability weights, give survey=cspl.Survey({name}) instead.",
    )


def _totals(counts: RowCounts, encoder: Encoder | None) -> Iterator[Caution]:
    groups, given = counts.signs.groups, dict(encoder.formula.arguments) if encoder else {}
    names = f" '{given['status'].text}' and '{given['trials'].text}'" if "trials" in given else ""
    if counts.totals:
        yield Caution(
            "totals_row",
            f"A first or last row whose counts{names} are the sums of the others was left out as a "
            "row of totals. Delete it; or, if it is a real group, move it among the others.",
        )
    elif groups and counts.used > 5 and groups.total == tuple(2 * n for n in groups.largest):
        yield Caution(
            "totals_row",
            f"The row with {groups.largest[1]:,.0f} positives of {groups.largest[0]:,.0f} has the "
            "sums of all the others. It was used as data: delete it if it is a row of totals.",
        )


def _lumped_status(formula: Formula, lumped: frozenset[Any]) -> Iterator[Caution]:
    assert formula.compared_status is not None
    (column, constant), status = formula.compared_status, dict(formula.arguments)["status"]
    values = sorted(lumped, key=lambda value: (isinstance(value, str), value))
    is_amount = len(values) > 4 or values == list(range(1, len(values) + 1))
    if status.op == "NotEq" and constant.value == 0 and is_amount:
        return
    shown = listed(values[:MOST_LUMPED]) + " and more" * (len(values) > MOST_LUMPED)
    yield Caution(
        "lumped_status",
        f"In the status `{status.text}`, the values {shown} of '{column}' all count as "
        f"{'no' if status.op == 'Eq' else 'yes'}. Make any that means unknown missing, and spell "
        "each answer one way. If they do belong together, give the status as a column of 0 and 1.",
    )


def _lookalikes(encoder: Encoder) -> Iterator[Caution]:
    formula = encoder.formula
    factors = {v.expr.text: encoder.levels.get(v.name, ()) for v in formula.variables}
    for variable, levels in zip(formula.strata, zip(*encoder.strata, strict=True), strict=True):
        factors[variable.expr.text] = tuple(dict.fromkeys(levels))
    for name, levels in factors.items():
        folded = [level.strip().casefold() for level in levels if isinstance(level, str)]
        if len(set(folded)) < len(folded):
            texts = (level for level in levels if isinstance(level, str))
            alike = [t for t, own in zip(texts, folded, strict=True) if folded.count(own) > 1]
            yield Caution(
                "lookalike_levels",
                f"'{name}' has levels that differ only by case or surrounding space: "
                f"{listed(alike)}. They are treated as different; respell them to merge them.",
            )


def _centred(encoder: Encoder) -> Caution:
    means = ", ".join(
        f"{name} = {encoder.states[f'center({name})'].centres[0]:.12g}"
        for name in encoder.formula.centred
    )
    return Caution(
        "centred",
        "A variable of an interaction lies far from zero for its range, so it was centred: eta and "
        f"the effects that it interacts with are those at {means}.",
    )


def _falling_prevalence(
    estimate: Estimate, blocks: Partitions, census: Census, encoder: Encoder | None
) -> list[Caution]:
    """A caution if prevalence falls with time, which a monotone baseline can only fit as flat."""
    ends = census.earliest, float(census.extents[0][:, 1].max())
    if ends[0] == ends[1]:
        return []
    events, totals = blocks.reduce(_by_time, np.add, ends, census.log_time)
    # Cochran and Armitage's test on the ranks of the times, for the effective sample size.
    share, prevalence = totals / totals.sum(), events.sum() / totals.sum()
    ranks = share.cumsum() - share / 2 - 0.5
    variance = prevalence * (1 - prevalence) * (share @ ranks**2) * census.weight_squared
    has_clusters = 0 < estimate.variance.n_clusters < census.informative / 2
    clear = _CLEAR_FALL_IN_CLUSTERS if has_clusters else _CLEAR_FALL
    if not events @ ranks < -clear * math.sqrt(variance):
        return []
    early, late = (events[own].sum() / totals[own].sum() for own in (ranks < 0, ranks > 0))
    status = "" if encoder is None else f" `{dict(encoder.formula.arguments)['status'].text}`"
    message = (
        f"Prevalence falls with '{census.time_name}', from {early:.1%} at the earlier times to "
        f"{late:.1%} at the later, but the model's can only rise, so its baseline is flat. If the "
        f"status{status} is reversed, so is every effect: 1 must mean that the event has happened."
    )
    return [Caution("falling_prevalence", message)]


def _is_flat(estimate: Estimate) -> bool:
    """Whether half of the baselines are, but for their ends, which a few subjects can move."""
    first, flat, splines = 0, 0, estimate.basis.baseline.splines
    for spline in splines:
        last = first + spline.size - 1
        inset = spline.size > 3
        flat += (
            estimate.coefficients.item(last - inset) - estimate.coefficients.item(first + inset)
            < _FLAT
        )
        first = last + 1
    return 2 * flat >= len(splines)


def _by_time(block: Block, ends: tuple[float, float], log_time: bool) -> Floats:
    """The events and the subjects in bins of time."""
    scale: Any = np.log if log_time else np.asarray
    (low, high), result = scale(ends), np.zeros((2, _TIME_BINS + 1))
    for segment in block.segments:
        bins = ((scale(segment.times[0]) - low) * (_TIME_BINS / (high - low))).astype(np.intp)
        result += [np.bincount(bins, w, _TIME_BINS + 1) for w in (segment.events, segment.totals)]
    return result
