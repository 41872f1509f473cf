"""Labels as people give them, before it is known whether their column holds numbers or text."""

import difflib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from ...errors import listed
from ...files import numbers
from ...files.ids import UnitId
from ...files.returned import ReturnedSheet
from ...storage import Gold
from ...storage.gold import is_blank, label_text
from ...storage.outcomes import plain_id
from ...tables.needs import Need
from ...vocabularies import NO_LABEL, NO_NUMBER, YES_OR_NO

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
    word = text.casefold()
    return not word.strip("?") or word in NO_LABEL or (kind == "number" and word in NO_NUMBER)


def nearest(text: str, known: Iterable[str], cutoff: float = 0.0) -> str | None:
    """The other word most like it, if the two share at least `cutoff` of their letters."""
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
