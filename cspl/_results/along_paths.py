"""Read new data whose rows, given their ids and times, make paths of covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cspl._data.rows import Covariates
from cspl._errors import refuse_rows
from cspl._formula import Encoder, Frame
from cspl._formula.keys import column_keys
from cspl._likelihoods.follow_up import Timeline
from cspl._model.paths import OnPaths, Steps
from cspl._results.newdata import evaluated
from cspl._terms.basis import Basis
from cspl._types import Floats, Mask


@dataclass(frozen=True, eq=False)
class PathRows:
    """Each row's covariates hold from its start until the subject's next row."""

    encoder: Encoder
    ids: np.ndarray
    starts: Floats  # NaN where a row lacks its id or its time

    @classmethod
    def of(cls, encoder: Encoder, frame: Frame) -> PathRows | None:
        """None, unless the response has subjects and the frame has their columns."""
        columns = encoder.formula.path_columns
        if not (columns and len(frame) and all(name in frame for name in columns)):
            return None
        starts = evaluated(frame, start := encoder.formula.path_start)
        assert start is not None and starts is not None
        refuse_rows(np.isposinf(starts), f"The time '{start.text}' is infinite")
        ids = frame[columns[0]]
        return cls(encoder, column_keys(ids), np.where(ids.missing(), np.nan, starts))

    @property
    def is_first(self) -> Mask:
        """The row that stands for each subject, and those that belong to none."""
        line, is_first = Timeline.of(self.ids, self.starts), np.isnan(self.starts)
        is_first[line.rows(line.edges[:-1])] = True
        return is_first

    def covariates(self, frame: Frame) -> tuple[Covariates, Mask]:
        """As `Encoder.covariates`, with gaps filled from the subject's other rows."""
        line, is_lost, held = Timeline.of(self.ids, self.starts), np.isnan(self.starts), {}
        for name in self.encoder.formula.covariate_columns:
            if (gaps := frame[name].missing()).any():
                held[name] = frame[name].take(line.sources(gaps | is_lost))
        covariates, complete = self.encoder.covariates(replace(frame, held={**frame.held, **held}))
        placed = np.flatnonzero(~is_lost[complete])
        return covariates.take(placed, placed.size), complete & ~is_lost

    def subjects(
        self, basis: Basis, covariates: Covariates, complete: Mask, kept: Mask, given: Floats | None
    ) -> OnPaths:
        """The kept rows, each on the path that its subject's complete rows make."""
        starts, name = self.starts[complete], self.encoder.formula.path_columns[0]
        line, is_faulty = Timeline.of(self.ids[complete], starts), np.zeros_like(complete)
        is_faulty[complete] = line.unsorted(line.repeats(starts))
        refuse_rows(is_faulty, f"Two rows of one '{name}' start at the same time")
        if covariates.strata is not None:
            is_faulty[complete] = line.unsorted(line.steps(covariates.strata))
            refuse_rows(is_faulty, f"The stratum changes within one '{name}'")
        rows, steps = np.flatnonzero(kept[complete]), Steps.of(basis, line, starts, covariates)
        own = covariates.take(rows, rows.size)
        return OnPaths(basis, own, steps, line.numbers()[rows], given=given)
