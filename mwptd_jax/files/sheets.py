"""The labelling sheet: written with empty gold columns, and read back."""

import warnings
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
from ..errors import InputError, MwptdWarning
from .cells import Interpreter, stripped_cells
from .formats import format_of, readable_format
from .header import guard, looks_like_formula, unguard
from .label_studio import annotations_in_json, annotations_in_table, write_tasks
from .numbers import is_number
from .reading import check_file, naming_file, read_raw, read_unnamed, with_names
from .request import ColumnOptions, PackedCells, Question, RawTable, Request
from .round_trip import UnitId, fragile_ids, ids_of_labels
from .workbook import CHOICES_SHEET, sheet_titles
from .writing import printed, with_index_column, write_table

# --------------------------------------------------------------------------------------------------
# Sheets as they came back, with every cell still as it was typed.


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
        """Where each row stands in the file, as in "line 7"."""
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
        """Where each row stands, with its file if there are several."""
        if len(self.files) == 1:
            return self.files[0].places()
        return [f"{place} of {file.path}" for file in self.files for place in file.places()]

    def numbers(self, name: str, *, strict: bool, vectors: bool) -> list[object]:
        """Each cell's number, or NaN, with each file read under its own decimal mark."""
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
    """A column as people typed it: trimmed text with None for a blank, or the file's own values."""
    if isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) != "string":
        return column.reset_index(drop=True)
    texts = stripped_cells(column)
    texts = list(map(unguard, texts)) if table.delimiter else texts
    return pd.Series([text or None for text in texts], dtype=object)


# --------------------------------------------------------------------------------------------------
# Write a sheet, and read its labels without a study.


def write_sheet(
    rows: pd.DataFrame,
    path: FilePath,
    *,
    id_column: str,
    gold: Sequence[str],
    known_ids: Iterable[UnitId] = (),
    hidden: Sequence[str] = (),
    questions: Sequence[Question] = (),
    filled: pd.DataFrame | None = None,
) -> None:
    """Write a sheet to label: the ids, the columns of `rows`, and empty gold columns.

    A file at `path` is replaced only if it is such a sheet and nothing has been filled in. For a
    study, `write_sheets` supplies all of these arguments.

    Args:
        rows: The rows to label, indexed by id.
        path: The file. A `.json` file gets Label Studio's tasks, with their configuration in a
            `.xml` file beside it.
        id_column: The name to give the column of ids.
        gold: The names of the columns to be filled in.
        known_ids: The ids that were sent out earlier. An id that a spreadsheet could confuse with
            one of them, or with another in this sheet, is written after an apostrophe.
        hidden: Columns to leave out, also if the file that is replaced had them.
        questions: The choices to offer for gold columns, in `.xlsx` and in Label Studio.
        filled: Gold cells to fill in beforehand. Label Studio's tasks do without them.
    """
    path = Path(path)
    sheet = rows.drop(columns=[id_column, *gold, *hidden], errors="ignore").rename_axis(id_column)
    sheet = sheet.copy()  # into few blocks, or pandas may warn as columns are added
    kind, given = format_of(path, also="json"), {each.name: each for each in questions}
    questions = [given.get(name, Question(name)) for name in gold]
    for name in gold:
        sheet[name] = filled[name] if filled is not None and name in filled else np.nan
    if kind != "parquet":
        sheet.index = _protected_ids(sheet.index, known_ids)
    if kind == "json":
        write_tasks(sheet.drop(columns=list(gold)), path, questions)
        return
    replacing = path.exists()
    if replacing:
        _refuse_unless_blank(path, id_column, gold, [*map(str, sheet.columns), *hidden])
    texts = [
        sheet.index,
        sheet.columns,
        *(sheet[name] for name in sheet.select_dtypes(None, "number")),
    ]
    is_ascii = id_column.isascii() and all(str(cell).isascii() for part in texts for cell in part)
    if kind in ("csv", "tsv"):
        sheet = _guarded(sheet, id_column)
    write_table(
        sheet,
        path,
        overwrite=replacing,
        guard_text=False,
        byte_order_mark=not is_ascii,
        questions=questions,
    )


def _guarded(sheet: pd.DataFrame, id_column: str) -> pd.DataFrame:
    """The sheet with no cell that can run as a formula. A number like -1.50 needs no apostrophe."""

    def safe(text: str, is_id: bool) -> str:
        is_signed_number = any(is_number(text.strip(), mark) for mark in ".,")
        return text if is_signed_number and not is_id else guard(text)

    columns = {
        guard(name): [safe(text, name == id_column) for text in printed(column)]
        if column.dtype.kind == "O"
        else column
        for name, column in with_index_column(sheet).items()
    }
    return pd.DataFrame(columns)


def _protected_ids(index: pd.Index, known_ids: Iterable[UnitId]) -> pd.Index:
    """The ids, with an apostrophe before any that a spreadsheet could turn into another."""
    ids = index.tolist()
    fragile = fragile_ids(ids, known_ids)
    marked = [
        f"'{unit}" if unit in fragile and not looks_like_formula(str(unit)) else unit
        for unit in ids
    ]
    return pd.Index(marked, name=index.name, dtype=object) if fragile else index


def _refuse_unless_blank(path: Path, id_column: str, gold: Sequence[str], names: list[str]) -> None:
    """Refuse to replace the file at `path`, unless it is such a sheet with nothing added."""

    def refusal(reason: str) -> InputError:
        return InputError(f"{path} was not overwritten: {reason}. Choose another name.")

    try:
        with warnings.catch_warnings(), naming_file(path):
            warnings.simplefilter("ignore", MwptdWarning)
            table = read_raw(path, Request(id_column=id_column, columns=gold, optional=names))
    except InputError as error:
        raise refusal("it exists and is not a blank sheet of this study") from error
    for name, column in zip(table.header, table.columns, strict=True):
        if name in gold or name not in (id_column, *names):
            filled = [at for at, cell in enumerate(stripped_cells(column)) if cell]
            if filled:
                raise refusal(f"its column {name!r} is filled in on {table.place(filled[0])}")
    if format_of(path) == "xlsx" and len({*sheet_titles(path)} - {CHOICES_SHEET}) > 1:
        raise refusal("it holds other sheets")


def read_sheet(
    path: FilePath,
    *,
    id_column: str,
    gold: Sequence[str],
    known_ids: Iterable[UnitId],
    **options: Unpack[ColumnOptions],
) -> pd.DataFrame:
    """The gold columns of a returned sheet, indexed by the ids as they are in `known_ids`.

    Rows with no label are left out, and other columns are not looked at. For a study, use
    `record_sheets`, which also checks the labels.

    Args:
        path: The file, in any format that `read_table` takes.
        id_column: The name of the column of ids.
        gold: The names of the columns that were filled in.
        known_ids: The ids that were sent out. They are recognised as by `match_ids`.
        **options: Those of `read_table`. Pass `numeric` and `text`, as a few rows may not reveal
            a column's type.
    """
    request = Request(id_column=id_column, columns=gold, **options)
    with naming_file(path):
        table = read_raw(Path(path), request)
        columns = dict(zip(table.header, table.columns, strict=True))
        interpreter = Interpreter(table, request)
        labels = pd.DataFrame({name: interpreter.values(name, columns[name]) for name in gold})
        labelled = labels.notna().any(axis=1).to_numpy()
        matched = ids_of_labels(stripped_cells(columns[id_column]), labelled, known_ids, table)
        return labels[labelled].set_axis(pd.Index(matched, name=id_column))
