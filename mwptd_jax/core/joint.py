"""Objectives in which rows interact, such as a partial likelihood or a mean over pairs.

With F(θ, w) = Σw · f(θ, w / Σw), a row's loss is ∂F/∂w_i, and its gradient ∂∇F/∂w_i (Hampel
1974). Where f is a weighted sum, these are the row's own loss and gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from .objective import MOST_NUMBERS, Evaluation, Objective
from .rows import Columns, Rows

# Every weight gains this share, so that f can take the log of a sum over rows that do not count.
VANISHING = 1e-30
COUNTS_ABOVE = 1e-20


@dataclass(frozen=True)
class JointObjective(Objective):
    """`loss` is f(θ, columns, weights). Rows' gradients exist only `around` some weighted rows."""

    context: tuple[Columns, Array] | None = None

    has_row_hessians: ClassVar[bool] = False
    has_row_curvatures: ClassVar[bool] = False  # a row's part of the curvature can have any sign
    rows_interact: ClassVar[bool] = True

    @property
    def block(self) -> int:
        return 2**62

    def around(self, rows: Rows, weights: Array) -> Self:
        return replace(self, context=(rows.columns, rows.spread(weights)))

    def alone(self) -> Self:
        return replace(self, context=None)

    def total(self, theta: Array, columns: Columns, weights: Array) -> Array:
        mass = weights.sum()
        return mass * self.loss(theta, columns, weights / mass + VANISHING)

    def _evaluate(self, theta: Array, columns: Columns, weights: Array) -> Evaluation:
        value, (gradient, losses) = jax.value_and_grad(self.total, (0, 2))(theta, columns, weights)
        return Evaluation(value, jnp.abs(losses) @ weights, gradient)

    def expand(self, theta: Array, columns: Columns, weights: Array) -> tuple[Evaluation, Array]:
        evaluation, slope = jax.linearize(lambda t: self._evaluate(t, columns, weights), theta)
        return evaluation, self._on_axes(lambda axis: slope(axis).gradient, len(weights))

    def joined(self, columns: Columns) -> tuple[Columns, Array, int]:
        """The context's rows and weights, and how many of them, at the end, are `columns`.

        Other rows than the context's own join it with no weight.
        """
        count = Rows(columns).length
        known, weights = self.context or (columns, jnp.full(count, 1 / count))
        if columns is not known:
            known = {name: jnp.concatenate([known[name], columns[name]]) for name in known}
            weights = jnp.pad(weights, (0, count))
        return known, weights, count

    def row_values(self, theta: Array, columns: Columns) -> Array:
        known, weights, count = self.joined(columns)
        return jax.grad(self.total, 2)(theta, known, weights)[-count:]

    def row_gradients(self, theta: Array, columns: Columns) -> Array:
        values, slope = jax.linearize(lambda theta: self.row_values(theta, columns), theta)
        return self._on_axes(slope, len(values))

    def _on_axes(self, slope: Callable[[Array], Array], rows: int) -> Array:
        batch = min(max(MOST_NUMBERS // rows, 1), self.size)
        if batch == self.size:
            return jax.vmap(slope)(jnp.eye(self.size))
        return lax.map(slope, jnp.eye(self.size), batch_size=batch)

    def tilted(self, entry: str) -> Self:
        return replace(self, loss=_Tilted(self.loss, entry))

    def weighted_by(self, entry: str) -> Self:
        loss = _Reweighted(JointObjective(self.loss, self.size), entry)
        return replace(self, loss=loss, weight_entry=entry)


@dataclass(frozen=True)
class _Tilted:
    function: Callable[[Array, Columns, Array], Array]
    entry: str

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return self.function(theta, columns, weights) + weights @ columns[self.entry] @ theta


@dataclass(frozen=True)
class _Reweighted:
    objective: JointObjective
    entry: str

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return self.objective.total(theta, columns, weights * columns[self.entry])
