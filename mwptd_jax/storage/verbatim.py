"""The cells that the data file spelt otherwise than the table prints them, such as 3.10 or Yes."""

from sqlite3 import Connection

import numpy as np
import pandas as pd

from ..files.request import whole_characters
from ..files.writing import printed
from .columns import get_column
from .parts import decoding, get_document, put_document


def put_spellings(
    connection: Connection, table: pd.DataFrame, verbatim: pd.DataFrame | None
) -> None:
    """Call this once `table` is stored. `verbatim` has its rows, and some or all of its columns."""
    names: list[str] = []
    for name, given in table.items():
        source = verbatim[name] if verbatim is not None and name in verbatim else given
        if _is_kept_as_it_is(given) and (source is given or source.equals(given)):
            continue
        stored = get_column(connection, name)
        if _holds_vectors(source) and _holds_vectors(stored):
            continue
        pairs = enumerate(zip(printed(source), printed(stored), strict=True))
        cells = {row: written for row, (written, usual) in pairs if written != usual}
        if cells:
            document = {"rows": list(cells), "texts": list(cells.values())}
            put_document(connection, f"verbatim/{len(names)}", document)
            names.append(str(name))
    if names:
        put_document(connection, "verbatim", names)


def _is_kept_as_it_is(column: pd.Series) -> bool:
    """Not so for time zones, nor for whole numbers or booleans with gaps, which become floats."""
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
    return is_plain or pd.api.types.infer_dtype(column) in ("string", "categorical")


def _holds_vectors(column: pd.Series) -> bool:
    return isinstance(next(iter(column.dropna()), None), np.ndarray | list | tuple)


def spelt_columns(connection: Connection) -> list[str]:
    query = "SELECT 1 FROM parts WHERE name GLOB 'verbatim*' LIMIT 1"
    return get_document(connection, "verbatim") if connection.execute(query).fetchone() else []


def get_spellings(
    connection: Connection, rows: set[int], only: str | None
) -> dict[str, dict[int, str]]:
    """For each column that has such cells, or `only` that one, those in `rows`, by position."""
    spellings = {}
    with decoding("the verbatim text"):
        for number, name in enumerate(spelt_columns(connection)):
            if only not in (None, name):
                continue
            document = get_document(connection, f"verbatim/{number}")
            cells = zip(document["rows"], document["texts"], strict=True)
            spellings[name] = {row: whole_characters(text) for row, text in cells if row in rows}
    return spellings
