"""Read Parquet with pyarrow."""

from json import JSONDecodeError
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..errors import InputError
from ..large_cells import EXACT_WHOLE
from .formats import check_limit, check_shape, optional_module
from .header import count_expected, loose_name
from .request import PackedCells, RawTable, Request
from .typed import text_column

if TYPE_CHECKING:
    from pyarrow import ChunkedArray, Field, Schema, Table
    from pyarrow.parquet import FileMetaData


def read_parquet(path: Path, request: Request) -> RawTable:
    arrow, parquet = optional_module("pyarrow"), optional_module("pyarrow.parquet")
    try:
        with parquet.ParquetFile(path) as file:
            _check_declared_size(file.metadata)
            schema = file.schema_arrow
        # Left as a dictionary, one long text repeated on every row is measured before it expands.
        strings = (arrow.string(), arrow.large_string(), arrow.binary(), arrow.large_binary())
        texts = [field.name for field in schema if field.type in strings]
        with parquet.ParquetFile(
            path, read_dictionary=texts, page_checksum_verification=True
        ) as file:
            table = file.read()
        check_limit("bytes", sum(_expanded_bytes(table[name]) for name in texts))
        named = _range_index(schema, table.num_rows, request)
        table = table.cast(schema)
        if any(_holds_named_key(field, request) for field in schema):
            table = _flattened(table)
        named += zip(table.column_names, map(_to_column, table.columns), strict=True)
    except (arrow.ArrowException, OSError, KeyError, UnicodeError, JSONDecodeError) as error:
        raise InputError(f"This is not a readable Parquet file ({error}).") from error
    header, columns = [name for name, _ in named], [column for _, column in named]
    return RawTable(header, columns, range(1, table.num_rows + 1), "row")


def _range_index(schema: "Schema", n_rows: int, request: Request) -> list[tuple[str, pd.Series]]:
    """pandas stores evenly spaced ids as a note, not as a column.

    A request that names other columns only does not get them: stored studies were read so.
    """
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") is not None:
            name, ids = str(index["name"]), range(index["start"], index["stop"], index["step"])
            is_wanted = not request.names or count_expected([name], request)
            # Arrow keeps the note unchanged when it filters or joins tables.
            if is_wanted and len(ids) == n_rows and name not in schema.names:
                return [(name, pd.Series(ids))]
    return []


def _holds_named_key(field: "Field", request: Request) -> bool:
    start = loose_name(field.name) + "."
    is_named = any(loose_name(name).startswith(start) for name in request.names)
    return is_named and _is_struct(field)


def _is_struct(field: "Field") -> bool:
    return optional_module("pyarrow").types.is_struct(field.type)


def _flattened(table: "Table") -> "Table":
    """Structs as columns such as `judge.score`."""
    while any(map(_is_struct, table.schema)):
        table = table.flatten()
    return table


def _check_declared_size(metadata: "FileMetaData") -> None:
    check_shape(metadata.num_rows, metadata.num_columns)
    chunks = [
        metadata.row_group(group).column(column)
        for group in range(metadata.num_row_groups)
        for column in range(metadata.num_columns)
    ]
    check_limit("cells", sum(chunk.num_values for chunk in chunks))
    check_limit("bytes", sum(chunk.total_uncompressed_size for chunk in chunks))


def _expanded_bytes(column: "ChunkedArray") -> int:
    compute = optional_module("pyarrow.compute")
    lengths = (compute.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(compute.sum(part).as_py() or 0 for part in lengths)


def _to_column(column: "ChunkedArray") -> PackedCells | pd.Series:
    """Decimals, and integers with gaps, become floats. Long ids among them are read as in CSV."""
    types, series = optional_module("pyarrow").types, column.to_pandas()
    if not (types.is_decimal(column.type) or (types.is_integer(column.type) and column.null_count)):
        return series
    floats = series.astype(float)
    if (floats.abs() >= EXACT_WHOLE).any():
        cells = column.to_pylist()
        if all(cell is None or cell == int(cell) for cell in cells):
            return text_column(None if cell is None else int(cell) for cell in cells)
    return floats
