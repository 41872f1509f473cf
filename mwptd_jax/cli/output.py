"""What a subcommand hands back to be printed."""

import ast
import json
import math
import re
import shlex
from collections.abc import Callable
from typing import Any, NamedTuple

FAILED, BAD_INPUT, COMPLETE, INTERRUPTED = 1, 2, 3, 130

# All but the tab and the line feed, and the marks that reorder the rest of a line.
_CONTROLS = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _unmeasurable(match: re.Match[str]) -> str:
    units = (shlex.quote(str(unit)) for unit in ast.literal_eval(match[1]) if unit is not ...)
    withdraw = " --withdraw" if match[2] else ""
    return f"mwptd record STUDY --unmeasurable {' '.join(units)}{withdraw} --reason TEXT"


_UNIT = r"""(?:-?[1-9]\d*|0|'[^'\\\n]*'|"[^"\\\n]*"|\.\.\.)"""

# The library's messages name Python arguments.
_COMMAND_WORDS: dict[str, str | Callable[[re.Match[str]], str]] = {
    rf"study\.declare_unmeasurable\((\[{_UNIT}(?:, {_UNIT})*\]), reason(, withdraw=True)?\)": (
        _unmeasurable
    ),
    r"study\.declare_unmeasurable(\(.*?reason\))?": "--unmeasurable",
    r'study\.declare_levels\(\{"([^"]*)": "any"\}\)': r"--levels \1=any",
    r'study\.declare_levels\(\{"([^"]*)": \[\.\.\.\]\}\)': r"--levels \1=A,B,C",
    r"study\.correct\(labels, reason\)": "--correct --reason TEXT",
    r"report sequential intervals": "report sequential intervals (--sequential)",
    r"give its levels or its range": "give its --levels or its --outcome-range",
    r"trust_ids=True": "--trust-ids",
    r"small_sample=True": "--small-sample",
    r'(control|interval)="(\w+)"': r"--\1 \2",
    r'(?:Design\()?method="efficient"\)?': "--method efficient",
    r"proxies=\{\.\.\.\} or expensive=\[\.\.\.\]": "--proxy GOLD=PROXY or --expensive COLUMN",
    r"auxiliary=\[\.\.\.\]": "--auxiliary COLUMN",
    r'levels=\{"(.*?)": \[\.\.\.\]\}': r"--levels \1=A,B,C",
    r'Stratified\(\{"x": 5\}\)': "--strata x=5",
    r"Study\.load\(path, model=\.\.\.\)": "--loss FILE.py:NAME",
    r"Pass the design again": "Pass it again: --design FILE.py:NAME",
    r'mw\.logit\("(.*?)"\)': r'--model logit --formula "\1"',
    r"as in mw\.logit\(formula, firth=True\)": "with --firth",
    r"go in mw\.Survey": "go in --survey-weights",
    r"with positive=": "with --positive",
    r"with target=": "with --target",
    r"header_line option": "--header-line option",
    r"\b(decimal|encoding|delimiter|sheet|missing) option": r"--\1 option",
    r"name the column as text": "name the column with --text",
    r"Make a correction to change one": "To change one, add --correct --reason TEXT",
    r"Withdraw it explicitly": "Add --withdraw",
}


class Reply(NamedTuple):
    text: str
    data: dict[str, Any]  # for --json
    code: int = 0
    is_file: bool = False  # the text is data, to be kept as it is when it is redirected


def inert(text: str) -> str:
    """The text with each character that a terminal would obey spelt out, as `\\x1b` is."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def in_command_words(text: str) -> str:
    for pattern, words in _COMMAND_WORDS.items():
        text = re.sub(pattern, words, text)
    return text


def as_json(data: object) -> str:
    return json.dumps(_plain(data), indent=2, allow_nan=False, default=str)


def _plain(value: object) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
