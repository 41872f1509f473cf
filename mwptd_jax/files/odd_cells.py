"""Find the cell that differs from the rest of its column."""

from collections import Counter
from collections.abc import Sequence
from difflib import SequenceMatcher

import numpy as np

from ..messages import Code, Message
from ..vocabularies import FALSE_WORDS, TRUE_WORDS
from . import numbers


def odd_among_numbers(cells: Sequence[str], mark: str, *, is_numeric: bool) -> tuple[int, str]:
    """The position of the cell that keeps these from being numbers or yes/no, and its problem."""
    counts = Counter(cells)
    meanings = numbers.truth_meanings({cell.casefold() for cell in counts}, letters=is_numeric)
    truths = {cell for cell in counts if cell.casefold() in meanings}
    plain = {cell for cell in counts if numbers.is_number(cell, mark)}
    mend = "Correct it or leave the cell empty"
    mend += "." if is_numeric else f"; or, for categories, {Message(Code.AS_TEXT)}."
    if truths - plain and sum(counts[c] for c in truths) >= sum(counts[c] for c in plain):
        return _first_outside(cells, truths), f"is not yes or no like the rest. {mend}"
    # Among 0 and 1, "yes" would do once the other words were mended.
    has_other_words = len(plain | truths) < len(counts)
    at = _first_outside(cells, plain | truths if has_other_words else plain)
    if numbers.is_number(cells[at], "," if mark == "." else "."):
        return at, f"does not use {mark!r} as its decimal mark. Use one mark in a column."
    return at, f"is not a plain number. {mend}"


def odd_among_vectors(vectors: Sequence[np.ndarray | None]) -> tuple[int, str] | None:
    shapes = [None if vector is None else vector.shape for vector in vectors]
    usual = Counter(filter(None, shapes)).most_common(1)[0][0]
    at = next((at for at, shape in enumerate(shapes) if shape != usual), None)
    if at is None:
        return None
    return at, f"is not a list of {np.prod(usual)} numbers like the rest. Correct it."


def misspelt_truth(cells: Sequence[str]) -> tuple[int, str] | None:
    """A slip such as "yse" that alone makes categories of yes and no. "unsure" is no slip."""
    counts = Counter(map(str.casefold, cells))
    words = [word for word in counts if word in TRUE_WORDS | FALSE_WORDS]
    if 2 * sum(counts[word] for word in words) <= len(cells):
        return None
    slips = {}
    for other in counts.keys() - numbers.truth_meanings(set(counts), letters=False).keys():
        meant = [word for word in words if _resembles(other, word) and counts[other] < counts[word]]
        if not meant:
            return None
        slips[other] = meant[0]
    for at, cell in enumerate(cells):
        if word := slips.get(cell.casefold()):
            return at, (
                f"looks like a slip for {word!r}, and makes categories of a yes/no column. "
                f"Correct it, or {Message(Code.AS_TEXT)}."
            )
    return None


def _resembles(typed: str, word: str) -> bool:
    is_rearranged = sorted(typed) == sorted(word)
    return is_rearranged or typed == word[0] or SequenceMatcher(None, typed, word).ratio() > 2 / 3


def _first_outside(cells: Sequence[str], usual: set[str]) -> int:
    return next((at for at, cell in enumerate(cells) if cell not in usual), 0)
