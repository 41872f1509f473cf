"""Rows of text cells to a header and columns, for delimited files and workbooks alike."""

import re
from array import array
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice

from ..errors import InputError, listed, unknown_name
from ..messages import file_option
from .formats import check_shape
from .header import (
    SEARCHED_ROWS,
    NumberedRow,
    checked_header,
    count_expected,
    filled_width,
)
from .request import PackedCells, RawTable, Request

_BATCH_ROWS = 500  # small batches stay in the processor's cache while they are transposed
_AROUND_A_NAME = '\ufeff" '
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def table_from_records(
    records: Iterator[NumberedRow], request: Request, delimiter: str | None = None
) -> RawTable:
    """Collect the rows below the header. A workbook has no `delimiter` and may have short rows."""
    first = list(islice(records, SEARCHED_ROWS))
    at = checked_header(first, request)
    header = first[at][1]
    check_shape(0, len(header))
    columns = [PackedCells() for _ in header]
    lines = array("q")
    body = chain(first[at + 1 :], records)
    while batch := list(islice(body, _BATCH_ROWS)):
        rows = [
            cells if len(cells) == len(header) else _fit(line, cells, header, delimiter)
            for line, cells in batch
        ]
        if (again := _repeated_header(header, rows)) is not None:
            raise InputError(
                f"The header comes again on line {batch[again][0]}, as when files are joined. "
                "Delete that line, once the columns below it are in the same order as above."
            )
        lines.extend([line for line, _ in batch])
        check_shape(len(lines), len(header))
        for column, values in zip(columns, zip(*rows, strict=True), strict=True):
            column.extend(values)
    table = RawTable(header, columns, lines, "line" if delimiter else "row", delimiter)
    if lines:
        _refuse_totals(rows[-1], columns, table.place(-1))
    return table


def choose_sheet(
    visible: Mapping[str, bool], records: Callable[[str], Iterator[NumberedRow]], request: Request
) -> str:
    """The title of the worksheet that holds the table. `visible` has every title."""
    titles = list(visible)
    if request.sheet is not None:
        if request.sheet not in titles:
            raise unknown_name("sheet", request.sheet, titles)
        return request.sheet
    if len(titles) == 1:
        return titles[0]
    merits = {}
    for title in titles:
        first = islice(records(title), SEARCHED_ROWS)
        found = max((count_expected(cells, request) for _, cells in first), default=-1)
        merits[title] = (found, visible[title])
    best = [title for title in titles if merits[title] == max(merits.values())]
    if len(best) > 1 and merits[best[0]][0] >= 0:
        raise InputError(
            f"The table could be on any of the sheets {listed(map(repr, best))}. "
            f"Name one with the {file_option('sheet')}."
        )
    return best[0]


def _repeated_header(header: list[str], rows: list[list[str]]) -> int | None:
    """A second file may have a byte-order mark of its own, or its names in another order."""
    if len(header) < 2:
        return None
    starts = {name.strip(_AROUND_A_NAME).casefold() for name in header}
    for at, row in enumerate(rows):
        if row[0].strip(_AROUND_A_NAME).casefold() in starts and (row[0] or not header[0]):
            first, second = ([cell.strip(_AROUND_A_NAME) for cell in r] for r in (header, row))
            is_alike = sorted(map(str.casefold, first)) == sorted(map(str.casefold, second))
            # Under the names a and b, a row of B and A may well be data.
            if first == second or (is_alike and len(starts - {""}) > 2):
                return at
    return None


def _fit(line: int, cells: list[str], header: list[str], delimiter: str | None) -> list[str]:
    too_long = filled_width(cells) > len(header)
    if delimiter and (too_long or len(cells) < filled_width(header)):
        raise InputError(
            f"Line {line} has {len(cells)} cells ({listed(cell[:30] for cell in cells)}) but the "
            f"header has {len(header)}. Complete or delete the line, and put quotes around any "
            f"value that contains {delimiter!r}."
        )
    if too_long:
        raise InputError(
            f"Row {line} has {cells[filled_width(cells) - 1][:60]!r} to the right of the last "
            "named column. Give that column a name, or clear the cell."
        )
    return (cells + [""] * len(header))[: len(header)]


def _refuse_totals(last_row: list[str], columns: list[PackedCells], place: str) -> None:
    at, label = next((at, cell) for at, cell in enumerate(last_row) if cell.strip())
    if _TOTAL.fullmatch(label.strip()) and columns[at].unpack().count(label) == 1:
        raise InputError(
            f"The last row ({place}) starts with {label!r} and looks like a row of totals. "
            "Delete it, or move it up if it is a real unit."
        )
