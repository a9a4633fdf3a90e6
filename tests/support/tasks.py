"""Tasks for worker processes, which must be able to import them."""

import os
import time


def patient(folder, task):
    """Slow in the caller until another process has done a task, however long that takes."""
    if os.getpid() != int(folder.name):
        (folder / "joined").touch()
        if isinstance(task, BaseException):
            raise task
    elif not (folder / "joined").exists():
        time.sleep(0.03)
    return task, os.getpid(), os.environ.get("OMP_NUM_THREADS")


def add(shared, task):
    return shared["offset"] + task


def invert(shared, task):
    return 1 / task


def stall(caller, task):
    if os.getpid() != caller:
        print(os.getpid(), flush=True)
    time.sleep(0.03 if os.getpid() == caller else 600)
