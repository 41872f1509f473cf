"""Numbers, the names of terms, and a fit's notes, for a reader who knows no Python."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from ...messages import Message

_QUOTED = r"""(?:(?<!\w)'[^']*'(?!\w)|"[^"]*")"""
_ARGUMENTS = rf"(?:{_QUOTED}|[^()]|\((?:{_QUOTED}|[^()]|\([^()]*\))*+\))*+"
_FIRST_ARGUMENT = rf"(?:{_QUOTED}|[^(),]|\({_ARGUMENTS}\))++"
_NOTATION = {
    rf"\b[CI]\(({_FIRST_ARGUMENT}){_ARGUMENTS}\)(?=\[|:|$|[ .,])": r"\1",
    r"\bQ\(['\"](.*?)['\"]\)": r"\1",
    r"\b(?:np|jnp|pd)\.(?=\w+\()": "",
    r"\[T\.(.*?)\](?=:|$|[ .,])": r" = \1",
    r" ?\*\* ?": "^",
    r" == ": " is ",
    r" != ": " is not ",
    r"`": "",
}
# A call of the package, a keyword argument, or a flag.
_CODE = re.compile(
    r"\b(?:mw|study|fit|result|contr)\.\w+|\b(?:Design|Survey|conf_int)\("
    r"|\b[a-z_]+=(?:True|False|[\"\[{]|[ .,](?!\d)|$)|\b[a-z]+_[a-z_]+=(?!=)| --[a-z]"
)
_CLAUSE_END = re.compile(
    r"(?<=[.?])\s+(?=[A-Za-z]|--)|[:;] (?=choose|consider|pass|use|give|try|if )"
)


def term(text: str) -> str:
    """Text without a formula's Python.

    >>> term("C(region, contr.treatment('a'))[T.north]"), term("I(np.log(`net pay`) ** 2)")
    ('region = north', 'log(net pay)^2')
    """
    for pattern, words in _NOTATION.items():
        text = re.sub(pattern, words, text)
    return text


def terms(names: Sequence[str]) -> dict[str, str]:
    """Each parameter's plain name. Those that would then be alike keep their own."""

    def named(name: str) -> str:
        parts = name.split(":")  # which also follows the level of a multinomial outcome
        is_product = all(part in names for part in parts)
        return " × ".join(map(term, parts)) if is_product else term(name)

    plain = [named(name) for name in names]
    return {n: p if plain.count(p) == 1 else n for n, p in zip(names, plain, strict=True)}


def remark(message: str) -> str:
    """A note or warning without its advice on what to type. The finding always stays.

    >>> remark('The proxy was left out. control="learned" does not need that fit.')
    'The proxy was left out.'
    """
    message = message.for_readers() if isinstance(message, Message) else message
    message = message.replace("cheap column", "inexpensive column")
    # What users wrote is quoted, and may look like anything.
    masked = re.sub(r"(?<!\w)'[^']*'(?!\w)", lambda found: "?" * len(found[0]), message)
    starts = [0, *(found.start() for found in _CLAUSE_END.finditer(masked)), len(message)]
    kept = [
        message[start:end] if not start or not _CODE.search(masked[start:end]) else "."
        for start, end in pairwise(starts)
    ]
    text = kept[0]
    for clause in kept[1:]:
        text += "" if clause == "." and text.endswith((".", "?")) else clause
    return term(re.sub(r'\b([a-z_]+)="([^"]*)"', r"\1 “\2”", text))


def number(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, with an exponent only where one is needed."""
    if not math.isfinite(value):
        return "not available" if math.isnan(value) else f"{'-' if value < 0 else ''}∞"
    if value == 0 or not 1e-6 <= abs(value) < 1e12:
        return f"{value + 0:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def rounded(values: Sequence[float], width: float) -> list[str]:
    """The values as text, with as many decimals as show two digits of an interval's width."""
    if not 1e-6 < width < 1e12:
        return [number(value) for value in values]
    decimals = max(0, 1 - math.floor(math.log10(width)))
    # A bound near zero must keep its sign.
    return [f"{v:,.{decimals}f}" if round(v, decimals) else number(v, 1) for v in values]


def about(count: float) -> str:
    """A rough count, to two significant digits."""
    return f"{float(f'{count:.2g}'):,.0f}"


def series(items: Iterable[object]) -> str:
    """The items joined as in "a, b and c"."""
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def class_name(instance: object) -> str:
    """An object's class in words, as in "random forest regressor"."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z\d]+", type(instance).__name__)
    return " ".join(word if word.isupper() else word.lower() for word in words)
