"""Write a page as text, HTML or LaTeX. Whatever a user named stays text."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata

from cspl._results.summary_page import Page, Table

_WIDTH = 88
_LEFT, _RIGHT = ' style="text-align:left"', ' style="text-align:right"'
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # After a row's end, a bracket or a star would be read as an argument.
    | {character: "{" + character + "}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\textquotedbl{}",
    }
)


def printable(text: str) -> str:
    """The text with control characters, line breaks and direction marks spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _wrapped(text: str, lead: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def as_text(page: Page) -> str:
    """For a terminal."""
    indent = max(len(label) for label, _ in page.facts) + 2
    blocks = [
        [page.title, "=" * len(page.title)],
        [line for warning in page.warnings for line in _wrapped(warning, "!! ")],
        [line for label, text in page.facts for line in _wrapped(text, label.ljust(indent))],
        *map(_text_table, page.tables),
        [line for note in page.notes for line in _wrapped(note)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _text_table(table: Table) -> list[str]:
    rows = [list(map(printable, row)) for row in (table.header, *table.rows)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *numbers in rows:
        cells = [cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=True)]
        lines.append("  ".join([name + " " * (widths[0] - _width(name)), *cells]))
    return [lines[0], "-" * len(lines[0]), *lines[1:]]


def _element(tag: str, text: str, attributes: str = "") -> str:
    # A notebook would typeset what lies between two dollar signs of one run of text.
    escaped = html.escape(printable(text)).replace("$", "<span>$</span>")
    return f"<{tag}{attributes}>{escaped}</{tag}>"


def as_html(page: Page) -> str:
    """A fragment that needs no style sheet."""
    alert = ' role="alert" style="border:2px solid #c62828;padding:0.5em;font-weight:bold"'
    lines = ['<div class="cspl-summary">']
    lines += [_element("p", warning, alert) for warning in page.warnings]
    lines += ["<table>", _element("caption", page.title, _LEFT)]
    for label, text in page.facts:
        lines.append(f"<tr>{_element('th', label, _LEFT)}{_element('td', text, _LEFT)}</tr>")
    lines.append("</table>")
    lines += [line for table in page.tables for line in html_table(table)]
    return "\n".join([*lines, *(_element("p", note) for note in page.notes), "</div>"])


def html_table(table: Table) -> list[str]:
    """The lines of one table."""
    rows = [
        _element("th", name, _LEFT) + "".join(_element(tag, cell, _RIGHT) for cell in cells)
        for tag, group in (("th", [table.header]), ("td", table.rows))
        for name, *cells in group
    ]
    head = [
        "<table>",
        _element("caption", table.caption, _LEFT),
        f"<thead><tr>{rows[0]}</tr></thead>",
    ]
    return [*head, "<tbody>", *(f"<tr>{row}</tr>" for row in rows[1:]), "</tbody>", "</table>"]


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(_LATEX))


def _latex_row(cells: list[str]) -> str:
    numbers = [
        " ".join("$-$" + w[1:] if w[:1] == "-" and w[1:] else _latex(w) for w in cell.split(" "))
        for cell in cells[1:]
    ]
    return " & ".join([_latex(cells[0]), *numbers]) + r" \\"


def latex_table(table: Table) -> list[str]:
    """The lines of one table."""
    opening = rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}"
    head = [opening, r"\hline", _latex_row(table.header), r"\hline"]
    return [*head, *map(_latex_row, table.rows), r"\hline", r"\end{tabular}"]


def as_latex(page: Page) -> str:
    """A fragment that needs no package."""
    facts = [rf"{_latex(label)} & {_latex(text)} \\" for label, text in page.facts]
    blocks = [[rf"\textbf{{{_latex(line)}}}"] for line in (page.title, *page.warnings)]
    blocks.append([r"\begin{tabular}{lp{0.7\linewidth}}", *facts, r"\end{tabular}"])
    blocks += map(latex_table, page.tables)
    blocks.append(list(map(_latex, page.notes)))
    return "\n\n".join("\n".join([r"\medskip\noindent", *block]) for block in blocks if block)
