"""Cross-fitted predictions of each row's gold values, with their uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import each
from . import Labelled, Objective, Rows
from .linalg import ratio
from .phases import Predictors, Sample
from .ridge import (
    Coefficients,
    Group,
    RegressorBasis,
    Regressors,
    Ridge,
    predict,
    predict_by_fold,
    relative_scale,
)
from .rows import Columns, gather
from .weights import is_drawn


class Scenarios(NamedTuple):
    """Weighted guesses at every row's gold entries, which `at` makes one at a time."""

    size: int
    at: Callable[[Array], tuple[Columns, Array]]  # from a number to entries and each row's weight
    # The same guesses, had the labels met so many more errors toward each level of a category.
    hedge: "Callable[[float], Scenarios] | None" = None

    def with_errors(self, errors: float) -> "Scenarios":
        return self if self.hedge is None else self.hedge(errors)

    def mean(self) -> Columns:
        """Each gold entry's weighted mean over the scenarios."""

        def add(number: Array, sums: Columns) -> Columns:
            entries, weight = self.at(number)
            return jax.tree.map(lambda s, v: s + jax.vmap(jnp.multiply)(weight, v), sums, entries)

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.at, jnp.int64(0))[0])
        return lax.fori_loop(0, self.size, add, zeros)

    def gradient_moments(
        self, objective: Objective, rows: Rows, theta: Array, matrix: Array | None = None
    ) -> tuple[Array, Array]:
        """Each unit's mean and variance of the gradient, or of matrix × gradient."""

        def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            entries, weight = self.at(number)
            value = objective.row_gradients(theta, rows.columns | entries)
            value = value if matrix is None else matrix @ value
            value = jnp.where(jnp.isfinite(value), value, 0.0)  # outside the loss's domain
            return sums[0] + weight[None] * value, sums[1] + weight[None] * value**2

        zeros = jnp.zeros((len(theta if matrix is None else matrix), rows.length))
        mean, square = lax.fori_loop(0, self.size, add, (zeros, zeros))
        mean = jnp.where(jnp.isfinite(mean), mean, 0.0)
        return rows.collect(mean), rows.collect(jnp.maximum(square - mean**2, 0.0))


# --------------------------------------------------------------------------------------------------
# Cross-fitting: what is learned about a unit comes from the labels of the other folds.

Fitted = TypeVar("Fitted")


class Learner(Protocol):
    """A user's model of one gold number. Its prediction becomes one more term."""

    def __call__(
        self, raw: Array, fold: Array, rows: Array, mask: Array, values: Array, folds: int, /
    ) -> tuple[Array, Array]:
        """Learn `values` from the `mask` ones of `rows`.

        Returns each row's prediction without its fold, and for each fold the predictions at
        `rows` that use neither that fold nor the row's own.
        """


def fold_of_unit(sample: Sample, count: int) -> Array:
    order = jnp.arange(sample.cheap.units) if sample.order is None else sample.order
    return jnp.int32(order % count)


@dataclass(frozen=True)
class Folds:
    """The terms of all rows and of the labelled ones, and the fold of each.

    A single fold stands for no cross-fitting: it learns from every label.
    """

    count: int
    basis: RegressorBasis
    everywhere: Regressors
    known: Regressors
    of_row: Array
    masks: Array  # (folds, labelled rows): what each fold learns from
    ask: Callable[[Array], tuple[Array, Array]] | None

    @classmethod
    def of(
        cls,
        count: int,
        basis: RegressorBasis,
        learner: Learner | None,
        sample: Sample,
        predictors: Predictors,
        labelled: Labelled,
        units: Array,
    ) -> "Folds":
        cheap = sample.cheap
        of_row, rows = cheap.spread(fold_of_unit(sample, count)), cheap.locate(units)[0]
        mask = labelled.gold.spread(jnp.where(is_drawn(labelled.weights), 1.0, 0.0))
        held_out = (of_row[rows][None] == jnp.arange(count)[:, None]) & (count > 1)

        def ask(values: Array) -> tuple[Array, Array]:
            assert learner is not None
            return learner(predictors.raw, of_row, rows, mask, values, count)

        terms = basis.terms(predictors), basis.terms(gather(predictors, rows))
        masks = mask[None] * ~held_out
        return cls(count, basis, *terms, of_row, masks, None if learner is None else ask)

    def fit(
        self, work: Callable[[Ridge], Fitted], values: Array, as_term: Callable[[Array], Array]
    ) -> tuple[Fitted, Callable[[Coefficients], Array]]:
        """Run `work` for each fold. Also gives the function that predicts from its stacked fits.

        `as_term` puts a user's prediction of `values` on the scale of a standardised term.
        """
        groups, everywhere = self.basis.groups, self.everywhere
        inner = jnp.zeros((self.count, 0, len(values)))
        if self.ask is not None:
            outer, inner = map(as_term, self.ask(values))
            groups, inner = np.append(groups, Group.PROXY), inner[:, None]
            everywhere = _with(everywhere, outer[None])

        def one(mask: Array, more: Array) -> Fitted:
            return work(Ridge(_with(self.known, more), mask, groups, self.basis.levels))

        fitted = each(lambda fold: one(*fold), (self.masks, inner))
        return fitted, lambda fits: predict_by_fold(fits, everywhere, self.of_row)

    def by_row(self, per_fold: Array) -> Array:
        """Give each row the values of its fold: from (folds, k) to (k, rows)."""
        return gather(per_fold, self.of_row).T


def _with(terms: Regressors, more: Array) -> Regressors:
    """The regressors with further dense terms appended."""
    return terms._replace(dense=jnp.concatenate([terms.dense, more]))


# --------------------------------------------------------------------------------------------------
# The distribution of a row's expensive entries given its cheap ones, as weighted scenarios.

MOST_COMBINATIONS = 16  # of category levels, that are enumerated; the rest are sampled
# Each scenario costs a gradient of every row, so there are fewer draws where levels multiply them.
DRAWS_ALONE, DRAWS_A_COMBINATION = 16, 8
LEAST_PILE = 3  # equal labels at an extreme, that show it to be a limit of the scale
JITTER = 1e-6  # on variances near one, so that collinear residuals still have a Cholesky factor
ORDERINGS_TRIED = 512  # for each column of a Latin hypercube


class CategoricalEntry(NamedTuple):
    """An entry that takes one of a few values, which may be vectors."""

    name: str
    shape: tuple[int, ...]
    levels: tuple[tuple[float, ...], ...]


class NumericEntry(NamedTuple):
    """An entry on a scale. Imputed values are rounded to `grid`, if there is one."""

    name: str
    shape: tuple[int, ...]
    grid: tuple[float, ...] = ()
    on_log_scale: bool = False

    def scaled(self, values: Array) -> Array:
        """The entry's values as (numbers, rows), in logs if it is modelled on that scale."""
        values = jnp.log(jnp.maximum(values, 1e-300)) if self.on_log_scale else values
        return values.reshape(len(values), -1).T


@dataclass(frozen=True)
class Imputer:
    """A model of each row's gold entries given its cheap columns, before it has seen a label."""

    categories: tuple[CategoricalEntry, ...]
    numbers: tuple[NumericEntry, ...]
    basis: RegressorBasis
    learner: Learner | None = None
    source: int = 0  # which of a sample's sets of predictors it learns from

    @property
    def enumerated(self) -> int:
        """How many category entries have all their combinations listed."""
        products = np.cumprod([len(entry.levels) for entry in self.categories])
        return max(int(np.sum(products <= MOST_COMBINATIONS)), min(len(products), 1))

    @property
    def combinations(self) -> int:
        return math.prod(len(entry.levels) for entry in self.categories[: self.enumerated])

    @property
    def draws(self) -> int:
        """How many quantiles of the residuals each combination of levels gets."""
        if not self.numbers and self.enumerated == len(self.categories):
            return 1
        return DRAWS_ALONE if self.combinations == 1 else DRAWS_A_COMBINATION

    @property
    def single_scale(self) -> bool:
        """Whether the draws serve one number and nothing else."""
        sizes = [math.prod(entry.shape) for entry in self.numbers]
        return sizes == [1] and self.enumerated == len(self.categories)

    def learn(self, sample: Sample, labelled: Labelled, units: Array, count: int) -> Scenarios:
        """Scenarios for every row, cross-fitted in `count` folds. `labelled` holds `units`."""
        predictors = sample.predictors[self.source]
        folds = Folds.of(count, self.basis, self.learner, sample, predictors, labelled, units)
        gold, rows = labelled.gold.columns, sample.cheap.length
        hits = [_hits(entry, gold[entry.name]) for entry in self.categories]
        chances = [_level_chances(each, folds) for each in hits]
        edges = _slice_edges(self.draws, fine_tails=self.single_scale)
        if self.numbers:
            values = jnp.concatenate([entry.scaled(gold[entry.name]) for entry in self.numbers])
            spread = _location_scale(values, folds, edges)
        shuffles = jnp.asarray(_latin_hypercube(self.draws, len(self.categories) + 1))

        def scenario(chances: list[Array], number: Array) -> tuple[Columns, Array]:
            combination, draw = jnp.divmod(number, self.draws)
            entries, weight = {}, jnp.full(rows, jnp.diff(edges)[draw])
            for place, (entry, chance) in enumerate(zip(self.categories, chances, strict=True)):
                if place < self.enumerated:
                    combination, level = jnp.divmod(combination, len(entry.levels))
                    weight, level = weight * chance[level], jnp.full(len(weight), level)
                else:
                    point = (shuffles[place + 1, draw] + 0.5) / self.draws
                    level = jnp.sum(jnp.cumsum(chance[:-1], axis=0) < point, axis=0)
                entries[entry.name] = jnp.array(entry.levels)[level].reshape(-1, *entry.shape)
            if self.numbers:
                entries |= _split(self.numbers, spread(draw))
            return entries, weight

        def hedge(errors: float) -> Scenarios:
            hedged = [_hedged(*pair, folds, errors) for pair in zip(chances, hits, strict=True)]
            return Scenarios(size, partial(scenario, hedged))

        size = self.combinations * self.draws
        return Scenarios(size, partial(scenario, chances), hedge)


def _hits(entry: CategoricalEntry, values: Array) -> Array:
    """Whether each label has each level, as (levels, labels)."""
    levels = jnp.array(entry.levels)
    return jnp.all(values.reshape(1, len(values), -1) == levels[:, None], axis=2).astype(float)


def _hedged(chances: Array, hits: Array, folds: Folds, errors: float) -> Array:
    """The chances, if so many of the labels outside each level had been errors for it."""
    rates = errors / (folds.masks @ (1 - hits).T + errors) / max(len(hits) - 1, 1)
    chances += folds.by_row(rates) * (1 - chances)
    return chances / chances.sum(axis=0, keepdims=True)


def _level_chances(hits: Array, folds: Folds) -> Array:
    """(levels, rows) probabilities, from one logistic regression for each level."""

    def one_level(hit: Array) -> Array:
        fits, predict_all = folds.fit(lambda ridge: ridge.logit(hit), hit, lambda p: 2 * p - 1)
        return jax.nn.sigmoid(predict_all(fits))

    if len(hits) == 2:
        chance = one_level(hits[1])
        return jnp.stack([1 - chance, chance])
    chances = lax.map(one_level, hits)
    return chances / chances.sum(axis=0, keepdims=True)


def _location_scale(values: Array, folds: Folds, edges: Array) -> Callable[[Array], Array]:
    """The function from a draw's number to imputed numbers for every row.

    Each of the (C, labels) `values` gets a predicted mean, plus a scale times a residual quantile.
    """
    shares = ratio(folds.masks.sum(axis=0), folds.masks.sum())

    def one_column(value: Array) -> tuple[Array, Array, Array]:
        centre = value @ shares
        unit = jnp.sqrt((value - centre) ** 2 @ shares)
        scaled = ratio(value - centre, unit)

        def one_fold(ridge: Ridge) -> tuple[Coefficients, Coefficients, Array, Array]:
            mean = ridge.mean(scaled)
            residual = scaled - predict(mean, ridge.terms)
            typical = ratio(jnp.abs(residual) @ ridge.mask, ridge.mask.sum())
            scale = ridge.log_scale(ratio(jnp.abs(residual), typical))
            standardised = ratio(residual, typical * relative_scale(predict(scale, ridge.terms)))
            return mean, scale, typical, standardised

        fits, predict_all = folds.fit(one_fold, value, lambda guess: ratio(guess - centre, unit))
        mean, scale, typical, residuals = fits
        sizes = unit * typical[folds.of_row] * relative_scale(predict_all(scale))
        return centre + unit * predict_all(mean), sizes, residuals

    def quantiles(residuals: Array, mask: Array) -> Array:
        # Quantiles of uncorrelated residuals can be paired freely, then correlated again.
        moment = (residuals * ratio(mask, mask.sum())[None]) @ residuals.T
        root = jnp.linalg.cholesky(moment + JITTER * jnp.eye(len(values)))
        white = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(values)), lower=True)
        slices = _slice_means(white @ residuals, mask, edges)
        pairing = _latin_hypercube(len(edges) - 1, len(values))
        return root @ jnp.take_along_axis(slices, pairing, axis=1)

    mean, scale, residuals = lax.map(one_column, values)
    offsets = jax.vmap(quantiles, (1, 0))(residuals, folds.masks)
    low, high = (sign * _lower_limit(sign * values, shares)[:, None] for sign in (1, -1))
    return lambda draw: jnp.clip(mean + scale * folds.by_row(offsets[:, :, draw]), low, high)


def _lower_limit(values: Array, mask: Array) -> Array:
    """The smallest label, if labels pile up on it. Otherwise values only keep their sign."""
    known = jnp.where(mask[None] > 0, values, jnp.inf)
    least = known.min(axis=1)
    piled = jnp.sum(known == least[:, None], axis=1) >= LEAST_PILE
    return jnp.where(piled, least, jnp.where(least > 0, least / 2, -jnp.inf))


def _slice_edges(count: int, fine_tails: bool) -> Array:
    """The levels at which the residuals' distribution is cut into `count` slices.

    Rare large errors can carry most of the variance, so `fine_tails` gives tails narrow slices.
    Several columns need equal slices, which can be paired in any order.
    """
    even = jnp.linspace(0, 1, count + 1)
    return (1 - jnp.cos(jnp.pi * even)) / 2 if fine_tails else even


def _slice_means(values: Array, mask: Array, edges: Array) -> Array:
    """The means of slices of each sorted row: quantiles that keep the overall mean."""
    ordered = jnp.sort(jnp.where(mask[None] > 0, values, jnp.inf), axis=1)
    ranks = edges[:, None] * mask.sum() - jnp.arange(len(mask))[None]
    inside = jnp.diff(jnp.clip(ranks, 0, 1), axis=0)
    return ratio(
        jnp.where(jnp.isfinite(ordered), ordered, 0.0) @ inside.T, inside.sum(axis=1)[None]
    )


def _split(numbers: tuple[NumericEntry, ...], values: Array) -> Columns:
    """Imputed (numbers, rows) values as named entries, back on their own scales and grids."""
    entries, start = {}, 0
    for name, shape, grid, on_log_scale in numbers:
        entry = values[start : start + math.prod(shape)].T.reshape(-1, *shape)
        entry = jnp.exp(entry) if on_log_scale else entry
        if grid:
            edges = (np.array(grid[1:]) + np.array(grid[:-1])) / 2
            entry = jnp.array(grid)[jnp.searchsorted(edges, entry, method="compare_all")]
        entries[name], start = entry, start + math.prod(shape)
    return entries


@cache
def _latin_hypercube(size: int, count: int) -> np.ndarray:
    """`count` orderings of range(size), each nearly uncorrelated with those before it."""
    # Plain arithmetic, as a study's draws must not change with NumPy's random numbers.
    noise = np.sin(np.arange(1.0, 1 + ORDERINGS_TRIED * size) ** 2)
    candidates = np.argsort(noise.reshape(-1, size), axis=1)
    chosen = [np.arange(size)]
    while len(chosen) < count:
        overlap = (candidates - (size - 1) / 2) @ (np.array(chosen) - (size - 1) / 2).T
        chosen.append(candidates[np.argmin(np.abs(overlap).max(axis=1))])
    return np.array(chosen)
