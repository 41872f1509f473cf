"""Checks of single pieces of a stored formula's Python."""

import ast
import math
from typing import NamedTuple

from ...errors import InputError

MAX_EXPONENT = 100


class Known(NamedTuple):
    """What is known of an expression without running it. `constant` is None for a column."""

    is_text: bool = False
    constant: float | None = None


def refusal(node: ast.AST, why: str = "is not allowed") -> InputError:
    return InputError(
        f"{ast.unparse(node)[:80]} {why}; compute the column beforehand or, as a gold column is "
        "not known yet, write it with plain arithmetic and numbers"
    )


def dotted(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return f"{node.value.id}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _contains(node: ast.AST, *kinds: type) -> bool:
    return any(isinstance(part, kinds) for part in ast.walk(node))


def literal(node: ast.AST) -> object:
    """The value of an option, which has to be written out."""
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise refusal(node, "is not a plain number, text or list") from None


def check_options(call: ast.Call, positional: list[ast.expr], allowed: list[str]) -> None:
    """Check that the options are among those allowed, and are written out."""
    if len(positional) > len(allowed) or any(each.arg not in allowed for each in call.keywords):
        raise refusal(call, f"takes only the options {allowed}")
    for option in [*positional, *(each.value for each in call.keywords)]:
        literal(option)


def constant_value(node: ast.AST, number: float) -> Known:
    # NumPy leaves an integer beyond 64 bits to Python, where it can grow without limit.
    limit = 2**63 if type(number) is int else math.inf
    if isinstance(number, complex) or not abs(number) < limit:
        raise refusal(node, "is too large or not a real number")
    return Known(constant=number)


def check_power(node: ast.AST, base: ast.AST, exponent: ast.AST, constant: float | None) -> None:
    if constant is not None and abs(constant) > MAX_EXPONENT:
        raise refusal(node, f"has an exponent above {MAX_EXPONENT}")
    # A comparison such as `np == np` passes for a column, yet gives one of Python's integers.
    is_single_power = constant is not None and not _contains(base, ast.Pow, ast.Call)
    if _contains(exponent, ast.Compare) or (_contains(base, ast.Compare) and not is_single_power):
        raise refusal(node, "mixes powers and comparisons")
