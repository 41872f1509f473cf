"""Which formats exist, what they need installed, and how large a table may be."""

import importlib
import os
from pathlib import Path
from typing import Any

from mwptd_jax.errors import InputError

FilePath = str | os.PathLike[str]

FORMAT_OF_SUFFIX = {
    ".csv": "csv",
    ".txt": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".xlsx": "xlsx",
}

LIMITS = {
    "bytes": 4 * 2**30,
    "rows": 50_000_000,
    "columns": 20_000,
    "cells": 1_000_000_000,
    "characters in a cell": 10_000_000,
    "bytes of unpacked workbook": 2**30,
    "workbook cells": 50_000_000,
}


def format_of(path: Path) -> str:
    """The format that the file's extension names."""
    try:
        return FORMAT_OF_SUFFIX[path.suffix.lower()]
    except KeyError:
        raise InputError(
            f"Cannot tell the format of {path} from its extension. "
            "Use a .csv, .tsv, .jsonl, .parquet or .xlsx file."
        ) from None


def check_limit(quantity: str, amount: int) -> None:
    """Refuse a table that is past one of the `LIMITS`."""
    if amount > LIMITS[quantity]:
        raise InputError(
            f"The table is past the limit of {LIMITS[quantity]:,} {quantity}. "
            "Keep only the rows and columns that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    check_limit("rows", rows)
    check_limit("columns", columns)
    check_limit("cells", rows * columns)


def optional_module(name: str) -> Any:
    """Import a module of the `files` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"This format needs {name.partition('.')[0]}. "
            "Install the 'files' extra, or use a .csv file."
        ) from None
