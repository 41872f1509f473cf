"""Read a batch of labels in the light of the study, before any of it is stored."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..errors import InputError
from ..files.numbers import parse_truths
from ..storage import Gold
from .answers import Answer, Value, named, says_no_label, truth_of
from .expectations import Expectation
from .impossible import refuse_impossible

# Raises InputError if the study could not finish with labels like these in this column.
Rehearsal = Callable[[Gold, Sequence[Value]], None]


class Reading(NamedTuple):
    """One gold column of a batch: what it now is, and its labels as they are to be stored."""

    expected: Expectation
    values: dict[Answer, Any]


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
    """The first labels settle whether a column holds numbers or text; later ones must agree."""
    gold = expected.gold
    is_open = answers and not expected.held and gold.levels is None and not gold.shape
    kind = _kind_shown(expected, answers) if is_open else gold.kind
    if kind == gold.kind:
        return _checked(expected, answers)
    other = replace(expected, gold=replace(gold, kind=kind, seen=(), ordered=False))
    reading = _checked(other, answers)
    try:
        rehearse(other.gold, list(reading.values.values()))
    except InputError as error:
        if kind == "number" or any(answer.truth is not None for answer in answers):
            return _checked(expected, answers)  # digits can be categories, and pass can be 1
        raise InputError(
            f"Column {gold.name!r} has words, such as {named(answers[:3])}, but this study's "
            "model or target needs numbers there. Write the labels as numbers, or start a study "
            f'that lists them with levels={{"{gold.name}": [...]}}. Nothing was recorded.'
        ) from error
    return reading


def _kind_shown(expected: Expectation, answers: list[Answer]) -> Any:
    numbers = sum(answer.number is not None for answer in answers)
    if expected.gold.kind == "number":
        # In a sheet, yes and no are 1 and 0, as they are in a data file.
        numbers += sum(a.number is None and not a.is_string and _is_plain_truth(a) for a in answers)
        return "number" if 2 * numbers >= len(answers) else "text"
    are_categories = all(answer.text in expected.words for answer in answers) and (
        numbers < len(answers) or answers[0].is_string
    )
    if are_categories or expected.proxy.is_numbered_text or 2 * numbers <= len(answers):
        return "text"
    return "number"


def _is_plain_truth(answer: Answer) -> bool:
    return parse_truths([answer.text], letters=True) is not None


def _checked(expected: Expectation, answers: list[Answer]) -> Reading:
    as_kind = _as_text if expected.gold.kind == "text" else _as_numbers
    values = as_kind(expected, answers)
    # The ledger itself refuses vectors of the wrong shape.
    refuse_impossible(expected, {a: v for a, v in values.items() if isinstance(v, str | float)})
    return Reading(expected, values)


def _as_numbers(expected: Expectation, answers: list[Answer]) -> dict[Answer, Any]:
    """A word stays a word, to be refused, unless it says yes or no among zeros and ones."""
    numbers = [a.number for a in answers if isinstance(a.number, float)]
    takes_truths = bool(expected.two_valued_because or expected.gold.levels) or all(
        value in (0, 1) for value in (*numbers, *expected.held)
    )
    values: dict[Answer, Any] = {}
    for answer in answers:
        truth = answer.truth if takes_truths else None
        known = answer.number if answer.number is not None else truth
        values[answer] = answer.text if known is None else known
    return values


def _as_text(expected: Expectation, answers: list[Answer]) -> dict[Answer, Any]:
    """Where only yes and no are in use, "Yes", "TRUE" and 1 all take the spelling of the first."""
    gold, known = expected.gold, expected.words
    composed = {unicodedata.normalize("NFC", word).strip(): word for word in known}
    texts = {a: unicodedata.normalize("NFC", a.text) for a in answers}
    texts = {a: a.cell if a.is_string and a.cell in known else text for a, text in texts.items()}
    texts = {a: text if text in known else composed.get(text, text) for a, text in texts.items()}
    in_use = gold.levels or expected.held or [text for text in texts.values() if text in known]
    spelling: dict[float | None, object] = {}
    if gold.levels or expected.two_valued_because:
        rivals = () if gold.levels else sorted(known) if in_use else ()
        for word in (*in_use, *rivals, *(() if gold.levels else texts.values())):
            spelling.setdefault(truth_of(word), word)
    if gold.levels and (None in spelling or len(gold.levels) != 2):
        spelling.clear()  # "F" among grades is not "false"
    spelling.pop(None, None)
    values = {
        a: text if text in (gold.levels or expected.held) else spelling.get(a.truth, text)
        for a, text in texts.items()
    }
    # What is neither text nor a whole number is left for the ledger to refuse.
    return {a: value if _may_be_text(a) else a.cell for a, value in values.items()}


def _may_be_text(answer: Answer) -> bool:
    return isinstance(answer.cell, str) or isinstance(answer.number, float)
