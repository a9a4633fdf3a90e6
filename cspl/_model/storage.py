"""A saved model's file: its envelope, its checksum, and writing it atomically."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable
from typing import Any

from cspl._data.fields import Fields
from cspl._errors import DataError
from cspl._formula import Encoder
from cspl._model.estimate import Estimate
from cspl._model.storage_reading import read_model
from cspl._model.storage_writing import write_model

FORMAT = "cspl model"
VERSION = 2
_ADDED_IN_2: dict[str, Any] = {
    "cautions": [],
    "flat": None,
    "firth": None,
    "satterthwaite": None,
    "sampling": None,
    "allows_for_smoothing": False,
}  # for a file of version 1
_MAX_BYTES = 2**30  # above three matrices at the limit on coefficients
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
    try:
        _replace(os.path.realpath(os.path.expanduser(os.fsdecode(path))), text.encode("ascii"))
    except OSError as error:  # name the user's path, not the temporary one
        raise OSError(error.errno, error.strerror, os.fsdecode(path)) from None


def _replace(target: str, content: bytes) -> None:
    if os.path.exists(target) and not os.path.isfile(target):
        raise DataError(f"Cannot save to '{target}', which is a folder or a device, not a file.")
    temporary = os.path.join(os.path.dirname(target), f".cspl-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as stream:
            if os.path.exists(target):
                shutil.copymode(target, temporary)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


def restore(path: str | os.PathLike[str], read: Callable[[Fields], Any]) -> Any:
    """Check a file's envelope, and have `read` check and rebuild its model."""
    name = os.fsdecode(path)
    try:
        return read(Fields(_unwrap(_parse(os.path.expanduser(name)))))
    except DataError as error:
        raise DataError(f"Cannot load '{name}': {error}") from None


def _parse(path: str) -> Any:
    with open(path, "rb") as stream:
        start = stream.read(256)
        if not start.strip():
            raise DataError("the file is empty.")
        is_object = start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
        if not is_object or os.fstat(stream.fileno()).st_size > _MAX_BYTES:
            raise DataError(_FOREIGN)
        content = start + stream.read()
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
