"""A study's sheets on their way to those who label, and back. Nothing here imports JAX."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from .arguments import FilePath
from .errors import InputError, MwptdWarning, warn
from .files import Question, write_sheet
from .files.formats import format_of
from .files.label_studio import config_path
from .files.request import FormatOptions, answer_text
from .files.round_trip import UnitId
from .files.sheets import read_returned
from .storage.changes import ConflictError
from .study import StudyLabels
from .study.answers import (
    ESTABLISHED,
    FEW_VALUES,
    MOST_STEPS,
    Expectation,
    Proxy,
    Value,
    held_values,
    says_no_label,
    truth_of,
)
from .study.disagreements import Disagreement, SheetReceipt
from .study.gold_columns import Levels, Words, in_words, words_for
from .study.intake import unused_name
from .study.state import as_written
from .study.team import Team

__all__ = [
    "Disagreement",
    "SentSheet",
    "SheetReceipt",
    "Team",
    "record_sheets",
    "write_disagreements",
    "write_sheets",
]


# --------------------------------------------------------------------------------------------------
# The answers to offer for each gold column, from what the study knows of it.


def questions_of(study: StudyLabels) -> list[Question]:
    """Each gold column, with its declared levels or else the few values that are known."""
    labels = [each.label for each in study.ledger.outcomes().values() if each.label]
    questions, words = [], words_of(study)
    for gold in study.ledger.current_gold():
        if gold.shape:
            questions.append(Question(gold.name, "vector"))
        elif gold.levels is not None and words[gold.name]:
            choices = tuple(words[gold.name][float(level)] for level in gold.levels)
            questions.append(Question(gold.name, "text", choices, is_closed=True))
        elif gold.levels is not None:
            questions.append(Question(gold.name, gold.kind, gold.levels, is_closed=True))
        else:
            proxy, held = Proxy(study.proxy_of(gold.name)), held_values(gold, labels)
            expected = Expectation(gold, proxy, held, study.settings.need_of(gold.name))
            known = _known_words(expected) if gold.kind == "text" else _known_numbers(expected)
            kind = gold.kind
            if words[gold.name] and set(known) == {0, 1}:
                kind, known = "text", tuple(words[gold.name].values())
            questions.append(Question(gold.name, kind, known if len(known) > 1 else ()))
    return questions


def words_of(study: StudyLabels) -> dict[str, Words]:
    """For each gold column, the user's words for 1 and 0, if there are any."""
    columns = study.ledger.current_gold()
    return {gold.name: words_for(study.ledger, gold, study.proxy_of(gold.name)) for gold in columns}


def _known_words(expected: Expectation) -> tuple[Value, ...]:
    """The words to offer for a text column with no declared levels; none if they are many."""
    own = [*expected.gold.seen, *sorted(set(map(str, expected.held)))]
    guessed = sorted(word for word in expected.proxy.words if not says_no_label(word, "text"))
    if expected.two_valued_because:
        # One spelling each of yes and no, and not a judge's "unsure".
        has_truths = set(map(truth_of, [*own, *guessed])) >= {0, 1}
        if has_truths and None not in map(truth_of, own):
            spelling = {truth_of(word): word for word in reversed([*own, *guessed])}
            return spelling[1], spelling[0]
        guessed = guessed if len(set(own)) < 2 else []
    elif len(expected.held) >= ESTABLISHED and set(own).isdisjoint(guessed):
        guessed = []  # the labels have words of their own
    words = tuple(dict.fromkeys([*expected.gold.seen, *sorted({*map(str, own), *guessed})]))
    return words if len(words) <= FEW_VALUES else ()


def _known_numbers(expected: Expectation) -> tuple[Value, ...]:
    """The numbers to offer for a column with no declared levels; none for a measurement."""
    own = {*expected.gold.seen, *expected.held}
    if expected.two_valued_because:
        return _if_few({0.0, 1.0, *expected.only_numbers, *expected.proxy.classes, *own})
    if expected.gold.unrestricted or expected.need.is_count:
        return ()
    # Whole numbers in a short unbroken run are a rating scale. Any others are measurements.
    steps = _if_few({*own, *expected.proxy.numbers[: MOST_STEPS + 1].tolist()})
    if not _is_scale(steps) and (expected.gold.seen or len(expected.held) >= ESTABLISHED):
        steps = _if_few(own)
    return steps if _is_scale(steps) else ()


def _if_few(values: Iterable[Value]) -> tuple[float, ...]:
    numbers = sorted(value for value in values if isinstance(value, float))
    return tuple(numbers) if len(numbers) <= MOST_STEPS else ()


def _is_scale(steps: tuple[float, ...]) -> bool:
    """Whether the numbers are an unbroken run of whole ones, as a rating's are."""
    return bool(steps) and steps == tuple(range(int(steps[0]), int(steps[0]) + len(steps)))


# --------------------------------------------------------------------------------------------------
# Write the pending rows for one person, or for several.


@dataclass(frozen=True)
class SentSheet:
    """A sheet for one person.

    Attributes:
        path: The file.
        person: Whose sheet it is, or None if the wave is not split.
        ids: The ids of its rows.
        shared: The ids that another person has too.
        config: The labelling configuration, if the sheet is for Label Studio.
        kept: The file was there already with labels in it, and was left as it is.
    """

    path: Path
    person: str | None
    ids: tuple[UnitId, ...]
    shared: tuple[UnitId, ...] = ()
    config: Path | None = None
    kept: bool = False


def write_sheets(
    study: StudyLabels,
    path: FilePath,
    *,
    split: int | Sequence[str] | Team | None = None,
    twice: float = 0.0,
) -> list[SentSheet]:
    """Write the rows to label, with empty gold columns. A `Study` draws a wave if none is pending.

    Cells are as the data file wrote them, and hidden columns are left out. A sheet that has been
    filled in is never overwritten. The list is empty if no row is left to label.

    Args:
        study: The study whose pending rows are to be labelled.
        path: Its extension names the format. `.xlsx` has dropdowns, and `.json` is Label Studio's
            tasks, with their configuration in a `.xml` file beside it.
        split: The number of people, their names, or `study.team`. `wave.xlsx` becomes
            `wave-part1.xlsx` or `wave-NAME.xlsx`. Asking again in the same way gives each what is
            left of the same rows. The study remembers the names as its team.
        twice: The share of rows, or of clusters, that goes to two people.

    Returns:
        The sheet of each person who has rows left to label.

    Dropdowns:
        Declared levels are offered in their order, and any other answer is stopped. Without them, a
        dropdown offers the two words of a yes-or-no column, or up to 50 words or a run of up to 11
        whole numbers from the labels, the data or the proxy. Another answer then brings only a
        warning. A list that is long, or has commas, quotes or fractions, is kept on the hidden
        worksheet `mwptd_choices`.

    Several people:
        Rows are dealt at random by the study's seed, and a cluster stays whole. Loads differ by at
        most one row, or by the largest cluster. The share `twice` is rounded up. A shared row stays
        on the sheet of anyone who has work left, and a person's sheet that has labels in it is left
        as it is.

    Label Studio:
        Each person gets a pair of files, for a project of their own. A configuration that you have
        edited is never overwritten. The id is the key `mwptd_id`, because flat exports put the
        task's number under `id`. A name that is no plain identifier, or that Label Studio reserves,
        gains a checksum.

        A column of image or audio addresses gets a player. A gold column with a dropdown gets
        choices, with a box for another answer unless levels are declared. Any other gets a text
        box, because in version 1.23, typing 1234.05 into the `Number` control gives 12345.

    Files:
        A CSV sheet with non-ASCII text starts with a byte-order mark, for Excel. In CSV and TSV, an
        apostrophe guards text that a spreadsheet would run as a formula. A file counts as filled in
        if it has a label, an added column or an added worksheet. Excel shows about 27 lines of a
        cell, and the rest in the formula bar.
    """
    path, team = Path(path), split if isinstance(split, Team) else Team.of(split, twice)
    if isinstance(split, Team) and twice:
        team = Team.named(split.people, twice)
    is_tasks = format_of(path, also="json") == "json"
    if draw := getattr(study, "next_wave", None):
        draw()
    parts = list(_parts(study, team)) if team else [(None, study.sheet(), ())]
    questions, drawn, sent = questions_of(study), study.ledger.drawn(), []
    for person, rows, shared in parts:
        if not len(rows):
            continue
        own = path.with_stem(f"{path.stem}-{person}") if person else path
        kept = person is not None and _is_under_way(study, own, rows.index)
        if not kept:
            write_sheet(
                rows,
                own,
                id_column=study.id_column,
                gold=study.settings.expensive,
                known_ids=drawn,
                hidden=study.hidden,
                questions=questions,
            )
        ids, config = tuple(rows.index.tolist()), config_path(own) if is_tasks else None
        sent.append(SentSheet(own, person, ids, shared=shared, config=config, kept=kept))
    # A mere number of people does not replace names, whose links may be in use.
    if team and sent and (study.team is None or not isinstance(split, int)):
        study.set_team(team.people, team.twice)
    return sent


def _parts(
    study: StudyLabels, team: Team
) -> Iterator[tuple[str | None, pd.DataFrame, tuple[UnitId, ...]]]:
    """Each person who has work left, with their rows and the ids that they share.

    The whole wave is dealt each time, so that what has come back moves no other row.
    """
    snapshot = study.ledger.snapshot()
    if not len(snapshot.pending):
        return
    wave, table = snapshot.waves[-1], snapshot.table.drop(columns=study.hidden)
    drawn = np.sort(wave.drawn)
    takers = team.deal(wave, snapshot, study.settings)
    is_pending = np.isin(drawn, snapshot.pending)
    # A sheet's name need not say who labelled a shared row, so it stays with whoever has work left.
    is_shared = np.array([len(people) > 1 for people in takers])
    is_shared &= ~np.isin(drawn, list(snapshot.unmeasurable))
    for person in team.people:
        is_own = np.array([person in people for people in takers])
        if (is_own & is_pending).any():
            rows = as_written(study.ledger, table, drawn[is_own & (is_pending | is_shared)])
            yield person, rows, tuple(table.index[drawn[is_own & is_shared]].tolist())


def _is_under_way(study: StudyLabels, path: Path, ids: pd.Index) -> bool:
    """Whether the file is this person's sheet with labels in it, which must not hold up others."""
    if not path.exists():
        return False
    gold, drawn = study.settings.expensive, study.ledger.drawn()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MwptdWarning)
            cells = read_returned(path, id_column=study.id_column, gold=gold, known_ids=drawn).cells
    except InputError:
        return False
    due = study.ledger.pending().keys() & set(ids)
    return bool(cells.notna().any(axis=None)) and due <= set(cells.index)


# --------------------------------------------------------------------------------------------------
# Record the sheets that came back, and send out again the rows that they disagree on.


def record_sheets(
    study: StudyLabels,
    paths: FilePath | Sequence[FilePath],
    *,
    correct: str | None = None,
    levels: Levels | None = None,
    trust_ids: bool = False,
    **reading: Unpack[FormatOptions],
) -> SheetReceipt:
    """Record one or more sheets or exports of Label Studio, as one change.

    Each passes the checks of `Study.record`, and a fault in any refuses them all. A row on which
    people differ is left as it was, and listed in the receipt's `disagreements`; every other row
    is recorded.

    Args:
        study: The study that sent the sheets out.
        paths: One file or several, in any mix of formats.
        correct: A reason, which lets the sheets replace recorded labels.
        levels: Levels to declare in the same change, as by `Study.declare_levels`.
        trust_ids: Take sheets whose other columns differ from what was sent.
        **reading: `encoding`, `delimiter`, `decimal`, `sheet`, `header_line` and `missing`, as
            for `files.read_table`.

    Returns:
        What was stored, and the disagreements.

    Overlapping sheets:
        A label and a blank agree, and so do `Yes` and `1`. A label and `?` do not. A sheet that is
        recorded alone gives its shared rows their labels, so record such sheets together.

        A person's sheet still holds an answer that lost a dispute. If it is recorded again, that
        answer is passed over with a warning. So is a label that was corrected or withdrawn since,
        if the sheet also makes a new change. To go back to such an answer, record it from a sheet
        with no other rows, from the sheet of disagreements, or from two sheets that agree on it.

    Other columns:
        Their comparison with the study's data allows for what spreadsheets do: rounding, other
        number and date formats, `TRUE` for `yes`, changed case, spaces and quotes, a wrong code
        page, cut text, and error values such as `#NAME?`. Rows may be reordered, cells cleared, and
        columns added or deleted. A sheet with only ids and labels cannot be compared.

    Label Studio:
        An export may be JSON, JSON-MIN, CSV or TSV. If the study's ids are named `id`, the flat
        kinds need `mwptd_id`, as `id` may be the task's number. A choice, a number, a rating or a
        text is a label. Several answers to one question, or a marked region, are refused. Being
        marked as ground truth settles no dispute.
    """
    gold = study.settings.expensive
    sheet = read_returned(
        paths,
        id_column=study.id_column,
        gold=gold,
        known_ids=study.ledger.drawn(),
        optional=study.ledger.column_names,
        **reading,
    )
    for file in sheet.files:
        if file.cells[gold].isna().all(axis=None):
            warn(f"{file.path} has no label filled in. Was it saved?")
    try:
        # A refused sheet leaves the levels as they were.
        with study.ledger.atomically() if levels else nullcontext():
            if levels:
                study.declare_levels(levels)
            if correct is None:
                stored = study.record(sheet, trust_ids=trust_ids)
            else:
                stored = study.correct(sheet, correct, add_new=True, trust_ids=trust_ids)
    except ConflictError as error:
        raise InputError(
            f"{error} If the recorded label is from another person's sheet, record the sheets "
            "together to list their disagreements."
        ) from None
    receipt = stored if isinstance(stored, SheetReceipt) else SheetReceipt(**vars(stored))
    if receipt.disagreements:
        warn(
            f"There are disagreements on {len(receipt.agreed):,} of the {receipt.compared:,} rows "
            "that were labelled more than once. Those rows were left as they were."
        )
    return receipt


def write_disagreements(study: StudyLabels, receipt: SheetReceipt, path: FilePath) -> None:
    """Write a sheet of the disputed rows with everyone's answers, to be filled in and recorded.

    Gold cells on which everyone agreed are filled in already.

    Args:
        study: The study that the sheets were recorded in.
        receipt: What `record_sheets` returned.
        path: The file to write. Its extension names the format.
    """
    if not receipt.disagreements:
        raise InputError("The sheets have no disagreement to write.")
    drawn, gold = study.ledger.drawn(), study.settings.expensive
    table = study.ledger.snapshot().table
    positions = np.array([drawn[unit] for unit in receipt.agreed])
    rows = as_written(study.ledger, table.drop(columns=study.hidden), positions)
    answers: dict[str, dict[object, str]] = {}
    words = words_of(study)
    for each in receipt.disagreements:
        held = {} if each.recorded is None else {"recorded": each.recorded}
        for source, value in (each.values | held).items():
            name = unused_name(f"{each.column}: {source}", [*table.columns, *gold])
            answers.setdefault(name, {})[each.unit] = answer_text(
                in_words(value, words[each.column])
            )
    rows = rows.copy()  # into few blocks, or pandas may warn as columns are added
    for name in sorted(answers):
        rows[name] = [answers[name].get(unit) for unit in receipt.agreed]
    agreed = [
        {name: in_words(value, words[name]) for name, value in cells.items()}
        for cells in receipt.agreed.values()
    ]
    write_sheet(
        rows,
        path,
        id_column=study.id_column,
        gold=gold,
        known_ids=drawn,
        hidden=study.hidden,
        questions=questions_of(study),
        filled=pd.DataFrame(agreed, index=rows.index),
    )
