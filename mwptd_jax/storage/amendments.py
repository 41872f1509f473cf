"""Facts about a study that are set after it began. A later value replaces an earlier one."""

from collections.abc import Sequence
from sqlite3 import Connection
from typing import Any

from . import history
from .database import DamageError, upgrade
from .gold import Gold
from .parts import decoding, get_document, put_document


def add(connection: Connection, name: str, value: object) -> None:
    upgrade(connection)  # a release that knows no amendments must not pass over one
    history.append(connection, "amendment", new={name: value})
    put_document(connection, f"amendment/{history.revision(connection)}", {name: value})


def load(connection: Connection) -> dict[str, Any]:
    """The latest value of each name."""
    query = "SELECT revision FROM history WHERE action = 'amendment' ORDER BY revision"
    names = [f"amendment/{revision}" for (revision,) in connection.execute(query)]
    stored = connection.execute("SELECT name FROM parts WHERE name GLOB 'amendment/*'")
    if {name for (name,) in stored} != set(names):
        raise DamageError("its amendments differ from those in its history")
    latest = {}
    with decoding("an amendment"):
        for name in names:
            latest.update(get_document(connection, name))
    return latest


def current_gold(connection: Connection, first: Sequence[Gold]) -> tuple[Gold, ...]:
    """The gold columns that a study began with, as amended since."""
    latest = load(connection)
    with decoding("an amendment"):
        return tuple(
            Gold(**latest[key]) if (key := gold_key(column)) in latest else column
            for column in first
        )


def gold_key(column: Gold) -> str:
    return f"gold/{column.name}"
