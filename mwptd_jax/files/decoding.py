"""Bytes to text."""

import codecs
import io
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ..errors import InputError, warn
from ..messages import file_option
from .compression import Content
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


class _Undecodable(InputError):
    """Bytes that are not text in an encoding. `near` has them with the rest of their line."""

    def __init__(self, encoding: str, found: bytes, line: int, near: bytes) -> None:
        super().__init__(
            f"The bytes {found!r} on line {line} are not {encoding} text. Save the file as UTF-8, "
            f"or set the {file_option('encoding')}."
        )
        self.line, self.near = line, near


def open_text(path: Path, encoding: str | None) -> io.TextIOWrapper:
    """The file's text with its line ends as written, checked to decode to the end."""
    content = Content(path, may_be_packed=path.suffix.lower() in COMPRESSED_SUFFIXES)
    start = next(content.pieces(), b"")[:4096]
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"This is {kind}, not text. Check the file and its extension.")
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(start)
    if encoding:
        _check_text(content, encoding)
    else:
        encoding = _utf8_or_windows(content)
    return io.TextIOWrapper(content.open(), encoding, newline="")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _utf8_or_windows(content: Content) -> str:
    try:
        _check_text(content, "utf-8")
    except _Undecodable as error:
        if not all(map(str.isascii, codecs.iterdecode(content.pieces(), "utf-8", "ignore"))):
            raise  # partly UTF-8: a code page would garble it, so report the bad bytes
        warn(
            f"The file is not UTF-8, so it was read as Windows-1252: line {error.line} has "
            f"{error.near.decode('cp1252', 'replace')!r}. If that is wrong, set the encoding "
            "option."
        )
        _check_text(content, "cp1252")
        return "cp1252"
    return "utf-8"


def _check_text(content: Content, encoding: str) -> None:
    try:
        "".encode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    for line, text in _decoded(content, encoding):
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise InputError(
                f"There is a NUL byte on line {line}: the file is damaged or not text."
            )


def _decoded(content: Content, encoding: str) -> Iterator[tuple[int, str]]:
    """The text in pieces, each with the line on which it starts."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    for piece in chain(content.pieces(), [b""]):
        state = decoder.getstate()
        try:
            text = decoder.decode(piece, final=not piece)
        except UnicodeDecodeError as error:
            data, at = error.object, error.start
            decoder.setstate(state)
            before = decoder.decode(piece[: max(len(piece) - len(data) + at, 0)])
            near = data[max(data.rfind(b"\n", 0, at) + 1, at - 15) : at + 15].splitlines()[0]
            line += before.count("\n")
            raise _Undecodable(encoding, data[at : error.end], line, near) from None
        except UnicodeError as error:  # UTF-16 without the mark of its byte order
            raise InputError(f"This is not {encoding} text: {error}.") from None
        yield line, text
        line += text.count("\n")
