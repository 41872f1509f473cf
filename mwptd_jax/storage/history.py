"""The list of everything that has happened to a study. It only grows."""

import json
from datetime import UTC, datetime
from sqlite3 import Connection

from ..files.ids import UnitId
from .parts import decoding, to_json
from .records import Event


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
    rows = connection.execute("SELECT * FROM history ORDER BY revision")
    found = []
    with decoding("the history"):
        for number, time, action, *documents, reason in rows:
            unit, old, new = (None if text is None else json.loads(text) for text in documents)
            found.append(Event(number, time, action, unit=unit, old=old, new=new, reason=reason))
    return found
