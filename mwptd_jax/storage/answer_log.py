"""Who said what of each row. The log only grows; the labels that fits use are the outcomes."""

import json
import zlib
from collections.abc import Iterable
from sqlite3 import Connection
from typing import Literal, NamedTuple, TypeAlias

from ..files.round_trip import UnitId
from .changes import load_events, now
from .database import ANSWERS_VERSION, DamageError, decoding, format_version, to_json, upgrade
from .records import Label

# A decision settles a row: by a correction, by the owner's word, or by giving the row up.
Action: TypeAlias = Literal["label", "cannot tell", "note", "undo", "decision"]
PAGE, SHEET, PYTHON, EARLIER = "page", "sheet", "python", "earlier"  # the ways that answers come


class Entry(NamedTuple):
    """A line of the log. The log itself gives it a `number`, from 1, and a `time`."""

    unit: UnitId
    action: Action
    person: str | None
    via: str
    label: Label | None = None
    note: str | None = None
    token: str | None = None  # the page's name for a request, so that a repeat of it is known
    number: int = 0
    time: str = ""


def load_entries(connection: Connection, after: int = 0) -> list[Entry]:
    """The entries that follow the first `after`. An older format has those of its history."""
    if format_version(connection) < ANSWERS_VERSION:
        return _from_history(connection)[after:]
    rows = connection.execute("SELECT * FROM answers WHERE number > ? ORDER BY number", (after,))
    entries = []
    with decoding("an answer"):
        for expected, (*row, crc) in enumerate(rows, after + 1):
            number, time, unit, action, person, via, label, note, token = row
            if number != expected or crc != _checksum(row):
                raise DamageError(f"answer {expected} is missing or fails its checksum")
            given = None if label is None else json.loads(label)
            entries.append(
                Entry(json.loads(unit), action, person, via, given, note, token, number, time)
            )
    return entries


def begin_log(connection: Connection) -> None:
    """Migrate a study of format 1 or 2, whose labels so far become the first entries."""
    if format_version(connection) < ANSWERS_VERSION:
        earlier = _from_history(connection)
        upgrade(connection, ANSWERS_VERSION)
        add_entries(connection, earlier)


def add_entries(connection: Connection, entries: Iterable[Entry]) -> None:
    (last,) = connection.execute("SELECT coalesce(max(number), 0) FROM answers").fetchone()
    for number, entry in enumerate(entries, last + 1):
        label = None if entry.label is None else to_json(entry.label)
        row: list[object] = [number, entry.time or now(), to_json(entry.unit), entry.action]
        row += [_storable(entry.person), entry.via, label, _storable(entry.note), entry.token]
        connection.execute(f"INSERT INTO answers VALUES ({'?, ' * 9}?)", (*row, _checksum(row)))


def _from_history(connection: Connection) -> list[Entry]:
    events = (
        (event, event.unit)
        for event in load_events(connection)
        if event.unit is not None and (event.new or event.old)
    )
    return [
        Entry(
            unit,
            "label" if event.action == "label" else "decision",
            None,
            EARLIER,
            event.new,
            event.reason,
            number=number,
            time=event.time,
        )
        for number, (event, unit) in enumerate(events, 1)
    ]


def _storable(text: str | None) -> str | None:
    """The text with half an emoji, or a file name's stray byte, spelt as an escape."""
    return text and text.encode(errors="backslashreplace").decode()


def _checksum(row: list[object]) -> int:
    return zlib.crc32(to_json(row).encode())
