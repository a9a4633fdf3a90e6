"""Expand a right-hand side into terms. formulaic sees only placeholders and operators."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from cspl._errors import DataError
from cspl._limits import MAX_FORMULA_TERMS

_MAX_PRODUCTS = 50 * MAX_FORMULA_TERMS  # formed in all, before duplicates merge
_TOO_MANY = f"The formula expands to more than {MAX_FORMULA_TERMS:,} terms."


def expand(tokens: Iterable[Any], rhs: str) -> list[tuple[Any, ...]]:
    """The products of operands, main effects first. A token that is not text is an operand."""
    tokens = list(tokens)
    operands, signs = tokens[::2], tokens[1::2]
    # A plain sum spares the import of formulaic, which takes longer than a small fit.
    if len(operands) == len(signs) + 1 <= MAX_FORMULA_TERMS and all(sign == "+" for sign in signs):
        terms = [operand for operand in operands if operand != "1"]
        if not any(isinstance(term, str) for term in terms):
            return [(term,) for term in dict.fromkeys(terms)]

    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    masks: dict[Any, str] = {}
    skeleton = " ".join(
        token if isinstance(token, str) else masks.setdefault(token, f"v{len(masks)}")
        for token in tokens
    )
    try:
        terms = _terms_of(DefaultFormulaParser().get_ast(skeleton))
    except FormulaicError:
        raise DataError(
            f"Cannot read the right-hand side '{rhs}': "
            "an operator, a term or a bracket is missing or out of place."
        ) from None
    products = [tuple(f.expr for f in term.factors if f.expr != "1") for term in terms]
    if () not in products:
        raise DataError(
            "The intercept cannot be removed, because the baseline eta carries it. "
            "Leave out '0' or '- 1'; for no covariates, write '~ 1'."
        )
    atoms = {mask: atom for atom, mask in masks.items()}
    distinct: dict[frozenset[str], tuple[Any, ...]] = {}
    for product in sorted(filter(None, products), key=len):
        if not atoms.keys() >= set(product):
            raise DataError("A number cannot be a term. Write arithmetic inside I(), as in I(2*x).")
        distinct.setdefault(frozenset(product), tuple(atoms[mask] for mask in product))
    return list(distinct.values())


def _terms_of(tree: Any) -> Any:
    """Apply formulaic's operators from the leaves up, checking each size before it is built."""
    from formulaic.parser.types import ASTNode

    nodes, pending = [], [tree]
    while pending:
        nodes.append(pending.pop())
        pending.extend(nodes[-1].args if isinstance(nodes[-1], ASTNode) else ())
    budget = _Budget()
    results: list[Any] = []
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            results.append(node.to_terms())
            continue
        operands = [results.pop() for _ in node.args][::-1]
        if node.operator.symbol in ("**", "^"):
            results.append(_power(operands[0], node.args[1], budget))
            continue
        if node.operator.symbol not in "+-":
            if not all(operands):
                raise DataError(f"'{node.operator.symbol}' needs a term on each side.")
            budget.spend(*operands)
        results.append(_bounded(node.operator.to_terms(*operands)))
    return results[0]


class _Budget:
    def __init__(self) -> None:
        self.left = _MAX_PRODUCTS

    def spend(self, first: Any, second: Any) -> None:
        self.left -= len(first) * len(second)
        if self.left < 0:
            raise DataError(_TOO_MANY)


def _bounded(terms: Any) -> Any:
    if len(terms) > MAX_FORMULA_TERMS + 1:
        raise DataError(_TOO_MANY)
    return terms


def _power(base: Any, exponent: Any, budget: _Budget) -> Any:
    """Multiply one step at a time; formulaic would form all len(base) ** exponent products."""
    digits = getattr(exponent, "token", "")
    if not re.fullmatch(r"[1-9][0-9]{0,8}", digits):
        raise DataError("The power of a set of terms must be a positive whole number.")
    result = base
    for _ in range(min(int(digits), len(base)) - 1):
        budget.spend(result, base)
        result = _bounded(type(base)(first * second for first in result for second in base))
    return result
