"""Tables in the plain form that R and Stata read without options."""

import re
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd

from ..arguments import FilePath
from ..errors import InputError
from .formats import format_of
from .stata import write_dta
from .writing import with_index_column, write_parquet, write_table, writing_file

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
