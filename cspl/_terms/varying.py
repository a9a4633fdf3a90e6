"""`tv(x)`: an effect x beta(t), where beta is a penalised spline on eta's time scale.

Beta is x's linear coefficient plus a curve d(t) whose mean is zero. The term holds
(x - centre) d(t), so eta describes a subject at the centre. Its coefficients are those of d times
a usual difference in x, so that nothing depends on x's units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.partitions import Partitions
from cspl._data.quantiles import Quantiles
from cspl._data.rows import Columns
from cspl._errors import DataError
from cspl._ext import bspline
from cspl._links import Link
from cspl._terms import knots
from cspl._terms.baseline import Baseline, Eta
from cspl._terms.course import Additive, Course, Parameters
from cspl._terms.curves import Spline
from cspl._terms.lanes import Lanes, combine, fixed_lanes, scaled_lanes
from cspl._terms.term import Choices, Terms
from cspl._terms.time_curves import TimeCurve
from cspl._types import Floats

_ROUNDING = 1e-9  # a slope that is this share of eta's is a binding constraint


class Varying(TimeCurve):
    """Its columns are x, and None or each row's curve.

    A factor has a curve for each level but the reference, and its x is 0 there and 1 elsewhere.
    """

    part = "timed"
    parameters = ("x",)
    is_centred = extends_linear = True
    wording = "The effect of {x} was free to change with {time}, as a spline."
    note = (
        "changes with time, and its p-value tests that change. The first table has its mean over "
        "the informative times. Under proportional hazards that is a ratio of cumulative hazards."
    )
    centre = 0.0
    extent = (0.0, 1.0)  # of x
    requests: Sequence[knots.Request] = ()
    has_late_entry = False

    def __init__(self, x: str, effects: tuple[str, ...], levels: tuple[str, ...] = ()) -> None:
        """`effects` names the linear coefficient that belongs to each curve."""
        self.label, self.covariate, self.effects = f"tv({x})", x, effects
        self.aliases, self.curve_names = (self.label, x), (self.label,)
        if len(levels) > 1:
            self.group, self.levels = x, levels
            self.curve_names = tuple(f"{self.label}[{level}]" for level in levels)

    def quantile_counts(self, census: Census, index: int, choices: Choices) -> list[int]:
        """See `Term.quantile_counts`. Only x's quartiles are needed."""
        return [0] * len(self.levels) or [3]

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """See `Term.learned`. Its knots wait for eta's."""
        requests = [choices.knots[name] for name in self.curve_names]
        term = self.replaced(requests=requests, has_late_entry=bool(census.entered.any()))
        if self.levels:
            return term
        low, high = census.extents[index][0, :2].tolist()
        if not low < high:
            raise DataError(
                f"The variable of {self.label} is constant, so it has no effect to fit."
            )
        first, centre, third = _quartiles(quantiles[0])
        unit = min(2 * (third - first) or math.inf, high - low)
        return term.replaced(centre=centre, unit=unit, extent=(low, high))

    def surveyed(self, blocks: Partitions, index: int) -> Self:
        """See `Term.surveyed`. Those who are followed from time 0 must not be all alike."""
        if self.has_late_entry:
            everybody, late = blocks.reduce(_moments, np.add, self, index)
            size, early = np.sqrt(everybody.diagonal()), everybody - late
            values = np.abs(np.linalg.eigvalsh(early / size / size[:, None]))
            if early[0, 0] > _ROUNDING * everybody[0, 0] and values.min() < _ROUNDING:
                raise DataError(
                    f"{self.label} compares F from time 0, but at some value of {self.covariate} "
                    "everybody enters late. Use strata() in its place, and compare predictions "
                    "with given=."
                )
        return self

    def multiplier(self, x: Any) -> Any:
        """What multiplies a row's curve."""
        return (x - self.centre) / self.unit

    def beside(self, baseline: Baseline) -> Self:
        """See `Term.beside`."""
        term = self.replaced(log_time=baseline.log_time)
        if self.splines:
            return term
        pairs = zip(self.curve_names, self.requests, strict=True)
        return term.on([_spline(name, request, baseline) for name, request in pairs])

    def located_at(
        self, columns: Columns, times: Sequence[Floats], weights: Floats | None, totals: Any
    ) -> Columns:
        """See `Term.located_at`."""
        (x, curves), located = columns, []
        for own in times:
            positions, moments = bspline.locate(self.scaled(own), curves, weights, self.breaks)
            located += [positions, self.multiplier(x)]
            for spline, where in zip(self.splines, self.slices, strict=True):
                if totals is not None:
                    bspline.add_totals(totals[where.start :], spline.table, moments / len(times))
                moments = moments[spline.n_spans :]
        return tuple(located)

    def with_slopes(
        self, located: Columns, spans: Floats, columns: Columns, times: Floats
    ) -> Columns:
        """See `Term.with_slopes`."""
        positions, x = located
        own = np.concatenate([np.diff(breaks) for breaks in self.breaks])
        own = own[np.minimum(positions.astype(np.intp), own.size - 1)]
        return positions, x, positions, x * spans / own

    def corners(self) -> list[tuple[int, float]]:
        """The extremes of its rows: each a curve, and what multiplies it."""
        if self.levels:
            return [(0, 0.0), *((curve, 1.0) for curve in range(len(self.levels)))]
        return [(0, self.multiplier(x)) for x in self.extent]

    def lanes(self, columns: Columns) -> list[Lanes]:
        """See `Term.lanes`. All of it changes with time."""
        return []

    def shaped(self, course: Course, columns: Columns) -> Course:
        """See `Term.shaped`."""
        assert isinstance(course, Additive)
        earlier = course.effects if isinstance(course, Varied) else ()
        return Varied(course.rows, course.baseline, (*earlier, (self, columns)))

    def effect(self, terms: Terms, level: int, x: Floats) -> list[Lanes]:
        """See `CurveTerm.effect`. It is all of beta."""
        if self.log_time and (x <= 0).any():
            raise DataError(f"{self.label} is a curve in log time, so 'at' must be above 0.")
        curve = scaled_lanes([self.curve_lanes(level, self.scaled(x))], 1 / self.unit)
        return [fixed_lanes(self.index(terms, level), [1.0]), *curve]

    def index(self, terms: Terms, level: int) -> int:
        """The raw index of a curve's linear coefficient."""
        name = self.effects[level]
        return next(term.start + term.names.index(name) for term in terms if name in term.names)

    def unguarded(self, columns: Columns) -> str | None:
        """A warning, if the constraints do not cover some new rows."""
        (low, high), x = self.extent, columns[0]
        if x.size and (x.min() < low or x.max() > high):
            return (
                f"{self.label} keeps F from falling only for {self.covariate} from {low:g} to "
                f"{high:g}, as in the data."
            )
        return None

    def axis_name(self, variable: str, link: Link) -> str:
        """See `CurveTerm.axis_name`. Under PH it is no ratio of hazards."""
        return f"{self.label}: difference in {link.scale}"

    def save(self, model: dict[str, Any]) -> None:
        """See `Term.save`."""
        super().save(model)
        model.setdefault("varying", {})[self.label] = [*self.extent, self.centre, self.unit]

    def restored(self, model: Fields) -> Self:
        """See `Term.restored`."""
        saved = model.section("varying")
        low, high, centre, unit = saved.vector(self.label, 4).tolist()
        is_sound = low <= centre <= high and unit > 1e-300
        saved.require(is_sound, self.label, "a range, a centre within it and a unit above 0")
        return super().restored(model).replaced(centre=centre, unit=unit, extent=(low, high))


def _moments(block: Block, term: Varying, index: int) -> Floats:
    """The products of 1 and each curve's multiplier, over all subjects and over late entrants."""
    count = len(term.curve_names)
    found = np.zeros((2, count + 1, count + 1))
    for segment in block.segments:
        (x, curves), own = segment.covariates.columns[index], found[int(segment.is_subtracted)]
        x, weights = term.multiplier(x), 1.0 if segment.totals is None else segment.totals
        codes = np.zeros(x.size, np.intp) if curves is None else curves
        ones, sums, squares = (np.bincount(codes, weights * x**k, count) for k in range(3))
        own += np.block([[ones.sum(), sums], [sums[:, None], np.diag(squares)]])
    return found


def _quartiles(found: Quantiles) -> list[float]:
    lower, upper = found.lower, found.upper
    if found.few is not None:
        values, weights = found.few
        targets = np.add([0.25, 0.5, 0.75], [[-1e-9], [1e-9]]) * weights.sum()
        lower, upper = values[weights.cumsum().searchsorted(targets)]
    return ((lower + upper) / 2).tolist()


def _spline(name: str, request: knots.Request, baseline: TimeCurve) -> Spline:
    """A spline over all the strata's times, by default on every second knot of eta."""
    etas = baseline.splines
    low, high = min(eta.support[0] for eta in etas), max(eta.support[1] for eta in etas)
    if not (degree := max(eta.degree for eta in etas)):
        raise DataError(
            f"{name} needs more than one inspection time (in a stratum). Leave out tv()."
        )
    pooled = np.unique(np.concatenate([[low, high], *(eta.breaks[1:-1] for eta in etas)]))
    if isinstance(request, np.ndarray):
        first, last = baseline.unscaled(np.array([low, high]))
        if request.size and not first * (1 - 1e-12) <= request[0] <= request[-1] <= last * (
            1 + 1e-12
        ):
            raise DataError(
                f"The knots of {name} must lie within its times, {first:g} to {last:g}."
            )
        inner = baseline.scaled(request)
    elif request is None:
        count = math.ceil(max(eta.n_spans - 1 for eta in etas) / 2)
        inner = pooled[np.linspace(0, pooled.size - 1, count + 2)[1:-1].round().astype(np.intp)]
    else:
        ranks = np.linspace(0, pooled.size - 1, request + 2)[1:-1]
        inner = np.interp(ranks, np.arange(pooled.size), pooled)
    found = Quantiles(inner, inner, degree + 1)
    breaks, degree = knots.breaks(name, (low, high), found, None, False, request is None)
    return Spline(np.array(breaks), degree)


class Varied(Additive):
    """A course with effects that change. It is straight beyond its stratum's times."""

    def __init__(
        self, rows: Sequence[Lanes], baseline: Eta, effects: Sequence[tuple[Varying, Columns]]
    ) -> None:
        super().__init__(rows, baseline)
        self.effects = effects
        self._inside = baseline.x.clip(*baseline.term.splines[baseline.stratum].support)
        self._beyond = baseline.x - self._inside

    def at(self, scaled: Floats) -> Course:
        """See `Course.at`."""
        eta = self.baseline
        return Varied(self.rows, Eta(eta.term, eta.stratum, scaled), self.effects)

    def _lanes(self, derivative: int) -> list[Lanes]:
        found = []
        for term, (x, curves) in self.effects:
            for curve in [0] if curves is None else np.unique(curves).tolist():
                factor = term.multiplier(x) * (True if curves is None else curves == curve)
                own = term.curve_lanes(curve, self._inside, derivative)
                found += scaled_lanes([own], factor[:, None])
        return found

    def value(self, parameters: Parameters) -> Floats:
        """See `Course.value`."""
        coefficients, eta, is_beyond = parameters.coefficients, self.baseline, self._beyond.any()
        if is_beyond and eta.term.splines[eta.stratum].degree:
            return self.at(self._inside).value(parameters) + self._beyond * self.slope(parameters)
        return super().value(parameters) + combine(self._lanes(0), coefficients)

    def gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.gradient`."""
        further = scaled_lanes(self._lanes(1), self._beyond) if self._beyond.any() else []
        return [*super().gradient(parameters), *self._lanes(0), *further]

    def slope(self, parameters: Parameters) -> Floats:
        """See `Course.slope`."""
        own = super().slope(parameters)
        total = own + combine(self._lanes(1), parameters.coefficients)
        return np.where(total <= _ROUNDING * own, 0, total)

    def slope_gradient(self, parameters: Parameters) -> list[Lanes]:
        """See `Course.slope_gradient`."""
        return [*super().slope_gradient(parameters), *self._lanes(1)]
