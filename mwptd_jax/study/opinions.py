"""What the log of answers comes to for each row: whose answers stand, and whether they differ."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from ..files.round_trip import UnitId
from ..storage import Gold, Ledger
from ..storage.answer_log import PAGE, Entry
from ..storage.records import Label, same_label
from .intake import unused_name

OPINIONS = ("label", "cannot tell")  # the actions by which a person answers


def same_answer(first: Label | None, second: Label | None) -> bool:
    """Whether two answers agree. None stands for "cannot tell"."""
    return first is second if first is None or second is None else same_label(first, second)


@dataclass
class Opinions:
    """The answers on one row. An answer that was undone is not among them."""

    first: dict[str | None, Entry] = field(default_factory=dict)  # by person
    latest: dict[str | None, Entry] = field(default_factory=dict)
    decision: Entry | None = None
    is_from_page: bool = False

    def add(self, entry: Entry) -> None:
        self.is_from_page |= entry.via == PAGE
        if entry.action in OPINIONS:
            if (first := self.first.get(entry.person)) is None or first.label is None:
                self.first[entry.person] = entry
            self.latest[entry.person] = entry
        elif entry.action == "undo":
            self.first.pop(entry.person, None)
            self.latest.pop(entry.person, None)
        elif entry.action == "decision":
            self.decision = entry

    @property
    def is_disputed(self) -> bool:
        """Whether people differ, and nobody has decided since."""
        answers = list(self.latest.values())
        if self.decision is not None:
            answers = [self.decision, *(a for a in answers if a.number > self.decision.number)]
        return any(not same_answer(answers[0].label, other.label) for other in answers[1:])

    @property
    def is_open(self) -> bool:
        """Whether the row awaits a decision: it is disputed, or nobody could tell."""
        is_untold = self.decision is None and any(a.label is None for a in self.latest.values())
        return is_untold or self.is_disputed


def restated(entries: Iterable[Entry], gold: Sequence[Gold]) -> list[Entry]:
    """The entries with labels of their columns' present kinds, which an amendment may change."""
    return [
        entry._replace(label={g.name: g.restated(entry.label[g.name]) for g in gold})
        if entry.label
        else entry
        for entry in entries
    ]


def opinions_of(ledger: Ledger) -> defaultdict[UnitId, Opinions]:
    """The opinions on each row that anyone has answered."""
    rows: defaultdict[UnitId, Opinions] = defaultdict(Opinions)
    for entry in restated(ledger.answers(), ledger.current_gold()):
        rows[entry.unit].add(entry)
    return rows


def unsettled(ledger: Ledger) -> list[UnitId]:
    """The rows that are in dispute, and yet count with one person's answer as their label."""
    disputed = [unit for unit, row in opinions_of(ledger).items() if row.is_disputed]
    outcomes = ledger.outcomes() if disputed else {}
    return [unit for unit in disputed if unit in outcomes and outcomes[unit].label]


def answers_table(ledger: Ledger, id_column: str) -> pd.DataFrame:
    """The log as a table, in which an undo is a mark on the answer that it took back."""
    gold = ledger.current_gold()
    entries, undone = restated(ledger.answers(), gold), set[int]()
    standing: defaultdict[tuple[UnitId, str | None], list[int]] = defaultdict(list)
    for entry in entries:
        if entry.action == "undo":
            undone.update(standing.pop((entry.unit, entry.person), ()))
        elif entry.action in OPINIONS:
            standing[entry.unit, entry.person].append(entry.number)
    entries = [entry for entry in entries if entry.action != "undo"]
    labels = {g.name: [(entry.label or {}).get(g.name) for entry in entries] for g in gold}
    facts = {
        "person": [entry.person for entry in entries],
        "time": pd.to_datetime([entry.time for entry in entries], utc=True),
        "note": [entry.note for entry in entries],
        "kind": [entry.action for entry in entries],
        "via": [entry.via for entry in entries],
        "undone": [entry.number in undone for entry in entries],
    }
    own = {unused_name(name, [id_column, *labels]): cells for name, cells in facts.items()}
    return pd.DataFrame({id_column: [entry.unit for entry in entries], **labels, **own})
