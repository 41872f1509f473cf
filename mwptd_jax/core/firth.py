"""Firth's (1993) correction of a logistic regression, as pseudo-observations.

Each row gains a success and a failure of weight h/2, where h is its hat value. They carry the
row's own weight, so a group that was labelled heavily is not shrunk as if it had few labels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ..kernels.products import outer_sum
from .linalg import inverse
from .objective import PseudoRows
from .rows import Columns, block_sum


@dataclass(frozen=True)
class Firth:
    predictor: Callable[[Array, Columns], Array]  # a row's log odds

    def __call__(self, theta: Array, columns: Columns, weights: Array, block: int) -> PseudoRows:
        def linear(columns: Columns) -> tuple[Array, Array, Array]:
            each = jax.vmap(jax.value_and_grad(self.predictor), (None, 0), (0, 1))
            odds, terms = each(theta, columns)
            return jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds), terms

        def information(columns: Columns, weights: Array) -> Array:
            success, failure, terms = linear(columns)
            return outer_sum(terms, weights * success * failure)

        outer = inverse(block_sum(information, columns, weights, block))

        def pseudo(columns: Columns, weights: Array) -> PseudoRows:
            success, failure, terms = linear(columns)
            hat = weights * success * failure * jnp.sum(terms * (outer @ terms), axis=0)
            halves = weights * hat / 2
            return PseudoRows(
                terms @ (halves * (success - failure)),
                outer_sum(terms, weights * halves * (success**2 + failure**2)),
            )

        return block_sum(pseudo, columns, weights, block)
