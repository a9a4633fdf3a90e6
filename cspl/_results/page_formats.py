"""Write a page as text, HTML or LaTeX. Whatever a user named stays text."""

from __future__ import annotations

import html
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Sequence

from cspl._results.page import Page, Table

_WIDTH = 88
_LEFT, _RIGHT = ' style="text-align:left"', ' style="text-align:right"'
_NAMES = {
    rank: f' scope="row" style="text-align:left;{style}"'
    for rank, style in (
        ("plain", "font-weight:normal"),
        ("heading", "font-weight:bold"),
        ("level", "font-weight:normal;padding-left:1.2em"),
    )
}
_LATEX_NAMES = {"plain": "{}", "heading": r"\textbf{{{}}}", "level": r"\quad {}"}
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
        "\N{MULTIPLICATION SIGN}": r"$\times$",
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
    body = (["  " * (rank == "level") + name, *cells] for name, cells, rank in table.rows)
    rows = [list(map(printable, row)) for row in (table.header, *body)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *numbers in rows:
        cells = [cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=True)]
        lines.append("  ".join([name + " " * (widths[0] - _width(name)), *cells]).rstrip())
    return [lines[0], "-" * len(lines[0]), *lines[1:]]


def element(tag: str, text: str, attributes: str = "") -> str:
    """Text inside an HTML tag."""
    # A notebook would typeset what lies between two dollar signs of one run of text.
    escaped = html.escape(printable(text)).replace("$", "<span>$</span>")
    return f"<{tag}{attributes}>{escaped}</{tag}>"


def as_html(page: Page) -> str:
    """A fragment that needs no style sheet."""
    alert = ' role="alert" style="border:2px solid #c62828;padding:0.5em;font-weight:bold"'
    lines = ['<div class="cspl-summary">']
    lines += [element("p", warning, alert) for warning in page.warnings]
    lines += html_facts(page.facts, page.title)
    lines += [line for table in page.tables for line in html_table(table)]
    return "\n".join([*lines, *(element("p", note) for note in page.notes), "</div>"])


def html_facts(facts: list[tuple[str, str]], caption: str = "") -> list[str]:
    """The lines of a table of labels and texts."""
    rows = (
        element("th", label, _NAMES["plain"]) + element("td", own, _LEFT) for label, own in facts
    )
    head = ['<table class="facts">', *[element("caption", caption, _LEFT)] * bool(caption)]
    return [*head, *(f"<tr>{row}</tr>" for row in rows), "</table>"]


def _html_row(name: str, cells: Sequence[str], rank: str) -> str:
    """A heading runs on over its empty cells, so that a long label does not widen the column."""
    spanned = len([*itertools.takewhile(lambda cell: not cell, cells)]) * (rank == "heading")
    first = element("th", name, _NAMES[rank] + f' colspan="{spanned + 1}"' * bool(spanned))
    others = "".join(element("td", cell, _RIGHT) for cell in cells[spanned:])
    return f'<tr class="{rank}">{first}{others}</tr>'


def html_table(table: Table) -> list[str]:
    """The lines of one table."""
    first, *others = table.header
    header = element("th", first, _LEFT) + "".join(element("th", own, _RIGHT) for own in others)
    rows = [_html_row(*row) for row in table.rows]
    head = ["<table>", *[element("caption", table.caption, _LEFT)] * bool(table.caption)]
    return [*head, f"<thead><tr>{header}</tr></thead>", "<tbody>", *rows, "</tbody>", "</table>"]


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(_LATEX))


def _latex_row(name: str, cells: Sequence[str], rank: str = "plain") -> str:
    numbers = [
        " ".join("$-$" + w[1:] if w[:1] == "-" and w[1:] else _latex(w) for w in cell.split(" "))
        for cell in cells
    ]
    return " & ".join([_LATEX_NAMES[rank].format(_latex(name)), *numbers]) + r" \\"


def latex_table(table: Table) -> list[str]:
    """The lines of one table."""
    opening = rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}"
    head = [opening, r"\hline", _latex_row(table.header[0], table.header[1:]), r"\hline"]
    return [*head, *(_latex_row(*row) for row in table.rows), r"\hline", r"\end{tabular}"]


def as_latex(page: Page) -> str:
    """A fragment that needs no package."""
    facts = [rf"{_latex(label)} & {_latex(text)} \\" for label, text in page.facts]
    blocks = [[rf"\textbf{{{_latex(line)}}}"] for line in (page.title, *page.warnings)]
    blocks.append([r"\begin{tabular}{lp{0.7\linewidth}}", *facts, r"\end{tabular}"])
    blocks += map(latex_table, page.tables)
    blocks.append(list(map(_latex, page.notes)))
    return "\n\n".join("\n".join([r"\medskip\noindent", *block]) for block in blocks if block)
