"""Bytes to text."""

import codecs
import io
from pathlib import Path

from ..errors import InputError, warn
from .compression import unpacked
from .formats import COMPRESSED_SUFFIXES

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"PAR1\x15": "a Parquet file",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"<stata_dta>": "a Stata file",
    b"$FL2@(#)": "an SPSS file",
    b"SQLite format 3": "a study file or another database",
}


def open_text(path: Path, encoding: str | None) -> io.TextIOWrapper:
    """The file's text with its line ends as written, checked to decode to the end."""
    content = path.read_bytes()
    if path.suffix.lower() in COMPRESSED_SUFFIXES:
        content = unpacked(content)
    start = content[:4096]
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"This is {kind}, not text. Check the file and its extension.")
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(start) or _utf8_or_windows(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"The bytes {error.object[error.start : error.end]!r} on line {line} are not "
            f"{encoding} text. Save the file as UTF-8, or set the encoding option."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"There is a NUL byte on line {line}: the file is damaged or not text.")
    return io.TextIOWrapper(io.BytesIO(content), encoding, newline="")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _utf8_or_windows(content: bytes) -> str:
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        if not content.decode("utf-8", "ignore").isascii():
            return "utf-8"  # partly UTF-8: a code page would garble it, so report the bad bytes
        line_start = content.rfind(b"\n", 0, error.start) + 1
        sample = content[max(line_start, error.start - 15) : error.start + 15].splitlines()[0]
        line = content.count(b"\n", 0, error.start) + 1
        warn(
            f"The file is not UTF-8, so it was read as Windows-1252: line {line} has "
            f"{sample.decode('cp1252', 'replace')!r}. If that is wrong, set the encoding option."
        )
        return "cp1252"
    return "utf-8"
