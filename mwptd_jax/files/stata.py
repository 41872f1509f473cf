"""Write Stata's .dta format, which R's haven reads too."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.io.stata import StataWriterUTF8

from ..errors import warn
from ..large_cells import EXACT_WHOLE
from .request import cell_text
from .writing import printed

_FORMAT = 118  # Stata 14, the first with UTF-8
_LONGEST_FIXED_TEXT = 80  # bytes; a column of fixed width pads every row to its longest text
_LONGEST_LABEL = 80
_ALL_VALUE_LABELS = 32_000  # the bytes that pandas allows those of one column
_LARGEST_LONG = 2_147_483_620  # the larger values of each type are codes for missing
_LARGEST_DOUBLE = 8.988e307


class _Writer(StataWriterUTF8):
    """pandas would also rename `class`, `case` and other words that a variable may be called."""

    RESERVED_WORDS = property(lambda self: set(), lambda self, words: None)


def write_dta(table: pd.DataFrame, path: Path, labels: Mapping[str, str]) -> None:
    """`table` has valid names and one scalar a cell. `labels` describe some of its columns."""
    columns, value_labels, long = {}, {}, []
    for name, column in table.items():
        if _is_worded_category(column):
            value_labels[name] = dict(enumerate(map(cell_text, column.cat.categories), start=1))
            column = (column.cat.codes.astype("Int32") + 1).mask(column.isna())
        values = _as_numbers(name, column)
        if values is None:
            values = np.array(list(map(cell_text, printed(column))), dtype=object)
            if any(len(text.encode()) > _LONGEST_FIXED_TEXT for text in values):
                long.append(name)
        columns[name] = values
    with path.open("wb") as file:
        _Writer(
            file,
            pd.DataFrame({name: pd.Series(c, dtype=c.dtype) for name, c in columns.items()}),
            write_index=False,
            variable_labels={n: cell_text(text)[:_LONGEST_LABEL] for n, text in labels.items()},
            convert_strl=long,
            version=_FORMAT,
            value_labels=value_labels,
        ).write_file()


def _is_worded_category(column: pd.Series) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    levels = column.cat.categories
    if levels.inferred_type != "string":
        return False
    return sum(len(cell_text(level).encode()) + 1 for level in levels) < _ALL_VALUE_LABELS


def _as_numbers(name: str, column: pd.Series) -> np.ndarray | None:
    """None for a column that only text can hold exactly."""
    present = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype == object:
        present = pd.Series(present.tolist())
    if present.dtype.kind not in "iuf":
        return None
    if present.dtype.kind != "f" and len(present):
        largest = max(int(present.max()), -int(present.min()))
        if largest > EXACT_WHOLE:
            return None
        if largest <= _LARGEST_LONG and len(present) == len(column):
            return present.to_numpy(np.int32)
    values = np.full(len(column), np.nan)
    values[column.notna().to_numpy()] = present.to_numpy(np.float64)
    if (beyond := np.abs(values) > _LARGEST_DOUBLE).any():
        warn(f"Stata has no infinity, so {beyond.sum():,} of the values of {name!r} are missing.")
    return np.where(beyond, np.nan, values)
