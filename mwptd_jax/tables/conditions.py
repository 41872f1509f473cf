"""A condition on rows, such as `split == 'test' and age >= 18`. It is parsed, and never run."""

import ast
import operator
import re
from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed, unknown_name
from .needs import meaning

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# As words, these bind less tightly than a comparison, so they need no brackets.
_SPELLINGS = {"&": " and ", "|": " or ", "~": " not ", "=": "=="}
_TOKENS = re.compile(r"""("[^"]*"|'[^']*'|[<>=!]=)|`([^`]*)`|([&|~=])""")
_EXAMPLE = "Compare columns with values, as in \"split == 'test' and age >= 18\""


class Condition:
    """A condition as a user wrote it. A row in which it cannot be told, for a gap, fails it."""

    def __init__(self, text: str) -> None:
        def python(found: re.Match[str]) -> str:
            kept, column, sign = found.groups()
            return kept or _SPELLINGS.get(sign) or f" Q({column!r}) "

        if not isinstance(text, str):
            raise InputError(f"A condition must be text. {_EXAMPLE}.")
        self.text = text.strip()
        try:
            self._tree = ast.parse(_TOKENS.sub(python, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(
                f"Cannot read the condition {text!r:.200}. {_EXAMPLE}, with backticks around a "
                "name that has spaces."
            ) from None

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it reads."""

        def within(node: ast.AST) -> list[str]:
            if (name := _name(node)) is not None:
                return [name]
            return [name for child in ast.iter_child_nodes(node) for name in within(child)]

        return list(dict.fromkeys(within(self._tree)))

    def rows(self, table: pd.DataFrame, gold: Collection[str] = ()) -> np.ndarray:
        """Which rows meet it; at least one must. It may read the index, but no `gold` column."""
        if table.index.name is not None and table.index.name not in table:
            table = table.assign(**{str(table.index.name): table.index})
        for name in self.columns:
            if name in gold:
                raise InputError(
                    f"Rows cannot be chosen by {name!r}, which only labelled rows have. Choose by "
                    "cheap columns, or estimate a mean for each of its groups."
                )
            if name not in table:
                error = unknown_name("column in the condition:", name, table.columns)
                raise InputError(f"{error} A value that is text needs quotes.")
        found = self._truth(self._tree, table).fillna(False).to_numpy(bool)
        if not found.any():
            seen = (f"{n} has {listed(table[n].dropna().unique(), 8)}" for n in self.columns)
            raise InputError(f"No row meets the condition {self.text!r}: {'; '.join(seen)}.")
        return found

    def _truth(self, node: ast.expr, table: pd.DataFrame) -> pd.Series:
        match node:
            case ast.BoolOp(op, parts):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, (self._truth(part, table) for part in parts))
            case ast.UnaryOp(ast.Not(), part):
                return ~self._truth(part, table)
            case ast.Compare(first, ops, others):
                steps = zip([first, *others], ops, others, strict=False)
                return reduce(operator.and_, (self._compared(*step, table) for step in steps))
        if (name := _name(node)) is not None and table[name].dropna().isin((0, 1)).all():
            return table[name].astype("boolean")
        raise self._refusal(node)

    def _compared(self, a: ast.expr, op: ast.cmpop, b: ast.expr, table: pd.DataFrame) -> pd.Series:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(b, ast.List | ast.Tuple | ast.Set):
            if not b.elts:
                raise self._refusal(b)
            found = reduce(operator.or_, (self._compared(a, ast.Eq(), v, table) for v in b.elts))
            return found if isinstance(op, ast.In) else ~found
        whole, names = ast.Compare(a, [op], [b]), (_name(a), _name(b))
        columns = [_plain(table[name]) for name in names if name is not None]
        if not columns or type(op) not in _COMPARISONS:
            raise self._refusal(whole)
        left, right = (
            self._value(node, columns[0]) if name is None else _plain(table[name])
            for node, name in zip((a, b), names, strict=True)
        )
        try:
            found = _COMPARISONS[type(op)](left, right)
        except (TypeError, ValueError):
            raise self._refusal(whole) from None
        is_gap = reduce(operator.or_, (column.isna() for column in columns))
        return found.astype("boolean").mask(is_gap)

    def _value(self, node: ast.expr, column: pd.Series) -> object:
        """A constant, read as its column's cells were: 'yes' is 1 among numbers."""
        try:
            value = ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self._refusal(node) from None
        is_numeric = pd.api.types.is_numeric_dtype(column)
        value = meaning(value) if is_numeric and isinstance(value, str) else value
        if not isinstance(value, int | float if is_numeric else str):
            kind = "numbers" if is_numeric else "text, so its values need quotes"
            raise InputError(
                f"The condition compares {column.name!r} with {ast.unparse(node)}, but that "
                f"column holds {kind}."
            )
        return value

    def _refusal(self, node: ast.AST) -> InputError:
        return InputError(f"A condition cannot use {ast.unparse(node)!r:.100}. {_EXAMPLE}.")


def _name(node: ast.AST) -> str | None:
    """The column that a node names, as `split`, `judge.score` and `Q('a b')` do."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
        case ast.Attribute(owner, key) if (stem := _name(owner)) is not None:
            return f"{stem}.{key}"
    return None


def _plain(column: pd.Series) -> pd.Series:
    """The column with its categories as values, unless they are words that have an order."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if pd.api.types.is_numeric_dtype(column.cat.categories):
        return column.astype(float)
    return column if column.cat.ordered else column.astype(object)


def selected(table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """These rows of a table, without the categories that none of them has."""
    chosen = table[rows].copy()
    for name in chosen.select_dtypes("category"):
        chosen[name] = chosen[name].cat.remove_unused_categories()
    return chosen
