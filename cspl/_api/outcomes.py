"""Fit outcomes that differ only in their events on one design, built once."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cspl._api.batches import Stages
from cspl._api.engine import Notice, finish, fit_study, notices
from cspl._api.revisits import glimpse_of
from cspl._api.study import Study, extras_of, role_names, study_of_frame
from cspl._data.blocks import Block
from cspl._data.census import Census
from cspl._data.partitions import InMemory, Partitions
from cspl._data.rows import Rows
from cspl._fitting.problem import Problem, build_problem, take_census, totals_and_sample
from cspl._fitting.solve import solve
from cspl._formula import Formula, Frame
from cspl._formula.evaluation import Evaluation, Selection, quiet_arithmetic, select
from cspl._formula.midpoints import band_labels, with_bands
from cspl._formula.origins import with_centred
from cspl._formula.signs import signs_of
from cspl._model.estimate import Estimate
from cspl._options import Options
from cspl._results.result import Result
from cspl._types import Mask

_DESIGNS_KEPT = 3  # one for each pattern of missing outcomes; each is as large as the data
_CATCHING = threading.Lock()  # `catch_warnings` changes the state of the whole process


def family_of(formula: Formula) -> Hashable:
    """What formulas must have in common to share a design."""
    if "status" not in dict(formula.arguments):  # any other argument would move the knots
        return formula.text
    if formula.grouped_by:  # its rows may be reordered, and its events decide which count
        return formula.text
    return formula.rhs, tuple((key, e.text) for key, e in formula.arguments if key != "status")


@dataclass(eq=False, slots=True)
class _Prepared:
    """The work done for the first outcome that had these complete rows."""

    kept: Mask | None
    study: Study
    remarks: list[Notice]  # on the covariates
    problems: dict[bool, Problem] = field(default_factory=dict)  # by whether time is logged


class Family:
    """Fits formulas of one family to one set of rows, each exactly as `fit` would."""

    def __init__(self, options: Options, survey_frame: Frame | None) -> None:
        self._options, self._survey_frame = options, survey_frame
        self._prepared: list[_Prepared] = []

    def fit_alone(self, formula: Formula, frame: Frame) -> Stages[tuple[Result, list[Notice]]]:
        """A fit and its warnings, with nothing kept for another."""
        options, (study, remarks) = self._options, self._encode(formula, frame)
        yield
        if _events_choose_knots(options):
            return _reported(fit_study(study, options).estimate, study, remarks)
        blocks, census = take_census(study.rows, study.terms, options)
        yield
        problem = build_problem(blocks, census, study.terms, options)
        yield
        solution = solve(problem, options)
        yield
        estimate = finish(study, blocks, problem, solution, options).estimate
        yield
        return _reported(estimate, study, remarks)

    def fit(self, formula: Formula, frame: Frame) -> tuple[Result, list[Notice]]:
        """A fit and its warnings, on an earlier outcome's design if the same rows are complete."""
        options, formula = self._options, with_bands(formula, band_labels(frame, formula))
        with quiet_arithmetic():
            extras = extras_of(role_names(options))
            chosen = select(Evaluation(frame), formula, extras, options.missing)
        prepared = next((p for p in self._prepared if _same_rows(p.kept, chosen.kept)), None)
        if prepared is None:
            prepared = _Prepared(chosen.kept, *self._encode(formula, frame))
            self._prepared = [prepared, *self._prepared][:_DESIGNS_KEPT]
            study = prepared.study
        else:
            study = _with_response(prepared.study, formula, frame, chosen, options)
        if _events_choose_knots(options):
            return _reported(fit_study(study, options).estimate, study, prepared.remarks)
        blocks, census = take_census(study.rows, study.terms, options)
        if census.log_time in prepared.problems:
            problem = _with_events(prepared.problems[census.log_time], blocks, census, options)
        else:
            problem = prepared.problems[census.log_time] = build_problem(
                blocks, census, study.terms, options
            )
        estimate = finish(study, blocks, problem, solve(problem, options), options).estimate
        return _reported(estimate, study, prepared.remarks)

    def _encode(self, formula: Formula, frame: Frame) -> tuple[Study, list[Notice]]:
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            study = study_of_frame(formula, frame, self._options)
        if self._survey_frame is not None:
            study = replace(study, frames=InMemory([self._survey_frame]))
        return study, [(str(warning.message), warning.category) for warning in caught]


def _events_choose_knots(options: Options) -> bool:
    return options.method == "unpenalized" and options.knots is None


def _reported(
    estimate: Estimate, study: Study, remarks: list[Notice]
) -> tuple[Result, list[Notice]]:
    return Result(estimate, study.encoder), remarks + notices(estimate)


def _same_rows(first: Mask | None, second: Mask | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)


def _parts(partitions: Partitions) -> list[Any]:
    assert isinstance(partitions, InMemory)
    return partitions.parts


def _with_response(
    study: Study, formula: Formula, frame: Frame, chosen: Selection, options: Options
) -> Study:
    response = chosen.response if chosen.kept is None else chosen.response.take(chosen.kept)
    parts: list[Rows] = [
        replace(rows, response=response.take(slice(rows.start, rows.start + len(rows))))
        for rows in _parts(study.rows)
    ]
    assert study.encoder is not None
    encoder = replace(study.encoder, formula=with_centred(formula, study.encoder.formula.centred))
    return replace(
        study,
        rows=InMemory(parts, options.workers),
        glimpse=glimpse_of(encoder, frame, extras_of(study.roles)),
        counts=chosen.counts.with_signs(signs_of(frame, formula, chosen)),
        encoder=encoder,
    )


def _with_events(problem: Problem, fresh: Partitions, census: Census, options: Options) -> Problem:
    pairs = map(_block_with_events, _parts(problem.blocks), _parts(fresh))
    blocks = InMemory(pairs, options.workers)
    design = replace(problem.design, likelihood=type(problem.design.likelihood)(census))
    return Problem(design, blocks, options.link, totals_and_sample(blocks, census.n_rows)[1])


def _block_with_events(block: Block, fresh: Block) -> Block:
    """Rows with a status make one segment, or none."""
    pairs = zip(block.segments, fresh.segments, strict=True)
    return replace(block, segments=tuple(replace(own, events=new.events) for own, new in pairs))
