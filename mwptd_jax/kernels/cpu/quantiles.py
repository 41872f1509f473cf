"""A weighted quantile without a sort."""

import jax.numpy as jnp
from jax import Array, lax

from ..dense import REACHED


def weighted_quantile(values: Array, weights: Array, level: float) -> Array:
    """Bisection that snaps to the data's values is faster than sorting."""
    needed = REACHED * level * weights.sum()
    values = jnp.where(weights > 0, values, jnp.max(jnp.where(weights > 0, values, -jnp.inf)))

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        below = values <= jnp.where(middle < high, middle, low)
        reached = jnp.where(below, 1.0, 0.0) @ weights >= needed
        nearest = jnp.max(
            jnp.where(below == reached, jnp.where(reached, values, -values), -jnp.inf)
        )
        return jnp.where(reached, low, -nearest), jnp.where(reached, nearest, high)

    return lax.while_loop(lambda b: b[0] < b[1], narrow, (values.min(), values.max()))[0]
