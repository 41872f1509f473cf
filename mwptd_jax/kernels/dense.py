"""Kernels for batches and accelerators. They do the same work for every member of a batch."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic import stored

# --------------------------------------------------------------------------------------------------
# A neighbour as one whole number: its squared distance above its place among the labels.
#
# Comparing two keys then compares distances, and breaks a tie by place.

PLACE = np.uint64(2**24 - 1)  # the low bits; distances keep eight digits
NO_NEIGHBOUR = np.uint64(2**63 - 1)
TILE = 96  # units whose lists are kept together; a power of two would crowd a few cache sets
MOST_WRITTEN_OUT = 32  # features; a short sum is fastest written out


def squared_distances(points: Array, units: Array) -> Array:
    """Squared Euclidean distances. Features lie along the first axis, and the others broadcast."""
    if len(units) > MOST_WRITTEN_OUT:
        return jnp.sum((points - units) ** 2, axis=0)
    return reduce(jnp.add, [(p - u) ** 2 for p, u in zip(points, units, strict=True)])


def neighbour_keys(points: Array, units: Array, place: Array, labels: Array) -> Array:
    """The keys of `points` at `place`, as seen from `units`. No label lies from `labels` on."""
    # The offset keeps round distances, where ties are common, off a rounding edge.
    bits = lax.bitcast_convert_type(squared_distances(points, units), jnp.uint64) + PLACE // 3
    return jnp.where(place < labels, bits & ~PLACE | place.astype(jnp.uint64), NO_NEIGHBOUR)


def place_of(keys: Array) -> Array:
    """The place among the labels that each neighbour's key holds."""
    return (keys & PLACE).astype(jnp.int32)


# --------------------------------------------------------------------------------------------------
# The kernels. Their docstrings also hold for the forms in `cpu`.

AT_A_TIME = 32  # new labels that are compared with every unit
WELL_CONDITIONED = 1e8  # the trace of an inverse, below which no eigenvalue is near zero
REACHED = 1 - 1e-13  # of a level; rounding must not skip an exact hit


def append_drawn(slots: Array, used: Array, drawn: Array) -> tuple[Array, Array]:
    """Write the positions of `drawn` after the used slots. Also gives the new number in use."""
    ends = used + jnp.cumsum(drawn, dtype=jnp.int32)
    units = jnp.arange(len(drawn), dtype=slots.dtype)
    return slots.at[jnp.where(drawn, ends - 1, len(slots))].set(units, mode="drop"), ends[-1]


def diagonalised(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and the eigenvectors of a symmetric matrix."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def factorised(matrices: Array) -> tuple[Array, Array]:
    """For a stack of symmetric matrices A, values and vectors V with A⁻¹ = V diag(1 / values) Vᵀ.

    If all are safely positive definite, these come from Cholesky factors and the values are ones.
    Otherwise they are eigenvalues and eigenvectors, which show what is wrong.
    """
    lower = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
    vectors = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).mT
    is_safe = jnp.all(jnp.sum(vectors**2, axis=(-2, -1)) < WELL_CONDITIONED)
    plain = jnp.ones(matrices.shape[:-1]), vectors
    return lax.cond(is_safe, lambda: plain, lambda: diagonalised(matrices))


def tiling_order(features: Array) -> Array:
    """The order in which (F, N) units fill the tiles. Any is right, and here all are as fast."""
    return jnp.arange(features.shape[1], dtype=jnp.int32)


def nearest_labels(
    tiles: Array, nearest: Array, points: Array, seen: Array, labels: Array
) -> Array:
    """Each unit's k nearest among the first `labels` points, as (tiles, k, TILE) sorted keys.

    `tiles` is (tiles, F, TILE) and `points` is (F, capacity). `nearest` is the answer for the
    first `seen` points, so only the others are compared.
    """
    count = max(AT_A_TIME, nearest.shape[1])
    points = jnp.pad(points, ((0, 0), (0, count)))

    def add_some(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, nearest = carry
        place = start + jnp.arange(count, dtype=start.dtype)[:, None]
        some = lax.dynamic_slice_in_dim(points, start, count, axis=1)[:, :, None]

        def of_tile(tile: Array, lists: Array) -> Array:
            best = _least(stored(neighbour_keys(some, tile[:, None], place, labels)), len(lists))
            # Of two sorted lists, the first half of all lies in these pairs (Batcher 1968).
            return _least(stored(jnp.minimum(lists, best[::-1])), len(lists))

        return start + count, jax.vmap(of_tile)(tiles, nearest)

    return lax.while_loop(lambda carry: carry[0] < labels, add_some, (seen, nearest))[1]


def _least(keys: Array, count: int) -> Array:
    """Each unit's `count` least keys in order, by their ranks. A sort would not be vectorised."""
    rank = stored(jnp.sum(keys[:, None] < keys[None], axis=0, dtype=jnp.int64))
    is_later = rank[:, None] >= jnp.arange(count)[None, :, None]
    return stored(jnp.where(is_later, keys[:, None], NO_NEIGHBOUR).min(axis=0))


def weighted_quantile(values: Array, weights: Array, level: float) -> Array:
    """The smallest value at which the weights reach `level` of their total. Exact."""
    ordered, weights = lax.sort((jnp.where(weights > 0, values, jnp.inf), weights), num_keys=1)
    return ordered[jnp.argmax(jnp.cumsum(weights) >= REACHED * level * weights.sum())]
