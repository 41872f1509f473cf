"""Estimating equations: the parameters make the mean of a per-row vector zero."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .objective import Evaluation, Objective
from .rows import Columns


@dataclass(frozen=True)
class Equations(Objective):
    """`loss` returns the vector, which takes a gradient's place. Its Jacobian is the Hessian."""

    has_value: ClassVar[bool] = False
    has_row_hessians: ClassVar[bool] = False

    def row_values(self, theta: Array, columns: Columns) -> Array:
        """A fixed combination of each row's equations."""
        return jnp.sqrt(1.0 + jnp.arange(self.size)) @ self.row_gradients(theta, columns)

    def row_gradients(self, theta: Array, columns: Columns) -> Array:
        return jax.vmap(self.loss, (None, 0), 1)(theta, columns)

    def row_slopes(self, theta: Array, columns: Columns, direction: Array) -> Array:
        return direction @ self.row_gradients(theta, columns)

    def _evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        values = self.row_gradients(theta, columns)
        return Evaluation(jnp.zeros(()), jnp.abs(values) @ weights, values @ weights)

    def tilted(self, entry: str) -> Self:
        return replace(self, loss=_Shifted(self.loss, entry))


@dataclass(frozen=True)
class _Shifted:
    equations: Callable[[Array, Columns], Array]
    entry: str

    def __call__(self, theta: Array, row: Columns) -> Array:
        return self.equations(theta, row) + row[self.entry]
