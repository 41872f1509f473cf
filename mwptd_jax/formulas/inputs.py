"""The columns that a factor reads, as its Python sees them."""

import ast
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import InputError
from ..tables import Column, Table, Views
from ..tables.frames import is_text, is_time
from ..tables.proxies import is_duration
from .expressions import column_of, columns_in

_SPELLING = {"str", "repr", "format", "char", "strings", "map", "apply", "vectorize", "to_datetime"}


def require_scalars(name: str, views: Views) -> None:
    if views.cheap[name].ndim > 1:
        raise InputError(f"Column {name!r} holds vectors. A formula needs one column each.")


class FactorInputs:
    """One factor's cheap columns, labels and proxies. Rows are known by their position."""

    def __init__(self, views: Views, tree: ast.expr, categorical: bool) -> None:
        self.views, self.categorical, names = views, categorical, columns_in(tree)
        self.gold = [name for name in names if name in views.gold]
        self.everywhere = pd.RangeIndex(len(views.table))
        self.labelled = self.everywhere[views.labelled]
        # Text that is only to be coded need not be spelt out first.
        coded = tree.args[0] if categorical and isinstance(tree, ast.Call) and tree.args else tree
        self._stays_coded = column_of(coded) is not None and len(names) == 1
        for name in names:
            require_scalars(name, views)
        self._is_spelt = any(map(_may_spell, ast.walk(tree)))
        self.cheap = self._series({n: views.cheap[n] for n in names if n not in self.gold})
        for name in self.cheap if categorical or self._is_spelt or _takes_digits(tree) else ():
            if (exact := views.table.long_integers(name)) is not None:
                self.cheap[name] = pd.Series(exact, self.everywhere)

    def _series(
        self, columns: Mapping[str, Column], rows: pd.Index | None = None
    ) -> dict[str, pd.Series]:
        series = {}
        for name, values in columns.items():
            declared = self._stays_coded or self.views.table.has_declared_levels(name)
            column = _presented(values, declared, self.everywhere if rows is None else rows)
            # C(g) names its levels 1 and 2, not 1.0 and 2.0, whatever the column's type was.
            as_integers = self.categorical or (self._is_spelt and self._has_integers(name))
            is_whole = as_integers and not is_text(values) and not (column % 1).any()
            is_whole = is_whole and not (column.abs() >= 2**63).any()
            series[name] = column.astype(int) if is_whole and column.notna().all() else column
        return series

    def _has_integers(self, name: str) -> bool:
        """A gold column's gaps make floats of its integers, so its type says nothing."""
        if name in self.gold:
            return True
        given = Table(self.views.table.select([name])).cells(name, self.everywhere.to_numpy())
        return pd.api.types.infer_dtype(given) == "integer"

    def labels(self) -> dict[str, pd.Series]:
        columns = {}
        for name in self.gold:
            values, own = self.views.gold[name][self.views.labelled], self.views.table[name]
            columns[name] = values.set_categories(own.categories) if is_text(own) else values
        return self._series(columns, self.labelled)

    def proxies(self) -> dict[str, pd.Series]:
        for name in self.gold:
            values, own = self.views.cheap[name], self.views.table[name]
            if is_text(own) and is_text(values) and not is_duration(values):
                strange = np.mean(values.codes >= len(own.categories))
                is_score = not is_text(self.views.table.lenient(self.views.proxies[name]))
                if strange > (0 if is_score else 0.5):
                    raise InputError(f"The proxy of {name!r} has levels of its own.")
        return self._series({name: self.views.cheap[name] for name in self.gold})


def _may_spell(node: ast.AST) -> bool:
    """Whether it may turn numbers into text, in which 1001 must not become "1001.0".

    Elsewhere integers are floats, whose powers and products cannot overflow in silence.
    """
    match node:
        case ast.Call(ast.Attribute(_, "astype"), [kind]):
            return not re.search("int|float|bool", ast.unparse(kind), re.IGNORECASE)
        case ast.Name(name) | ast.Attribute(_, name):
            return name in _SPELLING
        case ast.BinOp(ast.Constant(str())) | ast.JoinedStr():
            return True
    return False


def _takes_digits(tree: ast.expr) -> bool:
    """Whether it only picks out digits, as `id % 10` does, which a long id loses as a float."""
    operators = {type(node.op) for node in ast.walk(tree) if isinstance(node, ast.BinOp)}
    return bool(operators) and operators <= {ast.Mod, ast.FloorDiv}


def _presented(values: Column, declared: bool, index: pd.Index) -> pd.Series:
    """A column as pandas would hold it, so that its methods mean what they mean there."""
    if is_time(values):
        return pd.Series(values.categories.array.take(values.codes, allow_fill=True), index)
    if is_text(values) and not declared:
        return pd.Series(np.asarray(values, dtype=object), index, dtype=object)
    return pd.Series(values, index, copy=False)
