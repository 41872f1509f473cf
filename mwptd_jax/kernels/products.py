"""Products with arrays of (parameters, rows).

With few parameters, a library's matrix product costs several times a loop that XLA fuses.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax, tree

Tree = TypeVar("Tree")
MOST_FUSED = 6  # parameters


def stored(arrays: Tree) -> Tree:
    """Compute these once. XLA would otherwise repeat the work inside each loop that reads them."""
    is_jax = any(isinstance(leaf, Array) for leaf in tree.leaves(arrays))
    return lax.optimization_barrier(arrays) if is_jax else arrays


def stored_stack(parts: Sequence[Array]) -> Array:
    """`jnp.stack`. Fused with the work around it, it would stop that from being vectorised."""
    return stored(jnp.stack(stored(parts)))


def times(matrix: Array, rows: Array) -> Array:
    """matrix @ rows."""
    if max(matrix.shape) > MOST_FUSED:
        return matrix @ rows
    return jnp.sum(stored(matrix)[:, :, None] * stored(rows)[None], axis=1)


def outer_sum(left: Array, weights: Array, right: Array | None = None) -> Array:
    """Σ w_i l_i r_iᵀ over the last axis."""
    left = stored(left)
    weighted, right = stored((left * weights[None], left if right is None else right))
    if len(left) > MOST_FUSED:
        return weighted @ right.T
    return jnp.sum(weighted[:, None] * right[None], axis=2)
