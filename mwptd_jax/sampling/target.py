"""The quantities whose variance a design tries to reduce."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import Labelled
from ..core.linalg import ratio


@dataclass(frozen=True)
class Linear:
    """Fixed combinations of the parameters. Equal ones share compiled code."""

    rows: tuple[tuple[float, ...], ...]

    def __call__(self, theta: Array) -> Array:
        return jnp.array(self.rows) @ theta


@dataclass(frozen=True)
class Target:
    """Functions of the parameters, and how much each one's relative variance counts."""

    parts: tuple[Callable[[Array], Array], ...]
    importance: tuple[float, ...]  # one for each number that the parts return
    on_one_scale: bool = False  # as a leaderboard's scores are, so that their variances add up

    def __len__(self) -> int:
        return len(self.importance)

    def jacobian(self, theta: Array) -> Array:
        """The derivatives of all quantities in the parameters, as (quantities, d)."""
        return jnp.concatenate([jax.jacfwd(part)(theta) for part in self.parts])

    def shares(self, variances: Array) -> Array:
        """The weight of each quantity's variance in an automatic design, given their sizes now."""
        importance = np.array(self.importance) / sum(self.importance)
        return ratio(importance, importance @ variances if self.on_one_scale else variances)

    def emphasis(self, influence: Array, residual: Array, labelled: Labelled) -> Array:
        """Each quantity's importance over its current variance (weighted A-optimality)."""
        weights, beyond_one = labelled.gold.counted(labelled.weights), labelled.weights - 1
        variance = influence**2 @ weights + residual**2 @ (weights * jnp.maximum(beyond_one, 0))
        return ratio(jnp.array(self.importance), variance)
