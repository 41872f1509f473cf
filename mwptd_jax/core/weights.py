"""Inverse probability weights for several waves of independent draws."""

import jax.numpy as jnp
from jax import Array


def wave_weight(share: Array, probability: Array, survival: Array) -> Array:
    """c_k / (p_k S_k): the weight of a row first drawn in wave k."""
    return share / (probability * survival)


def multiwave_weights(probabilities: Array, wave: Array, shares: Array) -> Array:
    """Each row's weight, from (N, K) probabilities, its wave (0: never) and the c_k."""
    number = jnp.arange(1, probabilities.shape[1] + 1)[None]
    survival = jnp.prod(jnp.where(number < wave[:, None], 1 - probabilities, 1.0), axis=1)
    drawn_at = jnp.prod(jnp.where(number == wave[:, None], probabilities, 1.0), axis=1)
    return jnp.where(wave > 0, wave_weight(shares[wave - 1], drawn_at, survival), 0.0)


def is_drawn(weights: Array) -> Array:
    """The labels that stand for other units too; in a census, all of them.

    One of weight 1 may have been picked for its gold value, so it says nothing of the others.
    """
    drawn = (weights > 0) & (weights != 1)
    return jnp.where(drawn.any(), drawn, weights > 0)


def inclusion_weight(survival: Array) -> Array:
    """1 / (1 - ∏(1 - p_k)): the weight of a row drawn in any wave, whichever it was."""
    return 1 / (1 - survival)
