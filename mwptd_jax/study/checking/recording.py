"""Take a batch of labels through every check and into the ledger."""

import shlex
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import listed, warn
from ...files.ids import UnitId
from ...files.reading import naming_file
from ...files.returned import ReturnedFile, ReturnedSheet
from ...messages import Code, Message
from ...storage import Gold, Ledger, Receipt
from ...storage.outcomes import Measurement, check_gold_columns, plain_id
from ..settings import Settings
from ..verbatim import as_written
from . import alignment
from .agreement import store_agreed
from .answers import Answer, answers_in, named
from .expectations import Expectation, Proxy, held_values
from .review import Reading, Rehearsal, read_column, without_label
from .surprises import surprises, undefined_terms

MOST_NAMED = 50  # ids in a line that is to be typed


@dataclass(frozen=True)
class Batch:
    """Labels indexed by unit id, with any other columns, and the files that they came from."""

    frame: pd.DataFrame
    sheet: ReturnedSheet | None = None


def check_alignment(batch: Batch, ledger: Ledger, table: pd.DataFrame, way_out: str) -> None:
    """Refuse labels whose other columns are not those of their ids. `table` is the cheap one."""
    if batch.sheet is None:
        _check_alignment(batch.frame, None, ledger, table, way_out)
        return
    for file in batch.sheet.files:
        with naming_file(file.path) if len(batch.sheet.files) > 1 else nullcontext():
            _check_alignment(file.cells, file, ledger, table, way_out)


def _check_alignment(
    frame: pd.DataFrame,
    sheet: ReturnedFile | None,
    ledger: Ledger,
    table: pd.DataFrame,
    way_out: str,
) -> None:
    names, units = alignment.compared_columns(frame, table), list(map(plain_id, frame.index))
    if not names:
        gold = {column.name for column in ledger.gold}
        if sheet is not None and len(strange := frame.columns.difference(gold)) > 1:
            warn(
                f"None of the columns {listed(map(repr, strange))} of {sheet.path} is this "
                "study's, so they could not be compared. Check that the sheet belongs to it."
            )
        return
    drawn = ledger.drawn()
    order = {unit: at for at, unit in enumerate(drawn)}
    rows = {row: order[unit] for row, unit in enumerate(units) if unit in order}
    versions = [table.iloc[list(drawn.values())][names]]
    found = alignment.differences(frame, versions, rows)
    if found:  # only now is the verbatim text worth reading
        versions.insert(0, as_written(ledger, table[names], np.array(list(drawn.values()))))
        found = alignment.differences(frame, versions, rows)
    if not found:
        return
    where = [f"id {unit!r}" for unit in units]
    if sheet is not None:
        where = [f"{place} ({unit})" for place, unit in zip(sheet.places(), where, strict=True)]
    # A program may rework a column on its way to the labels, and the others then vouch for the ids.
    is_vouched_for = sheet is None and {difference.column for difference in found} != set(names)
    if alignment.are_moved(found) or not is_vouched_for:
        raise alignment.misalignment(found, where, way_out)
    warn(f"{alignment.describe(found, where)} Only the labels are stored.")


def store_reviewed(
    batch: Batch,
    ledger: Ledger,
    settings: Settings,
    proxies: Mapping[str, Proxy],
    rehearse: Rehearsal,
    store: Callable[[pd.DataFrame], Receipt],
    *,
    replaces: bool,
) -> Receipt:
    """`store` gets the labels once they pass. With `replaces`, they supersede those held.

    Labels from several people are read as one batch, and `store` gets those that they agree on.
    """
    pooled = batch.sheet if batch.sheet and batch.sheet.has_several_sources else None
    # A row that is given twice may turn out to be disputed, and then its old label stays.
    repeated = set(batch.frame.index[batch.frame.index.duplicated()]) if pooled else set()
    check_gold_columns(batch.frame, settings.expensive)
    with ledger.atomically():  # or two writers could settle a column's kind in two ways
        outcomes, columns = ledger.outcomes(), ledger.current_gold()

        def expecting(gold: Gold, without: set[UnitId]) -> Expectation:
            labels = (each.label for unit, each in outcomes.items() if unit not in without)
            held = held_values(gold, labels)
            return Expectation(gold, proxies[gold.name], held, settings.need_of(gold.name))

        answers = {
            gold: answers_in(batch.frame, gold, settings.need_of(gold.name), batch.sheet)
            for gold in columns
        }
        missing = batch.sheet.missing if batch.sheet else None
        marks = {
            gold.name: without_label(expecting(gold, set()), found, missing)
            for gold, found in answers.items()
        }
        skipped = {answer.row for found in marks.values() for answer in found}
        readings = []
        for gold, found in answers.items():
            kept = [answer for answer in found if answer.row not in skipped]
            replaced = {answer.unit for answer in kept} - repeated if replaces else set()
            expected = expecting(gold, replaced)
            readings.append(read_column(expected, kept, rehearse))
            if readings[-1].expected.gold != gold:
                ledger.amend_gold(readings[-1].expected.gold)
        receipt: Receipt
        if pooled is None:
            receipt = store(_as_frame(batch.frame.index, readings))
        else:
            receipt = store_agreed(pooled, readings, marks, outcomes, store)
            disputed = {each.unit for each in receipt.disagreements}
            marks = {n: [a for a in found if a.unit not in disputed] for n, found in marks.items()}
    changed = {change.unit for change in receipt.changes}
    for reading in readings:
        new = {answer: value for answer, value in reading.scalars.items() if answer.unit in changed}
        undefined = undefined_terms(
            settings.model.get("formula", ""), reading.expected.gold.name, new
        )
        for text in undefined or surprises(reading.expected, new):
            warn(text)
    for name, found in marks.items():
        _warn_of_marks(name, found, outcomes)
    return receipt


def _as_frame(index: pd.Index, readings: list[Reading]) -> pd.DataFrame:
    columns = {}
    for expected, values in readings:
        columns[expected.gold.name] = cells = np.full(len(index), None)
        for answer, value in values.items():
            cells[answer.row] = value
    return pd.DataFrame(columns, index=index, dtype=object)


def _warn_of_marks(name: str, marks: list[Answer], outcomes: Mapping[UnitId, Measurement]) -> None:
    pending = [answer for answer in marks if answer.unit not in outcomes]
    labelled = [answer for answer in marks if outcomes.get(answer.unit, Measurement()).label]
    for found, fate, code in (
        (pending, "still pending", Code.DECLARE_UNMEASURABLE),
        (labelled, "unchanged", Code.WITHDRAW_UNMEASURABLE),
    ):
        if found:
            units = [answer.unit for answer in found]
            words = shlex.join(map(str, units[:MOST_NAMED]))
            advice = Message(code, ids=listed(map(repr, units), MOST_NAMED), words=words)
            warn(
                f"Column {name!r} has {named(found)} in place of a label. Those rows are "
                f"{fate}. If they cannot be labelled, use {advice}."
            )
