"""The result of a bootstrap."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cspl._inference.bands import Bands
from cspl._inference.bootstrap_bands import (
    PercentileBands,
    expanded_level,
    percentiles,
    without_inflation,
)
from cspl._links import Link
from cspl._model.pickles_format_1 import format_1_order
from cspl._model.quantities import Parameters
from cspl._model.storage_writing import saved_order
from cspl._results.predictions import Predictions
from cspl._results.result import Result, confidence_level, labelled
from cspl._types import Floats


class BootstrapResult(Predictions):
    """A fit with its bootstrap draws, from `bootstrap`.

    Estimates are the fit's own, and intervals are percentiles of the draws once their
    small-sample inflation is removed. It is immutable and picklable, and holds no subject's rows.
    """

    _fit: Result
    _coefficients: Floats  # raw, a row for each usable draw
    _alphas: Floats
    _n_boot: int

    def __init__(
        self, fit: Result, coefficients: Sequence[Floats], alphas: Sequence[float], n_boot: int
    ) -> None:
        draws = {"_coefficients": np.array(coefficients), "_alphas": np.array(alphas)}
        self._hold({**vars(fit), **draws, "_fit": fit, "_n_boot": n_boot})

    def __getstate__(self) -> dict[str, Any]:
        draws = self._coefficients[:, saved_order(self._estimate.basis)]
        return {"_fit": self._fit, "draws": draws, "_alphas": self._alphas, "_n_boot": self._n_boot}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fit, draws = state["_fit"], state.get("draws")
        if draws is None:
            draws = state["_coefficients"][:, format_1_order(state["_estimate"])]
        raw = draws[:, saved_order(fit._estimate.basis).argsort()]
        BootstrapResult.__init__(self, fit, list(raw), state["_alphas"], state["_n_boot"])

    @property
    def _corrected(self) -> Floats:
        return without_inflation(self._estimate, self._coefficients, self._alphas)

    def _bands(self, level: float) -> Bands:
        alphas = [] if self._estimate.free_alpha is None else self._alphas.tolist()
        draws = Parameters(self._corrected, [*map(Link.parse, alphas)] or [self._estimate.link])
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

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> boot = cspl.bootstrap("interval(left, right) ~ treatment", data, 200, seed=1)
        >>> boot.cov_params().to_numpy().round(1)
        array([[0.1]])
        """
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Bias-corrected percentile intervals for the linear coefficients.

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

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> boot = cspl.bootstrap("interval(left, right) ~ treatment", data, 200, seed=1)
        >>> boot.conf_int().to_numpy().round(1)
        array([[0.4, 1.6]])
        """
        share = expanded_level(self._estimate, confidence_level(alpha, level))
        lower, upper = percentiles(self._corrected[:, self._estimate.basis.linear_index], share)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.params.index)

    if not TYPE_CHECKING:  # a type checker should still find a misspelt name

        def __getattr__(self, name: str) -> Any:
            is_of_fit = not name.startswith("_") and hasattr(Result, name)
            advice = f": use .fit.{name}, which does not use the draws" * is_of_fit
            raise AttributeError(f"A bootstrap has no '{name}'{advice}.")

    def __repr__(self) -> str:
        return (
            f"<cspl bootstrap, {self._n_boot:,} draws, {self.n_failed:,} failed, of {self._fit!r}>"
        )
