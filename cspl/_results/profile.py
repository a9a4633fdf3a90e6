"""What the data say about the link."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cspl._inference.profile_curve import ALPHA_LIMIT, ProfileCurve
from cspl._inference.reference import check_level, two_sided
from cspl._plots.profile import plot_profile
from cspl._results.result import confidence_level

if TYPE_CHECKING:
    import pandas as pd

HIGHEST_LEVEL = 0.999


class LinkFit(NamedTuple):
    """One fit of a profile."""

    alpha: float
    loglik: float
    edf: float
    converged: bool


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class LinkProfile:
    """The profile of the link's alpha, from `profile_link`.

    Alpha is 0 under proportional hazards (PH) and 1 under proportional odds (PO). If any fit did
    not converge, the estimate, the interval and the p-values are NaN.
    """

    _fits: tuple[LinkFit, ...]
    _curve: ProfileCurve | None

    @property
    def converged(self) -> bool:
        """Whether every fit converged."""
        return self._curve is not None

    @property
    def alpha(self) -> float:
        """The estimate, from 0 to 20."""
        return math.nan if self._curve is None else self._curve.alpha

    @property
    def is_identified(self) -> bool:
        """Whether the 95% interval leaves out at least one of PH and PO."""
        return self._curve is not None and self._curve.is_identified

    def _statistic(self, alpha: Any) -> Any:
        return alpha * math.nan if self._curve is None else self._curve.statistic(alpha)

    @property
    def p_ph(self) -> float:
        """The p-value of PH. It is one-sided, since PH is on the boundary of the family."""
        return 1.0 if self.alpha == 0 else float(two_sided(np.sqrt(self._statistic(0.0)), None)) / 2

    @property
    def p_po(self) -> float:
        """The p-value of PO."""
        return float(two_sided(np.sqrt(self._statistic(1.0)), None))

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> tuple[float, float]:
        """The profile interval for the link's alpha.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, as in statsmodels.
        level : float, optional
            The confidence level, at most 0.999, in place of `alpha`.

        Returns
        -------
        lower, upper : float
            `upper` is infinite if the data do not reject an alpha of 20.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> profile = cspl.profile_link("current_status(age, diabetes) ~ sex + race + bmi", data)
        >>> [round(limit, 1) for limit in profile.conf_int()]
        [0.0, 2.5]
        """
        level = check_level(confidence_level(alpha, level))
        if level > HIGHEST_LEVEL:
            raise ValueError(f"The profile reaches a level of {HIGHEST_LEVEL}; got {level!r}.")
        return (math.nan, math.nan) if self._curve is None else self._curve.limits(level)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each fit: ``alpha, statistic, loglik, edf, converged``.

        ``statistic`` is twice the drop of the criterion from its maximum.
        """
        import pandas as pd

        table = pd.DataFrame(self._fits)
        table.insert(1, "statistic", self._statistic(table["alpha"].to_numpy()))
        return table

    def curve(self, n: int = 200) -> pd.DataFrame:
        """The profile between the fits, for drawing.

        Parameters
        ----------
        n : int, default 200
            The number of points.

        Returns
        -------
        pandas.DataFrame
            Columns ``alpha`` and ``statistic``.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> profile = cspl.profile_link("current_status(age, diabetes) ~ sex + race + bmi", data)
        >>> profile.curve().columns.tolist()
        ['alpha', 'statistic']
        """
        import pandas as pd

        nodes = np.zeros(1) if self._curve is None else self._curve.nodes
        # As many points between each pair of fits, which crowd where the profile is narrow.
        alphas = np.expm1(np.interp(np.linspace(0, nodes.size - 1, n), range(nodes.size), nodes))
        return pd.DataFrame({"alpha": alphas, "statistic": self._statistic(alphas)})

    def plot(self, ax: Any = None) -> Any:
        """Draw the profile with its 95% interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> profile = cspl.profile_link("current_status(age, diabetes) ~ sex + race + bmi", data)
        >>> ax = profile.plot()
        """
        return plot_profile(self, ax)

    def __repr__(self) -> str:
        title = "Profile of the link"
        if not self.converged:
            failed = ", ".join(f"{fit.alpha:.3g}" for fit in self._fits if not fit.converged)
            return f"{title}: NOT CONVERGED at alpha = {failed}"
        lower, upper = self.conf_int()
        lines = [
            f"{title}: alpha = {self.alpha:.3g}, 95% interval {lower:.3g} to {upper:.3g}",
            f"Proportional hazards (alpha = 0): {_p_text(self.p_ph)}",
            f"Proportional odds (alpha = 1):    {_p_text(self.p_po)}",
        ]
        if not self.is_identified:
            lines.append("The data cannot tell the links apart: the interval holds both.")
        if self.alpha == ALPHA_LIMIT:
            lines.append(f"The profile is still rising at {ALPHA_LIMIT:g}, where the search ends.")
        return "\n".join(lines)


def _p_text(pvalue: float) -> str:
    return "p < 1e-16" if pvalue < 1e-16 else f"p = {pvalue:.3g}"
