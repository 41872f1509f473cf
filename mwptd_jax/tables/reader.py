"""One reader for pandas, polars and Arrow tables and for dicts of arrays."""

import re
from collections.abc import Collection, Iterable, Mapping, Sized
from typing import Any, TypeAlias, TypeGuard

import narwhals as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from ..arguments import Data, PerRow, is_off_scale, noise_of_mean
from ..errors import SEVERAL_CLUSTERINGS, InputError, listed, unknown_name, warn
from ..large_cells import are_long_ids, stacked
from ..vocabularies import TRUTHS
from .needs import plain

# --------------------------------------------------------------------------------------------------
# One column of any library as floats or as categories.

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
    """An Arrow dictionary as categories. Unlike pandas', its values may be missing or repeated."""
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
    """An array of Python objects as a column of vectors, text, times or numbers."""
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
    """Text as categories, with "" as missing. A wholly empty column becomes NaN."""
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


# --------------------------------------------------------------------------------------------------
# A whole table, and tests of its converted columns.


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
        """The values in the table's order of rows, if there is one for each row."""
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
        """Refuse ids that ask for clustering by several columns."""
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


# --------------------------------------------------------------------------------------------------
# Users' weights and probabilities, checked.


def row_weights(table: Table, weights: PerRow, labelled: np.ndarray) -> np.ndarray:
    """One weight a row, from an array, a Series or a column's name."""
    values = table[weights] if isinstance(weights, str) else table.align(weights, "weights")
    values = table.numbers(values, "The weights")
    if values.ndim != 1:
        raise InputError(f"The weights must be one number a row, not of shape {values.shape}.")
    values = np.where(np.isnan(values) & ~labelled, 0.0, values)
    for wrong, fault in (
        (~np.isfinite(values), "an empty or infinite weight"),
        (values < 0, "a negative weight"),
        ((values > 0) & ~labelled, "a positive weight but no label; unlabelled rows weigh 0"),
    ):
        if wrong.any():
            raise InputError(f"Rows {table.rows(wrong)} have {fault}.")
    return values


def check_scale(weights: np.ndarray) -> None:
    """Warn of weights that do not average 1 up to sampling noise, and refuse those far off."""
    mean, noise = weights.mean(), noise_of_mean(weights)
    if abs(mean - 1) <= max(4 * noise, 0.1):  # within chance, or too little to matter
        return
    if weights.max() <= 1:
        likely = "They look like probabilities, or like weights scaled to sum to 1: pass 1 / p"
    elif weights.min() > 0:
        likely = "The data seem to lack the unlabelled rows, or the weights were rescaled"
    else:
        likely = "They may have been rescaled; pass inverse probabilities as they are"
    message = f"The weights average {mean:.3g} over all rows, but should average 1. {likely}."
    # Weights that are surely off by a factor would give a wrong interval; others may be right.
    if is_off_scale(weights):
        raise InputError(message)
    warn(message)


def checked_record(
    probabilities: ArrayLike, wave: ArrayLike, wave_weights: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `multiwave_weights` as arrays. The c_k are scaled to sum to one."""
    table = Table({"wave": wave})
    waves = table.numbers(table["wave"], "wave")
    chances = table.numbers(table.align(probabilities, "probabilities"), "probabilities")
    chances = chances[:, None] if chances.ndim == 1 else chances
    shares = np.asarray(wave_weights, dtype=float).reshape(-1)
    if chances.ndim != 2 or waves.ndim != 1 or chances.shape[1] != len(shares):
        raise InputError(
            "probabilities, wave and wave_weights must have shapes (N, K), (N,) and (K,), not "
            f"{chances.shape}, {waves.shape} and {shares.shape}."
        )
    if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
        raise InputError(f"wave_weights must be 0 or more, and not all 0: {listed(shares)}.")
    wrong = ~np.isin(waves, np.arange(len(shares) + 1))
    if wrong.any():
        raise InputError(
            f"wave must be 0 (never labelled) to {len(shares)}; see rows {table.rows(wrong)}."
        )
    # A row's probabilities after the wave that drew it play no part.
    number, drawn = np.arange(1, len(shares) + 1)[None], waves[:, None]
    passed_over, last = (number < drawn) | (drawn == 0), number == len(shares)
    valid = (chances > 0) & ((chances < 1) | ((chances == 1) & last & ~passed_over))
    wrong = (~valid & (passed_over | (number == drawn))).any(axis=1)
    if wrong.any():
        raise InputError(
            "Probabilities must lie strictly between 0 and 1, or later waves cannot represent "
            f"the row; see rows {table.rows(wrong)}."
        )
    return np.nan_to_num(chances, nan=0.5), waves.astype(int), shares / shares.sum()
