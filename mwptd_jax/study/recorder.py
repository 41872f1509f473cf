"""The way by which labels enter a study: every check, and then the ledger."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listed, warn
from ..files.reading import naming_file
from ..files.round_trip import UnitId, folded, may_be_same
from ..files.sheets import ReturnedFile, ReturnedSheet
from ..files.writing import printed
from ..messages import Code, Message, option
from ..storage import Gold, Ledger, Receipt
from ..storage.changes import Measurement, check_gold_columns, plain_id
from .answers import Answer, Expectation, Proxy, Value, answers_in, held_values, named
from .attribution import Attribution
from .disagreements import OverruledAnswers, SheetReceipt, note_disagreements, store_agreed
from .gold_columns import Levels, checked_levels, keep_words
from .intake import Labels, as_labels
from .plausibility import surprises, undefined_terms
from .review import Reading, Rehearsal, declare_levels, read_column, without_label
from .settings import Settings
from .state import StudyState, as_written

# --------------------------------------------------------------------------------------------------
# Check that labels belong to their ids, by the other columns that came back with them.


class Difference(NamedTuple):
    """A cell that came back with the labels and is not what was sent for its row."""

    row: int
    column: str
    sent: str
    back: str
    is_anothers: bool  # it is what was sent for another row


def differences(
    returned: pd.DataFrame, versions: Sequence[pd.DataFrame], rows: Mapping[int, int]
) -> list[Difference]:
    """The cells of `returned` that are in no version of the drawn rows, such as the verbatim one.

    `rows` maps each row of `returned` that can be compared to its row in `versions`.
    """
    found = []
    for name in compared_columns(returned, versions[0]):
        back, sent = _texts(returned[name]), [_texts(version[name]) for version in versions]
        if not any(sent[0][at] for at in rows.values()):
            continue  # an empty column invites notes
        odd = [
            (row, at)
            for row, at in rows.items()
            if not any(may_be_same(texts[at], back[row]) for texts in sent)
        ]
        anyones = {folded(text) for texts in sent for text in texts} if odd else set()
        found += [
            Difference(row, name, sent[0][at], back[row], folded(back[row]) in anyones)
            for row, at in odd
        ]
    return sorted(found)


def compared_columns(returned: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    """The columns of `table` that came back exactly once."""
    names = list(returned.columns)
    return [name for name in table.columns if names.count(name) == 1]


def _texts(column: pd.Series) -> list[str]:
    is_zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
    return printed(column.dt.tz_convert("UTC") if is_zoned else column)


def are_moved(found: Sequence[Difference]) -> bool:
    """Whether most of the differing cells of some column were sent for other rows."""
    columns = {difference.column for difference in found}
    votes = [[d.is_anothers for d in found if d.column == name] for name in columns]
    return any(2 * sum(column) > len(column) for column in votes)


def describe(found: Sequence[Difference], where: Sequence[str]) -> str:
    """A sentence on how many rows differ, with two examples. `where` names each row."""
    cells = [f"{where[d.row]} has {d.column} = {_excerpts(d.back, d.sent)}" for d in found]
    rows = len({difference.row for difference in found})
    columns = listed(map(repr, dict.fromkeys(difference.column for difference in found)))
    count = "1 row differs" if rows == 1 else f"{rows:,} rows differ"
    return f"{count} from the study's data in {columns}: {'; '.join(cells[:2])}."


def _excerpts(back: str, sent: str) -> str:
    """Both texts, from shortly before they part."""
    pairs = enumerate(zip(back, sent, strict=False))
    start = next((at for at, (a, b) in pairs if a != b), min(len(back), len(sent)))
    start = 0 if start < 40 else start - 20
    first, second = (
        "..." * bool(start) + text[start : start + 50] + "..." * (len(text) > start + 50)
        for text in (back, sent)
    )
    return f"{first!r}, not {second!r}"


def misalignment(found: Sequence[Difference], where: Sequence[str], way_out: str) -> InputError:
    """The error for labels beside other data than their ids'. `way_out` says how to override it."""
    cause = "The labels may be another study's, or those cells were edited."
    if are_moved(found):
        cause = (
            "Some of these values belong to other ids, as when a column is sorted apart from the "
            "rest; undo that. Or the labels may be another study's."
        )
    return InputError(
        f"{describe(found, where)} {cause} If you are sure that each label is beside its own id, "
        f"{way_out}. Nothing was recorded."
    )


# --------------------------------------------------------------------------------------------------
# Take a batch of labels through every check and into the ledger.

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
    """Compare one file's or frame's other columns with the study's data, and refuse or warn."""
    names, units = compared_columns(frame, table), list(map(plain_id, frame.index))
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
    found = differences(frame, versions, rows)
    if found:  # only now is the verbatim text worth reading
        versions.insert(0, as_written(ledger, table[names], np.array(list(drawn.values()))))
        found = differences(frame, versions, rows)
    if not found:
        return
    where = [f"id {unit!r}" for unit in units]
    if sheet is not None:
        where = [f"{place} ({unit})" for place, unit in zip(sheet.places(), where, strict=True)]
    # A program may rework a column on its way to the labels, and the others then vouch for the ids.
    is_vouched_for = sheet is None and {difference.column for difference in found} != set(names)
    if are_moved(found) or not is_vouched_for:
        raise misalignment(found, where, way_out)
    warn(f"{describe(found, where)} Only the labels are stored.")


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
    """Check labels, `store` them and warn of surprises. With `replaces` they supersede old ones.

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
        ledger.log()  # an older format gains its log before these labels enter its history
        attribution = Attribution(ledger, batch.frame.index, batch.sheet, readings, marks)
        seconds = attribution.second_opinions(outcomes, replaces=replaces)

        def store_firsts(labels: pd.DataFrame) -> Receipt:
            return store(labels[~labels.index.isin(seconds)] if seconds else labels)

        receipt: Receipt
        if pooled is None:
            receipt = store_firsts(_as_frame(batch.frame.index, readings))
        else:
            receipt = store_agreed(pooled, readings, marks, outcomes, store_firsts)
            disputed = {each.unit for each in receipt.disagreements}
            marks = {n: [a for a in found if a.unit not in disputed] for n, found in marks.items()}
        ledger.log(attribution.entries(receipt, ledger.outcomes()))
    if seconds:
        warn(
            f"The answers for ids {listed(map(repr, sorted(seconds)), 20)} differ from those on "
            "the page. Both are kept, and the labels stay until the owner's page settles them."
        )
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
    """Warn of cells such as ? or n/a, and say how to declare their rows unmeasurable."""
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


# --------------------------------------------------------------------------------------------------
# The steps above, bound to one study.


class Recorder:
    """Checks and stores the labels of one study."""

    def __init__(self, state: StudyState) -> None:
        self.state = state

    @cached_property
    def proxies(self) -> dict[str, Proxy]:
        """What each gold column's proxy says of the labels to expect."""
        return {name: Proxy(self.state.proxy_of(name)) for name in self.state.settings.expensive}

    def batch(self, labels: Labels) -> Batch:
        """Labels in any form that `record` takes, as a table by id."""
        if isinstance(labels, ReturnedSheet):
            return Batch(labels.cells, labels)
        return Batch(as_labels(labels, self.state.settings.expensive, self.state.id_column))

    def check_ids(self, batch: Batch, way_out: str | None = None) -> None:
        """Refuse labels whose other columns are not those of their ids."""
        table = self.state.table.drop(columns=list(self.state.unstored), errors="ignore")
        way_out = way_out or f"use {option('trust_ids', True)}"
        check_alignment(batch, self.state.ledger, table, way_out)

    def store(
        self, batch: Batch, write: Callable[[pd.DataFrame], Receipt], *, replaces: bool
    ) -> Receipt:
        """Review the labels, and hand those that pass to `write`, a method of the ledger."""
        ledger, settings = self.state.ledger, self.state.settings
        reviewed = partial(
            store_reviewed, batch, ledger, settings, self.proxies, self._rehearse, replaces=replaces
        )
        if batch.sheet is None:
            return reviewed(write)
        guarded = OverruledAnswers(ledger, batch.sheet, write, replaces=replaces)
        with ledger.atomically() if batch.sheet.has_several_sources else nullcontext():
            receipt = reviewed(guarded)
            if isinstance(receipt, SheetReceipt):
                note_disagreements(ledger, receipt.disagreements)
        if guarded.passed_over:
            warn(guarded.warning())
        return receipt

    def declare_levels(self, levels: Levels) -> None:
        """Set the levels, and keep their words for sheets to offer where 1 and 0 are stored."""
        ledger, settings = self.state.ledger, self.state.settings
        levels = checked_levels(levels, settings.roles)
        with ledger.atomically():
            declare_levels(ledger, settings, levels, self._rehearse)
            for gold in ledger.current_gold():
                if gold.name in levels:
                    keep_words(ledger, gold, self.state.proxy_of(gold.name), levels[gold.name])

    def _rehearse(self, gold: Gold, values: Sequence[Value]) -> None:
        from .opening import rehearse_labels  # JAX, which only new kinds of label need

        state = self.state
        rehearse_labels(state.settings, state.table, state.ledger.current_gold(), gold, values)
