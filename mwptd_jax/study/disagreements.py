"""Several people's labels for the same rows: compare them, and keep a dispute settled."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listed, warn
from ..files.round_trip import UnitId
from ..files.sheets import ReturnedSheet
from ..storage import Gold, Ledger, Receipt
from ..storage.changes import Measurement, plain_id
from ..storage.records import LabelValue, label_text, same_label
from .answers import Answer
from .review import Reading

# --------------------------------------------------------------------------------------------------
# Compare the labels that several people gave for the same rows.


@dataclass(frozen=True)
class Disagreement:
    """A gold cell on which people differ.

    Attributes:
        unit: The row's id.
        column: The gold column.
        values: What each sheet gave, or each annotator of an export.
        recorded: The label that the study already held there and still holds, if any.
    """

    unit: UnitId
    column: str
    values: dict[str, object]
    recorded: object = None


@dataclass(frozen=True)
class SheetReceipt(Receipt):
    """A receipt for returned sheets. No row with a disagreement was stored or changed.

    Attributes:
        compared: The number of rows that were labelled more than once.
        disagreements: Each gold cell on which people differ.
        agreed: For each row with a disagreement, the gold cells on which there is none.
    """

    compared: int = 0
    disagreements: tuple[Disagreement, ...] = ()
    agreed: dict[UnitId, dict[str, object]] = field(default_factory=dict, repr=False)


def store_agreed(
    sheet: ReturnedSheet,
    readings: Sequence[Reading],
    marks: Mapping[str, list[Answer]],
    outcomes: Mapping[UnitId, Measurement],
    store: Callable[[pd.DataFrame], Receipt],
) -> SheetReceipt:
    """Store each row whose labels are all the same once read, so that Yes agrees with 1.

    A blank is no opinion, but one of the `marks`, such as "?", disagrees with a label.
    """
    sources, disagreements, compared = sheet.sources(), [], set()
    agreed: dict[UnitId, dict[str, object]] = {unit: {} for unit in sheet.cells.index.tolist()}
    for expected, values in readings:
        name = expected.gold.name
        given: dict[UnitId, dict[Answer, LabelValue]] = defaultdict(dict)
        for answer, value in values.items():
            given[answer.unit][answer] = _cleaned(expected.gold, answer, value)
        for mark in marks[name]:
            if mark.unit in given:
                given[mark.unit][mark] = mark.text
        for unit, answers in given.items():
            first, *others = answers.values()
            if others:
                compared.add(unit)
            if all(same_label({name: first}, {name: other}) for other in others):
                agreed[unit][name] = first
            else:
                held = (outcomes.get(unit, Measurement()).label or {}).get(name)
                disagreements.append(Disagreement(unit, name, _by_source(answers, sources), held))
    order = {unit: at for at, unit in enumerate(agreed)}
    disagreements.sort(key=lambda each: order[each.unit])
    disputed = {unit: agreed.pop(unit) for unit in dict.fromkeys(d.unit for d in disagreements)}
    receipt = store(_as_frame(agreed, [expected.gold.name for expected, _ in readings]))
    # An export holds every earlier wave, and with them any label that was withdrawn since.
    if revived := [c.unit for c in receipt.changes if outcomes.get(c.unit, Measurement()).reason]:
        warn(
            f"Ids {listed(map(repr, revived), 20)} were declared unmeasurable, and now have labels."
        )
    return SheetReceipt(
        **vars(receipt), compared=len(compared), disagreements=tuple(disagreements), agreed=disputed
    )


def _cleaned(gold: Gold, answer: Answer, value: object) -> LabelValue:
    """The value as the ledger would store it. An error names the answer's place."""
    try:
        cleaned = gold.clean(value)
    except InputError as error:
        raise InputError(
            f"Column {gold.name!r} has {answer}, which {error}. Correct it or clear it. Nothing "
            "was recorded."
        ) from None
    return "" if cleaned is None else cleaned  # a vector of NaN is blank


def _by_source(answers: Mapping[Answer, object], sources: Sequence[str]) -> dict[str, object]:
    """Each answer's value by its file or annotator. A source that comes again is numbered."""
    seen: Counter[str] = Counter()
    values = {}
    for answer in sorted(answers, key=lambda answer: answer.row):
        seen[source := sources[answer.row]] += 1
        values[source if seen[source] == 1 else f"{source} #{seen[source]}"] = answers[answer]
    return values


def _as_frame(labels: Mapping[UnitId, Mapping[str, object]], gold: Sequence[str]) -> pd.DataFrame:
    columns = {
        name: np.fromiter((label.get(name) for label in labels.values()), object, len(labels))
        for name in gold
    }
    return pd.DataFrame(columns, index=pd.Index(list(labels), dtype=object), dtype=object)


# --------------------------------------------------------------------------------------------------
# Keep an answer that was overruled from coming back with the sheet that still holds it.
#
# A person's sheet keeps the answer that lost a disagreement, or that was corrected from another
# file. When it is recorded again, say to mend a typo, that cell is no new opinion.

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
    """Add these answers to the contested ones that the ledger remembers."""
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
        """The contested units with one answer, in a file that also labels uncontested rows."""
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
    """Each filled and valid gold cell of the labels, with its row's position."""
    cells = []
    for column in gold:
        for row, (unit, value) in enumerate(labels[column.name].items()):
            with suppress(InputError):  # the ledger will refuse it
                if (cleaned := column.clean(value)) is not None:
                    cells.append((row, Cell(plain_id(unit), column.name, cleaned)))
    return cells


def _same(gold: Gold, earlier: LabelValue, now: LabelValue) -> bool:
    return same_label({gold.name: gold.restated(earlier)}, {gold.name: now})
