"""One factor of a formula, such as `x`, `log(z)` or `C(g)`, on gold rows and on cheap rows."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from ..errors import FitError, InputError, listed
from ..tables import Views
from ..tables.frames import is_text, is_time, not_finite
from ..tables.proxies import is_duration
from .coding import Levels, Numbers, Value, positions, tidy
from .comparisons import Doubt, comparisons, respelt
from .expressions import column_of, evaluate, formula_errors, is_lookup, tree_of
from .gold import GoldExpression
from .inputs import FactorInputs, require_scalars
from .statistics import Estimated, Tape
from .vocabulary import Categories


class Coded(NamedTuple):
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
        """As columns. `reduced` drops the one that an intercept makes redundant."""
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
    if not any(comparisons(tree)):
        return tree, []
    if not inputs.gold:
        return respelt(text, tree, inputs.cheap, "row")
    if inputs.views.proxies:  # a probability cannot stand in where the formula asks for "yes"
        respelt(text, tree, inputs.cheap | inputs.proxies(), "row")
    return respelt(text, tree, inputs.cheap | inputs.labels(), "labelled row")


def _on_times(name: str, views: Views) -> str:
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
