"""Turn a batch of labels into entries of the log: whose each is, and whether it is news."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from ..errors import InputError
from ..files.round_trip import UnitId
from ..files.sheets import ReturnedFile, ReturnedSheet
from ..storage import Ledger, Receipt
from ..storage.answer_log import PYTHON, SHEET, Entry
from ..storage.changes import Measurement, plain_id
from ..storage.records import Label, is_blank
from .answers import Answer
from .opinions import OPINIONS, Opinions, opinions_of, same_answer
from .review import Reading
from .team import Team

NOTE_COLUMNS = ("note", "notes", "comment", "comments", "remark", "remarks")


class Source(NamedTuple):
    """Where a row of a batch came from. A file's name stands in for a person who is not known."""

    person: str | None
    is_known: bool
    note: str | None = None


def _sources(file: ReturnedFile, team: Team | None, cheap: Sequence[str]) -> Iterator[Source]:
    own = [*cheap, *file.request.columns]
    names = [n for n in file.cells if str(n).casefold() in NOTE_COLUMNS and n not in own]
    member = team.owner_of(file.path) if team else None
    for row, cells in zip(file.rows, file.cells[names].to_numpy(object), strict=True):
        annotator = file.annotators[row] if file.annotators else None
        # Each person's project in Label Studio may number its annotators from 1.
        is_sole = member is not None and len(set(file.annotators or ()) - {""}) < 2
        person = member if is_sole else annotator
        note = "\n".join(str(cell) for cell in cells if not is_blank(cell))
        yield Source(person or file.path.name, bool(person), note or None)


def sources_of(sheet: ReturnedSheet, ledger: Ledger) -> list[Source]:
    """The source of each row of the sheets. Two files that answer one row are two people."""
    team, found = Team.stored(ledger), []
    taken: set[tuple[UnitId, str | None]] = set()
    for file in sheet.files:
        units = list(map(plain_id, file.cells.index))
        own = list(_sources(file, team, ledger.column_names))
        if any((u, s.person) in taken and not s.is_known for u, s in zip(units, own, strict=True)):
            own = [source._replace(person=str(file.path)) for source in own]
        taken.update((unit, source.person) for unit, source in zip(units, own, strict=True))
        found += own
    return found


class Attribution:
    """The answers of one batch, beside those that the log has already."""

    def __init__(
        self,
        ledger: Ledger,
        index: pd.Index,
        sheet: ReturnedSheet | None,
        readings: Sequence[Reading],
        marks: Mapping[str, list[Answer]],
    ) -> None:
        self._rows, self._via = opinions_of(ledger), PYTHON if sheet is None else SHEET
        self._notes = {(entry.unit, entry.note) for entry in ledger.answers()}
        sources = sources_of(sheet, ledger) if sheet else [Source(None, False)] * len(index)
        labels: list[Label] = [{} for _ in sources]
        for expected, values in readings:
            for answer, value in values.items():
                with suppress(InputError):  # the ledger will refuse the batch
                    if (cleaned := expected.gold.clean(value)) is not None:
                        labels[answer.row][expected.gold.name] = cleaned
        marked = {answer.row for found in marks.values() for answer in found}
        self._given: list[tuple[Entry, bool]] = []
        for row, (unit, source, label) in enumerate(zip(index, sources, labels, strict=True)):
            entry = Entry(plain_id(unit), "note", source.person, self._via, note=source.note)
            if row in marked and sheet is not None:
                entry = entry._replace(action="cannot tell")
            elif len(label) == len(readings):
                entry = entry._replace(action="label", label=label)
            self._given.append((entry, source.is_known))

    def second_opinions(
        self, outcomes: Mapping[UnitId, Measurement], *, replaces: bool
    ) -> set[UnitId]:
        """The rows on which a sheet differs from a label that the page gave, and leaves it.

        Such an answer is logged, and so disputed, where a conflict of two sheets is refused: those
        can be recorded together, and the page cannot.
        """
        found = set()
        for entry, is_known in self._given:
            row, held = self._rows[entry.unit], outcomes.get(entry.unit)
            if not (self._via == SHEET and row.is_from_page and entry.label and held):
                continue
            if own := row.latest.get(entry.person):
                stays = same_answer(own.label, entry.label)
            else:
                stays = not replaces and bool(held.label) and (is_known or not row.is_open)
            if stays and not same_answer(held.label, entry.label):
                found.add(entry.unit)
        return found

    def entries(self, receipt: Receipt, outcomes: Mapping[UnitId, Measurement]) -> list[Entry]:
        """What to log, given what was stored and the outcomes since then."""
        changes = {change.unit: change for change in receipt.changes}
        people = {(entry.unit, entry.person) for entry, _ in self._given if entry.action != "note"}
        voices, entries = Counter(unit for unit, _ in people), []
        for entry, is_known in self._given:
            row, change = self._rows[entry.unit], changes.get(entry.unit)
            is_first = entry.person not in row.latest
            is_label = entry.label is not None and same_answer(
                outcomes.get(entry.unit, Measurement()).label, entry.label
            )
            if is_label and change is not None and change.old is not None:
                decides = True
            elif is_label and voices[entry.unit] == 1 and (row.is_open or row.decision):
                is_new = change is not None or (is_first and row.is_open)
                decides = is_new and not (is_known and is_first)
            else:
                decides = False
            if decides:
                entries.append(entry._replace(action="decision"))
            elif entry.action in OPINIONS and _is_news(entry, is_known, row, voices[entry.unit]):
                entries.append(entry)
            elif entry.note and (entry.unit, entry.note) not in self._notes:
                entries.append(entry._replace(action="note", label=None))
        return list({repr(entry): entry for entry in entries}.values())


def _is_news(entry: Entry, is_known: bool, row: Opinions, voices: int) -> bool:
    """Whether an answer is more than one that comes again, perhaps in a copy of its file."""
    if own := row.latest.get(entry.person):
        return not same_answer(own.label, entry.label)
    if is_known or voices > len(row.latest):
        return True
    # Unless it is known to be another person's, a copy would seem to agree with itself.
    earlier = [*row.latest.values(), *filter(None, [row.decision])]
    return not any(same_answer(each.label, entry.label) for each in earlier)
