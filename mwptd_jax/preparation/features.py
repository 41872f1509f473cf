"""Cheap columns as the numbers that rules and imputation models learn from."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import linalg

from ..core.draws import FOLD_ORDER, derive_key, uniform_numbers
from ..core.phases import Predictors
from ..core.ridge import RegressorBasis
from ..core.rows import Values
from ..errors import InputError
from ..kernels.compiling import compiled, room_for
from ..large_cells import BLOCK_ROWS
from ..messages import Code, Message
from ..rules import Stratified
from ..tables import Column, Views
from ..tables.reader import is_text
from .problem import Problem

# --------------------------------------------------------------------------------------------------
# Cheap columns as the features and the strata that the paper's rules learn from.
#
# Functions that take `xp` serve a table with NumPy, and a population function with `jax.numpy`.

MOST_INDICATORS = 30  # for a text column; rarer levels share the all-zero code
MOST_STRATA = 10_000
FEW_STRATA = 32  # so many are allowed however few the units


def cheap_names(views: Views, auxiliary: Sequence[str]) -> list[str]:
    """The cheap columns to learn from. Proxies lead, as early columns get more terms."""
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
    cuts: Values  # the upper ends of all bins but the last
    are_quantiles: bool = False  # else each value has a bin

    @classmethod
    def of(cls, column: str, values: np.ndarray, count: int | None) -> "Bins":
        """About `count` bins of equal size, or one for each value."""
        ordered = np.sort(values)
        distinct = ordered[np.append(ordered[1:] != ordered[:-1], True)]
        if count is None or len(distinct) <= count:
            return cls(column, distinct[:-1])
        return cls(column, np.unique(np.quantile(ordered, np.arange(1, count) / count)), True)

    def cuts_of(self, values: Array) -> Values:
        """The cuts of as many bins of the same kind, for other values in JAX."""
        levels = np.arange(1, self.size) / self.size
        return jnp.quantile(values, levels) if self.are_quantiles else self.cuts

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
    return np.argsort(_fold_draws(np.uint64(seed), room_for(units))[:units], kind="stable")


@compiled("units")
def _fold_draws(seed: Array, units: int) -> Array:
    return uniform_numbers(derive_key(seed, 0, FOLD_ORDER), units)


# --------------------------------------------------------------------------------------------------
# Cheap columns as the numbers, components and codes that imputation models learn from.
#
# Everything here is decided without labels. It is kept as a recipe, so that a simulation can apply
# it to each new draw of a population function too.

FEW_LEVELS = 8  # a category with more has a shrunken effect for each level, and no products
MOST_SINGLE_COLUMNS = 64  # beyond them, terms of their own cost more time than they gain
COMPONENTS = 128  # about as many as a thousand labels can tell apart
MOST_RAW_LEVELS = 256  # indicators of one category, for a user's learner
SUMMARY_ROWS = 20_000  # enough for a column's shape, and for principal components
PROBABILITY_MARGIN = 1e-4  # keeps log odds finite
Transform = Callable[[np.ndarray, ModuleType], np.ndarray]


class Source(NamedTuple):
    """A cheap column, or an entry of the model's proxy rows."""

    name: str
    is_entry: bool = False
    part: int = 0  # a column with gaps or words among its numbers has two


def _as_it_is(values: np.ndarray, _: ModuleType) -> np.ndarray:
    return values


def _log(values: np.ndarray, xp: ModuleType) -> np.ndarray:
    return xp.log(xp.maximum(values, 1e-300))


def _log_odds(values: np.ndarray, xp: ModuleType) -> np.ndarray:
    values = xp.clip(values, PROBABILITY_MARGIN, 1 - PROBABILITY_MARGIN)
    return xp.log(values / (1 - values))


class Number(NamedTuple):
    """One standardised column."""

    source: Source
    position: int
    transform: Transform
    centre: float
    scale: float


@dataclass(frozen=True)
class Recipe:
    """How cheap columns become `Predictors`."""

    basis: RegressorBasis
    numbers: tuple[Number, ...]
    wide: tuple[Source, ...]  # too many columns to take singly
    rotation: np.ndarray  # from the columns of `wide` to their principal components
    origin: np.ndarray
    categories: tuple[Source, ...]  # those with many levels
    raw: tuple[Source, ...]  # for a user's learner

    @property
    def scales(self) -> tuple[Values, ...]:
        """All that it has measured of the columns, as arrays."""
        moments = np.array([(number.centre, number.scale) for number in self.numbers])
        return moments.reshape(-1, 2), self.rotation, self.origin

    def scales_of(self, read: Callable[[Source], Array]) -> tuple[Values, ...]:
        """`scales`, with the single columns' means and spreads taken from other rows in JAX."""
        moments = []
        for source, position, transform, *_ in self.numbers:
            column = transform(as_matrix(read(source), FEW_LEVELS)[:, position], jnp)
            moments.append([column.mean(), jnp.sqrt(column.var() + 1e-300)])
        return jnp.array(moments).reshape(-1, 2), self.rotation, self.origin

    def with_scales(self, scales: tuple[Values, ...]) -> "Recipe":
        moments, rotation, origin = scales
        pairs = zip(self.numbers, moments, strict=True)
        numbers = tuple(number._replace(centre=m[0], scale=m[1]) for number, m in pairs)
        return replace(self, numbers=numbers, rotation=rotation, origin=origin)

    def __call__(self, read: Callable[[Source], Column], rows: int, xp: ModuleType) -> Predictors:
        """Apply the recipe with NumPy, or with `jax.numpy` if there is no text."""
        used = {number.source for number in self.numbers}
        matrices = {source: as_matrix(read(source), FEW_LEVELS) for source in used}
        numbers = [
            (transform(matrices[source][:, position, None], xp) - centre) / scale
            for source, position, transform, centre, scale in self.numbers
        ]
        wide = [as_matrix(read(source), FEW_LEVELS) for source in self.wide]
        codes = [pd.Categorical(read(source)).codes[:, None] for source in self.categories]
        raw = [as_matrix(read(source), MOST_RAW_LEVELS) for source in self.raw]
        return Predictors(
            numbers=side_by_side(numbers or [xp.zeros((rows, 1))], rows, float, xp),
            components=self._components(wide, xp) if wide else xp.zeros((rows, 0)),
            codes=side_by_side(codes, rows, np.int32, xp),
            raw=side_by_side(raw, rows, np.float32, xp),
        )

    def _components(self, wide: list[np.ndarray], xp: ModuleType) -> np.ndarray:
        """Each row's principal components of the wide columns."""
        blocks = [
            xp.concatenate([part[start : start + BLOCK_ROWS] for part in wide], 1) @ self.rotation
            for start in range(0, len(wide[0]), BLOCK_ROWS)
        ]
        return xp.concatenate(blocks) - self.origin[None]


def some_rows(values: np.ndarray) -> np.ndarray:
    """A fixed random choice of rows. A stride could miss most values of a periodic column."""
    if len(values) <= SUMMARY_ROWS:
        return values
    return values[np.sort(np.random.default_rng(0).choice(len(values), SUMMARY_ROWS, False))]


def is_multiplicative(values: np.ndarray) -> bool:
    """Whether a column is positive and very skewed, and its log is much less so."""
    if values.ndim > 1 or values.min() <= 0 or values.min() == values.max():
        return False
    some = some_rows(values)
    skew, log_skew = (pd.Series(v).skew() for v in (some, np.log(some)))
    return bool(skew > 2 and abs(log_skew) < skew / 2)


def is_probability(values: np.ndarray) -> bool:
    """Whether a column lies between 0 and 1, and is more than a verdict with a tie."""
    return values.ndim == 1 and values.min() >= 0 and values.max() <= 1 and _distinct(values) > 3


def _distinct(values: np.ndarray) -> int:
    """The number of distinct values, counted up to four: more would bring no further terms."""
    return min(len(pd.unique(values)), 4)


def predictors_for(
    problem: Problem,
    auxiliary: Sequence[str],
    for_a_learner: bool,
    predictions: Mapping[str, Column],
    others: Mapping[str, Column],
) -> tuple[Recipe, Predictors]:
    """The predictors of an imputation model, and the recipe that makes them.

    They come from the cheap columns and the formula's transforms of them, each taken once; and
    from what an earlier study taught, whose `predictions` count as proxies.
    """
    encoded, views = problem.encoded, problem.views
    # A transformed proxy, such as log(z_pred), is the best guide to the transformed gold value.
    standing_in = [e for e in encoded.gold if problem.has_proxy and e not in encoded.unimputed]
    sources: dict[Source, Column] = {Source(e, True): encoded.cheap[e] for e in standing_in}
    sources |= {Source(name): values for name, values in predictions.items()}
    for name in cheap_names(problem.views, auxiliary):
        sources |= {Source(name, False, k): v for k, v in enumerate(views.predictors(name))}
    proxies = [s for s in sources if s.is_entry or s.name in (*predictions, *views.guides)]
    raw = tuple(source for source in sources if for_a_learner and not source.is_entry)
    sources |= {Source(name): values for name, values in others.items()}
    for entry, values in encoded.cheap.items():
        if entry not in encoded.gold and values.ndim == 1:
            sources[Source(entry, True)] = values
    recipe = recipe_of(sources, proxies, raw)
    for source in recipe.wide:  # from here on, an embedding's components are enough
        if not source.is_entry and sources[source].ndim > 1:
            views.table.release(source.name)
    return recipe, recipe(sources.__getitem__, len(views.table), np)


def _digest(values: np.ndarray) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(values).data, usedforsecurity=False).digest()


def _distinct_sources(sources: Mapping[Source, Column]) -> dict[Source, Column]:
    """The sources, without those whose values repeat an earlier one's."""
    first: dict[object, Source] = {}
    for source, values in sources.items():
        first.setdefault(_digest(values.codes if is_text(values) else values), source)
    return {source: sources[source] for source in first.values()}


def _transforms(values: np.ndarray, is_proxy: bool) -> list[Transform]:
    """The forms in which a column enters: as it is, and as log odds or a log where that suits."""
    if is_proxy and is_probability(values):
        return [_log_odds, _as_it_is]
    return [_log, _as_it_is] if is_multiplicative(values) else [_as_it_is]


def recipe_of(
    sources: Mapping[Source, Column], proxies: Sequence[Source], raw: tuple[Source, ...] = ()
) -> Recipe:
    """Sort the cheap columns into single numbers, principal components and large categories."""
    sources = _distinct_sources(sources)
    many = [s for s, v in sources.items() if is_text(v) and len(pd.unique(v.codes)) > FEW_LEVELS]
    matrices = {s: as_matrix(v, FEW_LEVELS) for s, v in sources.items() if s not in many}
    numbers: dict[bytes, Number] = {}
    distinct, wide, leading = [], [], 0
    for source, matrix in matrices.items():
        if len(numbers) + matrix.shape[1] > MOST_SINGLE_COLUMNS:
            wide.append(source)
            continue
        for position, values in enumerate(matrix.T.astype(float, copy=False)):
            for transform in _transforms(values, source in proxies):
                column = transform(values, np)
                if column.min() < column.max() and (digest := _digest(column)) not in numbers:
                    numbers[digest] = Number(
                        source, position, transform, column.mean(), column.std()
                    )
                    distinct.append(_distinct(column))
                    leading += source in proxies
    rotation, origin = _principal_axes([matrices[source] for source in wide])
    levels = tuple(len(pd.Categorical(sources[source]).categories) for source in many)
    basis = RegressorBasis(tuple(distinct or [1]), leading, len(origin), levels)
    return Recipe(basis, tuple(numbers.values()), tuple(wide), rotation, origin, tuple(many), raw)


def _principal_axes(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The rotation to principal components, and the components' mean.

    Each part has a variance in proportion to its width, and the components one of 1 in all.
    """
    if not parts:
        return np.zeros((0, 0)), np.zeros(0)
    rows = some_rows(np.arange(len(parts[0])))
    data = parts[0][rows] if len(parts) == 1 else np.hstack([part[rows] for part in parts])
    data, widths = data.astype(float, copy=False), [part.shape[1] for part in parts]
    mean, width = data.mean(axis=0), sum(widths)
    data -= mean
    covariance = data.T @ data / len(data)
    own = np.split(np.diag(covariance), np.cumsum(widths)[:-1])
    sizes = np.repeat([np.sqrt(variances.mean()) or 1.0 for variances in own], widths)
    kept = [max(width - COMPONENTS, 0), width - 1]
    variances, axes = linalg.eigh(covariance / np.outer(sizes, sizes), subset_by_index=kept)
    rotation = axes / sizes[:, None] / (np.sqrt(variances.sum()) or 1.0)
    return rotation, mean @ rotation
