"""Keep each unit's list of its nearest labels, a tile of units at a time.

Distances never change, so only new labels are compared. A tile takes them in order of their
distance from its bounding box. The first ones then fill its lists, and the last ones need no look.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..keys import NO_NEIGHBOUR, neighbour_keys
from ..products import stored
from .loops import counting_sort, read, write
from .tiling import MOST_FEATURES

BATCH = 24  # labels compared with a tile at a time
# A ring holds the squared distances that share their leading bits: two rings to a doubling.
RING_SHIFT, RINGS = 51, 48
INNERMOST = int(np.float64(32).view(np.int64) >> RING_SHIFT) - RINGS + 1  # takes all nearer, too


def nearest_labels(
    tiles: Array, nearest: Array, points: Array, seen: Array, labels: Array
) -> Array:
    points, boxed = jnp.pad(points, ((0, 0), (0, BATCH))), tiles[:, :MOST_FEATURES]
    seen, labels = seen.astype(jnp.int32), labels.astype(jnp.int32)
    low, high = stored((boxed.min(axis=2), boxed.max(axis=2)))

    def update_tile(number: Array, nearest: Array) -> Array:
        rings = stored(_rings(points, read(low, number), read(high, number)))
        order = counting_sort(rings, RINGS, seen, labels)
        tile = read(tiles, number)[:, None]

        def any_could_gain(carry: tuple[Array, Array]) -> Array:
            start, lists = carry
            ring = read(rings, read(order, start)).astype(jnp.uint64)
            least_key = jnp.where(ring > 0, (ring + INNERMOST) << RING_SHIFT, 0)
            return (start < labels - seen) & (least_key <= lists[-1].max())

        def add_batch(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, lists = carry
            place = lax.dynamic_slice_in_dim(order, start, BATCH, allow_negative_indices=False)
            some = points.at[:, place].get(mode="promise_in_bounds", wrap_negative_indices=False)
            keys = stored(neighbour_keys(some[:, :, None], tile, place[:, None], labels))
            return start + BATCH, _insert(lists, keys)

        first = jnp.int32(0), read(nearest, number)
        return write(nearest, number, lax.while_loop(any_could_gain, add_batch, first)[1])

    return lax.fori_loop(0, len(tiles), update_tile, nearest)


def _rings(points: Array, low: Array, high: Array) -> Array:
    """The ring around a tile's box in which each point lies."""
    sides = zip(points, low, high, strict=False)
    gaps = [(values - jnp.clip(values, least, most)) ** 2 for values, least, most in sides]
    bits = lax.bitcast_convert_type(reduce(jnp.add, gaps), jnp.int64)
    return jnp.clip((bits >> RING_SHIFT) - INNERMOST, 0, RINGS - 1).astype(jnp.int32)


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


def _after(candidates: Array, key: Array) -> Array:
    """Unsigned subtraction wraps the candidates already taken round to the far end."""
    following = (candidates - (key + 1)[None]).min(axis=0) + (key + 1)
    return stored(jnp.where(following > key, following, NO_NEIGHBOUR))


def _merged(lists: Array, newcomers: tuple[Array, ...]) -> Array:
    """Both are sorted. With so many newcomers ahead of it, an entry moves down as many places."""
    merged = lists
    for count, newcomer in enumerate(newcomers[: len(lists)], 1):
        moved = lax.pad(lists[:-count], np.uint64(0), [(count, 0, 0), (0, 0, 0)])
        merged = jnp.minimum(merged, jnp.maximum(moved, newcomer[None]))
    return stored(merged)
