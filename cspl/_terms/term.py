"""What every kind of term can do. The defaults are those of a term that needs no learning."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from cspl._data.census import Census
from cspl._data.fields import Fields
from cspl._data.partitions import Partitions
from cspl._data.quantiles import Quantiles
from cspl._data.rows import Columns
from cspl._terms.course import Course
from cspl._terms.lanes import Lanes
from cspl._terms.penalties import Coordinates
from cspl._types import Codes, Floats

if TYPE_CHECKING:
    from cspl._terms.baseline import Baseline
    from cspl._terms.curves import CurveTerm
    from cspl._terms.varying import Varying

_BLOCK_ROWS = 65_536
_BLOCK_PRODUCTS = 40_000_000  # bounds one kernel call's time, and so the wait after Ctrl-C

# One part of the kernel: the first raw coefficient of each span, and the spans' polynomials.
Part = tuple[Sequence[int], Floats]


class Choices(NamedTuple):
    """The options that shape the terms. The mappings have a value for each spline's name."""

    method: str
    order: int
    knots: Mapping[str, int | Floats | None]
    smoothing: Mapping[str, float | None]
    follows_events: bool = False
    shift: int = 0  # added to each count of knots that the user left open


class Term:
    """A part of the linear predictor, with a slice of the raw coefficients.

    A formula makes it from names alone, `learned` from the data's census, and a `Basis` gives it
    its place. Each step returns a copy.
    """

    part: ClassVar[
        Literal["dense", "coded", "spline", "scaled", "timed"]
    ]  # how the kernel reads its columns
    parameters: ClassVar[tuple[str, ...]] = ()  # if a formula calls it by name
    extends_linear: ClassVar[bool] = False  # its argument, a factor perhaps, is a linear term too
    unused: ClassVar[tuple[None, ...]] = ()  # the columns that follow theirs
    reads_time: ClassVar[bool] = False  # whether they may be made from the response's time
    # For a report. Its sentence in the methods, where {x} is what its label has in brackets, {time}
    # is the time and {term} is the term; and the kinds of plot that it adds, with their captions.
    wording: ClassVar[str] = ""
    figures: ClassVar[Mapping[str, str]] = {}

    start = size = 0
    # Coefficients that are reported one by one: their names, formula terms and places in `params`.
    names: tuple[str, ...] = ()
    owners: tuple[str, ...] = ()
    positions: tuple[int, ...] = ()
    curve_names: tuple[str, ...] = ()  # the penalised curves, which are reported as wholes
    smooth_in: tuple[str, ...] = ()  # the variables of which it spans every smooth function
    measured: tuple[str, ...] = ()  # what to call each of its leading columns of measurements
    fixed: tuple[str, ...] = ()  # the variables whose effects it takes as known
    centres: Floats = np.empty(0)  # subtracted from dense columns

    @property
    def where(self) -> slice:
        """Its raw coefficients."""
        return slice(self.start, self.start + self.size)

    @property
    def spline_names(self) -> tuple[str, ...]:
        """What has knots and a smoothing parameter: each curve, or each margin of a surface."""
        return self.curve_names

    def following(self, earlier: Sequence[Term]) -> Self:
        """The term without the functions that some earlier terms already span."""
        return self

    def replaced(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        term = object.__new__(type(self))
        term.__dict__.update(self.__dict__, **changes)
        return term

    def beside(self, baseline: Baseline) -> Self:
        """The term with what it takes from eta, before it is placed."""
        return self

    def placed(self, start: int) -> Self:
        """The term with its raw coefficients from `start` on."""
        return self.replaced(start=start)

    def quantile_counts(self, census: Census, index: int, choices: Choices) -> list[int]:
        """How many quantiles of its variable each spline needs. `index` is the term's place."""
        return []

    def learned(
        self, census: Census, index: int, quantiles: Sequence[Quantiles], choices: Choices
    ) -> Self:
        """The term with its knots or centres."""
        return self

    def surveyed(self, blocks: Partitions, index: int) -> Self:
        """The learned term with anything more that it must read from the rows."""
        return self

    def coordinates(self, totals: Floats, choices: Choices) -> list[Coordinates]:
        """How the solver moves it, block by block. None at all: each coefficient moves freely.

        `totals` holds what `located` added up.
        """
        return []

    def constraints(self) -> Iterator[tuple[np.ndarray, Floats]]:
        """Rows of raw indices and of weights, whose products must each sum to 0 or more."""
        return iter(())

    def parts(self) -> list[Part]:
        """Its layout for the kernel, which takes four adjacent coefficients at a time."""
        raise NotImplementedError

    def located(self, columns: Columns, weights: Floats | None, totals: Floats | None) -> Columns:
        """Its columns as the kernel reads them. It may add to its part of `totals`."""
        return columns

    def located_at(
        self, columns: Columns, times: Sequence[Floats], weights: Floats | None, totals: Any
    ) -> Columns:
        """The same for rows with these times. A timed term gives positions and x for each."""
        return self.located(columns, weights, totals)

    def with_slopes(
        self, located: Columns, spans: Floats, columns: Columns, times: Floats
    ) -> Columns:
        """Its located columns for exact times, where slopes are in units of eta's knot spans."""
        return located

    def lanes(self, columns: Columns) -> list[Lanes]:
        """The multipliers of its coefficients, for new rows."""
        raise NotImplementedError

    def shaped(self, course: Course, columns: Columns) -> Course:
        """The rows' course with its part, if that is more than a number to add to eta."""
        return course

    def at_zero(self) -> list[Lanes]:
        """Its multipliers for the subject whom eta is reported for."""
        return []

    def ranges(self, probe: Sequence[Sequence[float]]) -> list[float]:
        """How far each coefficient's column usually varies, given a few of the rows."""
        return [1.0] * self.size

    def regressors(self, columns: Columns) -> Iterator[tuple[str, Floats]]:
        """The named measurements along which a check of fit should look."""
        return iter(())

    def factors(self, columns: Columns) -> Iterator[tuple[Codes, list[str]]]:
        """Likewise for factors: the rows' codes, and a name for each code."""
        return iter(())

    def facts(self) -> Iterator[tuple[str, str]]:
        """What a summary must say of it, beyond its estimates: headings and texts."""
        return iter(())

    def save(self, model: dict[str, Any]) -> None:
        """Add what it learned to a saved model's JSON values."""

    def restored(self, model: Fields) -> Self:
        """The term with what `save` wrote, all of it checked."""
        return self


def plain_part(starts: range) -> Part:
    """A part that has no polynomials."""
    return starts, np.zeros((len(starts), 4, 4))


class Terms(tuple[Term, ...]):
    """A model's terms: the baseline first, and those without coordinates last."""

    @property
    def baseline(self) -> Baseline:
        """The term in time."""
        return self[0]  # type: ignore[return-value]

    @cached_property
    def curved(self) -> list[CurveTerm]:
        """The terms that have curves."""
        return [term for term in self if term.curve_names]  # type: ignore[misc]

    @cached_property
    def timed(self) -> list[Varying]:
        """The terms whose effects change with time."""
        return [term for term in self if term.part == "timed"]  # type: ignore[misc]

    @cached_property
    def curve_names(self) -> tuple[str, ...]:
        """Every curve's name."""
        return tuple(itertools.chain(*(term.curve_names for term in self)))

    @cached_property
    def spline_names(self) -> tuple[str, ...]:
        """Every spline's name."""
        return tuple(itertools.chain(*(term.spline_names for term in self)))

    @cached_property
    def splines_of(self) -> list[slice]:
        """By curve, its places among the splines, and so among the smoothing parameters."""
        counts = [
            len(t.spline_names) // len(t.curve_names) for t in self.curved for _ in t.curve_names
        ]
        return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(counts)])]

    @cached_property
    def linear(self) -> tuple[str, ...]:
        """The names of the reported coefficients."""
        return self.reported([term.names for term in self])

    @cached_property
    def linear_terms(self) -> tuple[str, ...]:
        """The formula term behind each: "race" for "race[T.White]"."""
        return self.reported([term.owners for term in self])

    @cached_property
    def block_rows(self) -> int:
        """The most rows in a block. It depends on the model alone, so sums do not on n_jobs."""
        parts = sum(
            -(-t.size // 4) if t.part == "dense" else 4 if t.part == "scaled" else 1 for t in self
        )
        # Each block clears and folds its own accumulators, which grow with strata and levels.
        curves = sum(len(term.levels) for term in self.curved) + (not self.baseline.levels)
        growth = min(16, 1 + curves // 3 + sum(len(term.names) for term in self) // 100)
        return max(256, min(_BLOCK_ROWS * growth, _BLOCK_PRODUCTS // (parts * (parts + 1) // 2)))

    def reported(self, by_term: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
        """Values for each term's reported coefficients, put in the order of `params`."""
        pairs = [zip(t.positions, own, strict=False) for t, own in zip(self, by_term, strict=True)]
        return tuple(value for _, value in sorted(itertools.chain(*pairs)))
