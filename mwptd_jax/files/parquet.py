"""Read Parquet with pyarrow."""

from pathlib import Path
from typing import Any

import pandas as pd

from mwptd_jax.errors import InputError
from mwptd_jax.files.formats import check_limit, check_shape, optional_module
from mwptd_jax.files.request import RawTable, Request


def read_parquet(path: Path, request: Request) -> RawTable:
    arrow, parquet = optional_module("pyarrow"), optional_module("pyarrow.parquet")
    try:
        with parquet.ParquetFile(path) as file:
            _check_declared_size(file.metadata)
            schema = file.schema_arrow
        # Left as a dictionary, one long text repeated on every row is measured before it expands.
        strings = (arrow.string(), arrow.large_string(), arrow.binary(), arrow.large_binary())
        texts = [field.name for field in schema if field.type in strings]
        with parquet.ParquetFile(path, read_dictionary=texts) as file:
            table = file.read()
        check_limit("bytes", sum(_expanded_bytes(table[name]) for name in texts))
        columns = [
            _to_series(column.cast(field.type), arrow)
            for field, column in zip(schema, table.columns, strict=True)
        ]
    except (arrow.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"This is not a readable Parquet file ({error}).") from error
    return RawTable(schema.names, columns, range(1, table.num_rows + 1), "row")


def _check_declared_size(metadata: Any) -> None:
    check_shape(metadata.num_rows, metadata.num_columns)
    chunks = [
        metadata.row_group(group).column(column)
        for group in range(metadata.num_row_groups)
        for column in range(metadata.num_columns)
    ]
    check_limit("cells", sum(chunk.num_values for chunk in chunks))
    check_limit("bytes", sum(chunk.total_uncompressed_size for chunk in chunks))


def _expanded_bytes(column: Any) -> int:
    compute = optional_module("pyarrow.compute")
    lengths = (compute.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(compute.sum(part).as_py() or 0 for part in lengths)


def _to_series(column: Any, arrow: Any) -> pd.Series:
    series = column.to_pandas()
    return series.astype(float) if arrow.types.is_decimal(column.type) else series
