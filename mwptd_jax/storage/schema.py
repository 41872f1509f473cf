"""The tables. Files are compared with this text, so any edit needs a new format version.

Versions 1 and 2 share them. Version 2 adds amendments and verbatim text, as rows.
"""

FORMAT_VERSION = 2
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
}
STATEMENTS = [f"CREATE TABLE {name} ({columns})" for name, columns in TABLES.items()]
