"""Weighted guesses at every row's expensive entries, and what the loss makes of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import Objective, Rows
from ..core.rows import Columns


class Scenarios(NamedTuple):
    size: int
    at: Callable[[Array], tuple[Columns, Array]]  # from a number to entries and each row's weight

    def mean(self) -> Columns:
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
