"""Small tasks, taken a batch at a time.

A stage of a small fit takes about half as long when the processor has just run the same stage of
another, whose code is still in its caches. So a batch goes through the stages together.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from cspl._progress import Progress
from cspl._sources.executors import run_tasks

T = TypeVar("T")
Stages = Generator[None, None, T]  # it pauses after each stage, and never inside a `with`

_LARGEST = 32
_FEWEST = 16  # batches, so that workers can share them
_MOST_ROWS = 65_536  # in a batch


class _Batches(Sequence[list[Any]]):
    """Consecutive tasks, made on demand."""

    def __init__(self, tasks: Sequence[Any], size: int) -> None:
        self._tasks, self._size = tasks, size

    def __len__(self) -> int:
        return -(-len(self._tasks) // self._size)

    def __getitem__(self, index: Any) -> Any:
        numbers = range(len(self._tasks))[index * self._size :][: self._size]
        if not numbers:
            raise IndexError(index)
        return [self._tasks[number] for number in numbers]


class _InTasks(Progress):
    """A bar that is told of batches, and shows tasks."""

    def __init__(
        self, show: bool | None, description: str, unit: str, total: int, size: int
    ) -> None:
        super().__init__(show, description, unit, total)
        self._left, self._size = total, size

    def advance(self, steps: int = 1) -> None:
        """See `Progress.advance`."""
        steps = min(steps * self._size, self._left)
        self._left -= steps
        super().advance(steps)


def run_batches(
    function: Callable[[Any, list[Any]], list[T]],
    shared: Any,
    tasks: Sequence[Any],
    *,
    rows: int,
    workers: int,
    executor: Any,
    bar: tuple[bool | None, str, str],
) -> list[T]:
    """As `run_tasks`, for a function of several tasks, each of which has at most `rows` rows."""
    fewest = _FEWEST * (workers if executor is None else _FEWEST)  # an executor's size is unknown
    size = max(min(_LARGEST, len(tasks) // fewest, _MOST_ROWS // rows), 1)
    with _InTasks(*bar, len(tasks), size) as progress:
        batches = _Batches(tasks, size)
        done = run_tasks(
            function, shared, batches, workers=workers, executor=executor, progress=progress
        )
    return list(itertools.chain.from_iterable(done))


def in_step(all_stages: list[Stages[T]]) -> list[T]:
    """Take each through its first stage, then each through its second, and return their values."""
    values: dict[int, T] = {}
    while len(values) < len(all_stages):
        for k, stages in enumerate(all_stages):
            if k not in values:
                try:
                    next(stages)
                except StopIteration as end:
                    values[k] = end.value
    return [values[k] for k in range(len(all_stages))]
