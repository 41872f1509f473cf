"""Which formats exist, what they need installed, and how large a table may be."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ..errors import InputError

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
_ONLY_READ = {
    ".json": "json",
    ".xlsm": "xlsx",
    ".xls": "xls",
    ".ods": "ods",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".rds": "rds",
}
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_TEXT_FORMATS = ("csv", "tsv", "jsonl", "json")
_PACKAGE_OF_MODULE = {"python_calamine": "python-calamine"}

LIMITS = {
    "bytes": 4 * 2**30,
    "rows": 50_000_000,
    "columns": 20_000,
    "cells": 1_000_000_000,
    "characters in a cell": 10_000_000,
    "bytes of unpacked workbook": 2**30,
    "workbook cells": 50_000_000,
}


def format_of(path: Path, also: str | None = None) -> str:
    """The format that the extension names, for a file to be written.

    `also` is a format, named like its extension, that only this caller writes.
    """
    formats = FORMAT_OF_SUFFIX | ({f".{also}": also} if also else {})
    try:
        return formats[path.suffix.lower()]
    except KeyError:
        raise InputError(
            f"Cannot write {path} in the format that its extension names. "
            f"Use a .csv, .tsv, .jsonl, .parquet{f', .{also}' if also else ''} or .xlsx file."
        ) from None


def readable_format(path: Path) -> str:
    """The format that the extension names, for a file to be read."""
    is_compressed = path.suffix.lower() in COMPRESSED_SUFFIXES
    formats = FORMAT_OF_SUFFIX | _ONLY_READ
    kind = formats.get((Path(path.stem) if is_compressed else path).suffix.lower())
    if is_compressed and kind not in _TEXT_FORMATS:
        raise InputError(
            f"A compressed file must hold CSV, TSV or JSON, named as in data.csv{path.suffix}. "
            "Rename or unpack it."
        )
    if kind is None:
        raise InputError(
            f"Cannot tell the format from the extension. Use one of {', '.join(formats)}."
        )
    return kind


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


@contextmanager
def refusing_damage(kind: str, advice: str) -> Iterator[None]:
    """A damaged file raises whatever its parser happens to raise; make that an `InputError`."""
    try:
        yield
    except (InputError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"This is not a readable {kind} ({cause}). {advice}") from error


def optional_module(name: str) -> ModuleType:
    """Import a module of the `files` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        module = name.partition(".")[0]
        raise InputError(
            f"This format needs {_PACKAGE_OF_MODULE.get(module, module)}. Install the 'files' "
            "extra (pip install 'mwptd-jax[files]'), or use a .csv file."
        ) from None
