"""The covariates of a formula that have marginal effects, and how its entries follow each."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from ..errors import InputError
from ..tables import Views
from ..tables.reader import is_text
from .coding import Numbers, positions
from .expressions import FactorInputs, column_of, is_lookup, tree_of, variables
from .factors import Coded, Evaluated, GoldExpression, with_values_as_held
from .statistics import Tape
from .terms import REDUCED, EncodedFormula

# --------------------------------------------------------------------------------------------------
# How a formula's entries change as one covariate does, with every fitted transform held fixed.

STEP = 1e-5  # of a value's own size
At = Callable[[pd.Series], np.ndarray]  # from a covariate's values to an entry


def coded(evaluated: Evaluated, stored: np.ndarray, reduced: bool) -> np.ndarray:
    """Other values of a factor, in its own coding."""
    return replace(evaluated, cheap=stored, gold=None, estimated=None).code(reduced).cheap


class Side(NamedTuple):
    """Some rows, and the columns on which an entry is evaluated there: labels, or proxies."""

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
        """Refuse an entry that depends on other rows of the column."""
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
        """The entry on one side's rows, with `values` in place of the column."""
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
        """Apply `take` to the entry on the labels and on the proxies, and fill in every row."""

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
    """The derivative by a central difference; at a jump or a domain's edge, the flatter side's."""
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


# --------------------------------------------------------------------------------------------------
# Find the covariates, and what each does to the entries.


class Covariate(NamedTuple):
    """A column, or a factor such as `I(age > 65)` that no change of one column describes."""

    name: str
    rows: np.ndarray | None = None  # one for each level, the reference first; None for a slope
    effects: tuple[str, ...] = ()  # their names
    is_column: bool = True


class Covariates:
    """The covariates of `terms`, in the formula's order. The terms must not be packed."""

    def __init__(self, terms: EncodedFormula, views: Views) -> None:
        self.terms, self.views = terms, views
        self.reads = {
            text: variables(terms.factors[entry], views.table.names)
            for entry in terms.factors
            if (text := entry.removeprefix(REDUCED)) in terms.evaluated
        }
        self.in_products = {e.removeprefix(REDUCED) for p in terms.products for e in p.entries}
        self._flat: dict[tuple[str, str], bool] = {}

    def __iter__(self) -> Iterator[Covariate]:
        columns: dict[str, Covariate | None] = {}
        for text in filter(self.in_products.__contains__, self.reads):
            for name in self.reads[text]:
                if name not in columns:
                    columns[name] = self._of_column(name)
                    yield from filter(None, [columns[name]])
            moved_by = [covariate for name in self.reads[text] if (covariate := columns[name])]
            evaluated = self.terms.evaluated[text]
            if self._is_step(text) and not any(each.rows is not None for each in moved_by):
                yield self._of_levels(text, evaluated)._replace(is_column=False)
            elif evaluated.cheap.shape[1:] == (1,) and all(
                each.rows is None and self._is_flat(text, each.name) for each in moved_by
            ):  # such as a date's trend, or I(age // 10)
                yield Covariate(text, effects=(text,), is_column=False)

    def _best(self, evaluated: Evaluated) -> np.ndarray:
        return evaluated.cheap if evaluated.gold is None else evaluated.gold

    def _known(self, values: np.ndarray, is_gold: bool) -> np.ndarray:
        return values[self.views.labelled] if is_gold else values

    def _is_step(self, text: str) -> bool:
        """Whether a factor is a category or a 0/1 indicator."""
        evaluated = self.terms.evaluated[text]
        known = self._known(self._best(evaluated), evaluated.gold is not None)
        is_indicator = known.shape[1:] == (1,) and bool(np.isin(known, (0, 1)).all())
        return evaluated.levels is not None or is_indicator

    def _of_column(self, name: str) -> Covariate | None:
        """A column's covariate, or None if only the factors that read it can have effects."""
        texts = [text for text, names in self.reads.items() if name in names]
        for text in texts:
            if self.terms.evaluated[text].levels is not None and self._codes_only(text, name):
                return self._of_levels(name, self.terms.evaluated[text])
        values = (self.views.cheap | self.views.gold)[name]
        if is_text(values):
            return None
        if np.isin(self._known(values, name in self.views.gold), (0, 1)).all():
            return Covariate(name, self._first_rows(values), (name,))
        is_flat = all(self._is_step(text) or self._is_flat(text, name) for text in texts)
        return None if is_flat else Covariate(name, effects=(name,))

    def _factor(self, text: str) -> Factor:
        return self.terms.factors.get(text) or self.terms.factors[REDUCED + text]

    def _is_flat(self, text: str, name: str) -> bool:
        """Whether a factor changes with a numeric column by jumps alone, and so has no slope."""
        if (text, name) not in self._flat:
            factor, evaluated = self._factor(text), self.terms.evaluated[text]
            self._flat[text, name] = False
            if not is_lookup(factor):
                with suppress(InputError):  # which comes again if this effect is asked for
                    slopes = MovedEntry(factor, evaluated, False, name, self.views).slopes()
                    known = (
                        slopes.cheap if slopes.gold is None else slopes.gold[self.views.labelled]
                    )
                    self._flat[text, name] = not known.any()
        return self._flat[text, name]

    def _codes_only(self, text: str, name: str) -> bool:
        """Whether a factor is just this column, alone or as the first argument of `C`."""
        tree = tree_of(self._factor(text), self.views.table.names)
        arguments = getattr(tree, "args", []) if text.startswith("C(") else [tree]
        return bool(arguments) and column_of(arguments[0]) == name

    def _first_rows(self, values: np.ndarray) -> np.ndarray:
        """The first labelled row with each distinct value, in the values' order."""
        labelled = np.flatnonzero(self.views.labelled)
        return labelled[np.unique(values[labelled], return_index=True)[1]]

    def _of_levels(self, name: str, evaluated: Evaluated) -> Covariate:
        """The covariate of a category or an indicator, with its reference level first."""
        rows = self._first_rows(self._best(evaluated).ravel())
        if evaluated.levels is None:
            return Covariate(name, rows, (name,))
        reference = np.argmin(evaluated.levels.coding(True)[1].any(axis=1))
        order = np.argsort(np.arange(len(rows)) != reference, kind="stable")
        effects = tuple(f"{name}[T.{level}]" for level in evaluated.levels.levels[order[1:]])
        return Covariate(name, rows[order], effects)

    def moves(self, covariate: Covariate) -> dict[str, np.ndarray | Coded]:
        """Each entry's slope, or its value at each level. A plain array holds for every row."""
        found: dict[str, np.ndarray | Coded] = {}
        name, rows, _, is_column = covariate
        for entry, factor in self.terms.factors.items():
            text, reduced = entry.removeprefix(REDUCED), entry.startswith(REDUCED)
            if not (name in self.reads.get(text, ()) if is_column else name == text):
                continue
            evaluated = self.terms.evaluated[text]
            is_alone = not is_column or (self.reads[text] == [name] and not evaluated.estimated)
            if rows is not None and is_alone:
                found[entry] = coded(evaluated, self._best(evaluated)[rows], reduced)
            elif rows is not None:
                moved = MovedEntry(factor, evaluated, reduced, name, self.views)
                found[entry] = moved.at_rows(rows)
            elif is_lookup(factor) or not is_column:
                found[entry] = np.ones(1)
            elif not self._is_step(text):
                found[entry] = MovedEntry(factor, evaluated, reduced, name, self.views).slopes()
        return found
