"""The answers to offer for each gold column, from what the study knows of it."""

from collections.abc import Iterable

from ..files import Question
from ..study import StudyLabels
from ..study.checking.answers import Value, says_no_label, truth_of
from ..study.checking.expectations import (
    ESTABLISHED,
    FEW_VALUES,
    MOST_STEPS,
    Expectation,
    Proxy,
    held_values,
)
from ..study.wording import Words, words_for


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
    return bool(steps) and steps == tuple(range(int(steps[0]), int(steps[0]) + len(steps)))
