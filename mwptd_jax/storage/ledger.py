"""The record of a study: what was drawn, with what probability, and what was measured."""

import json
import os
import secrets
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError
from ..files.round_trip import UnitId
from . import creation
from .answer_log import Entry, add_entries, begin_log, load_entries
from .changes import (
    Measurement,
    add_amendment,
    amended_gold,
    correct_labels,
    drawn_units,
    gold_key,
    insert_chosen,
    insert_wave,
    latest_revision,
    load_amendments,
    load_chosen,
    load_events,
    load_outcomes,
    load_status,
    load_waves,
    mark_unmeasurable,
    record_labels,
    reopen,
)
from .columns import (
    get_column_names,
    get_ids,
    get_spellings,
    get_table,
    spelt_columns,
    vector_column,
)
from .creation import LINKS, fingerprint_of
from .database import DamageError, Database, StudyFileError, decoding, get_bytes, put_bytes
from .records import Event, Gold, Header, Label, LedgerStatus, Receipt, Snapshot, Wave


def read_snapshot(
    connection: Connection, header: Header, ids: pd.Index, table: pd.DataFrame | None = None
) -> Snapshot:
    """The whole record, checked. A `table` that was read before is not read again."""
    stored_waves = load_waves(connection, header.n_rows)
    gold = amended_gold(connection, header.gold)
    settled = load_outcomes(connection, gold)
    drawn = drawn_units(connection)
    check_against_history(connection, settled, drawn)
    labels = {row: outcome.label for row, outcome in settled.items() if outcome.label is not None}
    labelled = np.array(list(labels), dtype=np.int64)
    with decoding("the labels"):
        if ids[list(drawn.values())].tolist() != list(drawn):
            raise DamageError("its draws name other units than its table")
        columns = {column.name: _gold_column(column, list(labels.values())) for column in gold}
    return Snapshot(
        table=get_table(connection, ids) if table is None else table,
        waves=stored_waves,
        labels=pd.DataFrame(columns).set_axis(ids[labelled]),
        labelled=labelled,
        unmeasurable={row: outcome.reason for row, outcome in settled.items() if outcome.reason},
        pending=np.array([row for row in drawn.values() if row not in settled], dtype=np.int64),
        revision=latest_revision(connection),
        gold=gold,
        chosen=load_chosen(connection),
        amendments=load_amendments(connection),
    )


def check_against_history(
    connection: Connection, settled: dict[int, Measurement], drawn: dict[UnitId, int]
) -> None:
    """Raise `DamageError` unless the settled units are just those that the history names."""
    query = "SELECT unit, action FROM history WHERE unit IS NOT NULL ORDER BY revision"
    last = dict(connection.execute(query))
    with decoding("the labels"):
        named = {drawn[json.loads(unit)] for unit, action in last.items() if action != "undo"}
        if named != set(settled):
            raise DamageError("its labels differ from those in its history")


def _gold_column(gold: Gold, labels: list[Label]) -> pd.Series:
    values = [label[gold.name] for label in labels]
    if gold.kind == "text":
        return pd.Series(values, dtype=str)
    array = np.array(values, dtype=np.float64).reshape(len(values), *gold.shape)
    return vector_column(array) if gold.shape else pd.Series(array)


def check_whole(connection: Connection, header: Header) -> None:
    """Raise `DamageError` if any part of the study is damaged. Its table is not built."""
    if connection.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
        raise DamageError("its pages do not fit together")
    names = set()
    for name, data, crc in connection.execute("SELECT name, data, crc FROM parts"):
        if not isinstance(data, bytes) or zlib.crc32(data) != crc:
            raise DamageError(f"{name} fails its checksum")
        names.add(name)
    with decoding("the verbatim text"):
        spelt = {f"verbatim/{number}" for number in range(len(spelt_columns(connection)))}
    if fingerprint_of(connection) != header.fingerprint or not spelt <= names:
        raise DamageError("its table or its settings are incomplete")
    load_waves(connection, header.n_rows)
    load_chosen(connection)
    load_events(connection)
    load_entries(connection)
    settled = load_outcomes(connection, amended_gold(connection, header.gold))
    check_against_history(connection, settled, drawn_units(connection))


class Ledger:
    """A study's record, in a file or in memory. Use `Ledger.create` or `Ledger.open`.

    Every method is one transaction, and several processes may use one file at once. No file is
    held open between calls, so there is nothing to close. A file is checked for damage before
    each change. `gold` holds the gold columns as the study began, and `current_gold` as amended.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        with database.transaction() as connection:
            self._header = creation.read_header(connection)
            self.column_names = get_column_names(connection)
        self.path = database.path
        self.settings = self._header.settings
        self.gold = self._header.gold
        self.id_name = self._header.id_name
        self.n_rows = self._header.n_rows

    @classmethod
    def create(
        cls,
        path: FilePath | None,
        table: pd.DataFrame,
        *,
        gold: Sequence[Gold | str],
        settings: Mapping[str, object],
        verbatim: pd.DataFrame | None = None,
    ) -> "Ledger":
        """Start a study on `table`, whose index holds the ids; in memory if `path` is None.

        A name in `gold` stands for a column of numbers. If `path` already holds this very study,
        that is opened with its progress. Any other file there is refused and left alone.
        `verbatim` is `table` as its file spelt it, and has no part in what identifies a study.
        """

        def fill(connection: Connection) -> None:
            creation.initialise(connection, table, gold, settings, verbatim)

        if path is not None and creation.write_new_file(Path(path), fill):
            return cls.open(path)
        database = Database(None)
        with database.transaction(write=True) as connection:
            fill(connection)
        return cls(database) if path is None else cls(database)._same_study_at(path)

    @classmethod
    def open(cls, path: FilePath) -> "Ledger":
        """Open a study file. This reads its settings and no large data."""
        return cls(Database(Path(path)))

    def save(self, path: FilePath) -> "Ledger":
        """Copy the study to `path`, and return the ledger of that file.

        A file already there is updated only if it is an earlier state of this study.
        """
        if self.path is not None and os.path.exists(path) and self.path.samefile(path):
            return self
        with self._transaction() as source:
            self.check()
            if creation.write_new_file(Path(path), lambda new: creation.copy_rows(source, new)):
                return Ledger.open(path)
            saved = self._same_study_at(path)
            with saved._transaction(write=True) as target:
                if not creation.is_continuation(source, target):
                    raise InputError(
                        f"{path} has waves or labels that this copy of the study lacks, so it was "
                        "not overwritten. Load that file, or choose another name."
                    )
                creation.copy_rows(source, target)
        return saved

    def publish(self, path: FilePath) -> "Ledger":
        """Copy a new study to `path`, or open the file there if its data and settings are these."""
        with self._transaction() as source:
            creation.write_new_file(Path(path), lambda new: creation.copy_rows(source, new))
        return self._same_study_at(path)

    def is_same_study(self, other: "Ledger") -> bool:
        """Whether the other has the same table and settings, and so the same first draw."""
        return self._header.fingerprint == other._header.fingerprint

    def add_chosen(self, rows: np.ndarray) -> None:
        """Let these row positions take labels although no wave drew them. None ever will."""
        with self._transaction(write=True) as connection:
            insert_chosen(connection, rows, get_ids(connection, self.id_name))

    def add_wave(self, wave: Wave, *, revision: int) -> bool:
        """Store a wave that was computed from the snapshot with this `revision`.

        Returns False, and stores nothing, if the ledger has changed since. Take a new snapshot
        then: it holds either the wave that another process drew, or labels to draw again from.
        """
        with self._transaction(write=True) as connection:
            status = load_status(connection)
            if status.revision != revision or 1 <= wave.number <= len(status.waves):
                return False
            if wave.number != len(status.waves) + 1:
                raise InputError(f"The next wave is {len(status.waves) + 1}, not {wave.number}.")
            if status.pending:
                raise InputError(
                    f"{status.pending} units of wave {len(status.waves)} are pending. Record them "
                    "or declare them unmeasurable before the next wave."
                )
            insert_wave(connection, wave, get_ids(connection, self.id_name))
        return True

    def record(self, labels: pd.DataFrame) -> Receipt:
        """Add labels, indexed by unit id: all of them, or none if any is refused.

        Blank rows and labels already held are skipped. Columns that are not gold are ignored.
        """
        with self._transaction(write=True) as connection:
            return record_labels(connection, self.current_gold(), labels)

    def correct(self, labels: pd.DataFrame, reason: str, *, add_new: bool = False) -> Receipt:
        """Replace labels, keeping the old values and the reason in the history.

        A unit that has no label yet is refused, unless `add_new` records it.
        """
        with self._transaction(write=True) as connection:
            return correct_labels(connection, self.current_gold(), labels, reason, add_new)

    def declare_unmeasurable(
        self, units: Iterable[UnitId], reason: str, *, withdraw: bool = False
    ) -> Receipt:
        """Settle drawn units without a label. One may still be recorded later.

        A unit that has a label is refused, unless `withdraw` moves that label to the history.
        """
        with self._transaction(write=True) as connection:
            return mark_unmeasurable(connection, units, reason, withdraw)

    def reopen(self, unit: UnitId) -> None:
        """Take back the outcome of a unit of the last wave, so that it is pending again."""
        with self._transaction(write=True) as connection:
            begin_log(connection)  # earlier releases would take the file for damaged
            reopen(connection, unit)

    def answers(self, after: int = 0) -> list[Entry]:
        """The log of who said what, oldest first, without its first `after` entries."""
        with self._transaction() as connection:
            return load_entries(connection, after)

    def log(self, entries: Iterable[Entry] = ()) -> None:
        """Add to the log of answers, which changes no label. An older file becomes format 3.

        Its labels so far are then logged as nobody's, so call this before storing new ones.
        """
        with self._transaction(write=True) as connection:
            begin_log(connection)
            add_entries(connection, entries)

    def link_secret(self, *, renew: bool = False) -> bytes:
        """The random bytes behind the page's links. They are made on first use, and then kept."""
        with self._transaction(write=True) as connection:
            if renew or not get_bytes(connection, LINKS):
                connection.execute("DELETE FROM parts WHERE name = ?", (LINKS,))
                put_bytes(connection, LINKS, secrets.token_bytes(32))
            return bytes(get_bytes(connection, LINKS))

    def amend(self, name: str, value: object) -> None:
        """Set a fact, a JSON value, that may change after the study began."""
        with self._transaction(write=True) as connection:
            add_amendment(connection, name, value)

    def amended(self, name: str, default: object = None) -> Any:
        """The latest value that `amend` gave this name, as JSON holds it."""
        with self._transaction() as connection:
            return load_amendments(connection).get(name, default)

    def amend_gold(self, column: Gold) -> None:
        """Change what a gold column may hold. The caller sees to it that its labels still fit."""
        self.amend(gold_key(column), column.document())

    def current_gold(self) -> tuple[Gold, ...]:
        """The gold columns, with any later change of their kind or levels."""
        with self._transaction() as connection:
            return amended_gold(connection, self.gold)

    def outcomes(self) -> dict[UnitId, Measurement]:
        """The label of each settled unit, or the reason why it has none."""
        with self._transaction() as connection:
            settled, drawn = load_outcomes(connection, self.current_gold()), self.drawn()
        return {unit: settled[row] for unit, row in drawn.items() if row in settled}

    def spellings(self, rows: Iterable[int], only: str | None = None) -> dict[str, dict[int, str]]:
        """By column and position, the cells of these rows that their file spelt in its own way.

        `only` names the one column to read.
        """
        with self._transaction() as connection:
            return get_spellings(connection, set(rows), only)

    def pending(self) -> dict[UnitId, int]:
        """The row position of each unit that is drawn and not yet settled, in table order."""
        with self._transaction() as connection:
            return drawn_units(connection, only_pending=True)

    def drawn(self) -> dict[UnitId, int]:
        """The row position of each unit drawn in any wave, in table order."""
        with self._transaction() as connection:
            return drawn_units(connection)

    def status(self) -> LedgerStatus:
        """Counts for each wave, without loading the table or the probabilities."""
        with self._transaction() as connection:
            return load_status(connection)

    def history(self) -> list[Event]:
        """Every change, oldest first."""
        with self._transaction() as connection:
            return load_events(connection)

    def snapshot(self, earlier: Snapshot | None = None) -> Snapshot:
        """The whole record at one moment, checked against its checksums.

        The table never changes and can be large, so that of an `earlier` snapshot is kept.
        """
        with self._transaction() as connection:
            ids, table = get_ids(connection, self.id_name), earlier.table if earlier else None
            return read_snapshot(connection, self._header, ids, table)

    def check(self) -> None:
        """Raise `StudyFileError` if any part of the file is damaged."""
        if self.path is not None:
            with self._transaction() as connection:
                check_whole(connection, self._header)

    @property
    def in_transaction(self) -> bool:
        """Whether this thread is inside `atomically`, so that what it reads may yet be undone."""
        return self._database.in_transaction

    @contextmanager
    def atomically(self, *, check: bool = True) -> Iterator[None]:
        """Make the calls in the block one transaction, so that what they read stays true.

        Without `check`, only what is read is checked for damage, and not the whole table.
        """
        with self._transaction(write=True, check=check):
            yield

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Make the calls in the block, which must change nothing, see the study at one moment."""
        with self._transaction():
            yield

    @contextmanager
    def _transaction(self, *, write: bool = False, check: bool = True) -> Iterator[Connection]:
        """A transaction on a file that is still this study, and is checked before a write."""
        is_outermost = not self.in_transaction
        with self._database.transaction(write=write) as connection:
            if creation.read_fingerprint(connection) != self._header.fingerprint:
                raise StudyFileError(f"{self.path} has been replaced by a different study.")
            if write and check and is_outermost:
                self.check()
            yield connection

    def _same_study_at(self, path: FilePath) -> "Ledger":
        """The ledger at `path`, which must have this one's data and settings."""
        try:
            other = Ledger.open(path)
        except StudyFileError as error:
            raise InputError(f"{path} exists and was not overwritten. {error}") from error
        if not self.is_same_study(other):
            raise InputError(
                f"{path} holds a different study (other data or settings) and was not "
                "overwritten. Choose another name."
            )
        return other
