"""A parsed formula and its parts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from cspl._data.rows import Declared, Response
from cspl._formula.column import Level
from cspl._formula.expressions import EQUALITY, Expr
from cspl._formula.random_term import RandomTerm


class Variable(NamedTuple):
    """One ingredient of linear terms. A bare column is a factor if the data makes it one."""

    name: str  # as in coefficient names
    code: str  # as it is written in a formula
    expr: Expr
    is_factor: bool = False
    contrast: str = "treatment"
    reference: Level | None = None
    levels: tuple[Level, ...] | None = None
    powers: int = 0  # the degree of a raw polynomial

    @property
    def may_be_factor(self) -> bool:
        """Whether text in its column would make it a factor."""
        return self.is_factor or (self.expr.op == "column" and not self.powers)


class Smooth(NamedTuple):
    """One `s(...)` term."""

    code: str
    expr: Expr
    knots: int | tuple[float, ...] | None = None
    by: Variable | None = None


class Call(NamedTuple):
    """A term of a kind that `cspl._terms.FUNCTIONS` lists."""

    code: str
    name: str
    exprs: tuple[Expr, ...]
    knots: int | tuple[float, ...] | None = None
    linear: Variable | None = None  # the main effect that it extends


Term = tuple[Variable, ...]


def column_variable(name: str) -> Variable:
    """The variable that a bare column is."""
    return Variable(name, name if name.isidentifier() else f"`{name}`", Expr("column", name))


def _columns(expressions: Iterable[Expr]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for expr in expressions for name in expr.columns()))


@dataclass(frozen=True)
class Formula:
    """A checked formula. Two are equal when their texts, and what they learned of data, are."""

    text: str
    lhs: str = field(compare=False, repr=False)
    response: type[Response] = field(compare=False, repr=False)
    arguments: tuple[tuple[str, Expr], ...] = field(compare=False, repr=False)
    linear: tuple[Term, ...] = field(compare=False, repr=False)
    smooths: tuple[Smooth, ...] = field(compare=False, repr=False)
    strata: tuple[Variable, ...] = field(compare=False, repr=False)
    calls: tuple[Call, ...] = field(default=(), compare=False, repr=False)
    random: RandomTerm | None = field(default=None, compare=False, repr=False)
    declared: Declared = field(default=(), repr=False)
    completed: tuple[str, ...] = field(default=(), repr=False)  # the bands in completed units
    centred: tuple[str, ...] = field(default=(), repr=False)  # the variables that had to be

    @cached_property
    def rhs(self) -> str:
        """The right-hand side, expanded and in standard spacing."""
        parts = [":".join(variable.code for variable in term) for term in self.linear]
        parts += [smooth.code for smooth in self.smooths] + [call.code for call in self.calls]
        parts += [f"strata({variable.code})" for variable in self.strata]
        parts += [self.random.code] if self.random else []
        return " + ".join(parts) or "1"

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The distinct variables of the linear terms and of `by=`."""
        by = [smooth.by for smooth in self.smooths if smooth.by]
        return tuple(dict.fromkeys([*(v for term in self.linear for v in term), *by]))

    @cached_property
    def transforms(self) -> tuple[Expr, ...]:
        """The calls whose value depends on the whole sample."""
        return tuple(dict.fromkeys(t for expr in self._covariates() for t in expr.transforms()))

    @cached_property
    def response_columns(self) -> tuple[str, ...]:
        """The columns that the left-hand side reads."""
        return _columns(expr for _, expr in self.arguments)

    @cached_property
    def grouped_by(self) -> tuple[str, ...]:
        """The label columns whose equal rows share a term of the likelihood, the widest first."""
        subjects = [e for key, e in self.arguments if key == self.response.group_argument]
        return _columns([Expr("column", self.random.group), *subjects] if self.random else subjects)

    @cached_property
    def path_start(self) -> Expr | None:
        """The time from which a row's covariates hold, if a subject has several rows."""
        return dict(self.arguments).get(self.response.start_argument)

    @cached_property
    def path_columns(self) -> tuple[str, ...]:
        """The id, and the columns of `path_start`."""
        subject = dict(self.arguments).get(self.response.group_argument or "")
        return _columns([subject, self.path_start]) if subject and self.path_start else ()

    @cached_property
    def covariate_columns(self) -> tuple[str, ...]:
        """The columns that the right-hand side reads."""
        return _columns(self._covariates())

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that the formula reads."""
        return tuple(
            dict.fromkeys(self.response_columns + self.covariate_columns + self.grouped_by)
        )

    @cached_property
    def numeric_columns(self) -> tuple[str, ...]:
        """The columns that can only be numeric."""
        arguments = dict(self.arguments)
        arguments.pop(self.response.group_argument or "", None)
        numbers = [e for key, e in arguments.items() if key != "status" or "trials" in arguments]
        numbers += [smooth.expr for smooth in self.smooths]
        numbers += [expr for call in self.calls if not call.linear for expr in call.exprs]
        numbers += [variable.expr for variable in self.variables if variable.powers]
        names = {expr.text for expr in numbers if expr.op == "column"}
        for expr in (*arguments.values(), *self._covariates()):
            names.update(expr.operands())
        return tuple(name for name in self.columns if name in names)

    @cached_property
    def categorical_columns(self) -> tuple[str, ...]:
        """The columns that C(), strata() or `by=` makes factors, and those of bands."""
        factors = [v.expr for v in (*self.variables, *self.strata) if v.is_factor]
        names = _columns(expr for expr in factors if expr.op == "column")
        return tuple(dict.fromkeys(names + self.band_columns))

    @cached_property
    def band_columns(self) -> tuple[str, ...]:
        """The columns that midpoint() reads."""
        exprs = (*(expr for _, expr in self.arguments), *self._covariates())
        return _columns(node for expr in exprs for node in expr.walk() if node.op == "midpoint")

    @cached_property
    def measured_columns(self) -> tuple[str, ...]:
        """The times and covariates whose values, if they are numbers, serve as amounts."""
        skipped = "trials", self.response.group_argument
        exprs = [
            e for key, e in self.arguments if key not in skipped and (key != "status" or e.args)
        ]
        factors = [v.expr for v in (*self.variables, *self.strata) if v.is_factor]
        exprs += [expr for expr in self._covariates() if expr.args or expr not in factors]
        names = {name for e in exprs for name in (e.operands() if e.args else e.columns())}
        return tuple(name for name in self.columns if name in names)

    @cached_property
    def compared_status(self) -> tuple[str, Expr] | None:
        """The column and the constant of a status such as `answer == 1`."""
        status = dict(self.arguments).get("status")
        if status is None or status.op not in EQUALITY:
            return None
        column, constant = sorted(status.args, key=lambda argument: argument.op != "column")
        is_simple = column.op == "column" and constant.op in ("number", "text")
        return (column.text, constant) if is_simple else None

    @cached_property
    def movable(self) -> tuple[Variable, ...]:
        """The variables of interactions whose origin can move without a change of model."""
        terms = {frozenset(v.expr for v in term) for term in self.linear}
        strata = {variable.expr for variable in self.strata}
        return tuple(
            v
            for v in dict.fromkeys(v for term in self.linear if len(term) > 1 for v in term)
            if not (v.is_factor or v.powers or v.expr.transforms())
            and all((rest := term - {v.expr}) in terms or rest <= strata for term in terms)
        )

    def _covariates(self) -> Iterator[Expr]:
        yield from (variable.expr for term in self.linear for variable in term)
        for smooth in self.smooths:
            yield smooth.expr
            if smooth.by:
                yield smooth.by.expr
        yield from (expr for call in self.calls for expr in call.exprs)
        yield from (variable.expr for variable in self.strata)
