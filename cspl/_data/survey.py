"""A survey's sampling design."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

SINGLE_PSU_RULES = ("raise", "adjust", "certainty", "average")


@dataclass(frozen=True, eq=False)
class Survey:
    """A sampling design, for the `survey` option of `fit`.

    Estimates are design-weighted. Variances are linearised, treat the primary sampling units
    (PSUs) as drawn with replacement, and have PSUs minus strata degrees of freedom, or fewer where
    few PSUs inform an effect. Rows that are dropped for missing values or a weight of 0 stay in
    the design, but only the PSUs and strata with rows left give degrees of freedom.

    Parameters
    ----------
    weights : str or array_like
        Sampling weights, on any scale.
    psu : str or array_like, optional
        PSU ids, which nest within strata: PSU 1 of two strata is two units. By default each
        subject is a PSU.
    strata : str or array_like, optional
        The design's strata. They affect only the variances, unlike ``strata()`` in a formula.
    single_psu : {"raise", "adjust", "certainty", "average"}, default "raise"
        How to treat a stratum with one PSU, whose variance cannot be estimated. "adjust" measures
        the PSU from the mean of all PSUs, which is conservative; "certainty" gives the stratum no
        variance; "average" gives it the mean variance of the other strata.

    Examples
    --------
    >>> design = cspl.Survey("WTMEC2YR", psu="SDMVPSU", strata="SDMVSTRA")
    """

    weights: Any
    psu: Any = None
    strata: Any = None
    _: KW_ONLY
    single_psu: str = "raise"

    def __post_init__(self) -> None:
        if self.weights is None:
            raise TypeError("A Survey needs weights. If they are all equal, give weights=1.")
        if self.single_psu not in SINGLE_PSU_RULES:
            rules = ", ".join(map(repr, SINGLE_PSU_RULES))
            raise ValueError(f"single_psu must be one of {rules}; got {self.single_psu!r}.")
