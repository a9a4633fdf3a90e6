"""The HTML of a page that needs no other file, reads on a phone, and prints."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import cspl
from cspl._io.writing import FORMAT_SUFFIXES, suffix_of, writing
from cspl._plots.canvas import MOST_IN_PAIRS
from cspl._results.page import Table
from cspl._results.page_formats import element, html_table, printable

_STYLE = """
* { box-sizing: border-box; }
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 56rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; counter-reset: figure;
  -webkit-text-size-adjust: 100%; }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .3rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .6rem; border-bottom: 1px solid #ccc; }
h3 { font-size: 1rem; margin: 1.2rem 0 .2rem; }
h2, h3, caption, tr.heading { break-after: avoid; }
.wide, pre { overflow-x: auto; }
table { border-collapse: collapse; margin: .9rem 0; font-variant-numeric: tabular-nums; }
.wide table { min-width: min(100%, 26rem); border-bottom: 1.5px solid; }
caption { text-align: left; font-weight: 600; padding-bottom: .2rem; }
th, td { padding: .15rem 0 .15rem 1.3rem; text-align: right; vertical-align: top; }
tr > :first-child { text-align: left; padding-left: 0; }
thead th { border-top: 1.5px solid; border-bottom: 1px solid; vertical-align: bottom; }
.prose tr.heading > * { font-weight: 600; }
tr.heading > *, .wide tr.plain > * { border-top: 1px solid #e3e3e3; }
.facts th { color: #555; white-space: nowrap; }
.facts td { overflow-wrap: anywhere; }
.prose :is(td, th) { text-align: left !important; }
figure { margin: 1.4rem 0; counter-increment: figure; }
figure div { display: grid; gap: .4rem 1.5rem; grid-template-columns: 1fr 1fr; align-items: start; }
figure div.many { grid-template-columns: repeat(auto-fill, minmax(16rem, 1fr)); gap: .4rem .6rem; }
figure div.one { display: block; }
img { display: block; max-width: 100%; height: auto; }
figure div:not(.one) img { width: 100%; }
figcaption, footer, .source, .notes { color: #4d4d4d; font-size: .9rem; }
figcaption { break-before: avoid; }
figcaption::before { content: "Figure " counter(figure) ". "; font-weight: 600; }
.source { font-family: ui-monospace, monospace; margin-top: 0; }
.notes { padding-left: 1.1rem; }
.reference { padding-left: 1.5rem; text-indent: -1.5rem; }
.warning, .verdict { border-left: 4px solid #777; background: #f4f4f4; padding: .5rem .8rem; }
.warning, .verdict.fails { border-color: #b00020; background: #fdf3f4; }
.verdict.doubt { border-color: #b86e00; background: #fff7e8; }
.verdict.passes { border-color: #00785a; background: #f0f9f5; }
tr, img, li, .warning, .verdict, .facts,
figure:not(:has(img:nth-child(10))) { break-inside: avoid; }
footer { margin-top: 2rem; break-before: avoid; }
.values span { white-space: nowrap; }
@media screen and (max-width: 40rem) {
  body { margin: 1rem auto; padding: 0 .7rem; }
  h1 { font-size: 1.3rem; }
  table { font-size: .8rem; }
  .wide table { font-size: .7rem; }
  .wide tbody th { overflow-wrap: anywhere; min-width: 7.4em; }
  .level th { padding-left: .6em !important; }
  thead th { font-weight: normal; }
  th, td { padding-left: .35rem; }
  .prose tr > * + *, .facts td { padding-left: .7rem; }
  .values tr { display: flex; flex-wrap: wrap; }
  .wide.values tr > * { flex: 1; padding: .1rem 0; border: 0; }
  .wide.values tr > :first-child { flex: 100%; font-weight: 600; border-top: 1px solid #ccc; }
  figure div { grid-template-columns: 1fr; }
}
@page { margin: 17mm; }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0; }
  figcaption, footer, .source, .notes { font-size: 9pt; }
  .wide, pre { overflow: visible; }
  .wide:not(:has(tr:nth-child(20))) { break-inside: avoid; }
  figure div.many { grid-template-columns: repeat(3, minmax(0, 1fr)); }
  figure div.one img { max-height: 22cm; zoom: .85; }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _image(figure: Any) -> str:
    import matplotlib

    image = io.BytesIO()
    # Text stays text, so the browser's fonts supply the glyphs that matplotlib's lack.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "cspl"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", metadata={"Date": None})
    ax = figure.axes[0]
    axes = " against ".join(filter(None, (ax.get_ylabel(), ax.get_xlabel())))
    words = " ".join(f"{axes}. {ax.get_title('left')}".replace(r"\$", "$").split())
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<img alt="{escape(printable(words))}" src="{source}">'


def picture(figures: Sequence[Any], caption: str) -> str:
    """Figures as images inside the page, side by side where there is room."""
    layout = "one" if len(figures) == 1 else "pairs" if len(figures) <= MOST_IN_PAIRS else "many"
    images = "\n".join(map(_image, figures))
    return (
        f'<figure><div class="{layout}">{images}</div>\n{element("figcaption", caption)}</figure>'
    )


def table(own: Table, is_prose: bool = False) -> str:
    """A table that scrolls by itself if the screen is too narrow for it."""
    return "\n".join([f'<div class="wide{" prose" * is_prose}">', *html_table(own), "</div>"])


def values(own: Table) -> str:
    """A table of estimates with bracketed intervals, which a narrow screen does not split."""
    lines = "\n".join(['<div class="wide values">', *html_table(own), "</div>"])
    return re.sub(r"\([\d.]+\N{EN DASH}[\d.]+\)", r"<span>\g<0></span>", lines)


def notes(lines: Iterable[str], kind: str = "notes") -> str:
    """A list, or nothing."""
    items = "".join(element("li", line) for line in lines)
    return items and f'<ul class="{kind}">{items}</ul>'


def verbatim(text: str) -> str:
    """Printed text, with its alignment kept."""
    return f"<pre>{escape(text)}</pre>"


def section(title: str, *parts: str) -> str:
    """A heading over some HTML."""
    return "\n".join([f"<section>{element('h2', title)}", *parts, "</section>"])


def check_name(path: str) -> None:
    """Refuse a name for the page that promises another format."""
    if (suffix := suffix_of(path)) in FORMAT_SUFFIXES - {".html", ".htm"}:
        advice = " For a PDF, print the page from a browser." * (suffix == ".pdf")
        raise ValueError(f"A report is HTML, so end its name in .html, not {suffix}.{advice}")


def write_page(path: str, title: str, source: str, alerts: Iterable[str], body: list[str]) -> None:
    """Write `page` to a file."""
    with writing(path) as stream:
        stream.write(page(title, source, alerts, body).encode("utf-8", "backslashreplace"))


def page(title: str, source: str, alerts: Iterable[str], body: list[str]) -> str:
    """A whole page, with the warnings first."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        element("h1", title) + element("p", source, ' class="source"'),
        *(element("p", own, ' class="warning"') for own in alerts),
        *body,
        f"<footer>Made with cspl {cspl.__version__}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)
