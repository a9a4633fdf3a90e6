"""Parts that are made again on each pass, or mapped from a scratch file, a few at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from cspl._progress import Progress
from cspl._sources.scratch import Placed, Scratch
from cspl._sources.steps import Step, combined, run_steps

Batch = tuple[Any, int]  # a unit, and the number of its rows


@dataclass(frozen=True, eq=False, slots=True)
class Streamed:
    """The caller's thread reads, and at most `threads + 1` batches are under way at once."""

    read: Callable[[], Generator[Batch, None, None]]
    n_rows: int
    threads: int = 1
    show_progress: bool | None = False
    scratch_folder: str | None = None
    steps: tuple[Step | Scratch, ...] = ()

    def then(self, step: Step) -> Streamed:
        """See `Deferred.then`."""
        return replace(self, steps=(*self.steps, step))

    def transform(self, function: Callable[..., Any], *args: Any) -> Streamed:
        """See `Partitions.transform`."""
        return self.then(Step(function, args))

    def reduce(self, function: Callable[..., Any], combine: Callable[..., Any], *args: Any) -> Any:
        """See `Partitions.reduce`."""
        results = self.transform(function, *args)._results(lambda parts: combined(parts, combine))
        with closing(results):
            return combined(results, combine)[0]

    def stored(self) -> Streamed:
        """See `Partitions.stored`. The next reading writes them, and later ones start there."""
        if self.scratch_folder is None:
            return self
        shared = [own for s in self.steps for own in (s.args if isinstance(s, Step) else (s,))]
        return replace(self, steps=(*self.steps, Scratch(self.scratch_folder, shared)))

    def collect(self) -> list[Any]:
        """All of the parts at once."""
        return list(self._results(list))

    def _results(self, finish: Callable[[Iterator[Any]], list[Any]]) -> Generator[Any, None, None]:
        written, steps = self._shortest_way()
        units = self.read() if written is None else ((None, n) for n in written.unit_rows or ())
        unwritten, unit_rows = [step for step in steps if isinstance(step, Scratch)], []
        for scratch in unwritten:
            scratch.begin()

        def work(index: int, unit: Batch) -> tuple[list[Any], int]:
            placed: Placed = []
            parts = [unit[0]] if written is None else written.parts(index, placed)
            own = [
                Step(s.write, (index, placed)) if isinstance(s, Scratch) else s.for_unit(index)
                for s in steps
            ]
            return finish(run_steps(parts, own)), unit[1]

        with (
            Progress(self.show_progress, "Reading", "rows", self.n_rows) as progress,
            closing(units),
            closing(_in_order(work, enumerate(units), self.threads)) as finished,
        ):
            for results, size in finished:
                progress.advance(size)
                unit_rows.append(size)
                yield from results
        for scratch in unwritten:
            scratch.finish(unit_rows)

    def _shortest_way(self) -> tuple[Scratch | None, tuple[Step | Scratch, ...]]:
        """The last stage that has been written, and the steps from there."""
        for place, step in reversed(list(enumerate(self.steps))):
            if isinstance(step, Scratch) and step.unit_rows is not None:
                return step, self.steps[place + 1 :]
        return None, self.steps


def _in_order(
    work: Callable[..., Any], calls: Iterable[tuple[Any, ...]], threads: int
) -> Generator[Any, None, None]:
    """Like an executor's `map`, which however would read all of its input first."""
    if threads <= 1:
        yield from (work(*call) for call in calls)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Any]] = deque()
    try:
        for call in calls:
            pending.append(pool.submit(work, *call))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
