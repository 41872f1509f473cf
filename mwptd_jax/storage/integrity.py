"""Look for damage anywhere in a study, without building its table."""

import zlib
from sqlite3 import Connection

from . import amendments, history, outcomes, waves
from .creation import fingerprint_of
from .database import DamageError
from .parts import decoding
from .records import Header
from .snapshot import check_against_history
from .verbatim import spelt_columns


def check_whole(connection: Connection, header: Header) -> None:
    if connection.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
        raise DamageError("its pages do not fit together")
    names = set()
    for name, data, crc in connection.execute("SELECT name, data, crc FROM parts"):
        if not isinstance(data, bytes) or zlib.crc32(data) != crc:
            raise DamageError(f"{name} fails its checksum")
        names.add(name)
    with decoding("the verbatim text"):
        spelt = {f"verbatim/{number}" for number in range(len(spelt_columns(connection)))}
    if fingerprint_of(connection) != header.fingerprint or not spelt <= names:
        raise DamageError("its table or its settings are incomplete")
    waves.load(connection, header.n_rows)
    waves.load_chosen(connection)
    history.events(connection)
    settled = outcomes.load(connection, amendments.current_gold(connection, header.gold))
    check_against_history(connection, settled, waves.drawn_units(connection))
