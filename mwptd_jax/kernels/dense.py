"""Kernels for batches and accelerators. No loop here has a length that depends on the data."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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

MOST_DISTANCES = 2**20  # held at a time for one replication
SPARE_NEIGHBOURS = 4  # on the shortlist, for those that single precision cannot tell apart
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


def tiling_order(features: Array) -> Array:
    """The order in which (F, N) units fill the tiles. Any is right, and here all are as fast."""
    return jnp.arange(features.shape[1], dtype=jnp.int32)


def nearest_labels(
    tiles: Array, nearest: Array, points: Array, seen: Array, labels: Array
) -> Array:
    """Each unit's k nearest among the first `labels` points, as (tiles, k, TILE) sorted keys.

    `tiles` is (tiles, F, TILE) and `points` is (F, capacity). `nearest` is the answer for the
    first `seen` points; this form compares all again, and takes only its shape.
    """
    k, place = nearest.shape[1], jnp.arange(max(points.shape[1], nearest.shape[1]))
    points = jnp.pad(points, ((0, 0), (0, len(place) - points.shape[1])))

    def of_tile(tile: Array) -> Array:
        # Rounding makes equal distances equal again, and `top_k` then prefers the lower place.
        # The factor keeps round distances off a rounding edge.
        rounded = (np.pi * _all_squared_distances(tile, points)).astype(jnp.float32)
        closeness = jnp.where(place[None] < labels, -rounded, -jnp.inf)
        shortlist = lax.top_k(closeness, min(k + SPARE_NEIGHBOURS, len(place)))[1].T
        keys = neighbour_keys(points[:, shortlist], tile[:, None], shortlist, labels)
        return jnp.sort(keys, axis=0)[:k]

    at_a_time = MOST_DISTANCES // (tiles.shape[2] * len(place))
    return lax.map(of_tile, tiles, batch_size=min(max(at_a_time, 1), len(tiles)))


def _all_squared_distances(units: Array, points: Array) -> Array:
    """The squared distance from every unit to every point, as (units, points).

    Only many features take a matrix product, as it loses the digits of tight clusters.
    """
    if len(units) <= MOST_WRITTEN_OUT:
        return squared_distances(units[:, :, None], points[:, None])
    sizes = jnp.sum(units**2, axis=0)[:, None] + jnp.sum(points**2, axis=0)[None]
    squared = sizes - 2 * units.T @ points
    return jnp.where(squared > 1e-14 * sizes, squared, 0.0)


def weighted_quantile(values: Array, weights: Array, level: float) -> Array:
    """The smallest value at which the weights reach `level` of their total. Exact."""
    ordered, weights = lax.sort((jnp.where(weights > 0, values, jnp.inf), weights), num_keys=1)
    return ordered[jnp.argmax(jnp.cumsum(weights) >= REACHED * level * weights.sum())]
