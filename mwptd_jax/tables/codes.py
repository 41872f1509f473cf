"""Codes for "no label", such as -1, 999 or "n/a", that a gold column holds as if they were labels.

Any of them can be a true label, so the proxy is asked: it is unrelated to a code, but goes along
with a true value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..vocabularies import UNLABELLED, UNLABELLED_OR_CLASS
from .frames import Column, is_text, is_time
from .proxies import numbers_among
from .spellings import meaning, meanings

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
    """Only one that most rows have. Any other is a class, which the result shows by name."""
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
