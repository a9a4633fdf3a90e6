"""Read linear hypotheses on the coefficients. Names are matched as text, never evaluated."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from cspl._limits import MAX_FORMULA_CHARACTERS
from cspl._terms.term import Terms
from cspl._types import Floats

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WORD = re.compile(r"[^\s,=+*/-]+|.", re.DOTALL)
_MAX_DEPTH = 50


def restrictions(terms: Terms, hypothesis: Any, value: Any) -> tuple[Floats, Floats]:
    """The matrix R and vector r of the hypothesis that R beta = r."""
    if not terms.linear:
        raise ValueError("The model has no linear terms. summary().smooths tests the smooths.")
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if np.iterable(texts) and not hasattr(texts, "columns"):
        texts = list(texts)
    if isinstance(texts, list) and texts and all(isinstance(text, str) for text in texts):
        if value is not None:
            raise ValueError("value goes with a matrix. In text, write it as in 'x = 0.5'.")
        with np.errstate(all="ignore"):
            forms = np.concatenate([_Parser(text, terms).equations() for text in texts])
        matrix, target = forms[:, :-1], -forms[:, -1]
    else:
        matrix, target = _from_numbers(terms.linear, hypothesis, value)
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise ValueError("The hypothesis has numbers that are not finite.")
    return matrix, target


def _from_numbers(names: tuple[str, ...], hypothesis: Any, value: Any) -> tuple[Floats, Floats]:
    labels = getattr(hypothesis, "columns", getattr(hypothesis, "index", None))
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=np.float64))
        target = np.asarray(0.0 if value is None else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError("hypothesis must be text or a matrix, and value numbers.") from None
    if labels is not None and not callable(labels) and any(isinstance(n, str) for n in labels):
        if unknown := [label for label in labels if label not in names]:
            raise ValueError(f"The hypothesis names {unknown[0]!r}, which is not a coefficient.")
        matrix = matrix @ np.eye(len(names))[[names.index(label) for label in labels]]
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not matrix.size:
        raise ValueError(
            f"The hypothesis needs a column for each of the {len(names)} coefficients; "
            f"got shape {matrix.shape}."
        )
    if target.shape not in ((), (len(matrix),)):
        raise ValueError(f"value needs one number, or {len(matrix)}; got shape {target.shape}.")
    return matrix, np.broadcast_to(target, len(matrix))


class _Parser:
    """Recursive descent over linear forms: rows of multipliers, with a constant last.

    A term's name is a form with a row for each of its coefficients.
    """

    def __init__(self, text: str, terms: Terms) -> None:
        if len(text) > MAX_FORMULA_CHARACTERS:
            raise ValueError(f"The hypothesis has over {MAX_FORMULA_CHARACTERS:,} characters.")
        self._text, self._terms, self._at = text, terms, 0
        self._names: dict[str, list[int]] = {}
        for position, term in enumerate(terms.linear_terms):
            self._names.setdefault(term, []).append(position)
        self._names |= {name: [position] for position, name in enumerate(terms.linear)}
        self._names = {f"`{name}`": own for name, own in self._names.items()} | self._names

    def equations(self) -> Floats:
        """Every form that the text sets to zero."""
        forms = list(self._chain())
        while self._take(","):
            forms += self._chain()
        if self._at < len(self._text):
            self._refuse(f"'{self._word()}' is unexpected")
        return np.concatenate(forms)

    def _chain(self) -> Iterator[Floats]:
        sides = [self._sum(0)]
        while self._take("==") or self._take("="):
            sides.append(self._sum(0))
            yield self._added(sides[-2], -sides[-1])
        if len(sides) == 1:
            yield sides[0]

    def _sum(self, depth: int) -> Floats:
        total = self._product(depth)
        while (adds := self._take("+")) or self._take("-"):
            total = self._added(total, (1 if adds else -1) * self._product(depth))
        return total

    def _added(self, first: Floats, second: Floats) -> Floats:
        if max(len(first), len(second)) > 1 and first[:, :-1].any() and second[:, :-1].any():
            self._refuse("a term with several coefficients can only be compared with a number")
        return first + second

    def _product(self, depth: int) -> Floats:
        form = self._factor(depth)
        while (divides := self._take("/")) or self._take("*"):
            other = self._factor(depth)
            if other[:, :-1].any() and (divides or form[:, :-1].any()):
                self._refuse("it is not linear in the coefficients")
            if other[:, :-1].any():
                form, other = other, form
            form = form / other[0, -1] if divides else form * other[0, -1]
        return form

    def _factor(self, depth: int) -> Floats:
        if depth > _MAX_DEPTH:
            self._refuse("it is nested too deeply")
        self._take("")
        name = max(filter(self._is_next, self._names), key=len, default="")
        number = _NUMBER.match(self._text, self._at)
        if number and len(number[0]) > len(name):
            self._at = number.end()
            return np.append(np.zeros(len(self._terms.linear)), float(number[0]))[None]
        if name:
            self._at += len(name)
            return np.equal.outer(self._names[name], range(len(self._terms.linear) + 1)) * 1.0
        if self._take("-"):
            return -self._factor(depth + 1)
        if self._take("+"):
            return self._factor(depth + 1)
        if not self._take("("):
            self._refuse_name()
        inner = self._sum(depth + 1)
        if not self._take(")"):
            self._refuse("a bracket is not closed")
        return inner

    def _is_next(self, name: str) -> bool:
        if not self._text.startswith(name, self._at):
            return False
        following = self._text[self._at + len(name) :][:1]
        return not following.strip() or following in ",=+-*/)"

    def _take(self, symbol: str) -> bool:
        while self._text[self._at : self._at + 1].isspace():
            self._at += 1
        found = self._text.startswith(symbol, self._at)
        self._at += found * len(symbol)
        return found

    def _word(self) -> str:
        match = _WORD.match(self._text, self._at)
        return match[0] if match else ""

    def _refuse_name(self) -> NoReturn:
        word, terms = self._word(), self._terms
        if not word:
            self._refuse("it ends where a name or a number should come")
        if any(word in t.aliases or word.startswith(t.label) for t in terms.curved[1:]):
            self._refuse(f"'{word}' is a smooth, whose test is in summary().smooths")
        nearest = difflib.get_close_matches(word, [*terms.linear, *terms.linear_terms], 1)
        advice = f"Did you mean '{nearest[0]}'?" if nearest else "The names are those of params."
        self._refuse(f"'{word}' is not a coefficient or a term", advice)

    def _refuse(self, cause: str, advice: str = "") -> NoReturn:
        shown = self._text if len(self._text) <= 200 else self._text[:200] + "..."
        raise ValueError(f"Cannot read the hypothesis {shown!r}: {cause}. {advice}".rstrip())
