"""Read .xls with xlrd, and .ods with calamine. (calamine reads an .xls error cell as blank.)"""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ..large_cells import EXACT_WHOLE
from .formats import check_limit, optional_module, refusing_damage
from .grid import choose_sheet, table_from_records
from .header import NumberedRow
from .request import RawTable, Request, cell_text
from .workbook import SAVE_AGAIN

if TYPE_CHECKING:
    from xlrd.sheet import Cell

_ERROR_CELL = re.compile(rb'<table:table-cell [^>]*calcext:value-type="error"[^>]*>')
_STORED_VALUE = re.compile(rb' (?:office|calcext):(?:string-value|value|value-type)="[^"]*"')


def read_xls(path: Path, request: Request) -> RawTable:
    xlrd = optional_module("xlrd")

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def records(title: str) -> Iterator[NumberedRow]:
        return _records((map(value, row) for row in book.sheet_by_name(title).get_rows()), request)

    content = path.read_bytes()
    with refusing_damage(".xls workbook", SAVE_AGAIN):
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), encoding_override=request.encoding
        )
        visible = {sheet.name: sheet.visibility == 0 for sheet in book.sheets()}
        return table_from_records(records(choose_sheet(visible, records, request)), request)


def read_ods(path: Path, request: Request) -> RawTable:
    calamine = optional_module("python_calamine")

    def records(title: str) -> Iterator[NumberedRow]:
        sheet = book.get_sheet_by_name(title)
        last_row, last_column = sheet.end or (0, 0)
        check_limit("workbook cells", (last_row + 1) * (last_column + 1))
        return _records(sheet.to_python(skip_empty_area=False), request)

    content = path.read_bytes()
    with refusing_damage(".ods workbook", SAVE_AGAIN):
        book = calamine.CalamineWorkbook.from_filelike(_with_errors_as_text(content))
        shown = calamine.SheetVisibleEnum.Visible
        visible = {sheet.name: sheet.visible == shown for sheet in book.sheets_metadata}
        return table_from_records(records(choose_sheet(visible, records, request)), request)


def _with_errors_as_text(content: bytes) -> io.BytesIO:
    """LibreOffice stores a blank or 0 as the value of #DIV/0!, and calamine would read that."""

    def as_text(cell: re.Match[bytes]) -> bytes:
        return _STORED_VALUE.sub(b"", cell[0]).replace(b" ", b' office:value-type="string" ', 1)

    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(copy, "w") as mended:
        check_limit("bytes of unpacked workbook", sum(m.file_size for m in archive.infolist()))
        for name in archive.namelist():
            mended.writestr(name, _ERROR_CELL.sub(as_text, archive.read(name)))
    copy.seek(0)
    return copy


def _records(rows: Iterable[Iterable[object]], request: Request) -> Iterator[NumberedRow]:
    characters = 0
    for line, row in enumerate(rows, start=1):
        cells = [cell_text(_whole_if_exact(value), request.decimal) for value in row]
        characters += sum(map(len, cells))
        check_limit("bytes of unpacked workbook", characters)  # cells can share one long string
        if any(map(str.strip, cells)):
            yield line, cells


def _whole_if_exact(value: object) -> object:
    if isinstance(value, float) and value.is_integer() and abs(value) <= EXACT_WHOLE:
        return int(value)
    return value
