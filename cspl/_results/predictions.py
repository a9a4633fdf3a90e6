"""Curves and predictions, shared by a fit and its bootstrap."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._formula import Encoder
from cspl._inference.bands import WaldBands
from cspl._inference.format_1 import Format1Bands
from cspl._model import pickles
from cspl._model.estimate import Estimate
from cspl._model.quantities import KINDS
from cspl._plots import draw
from cspl._results import newdata
from cspl._results.cohort import read_cohort
from cspl._sources.dask import OnDask, is_dask_frame, lazy_predictions
from cspl._sources.groups import require_whole_groups
from cspl._sources.tables import has_column, read_frame
from cspl._terms.random_intercept import predicting

if TYPE_CHECKING:
    import pandas as pd

    from cspl._formula import Encoder
    from cspl._inference.bands import Bands


class Predictions:
    """An immutable estimate, with the encoder that turns new data into its covariates."""

    _estimate: Estimate
    _formula_encoder: Encoder | None

    def __init__(self, estimate: Estimate, encoder: Encoder | None) -> None:
        self._hold({"_estimate": estimate, "_formula_encoder": encoder})

    def __getstate__(self) -> dict[str, Any]:
        return pickles.state_of(self._estimate, self._formula_encoder)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Predictions.__init__(self, *pickles.fit_of(state))

    def _hold(self, state: dict[str, Any]) -> None:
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
        return self._formula_encoder or Encoder.for_arrays(self._estimate.basis.terms)

    def _bands(self, level: float) -> Bands:
        kind = WaldBands if self._estimate.allows_for_smoothing else Format1Bands
        return kind(self._estimate, level)

    def _bands_for(self, level: float, random: str) -> Bands:
        bands = self._bands(level)
        bands.estimate = replace(bands.estimate, basis=predicting(bands.estimate.basis, random))
        return bands

    def _columns(self, given: Any, choices: Sequence[Mapping[str, Any]] = ({},)) -> list[str]:
        """What the data must have, unless every choice sets it."""
        own = [
            c for c in self._encoder.formula.covariate_columns if any(c not in x for x in choices)
        ]
        return own + [given] * (isinstance(given, str) and given not in own)

    def _choices(self, at: Any, versus: Any) -> list[Mapping[str, Any]]:
        named = {"at": {} if at is None else at} | ({} if versus is None else {"versus": versus})
        return [newdata.checked_choice(self._encoder, own, name) for name, own in named.items()]

    def _lazily(
        self,
        method: Callable[..., Any],
        data: Any,
        needed: Sequence[str],
        optional: Sequence[str] = (),
        **options: Any,
    ) -> Any:
        if np.size(options["given"]) > 1:
            raise ValueError("With a Dask frame, given must be one time or a column's name.")
        columns, paths = list(needed), self._encoder.formula.path_columns
        if paths and all(has_column(data, name) for name in paths):
            require_whole_groups(OnDask.frames(data, paths[:1], is_pinned=False), paths[0])
            optional = list(dict.fromkeys([*optional, *paths]))
        columns += [name for name in optional if name not in columns and has_column(data, name)]
        return lazy_predictions(functools.partial(method, **options), data, columns)

    def predict(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "cdf",
        level: float = 0.95,
        *,
        given: Any = None,
        simultaneous: bool = False,
        random: str = "average",
        read: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Predict the distribution of the event time for each row of the data.

        Parameters
        ----------
        data : table or path, optional
            The covariates; ``z1, ...`` and ``w1, ...`` for a fit from `fit_arrays`. A model
            without covariates needs none. A Dask frame gives a lazy Dask frame. After a fit to
            `visits` or start-stop rows, rows with the same id and a time each make one path.
        times : float or array_like, optional
            The times for every row. By default, each row's own if the data has the inspection
            time's column, and otherwise 100 times over the fitted range.
        kind : {"cdf", "survival", "hazard", "cumulative_hazard", "link"}, default "cdf"
            "cdf", or "prevalence", is F(t), and "link" is g{F(t)}.
        level : float, default 0.95
            The confidence level.
        given : float, str or array_like, optional
            Condition on no event by this time: one for all rows, a column's name, or one for each.
        simultaneous : bool, default False
            Whether each row's band holds at all of its times together.
        random : {"average", "zero"}, default "average"
            With a random intercept: the average over clusters, or a cluster whose intercept is 0.
        read : mapping, optional
            How to read a file, where that differs from how the fit's was read.

        Returns
        -------
        pandas.DataFrame
            Columns ``row`` (the position, from 0), ``time``, ``estimate``, ``lower`` and
            ``upper``, by row and then time. A row with a missing value gets NaN.

        Warns
        -----
        ExtrapolationWarning
            If a time or a smooth's variable lies beyond the fitted data.

        Examples
        --------
        >>> data = cspl.datasets.load("menarche")
        >>> fit = cspl.fit("current_status(age, menarche, total) ~ 1", data, link="po")
        >>> fit.predict(times=[12, 14]).round(2)
           row  time  estimate  lower  upper
        0    0  12.0      0.16   0.15   0.21
        1    0  14.0      0.84   0.79   0.85
        """
        from cspl._results import tables

        kind = "cdf" if kind == "prevalence" else kind
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}; got {kind!r}.")
        bands, encoder = self._bands_for(level, random), self._encoder
        points = None if times is None else newdata.checked_points(times, "times")
        own = None
        if times is None and "time" in self._estimate.sample.response.arguments:
            own = newdata.response_argument(encoder, "time")
        optional = () if own is None else tuple(own.columns())
        given = newdata.checked_given(given)
        needed = self._columns(given)
        if is_dask_frame(data) and read is None:
            options = {"kind": kind, "level": level, "simultaneous": simultaneous, "given": given}
            options["random"] = random
            return self._lazily(self.predict, data, needed, optional, times=points, **options)
        frame = read_frame(encoder, data, needed, optional, read)
        when = own if points is None else points
        return tables.prediction_table(bands, encoder, frame, when, kind, simultaneous, given)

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

        Examples
        --------
        >>> data = cspl.datasets.load("menarche")
        >>> fit = cspl.fit("current_status(age, menarche, total) ~ 1", data, link="po")
        >>> fit.transformation(at=[12, 14]).round(1)
              x  estimate  lower  upper
        0  12.0      -1.6   -1.7   -1.3
        1  14.0       1.6    1.3    1.7
        """
        from cspl._results.tables import transformation_table

        return transformation_table(self._bands(level), at, stratum, simultaneous)

    def smooth(
        self, name: str, at: Any = None, level: float = 0.95, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """A smooth effect on the link scale. It sums to zero over the fitted sample.

        For ``tv(x)`` it is the whole effect beta(t) of one unit of x, at the times `at`.

        Parameters
        ----------
        name : str
            Such as ``"bmi"``, ``"s(bmi)"`` or ``"tv(sex)"``, or ``"s(bmi):sex[male]"`` for one
            level's curve.
        at : float or array_like, optional
            Values of the smooth's argument. By default, 100 over the fitted range. For
            ``"te(x, y)"``, pairs or a table; by default a grid, with NaN away from the data.
        level : float, default 0.95
            The confidence level.
        simultaneous : bool, default False
            Whether each curve's band holds at all of its points together.

        Returns
        -------
        pandas.DataFrame
            Columns ``x``, ``estimate``, ``lower`` and ``upper``, after ``level`` if there are
            several curves. A surface also has ``y``.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> fit = cspl.fit("current_status(age, diabetes) ~ sex + race + s(bmi)", data)
        >>> fit.smooth("s(bmi)", at=[22, 35]).round(1)
              x  estimate  lower  upper
        0  22.0      -0.3   -0.4   -0.2
        1  35.0       0.7    0.6    1.0
        """
        from cspl._results.tables import smooth_table

        return smooth_table(self._bands(level), name, at, simultaneous)

    def quantile(
        self,
        data: Any = None,
        q: Any = 0.5,
        level: float = 0.95,
        *,
        given: Any = None,
        random: str = "average",
        read: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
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
        given : float, str or array_like, optional
            Condition on no event by this time: one for all rows, a column's name, or one for each.
            The quantiles are still counted from time 0.
        random : {"average", "zero"}, default "average"
            With a random intercept: the average over clusters, or a cluster whose intercept is 0.
        read : mapping, optional
            How to read a file, where that differs from how the fit's was read.

        Returns
        -------
        pandas.DataFrame
            Columns ``row``, ``q``, ``estimate``, ``lower``, ``upper`` and ``reached``, which
            says whether F crosses q within the observed times.

        Examples
        --------
        >>> data = cspl.datasets.load("menarche")
        >>> fit = cspl.fit("current_status(age, menarche, total) ~ 1", data, link="po")
        >>> fit.quantile().round(1)
           row    q  estimate  lower  upper  reached
        0    0  0.5      13.0   12.8   13.0     True
        """
        from cspl._results import tables

        bands, encoder = self._bands_for(level, random), self._encoder
        points = newdata.checked_points(q, "q")
        if not ((points > 0) & (points < 1)).all():
            raise ValueError(f"q must lie between 0 and 1, such as 0.5 for the median; got {q!r}.")
        given = newdata.checked_given(given)
        needed = self._columns(given)
        if is_dask_frame(data) and read is None:
            options = {"level": level, "given": given, "random": random}
            return self._lazily(self.quantile, data, needed, q=points, **options)
        frame = read_frame(encoder, data, needed, read=read)
        return tables.quantile_table(bands, encoder, frame, points, given)

    def restricted_mean(
        self,
        data: Any = None,
        horizon: Any = None,
        level: float = 0.95,
        *,
        given: Any = None,
        at: Mapping[str, Any] | None = None,
        versus: Mapping[str, Any] | None = None,
        average: bool = False,
        weights: Any = None,
        population: Any = False,
        random: str = "average",
        read: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The expected time without the event up to a horizon, or a difference of two.

        It is the integral of S(t) from 0 to the horizon (Royston and Parmar, "Restricted mean
        survival time: an alternative to the hazard ratio"). Given no event by t0, it is the
        integral of S(t) / S(t0) from t0.

        Parameters
        ----------
        data : table or path, optional
            The covariates, as for `predict`. None will do if `at` and `versus` set them all.
        horizon : float or array_like
            Where the integral ends.
        level : float, default 0.95
            The confidence level.
        given : float, str or array_like, optional
            Condition on no event by this time: one for all rows, a column's name, or one for each.
        at : mapping, optional
            The value that every row gets, by column.
        versus : mapping, optional
            A second choice, whose restricted mean is subtracted. ``{}`` is the rows as they are.
        average : bool, default False
            Give the mean over the rows, in place of each row's.
        weights, population : optional
            With `average`, as for `standardize`.
        random : {"average", "zero"}, default "average"
            With a random intercept: the average over clusters, or a cluster whose intercept is 0.
        read : mapping, optional
            How to read a file, where that differs from how the fit's was read.

        Returns
        -------
        pandas.DataFrame
            Columns ``row`` (unless averaged), ``horizon``, ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> fit = cspl.fit("current_status(age, diabetes) ~ sex + bmi", data)
        >>> fit.restricted_mean({"sex": "male", "bmi": 30}, horizon=80, given=50).round(1)
           row  horizon  estimate  lower  upper
        0    0     80.0      25.2   24.4   26.1
        """
        from cspl._results import tables

        bands, encoder = self._bands_for(level, random), self._encoder
        given = newdata.checked_given(given)
        points = newdata.checked_horizons(horizon, given, self._estimate.basis)
        choices, cohort = self._choices(at, versus), None
        needed = self._columns(given, choices)
        if average:
            cohort = read_cohort(encoder, self._estimate, data, needed, weights, population, read)
        elif weights is not None or population is not False:
            raise ValueError("weights and population belong to an average. Add average=True.")
        elif is_dask_frame(data) and read is None:
            options = {"level": level, "given": given, "at": at, "versus": versus, "random": random}
            return self._lazily(self.restricted_mean, data, needed, horizon=points, **options)
        frame = cohort.frame if cohort else read_frame(encoder, data, needed, read=read)
        frames = [newdata.with_choice(frame, choice) for choice in choices]
        return tables.restricted_mean_table(bands, encoder, frames, cohort, points, level, given)

    def standardize(
        self,
        data: Any,
        times: Any = None,
        *,
        given: Any = None,
        at: Mapping[str, Any] | None = None,
        versus: Mapping[str, Any] | None = None,
        weights: Any = None,
        population: Any = False,
        level: float = 0.95,
        random: str = "average",
        read: Mapping[str, Any] | None = None,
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
        given : float, str or array_like, optional
            Condition on no event by this time: one for all rows, a column's name, or one for each.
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
        random : {"average", "zero"}, default "average"
            With a random intercept: the average over clusters, or a cluster whose intercept is 0.
        read : mapping, optional
            How to read a file, where that differs from how the fit's was read.

        Returns
        -------
        pandas.DataFrame
            Columns ``time``, ``estimate``, ``lower`` and ``upper``.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> fit = cspl.fit("current_status(age, diabetes) ~ sex + race + s(bmi)", data)
        >>> fit.standardize(data, times=[60]).round(2)
           time  estimate  lower  upper
        0  60.0      0.18   0.16    0.2
        """
        from cspl._results import tables

        bands, encoder = self._bands_for(level, random), self._encoder
        points = None if times is None else newdata.checked_points(times, "times")
        choices, given = self._choices(at, versus), newdata.checked_given(given)
        needed = self._columns(given, choices)
        cohort = read_cohort(encoder, self._estimate, data, needed, weights, population, read)
        frames = [newdata.with_choice(cohort.frame, choice) for choice in choices]
        return tables.standardized_table(bands, encoder, frames, cohort, points, level, given)

    def plot(
        self,
        kind: str = "terms",
        *,
        data: Any = None,
        response: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        rug: bool = True,
        stratum: Any = None,
        name: str | None = None,
        at: Any = None,
        by: str | bool | None = None,
        times: Any = None,
        observed: bool = True,
        bins: int | None = None,
        weights: Any = None,
        terms: str | Iterable[str] | None = None,
        label: str | None = None,
        color: Any = None,
        ax: Any = None,
        figure: Any = None,
    ) -> Any:
        """Draw the fit with matplotlib, which comes with the ``plot`` extra.

        An option that the kind of plot has no use for is an error.

        Parameters
        ----------
        kind : str, default "terms"
            "terms" is eta and each smooth with their bands, and "transformation" and "smooth"
            are one of them. "prevalence" or "cdf", "survival", "hazard" and "cumulative_hazard"
            are predictions. "force" is the hazard by calendar time, with period(), at the ages in
            `times`. "forest" shows the linear coefficients, and "random_effects" the
            intercepts of the clusters in `data`.
        data : table or path, optional
            The fitted data, for the rug and for what was observed.
        response : CurrentStatus, Interval, StartStop or Visits, optional
            Beside `data`, for a fit from `fit_arrays`.
        level : float, default 0.95
            The confidence level.
        simultaneous : bool, default False
            Whether each band holds along its whole curve.
        rug : bool, default True
            Whether to mark the values in `data`, or the knots, under eta and the smooths.
        stratum : optional
            The one stratum that "transformation" shows.
        name : str, optional
            The term that "smooth" shows, if there are several.
        at : mapping or table, optional
            The covariates of predictions, with a curve for each row, or for each path.
        by : str or False, optional
            The column whose groups predictions compare. With `data` and without `at`, the default
            is the formula's first factor, and False takes everybody together.
        times : array_like, optional
            The times of predictions.
        observed : bool, default True
            Whether predictions with `data` are shown beside the estimates that use no model.
        bins : int, optional
            The number of points of observed prevalence.
        weights : str or array_like, optional
            The weights of the rows of `data`.
        terms : str or iterable of str, optional
            The terms of "forest", in order.
        label, color : optional
            For a single plot of curves; "forest" takes `color`.
        ax : matplotlib.axes.Axes, optional
            Where to draw any kind but "terms". Without it, over three groups get a panel each.
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw on.

        Returns
        -------
        matplotlib.figure.Figure or matplotlib.axes.Axes
            A figure for "terms", and otherwise the axes, or the first of the panels.

        Examples
        --------
        >>> data = cspl.datasets.load("nhanes")
        >>> fit = cspl.fit("current_status(age, diabetes) ~ sex + race + s(bmi)", data)
        >>> figure = fit.plot()
        """
        given, defaults = dict(locals()), Predictions.plot.__kwdefaults__ or {}
        return draw(self, kind, {k: given[k] for k in defaults if given[k] is not defaults[k]})
