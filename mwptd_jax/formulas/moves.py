"""How a formula's entries change as one covariate does, with every fitted transform held fixed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from ..errors import InputError
from ..tables import Views
from .coding import Numbers, positions
from .expressions import tree_of
from .factors import Coded, Evaluated, with_values_as_held
from .gold import GoldExpression
from .inputs import FactorInputs
from .statistics import Tape

STEP = 1e-5  # of a value's own size
At = Callable[[pd.Series], np.ndarray]  # from a covariate's values to an entry


def coded(evaluated: Evaluated, stored: np.ndarray, reduced: bool) -> np.ndarray:
    """Other values of a factor, in its own coding."""
    return replace(evaluated, cheap=stored, gold=None, estimated=None).code(reduced).cheap


class Side(NamedTuple):
    rows: pd.Index
    columns: Mapping[str, pd.Series]


class MovedEntry:
    """One entry as a function of one of its columns, on the labelled rows and on the proxies."""

    def __init__(
        self, factor: Factor, evaluated: Evaluated, reduced: bool, column: str, views: Views
    ) -> None:
        self.evaluated, self.reduced, self.column, self.views = evaluated, reduced, column, views
        text, tree = factor.expr, tree_of(factor, views.table.names)
        inputs, size = FactorInputs(views, tree, text.startswith("C(")), len(views.table)
        cheap = dict(inputs.cheap)
        moving = {column: cheap.pop(column)} if column in cheap else {}
        tree = with_values_as_held(text, tree, inputs)[0]
        self.expression = GoldExpression.of(text, tree, cheap, [*inputs.gold, *moving], size)
        self.own, self.proxies, weights = Side(inputs.everywhere, moving), None, np.ones(size)
        if inputs.gold:
            labelled = {name: values[views.labelled] for name, values in moving.items()}
            self.own = Side(inputs.labelled, inputs.labels() | labelled)
            weights = (weights if views.weights is None else views.weights)[views.labelled]
        if inputs.gold and views.proxies:
            self.proxies = Side(inputs.everywhere, inputs.proxies() | moving)
        self.tape = Tape(self.own.rows, size, weights)
        self._check()

    def _check(self) -> None:
        evaluated, value = self.evaluated, self.expression.value(self.own.columns, self.tape)
        stored = evaluated.cheap if evaluated.gold is None else evaluated.gold[self.views.labelled]
        again = self._at(self.own, self.tape, self.own.columns[self.column])
        is_same = np.allclose(again, coded(evaluated, stored, self.reduced), 1e-8, 1e-10)
        if not (is_same and self.expression.is_row_wise(self.own.columns, self.tape, value)):
            raise InputError(
                f"{evaluated.text} depends on the other rows of {self.column!r}, so it has no "
                "marginal effect. Compute that part beforehand, or write a number in its place."
            )

    def _at(self, side: Side, tape: Tape, values: pd.Series) -> np.ndarray:
        columns = {**side.columns, self.column: values}
        value = self.expression.value(columns, tape.replay(side.rows))
        if isinstance(value, Numbers):
            return coded(self.evaluated, value.values, self.reduced)
        assert self.evaluated.levels is not None
        places = positions(value.values, self.evaluated.levels.levels)
        entry = coded(self.evaluated, places, self.reduced)
        entry[places < 0] = np.nan
        return entry

    def slopes(self) -> Coded:
        """The entry's derivative in the column, as (rows, 1, ...)."""
        return self._everywhere(_slope)

    def at_rows(self, rows: np.ndarray) -> Coded:
        """The entry with the column at each of these rows' values, as (all rows, rows, ...)."""
        levels = self.own.columns[self.column].loc[rows]

        def settings(at: At, values: pd.Series) -> np.ndarray:
            filled = (levels.iloc[np.full(len(values), k)] for k in range(len(levels)))
            return np.stack([at(each.set_axis(values.index)) for each in filled], axis=1)

        return self._everywhere(settings)

    def _everywhere(self, take: Callable[[At, pd.Series], np.ndarray]) -> Coded:
        def on(side: Side, tape: Tape) -> np.ndarray:
            found = take(partial(self._at, side, tape), side.columns[self.column])
            if not np.isfinite(found).all():
                raise InputError(
                    f"{self.evaluated.text} is not finite when {self.column!r} changes, so it has "
                    "no marginal effect."
                )
            return found

        def shifted(shifts: Mapping[int, float]) -> np.ndarray:
            self.expression.value(self.own.columns, tape := self.tape.shifted(shifts))
            return on(self.own, tape)

        known, views = on(self.own, self.tape), self.views
        if self.evaluated.gold is None:
            return Coded([], known, None)
        cheap = np.repeat(known[:1], len(views.table), axis=0)
        cheap = cheap if self.proxies is None else on(self.proxies, self.tape)
        gold, estimated = cheap.copy(), self.evaluated.estimated
        gold[views.labelled] = known
        return Coded([], cheap, gold, estimated and estimated._replace(shifted=shifted))


def _slope(at: At, values: pd.Series) -> np.ndarray:
    """A central difference; at a jump or at the edge of a domain, the flatter side's."""
    numbers = values.to_numpy(float)
    spread = np.abs(numbers - np.median(numbers))
    scale = np.median(spread) or spread.mean() or 1.0
    # A relative step stays inside the domain of a log; near zero it must not vanish.
    step = STEP * np.clip(np.abs(numbers), 1e-4 * scale, scale)
    with np.errstate(all="ignore"):
        here = at(values)
        up, down = (
            ((at(values + way) - here).T / (numbers + way - numbers)).T for way in (step, -step)
        )
        is_smooth = np.abs(up - down) <= (np.abs(up) + np.abs(down)) / 2
        flatter = np.where(np.isnan(down) | (np.abs(up) < np.abs(down)), up, down)
        return np.where(is_smooth & np.isfinite(up + down), (up + down) / 2, flatter)[:, None]
