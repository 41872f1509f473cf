"""Read a table from any supported format."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TextIO, Unpack

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError
from .cells import Interpreter, stripped_cells
from .formats import LIMITS, check_limit, open_text, readable_format
from .header import (
    SEARCHED_ROWS,
    NumberedRow,
    column_names,
    count_expected,
    find_header,
    table_from_records,
    unguard,
)
from .json_files import read_json, read_json_lines, with_items
from .request import PackedCells, RawTable, Request, TableOptions
from .typed import read_parquet, read_rds, read_statistical
from .workbook import read_ods, read_workbook, read_xls

# --------------------------------------------------------------------------------------------------
# Read CSV and TSV.
#
# The standard library's reader is used rather than pandas', which pads short rows without a word
# and cannot say on which line a value stood.

_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def read_delimited(path: Path, request: Request) -> RawTable:
    previous_limit = csv.field_size_limit(LIMITS["characters in a cell"])
    try:
        with open_text(path, request.encoding) as text:
            hint = _EXCEL_HINT.fullmatch(text.readline(20))
            skip = 1 if hint else 0
            candidates = "\t,;|" if readable_format(path) == "tsv" else ",;\t|"
            delimiter = request.delimiter or (hint[1] if hint else None)
            delimiter = delimiter or max(candidates, key=lambda mark: _merit(text, mark, request))
            records = (_indented_records if request.verbatim else _records)(text, delimiter, skip)
            return table_from_records(records, request, delimiter)
    finally:
        csv.field_size_limit(previous_limit)


def _records(text: TextIO, delimiter: str, skip: int = 0) -> Iterator[NumberedRow]:
    """The rows that are not blank, each with its first line, after `skip` lines."""
    return _split(islice(_lines(text, delimiter), skip, None), delimiter, skip)


def _lines(text: TextIO, delimiter: str) -> Iterator[str]:
    """The lines from the first. A long one is read only while its cells are within the limits."""
    text.seek(0)
    longest = LIMITS["characters in a cell"]
    while line := text.readline(longest):
        while line[-1] not in "\r\n" and (rest := text.readline(len(line))):
            line += rest
            check_limit("columns", len(next(csv.reader([line], delimiter=delimiter))))
        yield line


def _indented_records(text: TextIO, delimiter: str, skip: int) -> Iterator[NumberedRow]:
    """The rows of `_records` with the spaces that start a cell, unless these precede a quote."""
    pending: list[str] = []

    def remembered_lines() -> Iterator[str]:
        for line in islice(_lines(text, delimiter), skip, None):
            pending.append(line)
            yield line

    passed = skip
    for line, cells in _split(remembered_lines(), delimiter, skip):
        source = pending[line - 1 - passed :]
        passed += len(pending)
        pending.clear()
        if any(part.startswith(" ") or delimiter + " " in part for part in source):
            spaced = next(csv.reader(source, delimiter=delimiter))
            if len(spaced) == len(cells):
                pairs = zip(spaced, cells, strict=True)
                cells = [wide if wide.lstrip(" ") == cell else cell for wide, cell in pairs]
        yield line, cells


def _split(lines: Iterator[str], delimiter: str, skip: int) -> Iterator[NumberedRow]:
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=delimiter != " ")
    line = skip + 1
    try:
        for cells in reader:
            if cells and (cells[0].strip(" \t\xa0\x1a") or "".join(cells[1:]).strip()):
                yield line, cells
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"The row that starts on line {line} cannot be read ({error}). Look for a quote that "
            'is not closed; a quote inside a quoted value is written twice ("").'
        ) from None


def _merit(text: TextIO, delimiter: str, request: Request) -> tuple[int, ...]:
    """How well the delimiter splits the first rows into a table. Larger is better."""
    records: list[NumberedRow] = []
    with suppress(InputError):  # a wrong delimiter trips over quotes; judge the rows before that
        for record in islice(_records(text, delimiter), SEARCHED_ROWS):
            records.append(record)
    at = find_header(records, request)
    if at < 0:
        return (-1,)
    header = records[at][1]
    regular = sum(len(cells) == len(header) for _, cells in records[at:])
    is_split = len(header) > 1
    is_unmixed = not re.search(r"[;\t]", "".join(header))
    mostly_regular = 2 * regular > len(records) - at
    return count_expected(header, request), is_split, is_unmixed, mostly_regular, regular


# --------------------------------------------------------------------------------------------------
# Choose the reader, match the header, and interpret the columns.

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

    Layout:
        - UTF-8, UTF-16 and a byte-order mark are detected. Anything else is read as Windows-1252,
          with a warning. The delimiter may be a comma, a semicolon, a tab or a bar, or be named by
          a `sep=;` line.
        - A title above the header, and empty rows and columns, are skipped. Of several worksheets,
          the one with the expected columns is read.
        - Repeated column names, a repeated header, rows of the wrong length, an open quote, a last
          row of totals and a formula with no saved result are refused. In a workbook that asks to
          be calculated, formulas bring a warning, and a column whose results are all 0 or blank is
          refused unless you named only others.

    Cells:
        - Floats are read exactly. `1,5`, `1.234,5`, `1,234.5` and `1 234` are numbers, with one
          decimal mark in a column. Values like `1,234` alone are refused, unless other columns show
          the mark.
        - `NA`, `N/A`, `#N/A`, `NaN` and `NULL` are missing. `None`, `.`, `-` and `?` are missing
          only among numbers. Listing `-99` in `missing` also covers `-99.0`, in any format.
        - True and false, and yes and no, are 1 and 0. `[0.1, 0.9]` is a vector. Dates are text,
          such as `2024-01-31`, except in Parquet.
        - A column counts as numbers if at least half of its values look like numbers. Text among
          them, or `$5`, `5%` or `(5)`, is refused in a column that you named, and otherwise makes
          it text. In `proxies`, words are allowed, and `85%` is 0.85. The command lists each proxy
          and auxiliary column there, unless the formula uses it, where a stray word would turn a
          slope into categories.
        - A slip such as `yse` among yes and no makes the column text. In a column that you did not
          name, so do `02138` and whole numbers that a float would round.
        - Text is trimmed, and its accents are composed (NFC). Half of an emoji is spelt out as an
          escape.

    JSON:
        A `.json` file may hold an array of objects, one object after another, an object of columns
        or of rows, or pandas' `split` and `table` layouts. The keys of an object of rows become the
        column `unnamed_1`. An array inside an envelope is found, and `sheet` chooses between
        several by a name such as `results.rows`.

        Nested keys become columns such as `judge.score`, which a study's formula must put in
        backticks inside a function. A list of numbers is a vector, and any other list is JSON text.
        An item becomes a column once you name it, as `choices.0.text` or `choices[0].text`, with -1
        for the last. That also works on Parquet's lists, and on JSON text in any format. An object
        whose keys are data (over 20 keys that each occur once, or in at most 2% of the first 1,000
        records) stays JSON text, but for the keys that you name.

        In `.jsonl` and Parquet files, objects are split only once you name a nested key, so that a
        study that began with such a file still matches it. For the same reason, a pandas range
        index in Parquet is a column only if you name it, or name no column at all.

    Files of statistical programs:
        - Every kind of missing value is missing, including SPSS's user-missing ranges.
        - If every value has a label, the labels are read, and `numeric` gives the codes. Yes and No
          are 1 and 0 whatever their codes. If only some have one, the numbers are read, and a
          labelled code outside the scale brings a warning; `missing` takes the code or its label.
          Codes that share a label are kept apart, as `Newtown (1)` and `Newtown (3)`, unless it
          spells yes, no or a number.
        - Ordered factors, factors of numbers other than 0 and 1, and levels out of alphabetical
          order become categories in the file's order, without unused levels.
        - Text that mixes codes such as `401` and `V10` needs `text` if you name the column. So does
          text such as `250.1` and `250.10`, or it becomes one number.
        - Times and durations are text, and Stata's weekly, monthly and quarterly dates stay
          numbers. Whole doubles become integers, and single precision its shortest decimal.
        - R's row names, if they are text, become `unnamed_1`. Its `integer64`, matrix and
          data-frame columns become exact integers, vectors and dotted names, and haven's labelled
          vectors are read as the file that they came from.
        - A SAS catalogue is used if it lies beside the file, under the same name or as
          `formats.sas7bcat`. An `.xpt` file must hold one table.
        - Stata files from before version 14, and `.xpt` files, are read as UTF-8 or else as
          Windows-1252. They have no end mark, so a copy that was cut short can pass with labels or
          rows missing. A corrupt SPSS file can crash pyreadstat, and the process with it.

    Limits:
        A file may have 4 GiB, also once unpacked, and 50 million rows, 20,000 columns and a billion
        cells. A CSV cell may have 10 million characters, and an unpacked workbook 1 GiB and 50
        million cells. Sizes, declared shapes and Parquet's checksums are checked before the data
        are read, but the shape of an `.rds`, `.json`, `.xls` or `.ods` file only once it is parsed.
        A bzip2 file, or a gzip file far over the limit, may be unpacked for minutes before it is
        refused, though not into memory.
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
    """The columns as a frame. Many are copied into blocks, or pandas would warn as more come."""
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
    """The ids as an index of integers, or else of text. A missing or repeated id is refused."""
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
