import numpy as np
import pandas as pd
import pytest

from mwptd_jax import InputError
from mwptd_jax.storage import Gold, Ledger, Receipt, Wave, database

TABLE = pd.DataFrame({"x": np.arange(6.0)}, index=pd.Index(list("abcdef"), name="id"))


def wave(number, drawn, probability=0.5):
    return Wave(number, np.full(6, probability), np.array(drawn), 3, 3.0, {"rule": "uniform"})


def labels(**rows):
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=["y", "z"])


@pytest.fixture(params=["file", "memory"])
def ledger(request, tmp_path):
    path = tmp_path / "a study?#.mwptd" if request.param == "file" else None
    ledger = Ledger.create(path, TABLE, gold=["y", "z"], settings={"seed": np.int64(3)})
    assert ledger.add_wave(wave(1, [2, 0, 1]), revision=0)
    return ledger


@pytest.mark.parametrize("ids", [[5, -2, 2**62], ["007", "7", "é\0"]])
def test_every_kind_of_column_comes_back(tmp_path, monkeypatch, ids):
    monkeypatch.setattr(database, "PART_BYTES", 16)
    table = pd.DataFrame(
        {
            "float": [0.1, np.nan, -np.inf],
            "small": np.float32([1, 2, 3]),
            "int": [1, 2, 2**62 + 1],
            "bool": [True, False, True],
            "text": ["é", None, ""],
            "category": pd.Categorical(["b", None, "a"], ["b", "c", "a"], ordered=True),
            "numbered": pd.Categorical([3, 1, 3]),
            "time": pd.to_datetime(["2024-01-02", None, "2024-03-04"]),
            "utc": pd.to_datetime(["2024-01-02"] * 3, utc=True),
            "vector": list(np.arange(6.0).reshape(3, 2)),
            "nullable": pd.array([1, None, 3], "Int64"),
        }
    ).set_axis(pd.Index(ids, name="unit"))
    Ledger.create(tmp_path / "s", table, gold=["y"], settings={})
    back = Ledger.open(tmp_path / "s").snapshot().table
    pd.testing.assert_frame_equal(back, table.astype({"nullable": float}), check_exact=True)
    assert Ledger.open(tmp_path / "s").spellings([0, 1]) == {"nullable": {0: "1"}}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.iloc[:0], "no rows"),
        (TABLE.iloc[[0, 0]], "Repeated: 'a'"),
        (TABLE.iloc[:2].set_axis([1, "a"]), "all text or all"),
        (TABLE.iloc[:2].set_axis([1.5, 2]), "all text or all"),
        (TABLE.iloc[:2].set_axis(["a", None]), "row 2 is missing"),
        (TABLE.assign(m=[1, "a"] * 3), "Column 'm'"),
        (TABLE.assign(m=[[1], [1, 2]] * 3), "Column 'm'"),
        (TABLE.assign(m=1j), "Column 'm'"),
    ],
)
def test_unusable_tables_leave_no_file(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        Ledger.create(tmp_path / "s", table, gold=["y"], settings={})
    assert not list(tmp_path.iterdir())


def test_a_wave_is_recorded_in_pieces(ledger):
    assert ledger.pending() == {"a": 0, "b": 1, "c": 2}
    assert ledger.record(labels(c=[1 / 3, True], b=[None, " "])) == Receipt(1, 0, 1, 2)
    assert ledger.record(labels(c=[0.333333333333333, 1], a=[5, 6])) == Receipt(1, 1, 0, 1)
    snapshot = ledger.snapshot()
    assert snapshot.labels.to_dict("index") == {"a": {"y": 5, "z": 6}, "c": {"y": 1 / 3, "z": 1}}
    assert (snapshot.labelled.tolist(), snapshot.pending.tolist()) == ([0, 2], [1])
    assert snapshot.wave_of_row.tolist() == [1, 1, 1, 0, 0, 0]
    assert snapshot.probabilities.tolist() == [[0.5]] * 6
    (counts,) = ledger.status().waves
    assert (counts.drawn, counts.labelled, counts.pending) == (3, 2, 1)
    assert (counts.notes, ledger.settings) == ({"rule": "uniform"}, {"seed": 3})


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (labels(c=[1, None]), r"half filled: 'c' \(no z\)"),
        (labels(c=[1, np.inf]), "'c' .* not finite"),
        (labels(c=[1, "2"]), "'c' .* is text"),
        (labels(c=[1, [2, 3]]), "'c' .* shape"),
        (labels(q=[1, 2]), "not in the study: 'q'"),
        (labels(f=[1, 2]), "not selected: 'f'"),
        (labels(a=[1, 2 + 1e-12]), "another label: 'a'"),
        (labels(b=[0, 0]), "twice with different values: 'b'"),
    ],
)
def test_one_bad_row_refuses_the_whole_sheet(ledger, bad, message):
    ledger.record(labels(a=[1, 2]))
    before = ledger.history()
    with pytest.raises(InputError, match=message):
        ledger.record(pd.concat([labels(b=[3, 4]).astype(object), bad.astype(object)]))
    assert ledger.history() == before
    assert list(ledger.pending()) == ["b", "c"]


def test_text_and_vector_labels_with_integer_ids():
    gold = [Gold("kind", "text", levels=("cat", "3")), Gold.like("v", pd.Series([[0, 0]]))]
    ledger = Ledger.create(None, TABLE.reset_index(drop=True), gold=gold, settings={})
    ledger.add_wave(wave(1, [0, 1, 2]), revision=0)
    ledger.record(pd.DataFrame({"kind": [" cat", 3.0], "v": [[1, 2], [3, 4]]}, index=[0.0, 1.0]))
    stored = ledger.snapshot().labels
    assert stored["kind"].to_dict() == {0: "cat", 1: "3"}
    assert np.stack(stored["v"]).tolist() == [[1, 2], [3, 4]]
    for kind, vector, message in [("Cat", [1, 2], "not one of"), ("cat", [1, np.nan], "finite")]:
        with pytest.raises(InputError, match=message):
            ledger.record(pd.DataFrame({"kind": [kind], "v": [vector]}, index=[2]))


def test_corrections_are_kept_in_the_history(ledger):
    ledger.record(labels(a=[1, 2]))
    with pytest.raises(InputError, match="reason"):
        ledger.correct(labels(a=[1, 3]), " ")
    with pytest.raises(InputError, match="no label to correct: 'b'"):
        ledger.correct(labels(a=[1, 9], b=[1, 3]), "typo")
    assert [ledger.correct(labels(a=[1, 3]), "typo").changed for _ in range(2)] == [1, 0]
    event = ledger.history()[-1]
    assert (event.unit, event.old["z"], event.new["z"], event.reason) == ("a", 2, 3, "typo")
    assert (ledger.snapshot().labels.loc["a", "z"], ledger.status().corrections) == (3, 1)


def test_unmeasurable_units(ledger):
    assert ledger.declare_unmeasurable(["a", "b"], "demolished").pending == 1
    ledger.record(labels(a=[1, 2]))
    assert ledger.snapshot().unmeasurable == {1: "demolished"}
    with pytest.raises(InputError, match="have a label: 'a'"):
        ledger.declare_unmeasurable(["c", "a"], "wrong house")
    ledger.declare_unmeasurable(["a"], "wrong house", withdraw=True)
    assert ledger.history()[-1].old == {"y": 1, "z": 2}
    assert (ledger.status().unmeasurable, ledger.status().pending) == (2, 1)


def test_nothing_is_drawn_twice_or_from_stale_labels(ledger):
    revision = ledger.status().revision
    assert not ledger.add_wave(wave(1, [5]), revision=revision)
    with pytest.raises(InputError, match="3 units of wave 1 are pending"):
        ledger.add_wave(wave(2, [5]), revision=revision)
    ledger.record(labels(a=[1, 2], b=[1, 2], c=[1, 2]))
    revision = ledger.snapshot().revision
    ledger.correct(labels(a=[1, 3]), "typo")
    assert not ledger.add_wave(wave(2, [5]), revision=revision)
    revision = ledger.snapshot().revision
    for bad, message in [
        (wave(3, [5]), "next wave is 2"),
        (wave(2, [0]), "earlier wave: 'a'"),
        (wave(2, [5, 5]), "distinct"),
        (wave(2, [-1]), "distinct"),
        (wave(2, [True] * 6), "integer"),
        (wave(2, [5], np.nan), "from 0 to 1"),
        (wave(2, [5], 0), "probability 0"),
    ]:
        with pytest.raises(InputError, match=message):
            ledger.add_wave(bad, revision=revision)
    assert ledger.add_wave(wave(2, []), revision=revision)
    assert [stored.drawn.tolist() for stored in ledger.snapshot().waves] == [[0, 1, 2], []]


def test_saving_updates_an_earlier_copy_but_not_one_that_moved_on(ledger, tmp_path):
    copy = ledger.save(tmp_path / "copy")
    ledger.record(labels(a=[1, 2]))
    ledger.save(tmp_path / "copy").save(tmp_path / "copy")
    assert copy.history() == ledger.history()
    copy.record(labels(b=[1, 2]))
    with pytest.raises(InputError, match="not overwritten"):
        ledger.save(tmp_path / "copy")
    assert copy.snapshot().labels.index.tolist() == ["a", "b"]
