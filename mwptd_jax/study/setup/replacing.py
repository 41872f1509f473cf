"""Put a new study in the place of one in which nothing has happened."""

import os
from pathlib import Path
from sqlite3 import Connection
from tempfile import TemporaryDirectory

from ...arguments import FilePath
from ...errors import InputError
from ...storage import Ledger, StudyFileError
from ...storage.creation import copy_rows
from ...storage.database import Database, write_failure
from ...storage.schema import TABLES


def is_unused(path: FilePath | None) -> bool:
    """Whether the file is a study that has drawn no row, and has never had a label."""
    if path is None or not os.path.exists(path):
        return False
    try:
        Ledger.open(path).check()  # damage could hide a label
        with Database(Path(path)).transaction() as connection:
            return _is_unused(connection)
    except StudyFileError:
        return False


def _is_unused(connection: Connection) -> bool:
    uses = ("waves", "draws", "outcomes", "history WHERE action != 'amendment'")
    return not any(connection.execute(f"SELECT 1 FROM {rows}").fetchone() for rows in uses)


def replace_unused(path: FilePath, new: Ledger) -> Ledger:
    """One transaction looks again and replaces, so a draw by another process is never lost."""
    target = Path(path)
    try:
        with TemporaryDirectory(prefix=".mwptd", dir=target.absolute().parent) as folder:
            new.save(scratch := Path(folder, "new"))
            with (
                Database(scratch).transaction() as source,
                Database(target).transaction(write=True) as old,
            ):
                if not _is_unused(old):
                    raise InputError(f"{path} has drawn rows by now, and was not overwritten.")
                old.execute("PRAGMA secure_delete = ON")  # the new data may leave a column out
                for table in TABLES:
                    old.execute(f"DELETE FROM {table}")
                copy_rows(source, old)
    except OSError as error:
        raise write_failure(path, error) from error
    return Ledger.open(path)
