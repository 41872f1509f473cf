"""What goes out on a sheet, and what is made of it when it comes back."""

import csv
import json
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import mwptd_jax as mw

ITEMS = pd.DataFrame(
    {
        "reply": ["Yes", "No"] * 50,
        "version": ["3.10", "-1.50", "3.9", "1e3"] * 25,
        "code": ["    return 1\n\tx ", "cafe\u0301 東京", "NA", 'say "hi", \uffff'] * 25,
        "count": ["3", "", "12", "0"] * 25,
        "judge": ["TRUE", "false", "TRUE", "TRUE", "false"] * 20,
    },
    index=pd.Index([f"u{n}" for n in range(100)], name="id"),
)
INIT = "init s.mwptd items.csv --id id --model mean --formula ok --proxy ok=judge --budget 40"


@pytest.fixture
def items(mwptd):
    ITEMS.to_csv("items.csv")
    mwptd(f"{INIT} --waves 1")
    return mwptd


def cells_of(path):
    if path.endswith("xlsx"):
        header, *rows = openpyxl.load_workbook(path).active.values
        rows = [[openpyxl.utils.escape.unescape(str(c)) if c else c for c in row] for row in rows]
        return [dict(zip(header, row, strict=True)) for row in rows]
    if path.endswith("parquet"):
        return pd.read_parquet(path, dtype_backend="pyarrow").to_dict("records")
    with open(path, encoding="utf-8-sig", newline="") as file:
        if path.endswith("jsonl"):
            return list(map(json.loads, file))
        return list(csv.DictReader(file, delimiter="\t" if path.endswith("tsv") else ","))


def fill(path, **columns):
    sheet = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    sheet.assign(**columns).to_csv("back.csv", index=False)


def test_every_format_shows_the_items_as_written_and_is_taken_back(items):
    for suffix in ("csv", "tsv", "jsonl", "xlsx", "parquet"):
        items(f"next s.mwptd -o wave.{suffix}")
        for row in cells_of(f"wave.{suffix}"):
            shown = ["" if row[name] is None else str(row[name]) for name in ITEMS]
            assert shown == ITEMS.loc[row["id"]].tolist()
        assert "no label filled in" in items(f"record s.mwptd wave.{suffix}").err
    assert "東京" in Path("wave.jsonl").read_text("utf-8")
    table = mw.Study.load("s.mwptd").export()
    assert set(table.version) == {3.1, -1.5, 3.9, 1000} and set(table.reply) == {0, 1}


def test_json_values_keep_their_spelling_and_their_letters(mwptd):
    line = '{"id": %d, "v": 3.10, "tags": ["é"], "judge": %s}'
    Path("log.jsonl").write_text(
        "\n".join(line % (n, ["true", "false"][n % 2]) for n in range(100)), "utf-8"
    )
    mwptd(INIT.replace("items.csv", "log.jsonl"))
    mwptd("next s.mwptd -o wave.csv")
    row = cells_of("wave.csv")[0]
    assert (row["v"], row["tags"]) == ("3.10", '["é"]') and row["judge"] in ("true", "false")


def test_hidden_columns_stay_hidden_until_they_are_shown(items):
    items("next s.mwptd -o wave.csv")
    for options, hidden in [
        ("--hide-proxies", {"judge"}),
        ("--hide reply", {"judge", "reply"}),
        ("", {"judge", "reply"}),
        ("--show judge", {"reply"}),
    ]:
        items(f"next s.mwptd -o wave.csv {options}")
        assert set(ITEMS) - set(cells_of("wave.csv")[0]) == hidden
    assert "Did you mean 'reply'" in items("next s.mwptd --hide replies", code=2).err


def test_a_refusal_shows_the_way_out_and_a_refused_sheet_changes_no_levels(items):
    items("next s.mwptd -o wave.csv")
    fill("wave.csv", ok=lambda sheet: ["0,5", "11", *sheet.reply[2:]])
    assert "--levels ok=A,B,C" in items("record s.mwptd back.csv", code=2).err
    assert "'11' on line" in items("record s.mwptd back.csv --levels ok=0,0.5,1", code=2).err
    assert mw.Study.load("s.mwptd").ledger.current_gold()[0].levels is None
    fill("wave.csv", ok=lambda sheet: ["0,5", *sheet.reply[1:]])
    tally = items("record s.mwptd back.csv --levels ok=0,0.5,1 --json").json["tally"]["ok"]
    assert tally[1] == {"value": 0.5, "count": 1} and len(tally) == 3


def test_the_odd_cell_is_named_with_its_own_column(mwptd):
    ITEMS.assign(guess=range(100)).to_csv("items.csv")
    model = "--formula 'size ~ ok' --proxy ok=judge --proxy size=guess"
    mwptd(f"init s.mwptd items.csv --id id {model} --budget 40 --waves 1")
    mwptd("next s.mwptd -o wave.csv --hide code")
    fill("wave.csv", ok="yes", size=lambda sheet: ["1", "2", "3 kg", *sheet.guess[3:]])
    refusal = mwptd("record s.mwptd back.csv", code=2).err
    assert "Column 'size' holds numbers, but has '3 kg' on line 4" in refusal
    fill("wave.csv", ok=lambda sheet: ["?", *sheet.reply[1:]], size=lambda sheet: sheet.guess)
    done = mwptd("record s.mwptd back.csv")
    assert "'ok' has '?' on line 2" in done.err and "1 row is pending" in done.out
    assert "size: from" in done.out


@pytest.mark.parametrize(
    ("judge", "options", "words", "stored"),
    [
        (["yes", "no", "unsure", ""], "--model mean --formula ok", ["1", "0"], [1, 0]),
        (
            ["yes", "no", "unsure", ""],
            "--model mean --formula ok --levels ok=yes,no",
            ["Y", "no"],
            [1, 0],
        ),
        (["1", "5", "unsure", "3"], "--formula 'x ~ ok'", ["2", "4"], [2, 4]),
        (
            ["0.1", "0.9", "", "0.4"],
            "--model logit --formula ok~x",
            ["pass", "fail"],
            ["pass", "fail"],
        ),
        (
            ["0.1", "0.9", "", "0.4"],
            "--model mean --formula ok --levels ok=pass,fail",
            ["pass", "fail"],
            [1, 0],
        ),
    ],
)
def test_labels_need_not_look_like_the_judges_answers(mwptd, judge, options, words, stored):
    data = pd.DataFrame({"x": [n * 37 % 101 for n in range(200)], "judge": judge * 50})
    data.to_csv("items.csv", index=False)
    mwptd(f"init s.mwptd items.csv {options} --proxy ok=judge --budget 80 --waves 1")
    mwptd("next s.mwptd -o wave.csv")
    fill("wave.csv", ok=lambda sheet: [words[n % 2] for n in sheet.index])
    mwptd("record s.mwptd back.csv")
    assert mw.Study.load("s.mwptd").labelled_data().ok.dropna().tolist()[:2] == stored
    assert mwptd("report s.mwptd --json").json["study"]["done"]
