"""The kinds of response. Each owns its validation, its rows' terms and its residuals."""

from cspl._data.rows import Response
from cspl._likelihoods.current_status import CurrentStatus
from cspl._likelihoods.interval import Interval

# What the left-hand side of a formula may call.
RESPONSES: dict[str, type[Response]] = {kind.name: kind for kind in (CurrentStatus, Interval)}
