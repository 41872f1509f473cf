"""A file's bytes, unpacked a piece at a time and within the size limit."""

import bz2
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

from ..errors import InputError
from .formats import LIMITS, check_limit

_CHUNK = 2**18
_GZIP_MEMBER = re.compile(b"\x1f\x8b\x08[\0-\x1f]")
_GZIP_WRAP = 2**32  # a member records its size modulo this
_BEST_DEFLATE_RATIO = 1032
_TRIAL_PACKED, _TRIAL_UNPACKED = 2**15, 2**10
_XZ_FRAME = 12  # the bytes of a stream's header, and of its footer

_Opener = Callable[[Path, Any], Any]


def _gzip_size(file: BinaryIO) -> int | None:
    """Each member ends with its size. Files that were joined have several."""
    end = file.seek(0, os.SEEK_END)
    total = 0
    for boundary in (*_later_members(file, end), end):
        file.seek(max(boundary - 10, 0))
        if not any(trailer := file.read(10)):
            return None  # padding, which hides where the member ends
        total += int.from_bytes(trailer[-4:], "little")
    return total


def _later_members(file: BinaryIO, end: int) -> Iterator[int]:
    """A member's mark also occurs by chance, but what follows it then does not unpack."""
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
    """Each stream ends with an index of its blocks' packed and unpacked sizes."""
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
    """Python's own readers take a later stream that is damaged for the end of the file."""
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
