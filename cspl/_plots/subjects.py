"""The rows that a user passes to a plot. A fit holds none of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cspl._data.rows import Response, Rows
from cspl._errors import DataError
from cspl._formula import Extras
from cspl._formula.evaluation import Evaluation
from cspl._sources.tables import read_frame
from cspl._terms.validated import at_fitted_accuracy
from cspl._types import Floats, Mask

if TYPE_CHECKING:
    from cspl._formula import Frame
    from cspl._formula.column import Column

_WEIGHTS = "<weights>"


@dataclass(frozen=True, eq=False, slots=True)
class Subjects:
    """The complete rows that stand for somebody, as given and as encoded."""

    frame: Frame
    rows: Rows
    given: Frame  # with the rows that were dropped
    beside: dict[str, Any]  # the response and the weights, as far as they came apart from it
    source: Any = None  # the table or the path, with all its columns

    @property
    def weights(self) -> Floats:
        """Each row's frequency weight times its sampling weight."""
        given = [w for w in (self.rows.weights, self.rows.sampling_weights) if w is not None]
        return np.prod([np.ones(len(self.rows)), *given], axis=0)

    @property
    def sizes(self) -> Floats:
        """How many subjects each row stands for. One with several rows counts in its first."""
        counts = self.rows.response.head_counts()
        return self.weights if counts is None else self.weights * counts

    def changes(self, name: str) -> bool:
        """Whether a column changes within some subject."""
        return self.rows.response.changes(self.frame[name].values)

    def initial(self, name: str) -> Column:
        """A column, with each subject's first value in all of its rows."""
        response: Any = self.rows.response
        if not response.group_argument:
            return self.frame[name]
        return self.frame[name].take(response.first_rows[response.subject_numbers()])

    def seen_in(self, stratum: int | None) -> Mask:
        """One stratum's rows, or all, without any that have no finite time."""
        strata, is_seen = (
            self.rows.covariates.strata,
            np.asarray(np.isfinite(self.rows.response.times).any(0)),
        )
        return is_seen if strata is None or stratum is None else is_seen & (strata == stratum)

    def times(self, stratum: int | None) -> Floats:
        """The times at which one stratum's subjects were seen, or all."""
        times = np.concatenate(self.rows.response.take(self.seen_in(stratum)).times)
        return times[np.isfinite(times)]

    def typical(self, column: str) -> Any:
        """The commonest label of a column, or its median number."""
        values = self.frame.column(column)
        distinct, codes = np.unique(
            values.astype(str) if values.dtype == object else values, return_inverse=True
        )
        sizes = np.bincount(codes, self.sizes)
        middle = np.searchsorted(sizes.cumsum(), sizes.sum() / 2)
        return distinct[sizes.argmax() if values.dtype == object else middle].item()


def subjects_of(
    fit: Any, data: Any, response: Any = None, weights: Any = None, also: Sequence[str] = ()
) -> Subjects | None:
    """Encode the rows as the fit did, or return None if none were given."""
    if isinstance(data, Subjects):  # a report reads them once for all its plots
        return data
    if data is None and response is None:
        return None
    encoder, is_from_arrays = fit._encoder, fit._formula_encoder is None
    if is_from_arrays != isinstance(response, Response):
        raise ValueError(
            "A plot of a fit from fit_arrays needs response= beside data=, and a plot of a "
            "formula's fit takes data= alone."
        )
    if weights is None:
        sample = fit._estimate.sample
        extras = Extras(sample.weights_column or None, sample.survey_column or None)
    else:
        extras = Extras(weights if isinstance(weights, str) else _WEIGHTS)
    columns = encoder.formula.covariate_columns if is_from_arrays else encoder.formula.columns
    if data is None:
        data = {"time": np.zeros(len(response))}  # sets the number of rows
    needed = [
        name for name in dict.fromkeys([*columns, *extras.columns, *also]) if name != _WEIGHTS
    ]
    frame = read_frame(encoder, data, needed)
    if extras.weights == _WEIGHTS:
        frame = frame.with_column(_WEIGHTS, weights)
    if is_from_arrays:
        rows, kept = encoder.rows_with(response, frame, extras.weights)
    else:
        rows, kept = encoder.rows(frame, extras), encoder.kept(frame, extras)
    if not len(rows):
        raise DataError("The data has no complete rows to plot.")
    rows = at_fitted_accuracy(rows, fit._estimate.basis.terms, fit._estimate.coefficients)
    beside = {"response": response, "weights": weights}
    filled = Evaluation(frame)
    if rows.response.group_argument:
        whole = response if is_from_arrays else encoder.response(frame)
        filled.fill_gaps([*encoder.formula.covariate_columns, *also], whole)
    return Subjects(
        filled.frame.take(kept),
        rows,
        frame,
        {k: v for k, v in beside.items() if v is not None},
        data,
    )
