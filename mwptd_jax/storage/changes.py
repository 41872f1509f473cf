"""What happens to a study after it began: its history, amendments, waves and labels."""

import hashlib
import json
import math
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listed, unknown_name
from ..files.round_trip import UnitId
from ..messages import Code, Message
from .columns import get_ids
from .database import (
    AMENDMENTS_VERSION,
    ArrayLayout,
    DamageError,
    decoding,
    get_array,
    get_document,
    put_array,
    put_document,
    to_json,
    upgrade,
)
from .records import (
    Change,
    Event,
    Gold,
    Label,
    LedgerStatus,
    Receipt,
    Wave,
    WaveStatus,
    label_text,
    same_label,
)

# --------------------------------------------------------------------------------------------------
# The list of everything that has happened to a study. It only grows.


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def add_event(
    connection: Connection,
    action: str,
    *,
    unit: UnitId | None = None,
    old: object = None,
    new: object = None,
    reason: str | None = None,
) -> None:
    documents = [None if value is None else to_json(value) for value in (unit, old, new)]
    connection.execute(
        "INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, ?)", (now(), action, *documents, reason)
    )


def latest_revision(connection: Connection) -> int:
    return connection.execute("SELECT coalesce(max(revision), 0) FROM history").fetchone()[0]


def load_events(connection: Connection) -> list[Event]:
    rows = connection.execute("SELECT * FROM history ORDER BY revision")
    found = []
    with decoding("the history"):
        for number, time, action, *documents, reason in rows:
            unit, old, new = (None if text is None else json.loads(text) for text in documents)
            found.append(Event(number, time, action, unit=unit, old=old, new=new, reason=reason))
    return found


# --------------------------------------------------------------------------------------------------
# Facts about a study that are set after it began. A later value replaces an earlier one.


def add_amendment(connection: Connection, name: str, value: object) -> None:
    upgrade(connection, AMENDMENTS_VERSION)  # a release that knows none must not pass over one
    add_event(connection, "amendment", new={name: value})
    put_document(connection, f"amendment/{latest_revision(connection)}", {name: value})


def load_amendments(connection: Connection) -> dict[str, Any]:
    """The latest value of each amendment, by its name."""
    query = "SELECT revision FROM history WHERE action = 'amendment' ORDER BY revision"
    names = [f"amendment/{revision}" for (revision,) in connection.execute(query)]
    stored = connection.execute("SELECT name FROM parts WHERE name GLOB 'amendment/*'")
    if {name for (name,) in stored} != set(names):
        raise DamageError("its amendments differ from those in its history")
    latest = {}
    with decoding("an amendment"):
        for name in names:
            latest.update(get_document(connection, name))
    return latest


def amended_gold(connection: Connection, first: Sequence[Gold]) -> tuple[Gold, ...]:
    """The gold columns that a study began with, as amended since."""
    latest = load_amendments(connection)
    with decoding("an amendment"):
        return tuple(
            Gold(**latest[key]) if (key := gold_key(column)) in latest else column
            for column in first
        )


def gold_key(column: Gold) -> str:
    """The name of the amendment that holds a change to this gold column."""
    return f"gold/{column.name}"


# --------------------------------------------------------------------------------------------------
# Store and load the draws.

CHOSEN = 0  # the wave of rows that were labelled before the study, and not drawn
_SETTLED = "FROM draws JOIN outcomes USING (position)"
_COUNTS = """
    SELECT waves.wave, planned, expected, drawn, notes, count(draws.position), count(label),
           count(outcomes.position)
    FROM waves LEFT JOIN draws USING (wave) LEFT JOIN outcomes USING (position)
    GROUP BY waves.wave ORDER BY waves.wave
"""


def load_status(connection: Connection) -> LedgerStatus:
    """Each wave's counts, with the amendments and a checksum of the complete waves' labels."""
    waves: list[WaveStatus] = []
    for row in connection.execute(_COUNTS):
        number, planned, expected, drawn, notes, found, labelled, settled = row
        if found != drawn or number != len(waves) + 1:
            raise DamageError(f"the draws of wave {len(waves) + 1} are incomplete")
        with decoding(f"the notes of wave {number}"):
            wave = WaveStatus(
                number=number,
                planned=planned,
                expected=expected,
                drawn=drawn,
                labelled=labelled,
                unmeasurable=settled - labelled,
                pending=drawn - settled,
                notes=json.loads(notes),
            )
        waves.append(wave)
    query = "SELECT count(*) FROM history WHERE action = 'correction'"
    corrections = connection.execute(query).fetchone()[0]
    query = f"SELECT count(*), count(reason) {_SETTLED} WHERE wave = {CHOSEN}"
    chosen, withdrawn = connection.execute(query).fetchone()
    found = LedgerStatus(tuple(waves), corrections, latest_revision(connection), chosen, withdrawn)
    query = f"SELECT coalesce(sum(crc), 0) {_SETTLED} WHERE wave <= ?"
    (checksum,) = connection.execute(query, (found.complete,)).fetchone()
    return replace(found, checksum=checksum, amendments=load_amendments(connection))


def insert_chosen(connection: Connection, rows: np.ndarray, ids: pd.Index) -> None:
    """Store the rows that were labelled by choice before the study, as the draws of wave 0."""
    if drawn_units(connection):
        raise InputError("Rows can be chosen only before any is drawn.")
    _insert_draws(connection, CHOSEN, rows, ids)
    add_amendment(connection, "chosen", _chosen_digest(rows))


def load_chosen(connection: Connection) -> tuple[int, ...]:
    rows = _drawn_rows(connection, CHOSEN)
    if load_amendments(connection).get("chosen") != _chosen_digest(rows):
        raise DamageError("its chosen rows differ from those in its history")
    return tuple(rows.tolist())


def _chosen_digest(rows: np.ndarray) -> str | None:
    return _digest(np.zeros(0), np.sort(rows)) if len(rows) else None


def _drawn_rows(connection: Connection, wave: int) -> np.ndarray:
    query = "SELECT position FROM draws WHERE wave = ? ORDER BY position"
    return np.array([row for (row,) in connection.execute(query, (wave,))], np.int64)


def _insert_draws(connection: Connection, wave: int, rows: np.ndarray, ids: pd.Index) -> None:
    pairs = zip(rows.tolist(), ids[rows].tolist(), strict=True)
    draws = [(row, to_json(unit), wave) for row, unit in pairs]
    connection.executemany("INSERT INTO draws VALUES (?, ?, ?)", draws)


def drawn_units(connection: Connection, *, only_pending: bool = False) -> dict[UnitId, int]:
    """The position of each unit drawn so far, in table order."""
    unsettled = "WHERE position NOT IN (SELECT position FROM outcomes)" if only_pending else ""
    rows = connection.execute(f"SELECT unit, position FROM draws {unsettled} ORDER BY position")
    with decoding("a drawn id"):
        return {json.loads(unit): position for unit, position in rows}


def insert_wave(connection: Connection, wave: Wave, ids: pd.Index) -> None:
    probabilities, drawn = _checked(wave, len(ids))
    units = ids[drawn].tolist()
    earlier = drawn_units(connection)
    if again := [unit for unit in units if unit in earlier]:
        raise InputError(f"These units were drawn in an earlier wave: {listed(map(repr, again))}.")
    number, notes = int(wave.number), to_json(wave.notes, "The wave's notes")
    put_array(connection, f"wave/{number}", probabilities)
    connection.execute(
        "INSERT INTO waves VALUES (?, ?, ?, ?, ?)",
        (number, float(wave.planned), float(wave.expected), len(drawn), notes),
    )
    _insert_draws(connection, number, drawn, ids)
    summary = {"wave": number, "drawn": len(drawn), "digest": _digest(probabilities, drawn)}
    add_event(connection, "wave", new=summary)


def _checked(wave: Wave, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A wave's probabilities and its sorted drawn rows, once they are found valid."""
    probabilities, drawn = np.asarray(wave.probabilities, np.float64), np.asarray(wave.drawn)
    if probabilities.shape != (n_rows,) or not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise InputError(f"A wave needs a probability from 0 to 1 for each of {n_rows} rows.")
    if drawn.ndim != 1 or (drawn.size and drawn.dtype.kind not in "iu"):
        raise InputError("A wave's drawn rows must be a list of integer positions.")
    distinct = np.unique(drawn).astype(np.int64)
    if len(distinct) < len(drawn) or ((distinct < 0) | (distinct >= n_rows)).any():
        raise InputError(f"A wave's drawn rows must be distinct positions below {n_rows}.")
    if (probabilities[distinct] == 0).any():
        raise InputError("A row with probability 0 cannot have been drawn.")
    if not all(math.isfinite(count) and count >= 0 for count in (wave.planned, wave.expected)):
        raise InputError("A wave's planned and expected counts must be finite and not negative.")
    return probabilities, distinct


def _digest(probabilities: np.ndarray, drawn: np.ndarray) -> str:
    content = probabilities.astype("<f8").tobytes() + drawn.astype("<i8").tobytes()
    return hashlib.sha256(content).hexdigest()


def load_waves(connection: Connection, n_rows: int) -> tuple[Wave, ...]:
    """Every wave with its probabilities and draws, checked against the history's digests."""
    query = "SELECT new FROM history WHERE action = 'wave' ORDER BY revision"
    with decoding("the history"):
        digests = [json.loads(new)["digest"] for (new,) in connection.execute(query)]
    waves = []
    for wave in load_status(connection).waves:
        layout: ArrayLayout = {"dtype": "<f8", "shape": [n_rows]}
        probabilities = get_array(connection, f"wave/{wave.number}", layout)
        drawn = _drawn_rows(connection, wave.number)
        waves.append(
            Wave(wave.number, probabilities, drawn, wave.planned, wave.expected, wave.notes)
        )
    if digests != [_digest(wave.probabilities, wave.drawn) for wave in waves]:
        raise DamageError("its waves differ from those in its history")
    return tuple(waves)


# --------------------------------------------------------------------------------------------------
# What became of each drawn unit: a label, or a reason why it cannot have one.


class ConflictError(InputError):
    """A unit already has another label."""


class Measurement(NamedTuple):
    """A unit's label, or the reason why it has none."""

    label: Label | None = None
    reason: str | None = None


def load_outcomes(connection: Connection, gold: Sequence[Gold]) -> dict[int, Measurement]:
    """The outcomes by row position, in table order, with labels of the kinds of `gold`."""
    outcomes = {}
    with decoding("a label"):
        for row, text, reason, crc in connection.execute(
            "SELECT * FROM outcomes ORDER BY position"
        ):
            if crc != _checksum(row, text, reason):
                raise DamageError(f"the label of row {row + 1} fails its checksum")
            label = None if text is None else json.loads(text)
            if label is not None:
                label |= {column.name: column.restated(label[column.name]) for column in gold}
            outcomes[row] = Measurement(label, reason)
    return outcomes


def record_labels(connection: Connection, gold: Sequence[Gold], frame: pd.DataFrame) -> Receipt:
    labels, blank = _labels_in(frame, gold)
    stored, changes = load_outcomes(connection, gold), []
    conflicts = []
    for unit, row in _positions(connection, labels).items():
        old, label = stored.get(row, Measurement()).label, labels[unit]
        if old is None:
            _store(connection, row, Measurement(label))
            add_event(connection, "label", unit=unit, new=label)
            changes.append(Change(unit, None, label))
        elif not same_label(old, label):
            conflicts.append(f"{unit!r} (recorded {_shown(old)}, now {_shown(label)})")
    advice = f"{Message(Code.MAKE_CORRECTION)}."
    _refuse("These units already have another label", conflicts, advice, ConflictError)
    return _receipt(connection, changes, len(frame), blank)


def correct_labels(
    connection: Connection, gold: Sequence[Gold], frame: pd.DataFrame, reason: str, add_new: bool
) -> Receipt:
    _check_reason(reason)
    labels, blank = _labels_in(frame, gold)
    stored, changes = load_outcomes(connection, gold), []
    unlabelled = []
    for unit, row in _positions(connection, labels).items():
        old, label = stored.get(row, Measurement()).label, labels[unit]
        if old is None and not add_new:
            unlabelled.append(repr(unit))
        elif old is None or not same_label(old, label):
            _store(connection, row, Measurement(label))
            action, why = ("label", None) if old is None else ("correction", reason)
            add_event(connection, action, unit=unit, old=old, new=label, reason=why)
            changes.append(Change(unit, old, label))
    _refuse("These units have no label to correct", unlabelled, "Record them instead.")
    return _receipt(connection, changes, len(frame), blank)


def _receipt(connection: Connection, changes: list[Change], rows: int, blank: int) -> Receipt:
    repeated = rows - blank - len(changes)
    return Receipt(len(changes), repeated, blank, load_status(connection).pending, tuple(changes))


def mark_unmeasurable(
    connection: Connection, units: Iterable[UnitId], reason: str, withdraw: bool
) -> Receipt:
    _check_reason(reason)
    asked = dict.fromkeys(map(plain_id, [units] if isinstance(units, str | int) else units))
    stored, changed = load_outcomes(connection, ()), 0
    labelled = []
    for unit, row in _positions(connection, asked).items():
        old = stored.get(row, Measurement())
        if old.label is not None and not withdraw:
            labelled.append(repr(unit))
        elif old.reason != reason:
            _store(connection, row, Measurement(reason=reason))
            add_event(connection, "unmeasurable", unit=unit, old=old.label, reason=reason)
            changed += 1
    _refuse("These units have a label", labelled, f"{Message(Code.WITHDRAW)} if it is wrong.")
    return Receipt(changed, len(asked) - changed, 0, load_status(connection).pending)


def reopen(connection: Connection, unit: UnitId) -> None:
    """Make a settled unit of the last wave pending again. Its outcome stays in the history."""
    row = _positions(connection, [unit])[unit]
    query = "SELECT wave = (SELECT max(wave) FROM waves) FROM draws WHERE position = ?"
    if not connection.execute(query, (row,)).fetchone()[0]:
        raise InputError("Only a unit of the last wave can become pending again.")
    if old := load_outcomes(connection, ()).get(row):
        connection.execute("DELETE FROM outcomes WHERE position = ?", (row,))
        add_event(connection, "undo", unit=unit, old=old.label)


def check_gold_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse labels that do not have each gold column exactly once."""
    for name in names:
        if name not in frame.columns:
            raise unknown_name("column", name, frame.columns)
        if list(frame.columns).count(name) > 1:
            raise InputError(f"The labels have more than one column named {name!r}.")


def _labels_in(frame: pd.DataFrame, gold: Sequence[Gold]) -> tuple[dict[UnitId, Label], int]:
    """The frame's labels by unit, and the number of its rows that are blank."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Labels must be a DataFrame indexed by id, not {type(frame).__name__}.")
    check_gold_columns(frame, [column.name for column in gold])
    labels: dict[UnitId, Label] = {}
    invalid, partial, twice, blank = [], [], [], 0
    cells = [frame[column.name].tolist() for column in gold]
    for unit, *values in zip(map(plain_id, frame.index), *cells, strict=True):
        label: Label = {}
        for column, value in zip(gold, values, strict=True):
            try:
                if (cleaned := column.clean(value)) is not None:
                    label[column.name] = cleaned
            except InputError as error:
                invalid.append(f"{unit!r} ({column.name} = {value!r:.60} {error})")
        if invalid:
            continue
        empty = [column.name for column in gold if column.name not in label]
        if len(empty) == len(gold):
            blank += 1
        elif empty:
            partial.append(f"{unit!r} (no {' or '.join(empty)})")
        elif not same_label(labels.setdefault(unit, label), label):
            twice.append(repr(unit))
    _refuse("These units have a value that cannot be a label", invalid, "Correct it or clear it.")
    _refuse("These units are half filled", partial, "Fill in every gold column of a row, or none.")
    _refuse("These units appear twice with different values", twice, "Keep one row for each.")
    return labels, blank


def _positions(connection: Connection, units: Collection[UnitId]) -> dict[UnitId, int]:
    """Each unit's row position. A unit that was not drawn is refused."""
    drawn = drawn_units(connection)
    if strangers := [unit for unit in units if unit not in drawn]:
        ids = get_ids(connection, None)
        known = set(ids.tolist())
        unknown = [repr(unit) for unit in strangers if unit not in known]
        _refuse("These ids are not in the study", unknown, f"Its ids look like {ids[:1].item()!r}.")
        advice = "Only units that were drawn can be used."
        _refuse("These units were not selected", list(map(repr, strangers)), advice)
    return {unit: drawn[unit] for unit in units}


def plain_id(unit: Any) -> UnitId:
    """An id of NumPy's or pandas' as Python's own int or str, in which 7.0 is 7."""
    plain = unit.item() if hasattr(unit, "item") else unit
    if isinstance(plain, bool):
        return str(plain)  # as a dictionary key, True would find unit 1
    return int(plain) if isinstance(plain, float) and plain.is_integer() else plain


def _store(connection: Connection, row: int, outcome: Measurement) -> None:
    label = None if outcome.label is None else to_json(outcome.label)
    values = (row, label, outcome.reason, _checksum(row, label, outcome.reason))
    connection.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?)", values)


def _checksum(row: int, label: str | None, reason: str | None) -> int:
    return zlib.crc32(f"{row}\n{label or ''}\n{reason or ''}".encode())


def _shown(label: Label) -> str:
    return " and ".join(f"{name} = {label_text(value)}" for name, value in label.items())


def _check_reason(reason: str) -> None:
    if not isinstance(reason, str) or not reason.strip():
        raise InputError("Give a reason; it is kept in the study's history.")


def _refuse(
    problem: str, units: Sequence[str], advice: str, error: type[InputError] = InputError
) -> None:
    """Raise an error that lists these units, if there are any."""
    if units:
        count = f" ({len(units)} in all)" if len(units) > 10 else ""
        raise error(f"{problem}: {listed(units, 10)}{count}. {advice} Nothing was recorded.")
