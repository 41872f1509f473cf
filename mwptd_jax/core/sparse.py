"""Losses in which each row involves only a few of the parameters."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from .objective import Evaluation, Objective
from .rows import Columns, Rows

PLACES = "~places"  # (rows, k) the positions of each row's parameters; `size` is a constant zero


@dataclass(frozen=True)
class SparseObjective(Objective):
    """`loss` gets the k parameters that its row names. Sums take k² numbers a row, not size²."""

    def _own(self, theta: Array, columns: Columns) -> Array:
        return jnp.append(theta, 0.0)[columns[PLACES]]

    def _own_gradients(self, theta: Array, columns: Columns) -> Array:
        return jax.vmap(jax.grad(self.loss))(self._own(theta, columns), columns)

    def _matrix(self, blocks: Array, columns: Columns, weights: Array) -> Array:
        """The weighted sum of each row's (k, k) block, put in its place."""
        places, whole = columns[PLACES], jnp.zeros((self.size + 1,) * 2)
        whole = whole.at[places[:, :, None], places[:, None]].add(weights[:, None, None] * blocks)
        return whole[:-1, :-1]

    def row_loss(self, theta: Array, row: Columns) -> Array:
        return self.loss(self._own(theta, row), row)

    def evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        return self._evaluate(theta, columns, weights)

    def expand(self, theta: Array, columns: Columns, weights: Array) -> tuple[Evaluation, Array]:
        blocks = jax.vmap(jax.hessian(self.loss))(self._own(theta, columns), columns)
        return self._evaluate(theta, columns, weights), self._matrix(blocks, columns, weights)

    def row_gradients(self, theta: Array, columns: Columns) -> Array:
        own, places = self._own_gradients(theta, columns), columns[PLACES]
        every = jnp.arange(self.size)[:, None]
        parts = (
            jnp.where(every == p[None], g[None], 0.0) for p, g in zip(places.T, own.T, strict=True)
        )
        return sum(parts, jnp.zeros(()))

    def gradients(self, theta: Array, rows: Rows, matrix: Array | None = None) -> Array:
        if rows.grouping is None:
            return super().gradients(theta, rows, matrix)
        cells = rows.columns[PLACES], rows.grouping.unit[:, None]
        own = self._own_gradients(theta, rows.columns)
        gradients = jnp.zeros((self.size, rows.units)).at[cells].add(own, mode="drop")
        return gradients if matrix is None else matrix @ gradients

    def gradient_moment(self, theta: Array, rows: Rows, weights: Array) -> Array:
        if rows.grouping is not None:
            return super().gradient_moment(theta, rows, weights)
        own = self._own_gradients(theta, rows.columns)
        return self._matrix(own[:, :, None] * own[:, None], rows.columns, rows.spread(weights))
