"""What a cell says, however it is spelt."""

import math

TRUTHS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


def plain(value: object) -> str:
    return str(value).strip().rstrip(".").casefold()


def meaning(value: object) -> float | str:
    """A number if it says one, as "Yes", "1.0" and True all say 1; else its plain text."""
    word = plain(value)
    try:
        number = float(word)
    except ValueError:
        return TRUTHS.get(word, word)
    return number if math.isfinite(number) else word


def number_in(value: object) -> float:
    """The number that a cell says, or else NaN."""
    said = meaning(value)
    return said if isinstance(said, float) else math.nan
