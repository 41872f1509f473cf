"""A study's SQLite file: its tables, its transactions, and the checksummed parts that it holds."""

import json
import math
import os
import re
import sqlite3
import threading
import weakref
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from sqlite3 import Connection
from typing import Any, TypedDict
from urllib.parse import quote

import numpy as np

from ..errors import InputError, MwptdError, listed

# --------------------------------------------------------------------------------------------------
# The tables. Files are compared with this text, so any edit needs a new format version.
#
# Version 2 adds amendments and verbatim text, as rows. Version 3 adds the table of answers.

AMENDMENTS_VERSION, ANSWERS_VERSION = 2, 3
FORMAT_VERSION = ANSWERS_VERSION
APPLICATION_ID = int.from_bytes(b"MWPT")

TABLES = {
    "parts": "name TEXT, part INTEGER, data BLOB NOT NULL, crc INTEGER NOT NULL, "
    "PRIMARY KEY (name, part)",
    "waves": "wave INTEGER PRIMARY KEY, planned REAL NOT NULL, expected REAL NOT NULL, "
    "drawn INTEGER NOT NULL, notes TEXT NOT NULL",
    "draws": "position INTEGER PRIMARY KEY, unit TEXT NOT NULL, wave INTEGER NOT NULL",
    "outcomes": "position INTEGER PRIMARY KEY, label TEXT, reason TEXT, crc INTEGER NOT NULL",
    "history": "revision INTEGER PRIMARY KEY, time TEXT NOT NULL, action TEXT NOT NULL, "
    "unit TEXT, old TEXT, new TEXT, reason TEXT",
    "answers": "number INTEGER PRIMARY KEY, time TEXT NOT NULL, unit TEXT NOT NULL, "
    "action TEXT NOT NULL, person TEXT, via TEXT NOT NULL, label TEXT, note TEXT, token TEXT, "
    "crc INTEGER NOT NULL",
}


def tables_of(version: int) -> dict[str, str]:
    """The statement that made each table of a file of this format. Version 0 is an empty file."""
    return {
        name: f"CREATE TABLE {name} ({columns})"
        for name, columns in TABLES.items()
        if version >= (ANSWERS_VERSION if name == "answers" else 1)
    }


# --------------------------------------------------------------------------------------------------
# Connections and transactions, with SQLite's failures put into words.

MEMORY_BYTES = 2**27  # so that a study with no file does not hold a large table twice
LOCK_WAIT_SECONDS = 60.0
_LONGEST_PATH = 504  # bytes: SQLite has 512 on Unix, and needs room for "-journal"
_STATISTICS = re.compile(r"CREATE TABLE sqlite_stat[1-4]\([\w,]+\)")  # which ANALYZE leaves
_PRAGMAS = (
    "trusted_schema = OFF",
    "cell_size_check = ON",
    "synchronous = EXTRA",  # also syncs the folder, or a power cut could undo a commit
    "fullfsync = ON",  # on macOS a plain sync leaves the data in the drive's cache
)


class StudyFileError(InputError):
    """The file is missing, is not a study, is damaged or has a newer format."""


class StorageError(MwptdError):
    """The study could not be read or written just now. It is as it was before."""


class DamageError(Exception):
    """Stored content fails a check. A transaction reports it as a `StudyFileError`."""


class Database:
    """A study file, opened anew for each transaction, or a database in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path = None if path is None else path.absolute()
        self.name = "The study in memory" if path is None else str(path)
        self._lock = threading.Lock()
        self._open: dict[int, sqlite3.Connection] = {}  # each thread's transaction under way
        if path is None:
            self._memory = connect(None)
            weakref.finalize(self, self._memory.close)
            create_tables(self._memory)

    @property
    def in_transaction(self) -> bool:
        return threading.get_ident() in self._open

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """All of the block's changes are kept, or none. Writers take turns from the start.

        A transaction inside another is part of it.
        """
        thread = threading.get_ident()
        if self.in_transaction:
            yield self._open[thread]
            return
        try:
            with self._connection() as connection:
                try:
                    self._open[thread] = connection
                    connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    self._check_format(connection)
                    yield connection
                    connection.commit()
                finally:
                    self._open.pop(thread, None)
                    connection.rollback()
        except (sqlite3.Error, DamageError) as error:
            raise self._explain(error) from error

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        if self.path is None:
            with self._lock:
                yield self._memory
        elif not self.path.is_file():
            raise StudyFileError(f"There is no study file at {self.name}.")
        else:
            check_length(self.path)
            with closing(connect(self.path)) as connection:
                yield connection

    def _check_format(self, connection: sqlite3.Connection) -> None:
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise StudyFileError(f"{self.name} is not a study file.")
        version = format_version(connection)
        if version > FORMAT_VERSION:
            raise StudyFileError(
                f"{self.name} has format version {version}, and this release reads up to version "
                f"{FORMAT_VERSION}. Upgrade mwptd-jax."
            )
        # An exact match leaves no room for a trigger or a view that would run when we read.
        found = connection.execute("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL")
        statements = {sql for (sql,) in found if not _STATISTICS.fullmatch(sql)}
        expected = set(tables_of(version).values())
        if version >= 1 and statements > expected:
            added = listed(f"{sql[:60]!r}" for sql in sorted(statements - expected))
            raise StudyFileError(
                f"{self.name} is damaged: another program has added {added}. Drop that there, or "
                "restore the study from a copy."
            )
        if version < 1 or statements != expected:
            raise DamageError("its tables are not those of a study")

    def _explain(self, error: Exception) -> MwptdError:
        """The package's error for one of SQLite's, or for damage."""
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            return StudyFileError(f"{self.name} is not a study file.")
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT):
            return StudyFileError(f"{self.name} is damaged: {error}. Restore it from a copy.")
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            return StorageError(
                f"{self.name} is in use by another program. Nothing was changed; try again."
            )
        return write_failure(self.name, error)


def write_failure(name: object, error: Exception) -> StorageError:
    return StorageError(
        f"Cannot use {name}: {getattr(error, 'strerror', None) or error}. Nothing was changed. "
        "Check the folder, its free space and its permissions, and try again."
    )


def check_length(path: Path, spare: int = 0) -> None:
    """Refuse a path that SQLite could not open, or could not with `spare` more bytes."""
    length = len(os.fsencode(os.path.realpath(path)))
    if os.name == "posix" and length + spare > _LONGEST_PATH:
        raise InputError(
            f"The path of {path} is too long for SQLite: in full it has {length} bytes, and can "
            f"have {_LONGEST_PATH - spare}. Keep the study in a folder with a shorter path."
        )


def file_uri(path: PurePath) -> str:
    """An absolute path as a URI for SQLite, which refuses the host that `as_uri` gives a server."""
    text = path.as_posix()
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


def connect(path: Path | None) -> sqlite3.Connection:
    """Connect to a file that exists, or to a new database in memory.

    Beyond `MEMORY_BYTES`, SQLite moves the latter's pages to a nameless temporary file.
    """
    connection = sqlite3.connect(
        "" if path is None else f"{file_uri(path.absolute())}?mode=rw",
        uri=True,
        timeout=LOCK_WAIT_SECONDS,
        isolation_level=None,
        check_same_thread=False,
    )
    try:
        for setting in _PRAGMAS:
            connection.execute(f"PRAGMA {setting}")
        if path is None:
            connection.execute(f"PRAGMA cache_size = -{MEMORY_BYTES // 1024}")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def create_tables(connection: sqlite3.Connection) -> None:
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    upgrade(connection, FORMAT_VERSION)


def format_version(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def upgrade(connection: sqlite3.Connection, version: int) -> None:
    """Give a study at least this format's tables, as part of the transaction that needs them."""
    if (present := format_version(connection)) < version:
        for name, statement in tables_of(version).items():
            if name not in tables_of(present):
                connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {version}")


# --------------------------------------------------------------------------------------------------
# Named arrays and JSON documents, stored in checksummed parts.

PART_BYTES = 2**24  # SQLite refuses a single value above 1 GB
_PLAIN_DTYPE = re.compile(r"\|[biu]1|<[iuf][248]|<[Mm]8\[(s|ms|us|ns)\]")


class ArrayLayout(TypedDict):
    """The type and shape by which an array's stored bytes are read."""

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
