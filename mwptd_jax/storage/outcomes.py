"""What became of each drawn unit: a label, or a reason why it cannot have one."""

import json
import zlib
from collections.abc import Collection, Iterable, Sequence
from sqlite3 import Connection
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, listed, unknown_name
from ..files.ids import UnitId
from ..messages import Code, Message
from . import history
from .columns import get_ids
from .database import DamageError
from .gold import Gold, Label, label_text, same_label
from .parts import decoding, to_json
from .records import Change, Receipt
from .waves import drawn_units, status


class ConflictError(InputError):
    """A unit already has another label."""


class Measurement(NamedTuple):
    """A unit's label, or the reason why it has none."""

    label: Label | None = None
    reason: str | None = None


def load(connection: Connection, gold: Sequence[Gold]) -> dict[int, Measurement]:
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


def record(connection: Connection, gold: Sequence[Gold], frame: pd.DataFrame) -> Receipt:
    labels, blank = _labels_in(frame, gold)
    stored, changes = load(connection, gold), []
    conflicts = []
    for unit, row in _positions(connection, labels).items():
        old, label = stored.get(row, Measurement()).label, labels[unit]
        if old is None:
            _store(connection, row, Measurement(label))
            history.append(connection, "label", unit=unit, new=label)
            changes.append(Change(unit, None, label))
        elif not same_label(old, label):
            conflicts.append(f"{unit!r} (recorded {_shown(old)}, now {_shown(label)})")
    advice = f"{Message(Code.MAKE_CORRECTION)}."
    _refuse("These units already have another label", conflicts, advice, ConflictError)
    return _receipt(connection, changes, len(frame), blank)


def correct(
    connection: Connection, gold: Sequence[Gold], frame: pd.DataFrame, reason: str, add_new: bool
) -> Receipt:
    _check_reason(reason)
    labels, blank = _labels_in(frame, gold)
    stored, changes = load(connection, gold), []
    unlabelled = []
    for unit, row in _positions(connection, labels).items():
        old, label = stored.get(row, Measurement()).label, labels[unit]
        if old is None and not add_new:
            unlabelled.append(repr(unit))
        elif old is None or not same_label(old, label):
            _store(connection, row, Measurement(label))
            action, why = ("label", None) if old is None else ("correction", reason)
            history.append(connection, action, unit=unit, old=old, new=label, reason=why)
            changes.append(Change(unit, old, label))
    _refuse("These units have no label to correct", unlabelled, "Record them instead.")
    return _receipt(connection, changes, len(frame), blank)


def _receipt(connection: Connection, changes: list[Change], rows: int, blank: int) -> Receipt:
    repeated = rows - blank - len(changes)
    return Receipt(len(changes), repeated, blank, status(connection).pending, tuple(changes))


def declare_unmeasurable(
    connection: Connection, units: Iterable[UnitId], reason: str, withdraw: bool
) -> Receipt:
    _check_reason(reason)
    asked = dict.fromkeys(map(plain_id, [units] if isinstance(units, str | int) else units))
    stored, changed = load(connection, ()), 0
    labelled = []
    for unit, row in _positions(connection, asked).items():
        old = stored.get(row, Measurement())
        if old.label is not None and not withdraw:
            labelled.append(repr(unit))
        elif old.reason != reason:
            _store(connection, row, Measurement(reason=reason))
            history.append(connection, "unmeasurable", unit=unit, old=old.label, reason=reason)
            changed += 1
    _refuse("These units have a label", labelled, f"{Message(Code.WITHDRAW)} if it is wrong.")
    return Receipt(changed, len(asked) - changed, 0, status(connection).pending)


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
    if units:
        count = f" ({len(units)} in all)" if len(units) > 10 else ""
        raise error(f"{problem}: {listed(units, 10)}{count}. {advice} Nothing was recorded.")
