"""Keep a spreadsheet from taking text in a CSV file for a formula."""

import re

# Text that already starts with apostrophes is guarded too, so that `unguard` is an exact inverse.
_FORMULA_START = re.compile(r"['\s]*[=+\-@＝＋－＠]")


def looks_like_formula(text: str) -> bool:
    return _FORMULA_START.match(text) is not None


def guard(text: str) -> str:
    return "'" + text if looks_like_formula(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and looks_like_formula(text) else text
