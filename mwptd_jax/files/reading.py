"""Read a table from any supported format."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError
from .cells import Interpreter, stripped_cells
from .delimited import read_delimited
from .formats import check_limit, readable_format
from .guard import unguard
from .header import column_names
from .json_files import read_json, read_json_lines
from .parquet import read_parquet
from .paths import with_items
from .rds import read_rds
from .readstat import read_statistical
from .request import PackedCells, RawTable, Request, TableOptions
from .spreadsheets import read_ods, read_xls
from .workbook import read_workbook

_READERS = {
    "csv": read_delimited,
    "tsv": read_delimited,
    "jsonl": read_json_lines,
    "parquet": read_parquet,
    "xlsx": read_workbook,
    "json": read_json,
    "xls": read_xls,
    "ods": read_ods,
    "rds": read_rds,
    **dict.fromkeys(("dta", "sav", "sas7bdat", "xport"), read_statistical),
}
MOST_SEPARATE_COLUMNS = 50  # pandas warns from 100, and a study adds columns of its own
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9]\d{0,18})([.,]0)?", re.ASCII)


def read_table(
    path: FilePath,
    *,
    id_column: str | None = None,
    columns: Sequence[str] = (),
    optional: Sequence[str] = (),
    numeric: Sequence[str] = (),
    text: Sequence[str] = (),
    missing: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    proxies: Sequence[str] = (),
) -> pd.DataFrame:
    """Read every column of a text, JSON, Parquet, spreadsheet, Stata, SPSS, SAS or R file.

    Column names are matched without regard to case and spaces, and come back as given here. The
    options from `encoding` to `header_line` are detected when they are left out.

    Args:
        path: The file. Its extension names the format.
        id_column: Becomes the index: unique integers, or else text as written.
        columns: Columns that must be there.
        optional: Columns that will be used if they are there.
        numeric: Columns that must hold numbers or vectors, if they are there.
        text: Columns to keep as text even if they look like numbers.
        missing: The spellings of a missing value besides a blank, in place of the usual ones.
        encoding: The encoding of the text, such as "utf-8" or "cp1252".
        decimal: The decimal mark, "." or ",".
        delimiter: The character between the cells of a CSV file.
        sheet: The worksheet that holds the table, or the key of an array in a JSON file.
        header_line: The line that holds the column names, counted from 1.
        proxies: Columns that may mix numbers with words such as "unsure", and are then text.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.
    """
    request = Request(
        id_column=id_column,
        columns=columns,
        optional=optional,
        numeric=numeric,
        text=text,
        missing=missing,
        encoding=encoding,
        decimal=decimal,
        delimiter=delimiter,
        sheet=sheet,
        header_line=header_line,
        proxies=proxies,
    )
    return _read_frame(path, request)


def read_verbatim(path: FilePath, **options: Unpack[TableOptions]) -> pd.DataFrame:
    """The table that `read_table` gives for these options, with each cell as the file wrote it.

    Text is neither trimmed nor interpreted: "Yes", "3.10" and "NA" stay as they are, and only an
    empty cell is missing. Formats that store types, such as Parquet, keep their typed values.
    Give the result to `Study` as `verbatim`, and sheets will show cells in this form.
    """
    return _read_frame(path, Request(**options, verbatim=True))


def _read_frame(path: FilePath, request: Request) -> pd.DataFrame:
    with naming_file(path):
        table = read_raw(Path(path), request)
        if not table.lines:
            raise InputError("The file has a header but no rows.")
        columns = dict(zip(table.header, table.columns, strict=True))
        index = pd.RangeIndex(len(table.lines))
        if (id_column := request.id_column) is not None:
            index = _id_index(id_column, stripped_cells(columns.pop(id_column)), table)
        if request.verbatim:
            values = {name: _as_written(cells) for name, cells in columns.items()}
        else:
            interpreter = Interpreter(table, request)
            values = {name: interpreter.values(name, cells) for name, cells in columns.items()}
        return frame_of(values, index)


def frame_of(columns: Mapping[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Many columns are copied into blocks, or pandas would warn whenever another is added."""
    is_wide = len(columns) > MOST_SEPARATE_COLUMNS
    return pd.DataFrame(columns, index=range(len(index)), copy=is_wide).set_axis(index)


def _as_written(column: PackedCells | pd.Series) -> pd.Series:
    if isinstance(column, PackedCells):
        return pd.Series([cell or None for cell in column.unpack()])
    return column


@contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any problem met while reading it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except RecursionError:
        raise InputError(f"{path}: Its values are nested too deeply to be read.") from None


def read_raw(path: Path, request: Request) -> RawTable:
    """The file's columns under their final names, not yet interpreted."""
    return with_names(read_unnamed(path, request), request)


def check_file(path: Path) -> None:
    check_limit("bytes", path.stat().st_size)
    if not path.is_file():
        raise InputError("This is a folder or a device, not a file.")


def read_unnamed(path: Path, request: Request) -> RawTable:
    """The file's columns under the header as it was written."""
    check_file(path)
    return _READERS[readable_format(path)](path, request)


def with_names(table: RawTable, request: Request) -> RawTable:
    """The table with its header matched to the request, which may miss a column in it."""
    table = with_items(table, request)
    names = column_names(table.header, request)
    kept = {}
    for number, (name, column) in enumerate(zip(names, table.columns, strict=True), start=1):
        if not name and any(stripped_cells(column)):
            name = f"unnamed_{number}"
            while name in names:
                name += "_"
        if name:
            kept[name] = column
    return replace(table, header=list(kept), columns=list(kept.values()))


def _id_index(name: str, cells: list[str], table: RawTable) -> pd.Index:
    if "" in cells:
        raise InputError(f"Column {name!r}, {table.place(cells.index(''))}: the id is missing.")
    index = _integer_ids(cells)
    if index is None:
        index = pd.Index(list(map(unguard, cells)) if table.delimiter else cells)
    if not index.is_unique:
        second = int(np.argmax(index.duplicated()))
        first = int(np.argmax(index == index[second]))
        raise InputError(
            f"Column {name!r} has the id {cells[second]!r} on both {table.place(first)} and "
            f"{table.place(second)}. Every row needs an id of its own."
        )
    return index.rename(name)


def _integer_ids(cells: list[str]) -> pd.Index | None:
    if not all(map(_WHOLE_NUMBER.fullmatch, cells)):
        return None
    digits = "\0".join(cells).replace(".0", "").replace(",0", "").split("\0")
    try:
        return pd.Index(np.fromiter(map(int, digits), np.int64, len(cells)))
    except OverflowError:
        return None
