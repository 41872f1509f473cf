"""One factor of a formula, such as `x`, `log(z)` or `C(g)`, on gold rows and on proxy rows."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from ..errors import FitError, InputError, listed
from ..tables import Views
from ..tables.proxies import is_duration
from ..tables.reader import is_text, is_time, not_finite
from .coding import (
    Doubt,
    Levels,
    Numbers,
    Value,
    comparisons,
    positions,
    respelt,
    same_values,
    tidy,
)
from .expressions import (
    SCOPE,
    Categories,
    FactorInputs,
    call_node,
    column_node,
    column_of,
    columns_in,
    evaluate,
    formula_errors,
    is_lookup,
    require_scalars,
    tree_of,
)
from .statistics import STATISTICS, Estimated, Tape, taped_scope

# --------------------------------------------------------------------------------------------------
# A factor that reads a gold column, as one function of a row that is learned from the labels.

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
        """The factor's value on the tape's rows, whose gold columns are in `gold`."""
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


# --------------------------------------------------------------------------------------------------
# Evaluate any factor on every row, and code it as columns.


class Coded(NamedTuple):
    """A factor as named columns of numbers on every row, with proxies and with labels."""

    names: list[str]
    cheap: np.ndarray
    gold: np.ndarray | None  # None if the factor reads cheap columns only
    estimated: Estimated | None = None


@dataclass
class Evaluated:
    """A factor on every row: (rows, columns) numbers, or the positions of its `levels`."""

    text: str
    form: Value
    levels: Levels | None
    cheap: np.ndarray
    gold: np.ndarray | None = None
    estimated: Estimated | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def code(self, reduced: bool) -> Coded:
        """The factor as columns. `reduced` drops the one that an intercept makes redundant."""
        if isinstance(self.form, Numbers):
            first = int(reduced and self.form.spans_intercept)
            names, matrix = [self.text + suffix for suffix in self.form.suffixes[first:]], None
        else:
            assert self.levels is not None
            with formula_errors(self.text):
                names, matrix = self.levels.coding(reduced)

        def columns(values: np.ndarray) -> np.ndarray:
            values = values[:, first:] if matrix is None else matrix[values]
            return values[:, 0] if len(names) == 1 else values

        estimated = self.estimated
        if estimated is not None:
            shifted = estimated.shifted
            estimated = estimated._replace(shifted=lambda shifts: columns(shifted(shifts)))
        gold = None if self.gold is None else columns(self.gold)
        return Coded(names, columns(self.cheap), gold, estimated)


def evaluate_factor(factor: Factor, views: Views, categorical: bool = False) -> Evaluated:
    """The factor with one transform and one set of levels, which no proxy has a part in."""
    text = factor.expr
    if is_lookup(factor) and not categorical and not is_text(cheap := views.cheap[text]):
        require_scalars(text, views)
        gold = views.gold[text][:, None] if text in views.gold else None
        return Evaluated(text, Numbers(cheap[:, None], ("",)), None, cheap[:, None], gold)
    tree = tree_of(factor, views.table.names)
    inputs = FactorInputs(views, tree, categorical or text.startswith("C("))
    if categorical and not text.startswith("C("):
        tree = ast.Call(ast.Name("C", ast.Load()), [tree], [])
    tree, doubts = with_values_as_held(text, tree, inputs)
    hints = [_on_times(text, views)] if is_lookup(factor) and is_time(views.cheap[text]) else []
    try:
        result = (_from_labels if inputs.gold else _from_all_rows)(text, tree, inputs)
    except InputError as error:
        if not hints:
            raise
        raise type(error)(f"{error} {hints[0]}") from None
    result.notes += hints
    result.doubts += doubts
    if result.levels is not None and (dropped := result.levels.dropped):
        result.notes.append(
            f"Level {listed(map(repr, dropped))} of {text} is left out, as it has no "
            f"{'labels' if inputs.gold else 'rows'}."
        )
    return result


def with_values_as_held(
    text: str, tree: ast.expr, inputs: FactorInputs
) -> tuple[ast.expr, list[Doubt]]:
    """The tree with compared values spelt as their columns hold them, and any doubts."""
    if not any(comparisons(tree)):
        return tree, []
    if not inputs.gold:
        return respelt(text, tree, inputs.cheap, "row")
    if inputs.views.proxies:  # a probability cannot stand in where the formula asks for "yes"
        respelt(text, tree, inputs.cheap | inputs.proxies(), "row")
    return respelt(text, tree, inputs.cheap | inputs.labels(), "labelled row")


def _on_times(name: str, views: Views) -> str:
    """The note for a column of dates or durations that is taken as a category."""
    trend = f"I(({name} - {name}.min()).dt.days)"
    trend = as_days(name) if is_duration(views.cheap[name]) else trend
    return f"Each value of {name} is a level of its own. For a trend write {trend}."


def as_days(name: str) -> str:
    """How a formula turns a column of durations into numbers."""
    return f"I({name if name.isidentifier() else f'`{name}`'}.dt.total_seconds() / 86400)"


def _stored(
    text: str, value: Value, levels: Levels | None, side: str, rows: pd.Index
) -> np.ndarray:
    """A value as `Evaluated` holds it. `rows` name its rows."""
    if (wrong := not_finite(value.values)).any():
        raise InputError(
            f"{text} is {'not finite' if levels is None else 'empty'} for the {side} values of "
            f"rows {listed(rows[wrong])}."
        )
    if isinstance(value, Categories) != (levels is not None):
        raise InputError(f"{text} is of another kind for the {side} values.")
    if levels is None:
        return value.values
    places = positions(value.values, levels.levels)
    if (places < 0).any():
        raise InputError(f"{text} has a level of its own among the {side} values.")
    return places


def _levels(text: str, value: Value) -> Levels | None:
    with formula_errors(text):
        return Levels.of(text, value) if isinstance(value, Categories) else None


def _from_all_rows(text: str, tree: ast.expr, inputs: FactorInputs) -> Evaluated:
    """Evaluate a factor that reads only cheap columns. A level with no label is refused."""
    views = inputs.views
    with formula_errors(text):
        value = tidy(evaluate(tree, inputs.cheap), inputs.everywhere)
    levels = _levels(text, value)
    cheap = _stored(text, value, levels, "cheap", views.table.index)
    if levels is not None:
        unseen = levels.levels[
            np.bincount(cheap[views.labelled], minlength=len(levels.levels)) == 0
        ]
        if len(unseen):
            raise FitError(
                f"Level {listed(map(repr, unseen.tolist()))} of {text} has no labels, so its "
                "coefficient cannot be estimated. Label some such rows, or merge it with another "
                "level."
            )
    return Evaluated(text, value, levels, cheap)


def _from_labels(text: str, tree: ast.expr, inputs: FactorInputs) -> Evaluated:
    """Evaluate a factor on the labels, and then on the proxies with the same statistics."""
    views, size, labels = inputs.views, len(inputs.everywhere), inputs.labels()
    expression = GoldExpression.of(text, tree, inputs.cheap, inputs.gold, size)
    weights = np.ones(size) if views.weights is None else views.weights
    tape = Tape(inputs.labelled, size, weights[views.labelled])
    value = expression.value(labels, tape)
    if views.is_sample and column_of(tree) is None:
        expression.require_row_wise(labels, tape, value)
    levels = _levels(text, value)
    known = _stored(text, value, levels, "gold", views.table.index[views.labelled])
    replay = tape.replay(inputs.everywhere)
    if views.proxies:
        on_proxies = expression.value(inputs.proxies(), replay)
        cheap = _stored(text, on_proxies, levels, "proxy", views.table.index)
        if cheap.shape[1:] != known.shape[1:]:
            raise InputError(f"{text} has other columns for the proxy.")
    else:
        cheap = np.repeat(known[:1], size, axis=0)
    gold = cheap.copy()
    gold[views.labelled] = known
    result = Evaluated(text, value, levels, cheap, gold)
    if not views.is_sample:
        return result

    def shifted(shifts: Mapping[int, float]) -> np.ndarray:
        return _beside(expression.value(labels, tape.shifted(shifts)), value, levels, known)

    if tape.influences:
        result.estimated = Estimated(tape.influences, replay.influences, tape.steps, shifted)
    if tape.extremes:
        result.notes.append(
            f"{text} is bounded by the most extreme labels "
            f"({listed(f'{bound:.4g}' for bound in tape.extremes)}), so its coefficients and the "
            "intercept describe the curve over that range, and change with it. Give lower_bound= "
            "and upper_bound= to fix the range."
        )
    return result


def _beside(moved: Value, value: Value, levels: Levels | None, known: np.ndarray) -> np.ndarray:
    """A value under shifted statistics. A row that leaves the factor's domain stays as it was."""
    if isinstance(moved, Numbers):
        return np.where(np.isfinite(moved.values), moved.values, known)
    assert levels is not None and isinstance(value, Categories)
    values = moved.values
    if isinstance(values.categories, pd.IntervalIndex):  # bins are named after their ends
        values = values.rename_categories(value.values.categories)
    places = positions(values, levels.levels)
    return np.where(places >= 0, places, known)
