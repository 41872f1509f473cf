import gzip
import json

import numpy as np
import pandas as pd
import pytest

from mwptd_jax.errors import InputError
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
