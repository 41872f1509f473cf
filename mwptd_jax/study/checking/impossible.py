"""Labels that their column cannot hold, which refuse the batch that they came in."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import timedelta

from ...errors import InputError, listed
from ...files.numbers import is_number, parse_truths
from ...messages import Code, Message
from ...storage.gold import label_text
from ...vocabularies import COMMON_YES_OR_NO
from .answers import Answer, Value, looks_misspelt, named, nearest, truth_of
from .expectations import ESTABLISHED, Expectation

DELIBERATE = 4  # cells; fewer of a kind may well be slips
_ONE_IN = 6  # a long sheet can have four slips, so other values must also be one label in six


def refuse_impossible(expected: Expectation, values: Mapping[Answer, Value]) -> None:
    """`values` are the answers as they would be stored; a word among numbers is still a word."""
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
    """A stray word that came first must not turn all later numbers into categories."""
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
    """0, 1 and what else the data vouch for; None if the labels have a scale of their own."""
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
    if cells:
        advice = f"{_how_to_mend()} {way_out}".strip()
        raise InputError(
            f"Column {name!r} {rule}, but has {named(cells)}. {advice} Nothing was recorded."
        )


def _how_to_mend() -> str:
    declare = Message(Code.UNMEASURABLE)
    return f"Correct the cell, or clear it and use {declare} if no label can be given."
