"""The record of a study: what was drawn, with what probability, and what was measured."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError
from ..files.ids import UnitId
from . import amendments, creation, history, outcomes, waves
from .columns import get_column_names, get_ids
from .database import Database, StudyFileError
from .gold import Gold
from .integrity import check_whole
from .outcomes import Measurement
from .records import Event, LedgerStatus, Receipt, Snapshot, Wave
from .snapshot import read_snapshot
from .verbatim import get_spellings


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

    def add_chosen(self, rows: np.ndarray) -> None:
        """Let these row positions take labels although no wave drew them. None ever will."""
        with self._transaction(write=True) as connection:
            waves.insert_chosen(connection, rows, get_ids(connection, self.id_name))

    def add_wave(self, wave: Wave, *, revision: int) -> bool:
        """Store a wave that was computed from the snapshot with this `revision`.

        Returns False, and stores nothing, if the ledger has changed since. Take a new snapshot
        then: it holds either the wave that another process drew, or labels to draw again from.
        """
        with self._transaction(write=True) as connection:
            status = waves.status(connection)
            if status.revision != revision or 1 <= wave.number <= len(status.waves):
                return False
            if wave.number != len(status.waves) + 1:
                raise InputError(f"The next wave is {len(status.waves) + 1}, not {wave.number}.")
            if status.pending:
                raise InputError(
                    f"{status.pending} units of wave {len(status.waves)} are pending. Record them "
                    "or declare them unmeasurable before the next wave."
                )
            waves.insert(connection, wave, get_ids(connection, self.id_name))
        return True

    def record(self, labels: pd.DataFrame) -> Receipt:
        """Add labels, indexed by unit id: all of them, or none if any is refused.

        Blank rows and labels already held are skipped. Columns that are not gold are ignored.
        """
        with self._transaction(write=True) as connection:
            return outcomes.record(connection, self.current_gold(), labels)

    def correct(self, labels: pd.DataFrame, reason: str, *, add_new: bool = False) -> Receipt:
        """Replace labels, keeping the old values and the reason in the history.

        A unit that has no label yet is refused, unless `add_new` records it.
        """
        with self._transaction(write=True) as connection:
            return outcomes.correct(connection, self.current_gold(), labels, reason, add_new)

    def declare_unmeasurable(
        self, units: Iterable[UnitId], reason: str, *, withdraw: bool = False
    ) -> Receipt:
        """Settle drawn units without a label. One may still be recorded later.

        A unit that has a label is refused, unless `withdraw` moves that label to the history.
        """
        with self._transaction(write=True) as connection:
            return outcomes.declare_unmeasurable(connection, units, reason, withdraw)

    def amend(self, name: str, value: object) -> None:
        """Set a fact, a JSON value, that may change after the study began."""
        with self._transaction(write=True) as connection:
            amendments.add(connection, name, value)

    def amended(self, name: str, default: object = None) -> Any:
        """The latest value that `amend` gave this name, as JSON holds it."""
        with self._transaction() as connection:
            return amendments.load(connection).get(name, default)

    def amend_gold(self, column: Gold) -> None:
        """Change what a gold column may hold. The caller sees to it that its labels still fit."""
        self.amend(amendments.gold_key(column), column.document())

    def current_gold(self) -> tuple[Gold, ...]:
        """The gold columns, with any later change of their kind or levels."""
        with self._transaction() as connection:
            return amendments.current_gold(connection, self.gold)

    def outcomes(self) -> dict[UnitId, Measurement]:
        """The label of each settled unit, or the reason why it has none."""
        with self._transaction() as connection:
            settled, drawn = outcomes.load(connection, self.current_gold()), self.drawn()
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
            return waves.drawn_units(connection, only_pending=True)

    def drawn(self) -> dict[UnitId, int]:
        """The row position of each unit drawn in any wave, in table order."""
        with self._transaction() as connection:
            return waves.drawn_units(connection)

    def status(self) -> LedgerStatus:
        """Counts for each wave, without loading the table or the probabilities."""
        with self._transaction() as connection:
            return waves.status(connection)

    def history(self) -> list[Event]:
        """Every change, oldest first."""
        with self._transaction() as connection:
            return history.events(connection)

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
    def atomically(self) -> Iterator[None]:
        """Make the calls in the block one transaction, so that what they read stays true."""
        with self._transaction(write=True):
            yield

    @contextmanager
    def _transaction(self, *, write: bool = False) -> Iterator[Connection]:
        is_outermost = not self.in_transaction
        with self._database.transaction(write=write) as connection:
            if creation.read_fingerprint(connection) != self._header.fingerprint:
                raise StudyFileError(f"{self.path} has been replaced by a different study.")
            if write and is_outermost:
                self.check()
            yield connection

    def _same_study_at(self, path: FilePath) -> "Ledger":
        try:
            other = Ledger.open(path)
        except StudyFileError as error:
            raise InputError(f"{path} exists and was not overwritten. {error}") from error
        if other._header.fingerprint != self._header.fingerprint:
            raise InputError(
                f"{path} holds a different study (other data or settings) and was not "
                "overwritten. Choose another name."
            )
        return other
