"""The user's own words reach the sheets, and no text of theirs acts on the terminal."""

import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mwptd_jax as mw
from mwptd_jax.files import read_table

INIT = "init s.mwptd {} --model mean --formula y --budget 20 --waves 1 --exact --proxy y={}"
CLEAR = "\x1b[2J\x9b2J\u202e"


def begin(mwptd, options="", p=(1, 0), **columns):
    pd.DataFrame({"p": np.resize(p, 60), **columns}).to_csv("d.csv", index=False)
    return mwptd(f"{INIT.format('d.csv', 'p')} {options}")


def offered(mwptd):
    mwptd("next s.mwptd -o w.xlsx")
    mwptd("next s.mwptd -o w.json")
    (dropdown,) = openpyxl.load_workbook("w.xlsx").active.data_validations.dataValidation
    choices = [each.get("value") for each in ElementTree.parse("w.xml").iter("Choice")]
    assert dropdown.formula1 == f'"{",".join(choices)}"'
    return choices


@pytest.mark.parametrize(
    ("proxy", "options", "choices"),
    [
        (["pass", "fail"], "--levels y=fail,pass", ["fail", "pass"]),
        (["yes", "no"], "--levels y=yes,no", ["yes", "no"]),
        (["FAIL", "PASS", "FAIL", "PASS", "unsure"], "", ["PASS", "FAIL"]),
        (["No", "Yes"], "", ["Yes", "No"]),
        ([1, 0], "", ["0", "1"]),
    ],
)
def test_sheets_offer_the_users_words_and_take_them_back(mwptd, proxy, options, choices):
    begin(mwptd, options, proxy)
    assert offered(mwptd) == choices
    sheet = read_table("w.xlsx")
    sheet.assign(y=np.resize(choices, 20)).to_csv("w.csv", index=False)
    said = mwptd("record s.mwptd w.csv").out
    assert "0 in 10 rows, 1 in 10 rows" in said
    assert all(f" is {word!r}" in said for word in choices if word.isalpha())
    ones = mw.study.StudyLabels.open("s.mwptd").ledger.outcomes()[sheet.row[0]].label["y"]
    assert ones == (choices[0].lower() in ("pass", "yes"))


def test_declared_words_outrank_the_proxys(mwptd):
    begin(mwptd, p=["yes", "no"])
    assert "Fill in y (yes or no), then" in mwptd("next s.mwptd").out
    study = mw.study.StudyLabels.open("s.mwptd")
    for levels in (["wrong", "right"], [0, 1]):
        study.declare_levels({"y": levels})
        assert offered(mwptd) == list(map(str, levels))


def test_disagreements_are_shown_in_the_users_words(mwptd):
    begin(mwptd, p=["pass", "fail"])
    mwptd("next s.mwptd -o w.csv")
    for word in ("pass", "fail"):
        pd.read_csv("w.csv").head(1).assign(y=word).to_csv(f"{word}.csv", index=False)
    said = mwptd("record s.mwptd pass.csv fail.csv --disagreements d.tsv").out
    assert "'pass' in pass.csv, 'fail' in fail.csv" in said
    assert read_table("d.tsv").loc[0, ["y: pass.csv", "y: fail.csv"]].tolist() == ["pass", "fail"]


def test_hiding_proxies_hides_what_holds_them_and_names_what_is_left(mwptd):
    rows = [{"text": "a", "grade": n % 5, "choices": [{"ok": n % 2}]} for n in range(60)]
    Path("d.json").write_text(json.dumps(rows))
    mwptd(INIT.format("d.json", "choices.0.ok") + " --auxiliary grade")
    assert "Still shown: grade, text." in mwptd("next s.mwptd -o w.csv --hide-proxies").out
    assert pd.read_csv("w.csv").columns.tolist() == ["row", "text", "grade", "y"]


def test_escape_codes_are_spelt_out_except_in_redirected_data(mwptd, monkeypatch):
    begin(mwptd, **{f"a{CLEAR}": f"b{CLEAR}"})
    result = mwptd(f"next s.mwptd -o w.xlsx --hide 'a{CLEAR}'").out
    error = mwptd("next s.mwptd --hide zzzzzz", 2).err
    Path(f"w{CLEAR}.csv").write_text("row,y\n")
    warning = mwptd(f"record s.mwptd w{CLEAR}.csv").err
    assert f"b{CLEAR}" in mwptd("export s.mwptd").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for text in (result, error, warning, mwptd("export s.mwptd").out):
        assert r"\x1b[2J\x9b2J\u202e" in text and text.replace("\n", "").isprintable()


def test_hundreds_of_columns_bring_no_warning(mwptd):
    vectors = np.random.default_rng(0).normal(size=(120, 60)).round(2)
    said = [begin(mwptd, **{f"e{k}": each for k, each in enumerate(vectors)})]
    said.append(mwptd("next s.mwptd -o w.csv"))
    assert "fragmented" not in mwptd("export s.mwptd").err and not any(each.err for each in said)


def test_every_failed_write_has_one_exit_code(mwptd):
    begin(mwptd)
    for command in ("next s.mwptd -o no/w.xlsx", "export s.mwptd -o no/w.dta"):
        assert "Cannot write no/w" in mwptd(command, 1).err
    mwptd(INIT.format("d.csv", "p").replace("s.mwptd", "no/s.mwptd"), 1)
    mwptd("record s.mwptd no/w.csv", 2)
    mwptd("export s.mwptd -o d.csv", 2)
