import gzip
import json

import numpy as np
import pandas as pd
import pytest

from mwptd_jax import InputError
from mwptd_jax.files import read_table, read_verbatim

TABLE = pd.DataFrame({"id": [4, 5, 6], "town": ["Köln", "Oslo", None], "x": [0.5, np.nan, 1.234]})
ROWS = json.loads(TABLE.to_json(orient="records"))
LAYOUTS = {
    **{name: TABLE.to_json(orient=name) for name in ("records", "columns", "index", "split")},
    "table": TABLE.to_json(orient="table", index=False),
    "lines": TABLE.to_json(orient="records", lines=True),
    "indented objects": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "lists": json.dumps({name: [row[name] for row in ROWS] for name in TABLE}),
    "envelope": json.dumps({"id": "run 1", "config": {"seed": 1}, "results": ROWS}),
}
LOG = [
    {"id": 1, "judge": {"score": 0.5, "usage": {"tokens": 7}}, "meta": {"by": "é"}},
    {"id": 2, "judge": None, "meta": {}},
]
LINES = "\n".join(map(json.dumps, LOG))


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.json", reader=read_table, **options):
        packed = gzip.compress(content.encode()) if name.endswith("gz") else content.encode()
        (tmp_path / name).write_bytes(packed)
        return reader(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_one_table(read, layout):
    pd.testing.assert_frame_equal(read(LAYOUTS[layout]), TABLE)
    named = read(LAYOUTS[layout], "data.json.gz", id_column="id", columns=["x"])
    pd.testing.assert_frame_equal(named, TABLE.set_index("id"))


def test_an_array_under_the_extension_of_lines(read):
    pd.testing.assert_frame_equal(read(LAYOUTS["records"], "data.jsonl"), TABLE)


def test_the_keys_of_rows_are_kept(read):
    expected = {"unnamed_1": ["a", "b"], "x": [1, 2]}
    assert read('{"a": {"x": 1}, "b": {"x": 2}}').to_dict("list") == expected
    assert read('{"x": {"a": 1, "b": 2}}', columns=["x"]).to_dict("list") == expected


def test_one_of_several_arrays_is_chosen(read):
    content = json.dumps({"train": ROWS[:2], "test": ROWS[2:]})
    with pytest.raises(InputError, match=r"'train', 'test'.* sheet option"):
        read(content)
    assert read(content, sheet="test")["id"].tolist() == [6]


def test_a_single_row_is_not_an_envelope(read):
    assert read('{"id": 1, "turns": [{"a": 1}, {"a": 2}]}', id_column="id").index.tolist() == [1]


@pytest.mark.parametrize(
    ("content", "name", "columns"),
    [(json.dumps(LOG), "a.json", []), (LINES, "a.json", []), (LINES, "a.jsonl", ["judge.score"])],
)
def test_nested_keys_are_columns(read, content, name, columns):
    clean = "id,judge.score,judge.usage.tokens,meta.by\n1,0.5,7,é\n2,,,\n"
    pd.testing.assert_frame_equal(read(content, name, columns=columns), read(clean, "a.csv"))
    written = read(content, name, read_verbatim, columns=columns)
    assert written.iloc[0].tolist() == ["1", "0.5", "7", "é"]


def test_objects_stay_whole_as_stored_studies_hold_them(read):
    for options in ({}, {"columns": ["id"], "optional": ["z.pred"]}):
        frame = read(LINES, "log.jsonl", **options)
        assert frame.columns.tolist() == ["id", "judge", "meta"]
        assert frame["meta"].tolist() == [r'{"by": "\u00e9"}', "{}"]
    assert "meta" in read(LINES, "log.jsonl", columns=["meta", "judge.score"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[]", "empty"),
        ('[{"x": 1},\n{"x": 2},\n{"x" 3}]', "line 3"),
        ('[{"x": 1}, 5]', "record 2, '5'"),
        ('[{"x": 1}, {"x": "oops"}]', "'x', record 2: 'oops'"),
        ('{"x": 1}\n\n{"x": "oops"}', "'x', line 3: 'oops'"),
        ('[{"x": 1, "x": 2}]', "appears twice"),
        ('[{"a.b": 1, "a": {"b": 2}}]', "'a.b' is both"),
        ('{"x": [1, 2], "y": [1]}', "'x' has 2, 'y' has 1"),
        ('{"columns": ["x", "y"], "data": [[1]]}', "Record 1 has 1 values"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("document", "key"),
    [
        ({"id": "e", "results": {"version": 3, "results": ROWS}, "config": {}}, "results.results"),
        ({"run": {"out": {"rows": ROWS}}, "config": {"models": [{"id": 1}]}}, "run.out.rows"),
        ({"prompts": [{"id": 1}], "a.b": {"rows": ROWS}}, "a.b.rows"),
    ],
)
def test_rows_further_down_are_found_or_named(read, document, key):
    for options in ({"columns": ["id", "x"]}, {"sheet": key}):
        pd.testing.assert_frame_equal(read(json.dumps(document), **options), TABLE)


def test_a_tie_further_down_is_refused(read):
    content = json.dumps({"n": 2, "samples": {"a": ROWS, "b": [{"error": "timeout"}, *ROWS]}})
    with pytest.raises(InputError, match=r"'samples\.a', 'samples\.b'.* sheet option"):
        read(content, columns=["x"])
    assert len(read(json.dumps({"runs": [{"rows": ROWS}]}), sheet="runs.0.rows")) == 3


@pytest.mark.parametrize("kind", ["json", "jsonl", "csv", "parquet"])
def test_an_item_of_a_list_is_a_column_once_it_is_named(tmp_path, kind):
    choices = [[{"text": "Yes"}, {"text": "a"}], [{"text": "No"}], []]
    frame = pd.DataFrame({"body": [{"choices": each} for each in choices], "p": [[0.25, 0.75]] * 3})
    path = tmp_path / f"d.{kind}"
    if kind == "parquet":
        frame.to_parquet(path)
    elif kind == "csv":
        frame.map(json.dumps).to_csv(path, index=False)
    else:
        frame.to_json(path, orient="records", lines=kind == "jsonl")
    names = ["body.choices.0.text", "body.choices[0].text", "body.choices[-1].text", "p.1"]
    found = read_table(path, columns=names)[names].astype(object).fillna(-1)
    assert found.T.values.tolist() == [[1, 0, -1], [1, 0, -1], ["a", "No", -1], [0.75] * 3]
    with pytest.raises(InputError, match="Unknown column"):
        read_table(path, columns=["body.choices.2.text"])


@pytest.mark.parametrize("name", ["log.json", "log.jsonl"])
def test_keys_that_are_data_become_columns_only_if_named(read, name):
    rows = [{"s": {"v": n, "top": {"Yes": -n, f"token{n}": -9}}} for n in range(30)]
    content = "\n".join(map(json.dumps, rows))
    assert read(content, name, columns=["s.v"]).columns.tolist() == ["s.v", "s.top"]
    assert read(content, name, columns=["s.top.Yes"])["s.top.Yes"].tolist() == [*range(0, -30, -1)]


def test_many_keys_that_every_record_has_are_columns(read):
    assert read(json.dumps([{"e": {f"d{k}": k for k in range(50)}}] * 3)).shape == (3, 50)


@pytest.mark.parametrize("name", ["d.json", "d.jsonl"])
@pytest.mark.parametrize("depth", [600, 100_000])
def test_deep_nesting_is_refused(read, name, depth):
    with pytest.raises(InputError, match=r"too deeply|recursion"):
        read('{"p": 1, "a": ' + '{"a": ' * depth + "1" + "}" * (depth + 1), name, optional=["a.a"])


@pytest.mark.parametrize("reader", [read_table, read_verbatim])
def test_half_of_an_emoji_is_spelt_out(read, reader):
    content = r'{"id": "a\ud83d", "k\ud83d": "fine \ud83d", "whole": "\ud83d\ude00"}'
    found = read(content, "log.jsonl", reader, id_column="id").to_dict("index")
    assert found == {r"a\ud83d": {r"k\ud83d": r"fine \ud83d", "whole": "😀"}}


def test_the_keys_of_an_envelope_need_not_make_a_table(read):
    content = json.dumps({"a.b": 1, "a": {"b": 2}, "rows": ROWS})
    pd.testing.assert_frame_equal(read(content, columns=["x"]), TABLE)
