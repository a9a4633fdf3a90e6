"""The columns of the linear terms: chosen and named as formulaic does, and built for a frame."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from cspl._data.rows import Columns, Declared
from cspl._errors import DataError
from cspl._formula.evaluation import Evaluation
from cspl._formula.formula import Call, Formula, Term, Variable
from cspl._formula.parameters import parameter_terms
from cspl._limits import MAX_COEFFICIENTS
from cspl._terms import FUNCTIONS
from cspl._terms.baseline import Baseline
from cspl._terms.factor import Factor
from cspl._terms.linear import Linear
from cspl._terms.random_intercept import Grouping
from cspl._terms.smooth import Smooth
from cspl._terms.term import Term as ModelTerm
from cspl._terms.term import Terms
from cspl._types import Codes, Floats

_FEWEST_CODED = 3  # fewer indicators are cheaper as dense columns
_PREFIXES = {"treatment": "T.", "sum": "S.", "helmert": "H.", "diff": "D."}

# Each variable of a product, and whether it is coded by contrasts that leave out the intercept.
Scope = dict[Variable, bool]


class Labels(NamedTuple):
    """A factor's levels as text, and the position of its reference."""

    names: tuple[str, ...]
    reference: int


class Part(NamedTuple):
    """The columns that one variable brings to a product."""

    variable: Variable
    names: tuple[str, ...]
    indicated: tuple[int, ...] | None = None  # the level that each column indicates
    contrasts: Floats | None = None  # or a row of values for each column, by level

    def columns(self, values: Evaluation) -> list[Floats]:
        """A column for each name."""
        variable, expr = self.variable, self.variable.expr
        if self.indicated is not None:
            return [(values.codes(variable) == k).astype(np.float64) for k in self.indicated]
        if self.contrasts is not None:
            return [row.take(values.codes(variable)) for row in self.contrasts]
        if expr.op == "poly":
            return values.states[expr.text].polynomials(
                values.finite(expr.args[0], allows_dates=True)
            )
        x = values.finite(expr)
        return [x] + [x**power for power in range(2, variable.powers + 1)]


class Product(NamedTuple):
    """Every product of one column from each part; the first part varies fastest."""

    parts: tuple[Part, ...]
    names: tuple[str, ...]
    is_coded: bool

    def columns(self, values: Evaluation) -> list[Floats]:
        """A column for each name."""
        backwards = itertools.product(*(part.columns(values) for part in reversed(self.parts)))
        columns = [reduce(np.multiply, product) for product in backwards]
        first = self.parts[0].variable
        if len(self.parts) > 1 or first.powers or first.expr.op == "poly":
            for name, column in zip(self.names, columns, strict=True):
                values.require_finite(column, name)  # a product of finite values can overflow
        return columns

    def codes(self, values: Evaluation) -> Codes:
        """The indicator that each row sets, from 1, looked up by its cell of the cross-table."""
        codes = tuple(values.codes(part.variable) for part in self.parts)
        shape = [len(values.levels[part.variable.name]) for part in self.parts]
        indicated = [part.indicated or () for part in self.parts]
        if indicated == [tuple(range(1, shape[0]))]:
            return codes[0]
        numbers = np.arange(1, len(self.names) + 1).reshape(list(map(len, indicated)), order="F")
        table = np.zeros(shape, dtype=np.int32)
        table[np.ix_(*indicated)] = numbers
        return table.take(codes[0]) if len(codes) == 1 else table[codes]


@lru_cache(maxsize=128)
def lay_out(
    formula: Formula, labels: tuple[tuple[str, Labels], ...], strata: tuple[str, ...]
) -> tuple[tuple[Product, ...], Terms]:
    """How to build the linear columns, and the model's terms, given the factors' levels."""
    factors = dict(labels)
    products: list[Product] = []
    names: list[str] = []
    owners: list[str] = []
    dense: list[int] = []
    coded: list[tuple[int, ...]] = []
    spanned: set[frozenset[Variable]] = set()
    for term in formula.linear:
        owner = ":".join(variable.name for variable in term)
        _check_size(math.prod(_width(v, factors) for v in term) - 1, owner)
        for scope in _scopes(term, factors, spanned, formula):
            size = math.prod(_width(v, factors) - reduced for v, reduced in scope.items())
            _check_size(len(names) + size, owner)
            product = _product(scope, factors)
            positions = range(len(names), len(names) + size)
            if product.is_coded:
                coded.append(tuple(positions))
            else:
                dense.extend(positions)
            products.append(product)
            names.extend(product.names)
            owners.extend([owner] * size)
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"The formula makes more than one column called '{name}'.")
    terms = [
        Baseline(":".join(variable.name for variable in formula.strata) or None, strata),
        *(
            Smooth(s.expr.text, s.knots, *((s.by.name, factors[s.by.name].names) if s.by else ()))
            for s in formula.smooths
        ),
        *(_called(call, factors) for call in formula.calls),
        *([Grouping(formula.random.group)] if formula.random else ()),
        *parameter_terms(formula.declared),
        *(Factor([names[k] for k in own], owners[own[0]], own) for own in coded),
        *([Linear([names[k] for k in dense], [owners[k] for k in dense], dense)] if dense else ()),
    ]
    return tuple(products), Terms(term.following(terms[:k]) for k, term in enumerate(terms))


def _called(call: Call, factors: Mapping[str, Labels]) -> ModelTerm:
    arguments: list[Any] = [expr.text for expr in call.exprs]
    if call.linear:
        part = _part(call.linear, True, factors)
        levels = tuple(factors[call.linear.name].names[k] for k in part.indicated or ())
        arguments += [part.names, levels]
    term = FUNCTIONS[call.name](*arguments)
    return term if call.knots is None else term.replaced(knots=call.knots)


def call_columns(call: Call, values: Evaluation) -> Columns:
    """A factor's are 1 off its reference level, and the row's place among the other levels."""
    if not call.linear:
        return *map(values.finite, call.exprs), *FUNCTIONS[call.name].unused
    if not (levels := values.levels.get(call.linear.name)):
        return values.finite(call.linear.expr), None
    codes, named = values.codes(call.linear), call.linear.reference
    reference = 0 if named is None else levels.index(named)
    others = np.maximum(codes - (codes >= reference), 0) if levels[2:] else None
    return (codes != reference).astype(np.float64), others


@lru_cache(maxsize=32)
def array_terms(linear: tuple[str, ...], smooth: tuple[str, ...], declared: Declared = ()) -> Terms:
    """One baseline, a smooth for each of some columns, and a slope for each of the others."""
    slopes = [Linear(linear, linear, range(len(linear)))] if linear else []
    return Terms([Baseline(), *map(Smooth, smooth), *parameter_terms(declared), *slopes])


def _check_size(count: int, term: str) -> None:
    if count > MAX_COEFFICIENTS:
        raise DataError(
            f"With the term '{term}' the model has more than {MAX_COEFFICIENTS:,} coefficients. "
            "Merge levels or leave out interactions."
        )


def _width(variable: Variable, factors: Mapping[str, Labels]) -> int:
    if variable.name in factors:
        return len(factors[variable.name].names)
    return variable.powers or (variable.expr.value if variable.expr.op == "poly" else 1)


def _scopes(
    term: Term, factors: Mapping[str, Labels], spanned: set[frozenset[Variable]], formula: Formula
) -> Iterator[Scope]:
    """Code a term so that it adds just what earlier terms and the baselines do not span."""
    stratifiers = {variable.expr for variable in formula.strata}
    in_baseline = {v for v in term if v.name in factors and v.expr in stratifiers}
    if len(in_baseline) == len(term):
        name = ":".join(variable.name for variable in term)
        raise DataError(
            f"The term '{name}' is collinear with strata(), which gives each level its own "
            f"baseline. Leave it out; for an effect that differs by stratum, write x:{name}."
        )
    choices = [((v,), ()) if v.name in factors else ((v,),) for v in term]
    margins = [frozenset(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]
    new = [margin for margin in margins if margin not in spanned and not margin <= in_baseline]
    spanned.update(new)

    # A product with contrasts of f, and the same product without f, make one with all of f.
    pieces: dict[frozenset[tuple[Variable, bool]], int] = {}
    for age, margin in enumerate(sorted(new, key=len)):
        piece = frozenset((v, v.name in factors) for v in margin)
        while partners := [piece - {p} for p in piece if p[1] and piece - {p} in pieces]:
            partner = min(partners, key=pieces.__getitem__)
            del pieces[partner]
            ((completed, _),) = piece - partner
            piece = partner | {(completed, False)}
        pieces[piece] = age
    for reduced in map(dict, pieces):
        yield {variable: reduced[variable] for variable in term if variable in reduced}


def _product(scope: Scope, factors: Mapping[str, Labels]) -> Product:
    parts = tuple(_part(variable, reduced, factors) for variable, reduced in scope.items())
    backwards = itertools.product(*(part.names for part in reversed(parts)))
    names = tuple(":".join(reversed(product)) for product in backwards)
    indicators = all(part.indicated is not None for part in parts)
    return Product(parts, names, indicators and len(names) >= _FEWEST_CODED)


def _part(variable: Variable, reduced: bool, factors: Mapping[str, Labels]) -> Part:
    name = variable.name
    if name not in factors:
        if not variable.powers and variable.expr.op != "poly":
            return Part(variable, (name,))
        first = 0 if variable.powers else 1
        return Part(variable, tuple(f"{name}[{first + k}]" for k in range(_width(variable, {}))))
    levels, reference = factors[name]
    prefix = _PREFIXES.get(variable.contrast, "") if reduced else ""
    if not reduced or variable.contrast == "treatment":
        indicated = tuple(k for k in range(len(levels)) if not reduced or k != reference)
        return Part(variable, tuple(f"{name}[{prefix}{levels[k]}]" for k in indicated), indicated)

    from formulaic.transforms.contrasts import ContrastsRegistry

    matrix = getattr(ContrastsRegistry, variable.contrast)().get_coding_matrix(list(levels))
    names = tuple(f"{name}[{prefix}{field}]" for field in matrix.columns)
    return Part(variable, names, contrasts=matrix.to_numpy(dtype=float).T.copy())
