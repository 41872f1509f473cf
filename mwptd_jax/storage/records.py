"""What the ledger takes and gives: plain immutable values."""

import numbers
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from ..files.numbers import parse_numbers, parse_truths
from ..files.round_trip import UnitId

Vector: TypeAlias = "list[float] | list[Vector]"
LabelValue: TypeAlias = "str | float | Vector"
Label: TypeAlias = dict[str, LabelValue]  # by gold column
Kind: TypeAlias = Literal["number", "text"]

# A spreadsheet rounds or cuts a number to 15 significant digits.
_SPREADSHEET_ERROR = 1.1e-14


@dataclass(frozen=True)
class Gold:
    """A gold column: numbers, arrays of numbers with this `shape`, or text.

    With `levels`, any other value is refused, which catches a mistyped category.

    Attributes:
        ordered: The order of `levels`, or else of `seen`, is that of the categories.
        seen: Values that the column held in the data, where they were few.
        unrestricted: Labels need not be yes or no, even if the proxy is.
    """

    name: str
    kind: Kind = "number"
    shape: tuple[int, ...] = ()
    levels: tuple[str | float, ...] | None = None
    ordered: bool = False
    seen: tuple[str | float, ...] = ()
    unrestricted: bool = False

    def __post_init__(self) -> None:
        if self.kind not in ("number", "text"):
            raise InputError(f"A gold column's kind is 'number' or 'text', not {self.kind!r}.")
        if self.shape and (self.kind == "text" or self.levels is not None):
            raise InputError(f"The vector {self.name!r} can hold only numbers, without levels.")
        object.__setattr__(self, "shape", tuple(self.shape))
        object.__setattr__(self, "seen", tuple(self.seen))
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(self.levels))

    @classmethod
    def like(cls, name: str, proxy: pd.Series) -> "Gold":
        """A gold column of the same kind and shape as its proxy."""
        first = next(iter(proxy.dropna()), 0.0)
        return cls(name, "text") if isinstance(first, str) else cls(name, shape=np.shape(first))

    def document(self) -> dict[str, object]:
        """The fields of format 1, whose fingerprints depend on them, and any other that is set."""
        first = ("name", "kind", "shape", "levels")
        return {key: value for key, value in asdict(self).items() if value or key in first}

    def restated(self, stored: LabelValue) -> LabelValue:
        """A stored value in this column's kind, which an amendment may have changed."""
        if isinstance(stored, str) == (self.kind == "text"):
            return stored
        if isinstance(stored, str):
            parsed = parse_truths([stored], letters=False)
            parsed = parse_numbers([stored], ".") if parsed is None else parsed
            # Any other word is one that a correction is about to replace.
            return stored if parsed is None else float(parsed[0])
        words = (level for level in self.levels or () if Gold(self.name).restated(level) == stored)
        return next(words, str(stored).removesuffix(".0"))

    def clean(self, value: object) -> "LabelValue | None":
        """The value as it is stored, or None for a blank. Raises InputError with the reason."""
        if is_blank(value):
            return None
        cleaned = self._text(value) if self.kind == "text" else self._numbers(value)
        if self.levels is not None and cleaned not in self.levels:
            raise InputError(f"is not one of {listed(map(repr, self.levels), 12)}")
        return cleaned

    def _text(self, value: object) -> str:
        if isinstance(value, str):
            return value if value in (self.levels or ()) else value.strip()
        if isinstance(value, numbers.Real) and float(value).is_integer():
            return str(value).removesuffix(".0")  # the category "3", read by pandas as a number
        raise InputError("is not text")

    def _numbers(self, value: object) -> "float | Vector | None":
        try:
            array = np.asarray(float(value) if isinstance(value, Decimal) else value)
        except (ValueError, TypeError):
            raise InputError("is not a number or a vector of numbers") from None
        if array.dtype.kind not in "biuf":
            raise InputError(
                "is text, not a number" if isinstance(value, str) else "is not numeric"
            )
        if np.isnan(array).all() and array.size:
            return None
        if array.shape != self.shape:
            raise InputError(f"has shape {array.shape}, not {self.shape}")
        if not np.isfinite(array).all():
            raise InputError("is not finite")
        return array.astype(np.float64).tolist()


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def label_text(value: object) -> str:
    """A value for a message: 1 rather than 1.0, and text in quotes."""
    return f"{value:.15g}" if isinstance(value, float) else f"{value!r:.60}"


def same_label(first: Label, second: Label) -> bool:
    """Whether two labels differ by no more than a trip through a spreadsheet explains."""
    return first == second or all(_same_value(first[name], second[name]) for name in first)


def _same_value(first: LabelValue, second: LabelValue) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return first == second
    return np.allclose(np.array(first), np.array(second), rtol=_SPREADSHEET_ERROR, atol=0)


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
    cost: float  # of those units, if the design has costs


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
    """A study's counts. `checksum` changes with any label of a complete wave or a chosen row."""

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
    """A line of the history: a wave, label, correction, unmeasurable, undo or amendment."""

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
        """Each row's probability in each wave, as (rows, waves)."""
        columns = [wave.probabilities for wave in self.waves]
        return np.column_stack(columns) if columns else np.empty((len(self.table), 0))

    @property
    def wave_of_row(self) -> np.ndarray:
        """The wave in which each row was drawn, or 0."""
        numbers = np.zeros(len(self.table), dtype=np.int64)
        for wave in self.waves:
            numbers[wave.drawn] = wave.number
        return numbers
