"""The efficient method's waves, which aim at each unit's total chance of being labelled."""

import jax.numpy as jnp
from jax import Array, lax


def top_up(aim: Array, survival: Array, unlabelled: Array, budget: Array) -> Array:
    """Probabilities that raise each total inclusion probability toward a multiple of `aim`."""
    mask, slope, offset = jnp.asarray(unlabelled, float), aim / survival, 1 - 1 / survival

    def probabilities(log_multiple: Array) -> Array:
        return jnp.clip(jnp.exp(log_multiple) * slope + offset, 0, 1)

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        return bracket.at[jnp.int32(probabilities(middle) @ mask > budget)].set(middle)

    return probabilities(lax.fori_loop(0, 20, halve, jnp.array([-25.0, 3.0]))[1])
