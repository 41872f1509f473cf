"""Named arrays and JSON documents, stored in checksummed parts."""

import json
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from sqlite3 import Connection
from typing import Any, TypedDict

import numpy as np

from ..errors import InputError
from .database import DamageError

PART_BYTES = 2**24  # SQLite refuses a single value above 1 GB
_PLAIN_DTYPE = re.compile(r"\|[biu]1|<[iuf][248]|<[Mm]8\[(s|ms|us|ns)\]")


class ArrayLayout(TypedDict):
    dtype: str
    shape: list[int]


def to_json(value: object, what: str = "A value") -> str:
    try:
        return json.dumps(value, default=_from_numpy, separators=(",", ":"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be stored as JSON: {error}.") from None


def _from_numpy(value: object) -> object:
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    raise TypeError(f"it contains a {type(value).__name__}")


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report stored content of the wrong form as damage, however it shows itself."""
    try:
        yield
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise DamageError(f"{what} cannot be decoded") from error


def put_bytes(connection: Connection, name: str, data: bytes | memoryview) -> None:
    view = memoryview(data)
    for part, start in enumerate(range(0, max(len(view), 1), PART_BYTES)):
        piece = view[start : start + PART_BYTES]
        row = (name, part, piece, zlib.crc32(piece))
        connection.execute("INSERT INTO parts VALUES (?, ?, ?, ?)", row)


def get_bytes(connection: Connection, name: str) -> bytearray:
    query = "SELECT data, crc FROM parts WHERE name = ? ORDER BY part"
    content = bytearray()
    for data, crc in connection.execute(query, (name,)):
        if not isinstance(data, bytes) or zlib.crc32(data) != crc:
            raise DamageError(f"{name} fails its checksum")
        content += data
    return content


def put_document(connection: Connection, name: str, value: object) -> None:
    put_bytes(connection, name, to_json(value, f"The {name}").encode())


def get_document(connection: Connection, name: str) -> Any:
    with decoding(name):
        return json.loads(get_bytes(connection, name))


def put_array(connection: Connection, name: str, array: np.ndarray) -> ArrayLayout:
    """Store the array, and return the layout by which `get_array` reads it."""
    array = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
    if not _PLAIN_DTYPE.fullmatch(array.dtype.str):
        raise InputError(f"values of type {array.dtype} cannot be stored")
    put_bytes(connection, name, array.reshape(-1).view(np.uint8).data)
    return {"dtype": array.dtype.str, "shape": list(array.shape)}


def get_array(connection: Connection, name: str, layout: ArrayLayout) -> np.ndarray:
    with decoding(name):
        if not _PLAIN_DTYPE.fullmatch(layout["dtype"]) or 0 in layout["shape"][1:]:
            raise DamageError(f"{name} has an unknown layout")
        array = np.frombuffer(get_bytes(connection, name), layout["dtype"])
        if array.size != math.prod(layout["shape"]):
            raise DamageError(f"{name} is incomplete")
        return array.reshape(layout["shape"])
