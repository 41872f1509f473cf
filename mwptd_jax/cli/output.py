"""What a subcommand hands back to be printed."""

import json
import math
import re
from typing import Any, NamedTuple

FAILED, BAD_INPUT, COMPLETE, INTERRUPTED = 1, 2, 3, 130

# All but the tab and the line feed, and the marks that reorder the rest of a line.
_CONTROLS = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Reply(NamedTuple):
    text: str
    data: dict[str, Any]  # for --json
    code: int = 0
    is_file: bool = False  # the text is data, to be kept as it is when it is redirected


def inert(text: str) -> str:
    """The text with each character that a terminal would obey spelt out, as `\\x1b` is."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def as_json(data: object) -> str:
    return json.dumps(_plain(data), indent=2, allow_nan=False, default=str)


def _plain(value: object) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
