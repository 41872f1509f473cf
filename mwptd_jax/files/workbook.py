"""Read workbooks, and write xlsx ones that are fit to label in."""

import io
import math
import re
import textwrap
import traceback
import unicodedata
import warnings
import zipfile
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from ..errors import InputError, warn
from ..large_cells import EXACT_WHOLE
from .formats import check_limit, optional_module, refusing_damage
from .header import NumberedRow, choose_sheet, is_used, looks_like_formula, table_from_records
from .request import Question, RawTable, Request, cell_text

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet
    from xlrd.sheet import Cell as XlsCell

# --------------------------------------------------------------------------------------------------
# Characters that XML cannot carry, which an xlsx cell spells as `_xHHHH_`.

# The carriage return is among them, as XML parsers turn it into a line feed.
_UNSAFE = "[\x01-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]"
# An underscore is escaped where it would otherwise seem to start an escape.
_TO_ESCAPE = re.compile(rf"{_UNSAFE}|_(?=x[0-9A-Fa-f]{{4}}(?:_|{_UNSAFE}))")
# Only what a writer must escape: openpyxl has already turned `_x005F_x0041_` into `_x0041_` in
# the strings that Excel shares between cells, and that must not become "A".
_ESCAPED = re.compile(r"_x((?i:005F|000[1-9A-F]|001[0-9A-F]|D[89A-F][0-9A-F]{2}|FFF[EF]))_")


def escaped(text: str) -> str:
    return _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def unescaped(text: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


# --------------------------------------------------------------------------------------------------
# Read and write xlsx workbooks with openpyxl.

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
    """Refuse, or warn of, the saved results of formulas in a workbook that awaits calculation.

    A library that cannot calculate saves 0 for each formula, or a result that it was given.
    """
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
    """Put a value in a cell so that it reads back equal, and never runs as a formula."""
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


# --------------------------------------------------------------------------------------------------
# Make a worksheet fit to label in: widths, wrapping, a header that stands out, and dropdowns.

CHOICES_SHEET = "mwptd_choices"

_NARROWEST, _NARROWEST_ANSWER, _WIDE, _WIDEST = 8, 14, 60, 110  # in characters
_LONG_TEXT = 1200  # about what a wide cell shows at Excel's greatest row height
_NUMBER_WIDTH = 12  # the General format rounds to this, however wide the column
_LINE_HEIGHT, _TALLEST = 15, 409  # in points; the second is Excel's limit
_INLINE_LIST = 255  # Excel calls a workbook with a longer one damaged
# What every locale reads alike inside a list: words, and short whole numbers.
_INLINE_CHOICE = re.compile(r"[^\W\d_]([\w -]*\w)?|0|[1-9][0-9]{0,8}")
_HEADER_COLOUR, _ANSWER_COLOUR = "FFD9E1F2", "FFFFF8DC"


def lay_out(sheet: "Worksheet", questions: Sequence[Question]) -> None:
    """Dress a filled worksheet, whose last columns are those of `questions`."""
    styles = optional_module("openpyxl.styles")
    wrapped = styles.Alignment(wrap_text=True, vertical="top")
    rule = styles.Side(style="thin", color="FFBFBFBF")
    ruled = styles.Border(left=rule, right=rule, bottom=rule)
    tinted = styles.PatternFill("solid", fgColor=_ANSWER_COLOUR)
    asked = dict(enumerate(questions, start=sheet.max_column - len(questions) + 1))
    for header, *cells in sheet.iter_cols():
        question = asked.get(header.column)
        header.font = styles.Font(name=header.font.name, size=header.font.size, bold=True)
        header.fill = styles.PatternFill("solid", fgColor=_HEADER_COLOUR)
        for cell in (header, *cells):
            cell.alignment, cell.border = wrapped, ruled
        shown = [header.value, *(question.choice_texts if question else ())]
        shown += [_shown(cell.value, cell.data_type) for cell in cells]
        narrowest = _NARROWEST_ANSWER if question else _NARROWEST
        sheet.column_dimensions[header.column_letter].width = _width(shown, narrowest)
        if question is None:
            continue
        for cell in cells:
            cell.fill = tinted
            if question.kind != "number":  # or the category 1-2 would become a date
                cell.number_format = "@"
        if question.choices and cells:
            _add_dropdown(sheet, question, f"{cells[0].coordinate}:{cells[-1].coordinate}")
    _fit_heights(sheet)
    sheet.print_title_rows = "1:1"


def _shown(value: object, data_type: str) -> str:
    text = "" if value is None else str(value)
    return text[:_NUMBER_WIDTH] if data_type == "n" and not isinstance(value, int) else text


def _width(texts: Sequence[str], narrowest: int) -> int:
    widest = _WIDEST if max(map(len, texts)) > _LONG_TEXT else _WIDE
    lines = {line[:widest] for text in texts for line in text.splitlines()}
    needed = max(map(_printed_width, lines), default=0) + 3
    return min(max(needed, narrowest), widest)


def _fit_heights(sheet: "Worksheet") -> None:
    """Fit each row to its wrapped text. Excel would do so on opening, but LibreOffice does not."""
    widths = [int(sheet.column_dimensions[cell.column_letter].width) for cell in sheet[1]]
    for row in sheet.iter_rows():
        texts = [str(cell.value or "") if cell.data_type == "s" else "" for cell in row]
        if (lines := max(map(_count_lines, texts, widths))) > 1:
            sheet.row_dimensions[row[0].row].height = min(_LINE_HEIGHT * lines + 3, _TALLEST)


def _count_lines(text: str, width: int) -> int:
    count = 0
    for line in text[: width * _TALLEST // _LINE_HEIGHT].splitlines():
        printed = _printed_width(line)
        count += len(textwrap.wrap(line, width * len(line) // printed)) if printed > width else 1
    return count


def _printed_width(line: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in line)


def _add_dropdown(sheet: "Worksheet", question: Question, cells: str) -> None:
    advice = "Leave the cell empty if none fits." if question.is_closed else "Keep it all the same?"
    dropdown = optional_module("openpyxl.worksheet.datavalidation").DataValidation(
        type="list",
        formula1=_source_of_choices(sheet, question),
        allow_blank=True,
        showErrorMessage=True,
        errorStyle="stop" if question.is_closed else "warning",
        errorTitle="Not in the list",
        error=f"This is not one of the listed answers. {advice}",
    )
    dropdown.add(cells)
    sheet.add_data_validation(dropdown)


def _source_of_choices(sheet: "Worksheet", question: Question) -> str:
    """The formula for a dropdown's choices: a short plain list, or cells of a hidden worksheet."""
    texts = question.choice_texts
    if all(map(_INLINE_CHOICE.fullmatch, texts)) and len(",".join(texts)) <= _INLINE_LIST - 2:
        return f'"{",".join(texts)}"'
    book = sheet.parent
    is_first = CHOICES_SHEET not in book.sheetnames
    lists = book.create_sheet(CHOICES_SHEET) if is_first else book[CHOICES_SHEET]
    lists.sheet_state = "hidden"
    column = 1 if is_first else lists.max_column + 1
    for row, choice in enumerate(question.choices, start=1):
        fill_cell(lists.cell(row, column), choice, question.name)
    letter = lists.cell(1, column).column_letter
    return f"{CHOICES_SHEET}!${letter}$1:${letter}${len(texts)}"


# --------------------------------------------------------------------------------------------------
# Read .xls with xlrd, and .ods with calamine. (calamine reads an .xls error cell as blank.)

_ERROR_CELL = re.compile(rb'<table:table-cell [^>]*calcext:value-type="error"[^>]*>')
_STORED_VALUE = re.compile(rb' (?:office|calcext):(?:string-value|value|value-type)="[^"]*"')


def read_xls(path: Path, request: Request) -> RawTable:
    xlrd = optional_module("xlrd")

    def value(cell: "XlsCell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def records(title: str) -> Iterator[NumberedRow]:
        return _records_of_values(
            (map(value, row) for row in book.sheet_by_name(title).get_rows()), request
        )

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
        return _records_of_values(sheet.to_python(skip_empty_area=False), request)

    content = path.read_bytes()
    with refusing_damage(".ods workbook", SAVE_AGAIN):
        book = calamine.CalamineWorkbook.from_filelike(_with_errors_as_text(content))
        shown = calamine.SheetVisibleEnum.Visible
        visible = {sheet.name: sheet.visible == shown for sheet in book.sheets_metadata}
        return table_from_records(records(choose_sheet(visible, records, request)), request)


def _with_errors_as_text(content: bytes) -> io.BytesIO:
    """A copy of an .ods workbook in which error cells are text.

    LibreOffice stores a blank or 0 as the value of #DIV/0!, and calamine would read that.
    """

    def as_text(cell: re.Match[bytes]) -> bytes:
        return _STORED_VALUE.sub(b"", cell[0]).replace(b" ", b' office:value-type="string" ', 1)

    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(copy, "w") as mended:
        check_limit("bytes of unpacked workbook", sum(m.file_size for m in archive.infolist()))
        for name in archive.namelist():
            mended.writestr(name, _ERROR_CELL.sub(as_text, archive.read(name)))
    copy.seek(0)
    return copy


def _records_of_values(rows: Iterable[Iterable[object]], request: Request) -> Iterator[NumberedRow]:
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
