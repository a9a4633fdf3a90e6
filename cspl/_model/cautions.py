"""What a fit found doubtful in its data, kept with the estimate so that it travels with it."""

from __future__ import annotations

from typing import NamedTuple

from cspl._errors import DataWarning

# The codes that are not raised as a UserWarning. None leaves one to the summary alone.
_CATEGORIES: dict[str, type[Warning] | None] = {
    "stiff_baseline": None,
    "centred": None,
    "cluster_entry": None,
    "falling_prevalence": DataWarning,
    "follows_time": DataWarning,
    "lookalike_levels": DataWarning,
    "lumped_status": DataWarning,
    "missing_code": DataWarning,
    "negative_at_entry": DataWarning,
    "prevalent": DataWarning,
    "repeated_visits": DataWarning,
    "reversal": DataWarning,
    "sampling_weights": DataWarning,
    "split_rows": DataWarning,
    "totals_row": DataWarning,
}


class Caution(NamedTuple):
    """A doubt about a fit."""

    code: str  # a few words joined by underscores; saved files hold it, so it never changes
    message: str  # names the column, the cause and the remedy

    @property
    def category(self) -> type[Warning] | None:
        """The warning that a fit raises for it, if any."""
        return _CATEGORIES.get(self.code, UserWarning)
