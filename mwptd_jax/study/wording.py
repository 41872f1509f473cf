"""The user's own words, such as pass and fail, for labels that are stored as 1 and 0."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..files.numbers import is_number
from ..storage import Gold, Ledger
from .checking.answers import truth_of
from .checking.expectations import Proxy

Words: TypeAlias = dict[float, str]  # for 1 and for 0, or empty

_SAMPLED_ROWS = 1000


class Worded(float):
    """A level that is declared as a number, and prints as the word that was typed for it."""

    word: str

    @classmethod
    def of(cls, value: float, word: str) -> "Worded":
        level = cls(value)
        level.word = word
        return level

    def __str__(self) -> str:
        return self.word


def words_for(ledger: Ledger, gold: Gold, proxy: pd.Series | None) -> Words:
    """The levels as they were declared, or else the two words that the proxy is written in."""
    if gold.kind != "number" or gold.shape or gold.unrestricted:
        return {}
    if gold.levels is not None and set(gold.levels) != {0, 1}:
        return {}
    declared = ledger.amended(_key(gold))
    if declared is not None:
        return _as_pair(declared)
    return {} if proxy is None else _as_pair(_spellings(ledger, proxy))


def keep_words(ledger: Ledger, gold: Gold, proxy: pd.Series | None, levels: object) -> None:
    """Remember how the levels of a column of 1 and 0 were written, unless that is known."""
    if set(gold.levels or ()) == {0, 1} and isinstance(levels, Collection):
        words = _as_pair(sorted(map(str, levels)))
        if words != words_for(ledger, gold, proxy):
            ledger.amend(_key(gold), list(words.values()))


def in_words(value: object, words: Mapping[float, str]) -> object:
    return words.get(value, value) if isinstance(value, float) else value


def _key(gold: Gold) -> str:
    return f"words/{gold.name}"


def _spellings(ledger: Ledger, proxy: pd.Series) -> list[str]:
    """The cells of a proxy that says yes or no, as its file wrote them, the commonest first."""
    if not Proxy(proxy).is_yes_no:
        return []
    rows = np.flatnonzero(~proxy.duplicated().to_numpy() | (np.arange(len(proxy)) < _SAMPLED_ROWS))
    spelt = ledger.spellings(rows.tolist(), only=str(proxy.name)).get(str(proxy.name), {})
    cells = map(spelt.get, rows.tolist(), proxy.iloc[rows])
    counts = Counter(cell.strip() for cell in cells if isinstance(cell, str))
    return [cell for cell, _ in counts.most_common()]


def _as_pair(spellings: list[str]) -> Words:
    """The first spelling each of yes and no, if both are words."""
    first = {truth_of(word): word for word in reversed(spellings)}
    pair = {value: first.get(value, "0") for value in (1.0, 0.0)}
    return {} if any(is_number(word, ".") for word in pair.values()) else pair
