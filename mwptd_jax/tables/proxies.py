"""Reading a proxy as values of its gold column, which it need not resemble."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from ..errors import listed
from .frames import Column, is_text, is_time, not_finite
from .needs import Need
from .spellings import Meaning, meaning

EMPTY, NUMBER = "(empty)", "(a number)"
Vocabulary: TypeAlias = Callable[[Iterable[object]], list[Meaning]]  # reads a column's levels


class Match(NamedTuple):
    """A gold column and its proxy in one representation."""

    gold: Column
    proxy: Column
    unread: str = ""  # the cells that were no gold value, in words; a typical value fills them


def _as_categories(values: Column) -> pd.Categorical:
    if is_text(values):
        return values.remove_unused_categories()
    return pd.Categorical(np.where(np.isfinite(values), values, np.nan))


def literally(levels: Iterable[object]) -> list[Meaning]:
    """The vocabulary in which no words but yes and no, or true and false, are numbers."""
    return list(map(meaning, levels))


def numbers_among(values: Column, vocabulary: Vocabulary = literally) -> np.ndarray:
    """The cells that say a number, and NaN for the others."""
    if not is_text(values):
        return values
    numbers = [
        each if isinstance(each, float) else np.nan for each in vocabulary(values.categories)
    ]
    return np.array([*numbers, np.nan])[values.codes]


def is_duration(values: Column) -> TypeGuard[pd.Categorical]:
    return is_time(values) and values.categories.dtype.kind == "m"


def in_days(durations: pd.Categorical) -> np.ndarray:
    return np.append(durations.categories / pd.Timedelta(days=1), np.nan)[durations.codes]


def vocabulary_of(gold: Column, need: Need) -> Vocabulary:
    """How to read a gold column and its proxy. Pass and fail are 1 and 0 only for such labels."""
    said = need.meanings(gold.categories) if is_text(gold) else gold[np.isfinite(gold)]
    is_binary = {*said} <= {0, 1} if is_text(gold) else np.isin(said, (0, 1)).all()
    return need.meanings if is_binary or need.sides else literally


def holds_fractions(values: Column) -> bool:
    return bool((numbers_among(values) % 1 > 0).any())


def taken_for_one(values: Column, vocabulary: Vocabulary) -> list[object]:
    """The words, such as "pass", that say 1 only in this vocabulary."""
    levels = values.categories.tolist() if is_text(values) else []
    pairs = zip(levels, vocabulary(levels), strict=True)
    return [level for level, said in pairs if said == 1 != meaning(level)]


def _positions(gold: pd.Categorical, levels: pd.Index, vocabulary: Vocabulary) -> np.ndarray:
    """Where each of `levels` stands among the gold column's, or -1."""
    places = gold.categories.astype(object).get_indexer(levels.astype(object))
    for read in dict.fromkeys([literally, vocabulary]):
        by_meaning = {said: place for place, said in enumerate(read(gold.categories))}
        places = np.where(places >= 0, places, [by_meaning.get(said, -1) for said in read(levels)])
    return places


def as_it_stands(gold: Column, proxy: Column, vocabulary: Vocabulary) -> Match | None:
    """The proxy with no cell changed, if it has no gaps and is of the gold column's kind.

    Its own levels follow the gold column's. A model that codes the levels will refuse them.
    """
    if gold.shape != proxy.shape or not_finite(proxy).any():
        return None
    if not is_text(gold):
        numbers = numbers_among(proxy, vocabulary)
        return None if not_finite(numbers).any() else Match(gold, numbers)
    if is_duration(gold) and is_duration(proxy):
        every = gold.categories.union(proxy.categories)
        return Match(*(side.set_categories(every, ordered=True) for side in (gold, proxy)))
    proxy = _as_categories(proxy)
    places = _positions(gold, proxy.categories, vocabulary)
    own = proxy.categories[places < 0]
    spells_numbers = all(isinstance(said, float) for said in vocabulary(gold.categories))
    if len(own) == len(places) and not spells_numbers:
        return None
    places[places < 0] = len(gold.categories) + np.arange(len(own))
    gold = gold.add_categories(own) if len(own) else gold
    return Match(gold, pd.Categorical.from_codes(places[proxy.codes], dtype=gold.dtype))


def mended(gold: Column, proxy: Column, vocabulary: Vocabulary) -> Match | None:
    """The proxy with a typical value in each cell that is no gold value, if any cell is one."""
    if gold.shape != proxy.shape or is_duration(gold):  # which would match only by chance
        return None
    if is_text(gold):
        levels = _as_categories(proxy)
        places = _positions(gold, levels.categories, vocabulary)
        places = np.append(places, -1)[levels.codes].astype(int)
        places[~np.isin(places, gold.codes)] = -1
        values = pd.Categorical.from_codes(places, dtype=gold.dtype)
    else:
        values = numbers_among(proxy, vocabulary)
    unread = not_finite(values)
    # Where most numbers miss the levels, they are a score, and the others met one by chance.
    if unread.all() or (is_text(gold) and _is_score(numbers_among(proxy), unread)):
        return None
    if not unread.any():
        return Match(gold, values)
    return Match(gold, _filled(values, unread), _tally(proxy, unread))


def _is_score(proxy: np.ndarray, unread: np.ndarray) -> bool:
    return len(np.unique(proxy[unread & np.isfinite(proxy)])) > 1


def _filled(values: Column, gaps: np.ndarray) -> Column:
    """With the commonest level or the median in the gaps: a value that the model can take."""
    values, known = values.copy(), values[~gaps]
    if is_text(values):
        values[gaps] = values.categories[np.bincount(known.codes).argmax()]
    else:
        values[gaps] = np.quantile(known, 0.5, axis=0, method="lower")
    return values


def without_gaps(values: Column, most_levels: int | None = None) -> Column | list[np.ndarray]:
    """With a typical value in each gap, and in place of any word but the commonest few."""
    gaps = not_finite(values)
    if is_text(values) and most_levels is not None:
        common = np.argsort(-np.bincount(values.codes[~gaps]), kind="stable")[:most_levels]
        gaps |= ~np.isin(values.codes, common)
    values = _filled(values, gaps) if gaps.any() and not gaps.all() else values
    if is_text(values):
        return values.remove_unused_categories()
    return values if values.ndim == 1 else list(values)


def _tally(proxy: Column, unread: np.ndarray) -> str:
    empty = not_finite(proxy)
    cases = [f"empty in {empty.sum():,}"] if empty.any() else []
    if (unread & ~empty).any():
        counts = pd.Series(proxy[unread & ~empty], dtype=object).value_counts()
        cases.append(listed((f"{word!r} in {count:,}" for word, count in counts.items()), 3))
    return " and ".join(cases) + f" of {len(proxy):,} rows"


def predictors(values: Column) -> list[Column]:
    """Complete columns that say all that one with gaps, or with numbers among words, says."""
    numbers = numbers_among(values)
    other = not_finite(numbers)
    if not other.any():
        return [numbers]
    words = np.where(not_finite(values), EMPTY, NUMBER).astype(object)
    if is_text(values):
        spelt = other & (values.codes >= 0)
        words[spelt] = np.asarray(values.categories.astype(str))[values.codes[spelt]]
    return [*([] if other.all() else [_filled(numbers, other)]), pd.Categorical(words)]
