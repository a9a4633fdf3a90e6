"""A saved model's file: its envelope and its checksum."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import hashlib
import json
import lzma
import os
import zlib
from collections.abc import Callable
from typing import Any

from cspl._data.fields import Fields
from cspl._errors import DataError, warn
from cspl._formula import Encoder
from cspl._io.writing import FORMAT_SUFFIXES, suffix_of, writing
from cspl._model.estimate import Estimate
from cspl._model.storage_reading import read_model
from cspl._model.storage_writing import write_model

FORMAT = "cspl model"
VERSION = 2
_ADDED_IN_2: dict[str, Any] = {
    "cautions": [],
    "flat": None,
    "totals": None,
    "firth": None,
    "satterthwaite": None,
    "sampling": None,
    "allows_for_smoothing": False,
}  # for a file of version 1
_MAX_BYTES = 2**30  # above three matrices at the limit on coefficients
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_FOREIGN = "it is not a model saved by cspl."


def checksum(model: Any) -> str:
    """A digest of the values, whatever the file's spacing, line ends and order of keys."""
    canonical = json.dumps(model, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode("ascii")).hexdigest()


def save(estimate: Estimate, encoder: Encoder | None, path: str | os.PathLike[str]) -> None:
    """Write a model, so that the path holds either its old content or all of the new."""
    model = write_model(estimate, encoder)
    try:
        read_model(Fields(model))
    except DataError as error:
        raise DataError(f"This fit broke down, so it cannot be saved: {error}") from None
    write(model, path)


def write(model: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Put a model's JSON values in the envelope, and write that atomically."""
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(model), "model": model}
    text = json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n"
    name = os.fsdecode(path)
    if os.path.exists(target := os.path.expanduser(name)) and not os.path.isfile(target):
        raise DataError(f"Cannot save to '{name}', which is a folder or a device, not a file.")
    with writing(name) as stream:
        stream.write(text.encode("ascii"))
    if suffix_of(name) in FORMAT_SUFFIXES - {".json"}:
        warn(f"'{name}' holds JSON for cspl.load, whatever its name says. End the name in .json.")


def restore(path: str | os.PathLike[str], read: Callable[[Fields], Any]) -> Any:
    """Check a file's envelope, and have `read` check and rebuild its model."""
    name = os.fsdecode(path)
    try:
        return read(Fields(_unwrap(_parse(os.path.expanduser(name)))))
    except DataError as error:
        raise DataError(f"Cannot load '{name}': {error}") from None


def _content(path: str) -> bytes:
    with open(path, "rb") as stream:
        opener = _OPENERS.get(stream.peek(2)[:2], contextlib.nullcontext)
        try:
            with opener(stream) as plain:
                start = plain.read(256)
                if not start.strip():
                    raise DataError("the file is empty.")
                if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
                    raise DataError(_FOREIGN)
                content = bytearray(start)
                while piece := plain.read(1 << 20):
                    content += piece
                    if len(content) > _MAX_BYTES:
                        raise DataError(_FOREIGN)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise DataError(f"the file is damaged or cut short ({error}).") from None
    return bytes(content)


def _parse(path: str) -> Any:
    content = _content(path)
    try:
        return json.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() not in content:
            raise DataError(f"{_FOREIGN[:-1]}, or it is cut short.") from None
        raise DataError(f"the file is damaged or cut short ({error}).") from None


def _unwrap(document: dict[str, Any]) -> Any:
    if document.get("format") != FORMAT:
        raise DataError(_FOREIGN)
    version = Fields(document).whole("version", least=1)
    model = upgraded(version, document.get("model"))
    with contextlib.suppress(RecursionError):
        if document.get("sha256") == checksum(document.get("model")):
            return model
    raise DataError("the file was edited or damaged after it was saved (its checksum differs).")


def upgraded(version: int, model: Any) -> Any:
    """A model of any version, with the keys of the latest."""
    if version > VERSION:
        raise DataError(
            f"it has format version {version}, and this cspl reads up to {VERSION}. "
            "Install a newer cspl."
        )
    return _ADDED_IN_2 | model if version == 1 and isinstance(model, dict) else model
