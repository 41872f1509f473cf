"""What is known of each row before its study has a label, as further cheap columns.

A hint is a function of the cheap columns that is fitted once. As it reads none of the study's own
labels, it can cost precision but brings no bias.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from ..core.linalg import ratio
from ..core.phases import Predictors
from ..core.ridge import Coefficients, RegressorBasis, Ridge, predict, relative_scale
from ..core.rows import Columns, Values, repeating_last
from ..kernels.compiling import compiled, room_for
from ..large_cells import BLOCK_ROWS
from ..tables import Column, Table, Views
from ..tables.reader import is_text
from .earlier import CannotTeachError, stacked
from .features import Recipe, Source, is_multiplicative, recipe_of, some_rows

Reader = Callable[[Source], Column]
MOST_LEVELS = 16  # each has a regression of its own

# --------------------------------------------------------------------------------------------------
# Ridge regressions on the cheap columns, which can be applied to any rows in NumPy or in JAX.


@compiled("basis", "is_category")
def _fitted(
    basis: RegressorBasis, is_category: bool, predictors: Predictors, mask: Array, values: Array
) -> Coefficients:
    """A logit for each row of `values`; or for its one row, the mean and the log of the scale."""
    ridge = Ridge(basis.terms(predictors), mask, basis.groups, basis.levels)
    if is_category:
        return lax.map(ridge.logit, values)
    mean = ridge.mean(values[0])
    sizes = jnp.abs(values[0] - predict(mean, ridge.terms))
    scale = ridge.log_scale(ratio(sizes, sizes @ mask / mask.sum()))
    return jax.tree.map(lambda *both: jnp.stack(both), mean, scale)


class Regressions(NamedTuple):
    """Fitted regressions, and the recipe of their predictors."""

    recipe: Recipe
    fits: Coefficients  # stacked

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        predictors: Predictors,
        rows: np.ndarray,
        values: np.ndarray,
        is_category: bool,
        weight: float = 1.0,
    ) -> "Regressions":
        """Learn the (k, rows) `values` from some `rows` of the predictors, each of this weight."""
        room = room_for(len(rows))
        known, columns = repeating_last(
            (jax.tree.map(lambda a: a[rows], predictors), values.T), room
        )
        mask = weight * (np.arange(room) < len(rows))
        return cls(recipe, _fitted(recipe.basis, is_category, known, mask, 1.0 * columns.T))

    def __call__(self, read: Reader, rows: int, xp: ModuleType) -> Values:
        """Every regression's linear prediction, as (k, rows)."""
        predictors, step = self.recipe(read, rows, xp), BLOCK_ROWS if xp is np else rows

        def of_block(start: int) -> Values:
            some = jax.tree.map(lambda values: values[start : start + step], predictors)
            dense, codes = self.recipe.basis.terms(some, xp)
            total = self.fits.dense @ dense
            for effects, levels in zip(self.fits.effects, codes, strict=True):
                total += effects[:, levels, 0] + effects[:, levels, 1] * dense[1][None]
            return total

        return xp.concatenate([of_block(start) for start in range(0, rows, step)], axis=1)


def _chances(logits: Values, xp: ModuleType) -> Values:
    """Each level's probability, from one logit a level, or from one for two levels."""
    chances = 1 / (1 + xp.exp(-xp.clip(logits, -30, 30)))
    if len(logits) == 1:
        return xp.concatenate([1 - chances, chances])
    return chances / chances.sum(axis=0, keepdims=True)


def _indicators(values: Column, levels: np.ndarray, xp: ModuleType = np) -> Values:
    """Whether each row has each level, as (levels, rows)."""
    cells = np.asarray(values, object) if is_text(values) else values
    return xp.stack([cells == level for level in levels])


def _commonest(values: Column) -> np.ndarray:
    """Up to `MOST_LEVELS` values, in their own order."""
    counts = pd.Series(np.asarray(values)).value_counts().sort_index()
    return counts.nlargest(MOST_LEVELS).sort_index().index.to_numpy()


def _logits_for(indicators: np.ndarray) -> np.ndarray:
    return indicators[1:] if len(indicators) == 2 else indicators


# --------------------------------------------------------------------------------------------------
# The variants of `Hint`.


class Hinted(NamedTuple):
    """A hint's columns."""

    doubt: Values  # each row's standard deviation: in steps between levels, or over a typical one
    predictions: tuple[Values, ...] = ()  # which serve as further proxies
    others: tuple[Values, ...] = ()  # which serve as auxiliary columns


class NamedHint(NamedTuple):
    """The same columns by name, as a recipe reads them."""

    doubt: Columns
    predictions: Columns
    others: Columns

    @classmethod
    def of(cls, number: int, columns: Hinted) -> "NamedHint":
        """Name the columns of a problem's hint of this number."""
        groups = zip(cls._fields, ((columns.doubt,), *columns[1:]), strict=True)
        return cls._make(
            {f"~{kind} {number}.{k}": values for k, values in enumerate(group)}
            for kind, group in groups
        )


@dataclass(frozen=True)
class Hint(ABC):
    """A function from the cheap columns to a guess at each row's gold value, or at its doubt."""

    regressions: Regressions

    @abstractmethod
    def __call__(self, read: Reader, rows: int, xp: ModuleType) -> Hinted:
        """Apply it with NumPy, or with `jax.numpy` if there is no text."""

    @property
    def arrays(self) -> tuple[Any, Coefficients]:
        """All that it has learned. As data, that can differ by scenario with no new compilation."""
        return self.regressions.recipe.scales, self.regressions.fits

    def with_arrays(self, arrays: tuple[Any, Coefficients]) -> Self:
        recipe = self.regressions.recipe.with_scales(arrays[0])
        return replace(self, regressions=Regressions(recipe, arrays[1]))


@dataclass(frozen=True)
class TaughtCategory(Hint):
    """The chances of a gold column's levels, as an earlier study's labels have them."""

    def __call__(self, read: Reader, rows: int, xp: ModuleType) -> Hinted:
        chances = _chances(self.regressions(read, rows, xp), xp)
        doubt = xp.sqrt(xp.maximum(1 - xp.sum(chances**2, axis=0), 0) / 2)
        return Hinted(doubt, tuple(_logits_for(chances)))


@dataclass(frozen=True)
class TaughtNumber(Hint):
    """The mean and the scale of a gold number, as an earlier study's labels have them."""

    log_spread: float | None  # the standard deviation of its log, if it is modelled on that scale

    def __call__(self, read: Reader, rows: int, xp: ModuleType) -> Hinted:
        mean, log_scale = self.regressions(read, rows, xp)
        scale = relative_scale(log_scale, xp)
        if self.log_spread is None:
            return Hinted(scale, (mean,), (xp.log(scale),))
        size = xp.exp(xp.minimum(self.log_spread * mean, 30))
        return Hinted(scale * size, (size,), (xp.log(scale),))


@dataclass(frozen=True)
class Surprise(Hint):
    """How far the other cheap columns lead one to expect another verdict than the proxy's.

    It is high near a threshold on a score, where judges differ, and for a rare verdict.
    """

    proxy: Source
    levels: np.ndarray

    def __call__(self, read: Reader, rows: int, xp: ModuleType) -> Hinted:
        chances = _chances(self.regressions(read, rows, xp), xp)
        own = xp.sum(chances * _indicators(read(self.proxy), self.levels, xp), axis=0)
        return Hinted(xp.sqrt(xp.maximum(1 - own, 0)))


# --------------------------------------------------------------------------------------------------
# The hints of one table, each with its columns there.

# The model of a proxy counts as so many labels. With all rows, a threshold would be a sharp edge.
WORTH = 100
MOST_VERDICTS = 8


def _sources(views: Views, names: Sequence[str]) -> dict[Source, Column]:
    parts = ((name, views.predictors(name)) for name in names)
    return {Source(name, False, k): v for name, each in parts for k, v in enumerate(each)}


def lessons(views: Views, earlier: Mapping[str, Column]) -> list[tuple[Hint, Hinted]]:
    """What the `earlier` labelled rows teach of each gold column."""
    count, cheap = len(views.table), {n: v for n, v in earlier.items() if n not in views.gold}
    # Read as one table, the two sets of rows get one coding.
    both = Table(stacked(views.table, cheap))
    sources = _sources(replace(views, table=both), list(cheap))
    recipe = recipe_of(sources, [source for source in sources if source.name in views.guides])
    predictors, rows = recipe(sources.__getitem__, len(both), np), np.arange(count, len(both))
    hints: list[Hint] = []
    for values in teachable(views, earlier):
        if is_text(values) or len(np.unique(values)) == 2:
            wanted = _logits_for(_indicators(values, _commonest(values)))
            hints.append(TaughtCategory(Regressions.of(recipe, predictors, rows, wanted, True)))
        else:
            is_logged = is_multiplicative(values)
            values = np.log(values) if is_logged else values
            wanted = (values - values.mean())[None] / values.std()
            regressions = Regressions.of(recipe, predictors, rows, wanted, False)
            hints.append(TaughtNumber(regressions, float(values.std()) if is_logged else None))
    found = ((hint, hint(sources.__getitem__, len(both), np)) for hint in hints)
    return [(hint, jax.tree.map(lambda a: a[:count], columns)) for hint, columns in found]


def teachable(views: Views, earlier: Mapping[str, Column]) -> list[Column]:
    """The earlier gold columns that hold one value a row, and not the same in all."""
    columns = (earlier[name] for name in views.gold)
    varied = [values for values in columns if values.ndim == 1 and len(pd.unique(values)) > 1]
    if not varied:
        raise CannotTeachError("The earlier study's labels are all alike, or are vectors.")
    return varied


def surprises(views: Views, names: Sequence[str]) -> list[tuple[Hint, Hinted]]:
    """A `Surprise` for each first proxy that gives one of a few verdicts."""
    found: list[tuple[Hint, Hinted]] = []
    sources, count = _sources(views, names), len(views.table)
    for proxy in (Source(name) for name in views.proxies.values()):
        verdicts, rows = sources[proxy], some_rows(np.arange(count))
        if verdicts.ndim > 1 or not 1 < len(pd.unique(verdicts)) <= MOST_VERDICTS:
            continue
        others = {source: v for source, v in sources.items() if source.name != proxy.name}
        recipe = recipe_of(others, [source for source in others if source.name in views.guides])
        predictors, levels = recipe(others.__getitem__, count, np), _commonest(verdicts)
        wanted = _logits_for(_indicators(verdicts[rows], levels))
        weight = min(WORTH / len(rows), 1.0)
        regressions = Regressions.of(recipe, predictors, rows, wanted, True, weight)
        hint = Surprise(regressions, proxy, levels)
        found.append((hint, hint(sources.__getitem__, count, np)))
    return found
