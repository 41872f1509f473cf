"""The formats and their limits, and from a file's bytes to its text."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import IO, Any, BinaryIO, NamedTuple

from ..errors import InputError, warn
from ..messages import file_option

# --------------------------------------------------------------------------------------------------
# Which formats exist, what they need installed, and how large a table may be.

FORMAT_OF_SUFFIX = {
    ".csv": "csv",
    ".txt": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".xlsx": "xlsx",
}
_ONLY_READ = {
    ".json": "json",
    ".xlsm": "xlsx",
    ".xls": "xls",
    ".ods": "ods",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".rds": "rds",
}
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_TEXT_FORMATS = ("csv", "tsv", "jsonl", "json")
_PACKAGE_OF_MODULE = {"python_calamine": "python-calamine"}

LIMITS = {
    "bytes": 4 * 2**30,
    "rows": 50_000_000,
    "columns": 20_000,
    "cells": 1_000_000_000,
    "characters in a cell": 10_000_000,
    "bytes of unpacked workbook": 2**30,
    "workbook cells": 50_000_000,
}


def format_of(path: Path, also: str | None = None) -> str:
    """The format that the extension names, for a file to be written.

    `also` is a format, named like its extension, that only this caller writes.
    """
    formats = FORMAT_OF_SUFFIX | ({f".{also}": also} if also else {})
    try:
        return formats[path.suffix.lower()]
    except KeyError:
        raise InputError(
            f"Cannot write {path} in the format that its extension names. "
            f"Use a .csv, .tsv, .jsonl, .parquet{f', .{also}' if also else ''} or .xlsx file."
        ) from None


def readable_format(path: Path) -> str:
    """The format that the extension names, for a file to be read."""
    is_compressed = path.suffix.lower() in COMPRESSED_SUFFIXES
    formats = FORMAT_OF_SUFFIX | _ONLY_READ
    kind = formats.get((Path(path.stem) if is_compressed else path).suffix.lower())
    if is_compressed and kind not in _TEXT_FORMATS:
        raise InputError(
            f"A compressed file must hold CSV, TSV or JSON, named as in data.csv{path.suffix}. "
            "Rename or unpack it."
        )
    if kind is None:
        raise InputError(
            f"Cannot tell the format from the extension. Use one of {', '.join(formats)}."
        )
    return kind


def check_limit(quantity: str, amount: int) -> None:
    """Refuse a table that is past one of the `LIMITS`."""
    if amount > LIMITS[quantity]:
        raise InputError(
            f"The table is past the limit of {LIMITS[quantity]:,} {quantity}. "
            "Keep only the rows and columns that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    check_limit("rows", rows)
    check_limit("columns", columns)
    check_limit("cells", rows * columns)


@contextmanager
def refusing_damage(kind: str, advice: str) -> Iterator[None]:
    """A damaged file raises whatever its parser happens to raise; make that an `InputError`."""
    try:
        yield
    except (InputError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"This is not a readable {kind} ({cause}). {advice}") from error


def optional_module(name: str) -> ModuleType:
    """Import a module of the `files` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        module = name.partition(".")[0]
        raise InputError(
            f"This format needs {_PACKAGE_OF_MODULE.get(module, module)}. Install the 'files' "
            "extra (pip install 'mwptd-jax[files]'), or use a .csv file."
        ) from None


# --------------------------------------------------------------------------------------------------
# A file's bytes, unpacked a piece at a time and within the size limit.

_CHUNK = 2**18
_GZIP_MEMBER = re.compile(b"\x1f\x8b\x08[\0-\x1f]")
_GZIP_WRAP = 2**32  # a member records its size modulo this
_BEST_DEFLATE_RATIO = 1032
_TRIAL_PACKED, _TRIAL_UNPACKED = 2**15, 2**10
_XZ_FRAME = 12  # the bytes of a stream's header, and of its footer

_Opener = Callable[[Path, Any], Any]


def _gzip_size(file: BinaryIO) -> int | None:
    """The sum of the unpacked sizes that end a gzip file's members; None if padding hides one."""
    end = file.seek(0, os.SEEK_END)
    total = 0
    for boundary in (*_later_members(file, end), end):
        file.seek(max(boundary - 10, 0))
        if not any(trailer := file.read(10)):
            return None  # padding, which hides where the member ends
        total += int.from_bytes(trailer[-4:], "little")
    return total


def _later_members(file: BinaryIO, end: int) -> Iterator[int]:
    """Where gzip members after the first start. A mark that occurs by chance does not unpack."""
    for offset in range(1, end, _CHUNK):
        file.seek(offset)
        content = file.read(_CHUNK + _TRIAL_PACKED)
        for mark in _GZIP_MEMBER.finditer(content, 0, _CHUNK + 3):
            trial, start = zlib.decompressobj(zlib.MAX_WBITS + 16), mark.start()
            with suppress(zlib.error):
                found = trial.decompress(content[start : start + _TRIAL_PACKED], _TRIAL_UNPACKED)
                if trial.eof or len(found) == _TRIAL_UNPACKED:
                    yield offset + start


def _xz_size(file: BinaryIO) -> int | None:
    """The unpacked size, from the index that ends each xz stream; None if one is unreadable."""
    end, total = file.seek(0, os.SEEK_END), 0
    while end > 2 * _XZ_FRAME:
        file.seek(end - _XZ_FRAME)
        footer = file.read(_XZ_FRAME)
        length = 4 * (int.from_bytes(footer[4:8], "little") + 1)
        if not footer.endswith(b"YZ") or length > end - 2 * _XZ_FRAME:
            return None
        file.seek(end - _XZ_FRAME - length)
        index = file.read(length)
        if zlib.crc32(index[:-4]) != int.from_bytes(index[-4:], "little"):
            return None
        sizes = [
            sum((byte & 0x7F) << 7 * at for at, byte in enumerate(number))
            for number in re.findall(b"[\x80-\xff]{0,8}[\0-\x7f]", index[:-4])
        ][2:]  # after the index's mark and count. Its padding adds zeros
        total += sum(sizes[1::2])
        end -= 2 * _XZ_FRAME + length + sum(size + -size % 4 for size in sizes[::2])
    return total


def _read_in_pieces(open_file: _Opener, path: Path) -> Iterator[bytes]:
    with open_file(path, "rb") as file:
        yield from iter(partial(file.read, _CHUNK), b"")


def _every_stream(
    new: Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor], path: Path
) -> Iterator[bytes]:
    """Unpack each stream in turn. Python's readers take a damaged later one for the file's end."""
    with path.open("rb") as file:
        packed = b""
        while packed := packed or file.read(_CHUNK):
            stream = new()
            while not stream.eof:
                if stream.needs_input and not (packed := packed or file.read(_CHUNK)):
                    raise EOFError("it ends before its end mark")
                piece, packed = stream.decompress(packed, _CHUNK), b""
                if piece:
                    yield piece
            packed = stream.unused_data


class _Packing(NamedTuple):
    """How to read one kind of compression, and to find the size that it records."""

    open: _Opener
    pieces: Callable[[Path], Iterator[bytes]]
    recorded_size: Callable[[BinaryIO], int | None] = lambda file: None


_PACKINGS = {
    b"\x1f\x8b": _Packing(gzip.open, partial(_read_in_pieces, gzip.open), _gzip_size),
    b"BZh": _Packing(bz2.open, partial(_every_stream, bz2.BZ2Decompressor)),
    b"\xfd7zXZ\0": _Packing(lzma.open, partial(_every_stream, lzma.LZMADecompressor), _xz_size),
}
_PLAIN = _Packing(open, partial(_read_in_pieces, open))


class Content:
    """The bytes of a file that may be packed. Browsers unpack a file and keep its name."""

    def __init__(self, path: Path, *, may_be_packed: bool) -> None:
        with path.open("rb") as file:
            start = file.read(8) if may_be_packed else b""
            found = (packing for mark, packing in _PACKINGS.items() if start.startswith(mark))
            self._path, self._packing = path, next(found, _PLAIN)
            self._recorded = self._packing.recorded_size(file)

    def open(self) -> IO[bytes]:
        """The bytes as a stream, which is not checked. Go through `pieces` first."""
        return self._packing.open(self._path, "rb")

    def pieces(self) -> Iterator[bytes]:
        """The bytes in order. Content past the limit is refused as early as it can be known."""
        size, recorded = 0, self._recorded
        may_wrap = self._path.stat().st_size * _BEST_DEFLATE_RATIO > _GZIP_WRAP
        try:
            for piece in self._packing.pieces(self._path):
                size += len(piece)
                if recorded is not None:
                    has_wrapped = may_wrap and size > recorded
                    _check_recorded(recorded + _GZIP_WRAP if has_wrapped else recorded)
                check_limit("bytes", size)
                yield piece
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if self._packing is _PLAIN:
                raise
            raise InputError(
                f"The compressed file is damaged or cut short ({error}). Copy or download it again."
            ) from error

    def whole(self) -> bytes:
        """All of the bytes, of which none is held until they are known to be within the limit."""
        size = sum(map(len, self.pieces()))
        with self.open() as file:
            return file.read(size)


def _check_recorded(size: int) -> None:
    if size > LIMITS["bytes"]:
        raise InputError(
            f"By the size that it records, the compressed file is past the limit of "
            f"{LIMITS['bytes']:,} bytes once unpacked, or else it is cut short. Keep only the rows "
            "and columns that you need."
        )


# --------------------------------------------------------------------------------------------------
# Bytes to text.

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
    """The kind of UTF-16 that the zero bytes show, for text with no byte-order mark; or None."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _utf8_or_windows(content: Content) -> str:
    """The encoding of unmarked text: UTF-8 if it decodes, or else Windows-1252 with a warning."""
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
