"""Subjects that a message names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True, slots=True)
class Flagged:
    """How many there are, and the first few ids."""

    SHOWN: ClassVar[int] = 10

    column: str
    count: int
    ids: tuple[Any, ...]

    def __str__(self) -> str:
        more = f" and {self.count - len(self.ids):,} more" * (self.count > len(self.ids))
        ids = ", ".join(map(repr, self.ids))
        return f"{self.count:,} subject{'s' * (self.count > 1)} ('{self.column}' {ids}{more})"


Flags = Mapping[str, Flagged]  # by the code of a caution


def merged_flags(first: Flags, second: Flags) -> Flags:
    """Those of two blocks."""
    both = {
        code: Flagged(own.column, own.count + more.count, (own.ids + more.ids)[: Flagged.SHOWN])
        for code, own in first.items()
        if (more := second.get(code))
    }
    return {**first, **second, **both}
