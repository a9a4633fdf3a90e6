"""A figure as a file of its own."""

from __future__ import annotations

from typing import Any

from cspl._cli.console import UsageError
from cspl._io.writing import suffix_of, writing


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
