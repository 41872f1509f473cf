"""A neighbour as one whole number: its squared distance above its place among the labels.

Comparing two keys then compares distances, and breaks a tie by place.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PLACE = np.uint64(2**24 - 1)  # the low bits; distances keep eight digits
NO_NEIGHBOUR = np.uint64(2**63 - 1)
TILE = 96  # units whose lists are kept together; a power of two would crowd a few cache sets
MOST_WRITTEN_OUT = 32  # features; a short sum is fastest written out


def squared_distances(points: Array, units: Array) -> Array:
    """Features lead, and the other axes broadcast."""
    if len(units) > MOST_WRITTEN_OUT:
        return jnp.sum((points - units) ** 2, axis=0)
    return reduce(jnp.add, [(p - u) ** 2 for p, u in zip(points, units, strict=True)])


def neighbour_keys(points: Array, units: Array, place: Array, labels: Array) -> Array:
    """The keys of `points` at `place`, as seen from `units`. No label lies from `labels` on."""
    # The offset keeps round distances, where ties are common, off a rounding edge.
    bits = lax.bitcast_convert_type(squared_distances(points, units), jnp.uint64) + PLACE // 3
    return jnp.where(place < labels, bits & ~PLACE | place.astype(jnp.uint64), NO_NEIGHBOUR)


def place_of(keys: Array) -> Array:
    return (keys & PLACE).astype(jnp.int32)
