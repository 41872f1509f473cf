"""Cross-fitting: what is learned about a unit comes from the labels of the other folds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..core import Labelled, Objective, Rows
from ..core.rows import gather
from ..core.sample import Sample, standardise
from .imputation import Imputer, Scenario

FOLDS = 4


@dataclass(frozen=True)
class Fold:
    """One fold's rows, with their expensive entries imputed from the other folds."""

    objective: Objective
    others: Array  # the labelled units' weights, with this fold's set to zero
    members: Array  # its units; spare places hold N
    rows: Rows
    scenario: Scenario
    scenarios: int

    def moments(self, theta: Array, matrix: Array | None = None) -> tuple[Array, Array]:
        """Each unit's predicted mean and variance of the gradient, or of matrix × gradient."""

        def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            entries, weight = self.scenario(number)
            value = self.objective.row_gradients(theta, self.rows.columns | entries)
            value = value if matrix is None else matrix @ value
            value = jnp.where(jnp.isfinite(value), value, 0.0)  # outside the loss's domain
            return sums[0] + weight[None] * value, sums[1] + weight[None] * value**2

        zeros = jnp.zeros((len(theta if matrix is None else matrix), self.rows.length))
        mean, square = lax.fori_loop(0, self.scenarios, add, (zeros, zeros))
        mean = jnp.where(jnp.isfinite(mean), mean, 0.0)
        return self.rows.collect(mean), self.rows.collect(jnp.maximum(square - mean**2, 0.0))

    def hessian(self, theta: Array, weights: Array) -> Array:
        """The fold's part of the predicted Hessian, for `weights` over all N units."""
        spread = self.rows.spread(weights.at[self.members].get(mode="fill", fill_value=0))

        def add(number: Array, total: Array) -> Array:
            entries, weight = self.scenario(number)
            columns = self.rows.columns | entries
            return total + self.objective.expand(theta, columns, weight * spread)[1]

        return lax.fori_loop(0, self.scenarios, add, jnp.zeros((len(theta),) * 2))


@dataclass(frozen=True)
class CrossFit:
    objective: Objective
    imputer: Imputer
    sample: Sample
    labelled: Labelled
    units: Array  # which units `labelled` holds

    def map(self, work: Callable[[Fold], tuple[Array, Any]]) -> tuple[Array, Any]:
        """Run `work` on each fold. Its first results, (k, units), are joined; the rest stacked."""
        sample, (gold, _, weights) = self.sample, self.labelled
        cheap, count = sample.cheap, sample.cheap.units
        order = jnp.arange(count) if sample.order is None else sample.order
        size = -(-count // FOLDS)
        members = jnp.pad(order, (0, size * FOLDS - count), constant_values=count).reshape(
            FOLDS, -1
        )
        position = jnp.zeros(count, int).at[order].set(jnp.arange(count))
        features = standardise(sample.features.T, cheap.spread(jnp.ones(count))).T
        known = gather(features, cheap.locate(self.units)[0]).T

        def one(number: Array) -> tuple[Array, Any]:
            others = jnp.where(position[self.units] // size == number, 0.0, weights)
            chosen = jnp.minimum(members[number], count - 1)
            unknown = gather(features, cheap.locate(chosen)[0]).T
            mask = gold.spread(jnp.where(others > 0, 1.0, 0.0))
            scenario = self.imputer.learn(known, gold.columns, mask, unknown)
            rows, scenarios = cheap.take(chosen), self.imputer.scenarios
            return work(Fold(self.objective, others, members[number], rows, scenario, scenarios))

        values, extras = lax.map(one, jnp.arange(FOLDS))
        return jnp.moveaxis(values, 0, 1).reshape(values.shape[1], -1)[:, position], extras
