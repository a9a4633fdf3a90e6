"""A temporary file of prepared parts, which are far quicker to map than to prepare again."""

from __future__ import annotations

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
from typing import Any

_LEAST_FREE = 1 << 30  # bytes that are left to other programs
_ALIGNMENT = 64
_IN_MEMORY = ("tmpfs", "ramfs")

Record = tuple[int, list[slice]]  # a part's place in the file; its pickle and arrays from there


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


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, arrays: list[Any], shared: dict[int, Any]) -> None:
        super().__init__(file, protocol=5, buffer_callback=arrays.append)
        self._shared = shared

    def persistent_id(self, obj: Any) -> int | None:
        return id(obj) if id(obj) in self._shared else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, arrays: list[Any], shared: dict[int, Any]) -> None:
        super().__init__(file, buffers=arrays)
        self._shared = shared

    def persistent_load(self, pid: int) -> Any:
        return self._shared[pid]


class Scratch:
    """The parts of each unit, written during one reading and mapped one at a time afterwards.

    The file has no name, and goes with this object. If the disk runs short it is given up.
    Parts refer to the `shared` objects, such as their basis, and hold no copies of them.
    """

    def __init__(self, folder: str, shared: Iterable[Any]) -> None:
        self._shared = {id(own): own for own in shared}
        self._folder, self._lock = folder, threading.Lock()
        self._file: Any = None
        self._records: dict[int, list[Record]] = {}
        self._end, self._has_failed = 0, False
        self.unit_rows: list[int] | None = None  # once every unit has been written

    def begin(self) -> None:
        """Forget a reading that did not finish."""
        self._records, self._end = {}, 0

    def write(self, part: Any, unit: int) -> Any:
        """Add a unit's next part, and pass it on."""
        if self._has_failed:
            return part
        arrays: list[pickle.PickleBuffer] = []
        _Pickler(rest := io.BytesIO(), arrays, self._shared).dump(part)
        pieces = [rest.getbuffer(), *(array.raw() for array in arrays)]
        with self._lock:
            try:
                if not self._has_failed:
                    self._records.setdefault(unit, []).append(self._append(pieces))
            except OSError:
                self._has_failed, self._records = True, {}
                if self._file is not None:
                    self._file.close()
        return part

    def _append(self, pieces: list[memoryview]) -> Record:
        if shutil.disk_usage(self._folder).free < _LEAST_FREE + sum(map(len, pieces)):
            raise OSError("the disk is nearly full")
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0, prefix="cspl-", dir=self._folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        start, size, places = self._end + -self._end % mmap.ALLOCATIONGRANULARITY, 0, []
        for piece in pieces:
            size += -size % _ALIGNMENT if piece else 0
            self._file.seek(start + size)
            if self._file.write(piece) != len(piece):
                raise OSError("the disk is full")
            places.append(slice(size, size := size + len(piece)))
        self._end = start + size
        return start, places

    def finish(self, unit_rows: list[int]) -> None:
        """Note that a reading has passed every unit through `write`."""
        self.unit_rows = None if self._has_failed else unit_rows

    def parts(self, unit: int) -> Iterator[Any]:
        """A unit's parts. Each is unmapped when its arrays are no longer used."""
        for start, places in self._records.get(unit, ()):
            size = places[-1].stop
            mapped = mmap.mmap(self._file.fileno(), size, access=mmap.ACCESS_COPY, offset=start)
            rest, *arrays = (memoryview(mapped)[place] for place in places)
            yield _Unpickler(io.BytesIO(rest), arrays, self._shared).load()
