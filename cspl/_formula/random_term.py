"""Read `(1 | home)`, and say plainly what else of that notation is not fitted."""

from __future__ import annotations

import re
from typing import NamedTuple

from cspl._errors import DataError
from cspl._formula.expressions import QUOTED, shortened

_MARKS = re.compile(rf"{QUOTED}|[(){{}}|]")
_COLUMN = re.compile(r"`([^`]+)`|((?![0-9.]+$)[\w.]+)")


class RandomTerm(NamedTuple):
    """A random intercept for each value of a column."""

    code: str
    group: str


def read_random_term(inside: str) -> RandomTerm | None:
    """The term that some brackets hold, or None if they only group other terms."""
    depth = 0
    for mark in _MARKS.finditer(inside):
        depth += (mark.group() in "({") - (mark.group() in ")}")
        if mark.group() == "|" and depth == 0:
            break
    else:
        return None
    effect, label = inside[: mark.start()].strip(), inside[mark.end() :].lstrip("|").strip()
    text = shortened(f"({inside.strip()})")
    if effect != "1":
        raise DataError(
            f"cspl fits a random intercept, as in (1 | home), and no random slopes; got '{text}'."
        )
    if not (column := _COLUMN.fullmatch(label)):
        raise DataError(
            f"A random intercept takes one column, as in (1 | home); got '{text}'. Nested and "
            "crossed terms are not fitted. For clusters that two columns define together, combine "
            "them into one."
        )
    return RandomTerm(f"(1 | {label})", column[1] or column[2])


def only_one(terms: list[RandomTerm]) -> RandomTerm | None:
    """Raise if there are several."""
    if len(terms) > 1:
        raise DataError(
            f"A model can have one random intercept, but this has {terms[0].code} and "
            f"{terms[1].code}. Nested and crossed terms are not fitted. Keep one, and make the "
            "other a factor or strata() if it has few levels."
        )
    return terms[0] if terms else None
