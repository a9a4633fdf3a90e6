"""A paragraph on what was done, for a paper's methods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cspl
from cspl._formula.outline import relabelled
from cspl._results.page import count
from cspl._results.summary_record import Record

_ESTIMATORS = {
    "penalized": "by penalised maximum likelihood",
    "published": "by penalised maximum likelihood, with that paper's knots and penalty",
    "unpenalized": "by maximum likelihood, without a penalty",
}
CITATION = (
    "Liu Y, Lu M, McMahan CS (2019). A penalized likelihood approach for efficiently estimating a "
    "partially linear additive transformation model with current status data. arXiv:1904.10575."
)


def _and(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]


def methods(fit: Any, record: Record, checks: Sequence[str]) -> Iterator[str]:
    """Its sentences."""
    yield from _data(fit._estimate, record)
    yield from _model(fit, record)
    is_plain = min(fit._estimate.smoothing) == float("inf")  # no curve may bend
    yield f"The model was estimated {_ESTIMATORS['unpenalized' if is_plain else record['method']]}."
    if record["firth"]:
        yield "Bias was reduced by Firth's adjustment."
    yield _variance(record)
    if record["random_intercept"]:
        yield "The interval of the intercept's SD is from the profile likelihood."
    yield from checks
    yield f"The analysis used cspl {cspl.__version__}."


def _data(estimate: Any, record: Record) -> Iterator[str]:
    yield f"We analysed {estimate.sample.response.title} data on {count(record['nobs'])} subjects."
    if missing := record["rows"]["missing"]:
        yield f"We left out {missing:,} incomplete row{'s' * (missing > 1)}."
    if estimate.sample.response.group_argument:
        yield (
            "Covariates were carried forward from each of a subject's records, as in the "
            "transformation models of Zeng, Mao and Lin (2016, Biometrika 103)."
        )
    if empty := record["rows"]["empty"]:
        yield f"We left out {empty:,} row{'s' * (empty > 1)} with a weight or a count of 0."
    if record["delayed_entry"]:
        yield "The likelihood was conditional on being free of the event at entry."
    if record["test_error"]:
        yield "We allowed for the test's errors, so the results are of true status."


def _model(fit: Any, record: Record) -> Iterator[str]:
    estimate = fit._estimate
    link = f"a {estimate.link.title} link"
    if record["alpha_profile"]:
        link = "a link whose parameter alpha was estimated by profile likelihood"
    elif estimate.link.alpha and not estimate.link.ratio:
        link = f"the link of parameter alpha = {estimate.link.alpha:g}"
    yield (
        "We fitted a partially linear additive transformation model (Liu, Lu and McMahan, 2019) "
        f"with {link}."
    )
    yield from _terms(estimate, fit._encoder.labels)
    if names := [term["label"] for term in record["terms"]]:
        yield f"The linear term{'s were' if names[1:] else ' was'} {_and(names)}."


def _terms(estimate: Any, labels: Mapping[str, str]) -> Iterator[str]:
    """Each kind of term's own sentence, once for all the terms of that kind."""
    baseline, time = estimate.basis.baseline, relabelled(estimate.sample.time_name, labels)
    strata = baseline.group and f", one for each level of {relabelled(baseline.group, labels)}"
    shared = {"time": time, "scale": "log " * baseline.log_time + time, "strata": strata or ""}
    kinds: dict[str, list[Any]] = {}
    for term in estimate.basis.terms:
        if term.wording:
            kinds.setdefault(term.wording, []).append(term)
    for wording, terms in kinds.items():
        names = _and([_subject(term, labels) for term in terms])
        yield wording.format(x=names, term=terms[0], **shared)


def _subject(term: Any, labels: Mapping[str, str]) -> str:
    variables = term.smooth_in or [term.label.partition("(")[2][:-1] or term.label]
    name = " with ".join(relabelled(own, labels) for own in variables)
    group = relabelled(term.group, labels) if term.curve_names and term.group else name
    return name if group == name else f"{name} by {group}"


def _variance(record: Record) -> str:
    variance, level = record["variance"], f"{100 * record['level']:.10g}%"
    text = f"Confidence intervals ({level}) and p-values are Wald's, from "
    if variance["kind"] == "model":
        return text + "the model's covariance."
    if variance["kind"] == "cluster":
        text += f"a sandwich covariance over {variance['clusters']:,} clusters"
    else:
        strata = "1 stratum" if variance["strata"] == 1 else f"{variance['strata']:,} strata"
        text += (
            f"a linearised covariance for the survey's weights and its {variance['clusters']:,} "
            f"primary sampling units in {strata}"
        )
    return text + ", with a correction for their small number" * bool(variance["correction"]) + "."
