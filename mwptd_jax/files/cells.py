"""Decide what a column of text cells holds: numbers, vectors or text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..large_cells import EXACT_WHOLE
from ..messages import Code, Message, file_option
from ..vocabularies import FALSE_WORDS, TRUE_WORDS
from . import numbers
from .header import is_used, unguard
from .request import (
    MISSING_NUMBER,
    MISSING_TEXT,
    LevelledCells,
    PackedCells,
    RawTable,
    Request,
    StoredText,
    cell_text,
)
from .typed import with_levels

# --------------------------------------------------------------------------------------------------
# Find the cell that differs from the rest of its column.


def odd_among_numbers(cells: Sequence[str], mark: str, *, is_numeric: bool) -> tuple[int, str]:
    """The position of the cell that keeps these from being numbers or yes/no, and its problem."""
    counts = Counter(cells)
    meanings = numbers.truth_meanings({cell.casefold() for cell in counts}, letters=is_numeric)
    truths = {cell for cell in counts if cell.casefold() in meanings}
    plain = {cell for cell in counts if numbers.is_number(cell, mark)}
    mend = "Correct it or leave the cell empty"
    mend += "." if is_numeric else f"; or, for categories, {Message(Code.AS_TEXT)}."
    if truths - plain and sum(counts[c] for c in truths) >= sum(counts[c] for c in plain):
        return _first_outside(cells, truths), f"is not yes or no like the rest. {mend}"
    # Among 0 and 1, "yes" would do once the other words were mended.
    has_other_words = len(plain | truths) < len(counts)
    at = _first_outside(cells, plain | truths if has_other_words else plain)
    if numbers.is_number(cells[at], "," if mark == "." else "."):
        return at, f"does not use {mark!r} as its decimal mark. Use one mark in a column."
    return at, f"is not a plain number. {mend}"


def odd_among_vectors(vectors: Sequence[np.ndarray | None]) -> tuple[int, str] | None:
    """The position of the first cell that is no vector of the usual shape, and its problem."""
    shapes = [None if vector is None else vector.shape for vector in vectors]
    usual = Counter(filter(None, shapes)).most_common(1)[0][0]
    at = next((at for at, shape in enumerate(shapes) if shape != usual), None)
    if at is None:
        return None
    return at, f"is not a list of {np.prod(usual)} numbers like the rest. Correct it."


def misspelt_truth(cells: Sequence[str]) -> tuple[int, str] | None:
    """A slip such as "yse" that alone makes categories of yes and no. "unsure" is no slip."""
    counts = Counter(map(str.casefold, cells))
    words = [word for word in counts if word in TRUE_WORDS | FALSE_WORDS]
    if 2 * sum(counts[word] for word in words) <= len(cells):
        return None
    slips = {}
    for other in counts.keys() - numbers.truth_meanings(set(counts), letters=False).keys():
        meant = [word for word in words if _resembles(other, word) and counts[other] < counts[word]]
        if not meant:
            return None
        slips[other] = meant[0]
    for at, cell in enumerate(cells):
        if word := slips.get(cell.casefold()):
            return at, (
                f"looks like a slip for {word!r}, and makes categories of a yes/no column. "
                f"Correct it, or {Message(Code.AS_TEXT)}."
            )
    return None


def _resembles(typed: str, word: str) -> bool:
    is_rearranged = sorted(typed) == sorted(word)
    return is_rearranged or typed == word[0] or SequenceMatcher(None, typed, word).ratio() > 2 / 3


def _first_outside(cells: Sequence[str], usual: set[str]) -> int:
    return next((at for at, cell in enumerate(cells) if cell not in usual), 0)


# --------------------------------------------------------------------------------------------------
# Read a column as values, with errors that name the cell.

_ZERO_PADDED = re.compile(r"\x000\d")
_SAMPLE = 2000


class _HasWords(InputError):
    """A column of mostly numbers has other text too."""


def _holds_strings(column: PackedCells | pd.Series) -> bool:
    return isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) == "string"


def _may_hold_codes(name: str, column: PackedCells | pd.Series, request: Request) -> bool:
    """Whether a column may mix codes like 401 and V10. In a model, that takes declared levels."""
    if isinstance(column, LevelledCells):
        return name not in request.numeric
    return isinstance(column, StoredText) and name not in request.names


def stripped_cells(column: PackedCells | pd.Series) -> list[str]:
    """Each cell as text without the spaces around it, and "" for a missing one."""
    if isinstance(column, PackedCells):
        return list(map(str.strip, column.unpack()))
    values = column.astype(object).where(column.notna(), None)
    return [cell_text(value).strip() for value in values]


def _with_gaps(parsed: np.ndarray, rows: np.ndarray, length: int) -> np.ndarray:
    if len(parsed) == length:
        return parsed
    padded = np.full(length, None if parsed.dtype == object else np.nan)
    padded[rows] = parsed
    return padded


@dataclass
class Interpreter:
    """Turns the columns of one table into values."""

    table: RawTable
    request: Request

    def values(self, name: str, column: PackedCells | pd.Series) -> pd.Series:
        values = self._without_missing_codes(self._read(name, column), column)
        if isinstance(column, LevelledCells) and name not in self.request.numeric:
            return with_levels(values, column)
        return values

    def _without_missing_codes(
        self, values: pd.Series, column: PackedCells | pd.Series
    ) -> pd.Series:
        """The values with a code such as -99 missing, however it is spelt. But "no" is not 0."""
        codes = numbers.spelt_numbers(self.request.missing or ())
        if not codes or values.dtype.kind not in "iuf" or not values.isin(codes).any():
            return values
        is_word = np.array([cell.isalpha() for cell in stripped_cells(column)])
        return values.mask(values.isin(codes) & ~is_word)

    def _read(self, name: str, column: PackedCells | pd.Series) -> pd.Series:
        """A column's values, by a short cut if the file typed them or they are plain decimals."""
        request = self.request
        if isinstance(column, pd.Series) and not self._needs_reading(name, column):
            if isinstance(column.dtype, pd.Int64Dtype):
                return column.astype(float if column.hasnans else np.int64)
            return column
        needs_a_look = isinstance(column, StoredText) or name in request.text or request.missing
        if isinstance(column, PackedCells) and not needs_a_look:
            for mark in request.decimal or ".,":
                if (plain := numbers.parse_plain_decimals(column.batches, mark)) is not None:
                    return pd.Series(plain)
        return self._inspected(name, column)

    def _inspected(self, name: str, column: PackedCells | pd.Series) -> pd.Series:
        """A column's values after a look at every cell: numbers, vectors or else text."""
        request, cells = self.request, stripped_cells(column)
        if name in request.text:
            return self._text(name, cells)
        missing = MISSING_NUMBER if request.missing is None else {"", *request.missing}
        present = [cell not in missing for cell in cells]
        filled, rows = list(compress(cells, present)), np.flatnonzero(present)
        if name not in request.names and _ZERO_PADDED.search("\0" + "\0".join(filled[:_SAMPLE])):
            return self._text(name, cells)  # postcodes and the like, which nobody computes with
        try:
            parsed = self._numbers(name, filled, rows)
            if parsed is None:
                parsed = self._vectors(name, filled, rows)
            if parsed is None:
                parsed = self._mostly_numbers(name, filled, rows)
        except InputError as error:
            if isinstance(error, _HasWords) and _may_hold_codes(name, column, request):
                return self._text(name, cells)
            if name in request.names or not (request.columns or request.optional):
                raise
            warn(f"{error} It was kept as text.")
            return self._text(name, cells)
        if parsed is None:
            self._warn_of_slips(name, filled, rows)
            return self._text(name, cells)
        is_stored_text = isinstance(column, StoredText) or _holds_strings(column)
        if is_stored_text and name not in request.numeric and is_used(name, request):
            self._warn_of_merged_codes(name, filled, parsed, rows)
        values = _with_gaps(parsed, rows, len(cells))
        at = None if name in request.numeric else numbers.first_rounded(filled, values[rows])
        if at is not None and name not in request.names:
            return self._text(name, cells)  # long ids, which a float would merge
        if at is not None:
            problem = "has too many digits for a number, and was rounded. If it is an id, name "
            warn(str(self._error(name, rows[at], filled[at], problem + "the column as text.")))
        return pd.Series(values)

    def _needs_reading(self, name: str, typed: pd.Series) -> bool:
        """Whether a column that the file has typed must still be read as text cells are."""
        if name in self.request.text:
            return not isinstance(typed.dtype, pd.CategoricalDtype)
        if typed.dtype.kind in "iu" and (typed.hasnans or self.request.missing):
            return bool((typed.abs() > EXACT_WHOLE).any())  # a gap would make floats
        return name in self.request.names and _holds_strings(typed)

    def _error(self, name: str, row: int, cell: str, problem: str) -> InputError:
        place = self.table.place(row, name)
        return InputError(f"Column {name!r}, {place}: {cell[:60]!r} {problem}")

    def _odd_error(
        self, name: str, cells: list[str], rows: np.ndarray, odd: tuple[int, str]
    ) -> InputError:
        at, problem = odd
        return self._error(name, rows[at], cells[at], problem)

    def _numbers(self, name: str, cells: list[str], rows: np.ndarray) -> np.ndarray | None:
        """The cells as numbers or yes and no, or None. An unclear decimal mark is refused."""
        truths = numbers.parse_truths(cells, letters=name in self.request.numeric)
        if truths is not None:
            return truths
        if self.request.decimal:
            return numbers.parse_numbers(cells, self.request.decimal)
        if not re.search("[.,]", "".join(cells)):
            return numbers.parse_numbers(cells, ".")
        point, comma = (numbers.parse_numbers(cells, mark) for mark in ".,")
        if point is None or comma is None or np.array_equal(point, comma):
            return comma if point is None else point
        # Like 1.234 or 1,234. The rest of the file can show that this mark is the decimal one.
        # It cannot show the opposite, since whoever typed this column may have other habits.
        at = int(np.argmax(point != comma))
        mark = "." if "." in cells[at] else ","
        usual = set() if self.table.delimiter == ";" else {"."}
        if (self._evident_marks or usual) == {mark} or (mark, self.table.delimiter) == (".", ","):
            return point if mark == "." else comma
        advice = f"Set the {file_option('decimal')} to '.' or ','."
        problem = f"could be {point[at]:g} or {comma[at]:g}. {advice}"
        raise self._error(name, rows[at], cells[at], problem)

    @cached_property
    def _evident_marks(self) -> set[str]:
        """The decimal marks used by numbers in this table that can be read in only one way."""
        marks = set()
        for column in self.table.columns:
            if isinstance(column, PackedCells):
                cells = [cell for cell in column.unpack()[:_SAMPLE] if cell not in MISSING_NUMBER]
                fits = [mark for mark in ".," if numbers.parse_numbers(cells, mark) is not None]
                if len(fits) == 1:
                    marks.add(fits[0])
        return marks

    def _vectors(self, name: str, cells: list[str], rows: np.ndarray) -> np.ndarray | None:
        is_numeric = name in self.request.numeric
        if not cells or not (is_numeric or numbers.parse_vector(cells[0]) is not None):
            return None
        vectors = np.fromiter(map(numbers.parse_vector, cells), object, len(cells))
        if 2 * sum(vector is not None for vector in vectors) < len(cells):
            return None
        if odd := odd_among_vectors(vectors.tolist()):
            if self._may_mix(name):
                return None
            raise self._odd_error(name, cells, rows, odd)
        return vectors

    def _may_mix(self, name: str) -> bool:
        """Whether the column is a proxy that may have words among its numbers."""
        return name in self.request.proxies and name not in self.request.numeric

    def _mostly_numbers(self, name: str, cells: list[str], rows: np.ndarray) -> np.ndarray | None:
        """A proxy's numbers and words. Any other column must not become a category by a few cells.

        None if the column is mostly text.
        """
        sample = cells[:: len(cells) // _SAMPLE + 1]
        is_numeric = name in self.request.numeric
        resembling = sum(map(numbers.resembles_number, sample))
        if not is_numeric and 2 * resembling < len(sample):
            return None
        mark = self.request.decimal or numbers.usual_mark(sample)
        if self._may_mix(name):
            plain = [numbers.plainly_spelt(cell, mark) for cell in cells]
            if (parsed := numbers.parse_numbers(plain, ".")) is not None:
                return parsed
            # Amounts such as $5 throughout would be as many categories, and of no use.
            if 2 * len(numbers.spelt_numbers(plain[:: len(cells) // _SAMPLE + 1])) >= resembling:
                return np.array(plain, dtype=object)
        odd = odd_among_numbers(cells, mark, is_numeric=is_numeric)
        error = self._odd_error(name, cells, rows, odd)
        raise error if numbers.resembles_number(cells[odd[0]]) else _HasWords(error)

    def _warn_of_slips(self, name: str, cells: list[str], rows: np.ndarray) -> None:
        is_modelled = name in self.request.names and not self._may_mix(name)
        if is_modelled and (odd := misspelt_truth(cells)):
            warn(str(self._odd_error(name, cells, rows, odd)))

    def _warn_of_merged_codes(
        self, name: str, cells: list[str], parsed: np.ndarray, rows: np.ndarray
    ) -> None:
        """Warn if two spellings were read as one number: as codes, 250.1 and 250.10 differ."""
        if parsed.dtype == object or numbers.parse_truths(cells, letters=False) is not None:
            return
        spellings: dict[float, str] = {}
        for at, (cell, value) in enumerate(zip(cells, parsed.tolist(), strict=True)):
            if spellings.setdefault(value, cell) != cell and abs(value) < EXACT_WHOLE:
                problem = f"was read as the same number as {spellings[value]!r}. If they are "
                problem += f"different codes, {Message(Code.AS_TEXT)}."
                warn(str(self._error(name, rows[at], cell, problem)))
                return

    def _text(self, name: str, cells: list[str]) -> pd.Series:
        missing = MISSING_TEXT if self.request.missing is None else {"", *self.request.missing}
        spelt_out = missing.intersection(cells) - {""}
        if spelt_out and self.request.missing is None:
            at = min(map(cells.index, spelt_out))
            problem = (
                f"was read as missing. If it is a real value, set the {file_option('missing')}."
            )
            warn(str(self._error(name, at, cells[at], problem)))
        # macOS can store an accent apart from its letter, which would split one category in two.
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
        if self.table.delimiter:
            return pd.Series([None if cell in missing else unguard(cell) for cell in cells])
        return pd.Series([None if cell in missing else cell for cell in cells])
