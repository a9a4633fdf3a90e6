"""A saved model, key by key. Every later release must read what this writes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cspl._data.level_counts import saved_counts
from cspl._formula import Encoder
from cspl._model.estimate import Estimate, Sample, Satterthwaite
from cspl._terms.basis import Basis
from cspl._types import Indices


def saved_order(basis: Basis) -> Indices:
    """The raw index of each saved coefficient: the linear ones come last, as reported.

    So a file does not depend on how the kernels group their columns.
    """
    return np.concatenate(
        (np.delete(np.arange(basis.size), basis.linear_index), basis.linear_index)
    )


def write_model(estimate: Estimate, encoder: Encoder | None) -> dict[str, Any]:
    """The model as JSON values."""
    basis, variance, link = estimate.basis, estimate.variance, estimate.link
    order = saved_order(basis)
    square = np.ix_(order, order)
    learned: dict[str, Any] = {"curves": [], "centres": [0.0] * len(basis.terms.linear)}
    for term in basis.terms:
        term.save(learned)
    for spline, smoothing in zip(learned["curves"], estimate.smoothing, strict=True):
        spline["smoothing"] = _extended(smoothing)
    for splines, edf in zip(basis.terms.splines_of, estimate.edf, strict=True):
        learned["curves"][splines.start]["edf"] = float(edf)
    is_model_based = np.array_equal(estimate.covariance, estimate.inverse)
    is_lost = estimate.is_separated
    return {
        "encoder": (encoder or Encoder.for_arrays(basis.terms)).to_dict(),
        "alpha": link.alpha,
        "method": estimate.method,
        "penalty_order": int(estimate.penalty_order),
        "time_scale": estimate.time_scale,
        "converged": bool(estimate.converged),
        "separated": list(estimate.separated),
        "cautions": [caution._asdict() for caution in estimate.cautions],
        "passes": int(estimate.n_passes),
        "loglik": _extended(estimate.loglik),
        "sample": _sample(estimate.sample),
        "variance": {
            "kind": variance.kind,
            "clusters": int(variance.n_clusters),
            "strata": int(variance.n_strata),
            "df": None if variance.df is None else float(variance.df),
        },
        "satterthwaite": _satterthwaite(variance.satterthwaite, order),
        "sampling": None
        if variance.columns is None
        else dict(zip(("cluster", "strata"), variance.columns, strict=True))
        | {"single_psu": variance.single_psu},
        "free_alpha": _free_alpha(estimate, order),
        "limits": [
            {"lower": _extended(lower), "upper": _extended(upper)}
            for lower, upper in estimate.limits
        ],
        "firth": None
        if (firth := estimate.firth) is None
        else {
            "maximum": _extended(firth.maximum),
            "coefficients": firth.coefficients[order].tolist(),
            "separated": list(firth.separated),
        },
        **learned,
        "linear": list(basis.terms.linear),
        "coefficients": estimate.coefficients[order].tolist(),
        "linear_covariance": np.where(
            is_lost | is_lost[:, None], 0, estimate.linear_covariance
        ).tolist(),
        "information": estimate.information[square].tolist(),
        "inverse": estimate.inverse[square].tolist(),
        "covariance": None if is_model_based else estimate.covariance[square].tolist(),
        "flat": None if estimate.flat is None else estimate.flat[:, order].tolist(),
        "totals": np.concatenate(estimate.totals).tolist() if estimate.totals else None,
        "allows_for_smoothing": estimate.allows_for_smoothing,
    }


def _extended(value: float) -> float | str:
    """JSON has no infinity and no NaN, so they are written as text."""
    return float(value) if math.isfinite(value) else str(float(value))


def _sample(sample: Sample) -> dict[str, Any]:
    return {
        "response": sample.response.name,
        "time_name": sample.time_name,
        "rows_used": int(sample.counts.used),
        "rows_missing": int(sample.counts.missing),
        "rows_empty": int(sample.counts.empty),
        "missing_in": list(sample.counts.missing_in),
        "subjects": float(sample.subjects),
        "uninformative": float(sample.uninformative),
        "event_share": float(sample.event_share),
        "test_error": bool(sample.has_test_error),
        "delayed_entry": bool(sample.has_entry),
        "weights_column": sample.weights_column,
        "survey_column": sample.survey_column,
        "levels": saved_counts(sample.levels),
    }


def _satterthwaite(small: Satterthwaite | None, order: Indices) -> dict[str, Any] | None:
    if small is None:
        return None
    return {
        "weight": float(small.weight),
        "linear": small.linear.tolist(),
        "smooths": small.smooths.tolist(),
        "directions": small.directions[np.ix_(order, order)].tolist(),
        "expected": small.expected.tolist(),
        "moments": None if small.moments is None else small.moments.tolist(),
    }


def _free_alpha(estimate: Estimate, order: Indices) -> dict[str, Any] | None:
    if (free := estimate.free_alpha) is None:
        return None
    return {
        "variance": _extended(free.variance),
        "covariance": free.covariance[order].tolist(),
        "lower": _extended(free.lower),
        "upper": _extended(free.upper),
        "identified": bool(free.is_identified),
        "stretch": float(free.stretch),
    }
