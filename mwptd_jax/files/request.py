"""What is asked of a file, what a format's reader hands back, and what a sheet asks of people."""

import datetime
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict

import pandas as pd

from ..errors import InputError
from ..messages import file_option

HALF_CHARACTERS = "backslashreplace"  # a log cut inside an emoji has no UTF-8 form


def _any_case(*words: str) -> frozenset[str]:
    return frozenset(form for word in words for form in (word, word.lower(), word.upper()))


MISSING_TEXT = _any_case("", "NA", "N/A", "#N/A", "<NA>", "NaN", "Null", r"\N")
# These can be real categories, so they mean "missing" only among numbers.
MISSING_NUMBER = MISSING_TEXT | _any_case(
    "None", "Nil", "Missing", "N.A.", "#NV", ".", "..", "-", "--", "–", "—", "?"
)


class FormatOptions(TypedDict, total=False):
    """The options of `read_table` that say how a file is written."""

    missing: Sequence[str] | None
    encoding: str | None
    decimal: str | None
    delimiter: str | None
    sheet: str | None
    header_line: int | None


class ColumnOptions(FormatOptions, total=False):
    """The options of `read_table` that say how a file is written and what its columns hold."""

    optional: Sequence[str]
    numeric: Sequence[str]
    text: Sequence[str]
    proxies: Sequence[str]


class TableOptions(ColumnOptions, total=False):
    """Every option of `read_table`."""

    id_column: str | None
    columns: Sequence[str]


@dataclass(frozen=True)
class Request:
    """The arguments of `read_table`, and whether cells are wanted exactly as written."""

    id_column: str | None = None
    columns: Sequence[str] = ()
    optional: Sequence[str] = ()
    numeric: Sequence[str] = ()
    text: Sequence[str] = ()
    missing: Sequence[str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    proxies: Sequence[str] = ()
    verbatim: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The {file_option('decimal')} is '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"The delimiter is one character such as ';', not {self.delimiter!r}.")
        for option in ("columns", "optional", "numeric", "text", "missing", "proxies"):
            if isinstance(getattr(self, option), str):
                raise InputError(f"The {option} option takes a list, not one string.")

    @property
    def required(self) -> list[str]:
        return [*([] if self.id_column is None else [self.id_column]), *self.columns]

    @property
    def names(self) -> list[str]:
        """Every column that the request names, the required ones first."""
        further = [*self.optional, *self.numeric, *self.text, *self.proxies]
        return list(dict.fromkeys([*self.required, *further]))


class PackedCells:
    """A column of text held as a few long strings, a fifth of the memory of a list."""

    def __init__(self, cells: Sequence[str] = ()) -> None:
        self._batches: list[str] = []
        if cells:
            self.extend(cells)

    def extend(self, cells: Sequence[str]) -> None:
        self._batches.append(whole_characters("\0".join(cells)))  # readers refuse NUL in a cell

    @property
    def batches(self) -> Sequence[str]:
        """Runs of cells, each joined by NUL."""
        return self._batches

    def unpack(self) -> list[str]:
        return "\0".join(self._batches).split("\0") if self._batches else []


class StoredText(PackedCells):
    """The cells of a column to which the file gives the type of text, though they may be digits."""


class LevelledCells(StoredText):
    """Text cells whose levels have an order: value labels, or the levels of an R factor."""

    def __init__(
        self,
        cells: Sequence[str],
        levels: Sequence[str],
        *,
        is_factor: bool = False,
        is_ordered: bool = False,
    ) -> None:
        super().__init__(cells)
        self.levels, self.is_factor, self.is_ordered = levels, is_factor, is_ordered


@dataclass(frozen=True)
class RawTable:
    """A header and its columns: text still to be interpreted, or values typed by the file."""

    header: list[str]
    columns: Sequence[PackedCells | pd.Series]
    lines: Sequence[int]
    line_word: str = "line"
    delimiter: str | None = None

    def place(self, row: int, column: str | None = None) -> str:
        """Where the row starts, or where its cell in `column` does: text may span lines."""
        line = self.lines[row]
        if self.delimiter and column in self.header:
            for earlier in self.columns[: self.header.index(column)]:
                if isinstance(earlier, PackedCells) and any("\n" in run for run in earlier.batches):
                    line += earlier.unpack()[row].count("\n")
        return f"{self.line_word} {line}"


def whole_characters(text: str) -> str:
    """The text with half an emoji, as in a cut log, spelt `\\ud83d`: pandas cannot hold it."""
    if text.isascii():
        return text
    try:
        text.encode()
    except UnicodeEncodeError:
        paired = text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")
        return paired.encode("utf-8", HALF_CHARACTERS).decode()
    return text


def cell_text(value: object, decimal: str | None = None) -> str:
    """A typed cell as text that reads back to the same value under this decimal mark."""
    if value is None:
        return ""
    if isinstance(value, str):
        return whole_characters(value.replace("\0", "\ufffd"))
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).replace(".", decimal or ".")
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


# --------------------------------------------------------------------------------------------------
# What a sheet asks of those who label.


@dataclass(frozen=True)
class Question:
    """A gold column, and the answers to offer for it.

    Attributes:
        name: The gold column.
        kind: What it holds.
        choices: The answers in its dropdown. With none, there is no dropdown.
        is_closed: No other answer would be recorded. Otherwise the choices are only those known.
    """

    name: str
    kind: Literal["number", "text", "vector"] = "number"
    choices: tuple[str | float, ...] = ()
    is_closed: bool = False

    @property
    def choice_texts(self) -> list[str]:
        """The choices as a person would type them."""
        return [answer_text(choice) for choice in self.choices]


def answer_text(value: object) -> str:
    """A label as a person would type it: 1 rather than 1.0."""
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)
