"""A bound on what a formula's terms multiply out to."""

import math
from typing import NamedTuple

from formulaic.parser.types import ASTNode, Token

from ...errors import InputError

MAX_COLUMNS = 20_000
MAX_ORDER = 8
_COLUMNS_OF_DOT = 25


class _Size(NamedTuple):
    """Upper bounds for a part of a formula: columns, factors in one term, factors in all."""

    columns: int
    order: int
    factors: int


def check_expansion(tree: ASTNode | Token | None, widths: dict[str, int]) -> None:
    """Bound the work of multiplying out the terms, without doing it."""
    nodes = [] if tree is None else [tree]
    for node in nodes:  # parents before children; a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, _Size] = {}
    for node in reversed(nodes):
        if isinstance(node, Token):
            size = _Size(widths.get(node.token, 1), 1, 1)
        else:
            size = _expanded_size(node, [sizes[id(part)] for part in node.args])
        if size.columns > MAX_COLUMNS or min(size.order, size.factors) > MAX_ORDER:
            raise InputError(
                f"it expands to more than {MAX_COLUMNS:,} columns or to interactions of more than "
                f"{MAX_ORDER} factors"
            )
        sizes[id(node)] = size


def _expanded_size(node: ASTNode, parts: list[_Size]) -> _Size:
    if not parts:
        return _Size(_COLUMNS_OF_DOT, 1, _COLUMNS_OF_DOT)
    symbol = node.operator.symbol
    columns, orders, factors = zip(*parts, strict=True)
    if symbol in ("**", "^"):
        power = node.args[1]
        if not isinstance(power, Token) or power.token not in map(str, range(1, MAX_ORDER + 1)):
            raise InputError(f"terms can be raised only to a power from 1 to {MAX_ORDER}")
        return _Size(columns[0] ** int(power.token), orders[0] * int(power.token), factors[0])
    if symbol == ":":
        return _Size(math.prod(columns), sum(orders), sum(factors))
    if symbol in ("*", "/", "in"):
        order = sum(orders if symbol == "*" else factors)  # nesting joins all of the parents
        return _Size(math.prod(columns) + sum(columns), order, sum(factors))
    return _Size(sum(columns), max(orders), sum(factors))
