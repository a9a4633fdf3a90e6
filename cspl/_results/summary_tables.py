"""A summary's tables: a heading for each factor, with its levels beneath."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cspl._results.page import Number, Row, Table, count, number, p_value, statistic
from cspl._results.summary_record import Record


def tables_of(record: Record, is_brief: bool) -> list[Table]:
    """Those that have rows."""
    tables = _effects(record, is_brief), _curves(record, is_brief), _ancillary(record)
    return [table for table in tables if table.rows]


def _grouped(label: str, lines: Sequence[tuple[Record, list[str]]], overall: str = "") -> list[Row]:
    """A term's rows, given each level's cells after its counts. The last is for the p-value."""
    rows = [
        Row(level["level"], [count(level["subjects"]), count(level["events"]), *cells], "level")
        for level, cells in lines
    ]
    if len(rows) == 1 and not rows[0].name:
        return [Row(label, rows[0].cells)]
    heading = Row(label, [*[""] * (len(rows[0].cells) - 1), overall], "heading")
    return [heading, *(row._replace(name=row.name or "(blank)") for row in rows)]


def _counts_header(record: Record) -> list[str]:
    return ["Subjects", "Positive" if record["test_error"] else "Events"]


def _effects(record: Record, is_brief: bool) -> Table:
    ratio = record["ratio"]
    cells = {row["term"]: _effect(row, ratio, is_brief) for row in record["coefficients"]}
    cells[None] = [Number.of(1, "1") if ratio else Number.of(0, "0"), "reference", "", "", ""]
    rows = []
    for term in record["terms"]:
        lines = [(level, cells[level["coefficient"]]) for level in term["levels"]]
        rows += _grouped(term["label"], lines, p_value(term["pvalue"]))
    label = ratio.replace("_", " ").capitalize() if ratio else "Coef"
    header = [label, f"{100 * record['level']:.10g}% CI", "Coef", "SE", "p"]
    return Table.of("Effects", ["Term", *_counts_header(record), *header], rows)


def _effect(row: Record, ratio: str | None, is_brief: bool) -> list[str]:
    shown = [ratio, f"{ratio}_lower", f"{ratio}_upper"] if ratio else ["estimate", "lower", "upper"]
    decimals = _decimals(row["se"], 2 if is_brief else 3) if ratio else 3
    value, lower, upper = (number(row[key], decimals) for key in shown)
    return [
        value,
        "-" if math.isnan(row["se"]) else f"{lower} to {upper}",
        number(row["estimate"]) if ratio and not is_brief else "",
        "" if is_brief else number(row["se"]),
        p_value(row["pvalue"]),
    ]


def _decimals(error: float, least: int) -> int:
    """Enough for a ratio near 1, as of a covariate in small units, to differ from its bounds."""
    return min(max(least, 1 - math.floor(math.log10(4 * error))), 12) if 0 < error < 1 else least


def _curves(record: Record, is_brief: bool) -> Table:
    if is_brief and len(record["smooths"]) == 1:
        return Table("", [], [])  # a lone baseline is better seen in its plot
    untested = {level["curve"] for level in record["curves"][0]["levels"]}  # the baselines
    cells = {}
    for curve in record["smooths"]:
        test = ["" if is_brief else statistic(curve[key]) for key in ("statistic", "df")]
        test = [""] * 3 if curve["term"] in untested else [*test, p_value(curve["pvalue"])]
        cells[curve["term"]] = [statistic(curve["edf"]), *test]
    rows = []
    for term in record["curves"]:
        rows += _grouped(term["label"], [(own, cells[own["curve"]]) for own in term["levels"]])
    header = ["Effective df", "Chi-sq" if record["variance"]["df"] is None else "F", "df", "p"]
    return Table.of("Curves", ["Curve", *_counts_header(record), *header], rows)


def _ancillary(record: Record) -> Table:
    rows = []
    for row in record["ancillary"]:
        value, error, lower, upper = (number(row[k]) for k in ("estimate", "se", "lower", "upper"))
        rows.append(Row(row["term"], [value, f"{lower} to {upper}", error]))
    return Table.of("Other parameters", ["Parameter", "Estimate", "95% CI", "SE"], rows)
