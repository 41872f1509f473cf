"""What a cell says, however it is spelt, and what a model needs of it."""

import math
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

from ..vocabularies import OPPOSITES, TIE_QUALITIES, TIES, TRUTHS, VOTE_FILLERS, VOTE_SIDES

Meaning: TypeAlias = float | str


def plain(value: object) -> str:
    """A value as lower-case text, without spaces around it or dots at its end."""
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
    words -= VOTE_FILLERS - (first ^ second)
    if words and words in (first - second, second - first):
        return float(words <= first)
    # Columns such as model_b and model_a, given in that order, turn every such word round.
    is_swapped = any(one in second - first and other in first - second for one, other in VOTE_SIDES)
    for one, other in VOTE_SIDES:
        if words in ({one}, {other}):
            return float((one in words) != is_swapped)
    is_tie = said.partition(" ")[0] == "tie" or (words & TIES and words <= TIES | TIE_QUALITIES)
    return 0.5 if is_tie else said


class Need(NamedTuple):
    """What a model needs of a column's values: their kind, their range and how to read them."""

    kind: Literal["any", "number", "number or class", "class", "two classes"] = "any"
    role: str = ""  # the column's part in the model, as in "the outcome of a logit"
    low: float = -math.inf
    high: float = math.inf
    values: tuple[float, ...] = ()  # the only numbers, unless the user allows others
    is_count: bool = False
    like: str | None = None  # a column that has the same classes
    sides: tuple[str, str] | None = None  # the columns of the competitors, if it holds votes

    def meanings(self, levels: Iterable[object]) -> list[Meaning]:
        """What each of the column's values, or of its proxy's, says to the model."""
        return [share_won(v, *self.sides) for v in levels] if self.sides else meanings(levels)
