import os
import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta, timezone
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from mwptd_jax import InputError
from mwptd_jax.storage import Gold, Ledger, StorageError, StudyFileError, database

VERSION_1 = Path(__file__).with_name("version1.mwptd")
TABLE = pd.DataFrame({"x": [1.0, 2.0]})


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path / "study"))


def test_a_version_1_file_opens_and_continues(path):
    ledger = Ledger.open(path)
    snapshot = ledger.snapshot()
    assert (ledger.settings, ledger.gold) == ({"seed": 7}, (Gold("z"),))
    assert snapshot.table.index.tolist() == ["007", "b", "c", "d"]
    assert snapshot.table.loc["b", ["x", "town", "size"]].tolist() == [0.2, "Köln", "large"]
    assert snapshot.table.loc["b", "v"].tolist() == [2, 3]
    assert snapshot.probabilities.tolist() == [[0.5, 0.25]] * 4
    assert snapshot.labels["z"].to_dict() == {"007": 1.5}
    assert snapshot.unmeasurable == {1: "demolished"}
    actions = [event.action for event in ledger.history()]
    assert actions == ["wave", "label", "correction", "unmeasurable", "wave"]
    assert ledger.record(pd.DataFrame({"z": [2]}, index=["d"])).pending == 0


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA application_id = 1", "not a study"),
        ("PRAGMA user_version = 4", "format version 4"),
        ("DROP TABLE history", "damaged"),
        ("CREATE TRIGGER t AFTER INSERT ON outcomes BEGIN DELETE FROM draws; END", "damaged"),
        ("UPDATE outcomes SET label = replace(label, '1.5', '2.5')", "checksum"),
        ("UPDATE parts SET data = zeroblob(32) WHERE name = 'wave/1'", "checksum"),
        ("DELETE FROM parts WHERE name = 'column/0'", "incomplete"),
        ("DELETE FROM parts WHERE name = 'settings'", "damaged"),
        ("DELETE FROM outcomes WHERE position = 0", "damaged"),
        ("DELETE FROM draws WHERE position = 3", "damaged"),
        ("UPDATE draws SET position = 2 WHERE position = 3", "damaged"),
    ],
)
def test_altered_files_are_refused(path, statement, message):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)
    with pytest.raises(StudyFileError, match=message):
        Ledger.open(path).snapshot()
    before = path.read_bytes()
    for write in (
        lambda ledger: ledger.record(pd.DataFrame({"z": [2]}, index=["d"])),
        lambda ledger: ledger.declare_unmeasurable(["d"], "gone"),
        lambda ledger: ledger.amend("hidden", []),
        lambda ledger: ledger.save(path.with_name("copy")),
    ):
        with pytest.raises(StudyFileError, match=r"damaged|not a study|format version"):
            write(Ledger.open(path))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_version_1_file_keeps_its_version_until_it_is_amended(path):
    def version(file):
        with closing(sqlite3.connect(file)) as connection:
            return connection.execute("PRAGMA user_version").fetchone()[0]

    ledger = Ledger.open(path)
    ledger.check()
    assert ledger.spellings([0]) == {} and ledger.current_gold() == ledger.snapshot().gold
    assert path.read_bytes() == VERSION_1.read_bytes()
    ledger.record(pd.DataFrame({"z": [2]}, index=["d"]))
    copy = shutil.copy(path, path.with_name("copy"))
    with pytest.raises(InputError, match="not in the study"), ledger.atomically():
        ledger.amend("hidden", ["x"])
        ledger.record(pd.DataFrame({"z": [2]}, index=["q"]))
    assert version(path) == 1 and ledger.amended("hidden") is None
    ledger.amend("hidden", ["town"])
    assert ledger.save(copy).amended("hidden") == ["town"] and version(path) == version(copy) == 2


def test_a_version_2_file_opens_and_continues(tmp_path):
    path = shutil.copy(VERSION_1.with_name("version2.mwptd"), tmp_path)
    ledger = Ledger.open(path)
    assert ledger.gold == (Gold("z", seen=(0, 1)),) and ledger.amended("hidden") == ["judge"]
    assert ledger.current_gold() == (Gold("z", "text", levels=("pass", "fail"), ordered=True),)
    assert ledger.spellings([0, 1]) == {"x": {0: "3.10"}, "judge": {0: "Yes", 1: "No"}}
    ledger.record(pd.DataFrame({"z": ["fail"]}, index=["b"]))
    assert ledger.snapshot().labels.z.to_dict() == {"a": "pass", "b": "fail"}
    for name in ("amendment/%", "verbatim/1", "verbatim"):
        copy = shutil.copy(path, tmp_path / "copy")
        with closing(sqlite3.connect(copy, isolation_level=None)) as connection:
            connection.execute("DELETE FROM parts WHERE name LIKE ?", (name,))
        with pytest.raises(StudyFileError, match="damaged"):
            Ledger.open(copy).check()


@pytest.mark.parametrize(
    "content", [b"", b"id,x\n1,2\n" * 50, VERSION_1.read_bytes()[:9000]], ids=len
)
def test_other_files_are_neither_opened_nor_replaced(path, content):
    path.write_bytes(content)
    with pytest.raises(StudyFileError, match=r"not a study|damaged"):
        Ledger.open(path)
    with pytest.raises(InputError, match="not overwritten"):
        Ledger.create(path, TABLE, gold=["z"], settings={})
    assert path.read_bytes() == content


def test_opening_a_missing_file_creates_nothing(tmp_path):
    with pytest.raises(StudyFileError, match="no study file"):
        Ledger.open(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


def test_creating_again_resumes_only_the_same_study(tmp_path):
    Ledger.create(tmp_path / "s", TABLE, gold=["z"], settings={"seed": 0})
    before = (tmp_path / "s").read_bytes()
    assert Ledger.create(tmp_path / "s", TABLE, gold=["z"], settings={"seed": 0}).n_rows == 2
    for table, seed in [(TABLE, 1), (TABLE + 1, 0)]:
        with pytest.raises(InputError, match="different study"):
            Ledger.create(tmp_path / "s", table, gold=["z"], settings={"seed": seed})
    assert (tmp_path / "s").read_bytes() == before


def test_a_stale_journal_and_a_swapped_file_are_noticed(path):
    ledger = Ledger.open(path)
    path.unlink()
    path.with_name("study-journal").touch()
    with pytest.raises(InputError, match="interrupted study"):
        Ledger.create(path, TABLE, gold=["z"], settings={})
    path.with_name("study-journal").unlink()
    Ledger.create(path, TABLE, gold=["z"], settings={})
    with pytest.raises(StudyFileError, match="replaced"):
        ledger.status()


def test_a_lock_that_is_never_released_is_reported(path, monkeypatch):
    monkeypatch.setattr(database, "LOCK_WAIT_SECONDS", 0.01)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(StorageError, match="in use"):
            Ledger.open(path)


def test_the_statistics_of_analyze_are_no_damage_and_an_added_index_is_named(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("ANALYZE")
        assert Ledger.open(path).record(pd.DataFrame({"z": [2]}, index=["d"])).changed == 1
        connection.execute("CREATE INDEX mine ON draws (wave)")
    with pytest.raises(StudyFileError, match="has added 'CREATE INDEX mine"):
        Ledger.open(path)


def test_a_left_over_write_ahead_log_stops_a_new_study(tmp_path):
    (tmp_path / "new-wal").write_bytes(b"pages of an older study")
    with pytest.raises(InputError, match="new-wal is left"):
        Ledger.create(tmp_path / "new", TABLE, gold=["z"], settings={})
    assert not (tmp_path / "new").exists()


@pytest.mark.skipif(os.name != "posix", reason="the limit is that of SQLite on Unix")
def test_a_path_works_or_is_called_too_long(path, tmp_path):
    folder = tmp_path.resolve() / ("研" * 60)
    folder /= "d" * (420 - len(os.fsencode(folder)) - 2)
    folder.mkdir(parents=True)

    def of_length(length):
        return folder / ("s" * (length - 420))

    Ledger.create(of_length(486), TABLE, gold=["z"], settings={}).amend("hidden", [])
    Ledger.open(shutil.copy(path, of_length(504))).amend("hidden", [])
    with pytest.raises(InputError, match="too long"):
        Ledger.create(of_length(505), TABLE, gold=["z"], settings={})
    with pytest.raises(InputError, match="too long"):
        Ledger.open(shutil.copy(path, of_length(505)))


def stored(column):
    return Ledger.create(None, column.to_frame("x"), gold=["z"], settings={}).snapshot().table.x


@pytest.mark.parametrize("name", ["CET", "EET", "UTC"])
def test_a_fixed_offset_that_is_named_like_a_zone_keeps_its_clock(name):
    zone = timezone(timedelta(hours=1), name)
    times = pd.Series(pd.date_range("2024-01-01 08:00", periods=2, freq="180D", tz=zone))
    assert stored(times).dt.hour.tolist() == [8, 8]


@pytest.mark.parametrize(
    "kind", [pa.timestamp("us"), pa.timestamp("s", "Europe/Berlin"), pa.duration("ms")]
)
def test_times_that_pandas_holds_in_arrow(kind):
    column = pd.Series(pd.arrays.ArrowExtensionArray(pa.array([10**9, None], kind)))
    found = stored(column)
    assert str(found[0]) == str(column[0]) and pd.isna(found[1])


def test_half_of_an_emoji_in_a_stored_text_is_spelt_out():
    assert stored(pd.Series(["a\ud83d", "b"], dtype=object)).tolist() == [r"a\ud83d", "b"]
