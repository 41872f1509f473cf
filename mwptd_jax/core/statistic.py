"""A smooth function of weighted means, such as an F1 score, as the minimum of an objective."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .rows import Columns


@dataclass(frozen=True)
class DistanceFrom:
    """The loss of a `JointObjective` whose parameters are the statistic's values.

    A row's gradient is then its influence by the delta method, however many means lie behind it.
    """

    statistic: Callable[[Columns, Array], Array]  # of the columns, and weights that sum to one

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return jnp.sum((theta - self.statistic(columns, weights)) ** 2) / 2
