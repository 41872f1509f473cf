"""Columns of statistics programs, as their clean CSV would hold them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeVar
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..errors import listed, warn
from ..large_cells import EXACT_WHOLE
from ..messages import file_option
from . import numbers
from .header import is_used, loose_name
from .questions import answer_text
from .request import MISSING_TEXT, LevelledCells, PackedCells, Request, StoredText, cell_text

ValueLabels = Mapping[float | str, str] | Mapping[float, str]  # the word for each code
_Code = TypeVar("_Code", float, str)


def number_column(values: np.ndarray) -> pd.Series:
    """Whole numbers as integers, since these programs store even ids and counts as doubles."""
    present = values[~np.isnan(values)]
    is_whole = present.size and (np.abs(present) <= EXACT_WHOLE).all() and not (present % 1).any()
    return pd.Series(values).astype("Int64" if is_whole else float)


def widened(values: np.ndarray) -> np.ndarray:
    """Single precision as the decimals that were typed: 0.1, not 0.10000000149."""
    return np.where(
        values == np.round(values), values, values.astype("f4").astype(str).astype("f8")
    )


def text_column(values: Iterable[object]) -> PackedCells:
    return PackedCells([cell_text(value) for value in values])


def labelled_text(
    name: str, values: Iterable[object], labels: ValueLabels, request: Request
) -> PackedCells:
    codes = list(map(cell_text, values))
    words = {code: word for code, word in labels.items() if isinstance(code, str) and word.strip()}
    if not words:
        return StoredText(codes)
    used = _told_apart(name, {code: words.get(code, code) for code in set(codes)}, request)
    return StoredText([used[code] for code in codes])


def _told_apart(name: str, labels: Mapping[_Code, str], request: Request) -> Mapping[_Code, str]:
    """Codes that share a label, as two villages may, each get their code after it.

    Labels that spell values, such as yes and no, stay as they are.
    """
    missing = MISSING_TEXT if request.missing is None else {"", *(request.missing or ())}
    plain = {code: normalize("NFC", word.strip()) for code, word in sorted(labels.items())}
    counts = Counter(word for word in plain.values() if word not in missing)
    shared = {code: word for code, word in plain.items() if counts[word] > 1}
    are_values = _spell_values(list(counts))
    if shared and is_used(name, request) and not request.verbatim:
        codes = listed(f"{answer_text(code)} ({word!r})" for code, word in shared.items())
        fate = "were read as one value" if are_values else "were kept apart, each with its code"
        warn(f"Column {name!r} has one label for several codes, which {fate}: {codes}.")
    apart = {code: f"{word} ({answer_text(code)})" for code, word in shared.items()}
    return labels if are_values else {code: apart.get(code, word) for code, word in labels.items()}


def _spell_values(words: list[str]) -> bool:
    is_yes_no = numbers.parse_truths(words, letters=False) is not None
    return is_yes_no or numbers.parse_numbers(words, ".") is not None


def labelled_numbers(
    name: str, codes: np.ndarray, labels: ValueLabels, request: Request
) -> PackedCells | pd.Series:
    """The labels if every value has one, in the order of their codes; otherwise the numbers."""
    words = {
        float(code): label.strip()
        for code, label in labels.items()
        if not isinstance(code, str) and code == code and label.strip()
    }
    missing = request.missing or ()
    absent = [code for code, word in words.items() if word in missing]
    codes = np.where(np.isin(codes, absent + numbers.spelt_numbers(missing)), np.nan, codes)
    seen = np.unique(codes[~np.isnan(codes)]).tolist()
    used = {code: words[code] for code in seen if code in words}
    if not used:
        return number_column(codes)
    if len(used) == len(seen) and not _are_codes_wanted(name, used, request):
        shown = _told_apart(name, used, request)
        return LevelledCells([shown.get(code, "") for code in codes.tolist()], list(shown.values()))
    if is_used(name, request) and not request.verbatim and (apart := _codes_apart(seen, used)):
        warn(
            f"Column {name!r} was read as numbers, including the codes "
            f"{listed(f'{code:g} ({used[code]!r})' for code in apart)}. If these stand for no "
            f"answer, list them in the {file_option('missing')}."
        )
    return number_column(codes)


def with_levels(values: pd.Series, column: LevelledCells) -> pd.Series:
    """The interpreted values as a category, where plain ones would lose what the file says.

    That is so for levels out of alphabetical order, and for a factor of numbers other than 0 and 1.
    """
    cells = pd.Index(column.unpack())
    first = ~cells.duplicated()
    meanings = values[first].set_axis(cells[first]).dropna()
    if meanings.empty or isinstance(meanings.iloc[0], np.ndarray):
        return values
    levels = list(dict.fromkeys(meanings[level] for level in column.levels if level in meanings))
    if values.dtype.kind in "if":
        if not column.is_factor or set(levels) <= {0, 1}:
            return values
        levels = number_column(np.array(levels, dtype=float)).tolist()
    elif levels == sorted(levels) and not column.is_ordered:
        return values
    return pd.Series(pd.Categorical(values, levels, ordered=column.is_ordered))


def _are_codes_wanted(name: str, used: Mapping[float, str], request: Request) -> bool:
    # Yes is often coded 1 and No 2, so labels that spell values outrank their codes.
    if _spell_values(list(used.values())):
        return False
    is_scale = any(numbers.spelt_numbers([word]) == [code] for code, word in used.items())
    return is_scale or loose_name(name) in map(loose_name, request.numeric)


def _codes_apart(seen: list[float], used: Mapping[float, str]) -> list[float]:
    """Labelled codes that do not continue the scale, as 99 and -1 do not continue 0 to 10."""
    scale = [code for code in seen if code not in used] or [
        min(seen, key=lambda c: (c < 0, abs(c)))
    ]
    low, high = min(scale), max(scale)
    while high + 1 in used:
        high += 1
    while low - 1 in used and not 0 <= low < 1:
        low -= 1
    return [code for code in used if not low <= code <= high]
