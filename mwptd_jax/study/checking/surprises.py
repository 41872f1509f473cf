"""Labels that are possible but unlike what is known of their column, which get a warning."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...messages import Code, Message
from ...storage.gold import label_text
from ...tables.spellings import plain
from .answers import Answer, Value, looks_misspelt, named, nearest
from .expectations import ESTABLISHED, MOST_CATEGORIES, MOST_STEPS, Expectation
from .impossible import DELIBERATE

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
    name = expected.gold.name
    return [
        f"{code.finding(name)} It has {named(answers)}. They were recorded. If they are no labels, "
        "correct or withdraw them. If they are, say so with "
        f"{Message(Code.DECLARE_ANY, name=name)}."
        for code, answers in expected.codes(values)
    ]


def _new_categories(expected: Expectation, values: dict[Answer, str]) -> list[str]:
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
    """The first labels beyond 0 and 1 under a yes/no proxy, when they were too many to refuse."""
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
    """The proxy's scale, widened to that of most labels, since a weak proxy varies little."""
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
