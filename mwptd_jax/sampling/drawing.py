"""From probabilities to the units that a wave draws."""

import jax.numpy as jnp
from jax import Array

from ..kernels.products import stored
from .random import uniform

STRIDE = 2**36  # a probability of one, in the whole numbers that keep a running total exact


def select(key: Array, probabilities: Array, unlabelled: Array, exact: bool = False) -> Array:
    """Draw each unlabelled unit with its probability: independently, unless `exact`."""
    if exact:
        return _systematic(key, jnp.where(unlabelled, probabilities, 0.0))
    return stored(unlabelled & (uniform(key, len(probabilities)) < probabilities))


def _systematic(key: Array, probabilities: Array) -> Array:
    """Exactly as many units as the probabilities sum to, which must be a whole number.

    The units lie end to end in random order, each as long as its probability. Those are drawn
    that hold one of a row of points, which are one apart and start at random.
    """
    numbers, units = uniform(key, len(probabilities) + 1), len(probabilities)
    # One array of ranks above places sorts several times faster than keys with values.
    ranks = (numbers[1:] * (2**62 // units)).astype(jnp.int64)
    order = jnp.sort(ranks * units + jnp.arange(units)) % units
    lengths = (jnp.minimum(probabilities, 1) * STRIDE).astype(jnp.int64)[order]
    ends, count = jnp.cumsum(lengths), jnp.round(probabilities.sum()).astype(jnp.int64)
    # Rounding leaves the line a hair short, and the last point must still fall on it.
    room = jnp.minimum(ends[-1] - (count - 1) * STRIDE, STRIDE)
    start = (numbers[0] * room).astype(jnp.int64)
    passed = jnp.minimum((ends - start + STRIDE - 1) // STRIDE, count)
    return jnp.zeros(units, bool).at[order].set(jnp.diff(passed, prepend=0) > 0)
