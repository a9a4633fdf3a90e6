"""Turn the text of an argument into the value that the library takes."""

from __future__ import annotations

import math
import os
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any


def path(text: str) -> str:
    """A file's name. A shell leaves the ~ of --output=~/name as it is."""
    return os.path.expanduser(text)


def figure(text: str) -> str:
    """A figure's name, which is a PNG's if it has no ending."""
    return path(text) + ".png" * bool(os.path.basename(text) and not os.path.splitext(text)[1])


def number(text: str) -> float:
    """One number, which may be infinite."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ArgumentTypeError(f"{text!r} is not a number")
    return value


def numbers(text: str) -> list[float]:
    """Numbers between commas."""
    return [number(part) for part in text.removesuffix(",").split(",")]


def probability(text: str) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < (value := number(text)) < 1:
        raise ArgumentTypeError(f"{text} must lie between 0 and 1, as 0.95 does")
    return value


def probabilities(text: str) -> list[float]:
    """Probabilities between commas."""
    return [probability(part) for part in text.split(",")]


def whole(least: int, most: float = math.inf) -> Callable[[str], int]:
    """A reader of whole numbers from `least` to `most`."""

    def read(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least}")
        if int(text) > most:
            raise ArgumentTypeError(f"it may be at most {most:,}")
        return int(text)

    return read


def name_or_number(text: str) -> str | float:
    """A link, or a time that may be a column."""
    try:
        return float(text)
    except ValueError:
        return text


def name_or_whole(text: str) -> str | int:
    """A sheet's name or position, or a size with or without a unit."""
    return int(text) if text.isdecimal() else text


def assignment(text: str) -> tuple[str, str]:
    """COLUMN=VALUE."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise ArgumentTypeError(f"{text!r} is not of the form COLUMN=VALUE")
    return name, value


def knots(text: str) -> tuple[str, Any]:
    """[CURVE=]COUNT or [CURVE=]POSITION,POSITION."""
    name, _, value = text.rpartition("=")
    return name, int(value) if value.isdecimal() else numbers(value)


def smoothing(text: str) -> tuple[str, Any]:
    """[CURVE=]VALUE, or a value for each curve."""
    name, _, value = text.rpartition("=")
    return name, numbers(value) if "," in value and not name else number(value)
