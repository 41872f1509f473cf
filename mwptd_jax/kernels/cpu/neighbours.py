"""Keep each unit's list of its nearest labels, a tile of units at a time.

Distances never change, so only new labels are compared. A tile takes them in order of their
distance from its bounding box. The first ones then fill its lists, and the last ones need no look.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...compiling.marking import one_kernel
from ..keys import NO_NEIGHBOUR, neighbour_keys
from .loops import counting_sort, read, write
from .tiling import MOST_FEATURES

BATCH = 24  # labels compared with a tile at a time
# A ring holds the squared distances that share their leading bits: two rings to a doubling.
RING_SHIFT, RINGS = 51, 48
INNERMOST = int(np.float64(32).view(np.int64) >> RING_SHIFT) - RINGS + 1  # takes all nearer, too

_keys = one_kernel(neighbour_keys)


@one_kernel
def nearest_labels(
    tiles: Array, nearest: Array, points: Array, seen: Array, labels: Array
) -> Array:
    points, boxed = jnp.pad(points, ((0, 0), (0, BATCH))), tiles[:, :MOST_FEATURES]
    seen, labels = seen.astype(jnp.int32), labels.astype(jnp.int32)
    low, high = boxed.min(axis=2), boxed.max(axis=2)

    def update_tile(number: Array, nearest: Array) -> Array:
        tile = read(tiles, number)[:, None]
        order, rings = _outward(points, read(low, number), read(high, number), seen, labels)

        def any_could_gain(carry: tuple[Array, Array]) -> Array:
            start, lists = carry
            ring = read(rings, read(order, start)).astype(jnp.uint64)
            least_key = jnp.where(ring > 0, (ring + INNERMOST) << RING_SHIFT, 0)
            return (start < labels - seen) & (least_key <= lists[-1].max())

        def add_batch(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, lists = carry
            some, place = _batch(points, order, start)
            keys = _keys(some[:, :, None], tile, place[:, None], labels)
            return start + BATCH, _insert(lists, keys)

        first = jnp.int32(0), read(nearest, number)
        return write(nearest, number, lax.while_loop(any_could_gain, add_batch, first)[1])

    return lax.fori_loop(0, len(tiles), update_tile, nearest)


@one_kernel
def _outward(
    points: Array, low: Array, high: Array, seen: Array, labels: Array
) -> tuple[Array, Array]:
    """The new labels' places from a tile's box outward, and the ring of each place."""
    sides = list(zip(low, high, strict=True))

    def ring(place: Array) -> Array:
        point = read(points, place, axis=1)
        gaps = [
            (point[axis] - jnp.clip(point[axis], *ends)) ** 2 for axis, ends in enumerate(sides)
        ]
        bits = lax.bitcast_convert_type(reduce(jnp.add, gaps), jnp.int64)
        return jnp.clip((bits >> RING_SHIFT) - INNERMOST, 0, RINGS - 1).astype(jnp.int32)

    return counting_sort(ring, RINGS, seen, labels, points.shape[1])


@one_kernel
def _batch(points: Array, order: Array, start: Array) -> tuple[Array, Array]:
    place = lax.dynamic_slice_in_dim(order, start, BATCH, allow_negative_indices=False)
    return points.at[:, place].get(mode="promise_in_bounds", wrap_negative_indices=False), place


def _insert(lists: Array, candidates: Array) -> Array:
    """Bring each unit's candidates into its sorted list, best first, while any unit gains."""

    def insert_two(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lists, best = carry
        second = _after(candidates, best)
        return _merged(lists, (best, second)), _after(candidates, second)

    def any_gains(carry: tuple[Array, Array]) -> Array:
        lists, best = carry
        return jnp.any(best < lists[-1])

    # Two passes a round write back and forth between two buffers, where one would need a copy.
    first = lists, candidates.min(axis=0)
    return lax.while_loop(any_gains, lambda carry: insert_two(insert_two(carry)), first)[0]


@one_kernel
def _after(candidates: Array, key: Array) -> Array:
    """Unsigned subtraction wraps the candidates already taken round to the far end."""
    following = (candidates - (key + 1)[None]).min(axis=0) + (key + 1)
    return jnp.where(following > key, following, NO_NEIGHBOUR)


@one_kernel
def _merged(lists: Array, newcomers: tuple[Array, ...]) -> Array:
    """Both are sorted. With so many newcomers ahead of it, an entry moves down as many places."""
    merged = lists
    for count, newcomer in enumerate(newcomers[: len(lists)], 1):
        moved = lax.pad(lists[:-count], np.uint64(0), [(count, 0, 0), (0, 0, 0)])
        merged = jnp.minimum(merged, jnp.maximum(moved, newcomer[None]))
    return merged
