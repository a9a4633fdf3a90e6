"""The exceptions and warnings that users see, and the ways we raise them."""

from __future__ import annotations

import importlib
import os
import sys
import warnings
from types import FrameType, ModuleType
from typing import Any

import numpy as np

_ROWS_SHOWN = 5
_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The data, the formula or a file cannot be used; the message names the cause."""


class ConvergenceWarning(UserWarning):
    """The iterations stopped before they reached the tolerance."""


class SeparationWarning(UserWarning):
    """A term predicts some outcomes perfectly, so its estimate has no finite optimum."""


class DataWarning(UserWarning):
    """The data look like a slip, such as a code for missing among measurements."""


class ExtrapolationWarning(UserWarning):
    """A curve was continued as a straight line beyond the data."""


class RowError(DataError):
    """A fault in particular rows, whose positions a caller can restate."""

    def __init__(self, cause: str, rows: tuple[int, ...], count: int, advice: str = "") -> None:
        super().__init__(cause, rows, count, advice)
        self.cause, self.rows, self.count, self.advice = cause, rows, count, advice

    def __str__(self) -> str:
        listed = ", ".join(map(str, self.rows))
        more = f" and {self.count - len(self.rows):,} more" if self.count > len(self.rows) else ""
        noun = "row" if self.count == 1 else "rows"
        return f"{self.cause} ({noun} {listed}{more}, counting from 0). {self.advice}".rstrip()

    def shifted(self, offset: int, place: str = "") -> RowError:
        """The same fault for rows that start at `offset` of a named larger whole."""
        cause = f"{place}: {self.cause}" if place else self.cause
        return RowError(cause, tuple(row + offset for row in self.rows), self.count, self.advice)


def refuse_rows(offending: Any, cause: str, advice: str = "") -> None:
    """Raise a `RowError` if the boolean mask marks any row."""
    if np.count_nonzero(offending):
        rows = np.flatnonzero(offending)
        raise RowError(cause, tuple(rows[:_ROWS_SHOWN].tolist()), rows.size, advice)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    frame: FrameType | None = sys._getframe(1)
    level = 2
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with cspl's '{extra}' extra. "
            f'In a clone of cspl, run: pip install ".[{extra}]"'
        ) from error
