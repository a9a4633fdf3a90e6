"""One self-contained HTML page of tables and plots."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterable
from html import escape
from typing import Any

import cspl
from cspl._cli.console import UsageError
from cspl._errors import import_extra
from cspl._io.writing import FORMAT_SUFFIXES, suffix_of, writing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; margin-bottom: 0; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }
section { overflow-x: auto; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; white-space: nowrap; }
th, td { padding: .15rem .7rem; text-align: right; border: 0; }
tr > :first-child { text-align: left; padding-left: 0; }
thead th { border-top: 1.5px solid; border-bottom: 1px solid; }
tbody th { font-weight: normal; }
figure { margin: 1rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
figcaption, footer, .source { color: #555; font-size: .9rem; }
footer { margin-top: 2.5rem; }
.warning { border-left: 4px solid #b00020; background: #fdf3f4; padding: .4rem .8rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def new_figure(size: tuple[float, float] = (5.6, 3.8)) -> Any:
    """A figure that no window or backend knows of."""
    module = import_extra("matplotlib.figure", "plot", "Drawing a figure")
    return module.Figure(figsize=size, layout="constrained")


def figure_format(figure: Any, path: str) -> str:
    """The format that a figure's name asks for, if matplotlib has it."""
    form, known = suffix_of(path)[1:], figure.canvas.get_supported_filetypes()
    if form not in known:
        raise UsageError(f"--figure cannot write .{form}. The formats are {', '.join(known)}.")
    return form


def write_figure(figure: Any, path: str, dpi: int) -> None:
    """Draw a figure to a file."""
    with writing(path) as stream:
        figure.savefig(stream, format=figure_format(figure, path), dpi=dpi)


def picture(figure: Any, caption: str) -> str:
    """A figure as an image inside the page."""
    import matplotlib

    image = io.BytesIO()
    # Text stays text, so the browser's fonts supply the glyphs that matplotlib's lack.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "cspl"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", metadata={"Date": None}, bbox_inches="tight")
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img alt="{escape(caption)}" src="{source}">\n'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def verbatim(text: str) -> str:
    """Printed text, with its alignment kept."""
    return f"<pre>{escape(text)}</pre>"


def section(title: str, *parts: str) -> str:
    """A heading over some HTML."""
    return "\n".join([f"<section><h2>{escape(title)}</h2>", *parts, "</section>"])


def check_name(path: str) -> None:
    """Refuse a name for the page that promises another format."""
    if suffix_of(path) in FORMAT_SUFFIXES - {".html", ".htm"}:
        raise UsageError(f"--report writes HTML, so end its name in .html, not {suffix_of(path)}.")


def write_page(path: str, title: str, source: str, notes: Iterable[str], body: list[str]) -> None:
    """Write `page` to a file."""
    with writing(path) as stream:
        stream.write(page(title, source, notes, body).encode("utf-8", "backslashreplace"))


def page(title: str, source: str, notes: Iterable[str], body: list[str]) -> str:
    """A whole page, with the warnings first."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f'<h1>{escape(title)}</h1>\n<p class="source">{escape(source)}</p>',
        *(f'<p class="warning">{escape(note)}</p>' for note in notes),
        *body,
        f"<footer>Made with cspl {cspl.__version__}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)
