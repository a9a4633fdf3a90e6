"""The model's terms as a reader knows them: by label, with a factor's levels beneath it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cspl._formula.encoder import Encoder
from cspl._formula.layout import Part, Product

# Quoted text, a name in backticks, or a bare name that is neither a function nor a keyword's.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|((?<![\w.])[^\W\d][\w.]*+)(?!\(|=[^=])""")


class Entry(NamedTuple):
    """One line under a term."""

    level: str  # "" if the term has only this line
    name: str | None  # of the coefficient; None marks the reference level


class Group(NamedTuple):
    """A linear term of the formula."""

    term: str  # as `wald_test` takes it
    label: str
    entries: list[Entry]
    variables: tuple[str, ...]


def relabelled(text: str, labels: Mapping[str, str]) -> str:
    """A column's label, or an expression with the labels in place of its columns."""
    if text in labels:
        return labels[text]
    return _TOKEN.sub(lambda found: labels.get(found[1] or found[2], found[0]), text)


def outline(encoder: Encoder) -> list[Group]:
    """The linear terms, in the order of `params`."""
    owner = dict(zip(encoder.terms.linear, encoder.terms.linear_terms, strict=True))
    variables = {":".join(v.name for v in term): term for term in encoder.formula.linear}
    groups = []
    for term, products in itertools.groupby(encoder._products, lambda p: owner[p.names[0]]):
        names = tuple(variable.expr.text for variable in variables[term])
        label = " \N{MULTIPLICATION SIGN} ".join(relabelled(n, encoder.labels) for n in names)
        entries = [entry for product in products for entry in _entries(product, encoder)]
        groups.append(Group(term, label, entries, names))
    return groups


def coefficient_labels(encoder: Encoder) -> dict[str, str]:
    """What to call each coefficient where it stands alone, such as "race: White"."""
    return {
        name: ": ".join(filter(None, (group.label, level)))
        for group in outline(encoder)
        for level, name in group.entries
        if name is not None
    }


def _entries(product: Product, encoder: Encoder) -> Iterator[Entry]:
    first = product.parts[0]
    if len(product.parts) == 1 and first.indicated is not None:
        names = dict(zip(first.indicated, product.names, strict=True))
        for code, level in enumerate(encoder.levels[first.variable.name]):
            yield Entry(str(level), names.get(code))
        return
    backwards = itertools.product(*(_levels(part, encoder) for part in reversed(product.parts)))
    for name, levels in zip(product.names, backwards, strict=True):
        yield Entry(", ".join(filter(None, reversed(levels))), name)


def _levels(part: Part, encoder: Encoder) -> list[str]:
    """What tells a variable's columns apart."""
    variable = part.variable
    if part.indicated is not None:
        return [str(encoder.levels[variable.name][code]) for code in part.indicated]
    if part.contrasts is not None:  # the names are as in "x[S.level]"
        return [
            f"{variable.contrast} contrast {n[len(variable.name) + 3 : -1]}" for n in part.names
        ]
    return [f"degree {k + 1}" for k in range(len(part.names))] if part.names[1:] else [""]
