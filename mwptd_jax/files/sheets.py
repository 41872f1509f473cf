"""The labelling sheet: written with empty gold columns, and read back once filled in."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError, MwptdWarning
from .cells import Interpreter, stripped_cells
from .formats import format_of
from .guard import guard, looks_like_formula
from .ids import UnitId, fragile_ids, ids_of_labels
from .label_studio import write_tasks
from .numbers import is_number
from .questions import Question
from .reading import naming_file, read_raw
from .request import ColumnOptions, Request
from .workbook import sheet_titles
from .workbook_layout import CHOICES_SHEET
from .writing import printed, with_index_column, write_table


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
    """No cell can run as a formula. A number such as -1.50 is none, and needs no apostrophe."""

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
    ids = index.tolist()
    fragile = fragile_ids(ids, known_ids)
    marked = [
        f"'{unit}" if unit in fragile and not looks_like_formula(str(unit)) else unit
        for unit in ids
    ]
    return pd.Index(marked, name=index.name, dtype=object) if fragile else index


def _refuse_unless_blank(path: Path, id_column: str, gold: Sequence[str], names: list[str]) -> None:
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
