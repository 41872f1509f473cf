import openpyxl
import pandas as pd
import pytest

from mwptd_jax import InputError
from mwptd_jax.files import Question, read_sheet, write_sheet

ROWS = pd.DataFrame({"n": [1, 22], "text": ["word " * 60, "short"]}, index=["007", "008"])
QUESTIONS = [
    Question("plain", "text", ("yes", "not sure"), is_closed=True),
    Question("commas", "text", ("a, b", 'say "x"', "=1+1", "07")),
    Question("many", "text", tuple(f"category {n}" for n in range(300)), is_closed=True),
    Question("halves", choices=(0.0, 0.5, 1.0)),
    Question("free"),
]
SHEET = {"id_column": "id", "gold": [question.name for question in QUESTIONS]}


def offered(book, formula):
    if formula.startswith('"'):
        return tuple(formula.strip('"').split(","))
    title, cells = formula.split("!")
    assert book[title].sheet_state == "hidden"
    assert all(cell.data_type != "f" for (cell,) in book[title][cells])
    return tuple(cell.value for (cell,) in book[title][cells])


def test_dropdowns_offer_exactly_the_choices_and_long_text_wraps(tmp_path):
    write_sheet(ROWS, tmp_path / "w.xlsx", questions=QUESTIONS, **SHEET)
    book = openpyxl.load_workbook(tmp_path / "w.xlsx")
    page = book.active
    dropdowns = page.data_validations.dataValidation
    assert [str(each.sqref) for each in dropdowns] == ["D2:D3", "E2:E3", "F2:F3", "G2:G3"]
    assert [offered(book, each.formula1) for each in dropdowns] == [
        q.choices for q in QUESTIONS[:4]
    ]
    assert [each.errorStyle for each in dropdowns] == ["stop", "warning", "stop", "warning"]
    assert all(len(each.formula1) <= 255 and not each.showDropDown for each in dropdowns)
    widths = [page.column_dimensions[letter].width for letter in "BCF"]
    assert widths == [8, 60, 15] and page["C2"].alignment.wrap_text
    assert page.freeze_panes == "A2" and page["A1"].font.bold
    assert (page["E2"].number_format, page["H2"].number_format) == ("@", "General")


def test_the_hidden_choices_are_neither_labels_nor_someones_work(tmp_path):
    path = tmp_path / "w.xlsx"
    for _ in range(2):
        write_sheet(ROWS, path, questions=QUESTIONS, **SHEET)
    assert read_sheet(path, known_ids=ROWS.index, **SHEET).empty
    book = openpyxl.load_workbook(path)
    book.create_sheet("notes")
    book.save(path)
    with pytest.raises(InputError, match="other sheets"):
        write_sheet(ROWS, path, questions=QUESTIONS, **SHEET)
