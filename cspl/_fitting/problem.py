"""Count the rows, let the terms learn from them, and make them ready for passes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any, Protocol

from cspl._data.blocks import Block, Segment, join
from cspl._data.census import Census
from cspl._data.level_counts import plan_of
from cspl._data.partitions import Partitions
from cspl._data.quantiles import find_quantiles
from cspl._errors import DataError
from cspl._fitting.choices import choices_of
from cspl._fitting.design import Design
from cspl._fitting.identifiability import refuse_time_as_covariate, require_both_outcomes
from cspl._fitting.separation import SeparationWatch
from cspl._fitting.serology import refuse_partners, with_dynamics
from cspl._likelihoods.likelihood import Likelihood
from cspl._likelihoods.sera import block_maker
from cspl._limits import MAX_COEFFICIENTS
from cspl._links import Link
from cspl._options import Options
from cspl._progress import Progress
from cspl._solver.iterate import Iterate, Sums
from cspl._terms import event_knots
from cspl._terms.basis import Basis
from cspl._terms.term import Terms
from cspl._terms.validated import error_rates
from cspl._types import Floats

_WARM_START_FROM = 30_000
# Primes, so that the sample does not lock onto a cycle in the rows, such as end points.
_STRIDES = (17, 37, 79, 163, 331, 673, 1361, 2729, 5471, 10949, 21911, 43853, 87719)
_SAMPLE_ROWS = 120_000
_LONG_STEP, _TOWARDS_BOUNDARY = 3.0, 0.95  # in standard errors; the share of it that is taken


class Guard(Protocol):
    """A penalty that keeps a fit in bounds, and is no part of its likelihood or information."""

    def cost(self, raw: Floats) -> float:
        """Its value."""

    def add_derivatives(self, raw: Floats, matrix: Floats) -> None:
        """Add them to the information and the score."""


@dataclass(eq=False)
class Problem:
    """A design, a link and the located blocks to pass over: an `Objective` for the solver."""

    design: Design
    blocks: Partitions
    link: Link
    sample: Block | None = None  # a share of the rows, to start on, with the constant of all
    progress: Progress | None = None
    guards: tuple[Guard, ...] = field(default=(), init=False)
    n_passes: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self.model = self.design.quadratic()
        self.has_observed_information = self.design.likelihood.has_observed_information
        self._validations = error_rates(self.design.basis.terms)

    def __reduce__(self) -> tuple[type[Problem], tuple[Any, ...]]:
        return Problem, (self.design, self.blocks, self.link, self.sample)

    @property
    def has_expected_information(self) -> bool:
        """See `Objective`."""
        return self.design.likelihood.has_expected_information

    def trusted(self, step: Floats) -> Floats:
        """See `Objective`.

        A long step stops short of the constraints. On them an event can lose all its probability,
        which the other rows' gain then hides, and Newton's steps win it back only by doubling.
        """
        likelihood, model = self.design.likelihood, self.model
        if likelihood.locates_events and model.n_active and model.length > _LONG_STEP:
            step = _TOWARDS_BOUNDARY * step
        if (most := likelihood.longest_step) is None:
            return step
        raw = abs(model.expand(step))
        return step * (most / max(most, *(raw[where].max() for where in self.design.basis.slices)))

    def watch(self, first: Iterate) -> SeparationWatch:
        """See `Objective`."""
        return SeparationWatch(self.design, first.sums.information, first.theta)

    def coefficients(self, theta: Floats) -> Floats:
        """The raw coefficients at a point."""
        raw = self.model.expand(theta)
        for where, constant in self.design.constants:
            raw[where] += constant
        return raw

    def evaluate(self, theta: Floats, observed: bool = False, damping: float = 1e-10) -> Sums:
        """See `Objective`. `damping` is for `Likelihood.net`."""
        likelihood, raw = self.design.likelihood, self.coefficients(theta)
        is_observed = observed or not likelihood.has_expected_information
        sums = self.blocks.reduce(methodcaller("sums", raw, self.link.code, is_observed), Sums.add)
        sums = likelihood.net(sums, observed, damping)
        self._count_pass()
        if (scale := self.design.scale) != 1:
            sums.loglik *= scale
            sums.rounding *= scale
            sums.matrix *= scale
            sums.reflection = None if sums.reflection is None else sums.reflection * scale
        for term in self._validations:
            term.add_evidence(raw, sums)
        for guard in self.guards:
            sums.loglik -= guard.cost(raw)
            guard.add_derivatives(raw, sums.matrix)
        return sums

    def evaluate_near(self, theta: Floats, information: Floats) -> Sums:
        """The same with a nearby point's information, if that will do: it halves the cost."""
        design = self.design
        if design.likelihood.final_passes() or self._validations:
            return self.evaluate(theta)
        raw = self.coefficients(theta)
        sums = self.blocks.reduce(Block.sums, Sums.add, raw, self.link.code, False, False)
        self._count_pass()
        sums.matrix[:-1], sums.matrix[-1] = information, design.scale * sums.score
        return Sums(design.scale * sums.loglik, sums.matrix, is_borrowed=True)

    def _count_pass(self) -> None:
        self.n_passes += 1
        if self.progress is not None:
            self.progress.advance()


def take_census(
    rows: Partitions, terms: Terms, options: Options, by_level: bool = True
) -> tuple[Partitions, Census]:
    """Sort the rows into segments, count them, and settle the time scale."""
    blocks = rows.transform(block_maker(terms)).stored()
    n_levels = {k: len(term.spline_names) for k, term in enumerate(terms) if term.curve_names}
    plan = plan_of(terms) if by_level else None
    census = blocks.reduce(Census.of, Census.merge, n_levels, plan)
    log_time = _is_log_time(census, options.time_scale, options.method)
    if log_time and census.earliest == 0:
        blocks = blocks.transform(Block.after_origin)
        census = blocks.reduce(Census.of, Census.merge, n_levels, plan)
    census.log_time = log_time
    refuse_partners(census, terms, options)
    if census.response.group_argument:
        _refuse_for_subjects(census, options)
    require_both_outcomes(census, terms)
    refuse_time_as_covariate(blocks, census, terms)
    return blocks, census


def _refuse_for_subjects(census: Census, options: Options) -> None:
    """Raise for the options that take each row for a subject."""
    if options.survey is not None and options.survey.psu is None:
        raise ValueError(
            "A subject has several rows here, so the Survey needs psu=. If subjects were sampled "
            "one by one, give their id as the PSU."
        )
    if options.firth and not Likelihood.of(census).rows_are_linear:
        raise ValueError(
            "firth=True is not available where covariates change within a subject, or where "
            "repeated tests err. Leave it out; compare_lr_test can test a separated term."
        )


def _is_log_time(census: Census, time_scale: str, method: str) -> bool:
    allows_log = census.earliest >= 0 and not census.has_early_event
    if time_scale == "log" and not allows_log:
        raise DataError(
            "time_scale='log' is impossible: a time is negative, or an event is recorded at "
            "time 0. Use time_scale='identity'."
        )
    return time_scale == "log" or (time_scale == "auto" and method == "penalized" and allows_log)


def build_problem(
    blocks: Partitions,
    census: Census,
    terms: Terms,
    options: Options,
    progress: Progress | None = None,
    shift: int = 0,
) -> Problem:
    """Place the knots, and locate the blocks on them. `shift` is as in `Choices`."""
    likelihood = Likelihood.of(census)
    choices = choices_of(terms, options, likelihood.locates_events, shift)
    terms, choices = with_dynamics(blocks, census, terms, options, choices)
    counts = {k: terms[k].quantile_counts(census, k, choices) for k in census.extents}
    _require_few_coefficients(terms, 2 * len(terms.curve_names))
    censored = event_knots.censored_weight(census) if choices.follows_events else None
    quantiles = find_quantiles(blocks, census, counts, censored)
    learned = (t.learned(census, k, quantiles.get(k, ()), choices) for k, t in enumerate(terms))
    basis = Basis(term.surveyed(blocks, k) for k, term in enumerate(learned))
    _require_few_coefficients(terms, basis.size - len(terms.linear))
    located = blocks.transform(Block.located, basis).stored()
    totals, sample = totals_and_sample(located, census.n_rows)
    coordinates = tuple([own for term in basis.terms for own in term.coordinates(totals, choices)])
    design = Design(basis, coordinates, likelihood, choices, tuple(choices.smoothing.values()))
    return Problem(design, located, options.link, sample, progress)


def _require_few_coefficients(terms: Terms, in_curves: int) -> None:
    if len(terms.linear) + in_curves > MAX_COEFFICIENTS:
        raise DataError(
            f"The model needs {len(terms.linear) + in_curves:,} coefficients or more "
            f"({len(terms.linear):,} linear, and the rest in curves), and the limit is "
            f"{MAX_COEFFICIENTS:,}. Use fewer knots, strata or factor levels."
        )


def totals_and_sample(blocks: Partitions, n_rows: int) -> tuple[Floats, Block | None]:
    """The basis totals and, for large data, a sample to start on, in one reading."""
    stride = 0
    if n_rows >= _WARM_START_FROM:
        stride = next((s for s in _STRIDES if n_rows <= s * _SAMPLE_ROWS), _STRIDES[-1])
    totals, sample, constant = blocks.reduce(_overview, _add_overviews, stride)
    return totals, replace(join(sample), constant=constant) if sample else None


Overview = tuple[Any, list[Segment], float]


def _overview(block: Block, stride: int) -> Overview:
    return block.totals, block.sample(stride) if stride else [], block.constant


def _add_overviews(first: Overview, second: Overview) -> Overview:
    return first[0] + second[0], first[1] + second[1], first[2] + second[2]
