"""The least and greatest of many doubles, in a form that vector instructions can take.

XLA compares floats one at a time, to pass any NaN on. These compare whole numbers of the same
order, so they are for values that hold no NaN. They have no derivative.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .products import stored


def _flip_negatives(bits: Array) -> Array:
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


def least(values: Array) -> Array:
    """Along the last axis."""
    ordered = _flip_negatives(lax.bitcast_convert_type(values.astype(jnp.float64), jnp.int64))
    return stored(lax.bitcast_convert_type(_flip_negatives(ordered.min(axis=-1)), jnp.float64))


def greatest(values: Array) -> Array:
    """Along the last axis."""
    return -least(-values.astype(jnp.float64))
