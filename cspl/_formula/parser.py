"""Turn text into a checked `Formula`."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from cspl._data.rows import Declared, Response
from cspl._errors import DataError
from cspl._formula.algebra import expand
from cspl._formula.column import Level
from cspl._formula.expressions import (
    QUOTED,
    Expr,
    Snippet,
    read_expression,
    read_transform,
    shortened,
)
from cspl._formula.formula import Call, Formula, Smooth, Term, Variable, column_variable
from cspl._formula.parameters import read_arguments
from cspl._formula.random_term import RandomTerm, only_one, read_random_term
from cspl._likelihoods import RESPONSES, WITH_ID
from cspl._limits import MAX_FORMULA_CHARACTERS, MAX_KNOTS
from cspl._terms import FUNCTIONS

MAX_DEGREE = 12
_CONTRASTS = {
    spelling: name
    for name in ("treatment", "sum", "helmert", "diff", "poly")
    for spelling in (f"contr.{name}", name.capitalize())
}
_STRUCTURE = re.compile(rf"{QUOTED}|[()~]")
_BRACKET = re.compile(rf"{QUOTED}|[(){{}}\[\]]")
_TOKEN = re.compile(r"\s*(?:(?P<operator>%in%|\*\*|[-+*/:^()])|`(?P<name>[^`]+)`|([\w.]+|\S))")
_EXAMPLE = "as in 'current_status(age, status) ~ sex + s(bmi)'"


class Strata(NamedTuple):
    """One `strata(...)` term."""

    code: str
    variables: tuple[Variable, ...]


Atom = Variable | Smooth | Strata | Call | RandomTerm


def parse(text: str) -> Formula:
    """Read and check a formula. Nothing in it is ever run as code."""
    if not isinstance(text, str):
        raise DataError(f"The formula must be text, {_EXAMPLE}; got {type(text).__name__}.")
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise DataError(f"The formula is longer than {MAX_FORMULA_CHARACTERS:,} characters.")
    return _parse(text)


@lru_cache(maxsize=1024)
def _parse(text: str) -> Formula:
    left, right = _sides(text)
    lhs, response, arguments, declared = _read_response(left)
    formula = Formula(text, lhs, response, arguments, *_read_terms(right), declared=declared)
    _refuse_time_as_covariate(formula)
    _refuse_fixed_and_random(formula)
    _refuse_repeats("variable", [variable.name for variable in formula.variables])
    _refuse_repeats(
        "smooth",
        [f"s({s.expr.text}{f', by={s.by.name}' if s.by else ''})" for s in formula.smooths],
    )
    return formula


def _sides(text: str) -> tuple[str, str]:
    depth = 0
    for match in _STRUCTURE.finditer(text):
        depth += (match.group() == "(") - (match.group() == ")")
        if match.group() == "~" and depth == 0:
            left, right = text[: match.start()], text[match.end() :]
            if not right.strip():
                raise DataError("Nothing follows '~'. For no covariates, write '~ 1'.")
            if left.strip():
                return left, right
    if depth:
        raise DataError(f"The brackets do not match in '{shortened(text)}'.")
    raise DataError(f"A formula needs a response, '~' and covariates, {_EXAMPLE}.")


def _read_response(
    source: str,
) -> tuple[str, type[Response], tuple[tuple[str, Expr], ...], Declared]:
    snippet = Snippet(source)
    kind = snippet.callee(snippet.root)
    if kind is None or kind not in RESPONSES:
        raise snippet.error(
            "the left-hand side must be current_status(time, status) or interval(left, right), "
            "or visits(id, time, status)"
        )
    widest = WITH_ID.get(kind, RESPONSES[kind])
    given = snippet.arguments(snippet.root, widest.arguments + widest.settings, widest.n_required)
    response = widest if widest.group_argument in given else RESPONSES[kind]
    if response.group_argument and snippet.name(given[response.group_argument]) is None:
        raise snippet.error("the id must be a column")
    arguments, declared = read_arguments(snippet, response, given)
    if any(expr.transforms() for _, expr in arguments):
        raise snippet.error("center() and scale() belong on the right-hand side")
    return snippet.text(snippet.root), response, arguments, declared


def _read_terms(
    source: str,
) -> tuple[
    tuple[Term, ...], tuple[Smooth, ...], tuple[Variable, ...], tuple[Call, ...], RandomTerm | None
]:
    calls: list[Call] = []
    randoms: list[RandomTerm] = []
    linear: list[Term] = []
    smooths: list[Smooth] = []
    strata: dict[Expr, Variable] = {}
    for term in (terms := expand(_tokens(source), shortened(source.strip()))):
        variables = tuple(atom for atom in term if isinstance(atom, Variable))
        if len(variables) == len(term):
            linear.append(variables)
        elif call := next((atom for atom in term if isinstance(atom, Call | RandomTerm)), None):
            if len(term) > 1:
                raise DataError(f"'{call.code}' cannot be part of an interaction.")
            if isinstance(call, RandomTerm):
                randoms.append(call)
            elif call.linear:
                calls.append(call := _with_main_effect(call, terms))
                linear += [(call.linear,)] if call.linear and (call.linear,) not in terms else []
            else:
                calls.append(call)
        elif len(term) > 1:
            raise DataError(
                f"s() and strata() cannot be part of an interaction, as in "
                f"'{':'.join(atom.code for atom in term)}'. Write s(x, by=group) for a curve "
                "in each group, and strata(a, b) to cross strata."
            )
        elif isinstance(term[0], Smooth):
            smooths.append(term[0])
        elif isinstance(term[0], Strata):
            strata.update((variable.expr, variable) for variable in term[0].variables)

    # Each level's curve is centred, so its height must come from a main effect or a baseline.
    for by in dict.fromkeys(smooth.by for smooth in smooths if smooth.by):
        linear = [tuple(by if v.code == by.code else v for v in term) for term in linear]
        main = [term[0] for term in linear if len(term) == 1]
        same = [i for i, v in enumerate(main) if v.expr == by.expr and not v.powers]
        if not same and by.expr not in strata:
            linear.insert(len(main), (by,))
        elif same and not main[same[0]].is_factor:
            plain = main[same[0]]
            factor = plain._replace(is_factor=True)
            linear = [tuple(factor if v == plain else v for v in term) for term in linear]
    return tuple(linear), tuple(smooths), tuple(strata.values()), tuple(calls), only_one(randoms)


def _with_main_effect(call: Call, terms: list[tuple[Atom, ...]]) -> Call:
    """The call with the coding that the formula gives its variable, if that has a term too."""
    own = call.linear
    assert own is not None
    for other in (term[0] for term in terms if len(term) == 1 and term[0] is not call):
        if isinstance(other, Variable) and other.expr == own.expr and not own.is_factor:
            own = other
        elif isinstance(other, Call) and (other.name, other.exprs) == (call.name, call.exprs):
            raise DataError(f"The formula has both {call.code} and {other.code}. Keep one.")
        elif isinstance(other, Smooth) and other.expr == own.expr:
            raise DataError(
                f"{call.code} includes a straight effect of {own.name}, and so does {other.code}. "
                f"Keep one, or add a bend that stays the same, such as I({own.code} ** 2)."
            )
        elif isinstance(other, Strata) and own.expr in (v.expr for v in other.variables):
            raise DataError(
                f"{other.code} already lets the effect of {own.name} change freely with time, so "
                f"leave out that term or {call.code}."
            )
    if own.powers or own.expr.op == "poly" or own.contrast != "treatment":
        raise DataError(
            f"{call.name}() takes one number, or a factor with a reference level; got '{own.code}'."
        )
    return call._replace(linear=own)


def _refuse_time_as_covariate(formula: Formula) -> None:
    clocks = [e for key, e in formula.arguments if key in formula.response.time_arguments]
    times = {column for clock in clocks for column in clock.columns()}
    if not times.issubset(formula.covariate_columns):
        # One end of `sampled - born`, such as the cohort, is not the time.
        times -= set.intersection(*map(_ends_of_differences, clocks))
    covariates = [(smooth.code, smooth.expr) for smooth in formula.smooths]
    covariates += [(variable.name, variable.expr) for variable in formula.variables]
    covariates += [(f"strata({variable.name})", variable.expr) for variable in formula.strata]
    calls = [call for call in formula.calls if not FUNCTIONS[call.name].reads_time]
    covariates += [(call.code, expr) for call in calls for expr in call.exprs]
    for label, expr in covariates:
        for column in expr.columns():
            if column in times:
                raise DataError(
                    f"The term '{label}' reads the response's time '{column}'. "
                    "The baseline eta already models time, so leave the term out."
                )


def _refuse_fixed_and_random(formula: Formula) -> None:
    factors = [*formula.strata, *(term[0] for term in formula.linear if len(term) == 1)]
    for variable in factors:
        if formula.random and variable.expr == Expr("column", formula.random.group):
            raise DataError(
                f"'{formula.random.group}' is both a fixed term and the cluster of "
                f"{formula.random.code}. Keep one of the two."
            )


def _ends_of_differences(expr: Expr) -> set[str]:
    differences = (node.args for node in expr.walk() if node.op == "Sub")
    return {e.text for ends in differences if all(e.op == "column" for e in ends) for e in ends}


def _refuse_repeats(noun: str, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"The formula has more than one {noun} called '{name}'.")


def _tokens(rhs: str) -> Iterator[str | Atom]:
    """The operators and numbers as text, and what stands between them."""
    position = 0
    while match := _TOKEN.match(rhs, position):
        position, word = match.end(), match[3]
        if match["operator"] == "(" and "|" in rhs[position:]:
            end = _closing(rhs, position - 1)
            random = read_random_term(rhs[position : end - 1])
            position = end if random else position
            yield random or "("
        elif word == "|":
            raise DataError("A random intercept stands in brackets, as in '+ (1 | home)'.")
        elif match["operator"]:
            yield match["operator"]
        elif match["name"]:
            yield column_variable(match["name"])
        elif word == "{":
            position = _closing(rhs, match.start(3))
            yield _read_atom(rhs[match.end() : position - 1])
        elif word == ".":
            raise DataError("'.' is not supported in a formula. Name each column.")
        elif re.fullmatch(r"[0-9.]+", word):
            yield word
        elif not re.match(r"[\w.]", word):
            raise DataError(
                f"Unexpected {word!r} in '{shortened(rhs.strip())}'. Write arithmetic and "
                "comparisons inside I(), and put an unusual column name in backticks."
            )
        elif rhs[position:].lstrip().startswith("("):
            position = _closing(rhs, position)
            yield _read_atom(rhs[match.start(3) : position])
        else:
            yield column_variable(word)


def _closing(text: str, start: int) -> int:
    """The position just after the bracket that closes the first one from `start`."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += (match.group() in "({[") - (match.group() in ")}]")
        if depth == 0:
            return match.end()
    raise DataError(f"A bracket is not closed in '{shortened(text.strip())}'.")


def _read_atom(source: str) -> Atom:
    """Read a call, or the inside of braces."""
    snippet = Snippet(source)
    call = snippet.root
    if snippet.callee(call) == "s":
        return _read_smooth(snippet, call)
    if isinstance(call, ast.Call) and snippet.callee(call) == "strata":
        if call.keywords or not call.args:
            raise snippet.error("strata() takes one or more columns")
        return Strata(snippet.text(call), tuple(_read_factor(snippet, n) for n in call.args))
    if (name := snippet.callee(call) or "") in FUNCTIONS:
        return _read_call(snippet, call, name)
    return _read_variable(snippet, call)


def _read_call(snippet: Snippet, call: ast.expr, name: str) -> Call:
    parameters, options = FUNCTIONS[name].parameters, ["knots"] * hasattr(FUNCTIONS[name], "knots")
    if options and isinstance(call, ast.Call) and len(call.args) > len(parameters):
        raise snippet.error(f"write {name}({', '.join(parameters)}), and perhaps knots= by name")
    given = snippet.arguments(call, [*parameters, *options], len(parameters))
    knots = _read_knots(snippet, given["knots"]) if "knots" in given else None
    linear = _read_variable(snippet, given["x"]) if FUNCTIONS[name].extends_linear else None
    exprs = (linear.expr,) if linear else [_read_covariate(snippet, given[k]) for k in parameters]
    parts = [snippet.text(given[key]) for key in parameters]
    if knots is not None:
        parts.append(f"knots={list(knots) if isinstance(knots, tuple) else knots}")
    return Call(f"{name}({', '.join(parts)})", name, tuple(exprs), knots, linear)


def _read_covariate(snippet: Snippet, node: ast.expr) -> Expr:
    expr = read_expression(snippet, node)
    if not expr.columns():
        raise snippet.error("it reads no column")
    return expr


def _read_variable(snippet: Snippet, node: ast.expr) -> Variable:
    name, callee = snippet.name(node), snippet.callee(node)
    if name is not None:
        return column_variable(name)
    if callee == "C":
        return _read_coding(snippet, node)
    if callee == "poly":
        return _read_polynomial(snippet, node)
    text = snippet.text(node)
    return Variable(text, text if callee else f"{{{text}}}", _read_covariate(snippet, node))


def _as_factor(snippet: Snippet, variable: Variable) -> Variable:
    if variable.expr.transforms() or variable.powers:
        raise snippet.error("a factor cannot be made from center(), scale() or poly()")
    return variable._replace(is_factor=True)


def _read_factor(snippet: Snippet, node: ast.expr) -> Variable:
    return _as_factor(snippet, _read_variable(snippet, node))


def _read_coding(snippet: Snippet, call: ast.expr) -> Variable:
    given = snippet.arguments(call, ["data", "contrasts", "levels"])
    contrast, reference, levels = "treatment", None, None
    if "contrasts" in given:
        contrast, reference = _read_contrast(snippet, given["contrasts"])
    if "levels" in given:
        levels = snippet.literal(given["levels"])
        if not isinstance(levels, tuple) or len(set(levels)) < len(levels):
            raise snippet.error("levels must be a list of distinct values")
    text, expr = snippet.text(call), _read_covariate(snippet, given["data"])
    return _as_factor(snippet, Variable(text, text, expr, True, contrast, reference, levels))


def _read_contrast(snippet: Snippet, node: ast.expr) -> tuple[str, Level | None]:
    spelling = snippet.callee(node) or snippet.name(node) or ""
    if spelling not in _CONTRASTS:
        raise snippet.error(f"the contrasts must be one of {', '.join(_CONTRASTS)}")
    if not isinstance(node, ast.Call):
        return _CONTRASTS[spelling], None
    parameters = {"Treatment": ["reference"], "contr.treatment": ["base"]}.get(spelling, [])
    references = [snippet.literal(n) for n in snippet.arguments(node, parameters, 0).values()]
    if references and isinstance(references[0], tuple):
        raise snippet.error("the reference must be one level")
    return _CONTRASTS[spelling], references[0] if references else None


def _read_polynomial(snippet: Snippet, call: ast.expr) -> Variable:
    given = snippet.arguments(call, ["x", "degree", "raw"])
    degree = snippet.literal(given["degree"]) if "degree" in given else 1
    raw = snippet.literal(given["raw"]) if "raw" in given else False
    if type(degree) is not int or not 1 <= degree <= MAX_DEGREE:
        raise snippet.error(f"the degree must be a whole number from 1 to {MAX_DEGREE}")
    if not isinstance(raw, bool):
        raise snippet.error("raw must be True or False")
    text = snippet.text(call)
    if raw:
        return Variable(text, text, _read_covariate(snippet, given["x"]), powers=degree)
    return Variable(text, text, read_transform(snippet, call, given["x"], degree))


def _read_smooth(snippet: Snippet, call: ast.expr) -> Smooth:
    given = snippet.arguments(call, ["x", "knots", "by"])
    expr = _read_covariate(snippet, given["x"])
    knots = _read_knots(snippet, given["knots"]) if "knots" in given else None
    by = _read_factor(snippet, given["by"]) if "by" in given else None
    parts = [snippet.text(given["x"])]
    if knots is not None:
        parts.append(f"knots={list(knots) if isinstance(knots, tuple) else knots}")
    if by is not None:
        parts.append(f"by={snippet.text(given['by'])}")
    return Smooth(f"s({', '.join(parts)})", expr, knots, by)


def _read_knots(snippet: Snippet, node: ast.expr) -> int | tuple[float, ...]:
    knots = snippet.literal(node)
    if isinstance(knots, tuple) and all(type(knot) in (int, float) for knot in knots):
        knots = tuple(sorted({float(knot) for knot in knots}))
    elif type(knots) is not int or knots < 0:
        raise snippet.error("knots must be a count or a list of positions")
    if (len(knots) if isinstance(knots, tuple) else knots) > MAX_KNOTS:
        raise snippet.error(f"a smooth may have at most {MAX_KNOTS} knots")
    return knots
