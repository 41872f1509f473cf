"""What a proxy says of its gold column, which it need not resemble."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from ..errors import listed
from ..vocabularies import UNLABELLED, UNLABELLED_OR_CLASS
from .needs import Meaning, Need, meaning, meanings
from .reader import Column, is_text, is_time, not_finite

# --------------------------------------------------------------------------------------------------
# Reading a proxy as values of its gold column, which it need not resemble.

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
    """The proxy's unread cells in words, as in "empty in 3 of 100 rows"."""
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


# --------------------------------------------------------------------------------------------------
# Codes for "no label", such as -1, 999 or "n/a", that a gold column holds as if they were labels.
#
# Any of them can be a true label, so the proxy is asked: it is unrelated to a code, but goes along
# with a true value.

# In `DataFrame.attrs`: the gold columns whose values a study's user has declared.
DECLARED = "mwptd_declared"
FEWEST = 3  # rows, for a code that could well be the tail of the labels
SIGNIFICANT = 2.0  # standard errors
_SHORTEST = ("77", "88", "96", "97", "98", "99", "99.9", "99.99")
_DIGITS = [code[0] * more + code for code in _SHORTEST for more in range(9)]  # as 998 from 98
_NUMBERS = np.sort([-1, -7, -8, -9, 9, *(float(sign + d) for d in _DIGITS for sign in "+-")])


class NoLabelCode(NamedTuple):
    """A value that looks like a code for "no label"."""

    text: str
    rows: np.ndarray  # a mask of the labels
    is_plain: bool  # most rows have it, and the proxy speaks against its being a label

    def finding(self, name: str) -> str:
        """The sentence that reports this code in the gold column `name`."""
        return (
            f"The gold column {name!r} is {self.text} in {self.rows.sum():,} of its "
            f'{len(self.rows):,} filled rows, which looks like a code for "no label".'
        )


def codes_in(labels: Column, proxy: Column | None) -> list[NoLabelCode]:
    """The likely codes among some labels. `proxy` holds their rows' cells, and may have gaps."""
    if labels.ndim > 1 or is_time(labels) or not len(labels):
        return []
    proxy = proxy if proxy is not None and proxy.ndim == 1 else None
    labels = labels.remove_unused_categories() if is_text(labels) else labels
    numbers = numbers_among(labels, meanings)
    if np.isnan(numbers).any():
        return list(_among_words(pd.Categorical(labels), proxy))
    return list(_among_numbers(numbers, np.full(len(labels), np.nan) if proxy is None else proxy))


def _among_words(labels: pd.Categorical, proxy: Column | None) -> Iterator[NoLabelCode]:
    """A code among words, only if most rows have it. Any other is a class, shown by its name."""
    commonest = np.bincount(labels.codes).argmax()
    level, rows = labels.categories[commonest], labels.codes == commonest
    word = meaning(level)
    is_code = word in UNLABELLED if isinstance(word, str) else word in _NUMBERS
    if not (is_code and 0.5 < rows.mean() < 1):
        return
    cells = pd.Categorical(np.full(len(rows), np.nan) if proxy is None else proxy)
    said = np.array([*(meaning(each) == word for each in cells.categories), False])[cells.codes]
    # "None" is often a class, so it takes a proxy that speaks of all the other classes.
    others = set(map(meaning, labels.categories)) - {word}
    is_clear = word not in UNLABELLED_OR_CLASS or others <= set(map(meaning, cells.categories))
    if is_clear and not _is_echoed(rows, said):
        yield NoLabelCode(repr(level), rows, proxy is not None)


def _is_echoed(rows: np.ndarray, said: np.ndarray) -> bool:
    """Whether the proxy gives the same value, and not only now and then as a code of its own."""
    return bool(4 * said.sum() >= rows.sum())


def _among_numbers(labels: np.ndarray, proxy: Column) -> Iterator[NoLabelCode]:
    """The codes such as -1 or 999 that stand out, unless the proxy shows them to be labels."""
    true = _NUMBERS[np.searchsorted(_NUMBERS[:-1], labels)] != labels
    if true.all() or not true.any():
        return
    rest, said = labels[true], numbers_among(proxy, meanings)
    is_signed = (said < 0).any() if np.isfinite(said).any() else rest.max() == 1
    scores = said
    if is_text(proxy) and not np.isfinite(said).any():  # a word scores as its labels do
        means = pd.Series(rest).groupby(proxy.codes[true]).mean()
        scores = means.reindex(proxy.codes).to_numpy()
    has_scores = bool(np.isfinite(scores).any())
    for value in np.unique(labels[~true]).tolist():
        rows = labels == value
        if _is_echoed(rows, said == value) or not _stands_out(value, rows, rest):
            continue
        is_most = bool(rows.mean() > 0.5)
        is_outside = not rest.min() < value < rest.max()
        pull = _pull(value, scores[rows], rest, scores[true]) if is_outside else 0.0
        # Just below 0 and 1, it may be the last step of a scale such as a sentiment.
        is_step = value == -1 and rest.min() == 0 and not (rest % 1).any()
        if pull < -SIGNIFICANT or (is_step and is_signed and not is_most and pull < SIGNIFICANT):
            continue
        is_on_scale = is_step or (not (rest % 1).any() and not _lies_apart(value, rest))
        is_plain = is_most and has_scores and (pull > SIGNIFICANT or not is_on_scale)
        yield NoLabelCode(f"{value:.15g}", rows, is_plain)


def _lies_apart(value: float, rest: np.ndarray) -> bool:
    """Whether a value is negative while the rest are not, or lies their whole range away."""
    low, high = rest.min(), rest.max()
    return bool(value < 0 <= low or max(low - value, value - high) >= high - low)


def _stands_out(value: float, rows: np.ndarray, rest: np.ndarray) -> bool:
    """Whether it lies apart from the other labels, or is far too common for one of them."""
    is_long, count = abs(value) > 9, int(rows.sum())
    if np.ptp(rest) == 0:  # two values, such as -1 and 1, are two classes
        return is_long
    if _lies_apart(value, rest):
        return is_long or count >= FEWEST
    are_measurements = 2 * len(np.unique(rest)) > len(rest) and (rest % 1).any()
    if are_measurements:
        return count >= max(FEWEST, len(rows) / 5)
    return is_long and 2 * count > len(rows)


def _pull(value: float, scores: np.ndarray, rest: np.ndarray, others: np.ndarray) -> float:
    """How far the proxy puts a value's rows from the end of the scale, in standard errors.

    It is below zero if they lie beyond the nearest labels, as those of a true value do. `others`
    are the proxy's scores for the labels in `rest`.
    """
    scored = np.isfinite(others)
    scores, rest, others = scores[np.isfinite(scores)], rest[scored], others[scored]
    if not len(scores) or len(rest) < FEWEST or np.ptp(others) == 0:
        return 0.0
    distances = np.abs(rest - value)
    nearest = others[distances <= np.quantile(distances, 0.2)]
    error = others.std() * np.sqrt(1 / len(scores) + 1 / len(nearest))
    inward = np.sign(np.cov(distances, others)[0, 1])
    return float(inward * (scores.mean() - nearest.mean()) / error)
