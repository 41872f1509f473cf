"""Write a table in any supported format, whole or not at all."""

import csv
import json
import math
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError, listed
from .formats import format_of, optional_module
from .header import guard
from .request import HALF_CHARACTERS, Question, cell_text, whole_characters
from .workbook import EXCEL_COLUMNS, EXCEL_ROWS, lay_out, new_workbook, save_workbook

# --------------------------------------------------------------------------------------------------
# Files that appear whole or not at all.

SCRATCH_BYTES = 18  # by which the scratch file's name can be longer than the file's


class WriteFailure(OSError):
    """The system did not let a file be written."""


@contextmanager
def atomic_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch file that becomes `path` if the block succeeds.

    Without `overwrite`, raises FileExistsError if `path` exists by then. Any other error of the
    system is raised as a `WriteFailure`.
    """
    try:
        yield from _scratch_file(Path(os.path.realpath(path)), overwrite)
    except FileExistsError:
        raise
    except OSError as error:
        raise WriteFailure(error.errno, error.strerror or str(error)) from error


def _scratch_file(path: Path, overwrite: bool) -> Iterator[Path]:
    scratch = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}.tmp")
    scratch.touch(exist_ok=False)
    try:
        yield scratch
        _flush(scratch, os.O_RDWR)
        if overwrite:
            with suppress(OSError):
                shutil.copymode(path, scratch)
            os.replace(scratch, path)
        else:
            _publish_new(scratch, path)
        with suppress(OSError):  # Windows cannot open a folder
            _flush(path.parent, os.O_RDONLY)
    finally:
        scratch.unlink(missing_ok=True)


def _publish_new(scratch: Path, path: Path) -> None:
    """Give the scratch file the name `path`, or raise FileExistsError if that is taken."""
    try:
        os.link(scratch, path)  # unlike a rename, this fails if the name is taken
    except OSError:
        if path.exists():
            raise FileExistsError(path) from None
        os.rename(scratch, path)  # FAT and some network drives have no hard links


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
            import fcntl

            with suppress(OSError):  # network drives do not support it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


# --------------------------------------------------------------------------------------------------
# The writer of each format.

_BATCH_ROWS = 10_000


def write_table(
    frame: pd.DataFrame,
    path: FilePath,
    *,
    overwrite: bool = False,
    guard_text: bool = True,
    byte_order_mark: bool = False,
    questions: Sequence[Question] = (),
) -> None:
    """Write `frame` in the format that the extension names. A named index is the first column.

    The file appears whole or not at all.

    Text that starts with `=`, `+`, `-` or `@` stays text. In `.xlsx`, characters that XML cannot
    carry, and text that looks like their escapes, are escaped as Excel does it, and read back
    equal.

    Args:
        frame: The table.
        path: A `.csv`, `.tsv`, `.jsonl`, `.parquet` or `.xlsx` file.
        overwrite: Replace a file that exists.
        guard_text: In CSV and TSV, put an apostrophe before text that a spreadsheet would run
            as a formula. `read_table` takes it off again.
        byte_order_mark: Start CSV and TSV with the mark by which Excel recognises UTF-8.
        questions: In xlsx, lay the table out for labelling; these are its last columns.
    """
    path = Path(path)
    kind = format_of(path)
    frame = with_index_column(frame)
    if kind == "xlsx" and (len(frame) >= EXCEL_ROWS or frame.shape[1] > EXCEL_COLUMNS):
        raise InputError(
            f"An xlsx sheet holds {EXCEL_ROWS:,} rows and {EXCEL_COLUMNS:,} columns, too few for "
            "this table. Use a .csv or .parquet file."
        )
    with writing_file(path, overwrite=overwrite) as scratch:
        if kind == "parquet":
            write_parquet(frame, scratch, {})
        elif kind == "jsonl":
            _write_json_lines(frame, scratch)
        elif kind == "xlsx":
            _write_workbook(frame, scratch, questions)
        else:
            encoding = "utf-8-sig" if byte_order_mark else "utf-8"
            _write_delimited(frame, scratch, kind, encoding, guard_text)


@contextmanager
def writing_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """`atomic_file`, with its failures put into words."""
    try:
        with atomic_file(path, overwrite=overwrite) as scratch:
            yield scratch
    except FileExistsError:
        raise InputError(f"{path} already exists. Choose another name, or remove it.") from None
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}. Nothing was changed.") from error


def with_index_column(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with text column names, and its index, if it has a name, as the first column."""
    parts = [frame] if frame.index.name is None else [frame.index.to_frame(), frame]
    # Inserting the column would make pandas warn of a frame that is in many blocks.
    frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1).rename(columns=str)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()]
        raise InputError(f"More than one column is named {listed(map(repr, repeated))}.")
    return frame


def printed(column: pd.Series) -> list[str]:
    """Each cell as a CSV file shows it."""
    if column.dtype.kind == "f" and isinstance(column.dtype, np.dtype):
        return [repr(value) if value == value else "" for value in column.tolist()]
    values = _python_values(column)
    return ["" if value is None else str(_flat(value)) for value in values]


def _python_values(column: pd.Series) -> list[object]:
    values = column.astype(object).where(column.notna(), None).tolist()
    return values if column.dtype.kind in "biuf" else list(map(_python_value, values))


def _python_value(value: object) -> object:
    if isinstance(value, str):
        return whole_characters(value)
    if isinstance(value, dict):
        return {str(key): _python_value(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.number | np.bool_):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_python_value, value))
    if isinstance(value, float) and math.isnan(value):
        return None
    return value if value is None or isinstance(value, int | float) else cell_text(value)


def _rows(frame: pd.DataFrame) -> Iterator[tuple[object, ...]]:
    for start in range(0, len(frame), _BATCH_ROWS):
        batch = frame.iloc[start : start + _BATCH_ROWS]
        yield from zip(*(_python_values(batch[name]) for name in batch), strict=True)


def _flat_rows(frame: pd.DataFrame) -> Iterator[list[object]]:
    for row in _rows(frame):
        yield list(map(_flat, row))


def _flat(value: object) -> object:
    """A list or a dict as JSON text, and any other value as it is."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def _write_delimited(
    frame: pd.DataFrame, path: Path, kind: str, encoding: str, guard_text: bool
) -> None:
    def safe(row: list[object]) -> list[object]:
        return [guard(value) if isinstance(value, str) else value for value in row]

    header, rows = list(frame.columns), _flat_rows(frame)
    with path.open("w", encoding=encoding, errors=HALF_CHARACTERS, newline="") as file:
        writer = csv.writer(file, delimiter="\t" if kind == "tsv" else ",")
        writer.writerow(safe(header) if guard_text else header)
        writer.writerows(map(safe, rows) if guard_text else rows)


def _write_json_lines(frame: pd.DataFrame, path: Path) -> None:
    names = list(frame.columns)
    with path.open("w", encoding="utf-8", errors=HALF_CHARACTERS, newline="\n") as file:
        for row in _rows(frame):
            # JSON has no infinity, so it goes as text.
            values = [str(value) if value in (math.inf, -math.inf) else value for value in row]
            file.write(json.dumps(dict(zip(names, values, strict=True)), ensure_ascii=False) + "\n")


def _write_workbook(frame: pd.DataFrame, path: Path, questions: Sequence[Question]) -> None:
    book = new_workbook(list(frame.columns), _flat_rows(frame))
    if questions:
        lay_out(book.active, questions)
    save_workbook(book, path)


def write_parquet(frame: pd.DataFrame, path: Path, labels: Mapping[str, str]) -> None:
    """Write a Parquet file. `labels` describe some columns, and go in their fields' metadata."""
    arrow, parquet = optional_module("pyarrow"), optional_module("pyarrow.parquet")
    arrays = {}
    for name, column in frame.items():
        values = column
        if column.dtype == object:  # Arrow would give every object the keys of all the others
            values = [_flat(v) if isinstance(v, dict) else v for v in _python_values(column)]
        try:
            arrays[name] = arrow.array(values)
        except (arrow.ArrowException, OverflowError) as error:
            raise InputError(f"Parquet cannot hold column {name!r}: {error}.") from error
    fields = [
        arrow.field(name, array.type, metadata={"label": labels[name]} if name in labels else None)
        for name, array in arrays.items()
    ]
    parquet.write_table(arrow.table(arrays, schema=arrow.schema(fields)), path)
