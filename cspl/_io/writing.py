"""The one way in which cspl writes a file: it holds its old content, or all of the new."""

from __future__ import annotations

import contextlib
import errno
import importlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO

COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_WRITTEN = ".csv .tsv .json .html .htm .tex .xlsx .parquet"
_OTHERS = (
    ".xls .xlsm .xlsb .ods .doc .docx .odt .rtf .pptx .pdf .png .jpg .jpeg .svg .xml .zip .zst "
    ".dta .sav .sas7bdat .xpt .rds .rda .rdata .feather .arrow .h5 .pkl .pickle .npy .npz .tar"
)
# The endings that promise a format. Any other, such as .txt or .out, promises none.
FORMAT_SUFFIXES = frozenset(f"{_WRITTEN} {_OTHERS}".split())


def suffix_of(path: str) -> str:
    """The ending that names the format, in lower case and before any of compression."""
    stem, suffix = os.path.splitext(path.lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSIONS else suffix


@contextlib.contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A stream that becomes the file if the block ends well, compressed if its name says so."""
    name = os.fsdecode(path)
    compression = COMPRESSIONS.get(os.path.splitext(name)[1].lower())
    try:
        with _replacing(os.path.expanduser(name)) as stream:
            if compression is None:
                yield stream
            else:
                with importlib.import_module(compression).open(stream, "wb") as packed:
                    yield packed
    except OSError as error:  # name the user's path, not the temporary one
        raise OSError(error.errno, error.strerror or str(error), name) from None


@contextlib.contextmanager
def _replacing(name: str) -> Iterator[IO[bytes]]:
    target, exists = os.path.realpath(name), os.path.exists(name)
    folder = os.path.dirname(target)
    if exists and not (os.path.isfile(target) and os.access(folder, os.W_OK)):
        # A pipe, a device or a file in a closed folder cannot be replaced, only filled.
        with tempfile.TemporaryFile() as stream:
            yield stream
            _fill(name, stream)
        return
    temporary = os.path.join(folder, f".cspl-{os.urandom(12).hex()}.tmp")
    try:
        with open(temporary, "xb") as stream:
            if exists:
                shutil.copymode(target, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        try:
            os.replace(temporary, target)
        except OSError as error:
            if error.errno != errno.EBUSY:  # as for a file that is mounted into a container
                raise
            with open(temporary, "rb") as stream:
                _fill(target, stream)
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


def _fill(name: str, content: IO[bytes]) -> None:
    content.seek(0)
    with open(name, "wb") as stream:
        shutil.copyfileobj(content, stream)
