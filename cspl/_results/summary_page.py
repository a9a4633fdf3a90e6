"""A summary's words and rounded numbers, whatever the format."""

from __future__ import annotations

import math
from typing import NamedTuple

from cspl._likelihoods import RESPONSES
from cspl._links import Link, OddsRate
from cspl._results.summary_record import Record

_NAMES_SHOWN = 8


class Table(NamedTuple):
    """A name and then numbers in each row."""

    caption: str
    header: list[str]
    rows: list[list[str]]


class Page(NamedTuple):
    """Plain text, which each format must escape."""

    title: str
    warnings: list[str]
    facts: list[tuple[str, str]]
    tables: list[Table]
    notes: list[str]


def page_of(record: Record) -> Page:
    """Put a record into words."""
    tables = [_coefficient_table(record), _curve_table(record)]
    return Page(
        f"Transformation model for {RESPONSES[record['response']].title} data",
        [": ".join(warning) for warning in warnings_of(record)],
        _model_facts(record) + _data_facts(record) + _fit_facts(record),
        [table for table in tables if table.rows],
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


def number(value: float, decimals: int = 3) -> str:
    """Fixed decimals, or significant digits where those would hide or swamp the value."""
    if math.isnan(value):
        return "-"
    if value == 0 or 10 ** (1 - decimals) <= abs(value) < 1e5:
        return f"{value:.{decimals}f}"
    return f"{value:.1e}" if not 1e-4 <= abs(value) < 1e5 else f"{value:#.2g}"


def p_value(value: float) -> str:
    """A p-value as journals print it."""
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _statistic(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.2f}" if abs(value) < 1e9 else f"{value:.1e}"


def _count(value: float) -> str:
    return f"{value:,.0f}" if value % 1 == 0 else f"{value:,.2f}"


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def _model_facts(record: Record) -> list[tuple[str, str]]:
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
    ]


def _data_facts(record: Record) -> list[tuple[str, str]]:
    counts = record["rows"]
    rows = [f"{counts['used']:,} used"]
    if counts["missing"]:
        columns = _listed(counts["missing_in"])
        rows.append(f"{counts['missing']:,} dropped for missing values in {columns}")
    if counts["empty"]:
        rows.append(f"{counts['empty']:,} dropped for a weight or trials of 0")
    subjects = _count(record["nobs"])
    if record["uninformative"]:
        subjects += f", of whom {_count(record['uninformative'])} carry no information"
    outcome = "tested positive" if record["test_error"] else "seen to have had the event"
    weighted = " (weighted)" * (record["variance"]["kind"] == "survey")
    share = 100 * record["event_share"]
    facts = [
        ("Rows", "; ".join(rows if len(rows) > 1 else [*rows, "none dropped"])),
        ("Subjects", subjects),
        ("Events", f"{number(share, 1)}%{weighted} {outcome}"),
    ]
    if record["test_error"]:
        facts.append(
            ("Test error", "known sensitivity and specificity; effects are on true status")
        )
    if record["delayed_entry"]:
        facts.append(("Delayed entry", "conditional on being free of the event at entry"))
    return facts


def _fit_facts(record: Record) -> list[tuple[str, str]]:
    variance, facts = record["variance"], []
    if variance["kind"] == "model":
        source = "model-based sandwich"
    elif variance["kind"] == "cluster":
        source = f"cluster-robust, {variance['clusters']:,} clusters"
    else:
        strata = "1 stratum" if variance["strata"] == 1 else f"{variance['strata']:,} strata"
        source = f"survey linearisation, {variance['clusters']:,} PSUs in {strata}"
    if variance["correction"]:
        source += f", CR2 with Satterthwaite's df (at most {_count(variance['df'])})"
    elif variance["df"] is not None:
        source += f", {_count(variance['df'])} df"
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


def _coefficient_table(record: Record) -> Table:
    ratio, interval = record["ratio"], f"{100 * record['level']:.10g}% CI"
    shown = [ratio, f"{ratio}_lower", f"{ratio}_upper"] if ratio else ["estimate", "lower", "upper"]
    label = ratio.replace("_", " ").capitalize() if ratio else "Coef"
    rows = []
    for row in record["coefficients"]:
        decimals = _decimals(row["se"]) if ratio else 3
        value, lower, upper = (number(row[key], decimals) for key in shown)
        cells = [row["term"], value, "-" if math.isnan(row["se"]) else f"{lower} to {upper}"]
        cells += [number(row["estimate"])] * bool(ratio)
        rows.append(
            [*cells, number(row["se"]), _statistic(row["statistic"]), p_value(row["pvalue"])]
        )
    statistic = "z" if record["variance"]["df"] is None else "t"
    header = ["Term", label, interval, *["Coef"] * bool(ratio), "SE", statistic, "p"]
    return Table("Linear terms", header, rows)


def _decimals(error: float) -> int:
    """Enough for a ratio near 1, as of a covariate in small units, to differ from its bounds."""
    return min(max(3, 1 - math.floor(math.log10(2 * error))), 12) if 0 < error < 1 else 3


def _curve_table(record: Record) -> Table:
    curves = record["smooths"]
    rows = [
        [
            c["term"],
            *(_statistic(c[key]) for key in ("edf", "statistic", "df")),
            p_value(c["pvalue"]),
        ]
        for c in curves
    ]
    header = ["Curve", "edf", "Chi-sq" if record["variance"]["df"] is None else "F", "df", "p"]
    width = len(header) if _has_smooths(record) else 2
    return Table("Curves", header[:width], [row[:width] for row in rows])


def _has_smooths(record: Record) -> bool:
    return any(curve["term"].startswith("s(") for curve in record["smooths"])


def _notes(record: Record) -> list[str]:
    notes = []
    if record["coefficients"]:
        subject = "A ratio above 1" if record["ratio"] else "A positive coefficient"
        notes.append(f"{subject} means earlier events.")
    if _has_smooths(record):
        notes.append("A smooth's test is approximate, and is of no effect at all; edf 1 is a line.")
    if record["binding"]:
        notes.append(
            f"The monotone constraint binds on {_listed(record['binding'])}: the curve is held "
            "flat where the data alone would have it fall."
        )
    if record["firth"] and (names := record["firth"]["separated"]):
        notes.append(
            f"The outcomes are separated by {_listed(names)}. Firth's adjustment keeps the "
            "estimates finite, but the data bound them on one side only."
        )
    if record["alpha_profile"] and record["alpha_profile"]["scale_free_tests"]:
        notes.append(
            "Alpha sets the scale of all effects. That doubt is in the standard errors and skews "
            "the intervals, but cannot make an effect 0, so z is not the estimate over its SE."
        )
    if record["alpha_profile"] and not record["alpha_profile"]["identified"]:
        notes.append("The data cannot tell proportional hazards from proportional odds.")
    return notes
