"""The distribution of a row's expensive entries given its cheap ones, as weighted scenarios."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.linalg import ratio
from ..core.rows import Columns
from . import ridge

MOST_COMBINATIONS = 16  # of category levels, that are enumerated; the rest are sampled
Scenario = Callable[[Array], tuple[Columns, Array]]  # number -> entries and each row's weight


class Categories(NamedTuple):
    """An entry that takes one of a few values, which may be vectors."""

    name: str
    shape: tuple[int, ...]
    levels: tuple[tuple[float, ...], ...]


class Numbers(NamedTuple):
    """An entry on a scale. Imputed values are rounded to `grid`, if there is one."""

    name: str
    shape: tuple[int, ...]
    grid: tuple[float, ...] = ()
    on_log_scale: bool = False

    def scaled(self, values: Array) -> Array:
        """As (numbers, rows), on the scale of the model."""
        values = jnp.log(jnp.maximum(values, 1e-300)) if self.on_log_scale else values
        return values.reshape(len(values), -1).T


@dataclass(frozen=True)
class Imputer:
    categories: tuple[Categories, ...]
    numbers: tuple[Numbers, ...]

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
        """Quantiles of the residuals for each combination."""
        if not self.numbers and self.enumerated == len(self.categories):
            return 1
        return 16 if self.combinations == 1 else 8

    @property
    def single_scale(self) -> bool:
        """Whether the draws serve one number and nothing else."""
        sizes = [math.prod(entry.shape) for entry in self.numbers]
        return sizes == [1] and self.enumerated == len(self.categories)

    @property
    def scenarios(self) -> int:
        return self.combinations * self.draws

    def learn(self, known: Array, gold: Columns, mask: Array, unknown: Array) -> Scenario:
        """Learn from the `mask` rows of features `known`; give scenarios for `unknown`."""
        columns, train, terms = len(known), ridge.expand(known), ridge.expand(unknown)
        chances = [
            _level_chances(entry, train, gold[entry.name], mask, terms, columns)
            for entry in self.categories
        ]
        edges = _slice_edges(self.draws, fine_tails=self.single_scale)
        if self.numbers:
            values = jnp.concatenate([entry.scaled(gold[entry.name]) for entry in self.numbers])
            spread = _location_scale(train, values, mask, terms, columns, edges)
        shuffles = jnp.asarray(_latin(self.draws, len(self.categories) + 1))

        def scenario(number: Array) -> tuple[Columns, Array]:
            combination, draw = jnp.divmod(number, self.draws)
            entries, weight = {}, jnp.full(terms.shape[1], jnp.diff(edges)[draw])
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

        return scenario


def _level_chances(
    entry: Categories, train: Array, values: Array, mask: Array, terms: Array, columns: int
) -> Array:
    """(levels, rows) probabilities, from one logistic regression for each level."""
    levels = jnp.array(entry.levels)
    hits = jnp.all(values.reshape(1, len(mask), -1) == levels[:, None], axis=2).astype(float)
    modelled = hits[1:] if len(levels) == 2 else hits
    betas = lax.map(lambda hit: ridge.fit_logit(train, hit, mask, columns), modelled)
    chance = jax.nn.sigmoid(betas @ terms)
    if len(levels) == 2:
        return jnp.concatenate([1 - chance, chance])
    return chance / chance.sum(axis=0, keepdims=True)


def _location_scale(
    train: Array, values: Array, mask: Array, terms: Array, columns: int, edges: Array
) -> Callable[[Array], Array]:
    """A mean and a scale for each of the (C, labels) `values`, and residual quantiles."""
    share = ratio(mask, mask.sum())

    def one_column(value: Array) -> tuple[Array, Array, Array]:
        centre = value @ share
        unit = jnp.sqrt((value - centre) ** 2 @ share)
        value = ratio(value - centre, unit)
        mean = ridge.fit_mean(train, value, mask, columns)
        size = jnp.abs(value - mean @ train)
        typical = size @ share
        log_scale = ridge.fit_log_scale(train, ratio(size, typical), mask, columns)
        known, unknown = (jnp.exp(jnp.clip(log_scale @ t, -3, 2.5)) for t in (train, terms))
        residual = ratio(value - mean @ train, typical * known)
        return centre + unit * (mean @ terms), unit * typical * unknown, residual

    mean, scale, residuals = lax.map(one_column, values)
    # Quantiles of uncorrelated residuals can be paired freely, then correlated again.
    moment = (residuals * share[None]) @ residuals.T
    colour = jnp.linalg.cholesky(moment + 1e-6 * jnp.eye(len(values)))
    white = jax.scipy.linalg.solve_triangular(colour, jnp.eye(len(values)), lower=True) @ residuals
    quantiles = _slice_means(white, mask, edges)
    offsets = colour @ jnp.take_along_axis(quantiles, _latin(len(edges) - 1, len(values)), axis=1)
    low, high = _lower_limit(values, mask), -_lower_limit(-values, mask)
    return lambda draw: jnp.clip(mean + scale * offsets[:, draw, None], low, high)


def _lower_limit(values: Array, mask: Array) -> Array:
    """The smallest label, if labels pile up on it. Otherwise values only keep their sign."""
    known = jnp.where(mask[None] > 0, values, jnp.inf)
    least = known.min(axis=1, keepdims=True)
    piled = jnp.sum(known == least, axis=1, keepdims=True) >= 3
    return jnp.where(piled, least, jnp.where(least > 0, least / 2, -jnp.inf))


def _slice_edges(count: int, fine_tails: bool) -> Array:
    """Rare large errors can carry most of the variance, so tails get narrow slices.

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


def _split(numbers: tuple[Numbers, ...], values: Array) -> Columns:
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
def _latin(size: int, count: int) -> np.ndarray:
    """`count` orderings of range(size), each nearly uncorrelated with those before it."""
    candidates = np.argsort(np.sin(np.arange(1.0, 1 + 512 * size).reshape(-1, size) ** 2), axis=1)
    chosen = [np.arange(size)]
    while len(chosen) < count:
        overlap = (candidates - (size - 1) / 2) @ (np.array(chosen) - (size - 1) / 2).T
        chosen.append(candidates[np.argmin(np.abs(overlap).max(axis=1))])
    return np.array(chosen)
