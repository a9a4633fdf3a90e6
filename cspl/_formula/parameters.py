"""The arguments of a response that are parameters of the model, and no columns of the data."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from typing import Any

from cspl._data.fields import Fields
from cspl._data.rows import Declared, Response
from cspl._errors import DataError
from cspl._formula.expressions import Expr, Snippet, read_expression
from cspl._terms.reversion import reversion_of, reversion_terms
from cspl._terms.term import Term
from cspl._terms.validated import ONLY_CURRENT_STATUS, ErrorRate, Validation, error_rates, validated

_ACCURACIES = ("sensitivity", "specificity")


def read_arguments(
    snippet: Snippet, response: type[Response], given: dict[str, ast.expr]
) -> tuple[tuple[tuple[str, Expr], ...], Declared]:
    """The columns, in which a number stands in for a validated accuracy; and the parameters."""
    arguments, declared = [], []
    for key, node in given.items():
        if key in response.settings:
            declared.append((key, _rate(snippet, node)))
        elif snippet.callee(node) in ("validated", "cspl.validated") and key in _ACCURACIES:
            counts = snippet.arguments(node, ("correct", "tested"), 2).values()
            found = validated(*map(snippet.literal, counts))
            if not response.settings:
                raise DataError(ONLY_CURRENT_STATUS)
            arguments.append((key, Expr("number", snippet.text(node), value=found.typical)))
            declared.append((key, found))
        else:
            arguments.append((key, read_expression(snippet, node)))
    return tuple(arguments), declared_by(parameter_terms(tuple(declared)))


def _rate(snippet: Snippet, node: ast.expr) -> Any:
    """A word, a number, or a quotient such as 1 / 20."""
    if snippet.name(node) is not None:
        raise snippet.error("reversion takes one number, or 'estimate' in quotes, and no column")
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        top, bottom = snippet.literal(node.left), snippet.literal(node.right)
        if type(top) in (int, float) and type(bottom) in (int, float) and bottom:
            return top / bottom
    return snippet.literal(node)


def parameter_terms(declared: Declared) -> list[Term]:
    """A term for each. They have no columns."""
    values = dict(declared)
    tests = [ErrorRate(key, values[key]) for key in _ACCURACIES if key in values]
    return [*reversion_terms(values.get("reversion", 0)), *tests]


def declared_by(terms: Iterable[Term]) -> Declared:
    """The inverse of `parameter_terms`."""
    terms = list(terms)
    rates = [("reversion", term.rate) for term in [reversion_of(terms)] if term]
    return (*rates, *((term.label, term.counts) for term in error_rates(terms)))


def saved_parameters(declared: Declared) -> dict[str, Any]:
    """As JSON values, for a fit that has no formula to hold them."""
    return {k: [v.correct, v.tested] if isinstance(v, Validation) else v for k, v in declared}


def restored_parameters(saved: Fields) -> Declared:
    """The inverse of `saved_parameters`."""
    found = [(k, validated(*saved.vector(k, 2).tolist())) for k in _ACCURACIES if k in saved]
    rates = [("reversion", saved.raw("reversion"))] if "reversion" in saved else []
    return declared_by(parameter_terms((*rates, *found)))
