"""The quantities whose variance a design tries to reduce."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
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

    def __len__(self) -> int:
        return len(self.importance)

    def jacobian(self, theta: Array) -> Array:
        """The derivatives of all quantities in the parameters, as (quantities, d)."""
        return jnp.concatenate([jax.jacfwd(part)(theta) for part in self.parts])

    def emphasis(self, influence: Array, residual: Array, labelled: Labelled) -> Array:
        """Each quantity's importance over its current variance (weighted A-optimality)."""
        weights, beyond_one = labelled.gold.counted(labelled.weights), labelled.weights - 1
        variance = influence**2 @ weights + residual**2 @ (weights * jnp.maximum(beyond_one, 0))
        return ratio(jnp.array(self.importance), variance)
