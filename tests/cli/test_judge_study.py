"""A whole study of a yes/no judge, with the mistakes that people make along the way."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd

import mwptd_jax as mw

INIT = (
    "init {} {} --id id --model mean --formula relevant --proxy relevant=judge "
    "--wave-budgets 60,60,60 --rule uniform"
)


def test_every_mistake_is_caught_and_mended(mwptd, shared):
    trec = pd.read_csv(shared / "data/field/trec_relevance.csv")
    words = {0: "no", 1: "yes"}
    items = pd.DataFrame(
        {
            "id": [f"{n:05}" for n in trec.index],
            "passage": [f"  Passage {n} of query {q}: «café»" for n, q in trec["query"].items()],
            "run": "3.10",
            "second_judge": trec.grade_gpt4o,
            "judge": trec.relevant_pred.map(words),
        }
    )
    items.to_csv("items.csv", index=False)
    truth = trec.relevant.map(words).set_axis(items.id)

    def next_sheet(options="", study="s.mwptd"):
        mwptd(f"next {study} -o {study}.csv {options}")
        sheet = pd.read_csv(f"{study}.csv", dtype=str, encoding="utf-8-sig")
        return sheet.assign(relevant=truth[sheet.id].to_numpy())

    def record(sheet, options="", code=0, **saving):
        sheet.to_csv("back.csv", index=False, **saving)
        return mwptd(f"record s.mwptd back.csv {options}", code)

    def with_cells(sheet, **cells):
        rows = [int(name.removeprefix("row")) for name in cells]
        changed = sheet.copy()
        changed.loc[rows, "relevant"] = list(cells.values())
        return changed

    mwptd(INIT.format("s.mwptd", "items.csv"))
    sheet = next_sheet("--hide-proxies --hide second_judge")
    assert list(sheet) == ["id", "passage", "run", "relevant"] and set(sheet.run) == {"3.10"}
    assert sheet.passage.isin(items.passage).all()

    # An impossible label and a typo, among others or alone.
    digits = sheet.assign(relevant=np.where(sheet.relevant == "yes", "1", "0"))
    refusal = record(with_cells(digits, row3="11"), code=2).err
    assert f"'11' on line 5 (id '{sheet.id[3]}')" in refusal and "--levels relevant=" in refusal
    for typo in (with_cells(sheet, row5="yse"), with_cells(sheet, row5="yse")[5:6]):
        refusal = record(typo, code=2).err
        assert "'yse' (like 'yes')" in refusal and f"(id '{sheet.id[5]}')" in refusal

    # Ids sorted apart from their rows, and the sheet of another study that drew the same ids.
    refusal = record(sheet.assign(id=sheet.id.to_numpy()[::-1]), code=2).err
    assert "sorted apart" in refusal and "--trust-ids" in refusal
    items.assign(passage=items.passage.str.replace("query", "topic")).to_csv("o.csv", index=False)
    mwptd(INIT.format("other.mwptd", "o.csv"))
    assert "another study" in record(next_sheet(study="other.mwptd"), code=2).err
    assert mwptd("status s.mwptd --json").json["labelled"] == 0

    # Two rows that the labeller could not judge, and a wrong label that nothing can show up.
    wrong = words[sheet.relevant[2] == "no"]
    done = record(with_cells(sheet, row0="?", row1="n/a", row2=wrong))
    command = f"--unmeasurable {sheet.id[0]} {sheet.id[1]} --reason"
    assert "'?' on line 2" in done.err and "'n/a' on line 3" in done.err and command in done.err
    yes = (sheet.relevant[3:] == "yes").sum() + (wrong == "yes")
    assert f"relevant: 0 in {len(sheet) - 2 - yes} rows, 1 in {yes} rows" in done.out
    mwptd(f"record s.mwptd {command} 'passage missing'")
    assert "--correct" in record(sheet[2:], code=2).err
    listing = record(sheet[2:], "--correct --reason 'second look'").out
    assert f"id '{sheet.id[2]}': relevant was {wrong == 'yes':d}, now {wrong == 'no':d}" in listing

    # The columns stay hidden, and what a German spreadsheet does to a sheet is harmless.
    sheet = next_sheet()
    assert list(sheet) == ["id", "passage", "run", "relevant"]
    saved = sheet.assign(
        id=sheet.id.astype(int),
        passage=sheet.passage.str.strip(),
        run="03. Okt",
        relevant=sheet.relevant.map({"yes": "WAHR", "no": "FALSCH"}),
        notes="",
    )
    assert "0 rows are pending" in record(saved[::-1], sep=";", encoding="cp1252").out

    # A damaged study takes no labels. Its copy does, also with a passage that was edited.
    sheet = next_sheet()
    shutil.copy("s.mwptd", "copy.mwptd")
    with closing(sqlite3.connect("s.mwptd")) as connection, connection:
        connection.execute("UPDATE parts SET data = zeroblob(9) WHERE name = 'verbatim/0'")
    assert "is damaged" in record(sheet, code=2).err
    shutil.copy("copy.mwptd", "s.mwptd")
    sheet.loc[0, "passage"] = "checked twice"
    assert "'checked twice', not" in record(sheet, code=2).err
    record(sheet, "--trust-ids")

    labels = mw.Study.load("s.mwptd").export().relevant.dropna()
    assert labels.map(words).to_dict() == truth[labels.index].to_dict()
    report = mwptd("report s.mwptd --json").json
    assert report["study"]["done"] and report["study"]["labelled"] == len(labels)
    assert abs(report["params"]["relevant"] - trec.relevant.mean()) < 4 * report["bse"]["relevant"]
    other = mwptd("report s.mwptd --formula 'relevant ~ second_judge + judge' --json").json
    assert list(other["params"]) == ["Intercept", "second_judge", "judge"]
