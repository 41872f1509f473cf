"""Labels as people give them, and what is expected of their column when they arrive."""

import difflib
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import compress
from numbers import Real

import numpy as np
import pandas as pd

from ..errors import listed
from ..files import numbers
from ..files.numbers import is_number
from ..files.round_trip import UnitId
from ..files.sheets import ReturnedSheet
from ..storage import Gold
from ..storage.changes import plain_id
from ..storage.records import Label, is_blank, label_text
from ..tables import Column, Table
from ..tables.needs import Need
from ..tables.proxies import NoLabelCode, codes_in
from ..vocabularies import NO_LABEL, NO_NUMBER, YES_OR_NO

# --------------------------------------------------------------------------------------------------
# Labels as people give them, before it is known whether their column holds numbers or text.

Value = str | float


@dataclass(frozen=True, eq=False)
class Answer:
    """A filled cell of a gold column. `number` is None unless it spells a number or a vector."""

    row: int
    unit: UnitId
    cell: object
    number: object = None
    place: str | None = None  # in a sheet, where every cell is text

    @property
    def is_string(self) -> bool:
        """Whether it is text by its type, which no cell of a sheet can show."""
        return isinstance(self.cell, str) and self.place is None

    @property
    def text(self) -> str:
        if isinstance(self.cell, str):
            return self.cell.strip()
        return str(self.cell).removesuffix(".0")

    @property
    def truth(self) -> float | None:
        """1 if the cell says yes, 0 if it says no, and otherwise None."""
        return truth_of(self.number if isinstance(self.number, float) else self.text)

    def __str__(self) -> str:
        shown = label_text(self.text if isinstance(self.cell, str) else self.cell)
        return f"{shown} {self.where}"

    @property
    def where(self) -> str:
        return f"on {self.place} (id {self.unit!r})" if self.place else f"for id {self.unit!r}"


def answers_in(
    frame: pd.DataFrame, gold: Gold, need: Need, sheet: ReturnedSheet | None
) -> list[Answer]:
    """The filled cells of a gold column. `sheet` is where `frame` came from, if from a file."""
    cells = frame[gold.name].tolist()
    if sheet is None:
        values, places = list(map(_number, cells)), None
    else:
        # Among categories, "1,234" need not be read at all.
        read = sheet.numbers(gold.name, strict=gold.kind == "number", vectors=bool(gold.shape))
        values, places = list(map(_number, read)), sheet.places()
    if need.sides and gold.kind == "number":
        for row, share in enumerate(need.meanings(cells)):
            values[row] = share if values[row] is None and isinstance(share, float) else values[row]
    return [
        Answer(row, plain_id(unit), cell, value, places[row] if places else None)
        for row, (unit, cell, value) in enumerate(zip(frame.index, cells, values, strict=True))
        if not is_blank(cell)
    ]


def _number(cell: object) -> object:
    """The number or vector that a cell holds or plainly spells, or else None."""
    if isinstance(cell, str):
        text = cell.strip()
        is_plain = "," not in text and numbers.is_number(text, ".")
        return float(numbers.python_spelling(text, ".")) if is_plain else None
    if isinstance(cell, Real | Decimal | np.bool_):
        return None if math.isnan(cell) else float(cell)
    return cell if isinstance(cell, np.ndarray | list | tuple) else None


def truth_of(value: object) -> float | None:
    """1 for yes, true, pass, 1 and the like; 0 for their opposites; None for anything else."""
    return YES_OR_NO.get(str(value).strip().casefold())


def says_no_label(text: str, kind: str) -> bool:
    """Whether the text is a mark such as ? or n/a. A column of numbers has more such marks."""
    word = text.casefold()
    return not word.strip("?") or word in NO_LABEL or (kind == "number" and word in NO_NUMBER)


def nearest(text: str, known: Iterable[str], cutoff: float = 0.0) -> str | None:
    """The known word most like `text`, but not equal, if they share `cutoff` of their letters."""
    by_plain = {word.casefold(): word for word in known if word != text}
    found = difflib.get_close_matches(text.casefold(), by_plain, n=1, cutoff=cutoff)
    return by_plain[found[0]] if found else None


def looks_misspelt(text: str, known: Iterable[str]) -> bool:
    """Whether it is a known word but for its case, or for one slip of the fingers."""
    as_long = (word for word in known if abs(len(word) - len(text)) <= 1)
    return nearest(text, as_long, cutoff=0.66) is not None  # two letters of three, as in "yse"


def named(cells: Sequence[object]) -> str:
    """The first few cells, for a message."""
    return listed(cells, 8) + (f" ({len(cells)} in all)" if len(cells) > 8 else "")


# --------------------------------------------------------------------------------------------------
# What is known of a gold column's values when new labels arrive.

FEW_VALUES = 50  # so many distinct values can still be listed, as levels or in a dropdown
MOST_CATEGORIES = 1000  # a column with more distinct words is free text
MOST_STEPS = 11  # of a rating scale, as from 0 to 10
ESTABLISHED = 10  # this many labels show what their column is like


class Proxy:
    """The values of a gold column's proxy. A study without proxies has an empty one."""

    def __init__(self, column: pd.Series | None) -> None:
        is_scalar = column is not None and np.ndim(next(iter(column.dropna()), 0)) == 0
        counts = column.value_counts(sort=False) if column is not None and is_scalar else None
        self.name = None if column is None else str(column.name)
        self._column = column if is_scalar else None
        self._is_category = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
        self._counts = pd.Series([], dtype=int) if counts is None else counts[counts > 0]

    def at(self, units: Sequence[object]) -> Column | None:
        """The proxy's cells for these ids, with a gap for any that is no id of the data."""
        if self._column is None or not units:
            return None
        # With a None among the ids, pandas would first convert the whole index.
        is_id, cells = pd.notna(np.array(units, object)), np.full(len(units), np.nan, object)
        cells[is_id] = self._column.reindex(list(compress(units, is_id))).to_numpy(object)
        return Table({"proxy": cells}).lenient("proxy")

    @cached_property
    def words(self) -> set[str]:
        """The proxy's distinct texts; none if it has so many values that it is free text."""
        values = self._counts.index
        return (
            {v for v in values if isinstance(v, str)} if len(values) <= MOST_CATEGORIES else set()
        )

    @cached_property
    def numbers(self) -> np.ndarray:
        """Its distinct numbers, also those among words."""
        values = pd.Series(np.asarray(self._counts.index))
        found = pd.to_numeric(values, errors="coerce").to_numpy(float)
        return np.unique(found[np.isfinite(found)])

    @property
    def classes(self) -> list[float]:
        """Its values, if they are two numbered categories, or 0 and 1 with 0.5 for a tie."""
        values = self.numbers[:4].tolist()
        return values if values == [0, 0.5, 1] or (self._is_category and len(values) == 2) else []

    @property
    def is_numbered_text(self) -> bool:
        """Whether it is text though every value spells a number, as only a user decides."""
        return bool(self.words) and all(is_number(word, ".") for word in self.words)

    @cached_property
    def is_yes_no(self) -> bool:
        """Whether it mostly says yes and no, or 1 and 0, and holds no other number."""
        if len(self._counts) > FEW_VALUES or not np.isin(self.numbers, (0, 1)).all():
            return False
        shares: Counter[float | None] = Counter()
        for value, count in self._counts.items():
            shares[truth_of(value)] += count
        # A constant 1 is the usual stand-in for a proxy that is lacking.
        has_both = bool(shares[0.0] and shares[1.0])
        return has_both and 2 * shares[None] < shares.total()


def held_values(gold: Gold, labels: Iterable[Label | None]) -> list[Value]:
    """The column's values in these labels. A column of vectors has none to learn from."""
    values = (label[gold.name] for label in labels if label)
    return [value for value in values if not isinstance(value, list)]


@dataclass(frozen=True)
class Expectation:
    """A gold column, its proxy, the labels that it keeps, and the model's need of it."""

    gold: Gold
    proxy: Proxy
    held: list[Value]
    need: Need

    @property
    def needs_numbers(self) -> bool:
        """Whether the model takes only numbers here. A mean settles that as the study starts."""
        kind = self.need.kind
        return kind == "number" or (kind == "number or class" and self.gold.kind == "number")

    @property
    def needs_two_classes(self) -> bool:
        return self.need.kind == "two classes"

    @property
    def only_numbers(self) -> tuple[float, ...]:
        """The few numbers that the model is meant for, if any, unless the user allows others."""
        return () if self.gold.unrestricted or self.gold.levels else self.need.values

    def codes(self, values: Mapping[Answer, Value]) -> Iterator[tuple[NoLabelCode, list[Answer]]]:
        """What looks like a code for "no label" among new labels, and the answers that give it."""
        gold, every = self.gold, [*values.values(), *self.held]
        if gold.levels or gold.unrestricted or not values or len(set(map(type, every))) > 1:
            return
        labels = np.array(every) if isinstance(every[0], float) else pd.Categorical(every)
        units = [*(answer.unit for answer in values), *[None] * len(self.held)]
        for code in codes_in(labels, self.proxy.at(units)):
            if answers := [a for a, has_it in zip(values, code.rows, strict=False) if has_it]:
                yield code, answers

    @property
    def two_valued_because(self) -> str | None:
        """Why labels should have only two values, or those and a tie, if they should."""
        if self.gold.levels is not None or self.gold.shape:
            return None
        is_two_classes = self.needs_two_classes and (
            self.gold.kind == "text" or not self.gold.unrestricted
        )
        if is_two_classes or self.only_numbers:
            return f"it is {self.need.role}"
        if self.proxy.is_yes_no and not self.gold.unrestricted:
            return f"its proxy {self.proxy.name!r} says yes or no"
        return None

    @property
    def words(self) -> set[str]:
        """The text values that are no surprise."""
        if self.gold.levels is not None:
            return {level for level in self.gold.levels if isinstance(level, str)}
        known = {value for value in (*self.held, *self.gold.seen) if isinstance(value, str)}
        return known | self.proxy.words
