"""From rows of text cells to a header and columns, for delimited files and workbooks."""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, islice

from ..errors import InputError, listed, unknown_name
from ..messages import file_option
from .formats import check_shape
from .request import PackedCells, RawTable, Request, whole_characters

# --------------------------------------------------------------------------------------------------
# Keep a spreadsheet from taking text in a CSV file for a formula.

# Text that already starts with apostrophes is guarded too, so that `unguard` is an exact inverse.
_FORMULA_START = re.compile(r"['\s]*[=+\-@＝＋－＠]")


def looks_like_formula(text: str) -> bool:
    return _FORMULA_START.match(text) is not None


def guard(text: str) -> str:
    """The text with an apostrophe in front, if a spreadsheet would run it as a formula."""
    return "'" + text if looks_like_formula(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and looks_like_formula(text) else text


# --------------------------------------------------------------------------------------------------
# Find the header among a table's first rows, and match its names to those expected.

NumberedRow = tuple[int, list[str]]  # the line on which a row starts, and its cells

SEARCHED_ROWS = 100


def tidy_name(name: str) -> str:
    """A column's name without invisible marks, outer spaces or a guarding apostrophe."""
    return unguard(whole_characters(name).replace("\ufeff", "").replace("\u200b", "").strip())


def loose_name(name: str) -> str:
    """The name without the differences that people do not see as differences."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", tidy_name(name)).casefold())


def count_expected(cells: Sequence[str], request: Request) -> int:
    """How many of the request's column names are among the cells, however they are spelt."""
    wanted = {loose_name(name) for name in request.names}
    return len(wanted.intersection(map(loose_name, cells))) if wanted else 0


def is_used(name: str, request: Request) -> bool:
    """Whether the caller names this column, or names none and so may use any."""
    return not (request.columns or request.optional) or count_expected([name], request) > 0


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last one that is not blank."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def find_header(records: Sequence[NumberedRow], request: Request) -> int:
    """The position of the header among the first records that are not blank."""
    if request.header_line is not None:
        lines = [line for line, _ in records]
        return lines.index(request.header_line) if request.header_line in lines else -1
    if not records:
        return -1
    width = Counter(filled_width(cells) for _, cells in reversed(records)).most_common(1)[0][0]
    ranks = [
        (count_expected(cells, request), not _is_title(records, at, width))
        for at, (_, cells) in enumerate(records)
    ]
    return ranks.index(max(ranks))


def _is_title(records: Sequence[NumberedRow], at: int, width: int) -> bool:
    """Whether the record at `at` is a title or a comment above a table of this width."""
    line, cells = records[at]
    filled = sum(bool(cell.strip()) for cell in cells)
    if filled >= width or at + 1 == len(records):
        return False
    alone = filled == 1 and (width > 2 or bool(cells[0].strip()))
    set_apart = records[at + 1][0] > line + 1 and filled_width(cells) < width
    return alone or set_apart or cells[0].startswith("#")


def checked_header(records: Sequence[NumberedRow], request: Request) -> int:
    """The header's position among the first records. A table that has none is refused."""
    at = find_header(records, request)
    if at < 0 and request.header_line is not None:
        raise InputError(
            f"The {file_option('header_line')} must name one of the first {SEARCHED_ROWS} "
            f"lines that are not blank; {request.header_line} does not."
        )
    if at < 0:
        raise InputError("The file is empty.")
    line, cells = records[at]
    names = [cell.strip() for cell in cells if cell.strip()]
    numbers = sum(bool(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", name)) for name in names)
    vouched_for = request.header_line is not None or count_expected(cells, request)
    if 2 * numbers >= len(names) and not vouched_for:
        raise InputError(
            f"Line {line} ({listed(names)}) looks like data, not column names. Add a header "
            f"row, or set the {file_option('header_line')}."
        )
    return at


def column_names(header: Sequence[str], request: Request) -> list[str]:
    """The header with each expected column under the caller's spelling. Blank names stay blank."""
    names = [tidy_name(name) for name in header]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(
            f"The header has more than one column named {listed(map(repr, repeated))}. "
            "Rename or delete the extra ones."
        )
    expected = set(request.names)
    for wanted in request.names:
        if wanted in names:
            continue
        key = loose_name(wanted)
        near = [name for name in names if name and name not in expected and loose_name(name) == key]
        if len(near) > 1:
            raise InputError(
                f"The columns {listed(map(repr, near))} could each be {wanted!r}. Rename one."
            )
        if near:
            names[names.index(near[0])] = wanted
        elif wanted in request.required:
            raise unknown_name("column", wanted, filter(None, names))
    return names


# --------------------------------------------------------------------------------------------------
# Choose the worksheet, and collect the rows below the header.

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
    """The position of a row that repeats the header, as when files are joined, or None.

    A second file may have a byte-order mark of its own, or its names in another order.
    """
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
    """A row padded or trimmed to the header's length. One that plainly does not fit is refused."""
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
