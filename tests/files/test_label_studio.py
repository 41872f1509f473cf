import json
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

from mwptd_jax import InputError, MwptdWarning
from mwptd_jax.files import Question, write_sheet
from mwptd_jax.files.sheets import read_returned

SAMPLES = Path(__file__).parent / "samples/label_studio"
IDS = [f"{n:05}" for n in range(1, 7)]
ROWS = pd.DataFrame(
    {"the text": ["=a\n  東京", None], "annotator": 2**62, "photo": "https://example.com/a.png"},
    index=IDS[:2],
)
QUESTIONS = [
    Question("ok", choices=(0.0, 1.0), is_closed=True),
    Question("main topic", "text", ("law, tax", "$5 & <more>")),
    Question("size"),
]
SHEET = {"id_column": "id", "gold": [question.name for question in QUESTIONS]}


def read(path, **options):
    return read_returned(path, **({"id_column": "id", "gold": ["ok"], "known_ids": IDS} | options))


def task(*values, **annotation):
    results = [{"from_name": "ok", "value": value} for value in values]
    data = {"mwptd_id": "00001", "ok": "in the data"}
    return {"id": 7, "data": data, "annotations": [{"result": results} | annotation]}


def saved(folder, *records):
    (folder / "export.json").write_text(json.dumps(records))
    return folder / "export.json"


@pytest.mark.parametrize("name", ["export.json", "export_min.json", "export.csv"])
def test_real_exports_give_each_annotation_and_no_skip_prediction_or_draft(name):
    gold = ["ok", "main topic", "size", "note"]
    sheet = read(SAMPLES / name, gold=gold, optional=["the text", "created_at"])
    found = sheet.cells.assign(who=sheet.sources()).dropna().reset_index()
    who = [f"{SAMPLES / name} (annotator {n})" for n in (1, 2)]
    assert sorted(found.values.tolist()) == [
        ["00001", "1", "$5 deals", "0.125", "fine, really", who[0]],
        ["00002", "0", "science", "-3", "b", who[0]],
        ["00003", "0", 'the "arts"', "12345", "c", who[1]],
        ["00003", "1", 'the "arts"', "12345", "c", who[0]],
    ]
    assert sheet.cells.notna().any(axis=1).sum() == 4
    assert sheet.files[0].cells.created_at["00001"] == "3.10"


@pytest.mark.parametrize(
    ("record", "answer"),
    [
        (task({"rating": 4}), "4"),
        (task({"rating": 0}), None),
        (task({"number": 0}), "0"),
        (task({"text": ["[0.1, 0.9]"]}), "[0.1, 0.9]"),
        (task({"choices": []}), None),
        (task({"choices": ["a"]}, skipped=True), None),
        (task({"choices": ["a"]}, last_action="rejected"), None),
        (task() | {"predictions": task({"choices": ["a"]})["annotations"]}, None),
        ({"id": 2, "mwptd_id": "00001", "annotation_id": 1, "ok": [{"rating": 4}]}, "4"),
        ({"id": 2, "mwptd_id": "00001", "annotation_id": None, "ok": "in the data"}, None),
        (task({"number": 2}) | {"data": {"id": 1}}, "2"),
    ],
)
def test_kinds_of_answer(tmp_path, record, answer):
    assert read(saved(tmp_path, record)).cells.ok.to_dict() == {"00001": answer}


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (task({"choices": ["a", "b"]}), "task 7: one annotation has several answers"),
        (task({"text": "a", "start": 0, "end": 1, "labels": ["x"]}), "is not a choice"),
        (task() | {"annotations": [{"result": [{"from_name": "q"}]}]}, "must be named 'ok'"),
        (task() | {"annotations": [3]}, "not a list of objects"),
        (task() | {"data": {"text": "a"}}, "no id"),
        ({"id": 1, "ok": "a", "annotator": 1, "annotation_id": 1, "lead_time": 2}, "own number"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, record, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, record))


def test_a_study_of_data_from_label_studio_has_ordinary_sheets(tmp_path):
    (tmp_path / "w.csv").write_text("id,annotator,annotation_id,lead_time,ok\n00002,1,,2,yes\n")
    sheet = read(tmp_path / "w.csv", optional=["annotator", "annotation_id", "lead_time"])
    assert sheet.cells.ok.to_dict() == {"00002": "yes"} and not sheet.has_several_sources


def test_tasks_hold_the_items_as_text_and_the_configuration_names_them(tmp_path):
    rows = ROWS.assign(secret="hush")
    write_sheet(rows, tmp_path / "w.json", questions=QUESTIONS, hidden=["secret"], **SHEET)
    tasks, view = (
        json.loads((tmp_path / "w.json").read_bytes()),
        ElementTree.parse(tmp_path / "w.xml"),
    )
    shown = [tag for tag in view.iter() if tag.get("value", "").startswith("$") and tag.get("name")]
    assert [tag.tag for tag in shown] == ["Text", "Text", "Text", "Image"]
    cells = [[each["data"][tag.get("value")[1:]] for tag in shown[:3]] for each in tasks]
    assert cells == [["00001", "=a\n  東京", str(2**62)], ["00002", "", str(2**62)]]
    assert not {"annotator", "secret", "ok"} & set(tasks[0]["data"])
    choices = [(c.get("alias", c.get("value")), c.get("hotkey")) for c in view.iter("Choice")]
    assert choices == [("0", "0"), ("1", "1"), ("law, tax", None), ("$5 & <more>", None)]
    boxes = [box.get("name") for box in view.iter("TextArea")]
    assert boxes == ["mwptd_other_main_topic_c468d249", "size"]


def test_an_edited_configuration_and_an_export_are_never_overwritten(tmp_path):
    path, config = tmp_path / "w.json", tmp_path / "w.xml"
    write_sheet(ROWS, path, **SHEET)
    write_sheet(ROWS, path, hidden=["photo"], **SHEET)
    assert "photo" not in config.read_text() + path.read_text("utf-8")
    config.write_text(config.read_text().replace("A number", "In metres"))
    with pytest.warns(MwptdWarning, match="has been edited"):
        write_sheet(ROWS, path, **SHEET)
    assert "In metres" in config.read_text()
    with pytest.raises(InputError, match="not overwritten"):
        write_sheet(ROWS, saved(tmp_path, task({"number": 1})), **SHEET)


@pytest.mark.parametrize("name", ["true", "False"])
def test_no_control_is_named_like_a_boolean(tmp_path, name):
    rows = ROWS.assign(**{name.upper(): "cheap"})
    write_sheet(rows, tmp_path / "tasks.json", id_column="id", gold=[name])
    named = ElementTree.parse(tmp_path / "tasks.xml").findall(".//*[@name]")
    assert not {each.get("name").lower() for each in named} & {"true", "false"}
    for key in (named[-1].get("name"), name):  # the second as in a configuration of one's own
        row = {"mwptd_id": "00001", "annotation_id": 1, key: "5"}
        assert read(saved(tmp_path, row), gold=[name]).cells[name].tolist() == ["5"]


def test_a_cheap_column_is_neither_a_mark_nor_an_answer_in_a_flat_export(tmp_path):
    row = {"mwptd_id": "00001", "annotation_id": 1, "was_cancelled": "True", "OK": "cheap"}
    export = saved(tmp_path, row | {"ok": "1"})
    assert read(export, optional=["was_cancelled"]).cells.ok.tolist() == ["1"]
    assert read(export, gold=["was_cancelled"]).cells.was_cancelled.tolist() == ["True"]
    assert read(export).cells.ok.isna().all()
    with pytest.raises(InputError, match="No annotation answers 'ok'"):
        read(saved(tmp_path, row), optional=["was_cancelled", "OK"])
