"""What the ledger takes and gives: plain immutable values."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .gold import Gold, Label

UnitId = int | str


@dataclass(frozen=True)
class Header:
    """What is fixed when a study is created, apart from the table."""

    settings: dict[str, Any]
    gold: tuple[Gold, ...]
    id_name: str | None
    n_rows: int
    fingerprint: str


@dataclass(frozen=True, eq=False)
class Wave:
    """One draw. `number` counts from 1, and `drawn` holds row positions in the table."""

    number: int
    probabilities: np.ndarray
    drawn: np.ndarray
    planned: float
    expected: float
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class WaveStatus:
    number: int
    planned: float
    expected: float
    drawn: int
    labelled: int
    unmeasurable: int
    pending: int
    notes: dict[str, Any]


@dataclass(frozen=True)
class LedgerStatus:
    """Counts. `checksum` changes with any label of the complete waves, or of the chosen rows."""

    waves: tuple[WaveStatus, ...]
    corrections: int
    revision: int
    chosen: int = 0  # rows that were labelled before the study, and not drawn
    withdrawn: int = 0  # those of them that have no label now
    checksum: int = 0
    amendments: dict[str, Any] = field(default_factory=dict)

    @property
    def complete(self) -> int:
        """The number of waves with no row pending."""
        return len(self.waves) - bool(self.pending)

    @property
    def labelled(self) -> int:
        return sum(wave.labelled for wave in self.waves) + self.chosen - self.withdrawn

    @property
    def unmeasurable(self) -> int:
        return sum(wave.unmeasurable for wave in self.waves) + self.withdrawn

    @property
    def pending(self) -> int:
        return sum(wave.pending for wave in self.waves)


@dataclass(frozen=True)
class Change:
    """A label that was stored, and the one that it replaced, if any."""

    unit: UnitId
    old: Label | None
    new: Label


@dataclass(frozen=True)
class Receipt:
    """Rows that changed the ledger, that it already had, and that were blank; units still due."""

    changed: int
    repeated: int
    blank: int
    pending: int
    changes: tuple[Change, ...] = field(default=(), compare=False, repr=False)

    @property
    def tally(self) -> dict[str, dict[str | float, int]]:
        """How often each value was stored, for each gold column that holds no vectors."""
        first = self.changes[0].new if self.changes else {}
        return {
            name: dict(sorted(Counter(change.new[name] for change in self.changes).items()))
            for name, value in first.items()
            if not isinstance(value, list)
        }


@dataclass(frozen=True)
class Event:
    """A line of the history: "wave", "label", "correction", "unmeasurable" or "amendment"."""

    revision: int
    time: str
    action: str
    unit: UnitId | None
    old: dict[str, Any] | None
    new: dict[str, Any] | None
    reason: str | None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The whole record at one moment.

    Attributes:
        table: The cheap columns, indexed by unit id.
        labels: The gold columns of the labelled units, indexed by unit id, in table order.
        labelled: The positions in `table` of the rows of `labels`.
        unmeasurable: The reason for each such unit, by position.
        pending: The positions drawn and not yet settled, in order.
        revision: Grows with every change. `Ledger.add_wave` takes it.
        gold: The gold columns, as amended.
        chosen: The positions that were labelled before the study, and not drawn.
        amendments: The latest value of each.
    """

    table: pd.DataFrame
    waves: tuple[Wave, ...]
    labels: pd.DataFrame
    labelled: np.ndarray
    unmeasurable: dict[int, str]
    pending: np.ndarray
    revision: int
    gold: tuple[Gold, ...] = ()
    chosen: tuple[int, ...] = ()
    amendments: dict[str, Any] = field(default_factory=dict)

    @property
    def probabilities(self) -> np.ndarray:
        """Shape (rows, waves)."""
        columns = [wave.probabilities for wave in self.waves]
        return np.column_stack(columns) if columns else np.empty((len(self.table), 0))

    @property
    def wave_of_row(self) -> np.ndarray:
        """The wave in which each row was drawn, or 0."""
        numbers = np.zeros(len(self.table), dtype=np.int64)
        for wave in self.waves:
            numbers[wave.drawn] = wave.number
        return numbers
