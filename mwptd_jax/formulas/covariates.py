"""The covariates of a formula that have marginal effects, and what each does to its entries."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from formulaic.parser.types import Factor

from ..errors import InputError
from ..tables import Views
from ..tables.frames import is_text
from .expressions import column_of, is_lookup, tree_of, variables
from .factors import Coded, Evaluated
from .moves import MovedEntry, coded
from .terms import REDUCED, EncodedFormula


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
        evaluated = self.terms.evaluated[text]
        known = self._known(self._best(evaluated), evaluated.gold is not None)
        is_indicator = known.shape[1:] == (1,) and bool(np.isin(known, (0, 1)).all())
        return evaluated.levels is not None or is_indicator

    def _of_column(self, name: str) -> Covariate | None:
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
        tree = tree_of(self._factor(text), self.views.table.names)
        arguments = getattr(tree, "args", []) if text.startswith("C(") else [tree]
        return bool(arguments) and column_of(arguments[0]) == name

    def _first_rows(self, values: np.ndarray) -> np.ndarray:
        labelled = np.flatnonzero(self.views.labelled)
        return labelled[np.unique(values[labelled], return_index=True)[1]]

    def _of_levels(self, name: str, evaluated: Evaluated) -> Covariate:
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
