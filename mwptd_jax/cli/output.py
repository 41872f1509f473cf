"""What a subcommand hands back to be printed."""

import json
import math
import re
from typing import Any, NamedTuple

FAILED, BAD_INPUT, COMPLETE, INTERRUPTED = 1, 2, 3, 130

# The library's messages name Python arguments.
_COMMAND_WORDS = {
    r"small_sample=True": "--small-sample",
    r'control="(\w+)"': r"--control \1",
    r'(?:Design\()?method="efficient"\)?': "--method efficient",
    r"proxies=\{\.\.\.\} or expensive=\[\.\.\.\]": "--proxy GOLD=PROXY or --expensive COLUMN",
    r"auxiliary=\[\.\.\.\]": "--auxiliary COLUMN",
    r'levels=\{"(.*?)": \[\.\.\.\]\}': r"--levels \1=A,B,C",
    r'Stratified\(\{"x": 5\}\)': "--strata x=5",
    r"Study\.load\(path, model=\.\.\.\)": "--loss FILE.py:NAME",
    r"Pass the design again": "Pass it again: --design FILE.py:NAME",
    r'mw\.logit\("(.*?)"\)': r'--model logit --formula "\1"',
    r"with target=": "with --target",
    r"header_line option": "--header-line option",
    r"\b(decimal|encoding|delimiter|sheet|missing) option": r"--\1 option",
    r"name the column as text": "name the column with --text",
    r"Make a correction to change one": "To change one, add --correct --reason TEXT",
    r"Withdraw it explicitly": "Add --withdraw",
}


class Outcome(NamedTuple):
    text: str
    data: dict[str, Any]  # for --json
    code: int = 0


def in_command_words(text: str) -> str:
    for pattern, words in _COMMAND_WORDS.items():
        text = re.sub(pattern, words, text)
    return text


def as_json(data: Any) -> str:
    return json.dumps(_plain(data), indent=2, allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
