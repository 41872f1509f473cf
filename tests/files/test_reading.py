import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mwptd_jax import InputError, MwptdWarning
from mwptd_jax.files import formats, read_table, write_table

CLEAN = "id,town,size,ok\n1,Köln,1.5,1\n2,Oslo,,0\n3,Köln,1200.25,1\n"
EXPECTED = pd.DataFrame(
    {"town": ["Köln", "Oslo", "Köln"], "size": [1.5, np.nan, 1200.25], "ok": [1, 0, 1]},
    index=pd.Index([1, 2, 3], name="id"),
)
NAMED = {"id_column": "id", "columns": ["town", "size", "ok"]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "excel hint": "sep=;\n" + SEMICOLONS,
    "title": "Survey, March\n\n" + CLEAN,
    "padded title": "Survey;;;\n" + SEMICOLONS,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty column": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "truths": CLEAN.replace("5,1\n2", "5,TRUE\n2").replace(",0", ",no"),
    "loose accent": CLEAN.replace("ö", "o\u0308", 1),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#N/A", "NULL", ".", "-")},
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_forms_of_one_file_give_one_table(read, form):
    pd.testing.assert_frame_equal(read(SAME_TABLE[form], **NAMED), EXPECTED)
    pd.testing.assert_frame_equal(read(SAME_TABLE[form]), EXPECTED.reset_index())


def test_header_case_and_spaces_are_matched(read):
    frame = read(" ID ,Road Length,x,X\n1.0,2,3,4\n", id_column="id", columns=["road_length", "X"])
    assert frame.to_dict("index") == {1: {"road_length": 2, "x": 3, "X": 4}}


def test_windows_1252_is_read_with_a_warning_that_an_option_removes(read):
    with pytest.warns(MwptdWarning, match="line 2 has '1,Köln"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252"), **NAMED), EXPECTED)
    assert read("a\nЮг\n".encode("cp1251"), encoding="cp1251")["a"].tolist() == ["Юг"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,x\n", "no rows"),
        ("id,x,x\n1,2,3\n", "more than one column named 'x'"),
        ("id,X, x_\n1,2,3\n", "could each be 'x'"),
        ("id,y\n1,2\n", "Unknown column 'x'"),
        ("5,6\n1,2\n", "Line 1 .* looks like data"),
        ("id,x\n1,2\n2\n3,4\n", "Line 3 has 1 cells"),
        ("id,x\n1,2\n2,3,5\n3,4\n", "Line 3 has 3 cells"),
        ('id,x\n1,2\n2,"3\n3,4\n', "line 3 .* quote"),
        ("id,x\n1,2\n\n2,oops\n3,4\n", "'x', line 4: 'oops'"),
        ('id,t,x\n1,"a\nb",2\n2,c,1_0\n', "'x', line 4: '1_0'"),
        ("id,x\n1,$2\n2,$3\n", r"line 2: '\$2'"),
        ("id;x\n1;2,5\n2;3.5\n3;1,5\n", "line 3: '3.5' does not use ','"),
        ("id;x\n1;1.234\n2;5\n", "'1.234' could be 1.234 or 1234. Set the decimal"),
        ("id;y;x\n1;2,5;1.234\n", "could be"),
        ('id,x\n1,"1,234"\n', "could be"),
        ('id,x\n1,"[1, 2]"\n2,[3]\n', "line 3.* list of 2"),
        ("id,x\n1,2\n1,3\n", "'1' on both line 2 and line 3"),
        ("id,x\n1,2\n,3\n", "line 3: the id is missing"),
        ("id,x\na,yes\nid,x\nb,no\n", "header comes again on line 3"),
        ("id,x\na,2\nTotal,2\n", "totals"),
        ("id,x\né,1\n".encode() + b"\xe9,2\n", "line 3 are not utf-8"),
        (b"id,x\n1,2\n\0\0", "NUL byte on line 3"),
        (b"PK\x03\x04rest", "workbook"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(content, id_column="id", columns=["x"])


def test_options_and_other_columns_settle_doubts(read):
    assert read("id;x\n1;1.234\n", decimal=",")["x"].tolist() == [1234]
    assert read("id;x\n1;1.234\n", decimal=".")["x"].tolist() == [1.234]
    assert read("y;x\n2,5;1,234\n")["x"].tolist() == [1.234]
    assert read("x\n1\n2\n3+\n", text=["x"])["x"].tolist() == ["1", "2", "3+"]
    assert read("2020,2021\n1,2\n", header_line=1).columns.tolist() == ["2020", "2021"]


def test_stray_text_in_an_unused_column_only_warns(read):
    with pytest.warns(MwptdWarning, match="'note', line 3: 'x'.*kept as text"):
        assert read("y,note\n1,2\n2,x\n", columns=["y"])["note"].tolist() == ["2", "x"]


def test_text_that_resembles_something_else(read):
    frame = read(
        "id,zip,sex,harm,day\n007,02138,F,None,1.2.2024\nNA,10001,F,Mild,3.2.2024\n", id_column="id"
    )
    assert frame.index.tolist() == ["007", "NA"]
    assert frame.iloc[0].tolist() == ["02138", "F", "None", "1.2.2024"]
    with pytest.warns(MwptdWarning, match="line 3: 'NA' was read as missing"):
        assert read("country\nDE\nNA\n")["country"].isna().tolist() == [False, True]
    assert read("country\nDE\nNA\n", missing=[])["country"].tolist() == ["DE", "NA"]


def test_json_lines_with_gaps_and_faults(read):
    lines = '{"a": 1}\n' * 600 + '\n{"a": 2, "b": true}\n'
    frame = read(lines, "data.jsonl")
    assert frame["b"].dropna().to_dict() == {600: 1.0}
    for fault in ("[1]", '{"a": 1, "a": 2}', '{"a": ', '{"a": "oops"}'):
        with pytest.raises(InputError, match="line 603"):
            read(lines + fault, "data.jsonl")


def test_workbook_with_notes_a_title_and_numbers_as_text(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Please fill in the next sheet"])
    sheet = book.create_sheet("Data")
    for row in (["Survey"], [], ["ID", "Town", "Size", "OK"], [1, "Köln", "1.5", True]):
        sheet.append(row)
    sheet.append([2.0, "Oslo", None, "no"])
    sheet.append([3, "Köln", 1200.25, 1])
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path, **NAMED), EXPECTED)
    with pytest.raises(InputError, match="sheet option"):
        read_table(path)
    sheet["C5"] = "=1+1"
    book.save(path)
    with pytest.raises(InputError, match="C5 holds a formula"):
        read_table(path, sheet="Data")


def test_stray_text_in_parquet(tmp_path):
    write_table(pd.DataFrame({"x": ["1.5", "oops", "2"]}), tmp_path / "data.parquet")
    with pytest.raises(InputError, match="row 2: 'oops'"):
        read_table(tmp_path / "data.parquet", columns=["x"])


@pytest.mark.parametrize("name", ["data.xlsx", "data.parquet", "data.jsonl", "data.doc"])
def test_wrong_content_and_missing_files(read, tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path / name)
    with pytest.raises(InputError, match=name):
        read(CLEAN, name)


@pytest.mark.parametrize(("suffix", "module"), [("xlsx", "openpyxl"), ("parquet", "pyarrow")])
def test_missing_extra_is_named(read, monkeypatch, suffix, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match="'files' extra"):
        read(CLEAN, f"data.{suffix}")


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "xlsx", "parquet"])
@pytest.mark.parametrize("quantity", ["bytes", "rows", "columns", "cells"])
def test_limits(tmp_path, monkeypatch, suffix, quantity):
    write_table(EXPECTED, tmp_path / f"data.{suffix}")
    monkeypatch.setitem(formats.LIMITS, quantity, 2)
    with pytest.raises(InputError, match=f"limit of 2 {quantity}"):
        read_table(tmp_path / f"data.{suffix}")


def test_small_files_that_unpack_to_a_lot(tmp_path, monkeypatch):
    monkeypatch.setitem(formats.LIMITS, "bytes", 10**6)
    monkeypatch.setitem(formats.LIMITS, "bytes of unpacked workbook", 10**6)
    write_table(pd.DataFrame({"t": ["a" * 10_000] * 200}), tmp_path / "data.parquet")
    with zipfile.ZipFile(tmp_path / "data.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2 * 10**6)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 10**5
        with pytest.raises(InputError, match="limit of 1,000,000 bytes"):
            read_table(path)


@pytest.mark.parametrize(
    "ids", [["12345678901234567890", "12345678901234567891"], ["9007199254740993", None, "7.0"]]
)
def test_long_ids_keep_every_digit(read, ids):
    content = "x,ref\n" + "".join(f"1,{each or ''}\n" for each in ids)
    lines = "".join(f'{{"x": 1, "ref": {each or "null"}}}\n' for each in ids)
    for frame in (read(content), read(content, columns=["x"]), read(lines, "data.jsonl")):
        assert frame.ref.fillna("").tolist() == [each or "" for each in ids]
    with pytest.warns(MwptdWarning, match=f"'ref', line 2: '{ids[0]}' has too many digits"):
        assert read(content, columns=["ref"]).ref[0] == float(ids[0])
    assert read(content, numeric=["ref"]).ref[0] == float(ids[0])


def test_large_amounts_stay_numbers(read):
    frame = read("round,power\n100000000000000000000,1.2345678901234567e25\n5,2\n")
    assert frame.iloc[0].tolist() == [1e20, 1.2345678901234567e25]


@pytest.mark.parametrize("again", ['\ufeff"a","b","c"', "\ufeffa,b,c", "A,B ,C", "c,a,b"])
def test_the_header_of_a_joined_file_is_no_row(tmp_path, again):
    (tmp_path / "d.csv").write_text(f"a,b,c\nx,y,z\n{again}\nu,v,w\n", "utf-8")
    with pytest.raises(InputError, match="header comes again on line 3"):
        read_table(tmp_path / "d.csv")
