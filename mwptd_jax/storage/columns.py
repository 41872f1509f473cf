"""The cheap table, its ids and its spellings, stored a column at a time."""

import re
from contextlib import suppress
from sqlite3 import Connection
from typing import NotRequired

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..errors import InputError, MwptdError, listed
from ..files.reading import frame_of
from ..files.request import whole_characters
from ..files.writing import printed
from ..large_cells import EXACT_WHOLE, are_long_ids, stacked
from ..tables.reader import with_numpy_times
from .database import (
    ArrayLayout,
    DamageError,
    decoding,
    get_array,
    get_document,
    put_array,
    put_document,
)

# --------------------------------------------------------------------------------------------------
# Time zones by name, since the hours and days in a formula are those of the local clock.

# No dots and no "dateutil/", with which pandas would open any file that a study names.
_NAME = re.compile(r"UTC[+-]\d\d:\d\d|(?!dateutil)[\w+-]+(/[\w+-]+)*")


def name_of_zone(times: pd.Series) -> str | None:
    """The zone's name, as Europe/Berlin or UTC+02:00; None if no known name restores the clock.

    A fixed offset may be called CET, and the zone of that name has summer time.
    """
    name = str(times.dt.tz)
    if not _is_known(name):
        return None
    restored = times.dt.tz_convert(name).dt.tz_localize(None)
    return name if restored.equals(times.dt.tz_localize(None)) else None


def in_zone(utc: pd.Series, name: str) -> pd.Series:
    if not _is_known(name):
        raise MwptdError(
            f"The study has times in the zone {name!r:.60}, which this computer does not know. "
            "Install or upgrade the package tzdata."
        )
    return utc.dt.tz_localize("UTC").dt.tz_convert(name)


def _is_known(name: str) -> bool:
    with suppress(LookupError, TypeError, ValueError, OSError):
        return bool(_NAME.fullmatch(name) and pd.DatetimeTZDtype(tz=name))
    return False


# --------------------------------------------------------------------------------------------------
# Write and read the columns and the ids.

_NUMERIC = {"boolean", "integer", "floating", "mixed-integer-float", "decimal"}
_TEXTUAL = {"string", "empty", "date", "time", "period", "interval"}


class ColumnLayout(ArrayLayout):
    """How a column's array is to be read. The manual's page on the format lists the kinds."""

    kind: str
    levels: NotRequired["ColumnLayout"]
    ordered: NotRequired[bool]
    zone: NotRequired[str]


def put_table(connection: Connection, table: pd.DataFrame) -> None:
    ids = checked_ids(table.index)
    bad = [name for name in table.columns if not isinstance(name, str)]
    if bad := bad + list(table.columns[table.columns.duplicated()]):
        raise InputError(f"Column names must be distinct text: {listed(map(repr, bad))}.")
    layouts = {}
    for number, (name, column) in enumerate(table.items()):
        try:
            layouts[name] = _put_column(connection, f"column/{number}", column)
        except InputError as error:
            raise InputError(f"Column {name!r}: {error}. Convert it or drop it.") from None
    put_document(
        connection, "table", {"ids": _put_column(connection, "ids", ids), "columns": layouts}
    )


def is_storable(column: pd.Series) -> bool:
    """Whether `put_table` takes the column as it is."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return is_storable(pd.Series(column.dtype.categories))
    if column.dtype.kind in "biufmM":
        return True
    present = column.dropna()
    if infer_dtype(present) in _TEXTUAL | _NUMERIC:
        return True
    try:
        _stacked(present)
    except InputError:
        return False
    return True


def get_ids(connection: Connection, name: str | None) -> pd.Index:
    with decoding("the ids"):
        layout = get_document(connection, "table")["ids"]
        return pd.Index(_get_column(connection, "ids", layout)).rename(name)


def get_column_names(connection: Connection) -> tuple[str, ...]:
    with decoding("the table"):
        return tuple(get_document(connection, "table")["columns"])


def get_column(connection: Connection, name: str) -> pd.Series:
    with decoding("the table"):
        layouts = get_document(connection, "table")["columns"]
        return _get_column(connection, f"column/{list(layouts).index(name)}", layouts[name])


def get_table(connection: Connection, ids: pd.Index) -> pd.DataFrame:
    with decoding("the table"):
        layouts = get_document(connection, "table")["columns"]
        columns = {
            name: _get_column(connection, f"column/{number}", layout)
            for number, (name, layout) in enumerate(layouts.items())
        }
        if any(len(column) != len(ids) for column in columns.values()):
            raise DamageError("its columns differ in length")
        return frame_of(columns, ids)


def checked_ids(index: pd.Index) -> pd.Series:
    """The ids as unique text or 64-bit integers. Any others are refused."""
    if len(index) == 0:
        raise InputError("The table has no rows.")
    if isinstance(index, pd.MultiIndex):
        raise InputError("Unit ids must be one column. Join the levels of the index into one.")
    ids = pd.Series(np.asarray(index))
    if ids.isna().any():
        raise InputError(f"The id of row {ids.isna().argmax() + 1} is missing.")
    if not ids.is_unique:
        repeated = ids[ids.duplicated()].unique().tolist()
        raise InputError(f"Unit ids must be unique. Repeated: {listed(map(repr, repeated))}.")
    kind = infer_dtype(ids)
    if kind == "string":
        return ids
    largest = {"integer": 2**63 - 1, "floating": EXACT_WHOLE - 1}.get(kind)
    if largest and ids.between(-largest, largest).all() and (ids % 1 == 0).all():
        return ids.astype(np.int64)
    raise InputError(
        f"Unit ids must be all text or all 64-bit whole numbers, not {listed(map(repr, ids), 3)}. "
        "Convert them to text."
    )


def _put_column(connection: Connection, name: str, column: pd.Series) -> ColumnLayout:
    """Store one column under `name`, and return the layout by which `_get_column` reads it."""
    column = with_numpy_times(column)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = put_array(connection, name, column.cat.codes.to_numpy())
        levels = _put_column(connection, f"{name}/levels", pd.Series(dtype.categories))
        return {"kind": "category", **codes, "levels": levels, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        if (zone := name_of_zone(column)) is None:  # the local clock is what a formula reads
            return _put_column(connection, name, column.dt.tz_localize(None))
        layout = put_array(connection, name, column.dt.tz_convert(None).to_numpy())
        timed: ColumnLayout = {"kind": "utc", **layout}
        return timed if zone == "UTC" else {**timed, "zone": zone}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"kind": "array", **put_array(connection, name, column.to_numpy())}
    present = column.dropna()
    kind = infer_dtype(present)
    if kind in _TEXTUAL:
        positions, distinct = _factorize(column)
        put_document(connection, f"{name}/text", distinct)
        return {"kind": "text", **put_array(connection, name, positions)}
    if kind in _NUMERIC:
        values = np.array(present.tolist())
        if values.dtype == object and are_long_ids(values):
            whole = column.map(lambda value: str(int(value)), na_action="ignore")
            fits = len(present) == len(column) and np.abs(values).max() < 2**63
            return _put_column(connection, name, whole.astype(np.int64) if fits else whole)
        values = values.astype(np.float64) if values.dtype == object else values
    else:
        values = _stacked(present)
    if len(present) < len(column):
        padded = np.full((len(column), *values.shape[1:]), np.nan)
        padded[column.notna().to_numpy()] = values
        values = padded
    return {"kind": "array", **put_array(connection, name, values)}


def _factorize(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    positions, distinct = pd.factorize(column)
    return positions.astype(np.int32), list(map(str, distinct.tolist()))


def _stacked(vectors: pd.Series) -> np.ndarray:
    problem = "it must hold only numbers, only text, or numeric vectors of one length"
    try:
        values = stacked(vectors.to_numpy())
    except (ValueError, TypeError):
        raise InputError(problem) from None
    if values.ndim < 2 or values.size == 0 or values.dtype.kind not in "biuf":
        raise InputError(problem)
    return values


def _get_column(connection: Connection, name: str, layout: ColumnLayout) -> pd.Series:
    values, kind = get_array(connection, name, layout), layout["kind"]
    if kind == "array":
        return pd.Series(values, copy=False) if values.ndim == 1 else vector_column(values)
    if kind == "utc":
        return in_zone(pd.Series(values), layout.get("zone", "UTC"))
    if kind == "text":
        stored = map(whole_characters, get_document(connection, f"{name}/text"))
        texts = [*stored, None]  # -1 marks a missing value
        return pd.Series(np.array(texts, dtype=object)[values])
    if kind == "category":
        levels = _get_column(connection, f"{name}/levels", layout["levels"])
        return pd.Series(pd.Categorical.from_codes(values, levels, layout["ordered"]))
    raise DamageError(f"{name} is of an unknown kind")


def vector_column(matrix: np.ndarray) -> pd.Series:
    """A column whose cells are the rows of `matrix`, which they share memory with."""
    return pd.Series(np.fromiter(matrix, dtype=object, count=len(matrix)))


# --------------------------------------------------------------------------------------------------
# The cells that the data file spelt otherwise than the table prints them, such as 3.10 or Yes.


def put_spellings(
    connection: Connection, table: pd.DataFrame, verbatim: pd.DataFrame | None
) -> None:
    """Store the cells that `verbatim`, or else `table`, spells otherwise than the stored table.

    Call this once `table` is stored. `verbatim` has its rows, and some or all of its columns.
    """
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
    """Whether a column is read back just as it was stored.

    Not so for time zones, nor for whole numbers or booleans with gaps, which become floats.
    """
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
    return is_plain or pd.api.types.infer_dtype(column) in ("string", "categorical")


def _holds_vectors(column: pd.Series) -> bool:
    return isinstance(next(iter(column.dropna()), None), np.ndarray | list | tuple)


def spelt_columns(connection: Connection) -> list[str]:
    """The names of the columns that have stored spellings, in the order of their parts."""
    query = "SELECT 1 FROM parts WHERE name GLOB 'verbatim*' LIMIT 1"
    return get_document(connection, "verbatim") if connection.execute(query).fetchone() else []


def get_spellings(
    connection: Connection, rows: set[int], only: str | None
) -> dict[str, dict[int, str]]:
    """The stored spellings of `rows`, by column and position. `only` names one column to read."""
    spellings = {}
    with decoding("the verbatim text"):
        for number, name in enumerate(spelt_columns(connection)):
            if only not in (None, name):
                continue
            document = get_document(connection, f"verbatim/{number}")
            cells = zip(document["rows"], document["texts"], strict=True)
            spellings[name] = {row: whole_characters(text) for row, text in cells if row in rows}
    return spellings
