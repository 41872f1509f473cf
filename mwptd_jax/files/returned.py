"""Sheets as they came back, with every cell still as it was typed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError
from .cells import Interpreter, stripped_cells
from .formats import readable_format
from .guard import unguard
from .ids import UnitId, ids_of_labels
from .label_studio import annotations_in_json, annotations_in_table
from .numbers import is_number
from .reading import check_file, naming_file, read_unnamed, with_names
from .request import ColumnOptions, PackedCells, RawTable, Request


@dataclass(frozen=True, eq=False)
class ReturnedFile:
    """The rows of one file that belong to known ids.

    `cells` is indexed by those ids, and `rows` holds each one's position in `table`. An export of
    Label Studio has `annotators`, one for each row of `table`.
    """

    path: Path
    cells: pd.DataFrame
    table: RawTable
    rows: list[int]
    request: Request
    annotators: list[str] | None

    def sources(self) -> list[str]:
        names = [self.annotators[row] if self.annotators else "" for row in self.rows]
        return [f"{self.path} ({name})" if name else str(self.path) for name in names]

    def places(self) -> list[str]:
        return [self.table.place(row) for row in self.rows]

    def numbers(self, name: str, *, strict: bool, vectors: bool) -> list[object]:
        """Each cell's number, or NaN. Unless `strict`, numbers that are ambiguous are NaN too."""
        column = self.cells[name]
        texts = [
            cell if isinstance(cell, str) and _is_numeric(cell, vectors) else "" for cell in column
        ]
        if not any(texts):
            return [np.nan if isinstance(cell, str) else cell for cell in column]
        table = replace(self.table, lines=[self.table.lines[row] for row in self.rows])
        request = replace(self.request, numeric=[name], missing=None)
        try:
            with naming_file(self.path):
                return Interpreter(table, request).values(name, pd.Series(texts)).tolist()
        except InputError:
            if strict:
                raise
            return [np.nan] * len(texts)


@dataclass(frozen=True, eq=False)
class ReturnedSheet:
    """The rows of one or more files, end to end, for a study to check and record as one batch."""

    files: tuple[ReturnedFile, ...]

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The gold columns, indexed by unit id."""
        gold = list(self.files[0].request.columns)
        return pd.concat([file.cells[gold].astype(object) for file in self.files])

    @property
    def missing(self) -> Sequence[str] | None:
        return self.files[0].request.missing

    @property
    def has_several_sources(self) -> bool:
        """Whether two people may have labelled one row."""
        return len(self.files) > 1 or self.files[0].annotators is not None

    def sources(self) -> list[str]:
        """Each row's file, with its annotator if the file names one."""
        return [source for file in self.files for source in file.sources()]

    def places(self) -> list[str]:
        if len(self.files) == 1:
            return self.files[0].places()
        return [f"{place} of {file.path}" for file in self.files for place in file.places()]

    def numbers(self, name: str, *, strict: bool, vectors: bool) -> list[object]:
        """As for one file. Each has its own decimal mark."""
        return [
            n for file in self.files for n in file.numbers(name, strict=strict, vectors=vectors)
        ]


def _is_numeric(text: str, vectors: bool) -> bool:
    return is_number(text, ".") or is_number(text, ",") or (vectors and text.startswith("["))


def read_returned(
    paths: FilePath | Sequence[FilePath],
    *,
    id_column: str,
    gold: Sequence[str],
    known_ids: Iterable[UnitId],
    **options: Unpack[ColumnOptions],
) -> ReturnedSheet:
    """The rows with a gold cell filled in, and the blank ones whose ids are plainly known."""
    request, known = Request(id_column=id_column, columns=gold, **options), list(known_ids)
    given = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    if not given:
        raise InputError("Give at least one sheet.")
    files = tuple(_read_file(path, request, known) for path in given)
    for first, second in combinations(given, 2):
        if first.samefile(second):
            raise InputError(f"{second} is given twice, and would seem to agree with itself.")
    return ReturnedSheet(files)


def _read_table(path: Path, request: Request) -> tuple[RawTable, list[str] | None]:
    """The file's table and, if it is Label Studio's, the annotator of each row."""
    check_file(path)
    if readable_format(path) == "json" and (found := annotations_in_json(path, request)):
        return found
    table = read_unnamed(path, request)
    return annotations_in_table(table, request) or (with_names(table, request), None)


def _read_file(path: Path, request: Request, known: list[UnitId]) -> ReturnedFile:
    id_column, gold = str(request.id_column), request.columns
    with naming_file(path):
        table, annotators = _read_table(path, request)
        columns = dict(zip(table.header, table.columns, strict=True))
        ids = stripped_cells(columns.pop(id_column))
        cells = pd.DataFrame({name: _as_typed(column, table) for name, column in columns.items()})
        filled = cells[list(gold)].notna().any(axis=1).to_numpy()
        matched = iter(ids_of_labels(ids, filled, known, table))
    by_text = {str(unit): unit for unit in known}
    units = [next(matched) if has else by_text.get(i) for i, has in zip(ids, filled, strict=True)]
    rows = [row for row, unit in enumerate(units) if unit is not None]
    index = pd.Index([units[row] for row in rows], name=id_column)
    return ReturnedFile(path, cells.iloc[rows].set_axis(index), table, rows, request, annotators)


def _as_typed(column: PackedCells | pd.Series, table: RawTable) -> pd.Series:
    if isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) != "string":
        return column.reset_index(drop=True)
    texts = stripped_cells(column)
    texts = list(map(unguard, texts)) if table.delimiter else texts
    return pd.Series([text or None for text in texts], dtype=object)
