"""Connections and transactions, with SQLite's failures put into words."""

import os
import re
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

from ..errors import InputError, MwptdError, listed
from .schema import APPLICATION_ID, FORMAT_VERSION, STATEMENTS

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
        if version >= 1 and statements > set(STATEMENTS):
            added = listed(f"{sql[:60]!r}" for sql in sorted(statements - set(STATEMENTS)))
            raise StudyFileError(
                f"{self.name} is damaged: another program has added {added}. Drop that there, or "
                "restore the study from a copy."
            )
        if version < 1 or statements != set(STATEMENTS):
            raise DamageError("its tables are not those of a study")

    def _explain(self, error: Exception) -> MwptdError:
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
    """An absolute path for SQLite, which refuses the host that `as_uri` makes of a server."""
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
    upgrade(connection)
    for statement in STATEMENTS:
        connection.execute(statement)


def format_version(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def upgrade(connection: sqlite3.Connection) -> None:
    """Bring a study to the present format, as part of the transaction that needs it."""
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
