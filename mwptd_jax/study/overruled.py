"""Keep an answer that was overruled from coming back with the sheet that still holds it.

A person's sheet keeps the answer that lost a disagreement, or that was corrected from another
file. When it is recorded again, say to mend a typo, that cell is no new opinion.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, listed
from ..files.ids import UnitId
from ..files.returned import ReturnedSheet
from ..storage import Gold, Ledger, Receipt
from ..storage.gold import LabelValue, label_text, same_label
from ..storage.outcomes import Measurement, plain_id
from .checking.agreement import Disagreement

_AMENDMENT = "contested"


class Cell(NamedTuple):
    """An answer that someone gave."""

    unit: UnitId
    column: str
    value: Any


def note_disagreements(ledger: Ledger, disagreements: Iterable[Disagreement]) -> None:
    """Remember every answer to a disputed cell, of which all but one will be overruled."""
    _note(ledger, [Cell(d.unit, d.column, v) for d in disagreements for v in d.values.values()])


def _noted(ledger: Ledger) -> list[Cell]:
    return [Cell(*cell) for cell in ledger.amended(_AMENDMENT, [])]


def _note(ledger: Ledger, cells: list[Cell]) -> None:
    noted = _noted(ledger) if cells else []
    count = len(noted)
    for cell in cells:
        if cell not in noted:
            noted.append(cell)
    if len(noted) > count:
        ledger.amend(_AMENDMENT, noted)


class OverruledAnswers:
    """Stores a sheet's labels without those that were overruled, which it lists in `passed_over`.

    Such an answer is meant if it is in a file that has only contested rows, as a sheet of
    disagreements does, or if several people now give it. So is the undoing of a correction by a
    sheet that changes nothing else.
    """

    def __init__(
        self,
        ledger: Ledger,
        sheet: ReturnedSheet,
        store: Callable[[pd.DataFrame], Receipt],
        *,
        replaces: bool,
    ) -> None:
        self._ledger, self._sheet, self._store, self._replaces = ledger, sheet, store, replaces
        self.passed_over: list[Cell] = []

    def __call__(self, labels: pd.DataFrame) -> Receipt:
        noted = _noted(self._ledger)
        replaced = self._replaced() if self._replaces else []
        if not noted and not replaced:
            return self._store(labels)
        outcomes = self._ledger.outcomes()
        gold = {column.name: column for column in self._ledger.current_gold()}
        changes = {
            (row, cell.column): cell
            for row, cell in _cells_of(labels, gold.values())
            if self._changes(cell, gold[cell.column], outcomes.get(cell.unit))
        }

        def repeating(earlier: list[Cell]) -> set[tuple[int, str]]:
            doubtful = self._doubtful_units({cell.unit for cell in earlier})
            return {
                place
                for place, cell in changes.items()
                if cell.unit in doubtful
                and any(
                    each[:2] == cell[:2] and _same(gold[cell.column], each.value, cell.value)
                    for each in earlier
                )
            }

        places, undoing = repeating(noted), repeating(replaced)
        if changes.keys() - places - undoing:
            places |= undoing
        stale = [(row, changes[row, name]) for row, name in sorted(places)]
        self.passed_over = [cell for _, cell in stale]
        _note(self._ledger, self.passed_over)  # or the same command, repeated, would take them
        labels, unlabelled = labels.copy(), set()
        for row, cell in stale:
            if held := outcomes.get(cell.unit, Measurement()).label:
                labels.iat[row, labels.columns.get_loc(cell.column)] = held[cell.column]
            else:
                unlabelled.add(row)
        return self._store(labels.iloc[[r for r in range(len(labels)) if r not in unlabelled]])

    def warning(self) -> str:
        """What to tell the user if any answer was passed over."""
        cells = (f"{c.column} = {label_text(c.value)} for id {c.unit!r}" for c in self.passed_over)
        return (
            f"These answers were disputed or replaced earlier, and were passed over: "
            f"{listed(cells, 20)}. If they are right after all, record them from a sheet that has "
            "no other rows."
        )

    def _replaced(self) -> list[Cell]:
        """The labels that corrections and withdrawals have taken away."""
        olds = ((event.unit, event.old) for event in self._ledger.history())
        return [
            Cell(unit, *pair)
            for unit, old in olds
            if unit is not None and isinstance(old, dict)
            for pair in old.items()
        ]

    def _doubtful_units(self, contested: set[UnitId]) -> set[UnitId]:
        """Those with one answer, in a file that also labels rows which nobody has contested."""
        answers: Counter[UnitId] = Counter()
        doubtful: set[UnitId] = set()
        for file in self._sheet.files:
            is_filled = file.cells[list(file.request.columns)].notna().any(axis=1)
            units = file.cells.index[is_filled].tolist()
            answers.update(units)
            if not contested.issuperset(units):
                doubtful.update(contested.intersection(units))
        return {unit for unit in doubtful if answers[unit] == 1}

    def _changes(self, cell: Cell, gold: Gold, outcome: Measurement | None) -> bool:
        """Whether the cell would change the study by more than an ordinary first label does."""
        if outcome is None:
            return self._replaces
        if outcome.label is None:
            return True
        return self._replaces and not _same(gold, outcome.label[cell.column], cell.value)


def _cells_of(labels: pd.DataFrame, gold: Iterable[Gold]) -> list[tuple[int, Cell]]:
    cells = []
    for column in gold:
        for row, (unit, value) in enumerate(labels[column.name].items()):
            with suppress(InputError):  # the ledger will refuse it
                if (cleaned := column.clean(value)) is not None:
                    cells.append((row, Cell(plain_id(unit), column.name, cleaned)))
    return cells


def _same(gold: Gold, earlier: LabelValue, now: LabelValue) -> bool:
    return same_label({gold.name: gold.restated(earlier)}, {gold.name: now})
