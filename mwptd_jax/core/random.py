"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood 2014).

Each number depends on its key and position alone. That is several times faster on CPU than
`jax.random`, and a study's draws cannot change with a JAX release or setting.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
PHASE_ONE, WAVES, BASELINE, FOLDS, CHOICE = range(5)  # the streams of one replication


def _mix(bits: Array) -> Array:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def derive(key: ArrayLike, *path: ArrayLike) -> Array:
    """A key for the stream that whole numbers name below `key` (or below a seed)."""
    bits = jnp.asarray(key).astype(jnp.uint64)
    for step in path:
        bits = _mix(_mix(bits + GOLDEN) ^ jnp.asarray(step).astype(jnp.uint64))
    return bits


def uniform(key: Array, count: int) -> Array:
    """`count` independent draws from [0, 1)."""
    bits = _mix(key + jnp.arange(1, count + 1, dtype=jnp.uint64) * GOLDEN)
    one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - 1
