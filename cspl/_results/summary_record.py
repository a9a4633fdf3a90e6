"""Every number and name that a summary reports, as plain values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cspl._data.level_counts import EVERYBODY
from cspl._formula import Encoder
from cspl._formula.outline import Entry, Group, outline, relabelled
from cspl._inference.coefficient_limits import coefficient_limits
from cspl._inference.degrees_of_freedom import aic_parameters
from cspl._inference.hypotheses import wald_test
from cspl._inference.reference import coefficient_df, two_sided
from cspl._inference.smooth_test import UNTESTED, smooth_tests
from cspl._model.estimate import Estimate
from cspl._terms.curves import CurveTerm
from cspl._terms.random_intercept import random_intercept
from cspl._terms.rising import is_held

Record = dict[str, Any]

COEFFICIENT_COLUMNS = ("estimate", "se", "statistic", "pvalue", "lower", "upper")
ANCILLARY_COLUMNS = ("estimate", "se", "lower", "upper")
CURVE_COLUMNS = ("edf", "statistic", "df", "pvalue")


def coefficient_columns(ratio: str | None) -> tuple[str, ...]:
    """The coefficient table's columns, for a link with this ratio or with none."""
    return COEFFICIENT_COLUMNS + ((ratio, f"{ratio}_lower", f"{ratio}_upper") if ratio else ())


def record_of(estimate: Estimate, encoder: Encoder | None, level: float) -> Record:
    """The summary's content. Its numbers need not be finite."""
    sample, variance, link = estimate.sample, estimate.variance, estimate.link
    ratio = None if estimate.free_alpha else link.ratio and link.ratio.replace(" ", "_")
    loglik = math.nan if variance.kind == "survey" else float(estimate.loglik)
    edf = float(estimate.total_edf)
    named = encoder or Encoder.for_arrays(estimate.basis.terms)
    coefficients = _coefficients(estimate, level, ratio)
    pvalues = {row["term"]: row["pvalue"] for row in coefficients}
    return {
        "converged": bool(estimate.converged),
        "separated": list(estimate.separated),
        "cautions": [caution._asdict() for caution in estimate.cautions],
        "formula": None if encoder is None else encoder.formula.text,
        "response": sample.response.name,
        "link": "estimate" if estimate.free_alpha else link.spec,
        "alpha": link.alpha,
        "alpha_profile": _alpha_profile(estimate),
        "method": estimate.method,
        "firth": estimate.firth and {"separated": list(estimate.firth.separated)},
        "time_scale": "log" if estimate.basis.baseline.log_time else "identity",
        "time_scale_requested": estimate.time_scale,
        "rows": {
            "used": int(sample.counts.used),
            "missing": int(sample.counts.missing),
            "missing_in": list(sample.counts.missing_in),
            "empty": int(sample.counts.empty),
        },
        "nobs": int(sample.subjects) if sample.subjects % 1 == 0 else float(sample.subjects),
        "events": sample.levels[EVERYBODY][1] if sample.levels else None,
        "uninformative": float(sample.uninformative),
        "event_share": float(sample.event_share),
        "shows_prevalence": sample.response.shows_prevalence,
        "test_error": bool(sample.has_test_error),
        "delayed_entry": bool(sample.has_entry),
        "variance": {
            "kind": variance.kind,
            "clusters": int(variance.n_clusters),
            "strata": int(variance.n_strata),
            "df": None if variance.df is None else float(variance.df),
            "correction": variance.satterthwaite.weight if variance.satterthwaite else 0.0,
        },
        "llf": loglik,
        "aic": 2 * aic_parameters(estimate) - 2 * loglik,
        "bic": math.log(sample.subjects) * edf - 2 * loglik,
        "edf": edf,
        "n_passes": int(estimate.n_passes),
        "binding": list(estimate.basis.baseline.binding(estimate.coefficients)),
        "level": level,
        "ratio": ratio,
        "coefficients": coefficients,
        "terms": [_term(estimate, group, pvalues) for group in outline(named)],
        "curves": [_curves(estimate, term, named.labels) for term in estimate.basis.terms.curved],
        "ancillary": [
            {"term": name, **dict(zip(ANCILLARY_COLUMNS, map(float, values), strict=True))}
            for name, values in estimate.ancillary.items()
        ],
        "facts": dict(fact for term in estimate.basis.terms for fact in term.facts()),
        "random_intercept": _random_intercept(estimate),
        "smooths": [
            {
                "term": name,
                "edf": float(own),
                **(UNTESTED if name in estimate.separated else test)._asdict(),
            }
            for name, own, test in zip(
                estimate.basis.names, estimate.edf, smooth_tests(estimate.for_tests), strict=True
            )
        ],
    }


def _random_intercept(estimate: Estimate) -> Record | None:
    if (term := random_intercept(estimate.basis.terms)) is None:
        return None
    test = {"statistic": term.statistic, "pvalue": term.pvalue}
    return {"group": term.group, "clusters": term.n_clusters, "nodes": term.nodes, **test}


def _alpha_profile(estimate: Estimate) -> Record | None:
    if (free := estimate.free_alpha) is None:
        return None
    return {
        "level": 0.95,
        "lower": float(free.lower),
        "upper": float(free.upper),
        "identified": bool(free.is_identified),
        "scale_free_tests": bool(free.stretch),
    }


def _coefficients(estimate: Estimate, level: float, ratio: str | None) -> list[Record]:
    values, df = estimate.linear, coefficient_df(estimate)
    errors = np.sqrt(np.maximum(estimate.linear_covariance.diagonal(), 0))
    with np.errstate(all="ignore"):
        statistics, bounds = estimate.statistics, coefficient_limits(estimate, level)
        columns = [values, errors, statistics, two_sided(statistics, df), *bounds]
        columns += list(np.exp([values, *bounds])) if ratio else []
    return [
        {"term": name, **dict(zip(coefficient_columns(ratio), row, strict=True))}
        for name, row in zip(estimate.basis.terms.linear, np.array(columns).T.tolist(), strict=True)
    ]


def _counted(counts: Any) -> Record:
    subjects, events = (None, None) if counts is None else (round(own, 6) for own in counts)
    return {"subjects": subjects, "events": events}


def _term(estimate: Estimate, group: Group, pvalues: Mapping[str, float]) -> Record:
    """A linear term's label, overall test and levels."""
    (level, name), *others = group.entries
    if not (level or others or group.variables[1:]) and name in estimate.sample.levels:
        group = group._replace(entries=[Entry("0", None), Entry("1", name)])  # an indicator
    counts: dict[Any, Any] = {
        name: estimate.sample.levels.get(name or "") for _, name in group.entries
    }
    names = [name for name in counts if name is not None]
    if None in counts.values():  # subjects change level, and so are at none
        counts = dict.fromkeys(counts)
    if counts.get(None):  # the reference level has whoever is left
        counts[None] = np.maximum(counts[None] - np.sum([counts[n] for n in names], 0), 0).tolist()
    return {
        "term": group.term,
        "label": group.label,
        "variables": list(group.variables),
        "pvalue": _joint_pvalue(estimate, names) if names[1:] else pvalues[names[0]],
        "levels": [
            {"level": level, "coefficient": name, **_counted(counts[name])}
            for level, name in group.entries
        ],
    }


def _joint_pvalue(estimate: Estimate, names: list[str]) -> float:
    linear = estimate.basis.terms.linear
    if not set(names).isdisjoint(estimate.separated):
        return math.nan
    try:  # the summary has its own warning of a fit that did not converge
        matrix = np.eye(len(linear))[np.isin(linear, names)]
        return wald_test(replace(estimate, converged=True), matrix, None).pvalue
    except ValueError:  # too few clusters for so many levels
        return math.nan


def _curves(estimate: Estimate, term: CurveTerm, labels: Mapping[str, str]) -> Record:
    """A term's label, and which level each of its curves is for."""
    is_baseline = term is estimate.basis.baseline
    label = "Baseline (eta)" if is_baseline else relabelled(term.label, labels)
    note, basis = term.note, estimate.basis
    for own in (timed := basis.terms.timed):
        if own is term and is_held(basis.baseline, own, timed, estimate.coefficients):
            note += (
                f" Its change is limited in places, so that F cannot fall for any {own.covariate}."
            )
    if term.group and term.group not in term.aliases:
        label += f" by {relabelled(term.group, labels)}"
    return {
        "label": label,
        "note": note,
        "levels": [
            {"level": level, "curve": name, **_counted(estimate.sample.levels.get(name))}
            for level, name in zip(term.levels or ("",), term.curve_names, strict=True)
        ],
    }


def strict_json(value: Any) -> Any:
    """A copy in which None stands for each number that is not finite."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
