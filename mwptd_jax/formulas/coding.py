"""From a factor's value to columns of numbers and their names."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    PolyContrasts,
    TreatmentContrasts,
)
from formulaic.utils.cast import as_columns
from numpy.typing import ArrayLike

from ..errors import InputError, listed
from .comparisons import spellings_of
from .vocabulary import Categories

MOST_LEVELS = 1000


class Numbers(NamedTuple):
    """A numeric factor. With `spans_intercept`, its first column can be left out."""

    values: np.ndarray  # (rows, columns)
    suffixes: tuple[str, ...]
    spans_intercept: bool = False


Value = Numbers | Categories


def tidy(result: object, rows: pd.Index) -> Value:
    """Whatever a factor's Python gave for `rows`, as floats or as a pd.Categorical."""
    if isinstance(result, Categories):
        return result._replace(values=pd.Categorical(_by_row(result.values, rows)))
    spans = isinstance(result, FactorValues) and result.__formulaic_metadata__.spans_intercept
    parts = as_columns(result)
    if isinstance(parts, dict):
        values = np.column_stack([_floats(_by_row(part, rows)) for part in parts.values()])
        return Numbers(values, tuple(f"[{name}]" for name in parts), bool(spans))
    column = _by_row(getattr(parts, "__wrapped__", parts), rows)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
        return Numbers(_floats(column)[:, None], ("",))
    return Categories(pd.Categorical(column))


def _by_row(values: ArrayLike, rows: pd.Index) -> ArrayLike:
    if np.ndim(values) == 0:
        return np.full(len(rows), values)
    if np.shape(values) != (len(rows),):
        raise ValueError("it does not give one value for each row.")
    if isinstance(values, pd.Series) and values.index.sort_values().equals(rows):
        return values.reindex(rows)
    return values


def _floats(values: ArrayLike) -> np.ndarray:
    return pd.Series(values).to_numpy(float, na_value=np.nan)


def same_values(whole: Value, part: Value, places: np.ndarray) -> bool:
    """Whether `part` is `whole` at these places."""
    if isinstance(whole, Numbers) and isinstance(part, Numbers):
        scale = np.abs(whole.values[np.isfinite(whole.values)]).max(initial=0)
        return whole.suffixes == part.suffixes and np.allclose(
            whole.values[places], part.values, rtol=1e-9, atol=1e-12 * scale, equal_nan=True
        )
    if isinstance(whole, Categories) and isinstance(part, Categories):
        found = positions(part.values, whole.values.categories)
        return np.array_equal(found, whole.values.codes[places])
    return False


def positions(values: pd.Categorical, levels: pd.Index) -> np.ndarray:
    """Where each row's value stands among `levels`, or -1."""
    place = {level: number for number, level in enumerate(levels)}
    return np.array([*(place.get(level, -1) for level in values.categories), -1])[values.codes]


@dataclass(frozen=True)
class Levels:
    """A categorical factor's levels that have rows, and how to code them."""

    text: str
    levels: pd.Index
    contrasts: Contrasts
    dropped: list[object]  # declared, but in no row

    @classmethod
    def of(cls, text: str, value: Categories) -> "Levels":
        values, declared = value.values, value.values.categories
        if value.levels is not None:
            declared = _like(value.levels, declared)
            if len(others := values[(positions(values, declared) < 0) & (values.codes >= 0)]):
                raise InputError(
                    f"{text} has values that are not among its levels: "
                    f"{listed(map(repr, others.unique().tolist()))}."
                )
        used = np.isin(np.arange(len(declared)), positions(values, declared))
        if used.sum() > MOST_LEVELS:
            raise InputError(f"{text} has over {MOST_LEVELS} levels. Should it be numeric?")
        levels = declared[used]
        contrasts = _without_unused(text, _contrasts(text, value, levels), declared, used)
        return cls(text, levels, contrasts, declared[~used].tolist())

    def coding(self, reduced: bool) -> tuple[list[str], np.ndarray]:
        """The columns' names, and each level's row. `reduced` leaves room for an intercept."""
        if reduced and len(self.levels) == 1:
            return [], np.zeros((1, 0))
        levels = self.levels.tolist()
        matrix = self.contrasts.get_coding_matrix(levels, reduced)
        form = self.contrasts.get_factor_format(levels, reduced)
        fields = self.contrasts.get_coding_column_names(levels, reduced)
        return [form.format(name=self.text, field=f) for f in fields], np.asarray(matrix, float)


def _like(written: list[object], levels: pd.Index) -> pd.Index:
    """Levels that a formula writes, as the column holds them: dates for text, or 1 for "yes"."""
    if levels.dtype.kind in "mM" or isinstance(levels.dtype, pd.PeriodDtype):
        return pd.Index(written, dtype=levels.dtype)
    held = set(levels.tolist())

    def as_held(level: object) -> object:
        same = [] if level in held else spellings_of(level, levels)
        return same[0] if len(same) == 1 and same[0] not in written else level

    return pd.Index(list(map(as_held, written)), dtype=object)


def _without_unused(
    text: str, coding: Contrasts, declared: pd.Index, used: np.ndarray
) -> Contrasts:
    """A coding that lists something for each level, less the entries of the levels left out."""
    if isinstance(coding, PolyContrasts) and coding.scores is not None:
        if len(coding.scores) == len(declared):
            return PolyContrasts(np.asarray(coding.scores)[used].tolist())
        count, kind, remedy = len(coding.scores), "scores", "List every level with levels=[...]"
    elif isinstance(coding, CustomContrasts):
        # Without one of its rows, a matrix's columns would no longer be the contrasts meant.
        count, kind, remedy = len(coding.contrasts), "rows", "Give it one row for each of these"
    else:
        return coding
    if count != used.sum():
        raise InputError(
            f"The coding of {text} has {count} {kind}, but {used.sum()} levels occur: "
            f"{listed(map(repr, declared[used].tolist()), 12)}. {remedy}."
        )
    return coding


def _contrasts(text: str, value: Categories, levels: pd.Index) -> Contrasts:
    contrasts = TreatmentContrasts if value.contrasts is None else value.contrasts
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if not isinstance(contrasts, Contrasts):
        return CustomContrasts(contrasts)
    if isinstance(contrasts, TreatmentContrasts) and contrasts != type(contrasts)():
        base = _like([contrasts.base], levels)[0]
        if base not in levels.tolist():
            raise InputError(
                f"No labelled row has the reference level {contrasts.base!r} of {text}. Choose "
                f"one of {listed(map(repr, levels.tolist()), 12)}."
            )
        return type(contrasts)(base)
    return contrasts
