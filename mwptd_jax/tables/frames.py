"""One reader for pandas, polars and Arrow tables and for dicts of arrays."""

import re
from collections.abc import Collection, Iterable, Mapping, Sized
from typing import Any, TypeGuard

import narwhals as nw
import numpy as np
import pandas as pd

from ..arguments import Data
from ..errors import SEVERAL_CLUSTERINGS, InputError, listed, unknown_name
from ..large_cells import are_long_ids
from ..vocabularies import TRUTHS
from .conversion import Cells, Column, convert, from_library, take
from .spellings import plain


class Table:
    """A table whose columns are converted on first use, so unused ones may hold anything."""

    def __init__(self, data: object) -> None:
        self._converted: dict[str, Column] = {}
        self._released: list[str] = []
        self._fetched: dict[str, object] = {}
        self._source: Any = data  # a frame or a mapping, of any library
        if isinstance(data, pd.DataFrame):
            self.names, self.index = data.columns.tolist(), data.index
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
        return list(dict.fromkeys([*self._released, *self._converted]))

    def release(self, name: str) -> None:
        """Free a large column's converted copy. It is converted again if it is asked for."""
        if self._converted.pop(name, None) is not None:
            self._released.append(name)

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
            may_mix = isinstance(values, list | tuple) or getattr(values, "dtype", None) == "O"
            if may_mix and isinstance(values, Iterable):
                cells = values if isinstance(values, pd.Series) else pd.Series(list(values))
                if {isinstance(cell, str) for cell in cells.dropna()} == {True, False}:
                    words = cells.map(str, na_action="ignore")
                    words = words if isinstance(values, pd.Series) else words.to_numpy()
                    self._converted[name] = self.align(words, f"Column {name!r}")
        return self[name]

    def cells(self, name: str, rows: np.ndarray) -> Cells:
        """Some rows of a column, by position, whatever it holds. The others are not converted."""
        if name in self._converted:
            return self._converted[name][rows]
        return take(self._matched(self._given(name), f"Column {name!r}"), rows)

    def select(self, names: Collection[str]) -> Data:
        """Some columns in the form in which they were given. A mapping's values are not copied."""
        if isinstance(self._source, pd.DataFrame):
            return self._source.take([k for k, n in enumerate(self.names) if n in names], axis=1)
        if isinstance(self._source, Mapping):
            return {name: values for name, values in self._source.items() if name in names}
        return nw.to_native(self._source.select(list(names)))

    def _given(self, name: str) -> object:
        if name not in self.names:
            raise unknown_name("column", name, self.names)
        if self.names.count(name) > 1:
            raise InputError(f"The data have more than one column named {name!r}.")
        return self._source[name]

    def _raw(self, name: str) -> object:
        if name not in self._fetched:
            self._fetched[name] = from_library(self._given(name))
        return self._fetched[name]

    def has_declared_levels(self, name: str) -> bool:
        """Whether the data give the column a category type, rather than plain text or dates."""
        dtype = getattr(self._raw(name), "dtype", None)
        return is_text(self[name]) and isinstance(dtype, pd.CategoricalDtype)

    def long_integers(self, name: str) -> np.ndarray | None:
        """The column as given, if it holds integers such as ids that run together as floats."""
        if is_text(self[name]) or not are_long_ids(np.asarray(self[name])):
            return None
        values = np.asarray(self._matched(self._raw(name), f"Column {name!r}"))
        if values.dtype == object:  # such as a database's decimals
            return pd.Series([int(value) for value in values.flat]).to_numpy()
        return values.reshape(len(self)) if values.dtype.kind in "iu" else None

    def align(self, values: object, what: str) -> Column:
        """Convert one value a row. A pandas Series is matched by its index."""
        return convert(self._matched(values, what), what, self.index)

    def _matched(self, values: object, what: str) -> object:
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(self.index):
            strays = values.index.difference(self.index)
            if len(strays) or values.index.has_duplicates or self.index.has_duplicates:
                cause = f"it has rows {listed(strays)}" if len(strays) else "an index repeats"
                raise InputError(
                    f"{what} cannot be matched to the data by index: {cause}. "
                    "Pass a plain array to match by position."
                )
            values = values.reindex(self.index)
        is_single = isinstance(values, str | bytes)
        count = len(values) if isinstance(values, Sized) and not is_single else None
        if count != len(self):
            count = 1 if count is None else count
            raise InputError(f"{what} has {count} values, but the data have {len(self)} rows.")
        return values

    def blank_like(self, name: str, other: str) -> None:
        """Give an empty column the kind and shape of another."""
        blank = self.lenient(other).copy()
        blank[:] = np.nan
        self._converted[name] = blank

    def codes(self, ids: object, what: str) -> np.ndarray:
        """Number the distinct ids, a column's or an array's, in order of first appearance."""
        self._refuse_several_ways(ids)
        if isinstance(ids, list | tuple) and len(ids) == 1 < len(self):
            ids = ids[0]
        if isinstance(ids, str):
            if ids not in self:
                raise unknown_name(f"{what} column", ids, self.names)
            ids = self._source[ids]
        # Numbering comes first: as floats, long integer ids would run together.
        kind = object if isinstance(ids, list | tuple) else None  # or NaN among text becomes "nan"
        flat = ids.to_list() if isinstance(ids, nw.Series) else np.asarray(ids, kind).reshape(-1)
        numbered = pd.factorize(pd.Series(flat))[0]
        numbered = pd.Series(numbered, ids.index) if isinstance(ids, pd.Series) else numbered
        numbered = self.align(numbered, what)
        if not (numbered >= 0).all():
            raise InputError(f"The {what} is empty in rows {self.rows(~(numbered >= 0))}.")
        return pd.factorize(numbered)[0]

    def _refuse_several_ways(self, ids: object) -> None:
        if isinstance(ids, str):
            names = [] if ids in self else re.findall(r"[^\s~+,:*&^]+", ids)
            several = len(names) > 1 and all(name in self for name in names)
        elif isinstance(ids, list | tuple):
            several = 1 < len(ids) != len(self) and all(
                name in self if isinstance(name, str) else np.ndim(name) for name in ids
            )
        else:
            several = len(shape := getattr(ids, "shape", ())) == 2 and min(shape) > 1
        if several:
            raise InputError(SEVERAL_CLUSTERINGS)

    def numbers(self, values: Column, what: str) -> np.ndarray:
        return as_numbers(values, what, self.index)

    def rows(self, mask: np.ndarray) -> str:
        """The first rows where `mask` holds, for a message."""
        return listed(self.index[np.flatnonzero(mask)[:6]])


def is_text(values: Column) -> TypeGuard[pd.Categorical]:
    return isinstance(values, pd.Categorical)


def is_time(values: Column) -> TypeGuard[pd.Categorical]:
    """Whether the column holds dates, durations or periods, in their natural order."""
    if not is_text(values):
        return False
    levels = values.categories
    timed = levels.dtype.kind in "mM" or isinstance(levels.dtype, pd.PeriodDtype)
    return timed and levels.is_monotonic_increasing


def as_numbers(values: Column, what: str, index: pd.Index) -> np.ndarray:
    """The column as floats. Text must spell numbers, or yes and no."""
    if not is_text(values):
        return values
    if is_time(values):
        raise InputError(f"{what} holds dates or durations. Make it numeric, in days for example.")
    spelt = [TRUTHS.get(plain(level), level) for level in values.categories]
    levels = pd.to_numeric(pd.Series(spelt, dtype=object), errors="coerce")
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
