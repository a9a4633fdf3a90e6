"""Rebuild a saved model. The kernels trust their input, so everything is checked before them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cspl._data.fields import Fields
from cspl._data.level_counts import read_counts
from cspl._data.rows import Response, RowCounts
from cspl._data.survey import SINGLE_PSU_RULES
from cspl._formula import Encoder
from cspl._likelihoods import RESPONSES
from cspl._limits import MAX_COEFFICIENTS, MAX_KNOTS
from cspl._links import MAX_ALPHA, Link
from cspl._model.cautions import Caution
from cspl._model.estimate import Estimate, Firth, FreeAlpha, Sample, Satterthwaite, Variance
from cspl._model.storage_writing import saved_order
from cspl._terms.ancillary import ancillaries
from cspl._terms.basis import Basis
from cspl._terms.constant import with_constant_hazard
from cspl._terms.term import Terms
from cspl._types import Floats, Indices

_ROUNDING = 1e-5


def read_model(model: Fields) -> tuple[Estimate, Encoder | None]:
    """The estimate, and the encoder unless the fit was to arrays."""
    encoder = Encoder.from_dict(model.raw("encoder"))
    has_formula = "formula" in model.raw("encoder")
    curves = model.sections("curves", len(encoder.terms.spline_names))
    basis = _basis(model, curves, encoder.terms)
    to_raw = saved_order(basis).argsort()

    def matrix(key: str) -> Floats:
        return model.symmetric(key, basis.size)[np.ix_(to_raw, to_raw)]

    coefficients, inverse = model.vector("coefficients", basis.size)[to_raw], matrix("inverse")
    etas = (coefficients[where] for where in basis.baseline.slices)
    model.require(all((np.diff(eta) >= 0).all() for eta in etas), "coefficients", "monotone in eta")
    kind = encoder.formula.response
    responses = {kind.name: kind} if has_formula else RESPONSES
    is_probit = model.is_null("alpha") and model.is_null("free_alpha")
    estimate = Estimate(
        basis=basis,
        link=Link.parse("probit" if is_probit else model.number("alpha", 0, MAX_ALPHA)),
        method=model.choice("method", "penalized", "published", "unpenalized"),
        penalty_order=model.whole("penalty_order", 1, 3),
        time_scale=model.choice(
            "time_scale", "auto", "log" if basis.baseline.log_time else "identity"
        ),
        coefficients=coefficients,
        information=matrix("information"),
        inverse=inverse,
        covariance=inverse if model.is_null("covariance") else matrix("covariance"),
        linear_covariance=model.symmetric("linear_covariance", len(basis.terms.linear)),
        smoothing=tuple(curve.extended("smoothing", 0, "inf") for curve in curves),
        edf=tuple(curves[own.start].number("edf", 0, basis.size) for own in basis.terms.splines_of),
        loglik=model.extended("loglik", -1.7e308, "-inf"),
        converged=model.flag("converged"),
        separated=model.texts("separated"),
        n_passes=model.whole("passes"),
        sample=_sample(model.section("sample"), responses),
        variance=_variance(model, to_raw, basis),
        free_alpha=None if model.is_null("free_alpha") else _free_alpha(model, to_raw),
        cautions=tuple(
            Caution(caution.text("code"), caution.text("message"))
            for caution in model.sections("cautions")
        ),
        flat=None if model.is_null("flat") else model.rows("flat", basis.size)[:, to_raw],
        totals=() if model.is_null("totals") else _totals(model, basis),
        firth=None if model.is_null("firth") else _firth(model.section("firth"), to_raw),
        allows_for_smoothing=model.flag("allows_for_smoothing"),
        limits=_limits(model, basis, coefficients),
    )
    _require_covariances(model, estimate)
    return estimate, encoder if has_formula else None


def _require_covariances(model: Fields, estimate: Estimate) -> None:
    """No coefficient, and no combination of them, may have a negative variance.

    Rounding can spoil a sandwich where the data say nothing: anywhere in a fit that failed, which
    warns as it is loaded, and in a curve's empty spans, relative to the largest variance.
    """
    need, usual = "a covariance, with no negative variance", np.abs(estimate.inverse.diagonal())
    model.require(_is_covariance(estimate.inverse, usual), "inverse", need)
    if estimate.separated or not estimate.converged:
        return
    bands, linear = estimate.covariance, estimate.basis.linear_index
    largest = np.full(usual.size, max(usual.max(), bands.diagonal().max()))
    for key, matrix, sizes in (
        ("linear_covariance", estimate.linear_covariance, usual[linear]),
        ("covariance", bands[np.ix_(linear, linear)], usual[linear]),
        ("covariance", np.diag(bands.diagonal()), largest),
    ):
        model.require(_is_covariance(matrix, sizes), key, need)


def _is_covariance(matrix: Floats, sizes: Floats) -> bool:
    """Whether it is positive semidefinite, up to rounding in variances of these sizes."""
    scale = np.sqrt(np.maximum(sizes, np.abs(matrix.diagonal())) + 1e-300)
    with np.errstate(over="ignore"):
        scaled = matrix / scale / scale[:, None] + _ROUNDING * np.eye(scale.size)
    try:
        return bool(np.isfinite(np.linalg.cholesky(scaled)).all())
    except np.linalg.LinAlgError:
        return False


def _basis(model: Fields, curves: list[Fields], terms: Terms) -> Basis:
    model.require(model.texts("linear") == terms.linear, "linear", "the columns of the formula")
    size = len(terms.linear)
    for curve, name in zip(curves, terms.spline_names, strict=True):
        curve.choice("name", name)
    for splines in terms.splines_of:
        size += math.prod(
            own.vector("breaks", 2, MAX_KNOTS + 2).size - 1 + own.whole("degree", 0, 3)
            for own in curves[splines]
        )
        model.require(size <= MAX_COEFFICIENTS, "coefficients", f"at most {MAX_COEFFICIENTS:,}")
    if "baseline" in model and model.choice("baseline", "constant"):
        terms = with_constant_hazard(terms)
    return Basis(term.restored(model) for term in terms)


def _sample(sample: Fields, responses: dict[str, type[Response]]) -> Sample:
    subjects = sample.number("subjects", 1e-300)
    weights, survey = (
        None if sample.is_null(key) else sample.text(key)
        for key in ("weights_column", "survey_column")
    )
    return Sample(
        response=responses[sample.choice("response", *responses)],
        time_name=sample.text("time_name"),
        counts=RowCounts(
            used=sample.whole("rows_used", least=1),
            missing=sample.whole("rows_missing"),
            empty=sample.whole("rows_empty"),
            missing_in=sample.texts("missing_in"),
        ),
        subjects=subjects,
        uninformative=sample.number("uninformative", 0, subjects + 1e-6),
        event_share=sample.number("event_share", 0, 1 + 1e-9),
        has_test_error=sample.flag("test_error"),
        has_entry=sample.flag("delayed_entry"),
        weights_column=weights,
        survey_column=survey,
        levels=read_counts(sample),
    )


def _variance(model: Fields, to_raw: Indices, basis: Basis) -> Variance:
    variance, n_linear = model.section("variance"), len(basis.terms.linear)
    kind = variance.choice("kind", "model", "cluster", "survey")
    variance.require(kind != "model" or variance.is_null("df"), "df", "null for this kind")
    found = Variance(
        kind=kind,
        n_clusters=variance.whole("clusters"),
        n_strata=variance.whole("strata"),
        df=None if kind == "model" else variance.number("df", 1e-6),
    )
    if not model.is_null("sampling"):
        own = model.section("sampling")
        cluster, strata = (None if own.is_null(k) else own.text(k) for k in ("cluster", "strata"))
        rule = own.choice("single_psu", *SINGLE_PSU_RULES)
        found = replace(found, columns=(cluster, strata), single_psu=rule)
    if model.is_null("satterthwaite"):
        return found
    model.require(kind != "model", "satterthwaite", "null for this kind of variance")
    own, n_pairs = model.section("satterthwaite"), n_linear * (n_linear + 1) // 2
    small = Satterthwaite(
        weight=own.number("weight", 0, 1),
        linear=own.vector("linear", n_linear),
        smooths=own.vector("smooths", len(basis.names) - len(basis.baseline.splines)),
        directions=own.symmetric("directions", to_raw.size)[np.ix_(to_raw, to_raw)],
        expected=own.symmetric("expected", n_linear),
        moments=None if own.is_null("moments") else own.symmetric("moments", n_pairs),
    )
    return replace(found, satterthwaite=small)


def _free_alpha(model: Fields, to_raw: Indices) -> FreeAlpha:
    free = model.section("free_alpha")
    return FreeAlpha(
        variance=free.extended("variance", 0, "inf", "nan"),
        covariance=free.vector("covariance", to_raw.size)[to_raw],
        lower=free.extended("lower", 0, "nan"),
        upper=free.extended("upper", 0, "inf", "nan"),
        is_identified=free.flag("identified"),
        stretch=free.number("stretch", -1e100, 1e100) if "stretch" in free else 0.0,
    )


def _limits(model: Fields, basis: Basis, coefficients: Floats) -> tuple[tuple[float, float], ...]:
    places = [term.start for term in ancillaries(basis.terms)]
    model.require((coefficients[places] >= 0).all(), "coefficients", "at least 0 where ancillary")
    return tuple(
        (own.extended("lower", 0, "nan"), own.extended("upper", 0, "inf", "nan"))
        for own in (model.sections("limits", len(places)) if places else ())
    )


def _totals(model: Fields, basis: Basis) -> tuple[Floats, ...]:
    ends = np.cumsum(
        [0, *(own.stop - own.start for own in basis.slices[len(basis.baseline.slices) :])]
    )
    totals = np.split(model.vector("totals", int(ends[-1])), ends[1:-1])
    model.require(all(own.sum() > 0 for own in totals), "totals", "positive in sum for each smooth")
    return tuple(totals)


def _firth(firth: Fields, to_raw: Indices) -> Firth:
    coefficients = firth.vector("coefficients", to_raw.size)[to_raw]
    return Firth(firth.extended("maximum", -1.7e308, "nan"), coefficients, firth.texts("separated"))
