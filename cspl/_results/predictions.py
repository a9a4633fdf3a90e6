"""Curves and predictions, shared by a fit and its bootstrap."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._model.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd

    from cspl._formula import Encoder
    from cspl._inference.bands import Bands


def _is_dask_frame(data: Any) -> bool:
    if "dask.dataframe" not in sys.modules:
        return False
    from cspl._sources.dask import is_dask_frame

    return is_dask_frame(data)


class Predictions:
    """An immutable estimate, with the encoder that turns new data into its covariates."""

    _estimate: Estimate
    _formula_encoder: Encoder | None

    def __init__(self, estimate: Estimate, encoder: Encoder | None) -> None:
        self.__setstate__({"_estimate": estimate, "_formula_encoder": encoder})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        estimate, basis = self._estimate, self._estimate.basis
        arrays = [estimate.coefficients, estimate.information, estimate.inverse]
        arrays += [estimate.covariance, estimate.linear_covariance]
        arrays += [spline.breaks for spline in basis.splines] + [t.centres for t in basis.terms]
        arrays += [estimate.free_alpha.covariance] if estimate.free_alpha else []
        arrays += [] if estimate.flat is None else [estimate.flat]
        arrays += [value for value in state.values() if isinstance(value, np.ndarray)]
        for array in arrays:
            array.setflags(write=False)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable.")

    @property
    def _encoder(self) -> Encoder:
        from cspl._formula import Encoder

        return self._formula_encoder or Encoder.for_arrays(self._estimate.basis.terms)

    def _bands(self, level: float) -> Bands:
        from cspl._inference.bands import WaldBands
        from cspl._inference.format_1 import Format1Bands

        kind = WaldBands if self._estimate.allows_for_smoothing else Format1Bands
        return kind(self._estimate, level)

    def _lazily(self, method: Callable[..., Any], data: Any, optional: Sequence[str]) -> Any:
        from cspl._sources.dask import lazy_predictions
        from cspl._sources.tables import has_column

        columns = [*self._encoder.formula.covariate_columns]
        columns += [name for name in optional if name not in columns and has_column(data, name)]
        return lazy_predictions(method, data, columns)

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "cdf",
        level: float = 0.95,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Predict the distribution of the event time for each row of the data.

        Parameters
        ----------
        data : table or path, optional
            The covariates; ``z1, ...`` and ``w1, ...`` for a fit from `fit_arrays`. A model
            without covariates needs none. A Dask frame gives a lazy Dask frame.
        times : float or array_like, optional
            The times for every row. By default, each row's own if the data has the inspection
            time's column, and otherwise 100 times over the fitted range.
        kind : {"cdf", "survival", "hazard", "cumulative_hazard", "link"}, default "cdf"
            "cdf" is the prevalence F(t), and "link" is g{F(t)}.
        level : float, default 0.95
            The confidence level.
        simultaneous : bool, default False
            Whether each row's band holds at all of its times together.

        Returns
        -------
        pandas.DataFrame
            Columns ``row`` (the position, from 0), ``time``, ``estimate``, ``lower`` and
            ``upper``, by row and then time. A row with a missing value gets NaN.

        Warns
        -----
        ExtrapolationWarning
            If a time or a smooth's variable lies beyond the fitted data.
        """
        from cspl._model.quantities import KINDS
        from cspl._results import newdata, tables
        from cspl._sources.tables import read_frame

        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}; got {kind!r}.")
        bands, encoder = self._bands(level), self._encoder
        points = None if times is None else newdata.checked_points(times, "times")
        own = None
        if times is None and "time" in self._estimate.sample.response.arguments:
            own = newdata.response_argument(encoder, "time")
        optional = () if own is None else tuple(own.columns())
        if _is_dask_frame(data):
            options = {"kind": kind, "level": level, "simultaneous": simultaneous}
            method = functools.partial(self.predict, times=points, **options)  # type: ignore[arg-type]
            return self._lazily(method, data, optional)
        frame = read_frame(encoder, data, encoder.formula.covariate_columns, optional)
        when = own if points is None else points
        return tables.prediction_table(bands, encoder, frame, when, kind, simultaneous)

    def transformation(
        self,
        at: Any = None,
        level: float = 0.95,
        *,
        stratum: Any = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The baseline eta(t): g{F(t)} with every linear covariate and smooth effect at 0.

        Parameters
        ----------
        at : float or array_like, optional
            Times, in the data's units. By default, 100 over the fitted range.
        level : float, default 0.95
            The confidence level.
        stratum : optional
            One stratum's level. By default, all.
        simultaneous : bool, default False
            Whether each curve's band holds at all of its points together.

        Returns
        -------
        pandas.DataFrame
            Columns ``x``, ``estimate``, ``lower`` and ``upper``, after ``stratum`` if there are
            several curves.
        """
        from cspl._results.tables import transformation_table

        return transformation_table(self._bands(level), at, stratum, simultaneous)

    def smooth(
        self, name: str, at: Any = None, level: float = 0.95, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """A smooth effect on the link scale. It sums to zero over the fitted sample.

        Parameters
        ----------
        name : str
            Such as ``"bmi"`` or ``"s(bmi)"``, or ``"s(bmi):sex[male]"`` for one level's curve.
        at : float or array_like, optional
            Values of the smooth's argument. By default, 100 over the fitted range.
        level : float, default 0.95
            The confidence level.
        simultaneous : bool, default False
            Whether each curve's band holds at all of its points together.

        Returns
        -------
        pandas.DataFrame
            Columns ``x``, ``estimate``, ``lower`` and ``upper``, after ``level`` if there are
            several curves.
        """
        from cspl._results.tables import smooth_table

        return smooth_table(self._bands(level), name, at, simultaneous)

    def quantile(self, data: Any = None, q: Any = 0.5, level: float = 0.95) -> pd.DataFrame:
        """The time at which each row's F reaches q, such as the median age at onset.

        Quantiles are not extrapolated: ``inf`` means after the last observed time, and ``-inf``
        before the first. The interval holds the times whose pointwise band for F covers q.

        Parameters
        ----------
        data : table or path, optional
            The covariates, as for `predict`.
        q : float or array_like, default 0.5
            Probabilities between 0 and 1.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``row``, ``q``, ``estimate``, ``lower``, ``upper`` and ``reached``, which
            says whether F crosses q within the observed times.
        """
        from cspl._results import newdata, tables
        from cspl._sources.tables import read_frame

        bands, encoder, points = self._bands(level), self._encoder, newdata.checked_points(q, "q")
        if not ((points > 0) & (points < 1)).all():
            raise ValueError(f"q must lie between 0 and 1, such as 0.5 for the median; got {q!r}.")
        if _is_dask_frame(data):
            return self._lazily(functools.partial(self.quantile, q=points, level=level), data, ())
        frame = read_frame(encoder, data, encoder.formula.covariate_columns)
        return tables.quantile_table(bands, encoder, frame, points)

    def standardize(
        self,
        data: Any,
        times: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        versus: Mapping[str, Any] | None = None,
        weights: Any = None,
        population: Any = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The cohort's average F(t) with some covariates set for everybody, or a difference.

        By default the intervals condition on the rows and weights of `data`: they carry the
        uncertainty of the fit, but not that of the cohort's mix of covariates.

        Parameters
        ----------
        data : table or path
            The cohort. Incomplete rows are left out with a warning.
        times : float or array_like, optional
            By default, 100 times over the fitted range.
        at : mapping, optional
            The value that everybody gets, by column. Other columns stay as observed.
        versus : mapping, optional
            A second choice, whose average is subtracted. ``{}`` is the cohort as observed.
        weights : str or array_like, optional
            Frequency or survey weights. By default, the product of the fit's weights and trials
            columns, as far as the data has them. Give 1 to weigh all rows alike.
        population : bool, str, array_like or Survey, default False
            Take the cohort as a sample, and give intervals for the population that it came from.
            True means that it was drawn as the fit's data were, and reads the same cluster or
            design columns. Otherwise give its own clusters or `Survey`.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``time``, ``estimate``, ``lower`` and ``upper``.
        """
        from cspl._results import newdata, tables
        from cspl._results.cohort import read_cohort

        bands, encoder = self._bands(level), self._encoder
        points = None if times is None else newdata.checked_points(times, "times")
        choices = [newdata.checked_choice(encoder, {} if at is None else at, "at")]
        choices += [] if versus is None else [newdata.checked_choice(encoder, versus, "versus")]
        needed = [c for c in encoder.formula.covariate_columns if any(c not in x for x in choices)]
        cohort = read_cohort(encoder, self._estimate, data, needed, weights, population)
        frames = [newdata.with_choice(cohort.frame, choice) for choice in choices]
        return tables.standardized_table(bands, encoder, frames, cohort, points, level)

    def plot(self, kind: str = "terms", **options: Any) -> Any:
        """Draw the fit with matplotlib, which comes with the ``plot`` extra.

        Parameters
        ----------
        kind : str, default "terms"
            What to draw; "terms" is eta and each smooth with their bands.
        **options
            The options of that kind of plot.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
        """
        from cspl._plots import draw

        return draw(self, kind, **options)
