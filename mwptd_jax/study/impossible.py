"""Labels that their column cannot hold, which refuse the batch that they came in."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from ..errors import InputError, listed
from ..storage.gold import label_text
from .answers import Answer, Value, looks_misspelt, named, nearest, truth_of
from .expectations import ESTABLISHED, Expectation

DELIBERATE = 4  # cells; fewer of a kind may well be slips
_YES_NO_WORDS = ("yes", "no", "true", "false", "pass", "fail")
_RANGES: dict[str | None, tuple[float, float]] = {"logit": (0, 1), "poisson": (0, math.inf)}
_LEVELS = 'study.declare_levels({"%s": %s})'
_MEND = "Correct the cell, or clear it and use study.declare_unmeasurable if no label can be given."


def refuse_impossible(expected: Expectation, values: Mapping[Answer, Value]) -> None:
    """`values` are the answers as they would be stored; a word among numbers is still a word."""
    gold = expected.gold
    if gold.levels is not None:
        allowed: Sequence[Value] | None = gold.levels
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
        way_out = f"If the labels are categories, {_declare(gold.name)}."
        _refuse(gold.name, "holds numbers", words, way_out)
        low, high = _RANGES.get(expected.family, (-math.inf, math.inf))
        if allowed is None and not gold.shape:
            odd = [answer for answer, value in values.items() if not low <= float(value) <= high]
            _refuse(gold.name, f"is the outcome of {expected.family}, from {low} to {high}", odd)


def _two_numbers(expected: Expectation, values: list[Value]) -> list[Value] | None:
    """0, 1 and what else the data vouch for; None if the labels have a scale of their own."""
    proxy, is_logit = expected.proxy, expected.family == "logit"
    if proxy.is_category and len(proxy.numbers) == 2:
        return sorted({*proxy.numbers.tolist(), *expected.gold.seen})
    allowed: set[Value] = {0.0, 1.0, *expected.gold.seen}
    if proxy.numbers.tolist() == [0, 0.5, 1]:  # the judge declares ties too
        allowed.add(0.5)
    earlier = Counter(value for value in expected.held if value not in allowed)
    allowed |= {value for value, count in earlier.items() if count >= DELIBERATE}
    is_settled = len(expected.held) >= ESTABLISHED and not earlier
    numbers = [value for value in (*expected.held, *values) if isinstance(value, float)]
    others = [value for value in numbers if value not in (0, 1)]
    has_own_scale = len(set(others)) > 1 and len(others) >= max(DELIBERATE, len(numbers) / 6)
    if has_own_scale and not is_settled and (not is_logit or all(0 < v < 1 for v in others)):
        return None
    return sorted(value for value in allowed if isinstance(value, float))


def _two_words(expected: Expectation, values: list[str]) -> list[Value] | None:
    """The two words in use; None if the labels have words of their own and may have more."""
    is_logit, counts = expected.family == "logit", Counter([*map(str, expected.held), *values])
    vouched = expected.words
    # Labels that are held keep their place, however many of another word arrive.
    ranked = sorted(counts, key=lambda word: (word not in expected.held, -counts[word]))
    has_own_words = counts.total() >= DELIBERATE and truth_of(ranked[0]) is None
    if has_own_words and not is_logit:
        return None
    pair: list[str] = []
    for word in ranked:
        is_sure = word in vouched or truth_of(word) is not None or counts[word] >= DELIBERATE
        wants_truth = truth_of(pair[0]) is not None if pair else expected.proxy.is_yes_no
        is_doubtful = (wants_truth and not has_own_words) or looks_misspelt(
            word, [*pair, *vouched, *_YES_NO_WORDS]
        )
        if len(pair) < 2 and (is_sure or not is_doubtful):
            pair.append(word)
    if is_logit and len(pair) == 2:
        return sorted(pair)
    return sorted({*pair, *vouched}) or ["no", "yes"]


def _refuse_others(expected: Expectation, odd: list[Answer], allowed: Sequence[Value]) -> None:
    name, reason = expected.gold.name, expected.two_valued_because
    choices = listed(map(label_text, allowed), 12)
    if len(allowed) == 2:
        choices = " and ".join(map(label_text, allowed))
    words = [value for value in allowed if isinstance(value, str)]
    if not words and set(allowed) >= {0.0, 1.0}:
        words, choices = list(_YES_NO_WORDS), f"{choices} (or no and yes)"
    cells = [
        f"{answer.text!r} (like {near!r}) {answer.where}"
        if (near := nearest(answer.text, words, 0.6))
        else str(answer)
        for answer in odd
    ]
    way_out = f"If such labels are meant, {_declare(name)}"
    if reason is None:
        if cells:
            raise InputError(
                f"A label of {name!r} is not one of its levels, {choices}: {named(cells)}. "
                f"{_MEND} {way_out}. Nothing was recorded."
            )
    elif expected.gold.kind == "text" and expected.family == "logit":
        way_out = f"If other words are meant, list the two with {_LEVELS % (name, '[...]')}."
        _refuse(name, f"takes two values since {reason}, here {choices}", cells, way_out)
    else:
        way_out += f""", or allow any with {_LEVELS % (name, '"any"')}."""
        _refuse(name, f"takes only {choices} since {reason}", cells, way_out)


def _declare(name: str) -> str:
    return f"list every value with {_LEVELS % (name, '[...]')}"


def _refuse(name: str, rule: str, cells: Sequence[object], way_out: str = "") -> None:
    if cells:
        advice = f"{_MEND} {way_out}".strip()
        raise InputError(
            f"Column {name!r} {rule}, but has {named(cells)}. {advice} Nothing was recorded."
        )
