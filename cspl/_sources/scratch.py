"""A temporary file of prepared parts, which are far quicker to map than to prepare again.

Writing is what costs, so small whole numbers take a byte each, and a column that an earlier stage
has written is only referred to.
"""

from __future__ import annotations

import functools
import io
import mmap
import os
import pickle
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_LEAST_FREE = 1 << 30  # bytes that are left to other programs
_ALIGNMENT = 64
_SHORT = 256  # an array with fewer values stays in the pickle
_IN_MEMORY = ("tmpfs", "ramfs")


def scratch_folder() -> str | None:
    """CSPL_SCRATCH, which is empty for none; or else a temporary folder that is not in memory."""
    if (named := os.environ.get("CSPL_SCRATCH")) is not None:
        if named and not (os.path.isdir(named) and os.access(named, os.W_OK)):
            raise ValueError(f"CSPL_SCRATCH must be empty, or a folder to write in; got {named!r}.")
        return named or None
    try:
        usual = tempfile.gettempdir()
    except FileNotFoundError:
        return None
    return None if _file_system(usual) in _IN_MEMORY else usual


def _file_system(folder: str) -> str | None:
    """Only Linux says, and only there is the temporary folder often in memory."""
    try:
        mounts = [line.split() for line in Path("/proc/mounts").read_bytes().splitlines()]
    except OSError:
        return None
    kinds = {Path(os.fsdecode(mount[1])): os.fsdecode(mount[2]) for mount in mounts}
    path = Path(folder).resolve()
    return next((kinds[above] for above in (path, *path.parents) if above in kinds), None)


class _Place(NamedTuple):
    """Where a column was written."""

    scratch: Scratch
    start: int
    size: int
    written_as: np.dtype
    dtype: np.dtype


Placed = list[tuple[np.ndarray, _Place]]  # the columns of the part in hand that are on disk


class Scratch:
    """The parts of each unit, written during one reading and mapped one at a time afterwards.

    The file has no name, and goes with this object. If the disk runs short it is given up.
    Parts refer to the `shared` objects, such as their basis, and hold no copies of them.
    """

    def __init__(self, folder: str, shared: Iterable[Any]) -> None:
        self.shared = {id(own): own for own in shared}
        self.unit_rows: list[int] | None = None  # once every unit has been written
        self._folder, self._lock = folder, threading.Lock()
        self._file: Any = None
        self._pickles: dict[int, list[tuple[int, int]]] = {}  # by unit: starts and sizes
        self._end, self._has_failed = 0, False

    def begin(self) -> None:
        """Forget a reading that did not finish."""
        self._pickles = {}

    def write(self, part: Any, unit: int, placed: Placed) -> Any:
        """Add a unit's next part, and pass it on."""
        try:
            if not self._has_failed:
                _Pickler(rest := io.BytesIO(), self, placed).dump(part)
                start = self.append(np.frombuffer(rest.getbuffer(), np.uint8))
                self._pickles.setdefault(unit, []).append((start, rest.tell()))
        except OSError:
            with self._lock:
                self._has_failed = True
                if self._file is not None:
                    self._file.close()
        return part

    def finish(self, unit_rows: list[int]) -> None:
        """Note that a reading has passed every unit through `write`."""
        self.unit_rows = None if self._has_failed else unit_rows

    def parts(self, unit: int, placed: Placed) -> Iterator[Any]:
        """A unit's parts. `placed` is kept up to date for the latest."""
        for start, size in self._pickles.get(unit, ()):
            placed.clear()
            yield _Unpickler(io.BytesIO(self.mapped()[start : start + size]), self, placed).load()

    def append(self, values: np.ndarray) -> int:
        """Write a contiguous array, and say where it starts."""
        with self._lock:
            free = shutil.disk_usage(self._folder).free
            if self._has_failed or free < _LEAST_FREE + values.nbytes:
                raise OSError("the disk is nearly full")
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start = self._file.seek(self._end + -self._end % _ALIGNMENT)
            if self._file.write(values.data) != values.nbytes:
                raise OSError("the disk is full")
            self._end = start + values.nbytes
            return start

    def mapped(self) -> mmap.mmap:
        """A new map of the file. The pages that are read leave the process when it is dropped."""
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, scratch: Scratch, placed: Placed) -> None:
        super().__init__(file, protocol=5)
        self._scratch, self._placed = scratch, list(placed)

    def persistent_id(self, obj: Any) -> Any:
        is_column = type(obj) is np.ndarray and obj.ndim == 1 and obj.dtype.kind in "biuf"
        if not (is_column and obj.size >= _SHORT):
            return id(obj) if id(obj) in self._scratch.shared else None
        column = np.ascontiguousarray(obj)
        if (place := _place_among(column, self._placed)) is None:
            narrow = _narrowed(column)
            start = self._scratch.append(narrow)
            place = _Place(self._scratch, start, column.size, narrow.dtype, column.dtype)
            self._placed.append((column, place))
        owner = None if place.scratch is self._scratch else id(place.scratch)
        return owner, place.start, place.size, place.written_as.str, place.dtype.str


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, scratch: Scratch, placed: Placed) -> None:
        super().__init__(file)
        self._scratch, self._placed = scratch, placed
        self._columns: dict[Any, np.ndarray] = {}
        self._mapped = functools.cache(Scratch.mapped)  # each map takes a file descriptor

    def persistent_load(self, pid: Any) -> Any:
        if isinstance(pid, int):
            return self._scratch.shared[pid]
        if pid not in self._columns:
            owner, start, size, written_as, dtype = pid
            scratch = self._scratch if owner is None else self._scratch.shared[owner]
            place = _Place(scratch, start, size, np.dtype(written_as), np.dtype(dtype))
            column = np.frombuffer(self._mapped(scratch), written_as, size, start)
            self._columns[pid] = column = column.astype(dtype, copy=False)
            self._placed.append((column, place))
        return self._columns[pid]


def _place_among(column: np.ndarray, placed: Placed) -> _Place | None:
    """Its place, if it is a view of a column that has one."""
    for whole, place in placed:
        if whole.dtype == column.dtype and np.may_share_memory(whole, column):
            first, odd = divmod(column.ctypes.data - whole.ctypes.data, whole.itemsize)
            if not odd and 0 <= first <= whole.size - column.size:
                start = place.start + first * place.written_as.itemsize
                return place._replace(start=start, size=column.size)
    return None


def _narrowed(column: np.ndarray) -> np.ndarray:
    """The same values as bytes, if they fit. Its first few rule most columns out."""
    with np.errstate(invalid="ignore"):
        for values in (column[:_SHORT], column):
            if not ((narrow := values.astype(np.int8)) == values).all():
                return column
    return narrow
