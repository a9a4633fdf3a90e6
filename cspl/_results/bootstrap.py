"""The result of a bootstrap."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cspl._inference.bands import Bands
from cspl._inference.bootstrap_bands import PercentileBands, percentiles
from cspl._inference.reference import check_level
from cspl._links import Link
from cspl._model.quantities import Parameters
from cspl._results.predictions import Predictions
from cspl._results.result import Result, confidence_level, labelled
from cspl._types import Floats


class BootstrapResult(Predictions):
    """A fit with its bootstrap draws, from `bootstrap`.

    Estimates are the fit's own, and every interval is a percentile interval. It is immutable
    and picklable, and holds no subject's rows.
    """

    _fit: Result
    _coefficients: Floats  # raw, a row for each usable draw
    _alphas: Floats
    _n_boot: int

    def __init__(
        self, fit: Result, coefficients: Sequence[Floats], alphas: Sequence[float], n_boot: int
    ) -> None:
        draws = {"_coefficients": np.array(coefficients), "_alphas": np.array(alphas)}
        self.__setstate__({**vars(fit), **draws, "_fit": fit, "_n_boot": n_boot})

    def _bands(self, level: float) -> Bands:
        alphas = self._alphas[:1] if np.ptp(self._alphas) == 0 else self._alphas
        draws = Parameters(self._coefficients, [Link(alpha) for alpha in alphas.tolist()])
        return PercentileBands(self._estimate, draws, level)

    @property
    def fit(self) -> Result:
        """The fit to the original data."""
        return self._fit

    @property
    def n_boot(self) -> int:
        """How many draws were made, with those that failed."""
        return self._n_boot

    @property
    def n_failed(self) -> int:
        """How many draws were left out: not converged, separated, or without a level or stratum."""
        return self._n_boot - len(self._coefficients)

    @property
    def params(self) -> pd.Series:
        """The linear coefficients of the fit to the original data."""
        return self._fit.params

    @property
    def draws(self) -> pd.DataFrame:
        """The linear coefficients, with a row for each draw that did not fail."""
        linear = self._coefficients[:, self._estimate.basis.linear_index]
        return pd.DataFrame(linear, columns=self.params.index)

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the coefficients' draws."""
        return labelled(
            self.draws.to_numpy().std(axis=0, ddof=1), self._estimate.basis.terms.linear
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients' draws.

        Returns
        -------
        pandas.DataFrame
        """
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Percentile intervals for the linear coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, as in statsmodels.
        level : float, optional
            The confidence level, in place of `alpha`.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        draws = self.draws
        lower, upper = percentiles(draws.to_numpy(), check_level(confidence_level(alpha, level)))
        return pd.DataFrame({"lower": lower, "upper": upper}, index=draws.columns)

    def __repr__(self) -> str:
        return (
            f"<cspl bootstrap, {self._n_boot:,} draws, {self.n_failed:,} failed, of {self._fit!r}>"
        )
