"""What streamed and distributed data share: steps that are recorded now and run later.

Such data is a sequence of units, each a batch of a file or a Dask partition. A unit starts as
one `Frame`, and steps turn it into any number of parts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol, Self

from cspl._data.partitions import Partitions
from cspl._errors import DataError, RowError


def in_part(name: str, error: DataError) -> DataError:
    """The error with the name of its file or partition."""
    return error.shifted(0, name) if isinstance(error, RowError) else DataError(f"{name}: {error}")


@contextmanager
def placed(place: Callable[[DataError], DataError] | None, first: int = 0) -> Iterator[None]:
    """Restate any fault that is found in the rows from `first` on; see `Frame.place`."""
    try:
        yield
    except DataError as error:
        fault = error.shifted(first) if isinstance(error, RowError) else error
        raise (place(fault) if place else fault) from None


class Step(NamedTuple):
    """`function(part, *args)`, which gives one part or, if it expands, any number."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    expands: bool = False
    each: Sequence[Any] | None = None  # a first argument for each unit

    def for_unit(self, index: int) -> Step:
        """The step as one unit runs it."""
        if self.each is None:
            return self
        return Step(self.function, (self.each[index], *self.args), self.expands)


class Deferred(Partitions, Protocol):
    """Partitions to which any step can be added."""

    def then(self, step: Step) -> Self:
        """The parts that the step makes of these."""


def run_steps(parts: Iterable[Any], steps: Sequence[Step]) -> Iterator[Any]:
    """Take each part through all the steps before the next, while it is still in the cache."""
    if not steps:
        yield from parts
        return
    step = steps[0]
    for part in parts:
        result = step.function(part, *step.args)
        yield from run_steps(result if step.expands else (result,), steps[1:])


def combined(results: Iterable[Any], combine: Callable[..., Any]) -> list[Any]:
    """The results as one, in a list that is empty if there were none."""
    total: list[Any] = []
    for result in results:
        total = [combine(total[0], result) if total else result]
    return total
