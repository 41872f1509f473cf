"""Numbers as people write them: either decimal mark, thousands separators, yes and no."""

import json
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from ..large_cells import EXACT_WHOLE
from ..vocabularies import FALSE_LETTERS, FALSE_WORDS, TRUE_LETTERS, TRUE_WORDS, TRUTH_DIGITS

# These two only spare a long column of other values from being folded to lower case.
_LONGEST_TRUTH, _MOST_TRUTHS = max(map(len, TRUE_WORDS | FALSE_WORDS)), 50

_SPACES = " \xa0\u202f\u2009'’"
_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d+")
_PLAIN_BYTES = b"0123456789+-eE\0"
_DECORATED = re.compile(rf"[-+−(<>≤≥~$€£¥\s]*[.,]?\d[\d.,{_SPACES}]*[%)$€£¥\s]*")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    mantissa = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{mantissa})(?:e[-+]?\d+)?|inf|infinity)", re.I | re.A)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}


def is_number(text: str, decimal: str) -> bool:
    return _PATTERNS[decimal].fullmatch(text) is not None


def python_spelling(text: str, decimal: str) -> str:
    """A text that passed `is_number`, as `float` takes it."""
    return text.translate(_TO_PYTHON[decimal])


def resembles_number(text: str) -> bool:
    """Whether it is a number under either mark, or one with a currency or a percent sign."""
    if _DOTTED_DATE.fullmatch(text):
        return False
    return is_number(text, ".") or is_number(text, ",") or bool(_DECORATED.fullmatch(text))


def parse_numbers(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """The cells as int64 or exactly rounded float64; None if one is not a number."""
    joined = "\0".join(cells)
    if joined.isascii() and not joined.encode().translate(None, _PLAIN_BYTES + decimal.encode()):
        if decimal == "," and cells:
            cells = joined.replace(",", ".").split("\0")
    elif all(map(_PATTERNS[decimal].fullmatch, cells)):
        cells = [python_spelling(cell, decimal) for cell in cells]
    else:
        return None
    for convert, dtype in ((int, np.int64), (float, np.float64)):
        try:
            return np.fromiter(map(convert, cells), dtype, len(cells))
        except (ValueError, OverflowError):
            continue
    return None


def first_rounded(cells: Sequence[str], values: np.ndarray) -> int | None:
    """The position of the first cell that lost digits in `values`, if all are whole numbers."""
    if values.dtype.kind != "f" or not (np.abs(values) >= EXACT_WHOLE).any():
        return None
    if not all(cell.removeprefix("-").removesuffix(".0").isdigit() for cell in cells):
        return None
    pairs = enumerate(zip(cells, values.tolist(), strict=True))
    return next((at for at, (cell, value) in pairs if Decimal(cell) != value), None)


def spelt_numbers(words: Iterable[str]) -> list[float]:
    """The values of those words that are numbers."""
    return [float(python_spelling(word, ".")) for word in words if is_number(word, ".")]


def parse_plain_decimals(batches: Sequence[str], decimal: str) -> np.ndarray | None:
    """A short cut for the usual column: bare numbers with this decimal mark, and blanks.

    None if the column needs a closer look: it has other text, its marks could be thousands, or it
    has numbers so large that they may have lost digits.
    """
    allowed = _PLAIN_BYTES + decimal.encode()
    proof = re.compile(rf"[{decimal}](?:\d\d?(?!\d)|\d{{4}})")
    if not any(map(proof.search, batches)):
        return None
    parts = []
    for batch in batches:
        if not batch.isascii() or batch.encode().translate(None, allowed):
            return None
        cells = batch.replace(decimal, ".").split("\0")
        try:
            parts.append(np.array([float(cell or "nan") for cell in cells]))
        except ValueError:
            return None
    values = np.concatenate(parts)
    return None if (np.abs(values) >= EXACT_WHOLE).any() else values


def truth_meanings(spellings: set[str], *, letters: bool) -> dict[str, bool]:
    """What counts as yes and no in a column with these lower-case spellings.

    A column of only "F" or only "N" is more likely a category, so it needs `letters`.
    """
    meanings = TRUTH_DIGITS | dict.fromkeys(TRUE_WORDS, True) | dict.fromkeys(FALSE_WORDS, False)
    if letters or {"t", "f"} <= spellings or {"y", "n"} <= spellings:
        meanings |= dict.fromkeys(TRUE_LETTERS, True) | dict.fromkeys(FALSE_LETTERS, False)
    return meanings


def parse_truths(cells: Sequence[str], *, letters: bool) -> np.ndarray | None:
    """TRUE, yes and 1 as 1 and their opposites as 0; None for any other column."""
    if not cells or len(cells[0]) > _LONGEST_TRUTH or len(distinct := set(cells)) > _MOST_TRUTHS:
        return None
    spellings = {cell.casefold() for cell in distinct}
    meanings = truth_meanings(spellings, letters=letters)
    if not spellings <= meanings.keys():
        return None
    return np.array([meanings[cell.casefold()] for cell in cells], dtype=np.int64)


def usual_mark(cells: Sequence[str]) -> str:
    """The decimal mark under which more of the cells are numbers or percentages."""
    bare = [cell.removesuffix("%").rstrip() for cell in cells]
    return max(".,", key=lambda mark: sum(is_number(cell, mark) for cell in bare))


def plainly_spelt(text: str, decimal: str) -> str:
    """A number or a percentage as `float` takes it, and any other text as it is."""
    bare = text.removesuffix("%").rstrip()
    if not is_number(bare, decimal):
        return text
    spelt = python_spelling(bare, decimal)
    return spelt if bare == text else f"{float(spelt) / 100:.15g}"


def parse_vector(cell: str) -> np.ndarray | None:
    if not cell.startswith("[") or '"' in cell:
        return None
    try:
        vector = np.array(json.loads(cell), dtype=np.float64)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None
    return vector if vector.size else None
