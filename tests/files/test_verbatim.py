import pandas as pd

from mwptd_jax.files import read_table, read_verbatim

ITEMS = pd.DataFrame(
    {
        "reply": ["Yes", "No", "NA"],
        "version": ["3.10", "3.9", None],
        "code": ["    return x ", "  if a, b:\n\n    pass\n", "o\u0308"],
    },
    index=pd.Index([7, 8, 9], name="id"),
)


def test_cells_are_kept_as_written(tmp_path):
    path = tmp_path / "items.csv"
    path.write_bytes(b"sep=,\nItems\n\n" + ITEMS.to_csv(lineterminator="\n\n").encode())
    pd.testing.assert_frame_equal(read_verbatim(path, id_column="id"), ITEMS)


def test_rows_and_names_are_those_of_the_interpreted_table(tmp_path):
    path = tmp_path / "items.csv"
    path.write_text(' ID, The Text,,\n 1, "a, b",x,\n 2, "c",y,\n3,  d,z,\n')
    options = {"id_column": "id", "columns": ["the_text"]}
    written, table = read_verbatim(path, **options), read_table(path, **options)
    assert written.index.equals(table.index) and written.columns.equals(table.columns)
    assert written["the_text"].tolist() == ["a, b", "c", "  d"]


def test_json_values_keep_their_spelling(tmp_path):
    path = tmp_path / "items.jsonl"
    path.write_text(r'{"v": 3.10, "ok": true, "t": " caf\u00e9\n", "turns": [{"a": "\u4f60"}]}')
    assert read_verbatim(path).iloc[0].tolist() == ["3.10", "true", " café\n", '[{"a": "你"}]']
