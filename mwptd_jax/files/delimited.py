"""Read CSV and TSV.

The standard library's reader is used rather than pandas', which pads short rows without a word
and cannot say on which line a value stood.
"""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

from ..errors import InputError
from .decoding import open_text
from .formats import LIMITS, check_limit, readable_format
from .grid import table_from_records
from .header import SEARCHED_ROWS, NumberedRow, count_expected, find_header
from .request import RawTable, Request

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
    """The same records with the spaces that start a cell, unless these only precede a quote."""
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
