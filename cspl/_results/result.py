"""The fitted model."""

from __future__ import annotations

import functools
import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._errors import import_extra
from cspl._inference.coefficient_limits import coefficient_limits
from cspl._inference.degrees_of_freedom import aic_parameters
from cspl._inference.hypotheses import likelihood_ratio_test, wald_test
from cspl._inference.reference import coefficient_df, two_sided
from cspl._model.storage import save
from cspl._results.checks import goodness_of_fit, residuals
from cspl._results.predictions import Predictions
from cspl._results.proportionality import ProportionalityTest, proportionality_test
from cspl._results.summary import summarise
from cspl._types import Floats

if TYPE_CHECKING:
    import pandas as pd

    from cspl._inference.hypotheses import HypothesisTest
    from cspl._results.checks import GoodnessOfFit
    from cspl._results.summary import Summary


@functools.lru_cache(maxsize=32)
def _index(names: tuple[str, ...]) -> pd.Index:
    import pandas as pd

    return pd.Index(names, dtype=str)


def labelled(values: Any, names: tuple[str, ...]) -> pd.Series:
    """A new series, which the caller may change freely."""
    import pandas as pd

    return pd.Series(np.array(values, dtype=np.float64), _index(names).view(), copy=False)


def confidence_level(alpha: float, level: float | None) -> float:
    """The level that statsmodels' `alpha` or our `level` asks for."""
    if level is None and not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
    return 1 - alpha if level is None else level


class Result(Predictions):
    """A fitted model, from `fit`, `fit_arrays` or `load`.

    It is immutable and picklable, and holds no subject's rows.
    """

    def _linear(self, values: Floats) -> pd.Series:
        return labelled(values, self._estimate.basis.terms.linear)

    def _errors(self) -> Floats:
        return np.sqrt(np.maximum(self._estimate.linear_covariance.diagonal(), 0))

    @property
    def params(self) -> pd.Series:
        """The linear coefficients: log hazard ratios under PH, log odds ratios under PO."""
        return self._linear(self._estimate.linear)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._linear(self._errors())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. They leave out the scale that an estimated link leaves open."""
        statistic = self._estimate.statistics
        return self._linear(two_sided(statistic, coefficient_df(self._estimate)))

    def cov_params(self) -> pd.DataFrame:
        """The sandwich covariance of the linear coefficients.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> fit.cov_params().to_numpy().round(3)
        array([[0.078]])
        """
        import pandas as pd

        names = list(self._estimate.basis.terms.linear)
        return pd.DataFrame(self._estimate.linear_covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Wald intervals for the linear coefficients, skewed if the link was estimated.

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
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> fit.conf_int(level=0.9).round(2)
                                                lower  upper
        treatment[T.radiotherapy_chemotherapy]   0.49   1.41
        """
        import pandas as pd

        lower, upper = coefficient_limits(self._estimate, confidence_level(alpha, level))
        return pd.DataFrame({"lower": self._linear(lower), "upper": self._linear(upper)})

    def _likelihood(self, name: str) -> float:
        if self._estimate.variance.kind == "survey":
            raise ValueError(
                f"{name} is not defined for a survey fit, which maximises a weighted "
                "pseudo-likelihood. Compare models with wald_test."
            )
        return self._estimate.loglik

    @property
    def llf(self) -> float:
        """The log-likelihood of the individual subjects, without the penalty."""
        return self._likelihood("llf")

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective parameters and the choice of smoothing."""
        return 2 * aic_parameters(self._estimate) - 2 * self._likelihood("aic")

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the effective number of parameters."""
        return math.log(self.nobs) * self._estimate.total_edf - 2 * self._likelihood("bic")

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom. A straight smooth has 1, and eta 2."""
        return labelled(self._estimate.edf, self._estimate.basis.names)

    @property
    def smoothing(self) -> pd.Series:
        """Each curve's smoothing, and two for a surface, as the `smoothing` option takes it."""
        return labelled(self._estimate.smoothing, self._estimate.basis.terms.spline_names)

    @property
    def nobs(self) -> float:
        """The number of subjects: trials times frequency weights, over the rows used."""
        subjects = float(self._estimate.sample.subjects)
        return int(subjects) if subjects.is_integer() else subjects

    @property
    def converged(self) -> bool:
        """Whether the iterations reached the tolerance."""
        return self._estimate.converged

    @property
    def n_passes(self) -> int:
        """How many passes over the whole data the solver made."""
        return self._estimate.n_passes

    @property
    def alpha(self) -> float | None:
        """The link's alpha, whether chosen or estimated; None for probit."""
        return self._estimate.link.alpha

    @property
    def ancillary(self) -> pd.DataFrame:
        """The estimated parameters that belong to no term: ``alpha`` under ``link="estimate"``.

        The columns are ``estimate``, ``se`` and the 95% profile limits ``lower`` and ``upper``.
        The frame is empty if there are none.
        """
        import pandas as pd

        rows = self._estimate.ancillary
        columns = ["estimate", "se", "lower", "upper"]
        return pd.DataFrame([*rows.values()], _index(tuple(rows)).view(), columns, dtype=float)

    def __repr__(self) -> str:
        estimate = self._estimate
        model = "arrays" if self._formula_encoder is None else self._formula_encoder.formula.text
        state = "converged" if estimate.converged else "NOT CONVERGED"
        state += ", separated" * bool(estimate.separated)
        return f"<cspl fit of {model}: link {estimate.link.spec}, {self.nobs:,} subjects, {state}>"

    def summary(self, level: float = 0.95) -> Summary:
        """The tables for a report.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        Summary
            Prints as text, and has ``as_frame()``, ``as_html()`` and ``as_latex()``.

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> table = fit.summary(level=0.9).as_frame()
        >>> table.index.tolist()
        ['treatment[T.radiotherapy_chemotherapy]']
        """
        return summarise(self._estimate, self._formula_encoder, level)

    def wald_test(self, hypothesis: Any, value: Any = None) -> HypothesisTest:
        """Test linear hypotheses on the coefficients, with this fit's covariance.

        Parameters
        ----------
        hypothesis : str, sequence of str or array_like
            Equations such as ``"a = b, c = 0"``, a term's name such as ``"race"``, or a matrix
            with a column for each coefficient.
        value : array_like, optional
            The right-hand side for a matrix; zero by default.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> fit = cspl.fit("current_status(age, diabetes) ~ sex + race + s(bmi)", data)
        >>> fit.wald_test("race").df
        4
        """
        return wald_test(self._estimate, hypothesis, value)

    def compare_lr_test(self, restricted: Result) -> HypothesisTest:
        """Compare this fit with a smaller one of the same rows, by their likelihood ratio.

        Parameters
        ----------
        restricted : Result
            A model nested in this one.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> pooled = cspl.fit("interval(left, right) ~ 1", data)
        >>> round(fit.compare_lr_test(pooled).statistic, 1)
        12.1
        """
        if not isinstance(restricted, Result):
            raise TypeError(f"restricted must be a fit; got {type(restricted).__name__}.")
        return likelihood_ratio_test(self._estimate, restricted._estimate)

    def residuals(self, data: Any, kind: str = "martingale", *, response: Any = None) -> pd.Series:
        """One residual for each row of the data, and NaN where a row is incomplete.

        Parameters
        ----------
        data : table
            With the response and the covariates.
        kind : {"martingale", "deviance", "response", "pearson"}, default "martingale"
            The last two are for current status data only.
        response : CurrentStatus, Interval, StartStop or Visits, optional
            For a fit from `fit_arrays`.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> fit.residuals(data).head(3).round(2).tolist()
        [0.99, 0.98, 0.98]
        """
        return residuals(self._estimate, self._encoder, data, kind, response)

    def random_effects(
        self, data: Any, level: float = 0.95, *, weights: Any = None
    ) -> pd.DataFrame:
        """Each cluster's predicted intercept on the link's scale: its mean given its rows.

        Parameters
        ----------
        data : table or path
            With the response, the covariates and the cluster. The clusters may be new ones.
        level : float, default 0.95
            The share of clusters whose intervals should hold their true intercepts.
        weights : array_like, optional
            The frequency weights, if they were given as an array.

        Returns
        -------
        pandas.DataFrame
            By cluster: ``subjects``, ``estimate``, ``se``, ``lower`` and ``upper``. The standard
            error is that of prediction, and includes the uncertainty of the fit.

        Examples
        --------
        >>> data = cspl.datasets.load("menarche").rename_axis("group").reset_index()
        >>> fit = cspl.fit("current_status(age, menarche, total) ~ (1 | group)", data, link="po")
        >>> fit.random_effects(data).shape
        (25, 5)
        """
        from cspl._results.random_effects import random_effects

        return random_effects(self._estimate, self._encoder, data, level, weights)

    def goodness_of_fit(
        self,
        data: Any,
        n_sim: int = 1000,
        seed: Any = None,
        *,
        response: Any = None,
        weights: Any = None,
    ) -> GoodnessOfFit:
        """Test the model with cumulative sums of its residuals.

        Parameters
        ----------
        data : table
            The data that was fitted.
        n_sim : int, default 1000
            Simulated paths under the model.
        seed : int or numpy.random.Generator, optional
        response : CurrentStatus, Interval, StartStop or Visits, optional
            For a fit from `fit_arrays`.
        weights : array_like, optional
            The frequency weights, if they were given as an array.

        Returns
        -------
        GoodnessOfFit
            With ``table``, ``pvalues``, an overall ``pvalue`` and ``plot()``.

        Examples
        --------
        >>> data = cspl.datasets.load("menarche")
        >>> fit = cspl.fit("current_status(age, menarche, total) ~ 1", data, link="po")
        >>> fit.goodness_of_fit(data, seed=1).pvalue > 0.05
        True
        """
        return goodness_of_fit(self._estimate, self._encoder, data, n_sim, seed, response, weights)

    def test_proportionality(
        self, data: Any, *, response: Any = None, weights: Any = None
    ) -> ProportionalityTest:
        """Test whether each term's effect on the link's scale stays the same over time.

        Each column x is scored against a further effect x (a u + b u^2), where u(t) is a typical
        subject's fitted F (after Grambsch and Therneau, 1994, Biometrika 81). A smooth's column is
        its fitted effect. Clusters, a survey's design and a random intercept are allowed for.

        Parameters
        ----------
        data : table or path
            The data that was fitted.
        response : CurrentStatus, Interval, StartStop or Visits, optional
            For a fit from `fit_arrays`.
        weights : array_like, optional
            The frequency weights, if they were given as an array.

        Returns
        -------
        ProportionalityTest
            With ``table``, ``pvalues`` and an overall ``pvalue``.

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> fit.test_proportionality(data).table["df"].tolist()
        [2]
        """
        return proportionality_test(self._estimate, self._encoder, data, response, weights)

    def report(
        self,
        path: str | os.PathLike[str],
        data: Any = None,
        *,
        by: str | bool | None = None,
        level: float = 0.95,
        title: str | None = None,
        response: Any = None,
        weights: Any = None,
    ) -> None:
        """Write one HTML page: the data, estimates, curves, checks with a verdict, and methods.

        It needs matplotlib, which comes with the ``plot`` extra.

        Parameters
        ----------
        path : str or path
        data : table or path, optional
            The data that was fitted. Without it the page has no curves by group or tests of fit.
        by : str or False, optional
            The column whose groups are compared; by default the formula's first factor.
        level : float, default 0.95
            The confidence level.
        title : str, optional
            The page's heading.
        response : CurrentStatus, Interval, StartStop or Visits, optional
            Beside `data`, for a fit from `fit_arrays`.
        weights : array_like, optional
            The weights, if the fit took them as an array.

        Examples
        --------
        >>> import os, tempfile
        >>> data = cspl.datasets.load("cosmesis")
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(os.path.join(folder, "trial.html"), data, title="Breast retraction")
        """
        import_extra("matplotlib.style", "plot", "A report")
        from cspl._results.report.sections import write_report

        options: dict[str, Any] = {"by": by, "level": level, "title": title}
        write_report(self, path, data, **options, response=response, weights=weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, atomically, for `cspl.load`.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> data = cspl.datasets.load("cosmesis")
        >>> fit = cspl.fit("interval(left, right) ~ treatment", data)
        >>> fit.save("cosmesis.json")
        """
        save(self._estimate, self._formula_encoder, path)
