"""Allow a constant hazard, calendar time, reversion or a validated test where they make sense."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.partitions import Partitions
from cspl._errors import DataError
from cspl._likelihoods.sera import needs_sera
from cspl._options import Options
from cspl._terms.constant import with_constant_hazard
from cspl._terms.period import Period, periods
from cspl._terms.random_intercept import grouping
from cspl._terms.reversion import reversion_of
from cspl._terms.term import Choices, Terms
from cspl._types import Floats

_ONE_SURVEY = 0.01  # of the greatest age: dates that lie closer are those of one survey's fieldwork


def with_dynamics(
    blocks: Partitions, census: Census, terms: Terms, options: Options, choices: Choices
) -> tuple[Terms, Choices]:
    """The terms as they are to learn from the data, once these have been found to allow them."""
    calendar, is_constant = periods(terms), options.baseline == "constant"
    along_lives = [term.label for term in calendar] + ["reversion"] * bool(reversion_of(terms))
    from_birth = along_lives + ["baseline='constant'"] * is_constant
    if not from_birth:
        return terms, choices
    _require_ages(from_birth[0], census, terms, options)
    if is_constant and options.link.alpha is None:
        raise ValueError("Under link='probit' no hazard is constant. Give baseline='spline'.")
    if is_constant:
        terms, choices = with_constant_hazard(terms), _without_smoothing(terms, options, choices)
    elif (census.extents[0][:, 0] == census.extents[0][:, 1]).any():
        raise DataError(
            f"{along_lives[0]} needs the hazard at every age, but all the times (of a stratum) are "
            "equal. Give baseline='constant'."
        )
    if len(calendar) > 1:
        raise DataError("A model may have one period(), since a life has one calendar.")
    for term in calendar:
        dated = _dated(blocks, census, terms.index(term), term, is_constant)
        terms = Terms(dated if own is term else own for own in terms)
    return terms, choices


def refuse_partners(census: Census, terms: Terms, options: Options) -> None:
    """Raise for what calendar time, reversion and a validated test cannot be combined with."""
    if not needs_sera(terms):
        return
    name = next(
        (term.label for term in [*periods(terms), reversion_of(terms)] if term), "validated()"
    )
    if not census.response.shows_prevalence:
        raise ValueError(f"{name} needs current_status(), which has one inspection of each life.")
    if options.firth:
        raise ValueError(f"{name} cannot be combined with firth=True, which needs a linear model.")
    if random := grouping(terms):
        raise ValueError(
            f"{name} cannot be combined with (1 | {random.group}). Give cluster='{random.group}'."
        )
    _refuse_changing_effects(name, terms)
    _require_default_method(name, options)


def _refuse_changing_effects(name: str, terms: Terms) -> None:
    if terms.timed:
        raise ValueError(f"{name} cannot be combined with {terms.timed[0].label}. Use strata().")


def _require_default_method(name: str, options: Options) -> None:
    if options.method != "penalized":
        raise ValueError(f"{name} needs method='penalized', the default.")


def _require_ages(name: str, census: Census, terms: Terms, options: Options) -> None:
    _require_default_method(name, options)
    _refuse_changing_effects(name, terms)
    if options.time_scale == "identity":
        raise ValueError(f"{name} starts from F(0) = 0, so it needs time_scale='log' or 'auto'.")
    if not census.log_time:
        raise DataError(
            f"{name} starts from F(0) = 0, but '{census.time_name}' is negative or has an event at "
            "0. Add half a year to ages in completed years, and leave out infants who may have "
            "maternal antibodies."
        )


def _without_smoothing(terms: Terms, options: Options, choices: Choices) -> Choices:
    """A constant hazard is as smooth as can be. Options for all curves are for the others."""
    names = terms.baseline.curve_names
    is_meant = (
        len(terms.curved) == 1 or np.ndim(options.knots) or isinstance(options.knots, Mapping)
    )
    has_knots = is_meant and any(choices.knots[name] is not None for name in names)
    is_meant = len(terms.curved) == 1 or not np.isscalar(options.smoothing)
    if has_knots or (is_meant and any(choices.smoothing[n] not in (None, math.inf) for n in names)):
        raise ValueError("With baseline='constant', eta has no knots and no smoothing to set.")
    return choices._replace(smoothing={**choices.smoothing, **dict.fromkeys(names, math.inf)})


def _dated(
    blocks: Partitions, census: Census, index: int, term: Period, is_constant: bool
) -> Period:
    (first, last), oldest = census.extents[index][0, :2], census.extents[0][:, 1].max()
    if not is_constant and last - first <= _ONE_SURVEY * oldest:
        dates = f"{first:g}" if first == last else f"{first:g} to {last:g}"
        raise DataError(
            f"One survey ('{term.variable}' is {dates}) cannot separate age from calendar time: "
            "older people also lived through earlier years, so an age curve alone fits as well as "
            f"any {term.label}. Give baseline='constant' to assume that age has no effect, or add "
            "surveys from other years."
        )
    return term.replaced(earliest=float(blocks.reduce(_first_birth, min, index)))


def _first_birth(block: Block, index: int) -> Floats | float:
    births = (own.covariates.columns[index][0] - own.times[0] for own in block.segments)
    return min((own.min() for own in births), default=math.inf)
