"""Many independent tasks, run on this machine's cores or on the caller's executor.

Small fits hold the GIL, so threads cannot share them. The worker processes are loky's: they need no
`__main__` guard, and do not inherit the caller's threads or locks.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import copy
import functools
import multiprocessing
import os
import pickle
import signal
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cspl._errors import warn
from cspl._formula.column import is_instance
from cspl._progress import Progress

_TRIAL_SECONDS = 0.02  # of the caller's own work, to learn what a task costs
_START_SECONDS = 0.5  # the least work that repays starting a process
_WAKE_SECONDS = 0.03  # and the least that repays using one that is already running
_BATCH_SECONDS = 0.25
_EXECUTOR_BATCHES = 128
_IDLE_SECONDS = 120
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_MOST_PROCESSES = 60 if os.name == "nt" else 4096
_CANNOT_START = (concurrent.futures.BrokenExecutor, OSError, NotImplementedError)

# A pool and its size, under the id of the process that owns it: a forked child must not use it.
_idle: dict[int, tuple[Any, int]] = {}


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Iterable[Any],
    *,
    workers: int,
    executor: Any = None,
    progress: Progress | None = None,
) -> list[Any]:
    """`function(shared, task)` for each task, in order.

    Without an executor, the caller is one of the `workers`, and the others are processes that
    start only if the work is long enough. Everything must be picklable. The function must leave
    `shared` as it is, should use one thread, and should return its warnings rather than raise
    them. A sequence of tasks is indexed only as the work proceeds, so it may be lazy.
    """
    check_executor(executor)
    job = _Job(function, shared)
    queue = _Queue(tasks if isinstance(tasks, Sequence) else list(tasks), progress)
    if executor is not None:
        _run_on_executor(job, queue, executor)
    elif workers > 1 and not multiprocessing.current_process().daemon:  # which has no children
        _run_on_cores(job, queue, workers)
    while queue.left:
        queue.run_one(job)
    return queue.results


def check_executor(executor: Any) -> None:
    """Refuse what is neither None, an executor nor a Dask client."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}."
        )


class _Batch:
    """Consecutive tasks. Dask would search a list or a tuple for keys and calls."""

    def __init__(self, first: int, tasks: list[Any]) -> None:
        self.first, self.tasks = first, tasks


class _Job:
    """What all tasks have in common, as one object that Dask does not take apart."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any) -> None:
        self.function, self.shared = function, shared

    def run(self, batch: _Batch) -> tuple[int, list[Any]]:
        return batch.first, [self.function(self.shared, task) for task in batch.tasks]


class _Queue:
    """The tasks, how many have been handed out, and the results so far."""

    def __init__(self, tasks: Sequence[Any], progress: Progress | None) -> None:
        self.tasks, self.progress = tasks, progress
        self.results: list[Any] = [None] * len(tasks)
        self.left = len(tasks)
        self.seconds = 0.0  # that a task takes, or 0 until that is known
        self._total, self._count = 0.0, -1

    def take(self, count: int) -> _Batch:
        first = len(self.results) - self.left
        count = min(count, self.left)
        self.left -= count
        return _Batch(first, [self.tasks[index] for index in range(first, first + count)])

    def record(self, first: int, results: list[Any]) -> None:
        self.results[first : first + len(results)] = results
        if self.progress is not None:
            self.progress.advance(len(results))

    def run_one(self, job: _Job) -> None:
        """Do the next task in this process, and time it."""
        began = time.perf_counter()
        self.record(*job.run(self.take(1)))
        seconds = time.perf_counter() - began
        self._count += 1
        if self._count == 0:  # the first task also pays for imports, so it counts only if long
            self.seconds = seconds if seconds > _START_SECONDS else 0.0
            return
        self._total += seconds
        if self.seconds or self._total >= _TRIAL_SECONDS:
            self.seconds = self._total / self._count


def _run_on_cores(job: _Job, queue: _Queue, workers: int) -> None:
    """Work alone until what is left repays a pool, and leave it undone if none can start."""
    threshold = _WAKE_SECONDS if os.getpid() in _idle else _START_SECONDS
    while queue.left > 1 and queue.left * queue.seconds < threshold:
        queue.run_one(job)
    if queue.left < 2:
        return
    useful = 1 + int(2 * queue.left * queue.seconds / _START_SECONDS)
    size = min(useful, queue.left - 1, workers - 1, _MOST_PROCESSES)
    pool, idle_size = _idle.pop(os.getpid(), (None, 0))
    if size <= idle_size < workers:
        if _share(job, queue, pool, idle_size) is None:  # else it lost a process while idle
            return
    elif pool is not None:
        pool.shutdown(kill_workers=True)
    if failure := _share(job, queue, None, size):
        warn(f"Worker processes could not start, so one core does the work: {failure}")


def _share(job: _Job, queue: _Queue, pool: Any, size: int) -> BaseException | None:
    """Do the tasks beside a pool, never waiting for it to start; or return why it could not."""
    with ExitStack() as files, ExitStack() as processes:
        try:
            pool = pool or _new_pool(size)
            processes.callback(pool.shutdown, kill_workers=True)
            # The job may be large, so each process reads it once from a private file.
            folder = files.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            (path := Path(folder, "job")).write_bytes(pickle.dumps(job, protocol=5))
            started = pool.submit(_run_saved, path, _Batch(0, []))
        except _CANNOT_START as error:
            return error
        while queue.left and not started.done():
            queue.run_one(job)
        if started.done() and started.exception():
            return started.exception()
        running: set[Any] = set()
        while queue.left or running:
            # A second batch in hand keeps a process busy while the caller is inside a task.
            while queue.left > 1 and len(running) < size * (2 if queue.left > size + 1 else 1):
                share = queue.left // (3 * (size + 1))  # shrinks, so that all end together
                count = max(1, min(share, int(_BATCH_SECONDS / queue.seconds)))
                running.add(pool.submit(_run_saved, path, queue.take(count)))
            if queue.left:
                queue.run_one(job)
            patience = 0 if queue.left else 0.2  # a timeout lets Ctrl-C through on Windows
            done, running = concurrent.futures.wait(running, patience, "FIRST_COMPLETED")
            for future in done:
                queue.record(*future.result())
        # A child of multiprocessing waits for its own children as it exits, so it keeps none.
        is_main = multiprocessing.parent_process() is None
        if is_main and _idle.setdefault(os.getpid(), (pool, size))[0] is pool:
            processes.pop_all()
    return None


def _new_pool(size: int) -> Any:
    # `joblib.Parallel` would idle the caller while it starts. The separate loky package would take
    # over joblib's start method, after which the caller's own joblib work leaks shared memory.
    from joblib.externals.loky import ProcessPoolExecutor

    return ProcessPoolExecutor(
        size,
        timeout=_IDLE_SECONDS,
        initializer=signal.signal,  # Ctrl-C is for the caller, who then ends the workers
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env=_ONE_THREAD,
    )


@atexit.register
def _shut_down_idle_pool() -> None:
    """Let go of the pool while loky's modules, which its finaliser needs, still exist."""
    pool, _ = _idle.pop(os.getpid(), (None, 0))
    if pool is not None:
        pool.shutdown()


@functools.lru_cache(maxsize=1)
def _saved_job(path: Path) -> _Job:
    return pickle.loads(path.read_bytes())


def _run_saved(path: Path, batch: _Batch) -> tuple[int, list[Any]]:
    return _saved_job(path).run(batch)


def _run_on_executor(job: Any, queue: _Queue, executor: Any) -> None:
    size = -(-queue.left // _EXECUTOR_BATCHES)
    submit, as_completed = executor.submit, concurrent.futures.as_completed
    if is_instance(executor, "distributed", "Client"):
        import dask
        import distributed

        submit = functools.partial(executor.submit, pure=False)
        # Dask cannot recover scattered data from a worker that dies, but it can run a task again.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            job = submit(copy.copy, job)
        # Without the loop, Dask would look for a default client, which this need not be.
        as_completed = functools.partial(distributed.as_completed, loop=executor.loop)
    futures = []
    try:
        while queue.left:
            futures.append(submit(_Job.run, job, queue.take(size)))
        for future in as_completed(futures):
            queue.record(*future.result())
    except BaseException:
        for future in futures:
            future.cancel()
        raise
