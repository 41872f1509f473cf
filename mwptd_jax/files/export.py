"""Tables in the plain form that R and Stata read without options."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.io.stata import StataWriterUTF8

from ..arguments import FilePath
from ..errors import InputError, warn
from ..large_cells import EXACT_WHOLE
from .formats import format_of
from .request import cell_text
from .writing import printed, with_index_column, write_parquet, write_table, writing_file

# --------------------------------------------------------------------------------------------------
# Write Stata's .dta format, which R's haven reads too.

_FORMAT = 118  # Stata 14, the first with UTF-8
_LONGEST_FIXED_TEXT = 80  # bytes; a column of fixed width pads every row to its longest text
_LONGEST_LABEL = 80
_ALL_VALUE_LABELS = 32_000  # the bytes that pandas allows those of one column
_LARGEST_LONG = 2_147_483_620  # the larger values of each type are codes for missing
_LARGEST_DOUBLE = 8.988e307


class _Writer(StataWriterUTF8):
    """pandas' writer, but it keeps `class`, `case` and other names that a variable may have."""

    RESERVED_WORDS = property(lambda self: set(), lambda self, words: None)


def write_dta(table: pd.DataFrame, path: Path, labels: Mapping[str, str]) -> None:
    """Write a table with valid names and one scalar a cell. `labels` describe some columns."""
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
    """Whether the column is a category of words that fit in Stata's value labels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    levels = column.cat.categories
    if levels.inferred_type != "string":
        return False
    return sum(len(cell_text(level).encode()) + 1 for level in levels) < _ALL_VALUE_LABELS


def _as_numbers(name: str, column: pd.Series) -> np.ndarray | None:
    """The column as Stata's numbers, or None if only text can hold it exactly."""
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


# --------------------------------------------------------------------------------------------------
# Valid names and one value a cell, in any format.

_STATA_NAME_LENGTH = 32
_TYPED_WRITERS = {"dta": write_dta, "parquet": write_parquet}
_RESERVED = re.compile(
    "byte|double|float|if|in|int|long|strL|str[0-9]+|using|with"  # Stata
    "|else|repeat|while|function|for|next|break|TRUE|FALSE|NULL|Inf|NaN|NA"  # R
)


def export_table(
    frame: pd.DataFrame, path: FilePath, *, overwrite: bool = False, guard_text: bool = True
) -> dict[str, str]:
    """Write a table, such as `Study.export()`, in a form that R and Stata read.

    The table is first made plain by `portable_table`. Stata's `.dta` and Parquet keep types,
    categories and line breaks. They also keep each changed name, as the column's label.

    A `.dta` file is for Stata 14 and later. In it, categories are value labels in their order, a
    column's label has up to 80 characters, and missing text is empty. Dates and integers beyond 2⁵³
    are text, and an infinite value is missing, with a warning.

    Args:
        frame: The table. A named index becomes the first column.
        path: A `.dta` file, or any that `write_table` writes.
        overwrite: Replace a file that exists.
        guard_text: In CSV and TSV, put an apostrophe before text that a spreadsheet would run
            as a formula.

    Returns:
        The new name of each column whose name had to change.
    """
    write_typed = _TYPED_WRITERS.get(format_of(Path(path), also="dta"))
    table, renamed = portable_table(frame, line_breaks=write_typed is not None)
    if write_typed is None:
        write_table(table, path, overwrite=overwrite, guard_text=guard_text)
    else:
        with writing_file(Path(path), overwrite=overwrite) as scratch:
            write_typed(table, scratch, {new: old for old, new in renamed.items()})
    return renamed


def portable_table(
    frame: pd.DataFrame, *, line_breaks: bool = False
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table with one value in each cell, and with names that are valid in R and Stata.

    A vector `v` becomes `v_1`, `v_2` and so on. True and false become 1 and 0. Names become ASCII
    identifiers of at most 32 characters.

    Args:
        frame: The table. A named index becomes the first column.
        line_breaks: Keep line breaks in text. By default they become spaces, since Stata ends a
            row of CSV at one even inside quotes.

    Returns:
        The table, and the new name of each column whose name had to change.
    """
    frame = with_index_column(frame)
    taken = {name for name in frame.columns if name == _valid_name(name)}
    columns, renamed = {}, {}
    for name, column in frame.items():
        for label, values in _scalar_columns(name, column, line_breaks).items():
            new = label if label == name and name in taken else _unused_name(label, taken)
            taken.add(new)
            columns[new] = values
            if new != label:
                renamed[label] = new
    return pd.DataFrame(columns, index=frame.index), renamed


def _scalar_columns(name: str, column: pd.Series, line_breaks: bool) -> dict[str, pd.Series]:
    """A column as one or more with a plain value in each cell: a vector gives several."""
    present = column.dropna()
    kind = pd.api.types.infer_dtype(
        present.astype(object) if column.dtype == "category" else present
    )
    if kind == "boolean":
        return {name: column.astype("boolean").astype("Int8")}
    if kind == "string" and not line_breaks:
        return {name: column.str.replace(r"[\r\n]+", " ", regex=True)}
    if len(present) and isinstance(present.iloc[0], np.ndarray | list | tuple):
        try:
            matrix = np.array(present.tolist(), dtype=np.float64).reshape(len(present), -1)
        except (ValueError, TypeError):
            raise InputError(f"Column {name!r} must hold numeric vectors of one length.") from None
        return {
            f"{name}_{number}": pd.Series(values, index=present.index)
            for number, values in enumerate(matrix.T, start=1)
        }
    return {name: column}


def _valid_name(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    valid = re.sub(r"\W+", "_", letters)
    if not valid[:1].isalpha() or _RESERVED.fullmatch(valid):
        valid = "v_" + valid.lstrip("_")
    return valid[:_STATA_NAME_LENGTH]


def _unused_name(name: str, taken: set[str]) -> str:
    candidate = stem = _valid_name(name)
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{stem[: _STATA_NAME_LENGTH - len(str(number)) - 1]}_{number}"
    return candidate
