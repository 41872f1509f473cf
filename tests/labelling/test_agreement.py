import json
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import mwptd_jax as mw
from mwptd_jax.cli import main
from mwptd_jax.labelling import Disagreement
from mwptd_jax.storage import Gold
from mwptd_jax.study import StudyLabels


def sheet(study, path, rows, ok, topic="sport", **options):
    study.sheet().iloc[rows].assign(ok=ok, topic=topic).to_csv(path, **options)


def labels(study):
    return {unit: outcome.label for unit, outcome in study.ledger.outcomes().items()}


def test_what_agrees_is_recorded_and_the_rest_is_listed_and_settled(study):
    ids = study.pending().index
    sheet(study, "a.csv", [0, 1, 2, 3, 4, 5], ["yes", "1", "1", "?", "0", "1"])
    topics = ["sport", "sport", "law, tax", "sport", None, "sport"]
    sheet(study, "b.csv", [0, 1, 2, 3, 4, 6], ["1,0", "0", "1", "1", None, "0"], topics, sep=";")
    with pytest.warns(mw.MwptdWarning, match="disagreements on 3 of the 4 rows"):
        receipt = mw.record_sheets(study, ["a.csv", "b.csv"])
    assert receipt.disagreements == (
        Disagreement(ids[1], "ok", {"a.csv": 1, "b.csv": 0}),
        Disagreement(ids[2], "topic", {"a.csv": "sport", "b.csv": "law, tax"}),
        Disagreement(ids[3], "ok", {"a.csv": "?", "b.csv": 1}),
    )
    agreed = {ids[0]: 1, ids[4]: 0, ids[5]: 1, ids[6]: 0}
    assert {unit: label["ok"] for unit, label in labels(study).items()} == agreed

    study.hide("guess")
    mw.write_disagreements(study, receipt, "settle.xlsx")
    book = openpyxl.load_workbook("settle.xlsx")
    header, *rows = book.active.values
    assert header[3:] == (
        "chat",
        "ok: a.csv",
        "ok: b.csv",
        "topic: a.csv",
        "topic: b.csv",
        "ok",
        "topic",
    )
    assert [row[4:] for row in rows[:2]] == [
        ("1", "0", None, None, None, "sport"),
        (None, None, "sport", "law, tax", 1, None),
    ]
    book.active["I2"], book.active["J3"], book.active["I4"] = 0, "law, tax", 1
    book.save("settle.xlsx")
    assert mw.record_sheets(study, "settle.xlsx").changed == 3
    assert labels(study)[ids[2]] == {"ok": 1, "topic": "law, tax"}


def test_a_recorded_label_is_neither_replaced_nor_hidden_by_a_dispute(study):
    ids = study.pending().index
    sheet(study, "a.csv", [0, 1], 1)
    sheet(study, "b.csv", [1, 2], 0)
    sheet(study, "c.csv", [3], 0)
    mw.record_sheets(study, "a.csv")
    for paths in (["b.csv"], ["b.csv", "c.csv"]):
        with pytest.raises(mw.InputError, match=r"already have another label.*together"):
            mw.record_sheets(study, paths)
    for correct in (None, "a reason"):
        with pytest.warns(mw.MwptdWarning, match="disagreements"):
            receipt = mw.record_sheets(study, ["b.csv", "a.csv"], correct=correct)
        assert receipt.disagreements == (Disagreement(ids[1], "ok", {"b.csv": 0, "a.csv": 1}, 1),)
        assert [label["ok"] for label in labels(study).values()] == [1, 1, 0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda b: b.assign(ok=["1", "7", "1"]), "'7' on line 4 of b.csv"),
        (lambda b: b.assign(id=b.id[::-1].values), "b.csv: 2 rows differ"),
        (lambda b: b.assign(id=["x", *b.id[1:]]), "b.csv: 1 of the ids are unknown"),
        (lambda b: b.assign(topic=["sport", "sport", None]), "half filled"),
        (lambda b: b.drop(columns="ok"), "b.csv: Unknown column 'ok'"),
    ],
)
def test_a_fault_in_one_sheet_refuses_them_all(study, spoil, message):
    sheet(study, "a.csv", [0, 1], 1)
    sheet(study, "b.csv", [1, 2, 3], 1)
    spoil(pd.read_csv("b.csv", dtype=str)).to_csv("b.csv", index=False)
    with pytest.raises(mw.InputError, match=message):
        mw.record_sheets(study, ["a.csv", "b.csv"])
    assert not labels(study)


def test_a_sheet_cannot_agree_with_itself(study):
    sheet(study, "a.csv", [0], 1)
    with pytest.raises(mw.InputError, match="given twice"):
        mw.record_sheets(study, ["a.csv", Path("a.csv").absolute()])


def test_vectors_are_compared_as_numbers(clustered):
    clustered.ledger.amend_gold(Gold("ok", shape=(2,)))
    rows = clustered.sheet().iloc[:2]
    rows.assign(ok=["[0.5, 1]", "[1, 2]"]).to_csv("a.csv")
    rows.assign(ok=["[0.50,1.0]", "[1, 3]"]).to_csv("b.csv")
    with pytest.warns(mw.MwptdWarning, match="on 1 of the 2"):
        receipt = mw.record_sheets(clustered, ["a.csv", "b.csv"])
    assert labels(clustered) == {rows.index[0]: {"ok": [0.5, 1]}}
    mw.write_disagreements(clustered, receipt, "settle.csv")
    assert pd.read_csv("settle.csv")["ok: b.csv"].tolist() == ["[1.0, 3.0]"]


def test_the_command_shares_compares_and_settles(clustered, capsys):
    def mwptd(command, code=0):
        assert main(command.split()) == code
        return capsys.readouterr().out

    mwptd("next c.mwptd --twice 0.1", code=2)
    sent = json.loads(mwptd("next c.mwptd --split b,a --twice 0.1 --json"))["sheets"]
    assert [each["sheet"] for each in sent] == ["c-wave1-a.csv", "c-wave1-b.csv"]
    for answer, each in enumerate(sent):
        pd.read_csv(each["sheet"], dtype=str).assign(ok=answer).to_csv(each["person"] + ".csv")
    text = mwptd("record c.mwptd a.csv b.csv")
    disputed = clustered.pending().index
    assert len(disputed) == sent[0]["shared"] > 0 and "--disagreements settled.xlsx" in text
    assert all(f"id {unit!r}, ok: 0 in a.csv, 1 in b.csv" in text for unit in disputed)
    again = json.loads(mwptd("record c.mwptd a.csv b.csv --disagreements d.csv --json"))
    assert again["changed"] == 0 and again["disagreements"][0]["values"] == {"a.csv": 0, "b.csv": 1}
    pd.read_csv("d.csv", dtype=str).assign(ok=1).to_csv("d.csv", index=False)
    mwptd("record c.mwptd d.csv")
    assert clustered.done and mw.write_sheets(clustered, "w.csv", split=2) == []


def test_an_export_of_label_studio_passes_the_checks_of_a_sheet(clustered):
    def annotate(task, *answers):
        results = [[{"from_name": "ok", "value": {"choices": [answer]}}] for answer in answers]
        people = enumerate(results, start=1)
        return task | {"annotations": [{"completed_by": n, "result": r} for n, r in people]}

    def record(*tasks):
        Path("export.json").write_text(json.dumps(tasks))
        return mw.record_sheets(clustered, "export.json")

    (sent,) = mw.write_sheets(clustered, "tasks.json")
    first, second, *_ = json.loads(sent.path.read_bytes())
    with pytest.raises(mw.InputError, match="'7' on record 1"):
        record(annotate(first, "7"))
    swapped = {"data": second["data"] | {"mwptd_id": first["data"]["mwptd_id"]}}
    with pytest.raises(mw.InputError, match=r"differs from the study's data in .*'the text'"):
        record(annotate(swapped, "1"))
    with pytest.warns(mw.MwptdWarning, match="disagreements"):
        (found,) = record(annotate(first, "1", "1"), annotate(second, "1", "0")).disagreements
    assert found.values == {"export.json (annotator 1)": 1, "export.json (annotator 2)": 0}
    assert labels(clustered) == {sent.ids[0]: {"ok": 1}}
    clustered.declare_unmeasurable([sent.ids[0]], "wrong item", withdraw=True)
    with pytest.warns(mw.MwptdWarning, match="were declared unmeasurable"):
        record(annotate(first, "1"))


def test_a_refused_sheet_leaves_no_trace_of_its_levels(study):
    rows = StudyLabels.open(study.path).sheet()
    rows[:1].assign(ok=1, topic=None).to_csv("half.csv")
    with pytest.raises(mw.InputError, match="half filled"):
        mw.record_sheets(study, "half.csv", levels={"ok": "any"})
    study.record(rows[:1].assign(ok=1, topic="sport"))  # which takes the revision that was undone
    assert study.pending().index.equals(rows.index[1:])
