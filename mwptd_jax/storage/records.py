"""What the ledger takes and gives: plain immutable values."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from ..files.ids import UnitId
from .gold import Gold, Label


@dataclass(frozen=True)
class Header:
    """What is fixed when a study is created, apart from the table."""

    settings: dict[str, Any]
    gold: tuple[Gold, ...]
    id_name: str | None
    n_rows: int
    fingerprint: str


class WaveNotes(TypedDict, total=False):
    """What a study keeps with a wave."""

    units: int  # the rows or clusters that were drawn
    rule: str
    warning: str | None


@dataclass(frozen=True, eq=False)
class Wave:
    """One draw. `number` counts from 1, and `drawn` holds row positions in the table."""

    number: int
    probabilities: np.ndarray
    drawn: np.ndarray
    planned: float
    expected: float
    notes: WaveNotes = field(default_factory=WaveNotes)


@dataclass(frozen=True)
class WaveStatus:
    """A wave's budget, and how many of its rows are in each state."""

    number: int
    planned: float
    expected: float
    drawn: int
    labelled: int
    unmeasurable: int
    pending: int
    notes: WaveNotes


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
    """A label that was stored.

    Attributes:
        unit: The row's id.
        old: The value of each gold column before, or None if the row had no label.
        new: The value of each gold column now.
    """

    unit: UnitId
    old: Label | None
    new: Label


@dataclass(frozen=True)
class Receipt:
    """What a call of `Study.record`, `Study.correct` or `Study.declare_unmeasurable` did.

    Attributes:
        changed: The number of rows that the call stored or changed.
        repeated: The number of rows that the study already held in just this way.
        blank: The number of rows that had no label filled in, and were skipped.
        pending: The number of drawn rows that still await a label.
        changes: Each label that was stored, with the one that it replaced.
    """

    changed: int
    repeated: int
    blank: int
    pending: int
    changes: tuple[Change, ...] = field(default=(), compare=False, repr=False)

    @property
    def tally(self) -> dict[str, dict[str | float, int]]:
        """How often each value was stored, for each gold column that holds no vectors."""
        counts: dict[str, Counter[str | float]] = defaultdict(Counter)
        for change in self.changes:
            for name, value in change.new.items():
                if not isinstance(value, list):
                    counts[name][value] += 1
        return {name: dict(sorted(each.items())) for name, each in counts.items()}


@dataclass(frozen=True)
class Event:
    """A line of the history: "wave", "label", "correction", "unmeasurable" or "amendment"."""

    revision: int
    time: str
    action: str
    unit: UnitId | None
    old: Label | None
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
