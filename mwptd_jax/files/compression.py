"""A file's bytes, unpacked within the size limit."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable

from ..errors import InputError
from .formats import check_limit

_OPENERS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_CHUNK = 2**20


def unpacked(content: bytes) -> bytes:
    """Content that is not packed comes back as it is: browsers unpack a file and keep its name."""
    opener = next((opener for mark, opener in _OPENERS.items() if content.startswith(mark)), None)
    if opener is None:
        return content
    result = io.BytesIO()
    try:
        with opener(io.BytesIO(content)) as file:
            while chunk := file.read(_CHUNK):
                result.write(chunk)
                check_limit("bytes", result.tell())
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"The compressed file is damaged or cut short ({error}). Copy or download it again."
        ) from error
    return result.getvalue()
