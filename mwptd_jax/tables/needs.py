"""What a model needs of a column's values."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

from .spellings import Meaning, meanings, share_won


class Need(NamedTuple):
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
