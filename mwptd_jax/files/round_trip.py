"""Recognise ids and other cells after a spreadsheet has rewritten them."""

import re
import unicodedata
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal, InvalidOperation

import numpy as np

from ..errors import InputError, listed
from . import numbers
from .request import RawTable, cell_text
from .workbook import unescaped

# --------------------------------------------------------------------------------------------------
# Recognise unit ids after a spreadsheet has treated them as numbers.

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
        for value in _id_readings(str(unit)):
            shown = f"{value:.5E}" if abs(value) >= 10 * _SHORTENED_FROM else str(unit)
            if len(lookup.by_value(shown)) > 1:
                fragile.add(unit)
    return fragile


class _Lookup:
    """The known ids, to be found by their text or by the number that they spell."""

    def __init__(self, known: Iterable[UnitId]) -> None:
        self._by_text: dict[str, list[UnitId]] = defaultdict(list)
        for unit in dict.fromkeys(known):
            self._by_text[_plain(str(unit))].append(unit)
        pairs = [
            (value, unit)
            for text, units in self._by_text.items()
            for value in _id_readings(text)
            for unit in units
        ]
        pairs.sort(key=lambda pair: pair[0])
        self._values = [value for value, _ in pairs]
        self._units = [unit for _, unit in pairs]

    def exact(self, text: str) -> list[UnitId]:
        """The ids spelt as `text`, once a guarding apostrophe or ="..." is taken off."""
        if text.startswith("'") and (unguarded := self._by_text.get(text[1:].strip())):
            return unguarded
        if text.startswith('="') and text.endswith('"') and text not in self._by_text:
            text = text[2:-1]
        return self._by_text.get(text, [])

    def by_value(self, text: str) -> list[UnitId]:
        """The ids that a spreadsheet could have rewritten as the number in `text`."""
        found = []
        for value in _id_readings(text):
            slack = _lost_precision(text, value)
            low, high = (value - slack, value + slack) if slack else (value, value)
            found += self._units[bisect_left(self._values, low) : bisect_right(self._values, high)]
        return list(dict.fromkeys(found))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _may_be_rewritten(text: str) -> bool:
    """Whether a spreadsheet could have written this id. None adds leading zeros by itself."""
    return not (text.startswith("0") and text[1:2].isdigit())


def _id_readings(text: str) -> set[Decimal]:
    """The numbers that an id spells, under either decimal mark."""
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


# --------------------------------------------------------------------------------------------------
# Whether a cell that came back can be the one that was sent, after a spreadsheet has had it.

_BLANKS = frozenset({"", "na", "n/a", "<na>", "nan", "nat", "null", "none"})
_ERROR_VALUE = re.compile(r"#[A-ZÀ-Ý/0¿¡]+[!?]|#N/?[AVD]|#{2,}|Err:\d+")
_COMPUTABLE = re.compile(r"=.*|[-+][-+*/^().,\d\s]+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_QUOTES = dict.fromkeys(map(ord, "'\"‘’“”„«»"))
_CUT_FROM = 200  # some programs keep 255 characters of a cell, and Excel 32,767
_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp932", "gbk", "cp949", "big5")
_MONTHS = (
    *("jan|ene|gen", "feb|fév|fev", "mar|mär|mrz", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|ago", "sep|set", "oct|okt|ott|out", "nov"),
    "dec|dez|déc|dic",
)
_DATE_WORDS = re.compile(r"[ap]m|t|z|utc|st|nd|rd|th|(mon|tue|wed|thu|fri|sat|sun)[a-z]*|[年月日]")
_BEYOND_LATIN = "\u0250"
_DAY_ZERO = datetime(1899, 12, 30)  # of a spreadsheet's date numbers


def may_be_same(sent: str, back: str) -> bool:
    """False only if no reformatting, rounding, cutting or re-encoding turns `sent` into `back`."""
    sent, back = sent.strip(), back.strip()
    if sent == back or _ERROR_VALUE.fullmatch(back):
        return True
    first, second = folded(sent), folded(back)
    if first == second or not second or {first, second} <= _BLANKS:
        return True
    if len(second) >= _CUT_FROM and first.startswith(second):
        return True
    truths = numbers.parse_truths([first, second], letters=False)
    if truths is not None:
        return truths[0] == truths[1]
    if _readings(first) and _readings(second):
        return _same_number(first, second)
    was_computed = bool(_COMPUTABLE.fullmatch(sent) and _readings(second))
    return was_computed or _same_time(sent, back) or _badly_encoded(sent, back)


def folded(text: str) -> str:
    """The text without case, quotes, spaces and characters that do not print."""
    plain = unicodedata.normalize("NFKC", unescaped(text)).casefold().translate(_QUOTES)
    return "".join(filter(str.isprintable, "".join(plain.split())))


def _readings(text: str) -> list[tuple[float, float]]:
    """Each number that the text may show, with the size of its last digit."""
    scale = 0.01 if text.endswith("%") else 1.0
    sign = -1 if text.startswith("(") and text.endswith(")") else 1
    bare = re.sub(r"[=%$€£¥()]", "", text)
    found = []
    for mark in ".,":
        if numbers.is_number(bare, mark):
            spelt = numbers.python_spelling(bare, mark)
            digits, _, exponent = spelt.partition("e")
            step = float(f"1e{int(exponent[:9] or 0) - len(digits.partition('.')[2])}")
            found.append((sign * scale * float(spelt), scale * step))
    return found


def _same_number(sent: str, back: str) -> bool:
    """Whether `back` can be the number `sent`, rounded or with its digits regrouped."""
    for value, _ in _readings(sent):
        for shown, step in _readings(back):
            # Whole numbers keep 15 digits, and fractions may have passed through float32.
            kept = abs(value) * (1.1e-14 if value.is_integer() else 2e-7)
            if value == shown or abs(value - shown) <= step / 2 + kept:
                return True
    # Where the comma is the decimal mark, 0.12345 is taken for 12.345 thousands.
    first, second = (re.sub(r"\D", "", text).lstrip("0") for text in (sent, back))
    is_regrouped = re.search(r"\.\d{3}", sent) and re.fullmatch(r"-?[1-9]\d*([.,]\d{3})*", back)
    return bool(is_regrouped) and len(first) > 2 and first[:14] == second[:14]


def _same_time(sent: str, back: str) -> bool:
    """Whether `back` can be the date or time `sent`, in another format.

    Formats reorder a date's parts, add a year or drop the seconds, but invent no other part.
    """
    with suppress(ValueError, OverflowError):  # a date may come back as its number of days
        days = float(back.replace(",", "."))
        moment = _DAY_ZERO + timedelta(seconds=round(days * 86_400))
        back = str(moment.time() if days < 1 else moment)
    if _ISO_DATE.match(sent) and _ISO_DATE.match(back) and sent[:10] != back[:10]:
        return False
    first, second = _time_parts(sent), _time_parts(back)
    if min(first.total(), second.total()) < 2:
        return False
    # Zeros and twelves come and go with midnight; the day of "March 2024" is taken as the first.
    lost, added = first - second, second - first
    for part in (0, 12):
        del lost[part], added[part]
    afternoon = Counter({part - 12: 1 for part in lost if 12 < part < 24})
    if re.search(r"pm\b", back, re.IGNORECASE) and (hours := afternoon & added):
        lost, added = lost - Counter({hour + 12: 1 for hour in hours}), added - hours
    return not added or (not lost and added.total() <= (1 if first.total() < 3 else 0))


def _time_parts(text: str) -> Counter[int]:
    """The numbers of a date or a time, with years cut to two digits. Empty for other text."""
    parts: Counter[int] = Counter()
    for digits, word in re.findall(r"([0-9]+)|([^\W\d_]+)", text[:60].casefold()):
        months = [n for n, names in enumerate(_MONTHS, start=1) if re.match(names, word)]
        if digits or (months and len(word) <= 10):
            parts[int(digits) % 100 if digits else months[0]] += 1
        elif not _DATE_WORDS.fullmatch(word):
            return Counter()
    return parts


def _badly_encoded(sent: str, back: str) -> bool:
    """Whether only the characters beyond ASCII differ, in a way that a wrong code page explains."""
    if sent.isascii():
        return False
    for page in _CODE_PAGES:
        misread = sent.encode("utf-8", "replace").decode(page, "ignore")
        lossy = sent.encode(page, "ignore").decode(page)
        if _letters(back) in (_letters(misread), _letters(lossy)):
            return True
    if any(letter >= _BEYOND_LATIN for letter in _letters(back)):
        return False
    # Windows puts a plain letter in place of an accented one that the code page lacks.
    accented = sum("\x7f" < letter < _BEYOND_LATIN for letter in sent)
    plain, found = _ascii_letters(sent), _ascii_letters(back)
    rest = iter(found)
    return len(found) <= len(plain) + accented and all(letter in rest for letter in plain)


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, text))


def _ascii_letters(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", text)
