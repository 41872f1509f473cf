"""The true and the predicted class of each row, on one list of classes however they are spelt."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ..errors import InputError, listed
from ..formulas.expressions import require_scalars
from ..messages import Code, Message
from ..tables import Column, Views
from ..tables.needs import is_yes_no, meaning, meanings, plain
from ..tables.reader import is_text

MOST_CLASSES = 1000
Key = float | str  # "Yes", True and 1 are one class; other words are their own


class Cells(NamedTuple):
    """A column as positions among its distinct values."""

    codes: np.ndarray
    values: list[object]

    @classmethod
    def of(cls, column: Column) -> "Cells":
        if is_text(column):
            column = column.remove_unused_categories()
            return cls(column.codes, column.categories.tolist())
        codes, values = pd.factorize(column, sort=True)
        return cls(codes, [int(v) if v.is_integer() else v for v in values.tolist()])


def key_of(value: object) -> Key:
    """The class that a value names: its number if it says one, and else its text."""
    said = meaning(value)
    return said if isinstance(said, float) else str(value)


def one_class(positive: object) -> str | float | None:
    """The option that names the positive class, as a plain JSON value."""
    if isinstance(positive, Real | np.bool_):
        return float(positive)
    if not isinstance(positive, str | None):
        raise InputError(f"positive must be one class, not {positive!r}.")
    return positive


def _spelt_apart(*columns: Cells) -> dict[str, float]:
    """What words such as pass and fail say, if the other column says yes and no in its own way."""
    said = [dict(zip(map(meaning, c.values), meanings(c.values), strict=True)) for c in columns]
    first, second = ({k: v for k, v in each.items() if isinstance(v, float)} for each in said)
    if first.keys() & second.keys() or not all(is_yes_no(each.values()) for each in said):
        return {}
    return {word: truth for word, truth in (first | second).items() if isinstance(word, str)}


class Classes:
    """The classes that the labels and the cheap columns show. No proxy adds one."""

    def __init__(self, views: Views, columns: tuple[str, str]) -> None:
        self.views, self.names = views, dict[Key, object]()
        shown = [self._shown(name) for name in columns]
        self._truths = _spelt_apart(*shown)
        for cells in shown:
            self.names |= {self._key(v): v for v in cells.values if self.find(v) is None}
        # Where one column has words and the other has 1 and 0, the words name the classes.
        self.names |= {
            self._key(v): v for cells in shown for v in cells.values if plain(v) in self._truths
        }
        found = [{self.find(value) for value in cells.values} for cells in shown]
        if not found[0] & found[1] and len(self.names) > 2:
            first, second = (listed(map(repr, cells.values)) for cells in shown)
            raise InputError(
                f"{columns[0]!r} ({first}) and {columns[1]!r} ({second}) have no class in common. "
                "Write both in the same words or numbers."
            )
        if not views.table.has_declared_levels(columns[0]):
            order = sorted(self.names, key=lambda key: (isinstance(key, str), key))
            self.names = {key: self.names[key] for key in order}

    def _shown(self, name: str) -> Cells:
        """A column's known cells, checked to be classes."""
        views = self.views
        require_scalars(name, views)
        cells = Cells.of(
            views.gold[name][views.labelled] if name in views.gold else views.cheap[name]
        )
        if odd := [v for v in cells.values if isinstance(key := key_of(v), float) and key % 1]:
            raise InputError(
                f"Column {name!r} must hold classes, but has {listed(odd, 3)}. Turn a score into a "
                "class first, as in score > 0.5. A probability can be the proxy of a gold column."
            )
        if len(cells.values) > MOST_CLASSES:
            raise InputError(f"Column {name!r} has over {MOST_CLASSES} classes.")
        return cells

    def grades(self, columns: tuple[str, str]) -> list[float]:
        """Each class's place on a scale: its own number, or its position in a stated order."""
        if all(isinstance(key, float) for key in self.names):
            return list(map(float, self.names))
        stated = [self._places(name) for name in columns]
        orders = [[at[key] for key in self.names] for at in stated if at.keys() >= set(self.names)]
        if not orders:
            words = listed(map(repr, self.names.values()), 12)
            raise InputError(
                f"A weighted kappa needs grades in order, and {words} have none. Write them as "
                "numbers, make a column an ordered category of them all, or give a study "
                f"{Message(Code.LEVELS, name=columns[0])} from lowest to highest."
            )
        if not np.array_equal(np.argsort(orders[0]), np.argsort(orders[-1])):
            raise InputError(f"{columns[0]!r} and {columns[1]!r} have grades in different orders.")
        return orders[0]

    def _places(self, name: str) -> dict[Key | None, float]:
        """Each class's position in an ordered category. Its unused levels keep their places."""
        column = self.views.table[name]
        levels = column.categories if is_text(column) and column.ordered else ()
        return {self.find(level): float(place) for place, level in enumerate(levels)}

    def _key(self, value: object) -> Key:
        return self._truths.get(plain(value), key_of(value))

    def find(self, value: object) -> Key | None:
        """A value's class: its own, or else the only one that differs just in case or spaces."""
        if (key := self._key(value)) in self.names:
            return key
        twins = [k for k in self.names if isinstance(k, str) and plain(k) == plain(value)]
        return twins[0] if len(twins) == 1 else None

    def coded(
        self, name: str, coding: Mapping[Key, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A column's cheap values and, if it is expensive, its gold ones."""
        views = self.views
        if name not in views.gold:
            return self._coded(views.cheap[name], coding), None
        known = self._coded(views.gold[name][views.labelled], coding)
        cheap = np.repeat(known[:1], len(views.table), axis=0)
        if views.proxies:
            cheap = self._coded(views.cheap[name], coding)
        gold = cheap.copy()
        gold[views.labelled] = known
        return cheap, gold

    def _coded(self, column: Column, coding: Mapping[Key, np.ndarray]) -> np.ndarray:
        """Each row's entry under `coding`. With the classes 0 and 1, a probability mixes them."""
        cells = Cells.of(column)
        if set(coding) == {0.0, 1.0}:  # a proxy may be the probability of 1
            chances = np.array(
                [k if isinstance(k, float) else np.nan for k in map(self._key, cells.values)]
            )
            if (np.abs(chances - 0.5) <= 0.5).all():
                return (chances * coding[1.0] + (1 - chances) * coding[0.0])[cells.codes]
        rows = []
        for value in cells.values:
            if (key := self.find(value)) is None:
                raise InputError(f"A proxy has {value!r}, which is no class.")
            rows.append(coding[key])
        return np.array(rows)[cells.codes]


def traced_classes(coding: Mapping[Key, np.ndarray], column: Array) -> Array:
    """`Classes.coded` in JAX, for a population function's column, in which classes are numbers."""
    if set(coding) == {0.0, 1.0}:
        return coding[0.0] + (coding[1.0] - coding[0.0]) * column
    keys, rows = jnp.array(list(coding), float), jnp.array(list(coding.values()))
    return 1.0 * (column[:, None] == keys[None]) @ rows
