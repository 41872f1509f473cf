"""A smooth function of weighted means, such as an F1 score, as the minimum of an objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from .joint import VANISHING, JointObjective
from .objective import Reweighted
from .rows import Columns

Statistic = Callable[[Columns, Array], Array]  # of the columns, and weights that sum to one


@dataclass(frozen=True)
class DistanceFrom:
    """The loss of a `JointObjective` whose parameters are the statistic's values.

    A row's gradient is then its influence by the delta method, however many means lie behind it.
    """

    statistic: Statistic

    def __call__(self, theta: Array, columns: Columns, weights: Array) -> Array:
        return jnp.sum((theta - self.statistic(columns, weights)) ** 2) / 2


@dataclass(frozen=True, kw_only=True)
class Ratios(JointObjective):
    """Statistics that are ratios. As in Fieller's test, a hypothesis scales the denominator."""

    log_denominators: Statistic

    has_row_curvatures: ClassVar[bool] = True

    def row_curvatures(
        self, theta: Array, columns: Columns, bread: Array, paths: Array
    ) -> tuple[Array, Array]:
        """Each row's share of each denominator."""
        known, weights, count = self.joined(columns)
        shares = jax.jacrev(self.log_denominators, 1)(known, weights / weights.sum() + VANISHING)
        return shares[:, -count:], 0 * shares[:, -count:]

    def weighted_by(self, entry: str) -> Self:
        weighted = Reweighted(self.log_denominators, entry, 0)
        return replace(super().weighted_by(entry), log_denominators=weighted)
