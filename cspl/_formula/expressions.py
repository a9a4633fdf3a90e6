"""The expressions that a formula may hold: a fixed list of operations on columns.

They are read as Python's syntax trees, which are never compiled.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cspl._data.dates import days_in_text
from cspl._errors import DataError
from cspl._terms import FUNCTIONS

_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
}
ARITHMETIC: dict[str, np.ufunc] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "FloorDiv": np.floor_divide,
    "Mod": np.mod,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
    **_FUNCTIONS,
}
COMPARISONS: dict[str, np.ufunc] = {
    "Eq": np.equal,
    "NotEq": np.not_equal,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
}
LOGIC: dict[str, np.ufunc] = {
    "BitAnd": np.logical_and,
    "BitOr": np.logical_or,
    "Invert": np.logical_not,
}
EQUALITY = ("Eq", "NotEq")
_STATEFUL = ("center", "scale", "poly")
_WHOLE_TERMS = ("C", "s", "strata", "poly", *FUNCTIONS)
_CONDITIONS = "join conditions with &, | and ~, each in brackets, as in (a > 1) & (b < 2)"

MAX_DEPTH = 100
QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_NUMBER = r"(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_PIECE = re.compile(rf"{QUOTED}|{_NUMBER}|(?P<name>[^\W0-9][\w.]*)|\s+|#")
_KEYWORDS = frozenset({"True", "False", "None", "and", "or", "not"})


class Expr(NamedTuple):
    """A checked expression."""

    op: str  # "column", "number", "text", "date", a function, or a key of the tables above
    text: str
    args: tuple[Expr, ...] = ()
    value: Any = None  # a constant, a polynomial's degree, or bands' top and whether completed

    def walk(self) -> Iterator[Expr]:
        """The expression and all within it."""
        yield self
        for argument in self.args:
            yield from argument.walk()

    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(node.text for node in self.walk() if node.op == "column"))

    def operands(self) -> Iterator[str]:
        """The columns that it does arithmetic on."""
        for node in self.walk():
            if node.op not in (*EQUALITY, "midpoint"):
                yield from (argument.text for argument in node.args if argument.op == "column")

    def transforms(self) -> tuple[Expr, ...]:
        """The parts whose value depends on the whole sample."""
        return tuple(node for node in self.walk() if node.op in _STATEFUL)


def shortened(text: str) -> str:
    """Text that is short enough to quote in a message."""
    return text if len(text) <= 80 else text[:77] + "..."


class Snippet:
    """One expression. Names are masked, so that `class`, `x.1` and backticks all parse."""

    def __init__(self, source: str) -> None:
        self.source = source.strip()
        self._names: dict[str, str] = {}
        try:
            self.root = ast.parse(_PIECE.sub(self._mask, self.source), mode="eval").body
        except (SyntaxError, ValueError):
            raise self.error("it is not a valid expression") from None
        except (RecursionError, MemoryError):
            raise self.error("it is nested too deeply") from None
        generation: list[ast.AST] = [self.root]
        for _ in range(MAX_DEPTH):
            generation = [child for node in generation for child in ast.iter_child_nodes(node)]
        if generation:
            raise self.error("it is nested too deeply")

    def _mask(self, match: re.Match[str]) -> str:
        piece = match.group()
        if piece == "#":
            return "?"  # a comment would hide the rest in silence
        if piece.isspace():
            return " "
        if piece[0] != "`" and (not match["name"] or piece in _KEYWORDS):
            return piece
        mask = f"_{len(self._names)}"
        self._names[mask] = piece
        return mask

    def _unmask(self, match: re.Match[str]) -> str:
        return self._names.get(match.group(), match.group())

    def error(self, cause: str) -> DataError:
        """An error that quotes this expression."""
        return DataError(f"Cannot use '{shortened(self.source)}' in a formula: {cause}.")

    def text(self, node: ast.expr) -> str:
        """A node's text in standard spacing."""
        return _PIECE.sub(self._unmask, ast.unparse(node))

    def name(self, node: ast.expr) -> str | None:
        """The name that a node is, without backticks."""
        if not isinstance(node, ast.Name):
            return None
        if node.id not in self._names:
            raise self.error("it is not a valid expression")
        return self._names[node.id].strip("`")

    def callee(self, node: ast.expr) -> str | None:
        """The name of the function that a node calls."""
        return self.name(node.func) if isinstance(node, ast.Call) else None

    def arguments(
        self, call: ast.expr, parameters: Sequence[str], required: int = 1
    ) -> dict[str, ast.expr]:
        """Match a call's arguments to parameters; an optional one given as None is left out."""
        assert isinstance(call, ast.Call)
        usage = f"{self.callee(call)}({', '.join(parameters)})"
        if len(call.args) > len(parameters):
            raise self.error(f"there are too many arguments for {usage}")
        bound = dict(zip(parameters, call.args, strict=False))
        for keyword in call.keywords:
            name = self._names.get(keyword.arg or "", "**")
            if name not in parameters:
                raise self.error(f"{usage} has no argument '{name}'")
            if name in bound:
                raise self.error(f"the argument '{name}' is given twice")
            bound[name] = keyword.value
        given = {
            name: bound[name]
            for name in parameters
            if name in bound and getattr(bound[name], "value", ...) is not None
        }
        for name in parameters[:required]:
            if name not in given:
                raise self.error(f"{usage} needs the argument '{name}'")
        return given

    def literal(self, node: ast.expr) -> Any:
        """A written number, string or boolean, or a tuple for a list of them."""
        if isinstance(node, ast.List | ast.Tuple):
            return tuple(self._scalar(item) for item in node.elts)
        return self._scalar(node)

    def _scalar(self, node: ast.expr) -> Any:
        negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        inner = node.operand if isinstance(node, ast.UnaryOp) and negated else node
        if isinstance(inner, ast.Constant):
            if isinstance(inner.value, str) and not negated:
                return inner.value
            if isinstance(inner.value, int | float):
                if abs(inner.value) > 1e308:
                    raise self.error("a number is too large")
                return -inner.value if negated else inner.value
        raise self.error(f"{shortened(self.text(node))} must be a number or quoted text")


def read_expression(snippet: Snippet, node: ast.expr, text_allowed: bool = False) -> Expr:
    """Check a syntax tree against the fixed list, and convert it."""
    name = snippet.name(node)
    if name is not None:
        return Expr("column", name)
    if isinstance(node, ast.Constant):
        value = snippet.literal(node)
        if not isinstance(value, str):
            return Expr("number", snippet.text(node), value=float(value))
        if text_allowed:
            return Expr("text", snippet.text(node), value=value)
        if math.isnan(days := days_in_text(value)):
            raise snippet.error(
                "quoted text goes after == or !=, or is a date such as '2024-03-31'; "
                "put a column's name in backticks"
            )
        return Expr("date", snippet.text(node), value=days)
    if isinstance(node, ast.Call):
        return _read_call(snippet, node)
    op, operands = _operation(snippet, node)
    args = tuple(read_expression(snippet, operand, op in EQUALITY) for operand in operands)
    if {arg.op for arg in args} != {"text", "column"} and any(arg.op == "text" for arg in args):
        raise snippet.error("quoted text can be compared only with a column")
    return Expr(op, snippet.text(node), args)


def _operation(snippet: Snippet, node: ast.expr) -> tuple[str, list[ast.expr]]:
    op, operands = "", []
    if isinstance(node, ast.BinOp):
        op, operands = type(node.op).__name__, [node.left, node.right]
    elif isinstance(node, ast.UnaryOp):
        op, operands = type(node.op).__name__, [node.operand]
    elif isinstance(node, ast.Compare):
        op, operands = type(node.ops[0]).__name__, [node.left, *node.comparators]
    if isinstance(node, ast.BoolOp) or op == "Not" or len(operands) > 2:
        raise snippet.error(_CONDITIONS)
    if op == "BitXor":
        raise snippet.error("write a power as x**2")
    if op not in ARITHMETIC and op not in COMPARISONS and op not in LOGIC:
        raise snippet.error("only columns, numbers, arithmetic, comparisons and calls are allowed")
    return op, operands


def _read_call(snippet: Snippet, call: ast.Call) -> Expr:
    callee = snippet.callee(call) or snippet.text(call.func)
    if callee == "Q":
        name = snippet.literal(snippet.arguments(call, ["variable"])["variable"])
        if not isinstance(name, str):
            raise snippet.error("Q() takes a column's name in quotes")
        return Expr("column", name)
    if callee == "I":
        return read_expression(snippet, snippet.arguments(call, ["x"])["x"])
    if callee in ("center", "scale"):
        return read_transform(snippet, call, snippet.arguments(call, ["x"])["x"], 1)
    if callee == "midpoint":
        return _read_midpoint(snippet, call)
    if callee in _WHOLE_TERMS:
        raise snippet.error(f"{callee}() cannot be used inside another expression")
    function = callee.removeprefix("np.").removeprefix("numpy.")
    if function not in _FUNCTIONS:
        known = ", ".join([*_FUNCTIONS, "center", "scale", "midpoint", "I", "Q", *_WHOLE_TERMS])
        raise snippet.error(f"'{shortened(callee)}' is not one of the functions {known}")
    parameters = ["x", "y"][: _FUNCTIONS[function].nin]
    given = snippet.arguments(call, parameters, len(parameters)).values()
    return Expr(function, snippet.text(call), tuple(read_expression(snippet, n) for n in given))


def _read_midpoint(snippet: Snippet, call: ast.Call) -> Expr:
    given = snippet.arguments(call, ["band", "top"])
    band = read_expression(snippet, given["band"])
    top = snippet.literal(given["top"]) if "top" in given else None
    if band.op != "column" or not (top is None or type(top) in (int, float)):
        raise snippet.error("midpoint() takes a column of labels, and a number as top")
    return Expr("midpoint", snippet.text(call), (band,), (top, None))


def read_transform(snippet: Snippet, call: ast.expr, argument: ast.expr, degree: int) -> Expr:
    """Convert a call of center, scale or poly."""
    inner = read_expression(snippet, argument)
    if inner.transforms():
        raise snippet.error("center(), scale() and poly() cannot be nested")
    if not inner.columns():
        raise snippet.error("it reads no column")
    return Expr(str(snippet.callee(call)), snippet.text(call), (inner,), degree)
