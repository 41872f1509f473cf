"""A factor that reads a gold column, as one function of a row that is learned from the labels."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from .coding import Value, same_values, tidy
from .expressions import call_node, column_node, column_of, columns_in, evaluate, formula_errors
from .statistics import Tape
from .transforms import STATISTICS, taped_scope
from .vocabulary import SCOPE

MOST_PROBED = 5000  # rows at a time, in the test of whether a factor is row-wise


@dataclass(frozen=True)
class GoldExpression:
    """The factor's Python, with every part that needs no label already evaluated on all rows."""

    text: str
    tree: ast.expr
    known: dict[str, object]  # those parts, and the cheap columns
    size: int  # the table's rows

    @classmethod
    def of(
        cls, text: str, tree: ast.expr, cheap: dict[str, pd.Series], gold: list[str], size: int
    ) -> "GoldExpression":
        known: dict[str, object] = dict(cheap)
        with formula_errors(text):
            return cls(text, _Splitter(known, gold).visit(tree), known, size)

    def value(self, gold: Mapping[str, pd.Series], tape: Tape) -> Value:
        """On the tape's rows, which `gold` holds."""
        columns = {name: self._at(tape.rows, value) for name, value in self.known.items()}
        with formula_errors(self.text):
            result = evaluate(self.tree, columns | dict(gold), SCOPE | taped_scope(tape))
            return tidy(result, tape.rows)

    def _at(self, rows: pd.Index, value: object) -> object:
        if getattr(value, "shape", ())[:1] != (self.size,) or len(rows) == self.size:
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.loc[rows]
        return value[rows] if hasattr(value, "__getitem__") else value

    def require_row_wise(self, gold: Mapping[str, pd.Series], tape: Tape, whole: Value) -> None:
        if not self.is_row_wise(gold, tape, whole):
            name = next(iter(gold))
            raise InputError(
                f"{self.text} depends on the other rows of {listed(map(repr, gold))}, most of "
                "which have no label, in a way that the labels cannot estimate. Write a number in "
                f"that place, as in I({name} / 100) or pd.cut({name}, [0, 10, 100]), or use a "
                f"statistic that can be estimated: {name}.mean(), {name}.std(), {name}.median(), "
                f"{name}.quantile(0.9), or {name}[g == 'a'].mean() for one group."
            )

    def is_row_wise(self, gold: Mapping[str, pd.Series], tape: Tape, whole: Value) -> bool:
        """Whether, with its statistics frozen, a row gets the same value among any other rows."""
        places = np.random.default_rng(0).permutation(len(tape.rows))
        # Alone, the smallest and the largest label differ most from how they look among all.
        ranks = [column.factorize(sort=True)[0] for column in gold.values()]
        alone = {*places[:4], *(r.argmin() for r in ranks), *(r.argmax() for r in ranks)}
        halves = [half[:MOST_PROBED] for half in np.array_split(places, 2) if len(half)]
        for some in [*(np.array([place]) for place in alone), *halves]:
            columns = {name: column.iloc[some] for name, column in gold.items()}
            try:
                part = self.value(columns, tape.replay(tape.rows[some]))
            except InputError:
                return False
            if not same_values(whole, part, some):
                return False
        return True


class _Splitter(ast.NodeTransformer):
    """Evaluates the parts that read cheap columns only, and sends statistics to the tape."""

    def __init__(self, known: dict[str, object], gold: Collection[str]) -> None:
        self.known, self.gold = known, set(gold)

    def visit(self, node: ast.AST) -> Any:  # a node of the kind that it was given
        names = columns_in(node)
        if not names or column_of(node) is not None:
            return node
        is_syntax = isinstance(node, ast.Starred | ast.Slice | ast.List | ast.Tuple)
        if isinstance(node, ast.expr) and not is_syntax and self.gold.isdisjoint(names):
            name = f"~{len(self.known)}"
            self.known[name] = evaluate(node, self.known)
            return column_node(name)
        return super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if not isinstance(function, ast.Attribute):
            node.func = self.visit(function)
            return node
        function.value = self.visit(function.value)
        if function.attr.removeprefix("nan") not in STATISTICS:
            return node
        taped = call_node("_statistic", function.value, ast.Constant(function.attr), *node.args)
        taped.keywords = node.keywords
        return taped
