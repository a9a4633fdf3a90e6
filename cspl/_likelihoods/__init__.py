"""The kinds of response. Each owns its validation, its rows' terms and its residuals."""

from cspl._data.rows import Response
from cspl._likelihoods.current_status import CurrentStatus
from cspl._likelihoods.interval import Interval
from cspl._likelihoods.start_stop import StartStop
from cspl._likelihoods.visits import Visits

# What the left-hand side of a formula may call.
RESPONSES: dict[str, type[Response]] = {
    kind.name: kind for kind in (CurrentStatus, Interval, Visits)
}
WITH_ID: dict[str, type[Response]] = {StartStop.name: StartStop}  # the same call, given an id
