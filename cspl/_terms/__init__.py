"""The kinds of term. Each owns its columns, penalties, constraints, label and saved form."""

from cspl._terms.offset import Offset
from cspl._terms.period import Period
from cspl._terms.tensor import Tensor
from cspl._terms.term import Term
from cspl._terms.varying import Varying

# The terms that a formula writes as `name(x, ...)`. Each is made from its arguments' texts.
FUNCTIONS: dict[str, type[Term]] = {"offset": Offset, "period": Period, "te": Tensor, "tv": Varying}
