"""Read and write xlsx workbooks with openpyxl."""

import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from .formats import check_limit, optional_module, refusing_damage
from .grid import choose_sheet, table_from_records
from .guard import looks_like_formula
from .header import NumberedRow
from .request import RawTable, Request, cell_text
from .xlsx_text import escaped, unescaped

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

EXCEL_ROWS, EXCEL_COLUMNS, EXCEL_CHARACTERS, EXCEL_DIGITS = 1_048_576, 16_384, 32_767, 15
_SHORTENED_FROM = 10**11  # the General format shows this as 1E+11
_CONTROL_CHARACTERS = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f]")
SAVE_AGAIN = "If it has a password or another format, save it again as a plain .xlsx file."


def read_workbook(path: Path, request: Request) -> RawTable:
    openpyxl = optional_module("openpyxl")
    with refusing_damage("xlsx workbook", SAVE_AGAIN):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_limit("bytes of unpacked workbook", unpacked)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it would lose on saving; we only read.
            warnings.filterwarnings("ignore", module="openpyxl")
            with (
                closing(openpyxl.load_workbook(path, read_only=True)) as written,
                closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as computed,
            ):
                visible = {s.title: s.sheet_state == "visible" for s in written.worksheets}
                title = choose_sheet(
                    visible, lambda name: _records(computed[name], computed[name], request), request
                )
                records = _records(written[title], computed[title], request)
                return table_from_records(records, request)


def sheet_titles(path: Path) -> list[str]:
    with closing(optional_module("openpyxl").load_workbook(path, read_only=True)) as book:
        return book.sheetnames


def _records(
    written: "Worksheet", computed: "Worksheet", request: Request
) -> Iterator[NumberedRow]:
    for sheet in (written, computed):
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    results = enumerate(computed.iter_rows(), start=1)  # parsed only as far as the last formula
    cell_count = characters = 0
    for line, row in enumerate(written.iter_rows(), start=1):
        values = [cell.value for cell in row]
        formulas = [at for at, cell in enumerate(row) if cell.data_type == "f"]
        if formulas:
            saved = next(cells for number, cells in results if number == line)
            for at in formulas:
                values[at] = _formula_result(saved[at], row[at].coordinate)
        cells = [unescaped(cell_text(value, request.decimal)) for value in values]
        cell_count += len(cells) + 1
        characters += sum(map(len, cells))
        check_limit("workbook cells", cell_count)
        check_limit("bytes of unpacked workbook", characters)  # cells can share one long string
        if line > EXCEL_ROWS:
            raise InputError(f"The sheet has more than the {EXCEL_ROWS:,} rows that xlsx allows.")
        if any(map(str.strip, cells)):
            yield line, cells


def _formula_result(cell: "Cell", coordinate: str) -> object:
    if cell.value is None and cell.data_type == "n":
        raise InputError(
            f"Cell {coordinate} holds a formula with no saved result. Open the workbook in a "
            "spreadsheet program and save it again."
        )
    return cell.value


def new_workbook(header: Sequence[str], rows: Iterable[Sequence[object]]) -> "Workbook":
    book = optional_module("openpyxl").Workbook()
    sheet = book.active
    sheet.freeze_panes = "A2"
    for line, row in enumerate(chain([header], rows), start=1):
        for at, value in enumerate(row):
            if value is not None:
                fill_cell(sheet.cell(line, at + 1), value, header[at])
    return book


def fill_cell(cell: "Cell", value: object, column: str) -> None:
    if isinstance(value, str) and (
        len(escaped(value)) > EXCEL_CHARACTERS or _CONTROL_CHARACTERS.search(value)
    ):
        raise InputError(
            f"Column {column!r}, row {cell.row}: xlsx cannot hold control characters or "
            f"more than {EXCEL_CHARACTERS:,} characters in a cell. Use a .csv file."
        )
    if isinstance(value, float) and math.isfinite(value):
        cell.value = repr(value)  # given a float, openpyxl would keep only 16 digits
        cell.data_type = "n"
    elif isinstance(value, int) and abs(value) < 10**EXCEL_DIGITS:
        cell.value = value
        if abs(value) >= _SHORTENED_FROM:
            cell.number_format = "0"
    else:
        cell.value = escaped(str(value))
        cell.data_type = "s"
        cell.number_format = "@"
        if "\n" in cell.value:  # or a spreadsheet shows it all on one line
            cell.alignment = optional_module("openpyxl.styles").Alignment(wrap_text=True)
        if looks_like_formula(str(value)):
            cell.quotePrefix = True
