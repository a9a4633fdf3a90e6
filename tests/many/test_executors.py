import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from support import tasks

from cspl._progress import Progress
from cspl._sources import executors
from cspl._sources.executors import run_tasks

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and process groups")


@pytest.fixture
def folder(tmp_path):
    (own := tmp_path / str(os.getpid())).mkdir()
    return own


def worker_ids(folder):
    (folder / "joined").unlink(missing_ok=True)
    results = run_tasks(tasks.patient, folder, range(2000), workers=2)
    assert [task for task, _, _ in results] == list(range(2000))
    return {process for _, process, _ in results} - {os.getpid()}


def run_script(tmp_path, text, **keywords):
    (script := tmp_path / "script.py").write_text(text)
    paths = os.pathsep.join(filter(None, sys.path))
    return subprocess.Popen(
        [sys.executable, str(script)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": paths},
        **keywords,
    )


def test_caller_and_one_worker_share_the_work_and_count_each_task(folder):
    class Counting(Progress):
        steps = 0

        def advance(self, steps=1):
            self.steps += steps

    progress = Counting(False)
    results = run_tasks(tasks.patient, folder, range(2000), workers=2, progress=progress)
    assert [task for task, _, _ in results] == list(range(2000))
    assert progress.steps == 2000
    assert len({process for _, process, _ in results} - {os.getpid()}) == 1
    assert {threads for _, process, threads in results if process != os.getpid()} == {"1"}


def test_worker_is_kept_for_the_next_job(folder):
    assert worker_ids(folder) == worker_ids(folder) != set()


@posix_only
def test_worker_killed_while_idle_is_replaced(folder):
    [first] = worker_ids(folder)
    os.kill(first, signal.SIGKILL)
    [second] = worker_ids(folder)
    assert second != first


def test_failure_in_a_worker_reaches_the_caller(folder):
    with pytest.raises(KeyError, match="from a worker"):
        run_tasks(tasks.patient, folder, [KeyError("from a worker")] * 2000, workers=2)
    assert not executors._idle


def test_caller_works_alone_where_no_process_can_start(monkeypatch):
    def refuse(size):
        raise OSError("no semaphores")

    monkeypatch.setattr(executors, "_new_pool", refuse)
    monkeypatch.setattr(executors, "_idle", {})
    monkeypatch.setattr("cspl._sources.executors._START_SECONDS", 1e-9)
    with pytest.warns(UserWarning, match="one core does the work: no semaphores"):
        assert run_tasks(tasks.add, {"offset": 1}, range(9), workers=2) == list(range(1, 10))


def test_short_work_starts_no_process(monkeypatch):
    monkeypatch.setattr("cspl._sources.executors._share", None)
    assert run_tasks(tasks.add, {"offset": 1}, iter(range(50)), workers=4) == list(range(1, 51))
    assert run_tasks(tasks.add, None, [], workers=4) == []


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_standard_executors(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        results = run_tasks(tasks.add, {"offset": 3}, range(300), workers=1, executor=pool)
        assert results == list(range(3, 303))
        with pytest.raises(ZeroDivisionError):
            run_tasks(tasks.invert, None, range(-5, 5), workers=1, executor=pool)


@pytest.mark.parametrize("executor", ["threads", 4, ThreadPoolExecutor])
def test_what_is_not_an_executor_is_refused(executor):
    with pytest.raises(TypeError, match="executor must be"):
        run_tasks(tasks.add, None, [1], workers=1, executor=executor)


@posix_only
def test_unguarded_script_forked_child_and_daemon(tmp_path):
    script = run_script(
        tmp_path,
        """
import multiprocessing, os, pathlib, tempfile, warnings
from support import tasks
from cspl._sources.executors import run_tasks

warnings.simplefilter("ignore", DeprecationWarning)  # of fork beside threads

def count_processes():
    with tempfile.TemporaryDirectory() as root:
        (folder := pathlib.Path(root, str(os.getpid()))).mkdir()
        size = 30 if multiprocessing.current_process().daemon else 2000
        results = run_tasks(tasks.patient, folder, range(size), workers=2)
    print(len({process for _, process, _ in results}), flush=True)

count_processes()
for daemon in (False, True):
    child = multiprocessing.get_context("fork").Process(target=count_processes, daemon=daemon)
    child.start()
    child.join()
count_processes()
""",
    )
    assert script.communicate(timeout=90) == ("2\n2\n1\n2\n", "")


@posix_only
def test_interrupt_ends_the_caller_and_its_worker(tmp_path):
    script = run_script(
        tmp_path,
        """
import os, signal
from support import tasks
from cspl._sources.executors import run_tasks

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    run_tasks(tasks.stall, os.getpid(), range(10_000), workers=2)
except KeyboardInterrupt:
    print("interrupted")
""",
        start_new_session=True,
    )
    worker = int(script.stdout.readline())
    os.killpg(script.pid, signal.SIGINT)
    assert script.communicate(timeout=60) == ("interrupted\n", "")
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)
