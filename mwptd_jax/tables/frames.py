"""One reader for pandas, polars and Arrow tables and for dicts of arrays."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ..errors import InputError, listed, unknown_name

Column = Any  # float64 of shape (n, ...) with NaN for missing, or a pd.Categorical for text


class Table:
    """A table whose columns are converted on first use, so unused ones may hold anything."""

    def __init__(self, data: Any) -> None:
        self._converted: dict[str, Column] = {}
        self._source = data
        if isinstance(data, pd.DataFrame):
            self.names, self.index = list(data.columns), data.index
        elif isinstance(data, Mapping):
            self.names = list(data)
            sized = [v for v in data.values() if hasattr(v, "__len__") and not isinstance(v, str)]
            indexes = [value.index for value in sized if isinstance(value, pd.Series)]
            self.index = indexes[0] if indexes else pd.RangeIndex(len(sized[0]) if sized else 0)
        else:
            try:
                self._source = nw.from_native(data, eager_only=True)
            except TypeError:
                raise InputError(
                    "The data must be a pandas or polars DataFrame, an Arrow table or a dict of "
                    f"arrays, not {type(data).__name__}."
                ) from None
            self.names, self.index = self._source.columns, pd.RangeIndex(len(self._source))
        if len(self.index) == 0:
            raise InputError("The data have no rows.")

    @property
    def read(self) -> list[str]:
        """The columns used so far."""
        return list(self._converted)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Column:
        if name not in self._converted:
            self._converted[name] = self.align(self._raw(name), f"Column {name!r}")
        return self._converted[name]

    def lenient(self, name: str) -> Column:
        """The column, as text if it mixes numbers and words, as a judge's answers may."""
        if name not in self._converted:
            values = self._raw(name)
            if isinstance(values, list | tuple) or getattr(values, "dtype", None) == "O":
                cells = values if isinstance(values, pd.Series) else pd.Series(list(values))
                if {isinstance(cell, str) for cell in cells.dropna()} == {True, False}:
                    words = cells.map(str, na_action="ignore")
                    words = words if isinstance(values, pd.Series) else words.to_numpy()
                    self._converted[name] = self.align(words, f"Column {name!r}")
        return self[name]

    def _raw(self, name: str) -> Any:
        if name not in self.names:
            raise unknown_name("column", name, self.names)
        if self.names.count(name) > 1:
            raise InputError(f"The data have more than one column named {name!r}.")
        values = self._source[name]
        if isinstance(values, nw.Series):
            plain = values.dtype.is_integer() or values.dtype.is_float()
            return values.to_numpy() if plain else values.to_list()
        return values

    def align(self, values: Any, what: str) -> Column:
        """Convert one value a row. A pandas Series is matched by its index."""
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(self.index):
            strays = values.index.difference(self.index)
            if len(strays) or values.index.has_duplicates or self.index.has_duplicates:
                cause = f"it has rows {listed(strays)}" if len(strays) else "an index repeats"
                raise InputError(
                    f"{what} cannot be matched to the data by index: {cause}. "
                    "Pass a plain array to match by position."
                )
            values = values.reindex(self.index)
        if np.isscalar(values) or len(values) != len(self):
            count = 1 if np.isscalar(values) else len(values)
            raise InputError(f"{what} has {count} values, but the data have {len(self)} rows.")
        return _convert(values, what, self.index)

    def blank_like(self, name: str, other: str) -> None:
        """Give an empty column the kind and shape of another."""
        blank = self.lenient(other).copy()
        blank[:] = np.nan
        self._converted[name] = blank

    def codes(self, ids: Any, what: str) -> np.ndarray:
        """Number the distinct ids, a column's or an array's, in order of first appearance."""
        if isinstance(ids, str):
            if ids not in self:
                raise unknown_name(f"{what} column", ids, self.names)
            ids = self._source[ids]
        # Numbering comes first: as floats, long integer ids would run together.
        flat = ids.to_list() if isinstance(ids, nw.Series) else np.asarray(ids).reshape(-1)
        numbered: Any = pd.factorize(pd.Series(flat))[0]
        numbered = pd.Series(numbered, ids.index) if isinstance(ids, pd.Series) else numbered
        numbered = self.align(numbered, what)
        if not (numbered >= 0).all():
            raise InputError(f"The {what} is empty in rows {self.rows(~(numbered >= 0))}.")
        return pd.factorize(numbered)[0]

    def numbers(self, values: Column, what: str) -> np.ndarray:
        return as_numbers(values, what, self.index)

    def rows(self, mask: np.ndarray) -> str:
        """The first rows where `mask` holds, for a message."""
        return listed(self.index[np.flatnonzero(mask)[:6]])


def _convert(values: Any, what: str, index: pd.Index) -> Column:
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    if isinstance(dtype, pd.StringDtype):
        return _text(values)
    if isinstance(values, pd.Series) and values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple):
        values = pd.Series(values, dtype=object)
    array = np.asarray(values)
    if array.dtype.kind in "mMc":
        raise InputError(f"{what} holds dates, durations or complex numbers. Make it numeric.")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    array = array.astype(object)
    absent = pd.isna(array)
    present = array[~absent]
    if len(present) and array.ndim == 1 and np.ndim(present[0]) > 0:
        return _stack_vectors(present, absent, what)
    kind = pd.api.types.infer_dtype(present)
    if kind == "string":
        return _text(array)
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


def _text(values: Any) -> Column:
    text = pd.Categorical(values)
    if "" in text.categories:
        text = text.remove_categories([""])
    return text if len(text.categories) else np.full(len(text), np.nan)


def _stack_vectors(present: np.ndarray, absent: np.ndarray, what: str) -> np.ndarray:
    try:
        stacked = np.array(list(present), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numeric vectors of one length.") from None
    vectors = np.full((len(absent), *stacked.shape[1:]), np.nan)
    vectors[~absent] = stacked
    return vectors[:, 0] if vectors.shape[1:] == (1,) else vectors


def is_text(values: Column) -> bool:
    return isinstance(values, pd.Categorical)


def as_numbers(values: Column, what: str, index: pd.Index) -> np.ndarray:
    """The column as floats. Text must spell numbers."""
    if not is_text(values):
        return values
    levels = pd.to_numeric(pd.Series(values.categories, dtype=object), errors="coerce")
    numbers = np.append(levels.to_numpy(float), np.nan)[values.codes]
    wrong = np.isnan(numbers) & (values.codes >= 0)
    if wrong.any():
        raise InputError(
            f"{what} must be numeric here, but holds text: {values[wrong][0]!r} in row "
            f"{index[wrong][0]}. Code it as numbers, or use it as a term of a formula."
        )
    return numbers


def any_by_row(mask: np.ndarray) -> np.ndarray:
    return mask if mask.ndim == 1 else np.asarray(mask.reshape(len(mask), -1).any(axis=1))


def missing(values: Column) -> np.ndarray:
    """Rows that are wholly empty."""
    return values.codes < 0 if is_text(values) else ~any_by_row(~np.isnan(values))


def not_finite(values: Column) -> np.ndarray:
    """Rows with anything empty or infinite."""
    return values.codes < 0 if is_text(values) else any_by_row(~np.isfinite(values))
