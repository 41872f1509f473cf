"""Users' tables, of any library, as the pandas frames that a study keeps."""

import os
from collections.abc import Collection, Mapping, Sized
from datetime import date, timedelta
from numbers import Number
from pathlib import PurePath
from typing import TypeAlias
from uuid import UUID

import narwhals as nw
import numpy as np
import pandas as pd

from ..arguments import Data, FilePath
from ..errors import InputError, unknown_name
from ..files.request import whole_characters
from ..files.sheets import ReturnedSheet
from ..storage import Ledger, StudyFileError
from ..storage.columns import checked_ids, is_storable, vector_column
from ..tables import Table
from ..tables.reader import as_objects_if_rare, from_library, is_time

Labels: TypeAlias = Data | pd.Series | ReturnedSheet

# The text of any other object may hold its address, which differs from run to run.
_PRINTABLE = (str, bytes, Number, date, timedelta, PurePath, UUID, list, tuple, dict, np.ndarray)


def as_frame(data: Data, path: FilePath | None = None) -> pd.DataFrame:
    """The table in pandas, with another library's categories in their order.

    A study that exists at `path` may hold such a column as plain values, and then it stays so.
    """
    if isinstance(data, pd.DataFrame | Mapping):
        given = dict(data.items())
    else:
        Table(data)  # which explains what is no table
        frame = nw.from_native(
            data, pass_through=False, eager_only=True, series_only=False, allow_series=False
        )
        given = {column.name: column for column in frame.iter_columns()}
    converted = {name: from_library(values) for name, values in given.items()}
    foreign = {
        name: values
        for name, values in converted.items()
        if values is not given[name] and _is_categorical(values)
    }
    plain = _stored_as_plain(path) if foreign else set()
    foreign = {name: values for name, values in foreign.items() if name not in plain}
    foreign |= {n: converted[n] for n, v in given.items() if as_objects_if_rare(v) is not v}
    if isinstance(data, pd.DataFrame):
        return data.assign(**foreign) if foreign else data
    if not isinstance(data, Mapping):
        given = {n: given[n].to_list() if _is_categorical(v) else v for n, v in converted.items()}
    index = Table(data).index
    columns = {name: _as_series(name, values, index) for name, values in (given | foreign).items()}
    return pd.DataFrame(columns).set_axis(index)


def _is_categorical(values: object) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def _keeps_its_type(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype)


def _stored_as_plain(path: FilePath | None) -> set[str]:
    """The columns that the study at `path`, if there is one, does not hold as categories."""
    if path is None or not os.path.exists(path):
        return set()
    try:
        table = Ledger.open(path).snapshot().table
    except StudyFileError:
        return set()  # Ledger.create explains
    return {name for name, column in table.items() if not _is_categorical(column)}


def _as_series(name: str, values: object, index: pd.Index) -> pd.Series:
    """One column of a mapping as a Series by position. A Series is first matched to `index`."""
    count = len(values) if isinstance(values, Sized) and not isinstance(values, str) else 1
    if count != len(index):
        raise InputError(
            f"Column {name!r} has {count} values, but the data have {len(index)} rows."
        )
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values.reset_index(drop=True)
        if values.index.has_duplicates or len(values.index.symmetric_difference(index)):
            raise InputError(f"Column {name!r} has another index than the first column.")
        return values.reindex(index).reset_index(drop=True)
    if not isinstance(values, list | tuple | range | pd.api.extensions.ExtensionArray):
        array = values if isinstance(values, np.ndarray) else np.asarray(values)
        if array.ndim > 1 and array.shape[1:] != (1,):
            return vector_column(array)
        values = array[:, 0] if array.ndim > 1 else array
    try:
        return pd.Series(values)
    except UnicodeEncodeError:
        return pd.Series([whole_characters(v) if isinstance(v, str) else v for v in values])


def indexed_by_id(frame: pd.DataFrame, id_column: str | None) -> pd.DataFrame:
    """The frame indexed by its checked ids: those of `id_column`, or else its own index."""
    if id_column is not None and id_column in frame.columns:
        if list(frame.columns).count(id_column) > 1:
            raise InputError(f"The data have more than one column named {id_column!r}.")
        frame = frame.set_index(id_column)
    elif id_column is not None and id_column != frame.index.name:
        raise unknown_name("id column", id_column, frame.columns)
    # A sheet cannot have the id and a column under one name.
    name = None if frame.index.name in frame.columns else frame.index.name
    return frame.set_axis(pd.Index(checked_ids(frame.index)).rename(name))


def unused_name(name: str, taken: Collection[str]) -> str:
    """A name for one of the study's own columns that is none of the user's."""
    return unused_name(f"study_{name}", taken) if name in taken else name


def split_storable(frame: pd.DataFrame, used: Table) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The frame as a file can hold it, and the original of each column that had to change.

    `used` has read the columns that the model and the design need.
    """
    stored: dict[str, pd.Series] = {}
    originals = {}
    for label, column in frame.reset_index(drop=True).items():
        name = str(label)
        while name in stored or name in originals:
            name += "_"
        if label in used.read and is_time(used[label]) and not _keeps_its_type(column):
            # As the model read them. A file would keep dates as text.
            stored[name] = pd.Series(np.asarray(used[label]))
        elif is_storable(column):
            stored[name] = column
        elif label in used.read:
            values = used[label]
            stored[name] = pd.Series(values) if values.ndim == 1 else vector_column(values)
        else:
            originals[name] = column
            if all(isinstance(cell, _PRINTABLE) for cell in column.dropna()):
                stored[name] = column.astype(object).map(str, na_action="ignore")
    table = pd.DataFrame(stored, index=range(len(frame)), copy=False)
    return table.set_axis(frame.index), originals


def as_labels(labels: Data | pd.Series, gold: list[str], id_column: str) -> pd.DataFrame:
    """Labels as a frame indexed by unit id."""
    if isinstance(labels, pd.Series) and len(gold) == 1:
        return labels.to_frame(gold[0])
    if not isinstance(labels, pd.DataFrame):
        is_indexed = isinstance(labels, Mapping) and any(
            isinstance(values, pd.Series) for values in labels.values()
        )
        is_table = isinstance(labels, Mapping) or hasattr(labels, "schema")
        if not is_indexed and not (is_table and id_column in Table(labels)):
            raise InputError(
                "Labels must say which unit each belongs to: pass a DataFrame with the index of "
                f"next_wave(), or a table with the column {id_column!r}."
            )
        labels = as_frame(labels)
    if id_column in labels.columns and labels.index.name != id_column:
        labels = labels.set_index(id_column)
    return labels if len(labels) else pd.DataFrame(columns=gold)
