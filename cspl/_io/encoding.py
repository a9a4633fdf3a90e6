"""Turn the bytes of a text file into UTF-8, and say how sure that reading is."""

from __future__ import annotations

import codecs
import enum
import re

from cspl._errors import DataError
from cspl._io.messages import how_to_set

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_PAGES = ("cp1250", "cp1252", "cp1254", "cp1257")
# Western words have no undefined byte, and their accents stand among plain letters.
_OTHER_SCRIPT = re.compile(r"\ufffd|[^\0-\x7f]{4}|(?<![^ ])[^\0-\x7f]{2,}(?![^ ])")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_PROBE_BYTES = 4096
_REPLACEMENT = "\ufffd"


class Decoding(enum.Enum):
    """How far the characters beyond ASCII can be trusted."""

    CERTAIN = enum.auto()
    DAMAGED_UTF8 = enum.auto()
    ASSUMED_WESTERN = enum.auto()

    def doubt_about(self, label: str) -> str:
        """Why the label may be misread and what to do, or nothing if it is safe."""
        if self is Decoding.DAMAGED_UTF8 and _REPLACEMENT in label:
            return (
                "has a byte that is not UTF-8, unlike most of the file. Retype the value, "
                f"or name the file's code page, as in {how_to_set('encoding', 'cp1252')}."
            )
        if self is Decoding.ASSUMED_WESTERN and _OTHER_SCRIPT.search(label):
            return (
                "depends on the code page, because the file is not UTF-8. If it is shown rightly "
                f"here, give {how_to_set('encoding', 'cp1252')}. Other encodings are cp1250 "
                "(Central European), cp1251 (Cyrillic), gbk, cp932 (Japanese) and mac_roman."
            )
        return ""

    def is_a_guess(self, label: str) -> bool:
        """Whether another code page for Latin script would spell the label differently."""
        if self is not Decoding.ASSUMED_WESTERN or label.isascii():
            return False
        stored = label.encode("cp1252", "replace")
        return any(stored.decode(page, "replace") != label for page in _LATIN_PAGES)


def to_utf8(content: bytes, encoding: str | None, code_page: str | None) -> tuple[bytes, Decoding]:
    """The text in UTF-8 with plain line ends. The code page holds unless it is Unicode."""
    if content.startswith(codecs.BOM_UTF8):
        content, encoding = content[len(codecs.BOM_UTF8) :], None
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content[:_PROBE_BYTES])
    if encoding:
        content, decoding = _decode(content, encoding).encode("utf-8", "replace"), Decoding.CERTAIN
    else:
        content, decoding = _guess(content, code_page)
    probe = content[:_PROBE_BYTES]
    if len(_CONTROL.findall(probe)) > len(probe) / 50:
        raise DataError(
            "This is a binary file of an unknown kind, or a damaged one. The readable kinds are "
            "delimited text, Excel, Parquet, Stata, SAS, SPSS and R."
        )
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in content:
        content = _without_padding(content)
    content = content.removesuffix(b"\x1a")
    return (content if content.endswith(b"\n") else content + b"\n"), decoding


def _without_padding(content: bytes) -> bytes:
    """Drop the zero bytes that pad fields; elsewhere they stand for lost data."""
    if inside := re.search(rb'\0[^\0\n\t ,;|"]', content):
        line = content.count(b"\n", 0, inside.start()) + 1
        raise DataError(f"Line {line} holds zero bytes, so the file is binary or damaged.")
    return content.replace(b"\0", b"")


def _unmarked_utf16(probe: bytes) -> str | None:
    """Digits and delimiters put a zero in every other byte of UTF-16."""
    even, odd = probe[0::2].count(0), probe[1::2].count(0)
    if max(even, odd) > len(probe) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        before = content[: getattr(error, "start", 0)].decode(encoding, "replace")
        line = before.count("\n") + 1
        raise DataError(
            f"Line {line} is not valid {encoding}. The file is damaged or has another encoding; "
            f"name it as in {how_to_set('encoding', 'cp1252')}."
        ) from error


def _guess(content: bytes, code_page: str | None) -> tuple[bytes, Decoding]:
    if content.isascii():
        return content, Decoding.CERTAIN
    text = content.decode("utf-8", "replace")
    invalid = text.count(_REPLACEMENT) - content.count(_REPLACEMENT.encode())
    if not invalid:
        return content, Decoding.CERTAIN
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if 2 * invalid < beyond_ascii:
        return text.encode(), Decoding.DAMAGED_UTF8
    if code_page:
        return _decode(content, code_page).encode("utf-8", "replace"), Decoding.CERTAIN
    return content.decode("cp1252", "replace").encode(), Decoding.ASSUMED_WESTERN
