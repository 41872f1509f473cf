"""Recognise unit ids after a spreadsheet has treated them as numbers."""

import unicodedata
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation

import numpy as np

from ..errors import InputError, listed
from . import numbers
from .request import RawTable, cell_text

UnitId = int | str

_KEPT_DIGITS = 15
_SHORTENED_FROM = 10**10  # spreadsheets show smaller whole numbers in full


def match_ids(
    given: Iterable[object], known: Iterable[UnitId], *, beside: Iterable[object] = ()
) -> list[UnitId]:
    """For each id in a returned sheet, the one in `known` (the ids sent out) that it stands for.

    7 finds "007", "12.0" finds 12 and "1.2E+11" finds 120000000001, provided that no other known
    id could have been changed into the same thing. A leading apostrophe marks an id as unchanged.

    Args:
        given: The ids as they came back.
        known: The ids as they were sent out.
        beside: The sheet's other ids. They need no match, but an id that came back unchanged
            among them cannot be the one that was changed.

    Raises:
        InputError: An id matches none of `known`, or several.
    """
    lookup = _Lookup(known)
    texts = [_plain(cell_text(value)) for value in given]
    others = [_plain(cell_text(value)) for value in beside]
    intact = {unit for text in texts + others for unit in lookup.exact(text)}
    matches = []
    for text in texts:
        exact = lookup.exact(text)
        # A rival that is in the sheet under its own spelling was not changed into this one.
        rivals = [unit for unit in lookup.by_value(text) if unit not in exact]
        if exact:
            rivals = [unit for unit in rivals if unit not in intact and _may_be_rewritten(text)]
        matches.append(exact + rivals)
    unknown = [text for text, found in zip(texts, matches, strict=True) if not found]
    if unknown:
        raise InputError(
            f"{len(unknown)} of the ids are unknown or were not selected for labelling: "
            f"{listed(map(repr, unknown))}. Check that the sheet belongs to this study and that "
            "a spreadsheet has not turned ids into dates."
        )
    for text, found in zip(texts, matches, strict=True):
        if len(found) > 1:
            raise InputError(
                f"The id {text!r} could be any of {listed(map(repr, found))}, since spreadsheets "
                f"rewrite ids that look like numbers. Type it in full after an apostrophe, as in "
                f"'{found[0]}, or use an .xlsx sheet."
            )
    return [found[0] for found in matches]


def ids_of_labels(
    cells: Sequence[str], labelled: np.ndarray, known: Iterable[UnitId], table: RawTable
) -> list[UnitId]:
    """The known id of each `labelled` row of a sheet whose column of ids holds `cells`."""
    ids = np.array(cells, dtype=object)
    if nameless := np.flatnonzero(labelled & (ids == "")).tolist():
        raise InputError(f"There is a label but no id on {listed(map(table.place, nameless))}.")
    return match_ids(ids[labelled], known, beside=ids[~labelled])


def fragile_ids(ids: Iterable[UnitId], known: Iterable[UnitId]) -> set[UnitId]:
    """Those of `ids` that could be taken for another known id once rewritten as a number."""
    ids = list(ids)
    lookup = _Lookup({*ids, *known})
    fragile = set()
    for unit in ids:
        for value in _readings(str(unit)):
            shown = f"{value:.5E}" if abs(value) >= 10 * _SHORTENED_FROM else str(unit)
            if len(lookup.by_value(shown)) > 1:
                fragile.add(unit)
    return fragile


class _Lookup:
    def __init__(self, known: Iterable[UnitId]) -> None:
        self._by_text: dict[str, list[UnitId]] = defaultdict(list)
        for unit in dict.fromkeys(known):
            self._by_text[_plain(str(unit))].append(unit)
        pairs = [
            (value, unit)
            for text, units in self._by_text.items()
            for value in _readings(text)
            for unit in units
        ]
        pairs.sort(key=lambda pair: pair[0])
        self._values = [value for value, _ in pairs]
        self._units = [unit for _, unit in pairs]

    def exact(self, text: str) -> list[UnitId]:
        if text.startswith("'") and (unguarded := self._by_text.get(text[1:].strip())):
            return unguarded
        if text.startswith('="') and text.endswith('"') and text not in self._by_text:
            text = text[2:-1]
        return self._by_text.get(text, [])

    def by_value(self, text: str) -> list[UnitId]:
        found = []
        for value in _readings(text):
            slack = _lost_precision(text, value)
            low, high = (value - slack, value + slack) if slack else (value, value)
            found += self._units[bisect_left(self._values, low) : bisect_right(self._values, high)]
        return list(dict.fromkeys(found))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _may_be_rewritten(text: str) -> bool:
    """No spreadsheet adds leading zeros of its own accord."""
    return not (text.startswith("0") and text[1:2].isdigit())


def _readings(text: str) -> set[Decimal]:
    try:
        values = {
            Decimal(numbers.python_spelling(text, mark))
            for mark in ".,"
            if numbers.is_number(text, mark)
        }
    except InvalidOperation:
        return set()
    return {value for value in values if value.is_finite() and abs(value.adjusted()) < 309}


def _lost_precision(text: str, value: Decimal) -> Decimal:
    """How far the original number can be from what the spreadsheet wrote."""
    if abs(value) < _SHORTENED_FROM:
        return Decimal(0)
    digits = value.as_tuple().digits
    past_kept = Decimal(10) ** (value.adjusted() + 1 - _KEPT_DIGITS)
    if "e" in text.lower():
        return max(Decimal(10) ** (value.adjusted() + 1 - len(digits)) / 2, past_kept)
    was_cut = value.adjusted() >= _KEPT_DIGITS and not any(digits[_KEPT_DIGITS:])
    return past_kept if was_cut else Decimal(0)
