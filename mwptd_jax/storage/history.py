"""The list of everything that has happened to a study. It only grows."""

import json
from datetime import UTC, datetime
from sqlite3 import Connection
from typing import Any

from .parts import decoding, to_json
from .records import Event, UnitId


def append(
    connection: Connection,
    action: str,
    *,
    unit: UnitId | None = None,
    old: object = None,
    new: object = None,
    reason: str | None = None,
) -> None:
    time = datetime.now(UTC).isoformat(timespec="seconds")
    documents = [None if value is None else to_json(value) for value in (unit, old, new)]
    connection.execute(
        "INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, ?)", (time, action, *documents, reason)
    )


def revision(connection: Connection) -> int:
    return connection.execute("SELECT coalesce(max(revision), 0) FROM history").fetchone()[0]


def events(connection: Connection) -> list[Event]:
    def load(text: str | None) -> Any:
        return None if text is None else json.loads(text)

    rows = connection.execute("SELECT * FROM history ORDER BY revision")
    with decoding("the history"):
        return [
            Event(number, time, action, load(unit), load(old), load(new), reason)
            for number, time, action, unit, old, new, reason in rows
        ]
