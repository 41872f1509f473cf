"""The functions that a formula can call."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts
from numpy.typing import ArrayLike

from ..errors import InputError, listed
from ..tables.spellings import meaning

Coding: TypeAlias = Contrasts | type[Contrasts] | ArrayLike | None


class Categories(NamedTuple):
    """What `C` returns: each row's level, and how to code the levels."""

    values: pd.Categorical  # once `tidy` has seen it; before that, any column
    contrasts: Coding = None
    levels: list[object] | None = None
    spans_intercept: bool = True


def _categories(
    data: pd.Series,
    contrasts: Coding = None,
    *,
    levels: Iterable[object] | None = None,
    spans_intercept: bool = True,
) -> Categories:
    return Categories(data, contrasts, None if levels is None else list(levels), spans_intercept)


def _hashed(
    data: pd.Series, levels: int, contrasts: Coding = None, *, spans_intercept: bool = False
) -> Categories:
    buckets = TRANSFORMS["hashed"](data, levels).__wrapped__
    return Categories(buckets, contrasts, list(range(levels)), spans_intercept)


def _as_logical(values: pd.Series) -> pd.Series:
    """Tables hold truth values as numbers, which & | ~ and a selection do not take."""
    if np.ndim(values) == 0 or np.asarray(values).dtype.kind not in "if":
        return values
    if np.isin(values, (0, 1)).all():
        return values.astype(bool)
    raise ValueError(
        "& | and ~ take true or false values. Put each comparison in brackets, as in "
        "(x > 0) & (z > 0)."
    )


def _is_words(values: object) -> TypeGuard[pd.Series]:
    if not isinstance(values, pd.Series):
        return False
    if isinstance(values.dtype, pd.CategoricalDtype):
        return not values.dtype.ordered
    return pd.api.types.infer_dtype(values) == "string"


def _as_dates(values: object) -> object:
    """Files hold dates as text."""
    if not _is_words(values):
        return values
    try:
        return pd.to_datetime(values.astype(object), format="ISO8601")
    except (ValueError, TypeError):
        raise ValueError("it holds text that is no date of the form 2024-01-31.") from None


def _as_ordered(values: object) -> object:
    """Alphabetical order would put "high" below "low", so text is not compared by it."""
    if not _is_words(values):
        return values
    if values.astype(str).str.match(r"\d{4}-\d\d").all():
        return _as_dates(values)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "iuf":
        return values.astype(float)
    levels = listed(map(repr, values.dropna().unique()))
    raise InputError(
        f"The levels {levels} have no order, so they cannot be compared with < or >. Name the "
        "levels that you mean, as in g.isin(['mid', 'high']), or make the column an ordered "
        "category."
    )


def _as_meanings(values: ArrayLike) -> pd.Series:
    cells = pd.Series(values).astype(object)
    return cells.map({value: meaning(value) for value in cells.unique()})


SCOPE: dict[str, object] = {
    **TRANSFORMS,
    "C": _categories,
    "hashed": _hashed,
    "offset": TRANSFORMS["I"],
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x ** 10
    "abs": np.abs,
    "pd": pd,
    "_as_logical": _as_logical,
    "_as_meanings": _as_meanings,
    "_as_dates": _as_dates,
    "_as_ordered": _as_ordered,
}
