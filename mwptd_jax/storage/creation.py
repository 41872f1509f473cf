"""Start a study, and copy one to a file, without ever replacing another."""

import hashlib
import os
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..files.writing import SCRATCH_BYTES, atomic_file
from .answer_log import EARLIER, add_entries, load_entries
from .columns import put_spellings, put_table
from .database import (
    ANSWERS_VERSION,
    check_length,
    connect,
    create_tables,
    decoding,
    format_version,
    get_bytes,
    get_document,
    put_bytes,
    put_document,
    tables_of,
    upgrade,
    write_failure,
)
from .records import Gold, Header

LINKS = "links"  # the part with the secret from which the page's links are made


def initialise(
    connection: sqlite3.Connection,
    table: pd.DataFrame,
    gold: Sequence[Gold | str],
    settings: Mapping[str, object],
    verbatim: pd.DataFrame | None,
) -> None:
    """Write a new study's table, settings, gold columns and fingerprint into empty tables."""
    columns = [Gold(column) if isinstance(column, str) else column for column in gold]
    names = [column.name for column in columns]
    if isinstance(gold, str) or not names or len(set(names)) < len(names):
        raise InputError(f"A study needs a list of distinct gold columns, not {gold!r}.")
    put_table(connection, table)
    put_document(connection, "settings", dict(settings))
    id_name = None if table.index.name is None else str(table.index.name)
    described = [column.document() for column in columns]
    put_document(connection, "study", {"gold": described, "id_name": id_name, "n_rows": len(table)})
    put_bytes(connection, "fingerprint", fingerprint_of(connection).encode())
    put_spellings(connection, table, verbatim)


def fingerprint_of(connection: sqlite3.Connection) -> str:
    """The digest of the parts that make a study the one that it is."""
    query = """
        SELECT name, data FROM parts
        WHERE name IN ('settings', 'study', 'table') OR name GLOB 'ids*' OR name GLOB 'column/*'
        ORDER BY name, part
    """
    digest = hashlib.sha256()
    for name, data in connection.execute(query):
        digest.update(f"{name}\n{len(data)}\n".encode())
        digest.update(data)
    return digest.hexdigest()


def read_fingerprint(connection: sqlite3.Connection) -> str:
    return get_bytes(connection, "fingerprint").decode("latin-1")


def read_header(connection: sqlite3.Connection) -> Header:
    study, settings = get_document(connection, "study"), get_document(connection, "settings")
    with decoding("its description"):
        gold = tuple(Gold(**column) for column in study["gold"])
        return Header(
            settings=dict(settings),
            gold=gold,
            id_name=study["id_name"],
            n_rows=int(study["n_rows"]),
            fingerprint=read_fingerprint(connection),
        )


def write_new_file(path: Path, fill: Callable[[sqlite3.Connection], None]) -> bool:
    """Build a study under another name and then give it `path`. False if `path` is taken."""
    try:
        # SQLite would play an old journal or write-ahead log back into the new file.
        for log in (Path(os.path.realpath(path) + end) for end in ("-journal", "-wal")):
            if log.exists() and not path.exists():
                raise InputError(
                    f"{log} is left from an interrupted study of this name. Move it to where "
                    "that study now is, or delete it if the study is gone."
                )
        if path.exists():
            return False
        check_length(path, SCRATCH_BYTES)
        with atomic_file(path, overwrite=False) as scratch, closing(connect(scratch)) as connection:
            # Nobody sees the scratch file until it is complete and synced.
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("PRAGMA synchronous = OFF")
            connection.execute("BEGIN")
            create_tables(connection)
            fill(connection)
            connection.commit()
    except FileExistsError:
        return False
    except (OSError, sqlite3.Error) as error:
        raise write_failure(path, error) from error
    return True


def is_continuation(source: sqlite3.Connection, target: sqlite3.Connection) -> bool:
    """Whether everything that happened to `target` also happened to `source`."""
    query = "SELECT action, unit, old, new, reason FROM history ORDER BY revision"
    earlier = target.execute(query).fetchall()
    # Answers that stand for an older format's labels are in the history already.
    later, answers = (
        [entry._replace(time="") for entry in load_entries(each) if entry.via != EARLIER]
        for each in (source, target)
    )
    is_kept = later[: len(answers)] == answers
    return is_kept and source.execute(query).fetchall()[: len(earlier)] == earlier


def copy_rows(source: sqlite3.Connection, target: sqlite3.Connection) -> None:
    """Bring `target`, empty or an earlier state of `source`, up to date."""
    upgrade(target, format_version(source))
    present = {name for (name,) in target.execute("SELECT name FROM parts")}
    if present:  # a copy keeps its own verbatim text, whose parts are numbered as its own
        query = "SELECT name FROM parts WHERE name GLOB 'verbatim*'"
        present |= {name for (name,) in source.execute(query)}
    for (name,) in source.execute("SELECT DISTINCT name FROM parts").fetchall():
        if name not in present and name != LINKS:  # a copy is not opened by the same links
            parts = source.execute("SELECT * FROM parts WHERE name = ?", (name,))
            target.executemany("INSERT INTO parts VALUES (?, ?, ?, ?)", parts)
    target.execute("DELETE FROM outcomes")  # the one table whose rows change
    for table in sorted(tables_of(format_version(source)).keys() - {"parts", "answers"}):
        rows = source.execute(f"SELECT * FROM {table}")
        slots = ", ".join("?" * len(rows.description))
        target.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({slots})", rows)
    if format_version(target) >= ANSWERS_VERSION:
        target.execute("DELETE FROM answers")
        add_entries(target, load_entries(source))
