"""Labels that are possible but unlike what is known of their column, which get a warning."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ..storage.gold import label_text
from .answers import Answer, Value, looks_misspelt, named, nearest
from .expectations import ESTABLISHED, MOST_CATEGORIES, Expectation
from .impossible import DELIBERATE

_MOST_STEPS = 11  # of a rating scale
_MEND = "They were recorded. If one is a slip, correct it with study.correct(labels, reason)."

Range = tuple[float, float]


def surprises(expected: Expectation, values: Mapping[Answer, Value]) -> list[str]:
    """Warnings about the new `values` of one gold column."""
    gold = expected.gold
    if gold.levels is not None or gold.shape or not values:
        return []
    if gold.kind == "text":
        return _new_categories(expected, {answer: str(value) for answer, value in values.items()})
    numbers = {answer: float(value) for answer, value in values.items()}
    return _other_scale(expected, numbers) or _far_numbers(expected, numbers)


def _new_categories(expected: Expectation, values: dict[Answer, str]) -> list[str]:
    counts, known = Counter(values.values()), expected.words
    if len(known) + len(counts) > MOST_CATEGORIES:
        return []
    new = {word for word in counts if word not in known}
    shared = counts.total() - sum(counts[word] for word in new)
    if len(expected.held) < ESTABLISHED and 2 * shared < counts.total():
        # The labels are bringing their own words, so only one that is nearly another stands out.
        commoner = {word: [w for w in counts if counts[w] > counts[word]] for word in new}
        new = {
            word
            for word in new
            if counts[word] < DELIBERATE and looks_misspelt(word, [*known, *commoner[word]])
        }
    known |= counts.keys() - new
    cells = [
        f"{word!r} (like {nearest(word, known)!r}) {answer.where}"
        for answer, word in values.items()
        if word in new
    ]
    text = f"Column {expected.gold.name!r} has new categories: {named(cells)}. {_MEND}"
    return [text] if cells else []


def _other_scale(expected: Expectation, values: dict[Answer, float]) -> list[str]:
    """The first labels beyond 0 and 1 under a yes/no proxy, when they were too many to refuse."""
    usual = {0.0, 1.0, *expected.gold.seen, *expected.proxy.numbers[:3].tolist()}
    others = [answer for answer, value in values.items() if value not in usual]
    if not (others and expected.two_valued_because) or set(expected.held) - usual:
        return []
    return [
        f"Column {expected.gold.name!r} was taken to have a scale of its own, although "
        f"{expected.two_valued_because}: it has {named(others)}. {_MEND}"
    ]


def _far_numbers(expected: Expectation, values: dict[Answer, float]) -> list[str]:
    proxy, held = expected.proxy, np.array(expected.held, float)
    labels = np.append(held, list(values.values()))
    own = _bulk(held if len(held) >= ESTABLISHED else labels)
    known = np.unique([*held, *expected.gold.seen])
    if len(proxy.numbers) > 1 and not proxy.is_yes_no:
        ends = proxy.numbers[0], proxy.numbers[-1]
        is_rating = len(proxy.numbers) <= _MOST_STEPS and not (labels % 1).any()
        is_rating = is_rating and not (proxy.numbers % 1).any() and expected.family != "poisson"
        fences = [_widened(ends, 0.25 if is_rating else 1)]
        if own is not None and (len(held) >= ESTABLISHED or _mostly_within(labels, fences[0])):
            fences.append(_widened(own, 0 if is_rating else 3))
        scale = f"its proxy {proxy.name!r} runs from {ends[0]:.6g} to {ends[1]:.6g}"
        known = np.union1d(known, proxy.numbers)
    elif own is not None and own[0] < own[1]:
        fences = [_widened(own, 1 if not (labels % 1).any() and own[1] - own[0] < 5 else 10)]
        scale = f"most labels run from {own[0]:.6g} to {own[1]:.6g}"
        known = np.union1d(known, labels[(labels >= own[0]) & (labels <= own[1])])
    else:
        return []
    far = {a: v for a, v in values.items() if not any(low <= v <= high for low, high in fences)}
    far = {answer: value for answer, value in far.items() if value not in known}
    if not far and (stray := _stray_among_truths(expected, labels, values)):
        far, scale, known = stray, "the other labels are 0 or 1", np.array([0.0, 1.0])
    cells = [
        f"{answer} (nearest known value {label_text(_closest(value, known))})"
        for answer, value in far.items()
    ]
    name = expected.gold.name
    text = f"Column {name!r} has labels far from the rest, as {scale}: {named(cells)}. {_MEND}"
    return [text] if cells else []


def _stray_among_truths(
    expected: Expectation, labels: np.ndarray, values: dict[Answer, float]
) -> dict[Answer, float]:
    """A score may span a slip that the labels themselves, all 0 or 1, show up."""
    stray = {answer: value for answer, value in values.items() if value not in (0, 1)}
    is_rare = np.isin(labels, (0, 1)).sum() >= max(
        ESTABLISHED * len(stray), len(labels) - len(stray)
    )
    return stray if is_rare and expected.family != "poisson" and not expected.gold.seen else {}


def _bulk(labels: np.ndarray) -> Range | None:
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
