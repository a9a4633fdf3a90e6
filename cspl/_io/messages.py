"""Tell the user what is wrong with a file, and which option settles it."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cspl._errors import DataError

LIST_OPTIONS = ("na_values", "not_missing", "categorical", "numeric")


def how_to_set(option: str, value: str | int) -> str:
    """An option with a value, in Python's spelling and the command line's."""
    in_python = json.dumps(
        {option: [value] if option in LIST_OPTIONS else value}, ensure_ascii=False
    )
    in_shell = value if re.fullmatch(r"[\w.,]+", str(value)) else f'"{value}"'
    return f"read={in_python} or --{option.replace('_', '-')} {in_shell}"


def nearest(name: str, known: Iterable[str]) -> str:
    """A question that suggests the most similar known name, or nothing."""
    by_key = {item.casefold(): item for item in known}
    close = difflib.get_close_matches(name.casefold(), by_key, n=1)
    return f" Did you mean '{by_key[close[0]]}'?" if close else ""


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Start any `DataError` with a file's name, unless that is empty."""
    try:
        yield
    except DataError as error:
        if not label:
            raise
        raise DataError(f"{label}: {error}") from error.__cause__


@contextmanager
def reading(kind: str, advice: str = "It may be damaged or incomplete.") -> Iterator[None]:
    """Guard the calls that parse a file as the named kind."""
    try:
        yield
    except (DataError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except PermissionError as error:
        raise DataError("Permission to read the file is denied.") from error
    except MemoryError as error:
        raise DataError("The table does not fit in memory, or the file is damaged.") from error
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(f"It cannot be read as {kind} ({reason}). {advice}") from error
