"""Read a batch of labels, or new levels, in the light of the study before anything is stored."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ..errors import InputError
from ..files.numbers import parse_truths
from ..storage import Gold, Ledger
from ..storage.records import Kind, label_text
from .answers import Answer, Expectation, Value, named, says_no_label, truth_of
from .gold_columns import Levels, as_logit_outcome, as_numbers, with_levels
from .plausibility import DELIBERATE, declaring_levels, refuse_impossible
from .settings import Settings

_AMOUNT = re.compile(r"([$€£¥]?) ?[-+]?\d[\d.,]* ?(.*)")  # its unit is before or after it

# Raises InputError if the study could not finish with labels like these in this column.
Rehearsal = Callable[[Gold, Sequence[Value]], None]


class Reading(NamedTuple):
    """One gold column of a batch: what it now is, and its labels as they are to be stored."""

    expected: Expectation
    values: dict[Answer, object]

    @property
    def scalars(self) -> dict[Answer, Value]:
        """The single numbers and texts. The ledger itself checks vectors and anything else."""
        return {a: value for a, value in self.values.items() if isinstance(value, str | float)}


def without_label(
    expected: Expectation, answers: list[Answer], missing: Sequence[str] | None
) -> list[Answer]:
    """The answers, such as ? and n/a, which say that no label could be given."""
    if missing is not None:
        return [answer for answer in answers if answer.text in missing]
    is_two_valued = expected.two_valued_because is not None
    kind = "number" if is_two_valued else expected.gold.kind
    # A judge's "NA" may be a category, but neither its "?" nor anything beside yes and no is.
    words = {*(expected.gold.levels or expected.held)}
    words |= set() if is_two_valued else expected.words - {"?"}
    return [a for a in answers if says_no_label(a.text, kind) and a.text not in words]


def read_column(expected: Expectation, answers: list[Answer], rehearse: Rehearsal) -> Reading:
    """Read and check a column's answers. The first labels settle if it holds numbers or text."""
    gold = expected.gold
    is_open = answers and not expected.held and gold.levels is None and not gold.shape
    kind = _kind_shown(expected, answers) if is_open else gold.kind
    if kind == gold.kind:
        return read_in_its_kind(expected, answers)
    if kind == "text":
        _refuse_numbers_with_a_unit(gold.name, answers)
    other = replace(expected, gold=replace(gold, kind=kind, seen=(), ordered=False))
    if not (kind == "text" and expected.needs_numbers):
        reading = read_in_its_kind(other, answers)
        with suppress(InputError):
            rehearse(other.gold, [v for v in reading.scalars.values() if _kind_of(v) == kind])
            return reading
    if kind == "number" or any(answer.truth is not None for answer in answers):
        return read_in_its_kind(expected, answers)  # digits can be categories, and pass can be 1
    if expected.two_valued_because and len(answers) < DELIBERATE:
        return read_in_its_kind(
            expected, answers
        )  # which names a slip such as "yse" for what it is
    need = "needs numbers there. Write the labels as numbers, such as 1 and 0"
    if expected.need.kind == "number or class":
        need += f". Or, for the share of each word, {declaring_levels(gold.name)}"
    elif expected.need.kind == "class":
        need = (
            "cannot take them without their levels. From the lowest to the highest if they have "
            f"an order, {declaring_levels(gold.name)}"
        )
    raise InputError(
        f"Column {gold.name!r} has words, such as {named(answers[:3])}, but this study's model "
        f"or target {need}. Nothing was recorded."
    )


def _refuse_numbers_with_a_unit(name: str, answers: list[Answer]) -> None:
    """Refuse labels such as 5 cm or $5, which would turn a slope into many categories."""
    by_unit: dict[tuple[str, ...], list[Answer]] = defaultdict(list)
    for answer in answers:
        if amount := _AMOUNT.fullmatch(answer.text):
            by_unit[amount.groups()].append(answer)
    amounts = max(by_unit.values(), key=len, default=[])
    if 2 * len(amounts) > len(answers) and len({answer.text for answer in amounts}) > 1:
        raise InputError(
            f"Column {name!r} has amounts that are not plain numbers, such as "
            f"{named(amounts[:3])}. Write each number alone, as in 1234.5. If they are categories, "
            f"{declaring_levels(name)}. Nothing was recorded."
        )


def _kind_shown(expected: Expectation, answers: list[Answer]) -> Kind:
    """Whether a column's first answers show it to hold numbers or text."""
    numbers = sum(answer.number is not None for answer in answers)
    if expected.gold.kind == "number":
        # In a sheet, yes and no are 1 and 0, as they are in a data file.
        numbers += sum(a.number is None and not a.is_string and _is_plain_truth(a) for a in answers)
        words = sum(a.number is None and isinstance(a.cell, str) for a in answers)
        is_worded = words + sum(a.number is not None for a in answers) == len(answers)
        return "text" if is_worded and 2 * numbers < len(answers) else "number"
    are_categories = all(answer.text in expected.words for answer in answers) and (
        numbers < len(answers) or answers[0].is_string
    )
    if are_categories or expected.proxy.is_numbered_text or 2 * numbers <= len(answers):
        return "text"
    return "number"


def _is_plain_truth(answer: Answer) -> bool:
    return parse_truths([answer.text], letters=True) is not None


def read_in_its_kind(expected: Expectation, answers: list[Answer]) -> Reading:
    """Read and check a column's answers as the numbers or the text that it is taken to hold."""
    as_kind = _as_text if expected.gold.kind == "text" else _as_numbers
    reading = Reading(expected, as_kind(expected, answers))
    refuse_impossible(expected, reading.scalars)
    return reading


def _as_numbers(expected: Expectation, answers: list[Answer]) -> dict[Answer, object]:
    """Each answer as a number. A word is left to be refused, but for yes or no among 0 and 1."""
    numbers = [a.number for a in answers if isinstance(a.number, float)]
    takes_truths = bool(expected.two_valued_because or expected.gold.levels) or all(
        value in (0, 1) for value in (*numbers, *expected.held)
    )
    values: dict[Answer, object] = {}
    for answer in answers:
        truth = answer.truth if takes_truths else None
        known = answer.number if answer.number is not None else truth
        values[answer] = answer.text if known is None else known
    return values


def _as_text(expected: Expectation, answers: list[Answer]) -> dict[Answer, object]:
    """Each answer as text in its known spelling. A fraction or a vector is left to be refused."""
    known = expected.words
    by_form = {_form(word): word for word in sorted(known)}
    texts: dict[Answer, str] = {}
    for answer in answers:
        exact = str(answer.cell) if answer.is_string and answer.cell in known else answer.text
        composed = unicodedata.normalize("NFC", answer.text)
        texts[answer] = exact if exact in known else by_form.get(_form(composed), composed)
    spelling = _yes_and_no(expected, list(texts.values()))
    fixed = set(expected.gold.levels or expected.held)
    values = {a: t if t in fixed else spelling.get(a.truth, t) for a, t in texts.items()}
    return {a: value if _may_be_text(a) else a.cell for a, value in values.items()}


def _form(word: str) -> str | float:
    """What survives a spreadsheet: the category "07" comes back as 7, or as 7.0."""
    text = unicodedata.normalize("NFC", word).strip()
    return float(text) if re.fullmatch(r"[0-9]{1,15}(\.0)?", text) else text


def _yes_and_no(expected: Expectation, texts: list[str]) -> dict[float | None, Value]:
    """Where only yes and no are in use, the one spelling of each, for "Yes", "TRUE" and 1 alike."""
    levels, known = expected.gold.levels, expected.words
    if levels:  # "F" among grades is not "false"
        words = levels if set(map(truth_of, levels)) == {0, 1} else ()
    elif expected.two_valued_because:
        in_use = expected.held or [text for text in texts if text in known]
        words = (*in_use, *sorted(known if in_use else ()), *texts)
    else:
        in_use = sorted(set(map(str, expected.held)))
        words = tuple(in_use) if len(in_use) == 2 and set(map(truth_of, in_use)) == {0, 1} else ()
    return {truth_of(word): word for word in reversed(words) if truth_of(word) is not None}


def _may_be_text(answer: Answer) -> bool:
    is_whole = isinstance(answer.number, float) and answer.number.is_integer()
    return is_whole or isinstance(answer.cell, str)


def _kind_of(value: Value) -> Kind:
    return "text" if isinstance(value, str) else "number"


# --------------------------------------------------------------------------------------------------
# Change the values that a gold column may take, in a study that is under way.


def declare_levels(ledger: Ledger, settings: Settings, levels: Levels, rehearse: Rehearsal) -> None:
    """Amend the gold columns' levels, unless they leave out a label or the model fails on them."""
    with ledger.atomically():
        labels = {unit: each.label for unit, each in ledger.outcomes().items() if each.label}
        for old in ledger.current_gold():
            new = with_levels(old, levels[old.name]) if old.name in levels else old
            if (new.levels, new.unrestricted) == (old.levels, old.unrestricted):
                continue
            if old.shape:
                raise InputError(f"The vector {old.name!r} cannot have levels.")
            if settings.need_of(old.name).kind == "two classes":
                new = as_logit_outcome(new)
            if new.levels is not None:
                new = _workable(new, rehearse)
            held = {unit: new.restated(label[old.name]) for unit, label in labels.items()}
            outside = [
                f"{label_text(value)} for id {unit!r}"
                for unit, value in held.items()
                if new.levels is not None and value not in new.levels
            ]
            if outside:
                raise InputError(
                    f"The levels of {old.name!r} leave out labels that it has: {named(outside)}. "
                    "Add those values, or correct the labels first. Nothing was changed."
                )
            if new != old:
                ledger.amend_gold(new)


def _workable(gold: Gold, rehearse: Rehearsal) -> Gold:
    """The column as declared, or with pass and fail as 1 and 0 if the model needs numbers."""
    errors = []
    for candidate in dict.fromkeys([gold, as_numbers(gold)]):
        try:
            rehearse(candidate, ())
        except InputError as error:
            errors.append(error)
        else:
            return candidate
    raise InputError(
        f"The study could not finish with these levels of {gold.name!r}, so nothing was changed. "
        f"Tried on made-up labels: {errors[0]}"
    )
