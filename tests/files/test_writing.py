import csv
import gc
import os
import zipfile
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape

from mwptd_jax import InputError
from mwptd_jax.files import (
    export_table,
    match_ids,
    read_sheet,
    read_table,
    read_verbatim,
    write_sheet,
    write_table,
)

SUFFIXES = ["csv", "tsv", "jsonl", "xlsx", "parquet"]
RISKY = ["=1+1", "+44 20", "-x", "@home", "'=already", 'a "b",\nc; é']
SHEET = {"id_column": "id", "gold": ["z"]}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_round_trip_is_exact(tmp_path, suffix):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": random.normal(size=6) * 10.0 ** random.integers(-200, 200, 6),
            "gaps": [0.1 + 0.2, np.nan, np.inf, 1.234, 5e-324, 7],
            "big": 2**62 + np.arange(6),
            "=text": RISKY,
            "vector": list(random.normal(size=(6, 2))),
        },
        index=pd.Index(["007", *RISKY[:5]], name="id"),
    )
    write_table(frame, tmp_path / f"t.{suffix}")
    back = read_table(tmp_path / f"t.{suffix}", id_column="id")
    pd.testing.assert_frame_equal(back, frame, check_exact=True)


def test_text_is_not_written_as_a_formula(tmp_path):
    frame = pd.DataFrame({"t": RISKY[:4], "x": -1.5})
    write_table(frame, tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[1:] == [["'" + text, "-1.5"] for text in RISKY[:4]]
    write_table(frame, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in RISKY[:4]]


def test_xlsx_escapes_what_xml_cannot_carry(tmp_path):
    texts = ["a\uffff\ufffe", "_x0041_", "_x005F_x000D_", "_x0041_x0042_", "_x0041\r\nb", " \t😀 "]
    write_table(pd.DataFrame({"_x0042_": texts}), tmp_path / "t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx") as archive:
        cells = ElementTree.fromstring(archive.read("xl/worksheets/sheet1.xml")).findall(".//{*}t")
    assert [unescape(cell.text) for cell in cells] == ["_x0042_", *texts]  # as Excel decodes them
    assert read_verbatim(tmp_path / "t.xlsx")["_x0042_"].tolist() == texts


def test_xlsx_shows_line_breaks_and_every_digit(tmp_path):
    write_table(pd.DataFrame({"t": ["a\n  b"], "n": [120000000001]}), tmp_path / "t.xlsx")
    text, number = openpyxl.load_workbook(tmp_path / "t.xlsx").active[2]
    assert text.alignment.wrap_text and number.number_format == "0"


def test_a_refused_or_failed_write_changes_nothing(tmp_path, monkeypatch):
    path, frame = tmp_path / "t.csv", pd.DataFrame({"x": [1]})
    path.write_text("precious")
    with pytest.raises(InputError, match="already exists"):
        write_table(frame, path)
    with pytest.raises(InputError, match="32,767 characters"):
        write_table(pd.DataFrame({"t": ["a" * 32_768]}), tmp_path / "t.xlsx")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_table(frame, path, overwrite=True)
    assert path.read_text() == "precious"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_sheet_goes_out_comes_back_and_is_never_overwritten(tmp_path, suffix):
    path, ids = tmp_path / f"wave.{suffix}", ["007", "7", "=é", "-5", "12.0", "120000000001"]
    rows = pd.DataFrame({"x": range(6), "z": 9.0}, index=ids)
    write_sheet(rows, path, **SHEET)
    write_sheet(rows, path, **SHEET)
    assert read_sheet(path, known_ids=ids, **SHEET).empty
    filled = read_table(path, id_column="id").assign(z=[0, 1, 2, 3, 4, np.nan])
    write_table(filled.iloc[::-1], path, overwrite=True)
    before = path.read_bytes()
    with pytest.raises(InputError, match="not overwritten: its column 'z' is filled"):
        write_sheet(rows, path, **SHEET)
    assert path.read_bytes() == before
    labels = read_sheet(path, known_ids=ids, numeric=["z"], **SHEET)
    assert labels["z"].to_dict() == dict(zip(ids, range(5), strict=False))


@pytest.mark.parametrize(
    "content", ["id,x\n1,2\n", "id,z,notes\n1,,ask Kim\n", "id,z\n1,NA\n", '"']
)
def test_other_work_is_not_overwritten(tmp_path, content):
    path = tmp_path / "wave.csv"
    path.write_text(content)
    with pytest.raises(InputError, match="not overwritten"):
        write_sheet(pd.DataFrame({"x": [1]}), path, **SHEET)
    assert path.read_text() == content


def test_ids_that_a_spreadsheet_would_merge_are_protected(tmp_path):
    path, ids = tmp_path / "wave.csv", [120000000001, 120000000002, 5]
    write_sheet(pd.DataFrame(index=ids), path, **SHEET)
    assert path.read_text().split() == ["id,z", "'120000000001,", "'120000000002,", "5,"]
    path.write_text(path.read_text().replace(",\n", ",1\n"))
    assert read_sheet(path, known_ids=ids, **SHEET).index.tolist() == ids


@pytest.mark.parametrize(
    ("content", "message"),
    [("id,z\n1,2\n,3\n", "no id on line 3"), ("id,z\n1,cat\n", "line 2: 'cat'")],
)
def test_faults_in_a_returned_sheet(tmp_path, content, message):
    (tmp_path / "wave.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_sheet(tmp_path / "wave.csv", known_ids=[1], numeric=["z"], **SHEET)


@pytest.mark.parametrize(
    ("given", "known", "expected"),
    [
        ([7], ["007", "008"], ["007"]),
        (["12.0", 13.0, "14,0", " 15 ", "1,016"], [12, 13, 14, 15, 1016], [12, 13, 14, 15, 1016]),
        (["12"], ["12.0"], ["12.0"]),
        (["1.2E+11"], [120000000001, 5], [120000000001]),
        (["1,23457E+11"], ["123456789012"], ["123456789012"]),
        (["1234567890123450000"], [1234567890123456789], [1234567890123456789]),
        (
            ["1234567890123456789"],
            [1234567890123456789, 1234567890123456788],
            [1234567890123456789],
        ),
        (["'=a", "=b", '="007"'], ["=a", "=b", "007"], ["=a", "=b", "007"]),
        (["7", "007"], ["007", "7"], ["7", "007"]),
        (["'7"], ["007", "7"], ["7"]),
    ],
)
def test_ids_are_recognised(given, known, expected):
    assert match_ids(given, known) == expected


@pytest.mark.parametrize(
    ("given", "known", "message"),
    [
        ("7", ["007", "7"], "could be any"),
        ("7", ["007", "07"], "could be any"),
        ("1.2E+11", [120000000001, 120000000002], "could be any"),
        ("12.5", [12, 13], "unknown"),
        ("1e999999999999999999999", [1], "unknown"),
        ("2-Jan", ["1-2"], "unknown"),
    ],
)
def test_doubtful_ids_are_refused(given, known, message):
    with pytest.raises(InputError, match=message):
        match_ids([given], known)


def test_export_has_plain_names_and_cells(tmp_path):
    frame = pd.DataFrame(
        {
            "a b": [True, False],
            "a_b": [0.1, np.nan],
            "in": ["two\nlines", None],
            "größe" + "x" * 40: pd.Categorical(["u", "v"]),
            "v": [None, np.array([1.0, 2.0])],
        },
        index=pd.Index([5, 6], name="1st id"),
    )
    renamed = export_table(frame, tmp_path / "record.csv")
    assert (tmp_path / "record.csv").read_text().splitlines() == [
        f"v_1st_id,a_b_2,a_b,v_in,groe{'x' * 28},v_1,v_2",
        "5,1,0.1,two lines,u,,",
        "6,0,,,v,1.0,2.0",
    ]
    assert renamed["a b"] == "a_b_2"


def test_control_characters_pass_through_xlsx(tmp_path):
    frame = pd.DataFrame({"a\x1bb": ["\x1b[32mPASSED\x1b[0m", "bell\x07 and\x0cfeed"]})
    write_table(frame, tmp_path / "t.xlsx")
    assert (
        unescape(openpyxl.load_workbook(tmp_path / "t.xlsx").active["A2"].value) == frame.iat[0, 0]
    )
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.xlsx"), frame)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("rows", [1, 3000])  # the archive fails, or the worksheet before it
def test_a_workbook_that_cannot_be_written_leaves_no_stream_to_fail_later(tmp_path, rows):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))
    try:
        with pytest.raises(InputError, match="Cannot write"):
            write_table(pd.DataFrame({"x": range(rows)}), tmp_path / "t.xlsx")
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())
