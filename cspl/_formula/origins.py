"""Centre the variables of interactions that lie too far from zero for the sums to resolve.

With a time stamp, `arm:stamp` is a multiple of `arm` to twelve digits.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from cspl._formula.expressions import Expr
from cspl._formula.formula import Formula, Variable

Range = tuple[float, float]
_TOO_FAR = 3e4  # ranges from zero; the information then keeps about five digits
_FAR = 10


def far_from_zero(formula: Formula, ranges: Mapping[str, Range]) -> list[str]:
    """The variables to centre, given the ranges of the numeric ones."""
    distance = {n: abs(low) / (high - low) for n, (low, high) in ranges.items() if low < high}
    found = set()
    for term in formula.linear:
        # A product nearly repeats the one that leaves out all but its nearest variable.
        distances = sorted(max(1, distance.get(variable.name, 1)) for variable in term)
        if math.prod(distances[1:]) > _TOO_FAR:
            found |= {variable.name for variable in term if distance.get(variable.name, 1) > _FAR}
    return [variable.name for variable in formula.movable if variable.name in found]


def with_centred(formula: Formula, names: Iterable[str]) -> Formula:
    """The same model with these variables centred, under their own names."""
    centred = tuple(names)
    if not centred:
        return formula

    def moved(variable: Variable) -> Variable:
        if variable.name not in centred:
            return variable
        return variable._replace(
            expr=Expr("center", f"center({variable.name})", (variable.expr,), 1)
        )

    linear = tuple(tuple(map(moved, term)) for term in formula.linear)
    return replace(formula, linear=linear, centred=centred)
