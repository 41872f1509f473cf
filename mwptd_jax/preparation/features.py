"""Cheap columns as the features and the strata that the paper's rules learn from.

Functions that take `xp` serve a table with NumPy, and a population function with `jax.numpy`.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from ..compiling.programs import compiled
from ..core import random
from ..core.rows import Values
from ..errors import InputError
from ..messages import Code, Message
from ..rules import Stratified
from ..tables import Column
from ..tables.frames import is_text
from .problem import Problem

MOST_INDICATORS = 30  # for a text column; rarer levels share the all-zero code
MOST_STRATA = 10_000
FEW_STRATA = 32  # so many are allowed however few the units


def feature_names(problem: Problem, auxiliary: Sequence[str]) -> list[str]:
    """The proxies first, since the imputation model gives early columns more terms."""
    views = problem.views
    own = [name for name in views.cheap if name not in views.gold]
    return list(dict.fromkeys([*views.guides, *own, *auxiliary]))


def as_matrix(values: Column, most_levels: int) -> Values:
    """Numbers as (rows, k); text as indicators of its commonest levels, or of one of two."""
    if not is_text(values):
        return values.reshape(len(values), -1)
    counts = np.bincount(values.codes)
    common = np.argsort(-counts, kind="stable")[: min(most_levels, np.count_nonzero(counts))]
    return values.codes[:, None] == common[None, : 1 if len(common) == 2 else None]


def side_by_side(matrices: Sequence[Values], rows: int, dtype: type, xp: ModuleType) -> Values:
    """One matrix from any number of them, even none."""
    return xp.concatenate([xp.zeros((rows, 0), dtype), *matrices], axis=1, dtype=dtype)


def feature_matrix(columns: Sequence[Column], rows: int, xp: ModuleType) -> Values:
    return side_by_side([as_matrix(values, MOST_INDICATORS) for values in columns], rows, float, xp)


def rule_features(problem: Problem, names: Sequence[str]) -> np.ndarray:
    """The (rows, features) that `Knn`, a regressor or a user's rule sees."""
    columns = [values for name in names for values in problem.views.predictors(name)]
    if not columns:
        raise InputError(
            f"There is no cheap column to learn from. Name some as {Message(Code.AUXILIARY)}."
        )
    return feature_matrix(columns, len(problem.views.table), np)


class Bins(NamedTuple):
    """The ranges of one column that a stratified rule tells apart."""

    column: str
    cuts: np.ndarray  # the upper ends of all bins but the last

    @classmethod
    def of(cls, column: str, values: np.ndarray, count: int | None) -> "Bins":
        """About `count` bins of equal size, or one for each value."""
        ordered = np.sort(values)
        distinct = ordered[np.append(ordered[1:] != ordered[:-1], True)]
        if count is None or len(distinct) <= count:
            return cls(column, distinct[:-1])
        return cls(column, np.unique(np.quantile(ordered, np.arange(1, count) / count)))

    @property
    def size(self) -> int:
        return len(self.cuts) + 1

    def crossed(self, strata: Values, values: Values, xp: ModuleType) -> Values:
        """Each unit's stratum, once every one of `strata` is split by these bins."""
        # Compiled, comparing with every cut is faster than a search.
        options = {} if xp is np else {"method": "compare_all"}
        return strata * self.size + xp.searchsorted(self.cuts, values, **options)


def stratify(problem: Problem, rule: Stratified) -> tuple[np.ndarray, list[Bins]]:
    """Each unit's stratum, numbered without gaps, and the bins that were crossed to make them."""
    units, crossed = problem.units, []
    strata = np.zeros(len(units), int)
    for name, count in rule.bins:
        for values in problem.views.predictors(name):
            if values.ndim > 1:
                raise InputError(f"Cannot stratify by {name!r}, which holds vectors.")
            if is_text(values) or count is None:
                numbers = values.codes.astype(float) if is_text(values) else values
                by_unit = units.shared(numbers, f"stratum {name!r}")
                bins = Bins.of(name, by_unit, None)
            else:
                by_unit = units.mean(values)
                bins = Bins.of(name, by_unit, count)
            strata = pd.factorize(bins.crossed(strata, by_unit, np))[0]
            crossed.append(bins)
    if strata.max() >= min(MOST_STRATA, max(len(strata) / 2, FEW_STRATA)):
        raise InputError(
            f"{rule} makes {strata.max() + 1} strata of {len(strata)} units. Give a continuous "
            f"column a number of bins, as in {Message(Code.BINS)}."
        )
    return strata.astype(np.int32), crossed


def fold_order(seed: int, units: int) -> np.ndarray:
    """The shuffle that deals units into folds. It depends on the seed alone."""
    return np.argsort(_fold_draws(np.uint64(seed), units), kind="stable")


@compiled("units")
def _fold_draws(seed: Array, units: int) -> Array:
    return random.uniform(random.derive(seed, 0, random.FOLDS), units)
