"""A summary's words and rounded numbers, whatever the format."""

from __future__ import annotations

import math
from collections.abc import Iterator

from cspl._likelihoods import RESPONSES
from cspl._links import Link, OddsRate
from cspl._results.page import Page, count, number, p_value
from cspl._results.summary_record import Record
from cspl._results.summary_tables import tables_of

_NAMES_SHOWN = 8


def page_of(record: Record, is_brief: bool = False) -> Page:
    """Put a record into words. A brief page has only the columns that a journal would print."""
    return Page(
        f"Transformation model for {RESPONSES[record['response']].title} data",
        [": ".join(warning) for warning in warnings_of(record)],
        model_facts(record) + data_facts(record) + fit_facts(record),
        tables_of(record, is_brief),
        _notes(record),
    )


def warnings_of(record: Record) -> list[tuple[str, str]]:
    """Why the numbers must not be trusted, if there is a reason: headings and explanations."""
    found = []
    if not record["converged"]:
        found.append(("NOT CONVERGED", "do not rely on these numbers."))
    if record["separated"]:
        reason = "their estimates have no finite optimum, so they have no intervals or tests."
        found.append((f"SEPARATED by {_listed(record['separated'])}", reason))
    cautions = record["cautions"]
    return found + [(c["code"].replace("_", " ").upper(), c["message"]) for c in cautions]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def model_facts(record: Record) -> list[tuple[str, str]]:
    """What was fitted."""
    profile = record["alpha_profile"]
    link = (OddsRate(record["alpha"]) if profile else Link.parse(record["link"])).title
    if profile:
        link += f", estimated (95% profile CI {profile['lower']:.3g} to {profile['upper']:.3g})"
    scale = record["time_scale"]
    is_automatic = record["time_scale_requested"] == "auto" and record["method"] == "penalized"
    if is_automatic and scale == "identity":
        scale += " (not log, because of an event at time 0 or a negative time)"
    return [
        ("Model", record["formula"] or "fitted to arrays"),
        ("Link", link),
        ("Method", record["method"] + ", with Firth's bias reduction" * bool(record["firth"])),
        ("Time scale", scale),
        *record["facts"].items(),
    ]


def data_facts(record: Record) -> list[tuple[str, str]]:
    """What it was fitted to."""
    counts = record["rows"]
    rows = [f"{counts['used']:,} used"]
    if counts["missing"]:
        columns = _listed(counts["missing_in"])
        rows.append(f"{counts['missing']:,} dropped for missing values in {columns}")
    if counts["empty"]:
        rows.append(f"{counts['empty']:,} dropped for a weight or trials of 0")
    subjects = count(record["nobs"])
    if record["uninformative"]:
        subjects += f", of whom {count(record['uninformative'])} carry no information"
    outcome = "tested positive" if record["test_error"] else "seen to have had the event"
    weighted = " when weighted" * (record["variance"]["kind"] == "survey")
    events = f"{number(100 * record['event_share'], 1)}%{weighted}"
    events += " of the rest" * bool(record["uninformative"] and not weighted)
    if record["events"] is not None:
        events = f"{count(record['events'])} ({events})"
    facts = [
        ("Rows", "; ".join(rows if len(rows) > 1 else [*rows, "none dropped"])),
        ("Subjects", subjects),
        ("Events", f"{events} {outcome}"),
    ]
    if random := record["random_intercept"]:
        nodes = f"by {random['nodes']} quadrature nodes"
        facts.append(
            ("Random intercept", f"{random['clusters']:,} clusters of {random['group']}, {nodes}")
        )
    if record["test_error"]:
        found = {own["term"] for own in record["ancillary"]} & {"sensitivity", "specificity"}
        known = f"estimated {' and '.join(sorted(found))}"
        known = known if found else "known sensitivity and specificity"
        facts.append(("Test error", f"{known}; effects are on true status"))
    if record["delayed_entry"]:
        facts.append(("Delayed entry", "conditional on being free of the event at entry"))
    return facts


def fit_facts(record: Record) -> list[tuple[str, str]]:
    """How the fit went."""
    variance, facts = record["variance"], []
    if variance["kind"] == "model":
        source = "model-based" if record["random_intercept"] else "model-based sandwich"
    elif variance["kind"] == "cluster":
        source = f"cluster-robust, {variance['clusters']:,} clusters"
    else:
        strata = "1 stratum" if variance["strata"] == 1 else f"{variance['strata']:,} strata"
        source = f"survey linearisation, {variance['clusters']:,} PSUs in {strata}"
    if variance["correction"]:
        source += f", CR2 with Satterthwaite's df (at most {count(variance['df'])})"
    elif variance["df"] is not None:
        source += f", {count(variance['df'])} df"
    facts.append(("Variance", source + ", allowing for alpha" * bool(record["alpha_profile"])))
    if variance["kind"] != "survey":
        caveat = " (as if rows were independent)" * (variance["kind"] == "cluster")
        facts.append(("Log-likelihood", f"{record['llf']:,.2f}{caveat}"))
        facts.append(("AIC", f"{record['aic']:,.2f} on {record['edf']:.2f} effective df"))
    state = "converged" if record["converged"] else "NOT CONVERGED"
    if record["separated"]:
        state = "SEPARATED, stopped" if record["converged"] else f"SEPARATED and {state}"
    passes = "1 pass" if record["n_passes"] == 1 else f"{record['n_passes']:,} passes"
    return [*facts, ("Convergence", f"{state} after {passes}")]


def _notes(record: Record) -> list[str]:
    notes = [*_effect_notes(record)] if record["terms"] else []
    if any(not math.isnan(curve["pvalue"]) for curve in record["smooths"]):
        others = ", except as said below" * any(
            "p-value" in own["note"] for own in record["curves"]
        )
        notes.append(
            "A curve's effective df measure its bends: 1 is a straight line, or 2 for the "
            f"baseline. Its p-value is approximate, and tests for no effect at all{others}."
        )
    notes += [f"{term['label']} {term['note']}" for term in record["curves"] if term["note"]]
    if random := record["random_intercept"]:
        notes += _cluster_notes(random)
    if record["binding"]:
        notes.append(
            "The baseline is held flat where the data alone would have it fall: the monotone "
            f"constraint binds on {_listed(record['binding'])}."
        )
    if record["firth"] and (names := record["firth"]["separated"]):
        notes.append(
            f"The outcomes are separated by {_listed(names)}. Firth's adjustment keeps the "
            "estimates finite, but the data bound them on one side only."
        )
    if record["alpha_profile"] and record["alpha_profile"]["scale_free_tests"]:
        notes.append(
            "Alpha sets the scale of all effects. That doubt is in the standard errors and skews "
            "the intervals, but cannot make an effect 0, so p does not follow from the SE."
        )
    if record["alpha_profile"] and not record["alpha_profile"]["identified"]:
        notes.append("The data cannot tell proportional hazards from proportional odds.")
    return notes


def _cluster_notes(random: Record) -> Iterator[str]:
    yield (
        f"Effects are conditional on the cluster: they compare subjects of one {random['group']}, "
        "or of two with the same intercept. Averaged over clusters they are smaller."
    )
    if not math.isnan(random["statistic"]):
        yield (
            f"The likelihood ratio against sd({random['group']}) = 0 is "
            f"{random['statistic']:,.2f}. Its p-value, which allows for the boundary at 0, is "
            f"{p_value(random['pvalue'])}."
        )


def _effect_notes(record: Record) -> Iterator[str]:
    terms, ratio = record["terms"], record["ratio"]
    subject = "A ratio above 1" if ratio else "A positive coefficient"
    adjusted = len(terms) > 1 or len(record["curves"]) > 1
    yield f"{subject} means earlier events." + " Each is adjusted for the other terms." * adjusted
    if any(not term["levels"][0]["level"] for term in terms):
        yield "The effect of a number is for a rise of one unit."
    if any(len(term["levels"]) > 2 for term in terms):
        yield "The p-value on a term's own line tests all the lines beneath it together."
    if any(len(term["variables"]) > 1 for term in terms):
        yield (
            "A variable that interacts has its own effect where the others are 0 or at their "
            f"reference levels. The interaction {'multiplies' if ratio else 'adds to'} that effect."
        )
    if record["variance"]["kind"] == "survey" and record["events"] is not None:
        yield "Subjects and events are counted without the survey's weights."
