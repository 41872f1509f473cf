"""Whose turn each row is, and what an answer does to the study. It knows nothing of HTTP."""

import hashlib
import json
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files import Question
from ..files.request import answer_text
from ..files.round_trip import UnitId
from ..files.writing import printed
from ..labelling import questions_of, words_of
from ..storage import Gold, LedgerStatus
from ..storage.answer_log import PAGE, Entry
from ..storage.changes import Measurement
from ..storage.records import Label
from ..study import StudyLabels
from ..study.answers import Expectation, Proxy, answers_in, held_values, truth_of
from ..study.gold_columns import Words, in_words
from ..study.interrater import all_ratings
from ..study.opinions import OPINIONS, Opinions, restated, same_answer
from ..study.plausibility import surprises
from ..study.review import read_in_its_kind, without_label
from ..study.schedule import Schedule
from ..study.state import as_written
from ..study.team import Team

ALONE, OWNER = Team(("labeller",), 0.0), "(owner)"  # no team member can have the second name
CANNOT_TELL, UNDONE = "the labeller could not tell", "the answer was undone"
REPLACED = "You had answered that row in another tab. This answer replaces that one."
UNUSUAL = "Saved, but that answer is unusual in this study. If it was a slip, undo it."
LONGEST_NOTE = 10_000
Json = dict[str, Any]


class Row(NamedTuple):
    """A drawn row, as the page shows it."""

    unit: UnitId
    wave: int
    people: tuple[str, ...]
    cells: list[tuple[str, str]]


@dataclass(frozen=True)
class Deal:
    """The drawn rows in the order in which people get them, and what they are asked."""

    basis: tuple[int, str]  # the number of waves and the amendments that it was made from
    team: Team
    rows: dict[str, Row]  # by the id as text, which JavaScript cannot round
    gold: tuple[Gold, ...]
    questions: list[Question]
    words: dict[str, Words]

    @classmethod
    def of(cls, study: StudyLabels, basis: tuple[int, str]) -> "Deal":
        snapshot, team, settings = study._state.snapshot(), study.team or ALONE, study.settings
        drawn = np.array([row for wave in snapshot.waves for row in np.sort(wave.drawn)], int)
        shown = as_written(study.ledger, snapshot.table.drop(columns=study.hidden), drawn)
        texts = {str(name): printed(column) for name, column in shown.items()}
        dealt = [(w.number, p) for w in snapshot.waves for p in team.deal(w, snapshot, settings)]
        groups = snapshot.table[settings.cluster].iloc[drawn] if settings.cluster else shown.index
        # In a random order, the rows that are left when a wave is closed are like the others.
        order = [hashlib.sha256(f"{settings.seed}/{g}".encode()).digest() for g in groups]
        units, rows = shown.index.tolist(), {}
        for at in sorted(range(len(drawn)), key=lambda at: (dealt[at][0], order[at])):
            cells = [(name, column[at]) for name, column in texts.items()]
            rows[str(units[at])] = Row(units[at], *dealt[at], cells)
        return cls(basis, team, rows, snapshot.gold, questions_of(study), words_of(study))

    def row(self, key: object) -> Row:
        if not isinstance(key, str) or key not in self.rows:
            raise InputError("The study has not drawn that row.")
        return self.rows[key]

    def in_words(self, label: Label | None) -> dict[str, str] | None:
        """A label as its buttons spell it."""
        if label is None:
            return None
        return {n: answer_text(in_words(v, self.words[n])) for n, v in label.items()}


class Desk:
    """One study, as its labellers and its owner work on it from many threads.

    Each call is one transaction that first catches up with the file, so other commands may change
    the study meanwhile. A row's first answer is its label until a decision says otherwise, so that
    no wave waits for a second person or for the owner.
    """

    def __init__(self, study: StudyLabels) -> None:
        self.study, self._ledger = study, study.ledger
        self._lock = threading.RLock()  # a waiter wakes at once, where SQLite would have it sleep
        self._proxies = {name: Proxy(study.proxy_of(name)) for name in study.settings.expensive}
        self._deal = Deal.of(study, (-1, ""))
        self._forget()

    # ----------------------------------------------------------------------------------------------
    # Keep up with the file.

    def _forget(self) -> None:
        self._log: list[Entry] = []
        self._opinions: defaultdict[UnitId, Opinions] = defaultdict(Opinions)
        self._status = LedgerStatus((), 0, revision=-1)
        self._outcomes: dict[UnitId, Measurement] = {}

    @contextmanager
    def _turn(self, *, write: bool = False) -> Iterator[None]:
        # Checking a large table would take too long here. Every draw and report does so.
        with self._lock:
            try:
                with self._ledger.atomically(check=False) if write else self._ledger.reading():
                    self._catch_up()
                    yield
            except BaseException:
                self._forget()  # what was read may have been rolled back
                raise

    def _catch_up(self) -> None:
        status = self._ledger.status()
        basis = len(status.waves), json.dumps(status.amendments)
        if basis != self._deal.basis:
            self._deal = Deal.of(self.study, basis)
            self._forget()  # a column's kind may have changed
        if status.revision != self._status.revision:
            self._status, self._outcomes = status, self._ledger.outcomes()
        for entry in restated(self._ledger.answers(len(self._log)), self._deal.gold):
            self._log.append(entry)
            self._opinions[entry.unit].add(entry)

    @property
    def _schedule(self) -> Schedule:
        return self.study._state.schedule(self._status)

    def stage(self) -> tuple[str, tuple[int, int]]:
        """Whether the study is "labelling", "drawing" or "done", and a mark of its state."""
        with self._turn():
            return self._stage(), (self._status.revision, len(self._log))

    def _stage(self) -> str:
        if self._status.pending:
            return "labelling"
        return "done" if self._schedule.is_over(len(self._status.waves)) else "drawing"

    @property
    def team(self) -> Team:
        """The team as of the last call. `people` looks at the file."""
        return self._deal.team

    def people(self) -> tuple[str, ...]:
        with self._turn():
            return self._deal.team.people

    # ----------------------------------------------------------------------------------------------
    # What a labeller sees and does.

    def view(self, person: str) -> Json:
        """The person's next row and progress. It holds no estimate, and nobody else's answer."""
        with self._turn():
            return self._view(person)

    def _view(self, person: str) -> Json:
        due, last = self._due(person), self._last_answer(person)
        mine = [entry for entry in self._log if entry.person == person and entry.via == PAGE]
        again = next((row for row in due if mine and row.unit == mine[-1].unit), None)
        row = again or next(iter(due), None)
        earlier = next((e for e in reversed(mine) if again and e.action in OPINIONS), None)
        earlier = earlier if earlier and row and earlier.unit == row.unit else None
        return self._form() | {
            "person": person,
            "row": row and self._shown(row),
            "note": (earlier and earlier.note) or "",
            "answered": self._answered(person),
            "left": len(due),
            "undo": last and {"number": last.number, "answer": self._deal.in_words(last.label)},
        }

    def _form(self) -> Json:
        """What the labellers' and the owner's pages both show."""
        return {
            "question": self._status.amendments.get("question"),
            "columns": [
                {"name": each.name, "choices": each.choice_texts, "free": _takes_typing(each)}
                for each in self._deal.questions
            ],
            "stage": self._stage(),
            "wave": len(self._status.waves),
            "waves": len(self._schedule.waves),
            "pending": self._status.pending,
        }

    def _shown(self, row: Row) -> Json:
        return {"id": str(row.unit), "id_name": self.study.id_column, "cells": row.cells}

    def _answered(self, person: str) -> int:
        return sum(person in opinions.latest for opinions in self._opinions.values())

    def _due(self, person: str) -> list[Row]:
        """The rows that await this person, with those first that hold up a wave."""
        first, second = [], []
        for row in self._deal.rows.values():
            opinions = self._opinions[row.unit]
            if person not in row.people or person in opinions.latest:
                continue
            outcome = self._outcomes.get(row.unit)
            if outcome is None or outcome.reason == UNDONE:
                first.append(row)
            elif len(opinions.latest) == 1 and set(opinions.latest) < set(row.people):
                second += [row] if outcome.label or outcome.reason == CANNOT_TELL else []
        return first + second

    def _last_answer(self, person: str) -> Entry | None:
        """The person's latest answer from the page, among those that nobody has decided on."""
        standing = (
            entry
            for entry in reversed(self._log)
            if entry.via == PAGE and self._opinions[entry.unit].latest.get(person) is entry
        )
        return next((entry for entry in standing if self._is_undecided(entry)), None)

    def _is_undecided(self, entry: Entry) -> bool:
        decision = self._opinions[entry.unit].decision
        return decision is None or decision.number < entry.number

    def answer(self, person: str, request: Mapping[str, Any]) -> Json:
        """Store an answer, and return the next view. The same request again changes nothing."""
        with self._turn(write=True):
            row, notice = self._deal.row(request.get("id")), None
            if not self._has_seen(request):
                entry, notice = self._entry(row, person, request)
                if earlier := self._opinions[row.unit].latest.get(person):
                    is_same = same_answer(earlier.label, entry.label)
                    if is_same and entry.note in (None, earlier.note):
                        return self._view(person)
                    if not self._is_undecided(earlier):
                        raise InputError("That row has been settled since you answered it.")
                    self._ledger.log([Entry(row.unit, "undo", person, PAGE)])
                    notice = REPLACED
                self._store(row, entry)
            return self._view(person) | {"notice": notice}

    def undo(self, person: str, request: Mapping[str, Any]) -> Json:
        """Take back the answer with this number, if it is still the person's last."""
        with self._turn(write=True):
            last = self._last_answer(person)
            if last and last.number == request.get("number"):
                self._store(self._deal.row(str(last.unit)), Entry(last.unit, "undo", person, PAGE))
            return self._view(person)

    def _has_seen(self, request: Mapping[str, Any]) -> bool:
        token = request.get("token")
        if not (isinstance(token, str) and token.isascii() and 0 < len(token) <= 64):
            raise InputError("The request needs a token of up to 64 letters.")
        return any(entry.token == token for entry in self._log)

    def _entry(self, row: Row, person: str, request: Mapping[str, Any]) -> tuple[Entry, str | None]:
        """The request's checked answer, and a notice if it is a surprise."""
        cells, note = request.get("answer"), request.get("note") or ""
        if not isinstance(note, str) or len(note) > LONGEST_NOTE:
            raise InputError(f"A note may have up to {LONGEST_NOTE:,} characters.")
        entry = Entry(row.unit, "cannot tell", person, PAGE, None, note.strip() or None)
        entry = entry._replace(token=request["token"])
        if request.get("cannot_tell") is True:
            return entry, None
        if not isinstance(cells, dict):
            raise InputError("The request holds no answer.")
        label, is_unusual = {}, False
        for gold, question in zip(self._deal.gold, self._deal.questions, strict=True):
            label[gold.name], surprising = self._read(row, gold, question, cells.get(gold.name))
            is_unusual |= surprising
        return entry._replace(action="label", label=label), UNUSUAL if is_unusual else None

    def _read(self, row: Row, gold: Gold, question: Question, text: object) -> tuple[Any, bool]:
        """One cell through the checks of a sheet's, and whether it is a surprise.

        Their messages can tell of the proxy, so a labeller gets a plain one.
        """
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"Give an answer for {gold.name}.")
        need, cell = self.study.settings.need_of(gold.name), text
        with suppress(ValueError):
            cell = json.loads(text) if gold.shape else text
        others = (each.label for unit, each in self._outcomes.items() if unit != row.unit)
        expected = Expectation(gold, self._proxies[gold.name], held_values(gold, others), need)
        answers = answers_in(pd.DataFrame({gold.name: [cell]}, [row.unit]), gold, need, None)
        if text not in question.choice_texts and without_label(expected, answers, None):
            raise InputError('If there is no answer, choose "Cannot tell".')
        with suppress(InputError):
            reading = read_in_its_kind(expected, answers)
            if (value := gold.clean(next(iter(reading.values.values()), None))) is not None:
                is_typed = text not in question.choice_texts
                return value, is_typed and bool(surprises(expected, reading.scalars))
        raise InputError(f"{text[:60]!r} cannot be an answer for {gold.name}. {_hint(gold)}")

    def _store(self, row: Row, entry: Entry) -> None:
        """Log the entry, and give its row the outcome that the log then calls for."""
        self._ledger.log([entry])
        self._catch_up()
        opinions, held = self._opinions[row.unit], self._outcomes.get(row.unit)
        labels = [each.label for each in opinions.latest.values() if each.label]
        reason = CANNOT_TELL if opinions.latest else UNDONE
        if entry.action == "decision":
            labels, reason = [entry.label] if entry.label else [], entry.note or CANNOT_TELL
        elif opinions.decision or (held and any(same_answer(held.label, one) for one in labels)):
            return
        has_stopped = self._schedule.stopped
        if labels:
            why = entry.note if entry.action == "decision" else "the labeller changed the answer"
            cells = {name: pd.Series([value], [row.unit]) for name, value in labels[0].items()}
            self._ledger.correct(pd.DataFrame(cells), why or "settled by the owner", add_new=True)
        elif reason == UNDONE and row.wave == len(self._status.waves) and not has_stopped:
            self._ledger.reopen(row.unit)
        else:  # a later wave rests on this one being complete
            self._ledger.declare_unmeasurable([row.unit], reason, withdraw=True)
        self._catch_up()

    # ----------------------------------------------------------------------------------------------
    # What the owner sees and does.

    def agreement(self) -> list[dict[str, object]]:
        with self._turn():
            return [each.summary() for each in all_ratings(self._opinions, self._deal.gold)]

    def overview(self) -> Json:
        """Everyone's progress, the rows that await a decision, and the notes."""
        with self._turn():
            people = [
                {"name": name, "answered": self._answered(name), "left": len(self._due(name))}
                for name in self._deal.team.people
            ]
            rows = [row for row in self._deal.rows.values() if self._opinions[row.unit].is_open]
            notes = [self._said(e) for e in self._log if e.note and e.action != "decision"]
            return self._form() | {
                "people": people,
                "labelled": self._status.labelled,
                "open": [self._shown(row) | self._case(row) for row in rows],
                "notes": notes,
            }

    def _case(self, row: Row) -> Json:
        opinions = self._opinions[row.unit]
        answers = [*filter(None, [opinions.decision]), *opinions.latest.values()]
        return {"answers": list(map(self._said, answers)), "disputed": opinions.is_disputed}

    def _said(self, entry: Entry) -> Json:
        answer = self._deal.in_words(entry.label)
        return {"id": str(entry.unit), "person": entry.person, "answer": answer, "note": entry.note}

    def decide(self, request: Mapping[str, Any]) -> None:
        """Give a row the owner's answer, which stands whatever others have said."""
        with self._turn(write=True):
            row = self._deal.row(request.get("id"))
            if not self._has_seen(request):
                self._store(row, self._entry(row, OWNER, request)[0]._replace(action="decision"))

    def close_wave(self, request: Mapping[str, Any]) -> None:
        """Give up on the pending rows of the wave that is named, and never on a later one's."""
        with self._turn(write=True):
            if self._status.pending and request.get("wave") == len(self._status.waves):
                self.study._close_wave()


def _takes_typing(question: Question) -> bool:
    """Whether an answer may be other than the choices, as it cannot be beside yes and no."""
    is_yes_no = len(question.choices) == 2 and set(map(truth_of, question.choices)) == {0, 1}
    return not (question.is_closed or is_yes_no)


def _hint(gold: Gold) -> str:
    if gold.shape:
        return f"Type {int(np.prod(gold.shape))} numbers in brackets, such as [0.5, 2]."
    form = "Write a number plainly, as in 1234.5. " if gold.kind == "number" else ""
    return f"{form}If it is meant, the study's owner has to allow it with --levels."
