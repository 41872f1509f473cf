"""Reading a proxy as values of its gold column, which it need not resemble."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import listed
from .frames import Column, is_text, not_finite
from .spellings import meaning, number_in

EMPTY, NUMBER = "(empty)", "(a number)"


class Match(NamedTuple):
    """A gold column and its proxy in one representation."""

    gold: Column
    proxy: Column
    unread: str = ""  # the cells that were no gold value, in words; a typical value fills them


def _as_categories(values: Column) -> pd.Categorical:
    if is_text(values):
        return values.remove_unused_categories()
    return pd.Categorical(np.where(np.isfinite(values), values, np.nan))


def numbers_among(values: Column) -> np.ndarray:
    """The cells that say a number, and NaN for the others."""
    if not is_text(values):
        return values
    return np.array([*map(number_in, values.categories), np.nan])[values.codes]


def holds_fractions(values: Column) -> bool:
    return bool((numbers_among(values) % 1 > 0).any())


def _positions(gold: pd.Categorical, levels: pd.Index) -> np.ndarray:
    """Where each of `levels` stands among the gold column's, or -1."""
    exact = gold.categories.astype(object).get_indexer(levels.astype(object))
    by_meaning = {meaning(level): place for place, level in enumerate(gold.categories)}
    return np.where(exact >= 0, exact, [by_meaning.get(meaning(level), -1) for level in levels])


def as_it_stands(gold: Column, proxy: Column) -> Match | None:
    """The proxy with no cell changed, if it has no gaps and is of the gold column's kind.

    Its own levels follow the gold column's. A model that codes the levels will refuse them.
    """
    if gold.shape != proxy.shape or not_finite(proxy).any():
        return None
    if not is_text(gold):
        numbers = numbers_among(proxy)
        return None if not_finite(numbers).any() else Match(gold, numbers)
    proxy = _as_categories(proxy)
    places = _positions(gold, proxy.categories)
    own = proxy.categories[places < 0]
    spells_numbers = all(isinstance(meaning(level), float) for level in gold.categories)
    if len(own) == len(places) and not spells_numbers:
        return None
    places[places < 0] = len(gold.categories) + np.arange(len(own))
    gold = gold.add_categories(own) if len(own) else gold
    return Match(gold, pd.Categorical.from_codes(places[proxy.codes], dtype=gold.dtype))


def mended(gold: Column, proxy: Column) -> Match | None:
    """The proxy with a typical value in each cell that is no gold value, if any cell is one."""
    if gold.shape != proxy.shape:
        return None
    if is_text(gold):
        levels = _as_categories(proxy)
        places = np.append(_positions(gold, levels.categories), -1)[levels.codes].astype(int)
        places[~np.isin(places, gold.codes)] = -1
        values = pd.Categorical.from_codes(places, dtype=gold.dtype)
    else:
        values = numbers_among(proxy)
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
