"""A sheet as it came back, with every cell still as it was typed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listed
from .cells import Interpreter, stripped_cells
from .formats import FilePath
from .guard import unguard
from .ids import UnitId, match_ids
from .numbers import is_number
from .reading import naming_file, read_raw
from .request import RawTable, Request


@dataclass(frozen=True, eq=False)
class ReturnedSheet:
    """The rows of a sheet that belong to known ids, for a study to check and record.

    `cells` is indexed by those ids, and `rows` holds each one's position in `table`.
    """

    path: Path
    cells: pd.DataFrame
    table: RawTable
    rows: list[int]
    request: Request

    @property
    def missing(self) -> Sequence[str] | None:
        return self.request.missing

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


def _is_numeric(text: str, vectors: bool) -> bool:
    return is_number(text, ".") or is_number(text, ",") or (vectors and text.startswith("["))


def read_returned(
    path: FilePath,
    *,
    id_column: str,
    gold: Sequence[str],
    known_ids: Iterable[UnitId],
    **options: Any,
) -> ReturnedSheet:
    """The rows with a gold cell filled in, and the blank ones whose ids are plainly known."""
    request, known = Request(id_column=id_column, columns=gold, **options), list(known_ids)
    with naming_file(path):
        table = read_raw(Path(path), request)
        columns = dict(zip(table.header, table.columns, strict=True))
        ids = np.array(stripped_cells(columns.pop(id_column)), dtype=object)
        cells = pd.DataFrame({name: _as_typed(column, table) for name, column in columns.items()})
        filled = cells[list(gold)].notna().any(axis=1).to_numpy()
        if (nameless := np.flatnonzero(filled & (ids == ""))).size:
            raise InputError(
                f"There is a label but no id on {listed(map(table.place, nameless.tolist()))}."
            )
        matched = iter(match_ids(ids[filled], known, beside=ids[~filled]))
    by_text = {str(unit): unit for unit in known}
    units = [next(matched) if has else by_text.get(i) for i, has in zip(ids, filled, strict=True)]
    rows = [row for row, unit in enumerate(units) if unit is not None]
    index = pd.Index([units[row] for row in rows], name=id_column)
    return ReturnedSheet(Path(path), cells.iloc[rows].set_axis(index), table, rows, request)


def _as_typed(column: Any, table: RawTable) -> pd.Series:
    if isinstance(column, pd.Series) and pd.api.types.infer_dtype(column) != "string":
        return column.reset_index(drop=True)
    texts = stripped_cells(column)
    texts = list(map(unguard, texts)) if table.delimiter else texts
    return pd.Series([text or None for text in texts], dtype=object)
