"""The cells that the data file spelt otherwise than the table prints them, such as 3.10 or Yes."""

from sqlite3 import Connection

import pandas as pd

from ..files.writing import printed
from .parts import decoding, get_document, put_document


def put_spellings(connection: Connection, table: pd.DataFrame, verbatim: pd.DataFrame) -> None:
    """`verbatim` has the rows of `table`, and some or all of its columns."""
    names: list[str] = []
    for name, column in table.items():
        if name not in verbatim or verbatim[name].equals(column):
            continue
        pairs = enumerate(zip(printed(verbatim[name]), printed(column), strict=True))
        cells = {row: written for row, (written, usual) in pairs if written != usual}
        if cells:
            document = {"rows": list(cells), "texts": list(cells.values())}
            put_document(connection, f"verbatim/{len(names)}", document)
            names.append(str(name))
    if names:
        put_document(connection, "verbatim", names)


def spelt_columns(connection: Connection) -> list[str]:
    query = "SELECT 1 FROM parts WHERE name GLOB 'verbatim*' LIMIT 1"
    return get_document(connection, "verbatim") if connection.execute(query).fetchone() else []


def get_spellings(connection: Connection, rows: set[int]) -> dict[str, dict[int, str]]:
    """For each column that has such cells, those in `rows`, by position."""
    spellings = {}
    with decoding("the verbatim text"):
        for number, name in enumerate(spelt_columns(connection)):
            document = get_document(connection, f"verbatim/{number}")
            cells = zip(document["rows"], document["texts"], strict=True)
            spellings[name] = {row: text for row, text in cells if row in rows}
    return spellings
