"""Read and write xlsx workbooks with openpyxl."""

import math
import traceback
import warnings
import zipfile
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from ..errors import InputError, warn
from .formats import check_limit, optional_module, refusing_damage
from .grid import choose_sheet, table_from_records
from .guard import looks_like_formula
from .header import NumberedRow, is_used
from .request import RawTable, Request, cell_text
from .xlsx_text import escaped, unescaped

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

EXCEL_ROWS, EXCEL_COLUMNS, EXCEL_CHARACTERS, EXCEL_DIGITS = 1_048_576, 16_384, 32_767, 15
_SHORTENED_FROM = 10**11  # the General format shows this as 1E+11
_RECALCULATE = (
    "Open the workbook in a spreadsheet program, recalculate it (in LibreOffice, with "
    "Ctrl+Shift+F9) and save it again."
)
SAVE_AGAIN = "If it has a password or another format, save it again as a plain .xlsx file."

_SavedResults = dict[int, dict[int, object]]  # by the column's position, and then by row


def read_workbook(path: Path, request: Request) -> RawTable:
    openpyxl = optional_module("openpyxl")
    with refusing_damage("xlsx workbook", SAVE_AGAIN):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            check_limit("bytes of unpacked workbook", unpacked)
            is_uncalculated = _awaits_calculation(archive)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it would lose on saving; we only read.
            warnings.filterwarnings("ignore", module="openpyxl")
            with (
                closing(openpyxl.load_workbook(path, read_only=True)) as written,
                closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as computed,
            ):
                visible = {s.title: s.sheet_state == "visible" for s in written.worksheets}
                title = choose_sheet(
                    visible,
                    lambda name: _records(computed[name], computed[name], request, {}),
                    request,
                )
                saved: _SavedResults = {}
                records = _records(written[title], computed[title], request, saved)
                table = table_from_records(records, request)
    if is_uncalculated:
        _check_results(table, saved, request)
    return table


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook says that its formulas' results are not up to date.

    openpyxl cannot tell, as it takes a workbook that says nothing for one that says so.
    """
    parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
    found = (ElementTree.fromstring(archive.read(name)).find("{*}calcPr") for name in parts)
    options = next((each.attrib for each in found if each is not None), {})
    is_manual = options.get("calcMode") == "manual" and options.get("calcOnSave") in ("0", "false")
    return is_manual or options.get("fullCalcOnLoad") in ("1", "true")


def _check_results(table: RawTable, saved: _SavedResults, request: Request) -> None:
    """A library that cannot calculate saves 0 for each formula, or a result that it was given."""
    for at, results in saved.items():
        lines = [line for line in results if table.lines and line >= table.lines[0]]
        if not lines or at >= len(table.header):
            continue
        name = table.header[at]
        where = f"Column {name!r} has formulas, as in row {lines[0]}, whose saved results"
        if any(results[line] for line in lines):
            if is_used(name, request):
                warn(f"{where} may be out of date. {_RECALCULATE}")
            continue
        problem = f"{where} are only stand-ins, as they were never calculated. {_RECALCULATE}"
        if is_used(name, request):
            raise InputError(problem)
        warn(problem)


def sheet_titles(path: Path) -> list[str]:
    with closing(optional_module("openpyxl").load_workbook(path, read_only=True)) as book:
        return book.sheetnames


def _records(
    written: "Worksheet", computed: "Worksheet", request: Request, saved: _SavedResults
) -> Iterator[NumberedRow]:
    """The rows that are not blank. The results of formulas are also put in `saved`."""
    for sheet in (written, computed):
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    results = enumerate(computed.iter_rows(), start=1)  # parsed only as far as the last formula
    cell_count = characters = 0
    for line, row in enumerate(written.iter_rows(), start=1):
        values = [cell.value for cell in row]
        formulas = [at for at, cell in enumerate(row) if cell.data_type == "f"]
        if formulas:
            shown = next(cells for number, cells in results if number == line)
            for at in formulas:
                values[at] = _formula_result(shown[at], row[at].coordinate)
                saved.setdefault(at, {})[line] = values[at]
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
        raise InputError(f"Cell {coordinate} holds a formula with no saved result. {_RECALCULATE}")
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


def save_workbook(book: "Workbook", path: Path) -> None:
    with path.open("wb") as file:
        try:
            book.save(file)
        except OSError as error:
            # openpyxl leaves its streams open. Each would fail again when it is collected, and
            # Python would print that.
            for frame, _ in traceback.walk_tb(error.__traceback__):
                for value in list(frame.f_locals.values()):
                    stream = getattr(value, "xf", value)  # that of a worksheet
                    if isinstance(stream, Generator | zipfile.ZipFile):
                        with suppress(OSError, ValueError):
                            stream.close()
            raise


def fill_cell(cell: "Cell", value: object, column: str) -> None:
    if isinstance(value, str) and len(escaped(value)) > EXCEL_CHARACTERS:
        raise InputError(
            f"Column {column!r}, row {cell.row}: xlsx cannot hold more than "
            f"{EXCEL_CHARACTERS:,} characters in a cell. Use a .csv file."
        )
    if isinstance(value, float) and math.isfinite(value):
        cell.value = repr(value)  # given a float, openpyxl would keep only 16 digits
        cell.data_type = "n"
    elif isinstance(value, int) and abs(value) < 10**EXCEL_DIGITS:
        cell.value = value
        if abs(value) >= _SHORTENED_FROM:
            cell.number_format = "0"
    else:
        cell.value = escaped(cell_text(str(value)))
        cell.data_type = "s"
        cell.number_format = "@"
        if "\n" in cell.value:  # or a spreadsheet shows it all on one line
            cell.alignment = optional_module("openpyxl.styles").Alignment(wrap_text=True)
        if looks_like_formula(str(value)):
            cell.quotePrefix = True
