"""Whether a cell that came back can be the one that was sent, after a spreadsheet has had it."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from datetime import datetime, timedelta

from . import numbers
from .xlsx_text import unescaped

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
    """Formats reorder a date's parts, add a year or drop the seconds, but invent no other part."""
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
