"""Open a local file, unpack it, and hand it to the reader for its content."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from cspl._errors import DataError
from cspl._io.columns import StoredTable
from cspl._io.delimited import read_delimited
from cspl._io.excel import read_excel
from cspl._io.messages import nearest, reading
from cspl._io.options import Request
from cspl._io.r_files import read_r
from cspl._io.statistical import read_statistical

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
    b"X\n\0\0\0": "r",
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"RDA2\nA", b"RDA3\nA"), "r"),
}
# Excel's extensions are absent because many systems export plain text under them.
_EXTENSIONS = {
    ".parquet": "parquet",
    ".dta": "stata",
    ".sav": "spss",
    ".zsav": "spss",
    ".xpt": "xport",
    ".sas7bdat": "sas",
    **dict.fromkeys((".rds", ".rda", ".rdata"), "r"),
}
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[bytes], bytes]]] = {
    b"\x1f\x8b": ("gzip", gzip.decompress),
    b"BZh[1-9]1AY": ("bzip2", bz2.decompress),
    b"\xfd7zXZ\x00": ("xz", lzma.decompress),
}
_FROM_BYTES = {"csv": read_delimited, "excel": read_excel, "r": read_r}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_SIGNATURE_BYTES = 32


def read_any(name: str, request: Request) -> StoredTable:
    """Read the file or Parquet folder of this name."""
    with reading("a file"):
        kind, content = _opened(_local_path(name), request.options.format)
        if kind in _FROM_BYTES and isinstance(content, Path):
            content = content.read_bytes()
    if kind == "parquet":
        from cspl._io.parquet import read_parquet  # it needs pyarrow

        return read_parquet(content, request)
    if kind in _FROM_BYTES and isinstance(content, bytes):
        return _FROM_BYTES[kind](content, request)
    return read_statistical(content, kind, request)


def is_plain_parquet(name: str, stated: str | None) -> bool:
    """Whether this is Parquet that can be read in place; `read_any` explains all else."""
    path = os.path.expanduser(name)
    if stated not in (None, "parquet") or not os.path.isfile(path) or not os.access(path, os.R_OK):
        return os.path.isdir(path)
    return _format_of(_start_of(Path(path)), "") == "parquet"


def _start_of(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_SIGNATURE_BYTES)


def _opened(path: Path, stated: str | None) -> tuple[str, Path | bytes]:
    """The format, and the path or else the content of the file inside an archive."""
    if path.is_dir():
        return "parquet", path
    start = _start_of(path)
    content, inner_name = _unpacked(path, start)
    start = start if content is None else content[:_SIGNATURE_BYTES]
    if not start:
        raise DataError("The file is empty.")
    return stated or _format_of(start, inner_name), content or path


def _local_path(name: str) -> Path:
    if re.match(r"[A-Za-z][\w+.:-]+://", name):
        raise DataError("Only local files are read. Download the file and give its path.")
    path = Path(name).expanduser().absolute()
    if not name or not path.exists():
        neighbours = [item.name for item in path.parent.glob("*")]
        raise DataError(f"There is no such file.{nearest(path.name, neighbours)}")
    if not (path.is_file() or path.is_dir()):
        raise DataError("This is a pipe or a device. Save its content to a file.")
    return path


def _format_of(start: bytes, name: str) -> str:
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    return _EXTENSIONS.get(Path(name).suffix.lower(), "csv")


def _unpacked(path: Path, start: bytes) -> tuple[bytes | None, str]:
    """The content and name of the file inside an archive; no content if it is not one."""
    for signature, (kind, decompress) in _COMPRESSIONS.items():
        if re.match(signature, start):
            with reading(f"a {kind} archive"):
                is_r = _format_of(b"", path.name) == "r"  # R compresses without a second suffix
                return decompress(path.read_bytes()), path.name if is_r else path.stem
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None, path.name
    with (
        reading("a zip archive or a workbook"),
        zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive,
    ):
        if not _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            return None, path.name
        members = [name for name in archive.namelist() if not _is_clutter(name)]
        if len(members) != 1:
            raise DataError(
                f"The archive must hold one file, but holds {len(members)}: {members[:8]}. "
                "Unpack it and give the path of the table."
            )
        return archive.read(members[0]), members[0]


def _is_clutter(member: str) -> bool:
    """Whether an entry is a folder or one of the hidden files that macOS adds."""
    return member.endswith("/") or PurePosixPath(member).name.startswith(".")
