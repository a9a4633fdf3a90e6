"""Residuals and the goodness-of-fit test, from a user's table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._data.columns import take
from cspl._data.rows import Rows
from cspl._errors import DataError
from cspl._formula import Encoder, Extras, Frame
from cspl._inference.cumulative_residuals import Process, supremum_tests
from cspl._inference.residuals import row_residuals
from cspl._inference.response_checks import checks_of
from cspl._limits import MAX_DRAWS
from cspl._model.estimate import Estimate
from cspl._options import is_whole
from cspl._plots.checks import plot_goodness
from cspl._results.newdata import Excursions
from cspl._sources.tables import read_frame
from cspl._terms.random_intercept import random_intercept
from cspl._terms.validated import at_fitted_accuracy, validation_sums
from cspl._types import Mask

if TYPE_CHECKING:
    import pandas as pd

_WEIGHTS = "<weights>"
_LOGLIK_SLACK = 0.02  # a loose `tol` leaves the stored log-likelihood inexact


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class GoodnessOfFit:
    """Tests on cumulative residuals, from `Result.goodness_of_fit`.

    Attributes
    ----------
    processes : mapping
        By axis, such as ``'age'`` or ``'time by age'``: ``x``, the ``observed`` path, some
        ``simulated`` paths, and the ``lower`` and ``upper`` ends of the pointwise 95% range.
    pvalue : float
        The overall p-value, which allows for looking at every axis.
    n_sim : int
        The number of simulated paths.
    """

    processes: Mapping[str, Process]
    pvalue: float
    n_sim: int

    @property
    def table(self) -> pd.DataFrame:
        """By axis, ``statistic`` and ``pvalue``.

        The statistic is the path's largest departure from its mean under the model, in subjects.
        """
        import pandas as pd

        values = [(process.statistic, process.pvalue) for process in self.processes.values()]
        index = pd.Index(list(self.processes), dtype=str, name="axis")
        return pd.DataFrame(values, index, ["statistic", "pvalue"])

    @property
    def pvalues(self) -> pd.Series:
        """Each axis's own p-value."""
        return self.table["pvalue"]

    def plot(self, which: str | None = None, ax: Any = None) -> Any:
        """Draw the observed paths over simulated ones.

        Parameters
        ----------
        which : str, optional
            One axis, as named in `table`. The default is a panel for each.
        ax : matplotlib.axes.Axes, optional
            Where to draw one axis.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes

        Examples
        --------
        >>> data = cspl.datasets.load("menarche")
        >>> fit = cspl.fit("current_status(age, menarche, total) ~ 1", data, link="po")
        >>> figure = fit.goodness_of_fit(data, seed=1).plot()
        """
        return plot_goodness(self, which, ax)

    def __repr__(self) -> str:
        rows = [("Summed over", "Largest departure", "p")]
        rows += [(n, f"{p.statistic:,.2f}", f"{p.pvalue:.3g}") for n, p in self.processes.items()]
        rows.append(("Overall", "", f"{self.pvalue:.3g}"))
        width = max(len(row[0]) for row in rows)
        lines = [f"Goodness of fit: cumulative residuals against {self.n_sim:,} simulated paths"]
        return "\n".join(lines + [f"{name:<{width}}  {top:>17}  {p:>8}" for name, top, p in rows])


def read_rows(
    estimate: Estimate,
    encoder: Encoder,
    data: Any,
    response: Any,
    weights: Any,
    weighted: bool,
    labels: tuple[str, ...] = (),
    sampling_weights: str | None = None,
) -> tuple[Rows, Mask, Frame]:
    """The rows that a fit would use, which they are, and the columns that were read.

    If `weighted`, weights must be found.
    """
    name = estimate.sample.weights_column if weights is None else weights
    if weighted and isinstance(name, str) and not name:
        raise DataError("The fit's weights were an array, so give the same array as weights=.")
    column = [name] if isinstance(name, str) and name else []
    formula = encoder.formula
    needed = formula.covariate_columns if encoder._is_for_arrays else formula.columns
    if encoder._is_for_arrays:
        _require_response(estimate, response)
    elif response is not None:
        raise TypeError("response is for fits from fit_arrays; this fit's formula names its own.")
    required = [*needed, *(column if weighted else ()), *labels, *filter(None, [sampling_weights])]
    required = list(dict.fromkeys(required))
    frame = read_frame(encoder, data, required, column) if required else Frame({}, len(response))
    if name is not None and not isinstance(name, str):
        frame, column = frame.with_column(_WEIGHTS, name), [_WEIGHTS]
    extras = Extras(next((own for own in column if own in frame), None), sampling_weights, labels)
    if encoder._is_for_arrays:
        rows, kept = encoder.rows_with(response, frame, extras.weights)
    else:
        rows, kept = encoder.rows(frame, extras), encoder.kept(frame, extras)
    return at_fitted_accuracy(rows, estimate.basis.terms, estimate.coefficients), kept, frame


def _require_response(estimate: Estimate, response: Any) -> None:
    if getattr(response, "name", None) != (kind := estimate.sample.response).name:
        raise TypeError(f"For a fit from fit_arrays, give response=cspl.{kind.name}(...).")


def excursions_of(estimate: Estimate, rows: Rows) -> Excursions:
    found = Excursions(estimate.basis, estimate.sample.time_name)
    found.note_covariates(rows.covariates)
    for times in rows.response.times:
        finite = np.isfinite(times)
        found.note(estimate.basis.baseline, times[finite], take(rows.covariates.strata, finite))
    return found


def residuals(
    estimate: Estimate, encoder: Encoder, data: Any, kind: str, response: Any
) -> pd.Series:
    """See `Result.residuals`."""
    import pandas as pd

    rows, kept, _ = read_rows(estimate, encoder, data, response, None, weighted=False)
    values = np.full(kept.size, np.nan)
    rows.response.check(rows)
    checks = checks_of(rows.response)
    values[kept] = row_residuals(checks.residuals, estimate, rows.response, rows.covariates, kind)
    excursions_of(estimate, checks.seen(rows)).warn()
    return pd.Series(values, data.index if isinstance(data, pd.DataFrame) else None, name=kind)


def _require_testable(estimate: Estimate, n_sim: Any) -> None:
    if (kind := estimate.variance.kind) != "model":
        raise ValueError(
            f"goodness_of_fit is not available for a {kind} fit: its null distribution assumes "
            "independent subjects, sampled alike."
        )
    if random_intercept(estimate.basis.terms):
        raise ValueError(
            "goodness_of_fit is not available with a random intercept: its null distribution "
            "assumes independent subjects. Compare plot('cdf', data=data) with what was observed."
        )
    if not estimate.converged:
        raise ValueError("goodness_of_fit needs a fit that converged, and this one did not.")
    if not (is_whole(n_sim) and 1 <= n_sim <= MAX_DRAWS):
        raise ValueError(
            f"n_sim must be a whole number, at least 1 and at most {MAX_DRAWS:,}; got {n_sim!r}."
        )


def _not_fitted(asked: str, difference: str) -> DataError:
    return DataError(f"{asked} needs the data that was fitted, but {difference}.")


def require_subjects(asked: str, estimate: Estimate, rows: Rows) -> None:
    """Raise unless there are as many as were fitted."""
    counts, fitted = rows.subjects, estimate.sample.subjects
    subjects = len(rows) if counts is None else counts.sum()
    if abs(subjects - fitted) > 1e-9 * fitted:
        difference = f"this has {subjects:,.12g} usable subjects and the fit {fitted:,.12g}"
        raise _not_fitted(asked, difference)


def require_loglik(asked: str, estimate: Estimate, loglik: float) -> None:
    """Raise unless it is the fit's."""
    if not abs(loglik - estimate.loglik) <= _LOGLIK_SLACK + 1e-10 * abs(loglik):
        raise _not_fitted(asked, f"its log-likelihood is {loglik:,.2f}, not {estimate.loglik:,.2f}")


def _fitted_rows(estimate: Estimate, rows: Rows) -> Rows:
    """The informative rows, once it is clear that they are the fitted ones."""
    response = rows.response
    require_subjects("goodness_of_fit", estimate, rows)
    if estimate.basis.baseline.log_time and (informative := checks_of(response).on_log_time):
        rows = informative(rows)
    if not len(rows):
        raise _not_fitted("goodness_of_fit", "this has no time after 0")
    logliks = checks_of(response).logliks(estimate, rows.response, rows.covariates)
    loglik = logliks.sum() if rows.weights is None else logliks @ rows.weights
    loglik += validation_sums(estimate.basis.terms, estimate.coefficients).loglik
    require_loglik("goodness_of_fit", estimate, float(loglik))
    return rows


def goodness_of_fit(
    estimate: Estimate,
    encoder: Encoder,
    data: Any,
    n_sim: int,
    seed: Any,
    response: Any,
    weights: Any,
) -> GoodnessOfFit:
    """See `Result.goodness_of_fit`."""
    _require_testable(estimate, n_sim)
    rng = np.random.default_rng(seed)
    rows = read_rows(estimate, encoder, data, response, weights, weighted=True)[0]
    paths = checks_of(rows.response).paths(estimate, _fitted_rows(estimate, rows))
    return GoodnessOfFit(*supremum_tests(paths, n_sim, rng), n_sim)
