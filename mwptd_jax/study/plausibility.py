"""Labels that are impossible, which refuse their batch, or surprising, which bring a warning."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listed
from ..files.numbers import is_number, parse_truths
from ..messages import Code, Message
from ..storage.records import label_text
from ..tables.needs import plain
from ..vocabularies import COMMON_YES_OR_NO
from .answers import (
    ESTABLISHED,
    MOST_CATEGORIES,
    MOST_STEPS,
    Answer,
    Expectation,
    Value,
    looks_misspelt,
    named,
    nearest,
    truth_of,
)

# --------------------------------------------------------------------------------------------------
# Labels that their column cannot hold, which refuse the batch that they came in.

DELIBERATE = 4  # cells; fewer of a kind may well be slips
_ONE_IN = 6  # a long sheet can have four slips, so other values must also be one label in six


def refuse_impossible(expected: Expectation, values: Mapping[Answer, Value]) -> None:
    """Refuse the batch if it has a label that its column cannot hold.

    `values` are the answers as they would be stored; a word among numbers is still a word.
    """
    gold = expected.gold
    if gold.kind == "text" and gold.levels is None:
        _refuse_numbers_after_a_slip(expected, values)
    if gold.levels is not None:
        allowed: Sequence[Value] | None = gold.levels
    elif expected.only_numbers:
        allowed = expected.only_numbers
    elif expected.two_valued_because is None:
        allowed = None
    elif gold.kind == "text":
        allowed = _two_words(expected, [str(value) for value in values.values()])
    else:
        allowed = _two_numbers(expected, list(values.values()))
    if allowed is not None:
        odd = [answer for answer, value in values.items() if value not in allowed]
        _refuse_others(expected, odd, allowed)
    if gold.kind == "number":
        words = [answer for answer, value in values.items() if isinstance(value, str)]
        way_out = f"If the labels are categories, {declaring_levels(gold.name)}."
        if words and isinstance(words[0].cell, timedelta):
            way_out = "Give durations as numbers in one unit, such as days."
        _refuse(gold.name, "holds numbers", words, way_out)
        need = expected.need
        if allowed is None and not gold.shape:
            odd = [a for a, value in values.items() if not need.low <= float(value) <= need.high]
            _refuse(gold.name, f"is {need.role}, from {need.low} to {need.high}", odd)
        if need.like and not gold.shape:
            _refuse(gold.name, f"is {need.role}", [a for a, v in values.items() if float(v) % 1])
    refuse_codes(expected, values)


def refuse_codes(expected: Expectation, values: Mapping[Answer, Value]) -> None:
    """Refuse labels most of which are plainly a code for "no label", such as -99."""
    name = expected.gold.name
    for code, answers in expected.codes(values):
        if code.is_plain and len(answers) >= DELIBERATE:
            raise InputError(
                f"{code.finding(name)} Clear those cells: {named(answers)}. If it is a true "
                f"label, allow any with {Message(Code.DECLARE_ANY, name=name)}. "
                "Nothing was recorded."
            )


def _refuse_numbers_after_a_slip(expected: Expectation, values: Mapping[Answer, Value]) -> None:
    """Refuse numbers after a few first words, lest a stray word make categories of them all."""
    held, known = expected.held, expected.words
    if not 0 < len(held) < ESTABLISHED or any(is_number(str(word), ".") for word in held):
        return
    numbers = [
        answer
        for answer, value in values.items()
        if value not in known and is_number(str(value), ".") and not answer.is_string
    ]
    if 2 * len(numbers) > len(values):
        name, words = expected.gold.name, listed(map(label_text, dict.fromkeys(held)), 3)
        raise InputError(
            f"Column {name!r} holds words, as its first labels were {words}, but now has "
            f"{named(numbers)}. If those words were slips, correct or withdraw them first. If the "
            f"labels are categories, {declaring_levels(name)}. Nothing was recorded."
        )


def _two_numbers(expected: Expectation, values: list[Value]) -> list[Value] | None:
    """The numbers allowed: 0, 1 and what the data vouch for. None for a scale of their own."""
    proxy, is_logit = expected.proxy, expected.needs_two_classes
    allowed: set[Value] = {0.0, 1.0, *expected.gold.seen, *proxy.classes}
    earlier = Counter(value for value in expected.held if value not in allowed)
    allowed |= {value for value, count in earlier.items() if count >= DELIBERATE}
    is_settled = len(expected.held) >= ESTABLISHED and not earlier
    numbers = [value for value in (*expected.held, *values) if isinstance(value, float)]
    others = [value for value in numbers if value not in (0, 1)]
    is_common = len(others) >= max(DELIBERATE, len(numbers) / _ONE_IN)
    is_common = is_common or earlier.total() >= DELIBERATE
    has_own_scale = is_common and len(set(others)) > 1
    if has_own_scale and not is_settled and (not is_logit or all(0 < v < 1 for v in others)):
        return None
    return sorted(value for value in allowed if isinstance(value, float))


def _two_words(expected: Expectation, values: list[str]) -> list[Value] | None:
    """The two words in use; None if the labels have words of their own and may have more."""
    is_logit, counts = expected.needs_two_classes, Counter([*map(str, expected.held), *values])
    vouched = expected.words
    # Labels that are held keep their place, however many of another word arrive.
    ranked = sorted(counts, key=lambda word: (word not in expected.held, -counts[word]))
    has_own_words = counts.total() >= DELIBERATE and truth_of(ranked[0]) is None
    has_own_words = has_own_words and (len(counts) > 1 or not expected.proxy.is_yes_no)
    if has_own_words and not is_logit:
        return None
    pair: list[str] = []
    for word in ranked:
        # Beside a yes there can only be a no, but beside "correct" there may be any word.
        if pair:
            needs_truth = parse_truths(pair[:1], letters=True) is not None
        else:
            needs_truth = expected.proxy.is_yes_no and not has_own_words
        is_slip = counts[word] < DELIBERATE and looks_misspelt(
            word, [*pair, *vouched, *COMMON_YES_OR_NO]
        )
        is_known = truth_of(word) is not None or word in expected.held
        is_known = is_known or (word in vouched and not needs_truth)
        if len(pair) < 2 and (is_known or not (needs_truth or is_slip)):
            pair.append(word)
    if is_logit:  # a judge's "unsure" is no third outcome
        vouched = {word for word in vouched if len(pair) < 2 and truth_of(word) is not None}
    return sorted({*pair, *vouched}) or ["no", "yes"]


def _refuse_others(expected: Expectation, odd: list[Answer], allowed: Sequence[Value]) -> None:
    """Refuse the `odd` answers, if there are any, and say which values are allowed and why."""
    name, reason = expected.gold.name, expected.two_valued_because
    choices = listed(map(label_text, allowed), 12)
    if len(allowed) == 2:
        choices = " and ".join(map(label_text, allowed))
    words = [value for value in allowed if isinstance(value, str)]
    if not words and set(allowed) >= {0.0, 1.0}:
        words, choices = list(COMMON_YES_OR_NO), f"{choices} (or no and yes)"
    cells = [
        f"{answer.text!r} (like {near!r}) {answer.where}"
        if (near := nearest(answer.text, words, 0.6))
        else str(answer)
        for answer in odd
    ]
    way_out = f"If such labels are meant, {declaring_levels(name)}"
    if reason is None:
        if cells:
            raise InputError(
                f"A label of {name!r} is not one of its levels, {choices}: {named(cells)}. "
                f"{_how_to_mend()} {way_out}. Nothing was recorded."
            )
    elif expected.gold.kind == "text" and expected.needs_two_classes:
        declare = Message(Code.DECLARE_LEVELS, name=name)
        way_out = f"If other words are meant, list the two with {declare}."
        _refuse(name, f"takes two values since {reason}, here {choices}", cells, way_out)
    else:
        way_out += f", or allow any with {Message(Code.DECLARE_ANY, name=name)}."
        _refuse(name, f"takes only {choices} since {reason}", cells, way_out)


def declaring_levels(name: str) -> str:
    """The advice for labels that are meant as they are."""
    return f"list every value with {Message(Code.DECLARE_LEVELS, name=name)}"


def _refuse(name: str, rule: str, cells: Sequence[object], way_out: str = "") -> None:
    """Refuse the batch if there are any `cells` that break this rule of the column."""
    if cells:
        advice = f"{_how_to_mend()} {way_out}".strip()
        raise InputError(
            f"Column {name!r} {rule}, but has {named(cells)}. {advice} Nothing was recorded."
        )


def _how_to_mend() -> str:
    declare = Message(Code.UNMEASURABLE)
    return f"Correct the cell, or clear it and use {declare} if no label can be given."


# --------------------------------------------------------------------------------------------------
# Labels that are possible but unlike what is known of their column, which get a warning.

# How far labels may lie beyond a known range without a warning, in lengths of that range. The
# steps of a rating are all known, while a measurement's tails reach far past its middle 80%.
_BEYOND_PROXY = {"rating": 0.25, "measurement": 1}
_BEYOND_BULK = {"rating": 0, "measurement": 3}
_BEYOND_BULK_ALONE = {"rating": 1, "measurement": 10}  # with no proxy to show the scale

Range = tuple[float, float]


def surprises(expected: Expectation, values: Mapping[Answer, Value]) -> list[str]:
    """Warnings about the new `values` of one gold column."""
    gold = expected.gold
    if gold.levels is not None or gold.shape or expected.only_numbers or not values:
        return []
    if gold.kind == "text":
        return _new_categories(expected, {answer: str(value) for answer, value in values.items()})
    numbers = {answer: float(value) for answer, value in values.items()}
    return (
        _other_scale(expected, numbers)
        or _far_numbers(expected, numbers)
        or _codes(expected, values)
    )


def undefined_terms(formula: str, name: str, values: Mapping[Answer, Value]) -> list[str]:
    """Warnings about labels whose logarithm or square root the formula takes, if they have none.

    Such a label may well be true, and fit for another model, so it is not refused.
    """
    numbers = {answer: value for answer, value in values.items() if isinstance(value, float)}
    calls = rf"\b(log|log2|log10|sqrt)\(\s*`?{re.escape(name)}`?\s*\)"
    texts = []
    for function in dict.fromkeys(re.findall(calls, formula)):
        odd = [
            a for a, value in numbers.items() if value < 0 or (value == 0 and function != "sqrt")
        ]
        if odd:
            texts.append(
                f"The model has {function}({name}), which does not exist for {named(odd)}, so it "
                f"cannot be fitted to these labels. {_advice()}"
            )
    return texts


def _codes(expected: Expectation, values: Mapping[Answer, Value]) -> list[str]:
    """Warnings about labels that look like codes for "no label"."""
    name = expected.gold.name
    return [
        f"{code.finding(name)} It has {named(answers)}. They were recorded. If they are no labels, "
        "correct or withdraw them. If they are, say so with "
        f"{Message(Code.DECLARE_ANY, name=name)}."
        for code, answers in expected.codes(values)
    ]


def _new_categories(expected: Expectation, values: dict[Answer, str]) -> list[str]:
    """A warning about words that are new to their column, or look like slips, if any."""
    counts, known = Counter(values.values()), expected.words
    if len(known) + len(counts) > MOST_CATEGORIES:
        return []
    new = {word for word in counts if word not in known}
    shared = counts.total() - sum(counts[word] for word in new)
    is_first = len(expected.held) < ESTABLISHED
    # One word that the formula names does not show what the others are.
    if is_first and (2 * shared < counts.total() or len(expected.gold.seen) == 1):
        # The labels are bringing their own words, so only one that is nearly another stands out.
        commoner = {word: [w for w in counts if counts[w] > counts[word]] for word in new}
        new = {
            word
            for word in new
            if counts[word] < DELIBERATE and looks_misspelt(word, [*known, *commoner[word]])
        }
    new |= _twins(counts, expected.held)
    known = (known | counts.keys()) - new
    cells = [
        f"{word!r} (like {nearest(word, known)!r}) {answer.where}"
        for answer, word in values.items()
        if word in new
    ]
    text = f"Column {expected.gold.name!r} has new categories: {named(cells)}. {_advice()}"
    return [text] if cells else []


def _twins(counts: Counter[str], held: list[Value]) -> set[str]:
    """Words that other labels spell otherwise, which is a slip even in the proxy's spelling."""
    first: dict[str, Value] = {}
    for word in (*held, *(word for word, _ in counts.most_common())):
        first.setdefault(plain(word), word)
    return {word for word in counts if word not in held and first[plain(word)] != word}


def _other_scale(expected: Expectation, values: dict[Answer, float]) -> list[str]:
    """A warning for the first labels beyond 0 and 1 in a yes/no column, if too many to refuse."""
    usual = {0.0, 1.0, *expected.gold.seen, *expected.proxy.classes}
    others = [answer for answer, value in values.items() if value not in usual]
    if not (others and expected.two_valued_because) or set(expected.held) - usual:
        return []
    return [
        f"Column {expected.gold.name!r} was taken to have a scale of its own, although "
        f"{expected.two_valued_because}: it has {named(others)}. {_advice()}"
    ]


class _Scale(NamedTuple):
    """Where labels are no surprise, the values known there, and how that is known."""

    ranges: list[Range]
    known: np.ndarray
    source: str


def _far_numbers(expected: Expectation, values: dict[Answer, float]) -> list[str]:
    """A warning about labels far outside the range of the proxy or of the other labels, if any."""
    labels = np.array([*expected.held, *values.values()], float)
    if np.isin(labels, (0, 1)).all():  # which any score may stand for
        return []
    familiar = {*expected.held, *expected.gold.seen}
    for ranges, known, source in _scales(expected, labels):
        cells = [
            f"{answer} (nearest known value {label_text(_closest(value, known))})"
            for answer, value in values.items()
            if value not in familiar and not any(low <= value <= high for low, high in ranges)
        ]
        if cells:
            name = expected.gold.name
            return [
                f"Column {name!r} has labels out of scale, as {source}: {named(cells)}. {_advice()}"
            ]
    return []


def _scales(expected: Expectation, labels: np.ndarray) -> Iterator[_Scale]:
    """The scales against which new labels are judged.

    The proxy's scale, widened to that of most labels, since a weak proxy varies little.
    """
    proxy, held = expected.proxy, labels[: len(expected.held)]
    is_established, is_count = len(held) >= ESTABLISHED, expected.need.is_count
    bulk, are_whole = _bulk(held if is_established else labels), not (labels % 1).any()
    if len(proxy.numbers) > 1 and not proxy.is_yes_no:
        low, high = proxy.numbers[0], proxy.numbers[-1]
        has_steps = len(proxy.numbers) <= MOST_STEPS and not (proxy.numbers % 1).any()
        kind = "rating" if has_steps and are_whole and not is_count else "measurement"
        ranges = [_widened((low, high), _BEYOND_PROXY[kind])]
        if bulk is not None and (is_established or _mostly_within(labels, ranges[0])):
            ranges.append(_widened(bulk, _BEYOND_BULK[kind]))
        source = f"its proxy {proxy.name!r} runs from {low:.6g} to {high:.6g}"
        yield _Scale(ranges, np.union1d(held, proxy.numbers), source)
    elif bulk is not None and bulk[0] < bulk[1]:
        kind = "rating" if are_whole and bulk[1] - bulk[0] < 5 and not is_count else "measurement"
        inside = labels[(labels >= bulk[0]) & (labels <= bulk[1])]
        source = f"most labels run from {bulk[0]:.6g} to {bulk[1]:.6g}"
        yield _Scale([_widened(bulk, _BEYOND_BULK_ALONE[kind])], np.union1d(held, inside), source)
    # A score may span a slip that the labels themselves show up.
    strays = np.count_nonzero(~np.isin(labels, (0, 1)))
    if np.isin(held, (0, 1)).all() and strays * ESTABLISHED < len(labels) and not is_count:
        yield _Scale([(0, 0), (1, 1)], np.array([0.0, 1.0]), "the other labels are 0 or 1")


def _bulk(labels: np.ndarray) -> Range | None:
    """The range of the middle 80%, which a few slips cannot move. None with too few labels."""
    if len(labels) < ESTABLISHED:
        return None
    return np.quantile(labels, 0.1, method="higher"), np.quantile(labels, 0.9, method="lower")


def _widened(ends: Range, spans: float) -> Range:
    margin = spans * (ends[1] - ends[0])
    return ends[0] - margin, ends[1] + margin


def _mostly_within(labels: np.ndarray, ends: Range) -> bool:
    return bool(((labels >= ends[0]) & (labels <= ends[1])).mean() >= 0.5)


def _closest(value: float, known: np.ndarray) -> float:
    return float(f"{known[np.abs(known - value).argmin()]:.6g}")


def _advice() -> str:
    return f"They were recorded. If one is a slip, correct it with {Message(Code.CORRECT)}."
