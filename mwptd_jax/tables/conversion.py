"""One column of any library as floats or as categories."""

import re
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..errors import InputError, listed
from ..large_cells import stacked

# float64 of shape (n, ...) with NaN for missing, or a pd.Categorical for text and dates
Column: TypeAlias = np.ndarray | pd.Categorical
Cells: TypeAlias = np.ndarray | ExtensionArray  # as they were given

_TIMES = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period", "time")
# Types that NumPy lacks, or from which Arrow cannot take rows. Their values are ordinary.
_ONLY_AS_OBJECTS = re.compile(r"(List\(|Array\()*U?Int128|(string|binary)_view|run_end_encoded")


def from_library(values: object) -> object:
    """A polars or Arrow column as an array, a list or a pd.Categorical. Others stay as they are."""
    values = as_objects_if_rare(values)
    if isinstance(values, pd.Series):
        if not _is_arrow_dictionary(getattr(values.dtype, "pyarrow_dtype", None)):
            return values
        return pd.Series(from_library(values.array.__arrow_array__()), values.index)
    native = values.to_native() if isinstance(values, nw.Series) else values
    if hasattr(native, "to_pandas") and _is_arrow_dictionary(getattr(native, "type", None)):
        return _categories(native)
    column = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(column, nw.Series):
        return values
    if isinstance(column.dtype, nw.Enum):
        return pd.Categorical(column.to_list(), column.dtype.categories, ordered=True)
    # A polars Categorical is plain text: its levels have no order of their own.
    plain = column.dtype.is_integer() or column.dtype.is_float()
    if isinstance(column.dtype, nw.List | nw.Array) and not column.null_count():
        plain = column.dtype.inner in (nw.Float32, nw.Float64)  # as lists, embeddings are huge
    return column.to_numpy() if plain else column.to_list()


def as_objects_if_rare(values: object) -> object:
    """A column of a type that NumPy lacks, as Python's values. Any other is returned itself."""
    native: Any = values.to_native() if isinstance(values, nw.Series) else values
    kind = getattr(native, "type", None) if hasattr(native, "to_pylist") else None
    kind = kind or getattr(native, "dtype", None)
    if isinstance(kind, np.dtype) or not _ONLY_AS_OBJECTS.match(str(kind)):
        return values
    if isinstance(native, pd.Series):
        return pd.Series(native.array.__arrow_array__().to_pylist(), native.index, dtype=object)
    native = native.__arrow_array__() if isinstance(native, ExtensionArray) else native
    return native.to_pylist() if hasattr(native, "to_pylist") else native.to_list()


def _is_arrow_dictionary(kind: object) -> bool:
    return hasattr(kind, "index_type")  # pyarrow itself is optional


def _categories(coded: Any) -> pd.Categorical:
    """An Arrow dictionary. Unlike pandas' categories, its values may be missing or repeated."""
    chunks = getattr(coded, "chunks", [coded])
    values = [chunk.dictionary.to_pandas() for chunk in chunks]
    if not values:
        return coded.to_pandas().array
    places, levels = pd.factorize(pd.concat(values, ignore_index=True))
    starts = np.cumsum([0, *map(len, values)])
    codes = []
    for chunk, start in zip(chunks, starts, strict=False):
        indices = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.append(places, -1)[np.where(indices < 0, -1, indices + start)])
    return pd.Categorical.from_codes(np.concatenate(codes), levels, coded.type.ordered)


def with_numpy_times(column: pd.Series) -> pd.Series:
    """Times and durations that pandas holds in Arrow, in pandas' own types. Others stay."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    if kind is None or not str(kind).startswith(("timestamp", "duration")):
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index)


def take(values: object, rows: np.ndarray) -> Cells:
    """Some cells of any library's column, as they are."""
    values = as_objects_if_rare(values)
    if isinstance(values, pd.Series):
        values = values.values if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, np.ma.MaskedArray):
        return values[rows].astype(float).filled(np.nan)
    if isinstance(values, np.ndarray):
        return values[rows]
    if isinstance(values, ExtensionArray):
        return values.take(rows)
    if isinstance(values, list | tuple):
        return pd.Series([values[row] for row in rows]).to_numpy()
    column = nw.from_native(values, series_only=True, pass_through=True)
    return column[rows].to_numpy() if isinstance(column, nw.Series) else np.asarray(values)[rows]


def convert(values: object, what: str, index: pd.Index) -> Column:
    """Floats with NaN for missing, or a pd.Categorical for text, categories and dates."""
    dtype = getattr(values, "dtype", None)
    if isinstance(values, pd.Series) and isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return values.values.astype(float, copy=False)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    if isinstance(dtype, pd.StringDtype):
        return _text(values)
    if isinstance(values, pd.Series) and values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _times(values, "datetime")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple):
        values = pd.Series(values, dtype=object)
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise InputError(f"{what} holds complex numbers. Make it real.")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind in "mM" and array.ndim == 1:
        return pd.Categorical(array, ordered=True)
    return _objects(array.astype(object), what, index)


def _objects(array: np.ndarray, what: str, index: pd.Index) -> Column:
    absent = pd.isna(array)
    present = array[~absent]
    if len(present) and array.ndim == 1 and np.ndim(present[0]) > 0:
        return _stack_vectors(present, absent, what)
    kind = pd.api.types.infer_dtype(present)
    if kind == "string":
        return _text(array)
    if kind in _TIMES and array.ndim == 1:
        return _times(array, kind)
    if kind.startswith("mixed") and array.ndim == 1:
        is_text = np.array([isinstance(value, str) for value in array])
        if is_text.any():
            raise InputError(
                f"{what} mixes numbers and text: {listed(map(repr, array[is_text]), 3)} in rows "
                f"{listed(index[is_text], 3)}. Leave missing values empty."
            )
    try:
        return np.where(absent, np.nan, array).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} holds neither numbers nor text but {kind} values.") from None


def _times(values: Cells | pd.Series, kind: str) -> pd.Categorical:
    """Dates by their local clock, which is what days and hours in a formula refer to."""
    if kind.startswith("date"):
        try:
            values = pd.DatetimeIndex(values).tz_localize(None)
        except ValueError:  # several time zones
            values = pd.DatetimeIndex([v if pd.isna(v) else v.replace(tzinfo=None) for v in values])
    return pd.Categorical(values, ordered=True)


def _text(values: Cells | pd.Series) -> Column:
    try:
        text = pd.Categorical(values)
    except UnicodeEncodeError:  # half of an emoji, which pandas holds only as an object
        return _text(np.array([_encodable(value) for value in values], dtype=object))
    if "" in text.categories:
        text = text.remove_categories([""])
    return text if len(text.categories) else np.full(len(text), np.nan)


def _encodable(cell: object) -> object:
    return cell.encode("utf-8", "backslashreplace").decode() if isinstance(cell, str) else cell


def _stack_vectors(present: np.ndarray, absent: np.ndarray, what: str) -> np.ndarray:
    try:
        vectors = stacked(present).astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numeric vectors of one length.") from None
    if absent.any():
        known, vectors = vectors, np.full((len(absent), *vectors.shape[1:]), np.nan)
        vectors[~absent] = known
    return vectors[:, 0] if vectors.shape[1:] == (1,) else vectors
