"""The model as a scikit-learn estimator. It needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from cspl._api.fitting import fit
from cspl._data.columns import as_weights, require_length
from cspl._data.rows import Rows, select_rows
from cspl._errors import DataError, import_extra
from cspl._formula import Frame, as_frame
from cspl._formula.formula import column_variable
from cspl._inference.row_likelihood import RowCurves, row_loglik
from cspl._likelihoods import RESPONSES
from cspl._options import is_whole
from cspl._terms.validated import at_fitted_accuracy
from cspl._types import Floats

import_extra("sklearn", "sklearn", "cspl.sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["TransformationModel"]

_OWN_PARAMETERS = ("formula", "smooth", "response")


class TransformationModel(BaseEstimator):
    """A partially linear additive transformation model, scored by held-out log-likelihood.

    Parameters
    ----------
    formula : str, optional
        A whole formula on the columns of X, in which case y is None; or only its right-hand
        side. By default every column of X is a term. An array's columns are x0, x1, ...
    smooth : int, str, sequence of these or "all", optional
        The columns that have smooth effects, by position or name, if there is no formula.
    response : {"current_status", "interval"}, default "current_status"
        Whether the columns of y are time, status and perhaps trials; or left, right and perhaps
        entry. Columns with exactly these names, and cspl's responses, speak for themselves.
    link, method, baseline
        As for `cspl.fit`.
    knots, penalty_order, time_scale, smoothing, firth, tol, max_iter, n_jobs
        As for `cspl.fit`.
    missing : {"raise", "drop"}, default "raise"
        Whether incomplete rows are an error, or are left out of fits and scores.

    Attributes
    ----------
    result_ : Result
        The fit, with its summary, curves and intervals.
    coef_ : ndarray
        The linear coefficients, in the order of ``result_.params``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If X had column names.
    """

    firth, baseline = False, "spline"  # for an estimator that was pickled before they existed

    def __init__(
        self,
        formula: str | None = None,
        *,
        smooth: Any = None,
        response: str = "current_status",
        link: str | float = "ph",
        method: str = "penalized",
        baseline: str = "spline",
        knots: Any = None,
        penalty_order: int = 2,
        time_scale: str = "auto",
        smoothing: Any = None,
        firth: bool = False,
        missing: str = "raise",
        tol: float | None = None,
        max_iter: int = 1000,
        n_jobs: int | None = None,
    ) -> None:
        self.formula = formula
        self.smooth = smooth
        self.response = response
        self.link = link
        self.method = method
        self.baseline = baseline
        self.knots = knots
        self.penalty_order = penalty_order
        self.time_scale = time_scale
        self.smoothing = smoothing
        self.firth = firth
        self.missing = missing
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : table or array_like, shape (n, p)
            Text and categorical columns of a table are factors.
        y : table, array_like, structured array or response, optional
            See the parameter `response`. None if the formula has a left-hand side.
        sample_weight : array_like, optional
            Frequency weights.

        Returns
        -------
        TransformationModel
        """
        columns = self._features(X, reset=True)
        kind, target = self._target(y)
        self._target_names = {role: _unused(role, columns) for role in target}
        formula = self._terms(list(columns))
        if target:
            arguments = ", ".join(f"{role}={name}" for role, name in self._target_names.items())
            formula = f"{kind}({arguments}) ~ {formula}"
        options = {k: v for k, v in self.get_params().items() if k not in _OWN_PARAMETERS}
        data = columns | {self._target_names[role]: column for role, column in target.items()}
        self.result_ = fit(formula, data, weights=sample_weight, **options)
        self.coef_ = self.result_.params.to_numpy()
        return self

    def predict(self, X: Any) -> Floats:
        """A risk score for each row: the higher, the earlier the event.

        Parameters
        ----------
        X : table or array_like, shape (n, p)

        Returns
        -------
        ndarray, shape (n,)
            The linear predictor midway through the fitted times; NaN for an incomplete row.
        """
        frame = self._covariate_frame(X)
        estimate = self.result_._estimate
        covariates, complete = self.result_._encoder.covariates(frame)
        ranges = [
            estimate.basis.baseline.fitted_range(stratum)
            for stratum in range(len(estimate.basis.baseline.splines))
        ]
        times = np.full(covariates.size, np.median(ranges))
        risk = np.full(len(frame), np.nan)
        risk[complete] = RowCurves(estimate, covariates).predictor(times)
        return risk

    def predict_cdf(self, X: Any, times: Any) -> Floats:
        """The probability that the event has happened, for each row and time.

        Parameters
        ----------
        X : table or array_like, shape (n, p)
        times : float or array_like, shape (m,)

        Returns
        -------
        ndarray, shape (n, m)
        """
        frame = self._covariate_frame(X)
        found = self.result_.predict(frame, times=times)
        return found["estimate"].to_numpy(copy=True).reshape(len(frame), np.size(times))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of a subject. Higher is better.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        check_is_fitted(self, "result_")
        columns, (_, target) = self._features(X, reset=False), self._target(y)
        if target.keys() != self._target_names.keys():
            raise DataError(f"y must have the fitted columns: {', '.join(self._target_names)}.")
        columns |= {self._target_names[role]: column for role, column in target.items()}
        encoder = self.result_._encoder
        frame = as_frame(columns, encoder.formula.columns)
        response, (covariates, complete) = encoder.response(frame), encoder.covariates(frame)
        weights = np.ones(len(frame))
        if sample_weight is not None:
            weights = as_weights(sample_weight, "sample_weight")
            require_length(weights, len(frame), "sample_weight")
        gaps = {"X": ~complete, "y": response.missing(), "sample_weight": np.isnan(weights)}
        kept, counts = select_rows(response, [weights], gaps, {}, self.missing)
        counts.require_rows()
        rows = np.arange(len(frame)) if kept is None else np.flatnonzero(kept)
        trials = response.trials
        subjects = weights if trials is None else weights * trials
        covariates = covariates.take(complete.cumsum()[rows] - 1, rows.size)
        estimate, scored = self.result_._estimate, Rows(response.take(rows), covariates)
        scored = at_fitted_accuracy(scored, estimate.basis.terms, estimate.coefficients)
        logliks = row_loglik(estimate, scored.response, covariates)
        return float(logliks @ weights[rows] / subjects[rows].sum())

    @property
    def _has_own_response(self) -> bool:
        return isinstance(self.formula, str) and "~" in self.formula

    def _features(self, X: Any, reset: bool) -> dict[str, Any]:
        """The columns of X, under the names that they had in fitting."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            columns = [X[name] for name in getattr(X, "column_names", X.columns)]
        else:
            checked = validate_data(
                self,
                X,
                reset=reset,
                dtype=float,
                ensure_all_finite=False,
                ensure_min_samples=2 if reset else 1,
            )
            columns = list(checked.T)
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(len(columns))])
        return dict(zip(names, columns, strict=True))

    def _covariate_frame(self, X: Any) -> Frame:
        check_is_fitted(self, "result_")
        needed = self.result_._encoder.formula.covariate_columns
        is_named = hasattr(X, "columns") and hasattr(self, "feature_names_in_")
        # New rows lack the response that a whole formula found in X.
        table = X if self._has_own_response and is_named else self._features(X, reset=False)
        return as_frame(table, needed) if needed else Frame({}, len(X))

    def _target(self, y: Any) -> tuple[str, dict[str, Any]]:
        if self._has_own_response:
            if y is not None:
                raise ValueError("The formula names the response, so y must be None.")
            return self.response, {}
        if y is None:
            raise ValueError(
                "The model requires y to be passed, but the target y is None. "
                "Give y, or a formula that names the response."
            )
        return _read_target(y, self.response)

    def _terms(self, names: list[str]) -> str:
        if self.formula is not None:
            if self.smooth is not None:
                raise ValueError("With a formula, write smooths as s(x) and leave smooth unset.")
            return self.formula
        chosen = _chosen(self.smooth, names)
        codes = {name: column_variable(name).code for name in names}
        return " + ".join(f"s({c})" if name in chosen else c for name, c in codes.items()) or "1"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        tags.target_tags.required = not self._has_own_response
        tags.target_tags.single_output, tags.target_tags.multi_output = False, True
        return tags


def _unused(name: str, taken: Iterable[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _chosen(smooth: Any, names: list[str]) -> set[str]:
    if isinstance(smooth, str) and smooth == "all" and smooth not in names:
        return set(names)
    picks = [] if smooth is None else [smooth] if np.ndim(smooth) == 0 else list(smooth)
    for pick in picks:
        if not (-len(names) <= pick < len(names) if is_whole(pick) else pick in names):
            raise ValueError(f"smooth has {pick!r}, but the columns of X are {', '.join(names)}.")
    return {names[pick] if is_whole(pick) else pick for pick in picks}


def _read_target(y: Any, kind: str) -> tuple[str, dict[str, Any]]:
    """The kind of response, and its columns by argument name.

    Columns that bear the arguments' names speak for themselves. Others are taken in order, as
    the arguments of `kind`.
    """
    if kind not in RESPONSES:
        raise ValueError(f"response must be 'current_status' or 'interval'; got {kind!r}.")
    columns = _target_columns(y)
    for own, response in RESPONSES.items():
        if set(response.arguments[:2]) <= columns.keys() <= set(response.arguments):
            return own, columns
    if len(columns) not in (2, 3):
        needed = "{} and {}, and perhaps {}".format(*RESPONSES[kind].arguments)
        raise DataError(f"y needs the columns {needed}, but it has {len(columns)}.")
    return kind, dict(zip(RESPONSES[kind].arguments, columns.values(), strict=False))


def _target_columns(y: Any) -> dict[Any, Any]:
    if hasattr(y, "columns"):
        return {name: y[name] for name in getattr(y, "column_names", y.columns)}
    table = np.asarray(y)
    if names := table.dtype.names:
        if len(names) == 2 and table.dtype[0].kind == "b":  # scikit-survival's order
            names = names[::-1]
        return {name: table[name] for name in names}
    return dict(enumerate(table.T)) if table.ndim == 2 else {0: table}
