"""What a cell says, however it is spelt."""

import math
import re
from collections.abc import Iterable
from typing import TypeAlias

Meaning: TypeAlias = float | str

TRUTHS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
# Words that say 1 and 0 in some columns, and are plain categories in others.
OPPOSITES = (
    *(("pass", "fail"), ("passed", "failed"), ("y", "n"), ("t", "f")),
    *(("correct", "incorrect"), ("correct", "wrong"), ("right", "wrong")),
    *(("relevant", "irrelevant"), ("relevant", "not relevant")),
)

# The words of a vote, as in "Model A wins" or "tie (both bad)".
_SIDES = (("a", "b"), ("left", "right"), ("first", "second"))
_FILLERS = {"model", "response", "answer", "assistant", "output", "option", "side"}
_FILLERS |= {"is", "are", "better", "win", "wins", "won", "winner", "vote"}
_TIES = {"tie", "tied", "draw", "equal", "equally", "same", "both", "neither"}
_TIES |= {"bothbad", "bothgood", "tievote"}
_QUALITIES = {"bad", "good"}


def plain(value: object) -> str:
    return str(value).strip().rstrip(".").casefold()


def meaning(value: object) -> Meaning:
    """A number if it says one, as "Yes", "1.0" and True all say 1; else its plain text."""
    word = plain(value)
    try:
        number = float(word)
    except ValueError:
        return TRUTHS.get(word, word)
    return number if math.isfinite(number) else word


def meanings(levels: Iterable[object]) -> list[Meaning]:
    """What each of a column's values says, with a pair such as pass and fail as 1 and 0.

    Such a word counts beside its opposite, or as the only word: "right" beside "left" does not.
    """
    said = list(map(meaning, levels))
    words = {each for each in said if isinstance(each, str)}
    truths: dict[Meaning, float] = {}
    for yes, no in OPPOSITES:
        if {yes, no} <= words or (len(yes) > 1 and words <= {yes, no}):
            truths |= {yes: 1.0, no: 0.0}
    return [truths.get(each, each) for each in said]


def is_yes_no(said: Iterable[Meaning]) -> bool:
    """Whether some of these meanings are numbers, and all of those are 0 or 1."""
    numbers = {each for each in said if isinstance(each, float)}
    return bool(numbers) and numbers <= {0.0, 1.0}


def share_won(vote: object, a: str, b: str) -> Meaning:
    """1 for a vote for the side in column `a`, 0 for that in `b`, and 0.5 for a tie."""
    if isinstance(said := meaning(vote), float):
        return said
    if said in (plain(a), plain(b)):
        return float(said == plain(a))
    words, first, second = (set(re.findall(r"[^\W_]+", plain(text))) for text in (said, a, b))
    words -= _FILLERS - (first ^ second)
    if words and words in (first - second, second - first):
        return float(words <= first)
    # Columns such as model_b and model_a, given in that order, turn every such word round.
    is_swapped = any(one in second - first and other in first - second for one, other in _SIDES)
    for one, other in _SIDES:
        if words in ({one}, {other}):
            return float((one in words) != is_swapped)
    is_tie = said.partition(" ")[0] == "tie" or (words & _TIES and words <= _TIES | _QUALITIES)
    return 0.5 if is_tie else said
