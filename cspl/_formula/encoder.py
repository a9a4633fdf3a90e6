"""Turn frames into rows, in the same way for every partition and for prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cspl._data.columns import listed, take
from cspl._data.fields import Fields
from cspl._data.rows import Covariates, Response, RowCounts, Rows, union
from cspl._errors import DataError, refuse_rows
from cspl._formula.column import Column, Level, combinations
from cspl._formula.evaluation import Evaluation, Extras, Selection, quiet_arithmetic, select
from cspl._formula.expressions import Expr
from cspl._formula.formula import Formula, Smooth, Variable, column_variable
from cspl._formula.frame import Frame
from cspl._formula.keys import column_keys
from cspl._formula.layout import Labels, Part, Product, array_terms, call_columns, lay_out
from cspl._formula.midpoints import band_labels, with_bands, with_completed
from cspl._formula.moments import Recurrence
from cspl._formula.origins import far_from_zero, with_centred
from cspl._formula.parameters import declared_by, restored_parameters, saved_parameters
from cspl._formula.parser import parse
from cspl._formula.scanning import Scan, summarise
from cspl._io.options import ReadOptions
from cspl._likelihoods.current_status import CurrentStatus
from cspl._limits import MAX_COEFFICIENTS, MAX_LEVELS
from cspl._terms.term import Terms
from cspl._types import Codes, Floats, Mask

Levels = tuple[Level, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Encoder:
    """A formula with the levels and moments of the data that it was fitted to."""

    formula: Formula
    terms: Terms
    levels: Mapping[str, Levels]  # of the variables that are factors, by name
    strata: tuple[Levels, ...]
    states: Mapping[str, Recurrence]  # of center(), scale() and poly(), by text
    _products: tuple[Product, ...]
    _is_for_arrays: bool = False
    read: Mapping[str, Any] | None = None  # the options with which the data's file was read
    labels: Mapping[str, str] = field(default_factory=dict)  # what tables call some columns

    @classmethod
    def from_scan(cls, formula: Formula, scan: Scan) -> Encoder:
        """The encoder for data whose partitions' scans add up to `scan`."""
        scan.counts.require_rows()
        for tally in scan.tallies.values():
            tally.refuse_misread_numbers()
        for variable in formula.variables if scan.tallies else ():
            if variable.expr in scan.tallies:
                scan.tallies[variable.expr].refuse_identifier(scan.subjects)
        levels = {
            v.name: scan.tallies[v.expr].ordered(v)
            for v in formula.variables
            if v.is_factor or (v.may_be_factor and scan.kinds.get(v.expr.text) == "text")
        }
        states = {expr.text: scan.moments[expr.text].recurrence() for expr in formula.transforms}
        for expr in formula.transforms:
            if not states[expr.text].suffices(expr.op, expr.value):
                raise DataError(f"'{expr.text}' needs at least {expr.value + 1} distinct values.")
        return _encoder(formula, levels, scan.ordered_strata(formula.strata), states)

    @classmethod
    def for_arrays(cls, terms: Terms) -> Encoder:
        """The encoder of a model whose terms are plain numeric columns."""
        variables = [column_variable(name) for name in terms.linear]
        curved = [column_variable(str(term.variable)) for term in terms.curved[1:]]
        smooths = tuple(Smooth(f"s({variable.code})", variable.expr) for variable in curved)
        lhs = "current_status(time, status)"
        rhs = " + ".join([v.code for v in variables] + [s.code for s in smooths]) or "1"
        arguments = tuple((name, Expr("column", name)) for name in ("time", "status"))
        linear = tuple((variable,) for variable in variables)
        formula = Formula(
            f"{lhs} ~ {rhs}",
            lhs,
            CurrentStatus,
            arguments,
            linear,
            smooths,
            (),
            declared=declared_by(terms),
        )
        products = tuple(Product((Part(v, (v.name,)),), (v.name,), False) for v in variables)
        return cls(formula, terms, {}, (), {}, products, True)

    def rows(self, frame: Frame, extras: Extras, start: int = 0) -> Rows:
        """The complete rows that have a positive weight and positive trials."""
        with quiet_arithmetic():
            values = Evaluation(frame)
            return self._rows(values, extras, select(values, self.formula, extras, "drop"), start)

    def rows_with(self, response: Response, frame: Frame, name: str | None) -> tuple[Rows, Mask]:
        """`rows` and `kept` for a response that is given apart, and the named weights."""
        if len(frame) != len(response):
            raise DataError(
                f"The data has {len(frame):,} rows, but the response {len(response):,}."
            )
        with quiet_arithmetic():
            values, extras = Evaluation(frame), Extras(name)
            chosen = select(values, self.formula, extras, "drop", response)
            return self._rows(values, extras, chosen, 0), _as_mask(values)

    def kept(self, frame: Frame, extras: Extras) -> Mask:
        """Which rows `rows` keeps."""
        with quiet_arithmetic():
            select(values := Evaluation(frame), self.formula, extras, "drop")
        return _as_mask(values)

    def response(self, frame: Frame) -> Response:
        """The response of every row, complete or not."""
        with quiet_arithmetic():
            return Evaluation(frame).response(self.formula)

    def covariates(self, frame: Frame) -> tuple[Covariates, Mask]:
        """The covariates of the rows that have them all, and which rows those are."""
        with quiet_arithmetic():
            values = Evaluation(frame)
            gaps = union(map(values.missing, self.formula.covariate_columns))
            values.kept = None if gaps is None else ~gaps
            return self._covariates(values), _as_mask(values)

    def _covariates(self, values: Evaluation) -> Covariates:
        values.levels, values.states = self.levels, self.states
        formula, products = self.formula, self._products
        dense = tuple([c for own in products if not own.is_coded for c in own.columns(values)])
        coded = [(own.codes(values),) for own in products if own.is_coded]
        smooths = [(values.finite(s.expr), s.by and values.codes(s.by)) for s in formula.smooths]
        calls = [call_columns(call, values) for call in formula.calls]
        calls += [()] * (bool(formula.random) + len(formula.declared))
        strata = (self._stratum_codes(values) if self.strata else None,)
        columns = (strata, *smooths, *calls, *coded, *([dense] if dense else ()))  # as in `lay_out`
        everyone = Covariates(len(values.frame), columns)
        if values.kept is None:
            return everyone
        rows = np.flatnonzero(values.kept)
        return everyone.take(rows, rows.size)

    def _stratum_codes(self, values: Evaluation) -> Codes:
        factors = []
        for variable, used in zip(self.formula.strata, zip(*self.strata, strict=True), strict=True):
            known = tuple(dict.fromkeys(used))
            codes = values.factor(variable.expr).recoded(known, variable.expr.text)
            factors.append(Column(codes, "category", known))
        if len(factors) == 1:
            return codes
        numbers, cells = combinations(factors)
        position = {stratum: code for code, stratum in enumerate(self.strata)}
        result = np.array([position.get(cell, -1) for cell in cells], dtype=np.int32)[numbers]
        if (unseen := (result < 0) & (codes >= 0)).any():
            refuse_rows(
                unseen,
                f"The fit has not seen the stratum '{_stratum_label(cells[numbers[unseen][0]])}'",
                f"The known strata are {listed(self.terms.baseline.levels)}.",
            )
        return result

    def _rows(self, values: Evaluation, extras: Extras, chosen: Selection, start: int) -> Rows:
        covariates = self._covariates(values)
        which = slice(None) if chosen.kept is None else np.flatnonzero(chosen.kept)
        widest = [values.frame[name].take(which) for name in self.formula.grouped_by[:1]]
        rows = Rows(
            chosen.response if chosen.kept is None else chosen.response.take(which),
            covariates,
            take(chosen.weights, which),
            take(chosen.sampling_weights, which),
            {name: values.frame[name].take(which).decoded() for name in extras.labels},
            start,
            column_keys(widest[0]) if widest else None,
        )
        if len(self.formula.grouped_by) > 1:  # a subject in two clusters may not stay in one block
            rows.response.check(rows)
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values from which `from_dict` rebuilds the encoder."""
        if not self._is_for_arrays:
            return {
                "formula": self.formula.text,
                **({"read": dict(self.read)} if self.read else {}),
                **({"labels": dict(self.labels)} if self.labels else {}),
                "levels": {name: list(levels) for name, levels in self.levels.items()},
                "strata": [list(stratum) for stratum in self.strata],
                "transforms": {
                    text: {"total": s.total, "centres": list(s.centres), "spreads": list(s.spreads)}
                    for text, s in self.states.items()
                },
                **(
                    {"completed": list(self.formula.completed)} if self.formula.band_columns else {}
                ),
                **({"centred": list(self.formula.centred)} if self.formula.centred else {}),
            }
        smooth = [expr.text for _, expr, *_ in self.formula.smooths]
        saved = {"linear": list(self.terms.linear), "smooth": smooth, "knots": [None] * len(smooth)}
        declared = saved_parameters(self.formula.declared)
        return saved | ({"parameters": declared} if declared else {})

    @classmethod
    def from_dict(cls, saved: Any) -> Encoder:
        """Rebuild an encoder, checking the formula and every value again."""
        _require(isinstance(saved, dict), "formula")
        if "formula" not in saved:
            return cls.for_arrays(_array_terms(saved))
        encoder = _saved_encoder(parse(saved["formula"]), saved)
        labels = saved.get("labels", {})
        is_text = isinstance(labels, dict) and all(isinstance(v, str) for v in labels.values())
        _require(is_text, "labels")
        read = ReadOptions.from_mapping(saved.get("read")).stated()
        return replace(encoder, read=read, labels=labels)


def encode(
    formula: Formula, frame: Frame, extras: Extras, missing: str, repeats: Floats | None = None
) -> tuple[Encoder, Rows, RowCounts]:
    """Scan and encode data that is in memory, evaluating everything once."""
    formula = with_bands(formula, band_labels(frame, formula))
    with quiet_arithmetic():
        values = Evaluation(frame, repeats)
        chosen = select(values, formula, extras, missing)
        found = summarise(values, formula, extras, chosen)
        if found.ranges and (far := far_from_zero(formula, found.ranges)):
            formula = with_centred(formula, far)
            found = summarise(values, formula, extras, chosen)
        encoder = Encoder.from_scan(formula, found)
        if frame.read or frame.labels:
            labels = {name: frame.labels[name] for name in formula.columns if name in frame.labels}
            encoder = replace(encoder, read=frame.read or None, labels=labels)
        return encoder, encoder._rows(values, extras, chosen, 0), found.counts


def _encoder(
    formula: Formula,
    levels: Mapping[str, Levels],
    strata: tuple[Levels, ...],
    states: Mapping[str, Recurrence],
) -> Encoder:
    factors = [variable for variable in formula.variables if variable.name in levels]
    labels = tuple((v.name, _labels(v, levels[v.name])) for v in factors)
    products, terms = lay_out(formula, labels, tuple(map(_stratum_label, strata)))
    return Encoder(formula, terms, levels, strata, states, products)


def _as_mask(values: Evaluation) -> Mask:
    return np.ones(len(values.frame), dtype=bool) if values.kept is None else values.kept


def _stratum_label(levels: Levels) -> str:
    return ":".join(map(str, levels))


def _labels(variable: Variable, levels: tuple[Level, ...]) -> Labels:
    if len(levels) < 2:
        raise DataError(
            f"The factor '{variable.name}' has only one level, {levels[0]!r}, in the rows used, "
            "so it is constant. Leave it out."
        )
    reference = levels[0] if variable.reference is None else variable.reference
    if reference not in levels:
        raise DataError(
            f"The reference {reference!r} of '{variable.name}' is not among the levels "
            f"in the rows used: {listed(levels)}."
        )
    return Labels(tuple(map(str, levels)), levels.index(reference))


def _require(condition: Any, what: str) -> None:
    """Raise unless a part of a saved model is sound."""
    if not condition:
        raise DataError(f"The saved model is damaged: its {what} cannot be used.")


def _is_numbers(items: Any) -> bool:
    """Whether this is a list of finite numbers."""
    return isinstance(items, list) and all(
        type(item) in (int, float) and abs(item) < 1e308 for item in items
    )


def _is_levels(items: Any) -> bool:
    return isinstance(items, list) and all(
        isinstance(item, str | int) or (isinstance(item, float) and math.isfinite(item))
        for item in items
    )


def _is_distinct(items: list[Any]) -> bool:
    return 0 < len(items) == len(set(items)) <= MAX_LEVELS


def _saved_encoder(formula: Formula, saved: Mapping[str, Any]) -> Encoder:
    """Read `Encoder.to_dict`, trusting nothing."""
    if formula.band_columns:
        completed: Any = saved.get("completed")
        _require(_is_levels(completed) and set(completed) <= set(formula.band_columns), "bands")
        formula = with_completed(formula, completed)
    centred: Any = saved.get("centred", [])
    _require(_is_levels(centred) and {v.name for v in formula.movable} >= set(centred), "centres")
    formula = with_centred(formula, centred)
    levels: Any = saved.get("levels")
    _require(isinstance(levels, dict), "factor levels")
    needed = {variable.name for variable in formula.variables if variable.is_factor}
    allowed = {variable.name for variable in formula.variables if variable.may_be_factor}
    _require(needed <= levels.keys() <= allowed, "factor levels")
    _require(all(_is_levels(x) and _is_distinct(x) for x in levels.values()), "factor levels")

    strata: Any = saved.get("strata")
    _require(isinstance(strata, list), "strata")
    _require(all(_is_levels(s) and len(s) == len(formula.strata) for s in strata), "strata")
    strata = [tuple(stratum) for stratum in strata]
    _require(_is_distinct(strata) if formula.strata else not strata, "strata")

    states: Any = saved.get("transforms")
    texts = {expr.text for expr in formula.transforms}
    _require(isinstance(states, dict) and states.keys() == texts, "transforms")
    return _encoder(
        formula,
        {name: tuple(items) for name, items in levels.items()},
        tuple(strata),
        {expr.text: _read_state(states[expr.text], expr) for expr in formula.transforms},
    )


def _read_state(saved: Any, transform: Expr) -> Recurrence:
    what = f"record of '{transform.text}'"
    _require(isinstance(saved, dict), what)
    total, centres, spreads = (saved.get(key) for key in Recurrence._fields)
    _require(_is_numbers([total]) and _is_numbers(centres) and _is_numbers(spreads), what)
    state = Recurrence(float(total), tuple(map(float, centres)), tuple(map(float, spreads)))
    _require(len(centres) == len(spreads) + 1 and min([total, *spreads]) > 0, what)
    _require(state.suffices(transform.op, transform.value), what)
    return state


def _array_terms(saved: Any) -> Terms:
    linear, smooth, knots = (saved.get(key) for key in ("linear", "smooth", "knots"))
    for names in (linear, smooth):
        _require(isinstance(names, list) and all(isinstance(n, str) for n in names), "column names")
        _require(len(set(names)) == len(names) <= MAX_COEFFICIENTS, "column names")
    _require(isinstance(knots, list) and len(knots) == len(smooth), "knots")
    _require(
        all(k is None or (type(k) is int and k >= 0) or _is_numbers(k) for k in knots), "knots"
    )
    declared = (
        restored_parameters(Fields(saved).section("parameters")) if "parameters" in saved else ()
    )
    return array_terms(tuple(linear), tuple(smooth), declared)
