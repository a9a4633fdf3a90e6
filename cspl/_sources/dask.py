"""Parts that stay on Dask's workers, and predictions that stay lazy."""

from __future__ import annotations

import copy
import functools
import pickle
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from cspl._errors import DataError
from cspl._formula.column import is_instance
from cspl._formula.frame import Frame, as_frame, locate
from cspl._sources.steps import Step, combined, in_part, placed, run_steps

_FAN_IN = 8


def is_dask_frame(data: Any) -> bool:
    """Whether this is a Dask data frame. Dask is not imported to find out."""
    return is_instance(data, "dask.dataframe", "DataFrame")


def only_columns(data: Any, columns: Iterable[str]) -> Any:
    """The Dask frame with just these columns, so that Dask reads no others."""
    labels = locate(columns, list(data.columns)).values()
    return data[[label for label in data.columns if label in labels] or list(data.columns[:1])]


def lazy_predictions(
    predict_partition: Callable[[Any], Any], data: Any, columns: Iterable[str]
) -> Any:
    """A Dask frame of predictions, of which nothing has been computed.

    `predict_partition` takes a pandas frame of `columns`, perhaps without rows, and returns one
    whose `row` counts from 0. Here `row` is made to count through the whole of `data`.
    """
    import dask.dataframe as dd

    data = only_columns(data, columns)
    meta = predict_partition(data._meta).iloc[:0]
    predicting, counting = _new_name("predict"), _new_name("count")
    results, first = [], 0
    for index, table in enumerate(data.to_delayed()):
        call = _Call(_predict, predict_partition, meta, index)
        results.append(call.on((predicting, index), table, first))
        first = _Call(_row_after).on((counting, index), table, first)
    return dd.from_delayed(results, meta=meta, verify_meta=False)


def _predict(table: Any, first: int, predict: Callable[[Any], Any], meta: Any, index: int) -> Any:
    if not len(table):
        return meta
    with placed(_place(index)):
        predictions = predict(table)
    return predictions.assign(row=predictions["row"] + first)


def _row_after(table: Any, first: int) -> int:
    return first + len(table)


def _place(index: int) -> Callable[[DataError], DataError]:
    return functools.partial(in_part, f"Partition {index} of the Dask frame")


def _new_name(action: str) -> str:
    return f"cspl-{action}-{uuid.uuid4().hex}"


class _Call:
    """A function and its last arguments, hidden from Dask, which would take them apart."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.function, self.args = function, args

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs, *self.args)

    def on(self, key: tuple[str, int], *inputs: Any) -> Any:
        """The task that makes this call."""
        from dask import delayed

        return delayed(self, name=key[0], pure=False)(*inputs, dask_key_name=key)


class _Held:
    """One partition's parts, or their combined result."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = list(parts)

    def __sizeof__(self) -> int:
        """Dask goes by this when it chooses between moving a task and moving its data."""
        buffers: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(self.parts, protocol=5, buffer_callback=buffers.append)
        return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


def _prepare(source: Any, steps: Sequence[Step]) -> _Held:
    return _Held(run_steps(source.parts if isinstance(source, _Held) else [source], steps))


def _sum_partition(held: _Held, step: Step, combine: Callable[..., Any]) -> _Held:
    return _Held(combined(run_steps(held.parts, [step]), combine))


def _sum_results(results: Sequence[_Held], combine: Callable[..., Any]) -> _Held:
    # `combine` may overwrite what it is given, and Dask may give the same inputs to a retry.
    return _Held(combined((copy.deepcopy(x) for held in results for x in held.parts), combine))


def _frame(table: Any, index: int, columns: Sequence[str]) -> Frame:
    with placed(_place(index)):
        return Frame(as_frame(table, columns).held, len(table), _place(index))


class OnDask:
    """One stage of a Dask frame's preparation.

    A stage is persisted when it is first reduced, which frees the stages before it unless they
    are pinned. Whatever is freed or lost can be computed again from the frame.
    """

    def __init__(self, source: OnDask | list[Any], step: Step, is_pinned: bool = False) -> None:
        self._source, self._step, self._is_pinned = source, step, is_pinned
        self._held: list[Any] | None = None

    @classmethod
    def frames(cls, data: Any, columns: Sequence[str], is_pinned: bool) -> OnDask:
        """A `Frame` for each partition."""
        tables = only_columns(data, columns).to_delayed()
        return cls(list(tables), Step(_frame, (columns,), each=range(len(tables))), is_pinned)

    def then(self, step: Step) -> OnDask:
        """See `Deferred.then`."""
        return OnDask(self, step)

    def transform(self, function: Callable[..., Any], *args: Any) -> OnDask:
        """See `Partitions.transform`."""
        return self.then(Step(function, args))

    def reduce(self, function: Callable[..., Any], combine: Callable[..., Any], *args: Any) -> Any:
        """See `Partitions.reduce`. The tree's shape is fixed by the number of partitions."""
        call, name = _Call(_sum_partition, Step(function, args), combine), _new_name("pass")
        level = [call.on((name, index), held) for index, held in enumerate(self._persisted())]
        while len(level) > 1:
            call, name = _Call(_sum_results, combine), _new_name("sum")
            firsts = range(0, len(level), _FAN_IN)
            level = [call.on((name, first), level[first : first + _FAN_IN]) for first in firsts]
        return level[0].compute(optimize_graph=False).parts[0]

    def stored(self) -> OnDask:
        """See `Partitions.stored`. Whatever is reduced is persisted."""
        return self

    def _persisted(self) -> list[Any]:
        from dask import persist

        if self._held is None:
            inputs, steps = self._recipe()
            name = _new_name("prepare")
            tasks = [
                _Call(_prepare, [step.for_unit(index) for step in steps]).on((name, index), source)
                for index, source in enumerate(inputs)
            ]
            self._held = list(persist(*tasks, optimize_graph=False))
            earlier = self._source
            while isinstance(earlier, OnDask):
                if not earlier._is_pinned:
                    earlier._held = None
                earlier = earlier._source
        return self._held

    def _recipe(self) -> tuple[list[Any], list[Step]]:
        """The nearest data that exists, and the steps from there to here."""
        if self._held is not None:
            return self._held, []
        if not isinstance(self._source, OnDask):
            return self._source, [self._step]
        inputs, steps = self._source._recipe()
        return inputs, [*steps, self._step]
