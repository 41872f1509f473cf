"""Make a worksheet fit to label in: widths, wrapping, a header that stands out, and dropdowns."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .formats import optional_module
from .questions import Question
from .workbook import fill_cell

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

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
    """Excel would fit a row to its wrapped text on opening the file, but LibreOffice does not."""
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
    """A short plain list stands in the formula. Any other goes on a hidden worksheet."""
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
