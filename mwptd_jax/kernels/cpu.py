"""Kernels for one replication on one core. `dense` says what each one computes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .dense import REACHED
from .keys import NO_NEIGHBOUR, neighbour_keys
from .products import stored

WORD = 32  # bits
BATCH = 36  # labels compared with a tile at a time, so that the work stays in the first cache
INSERTED = 2  # candidates in each pass over a tile's lists


def append_drawn(slots: Array, used: Array, drawn: Array) -> tuple[Array, Array]:
    """Peeling bits off packed words is ten times faster than a prefix sum over the units."""
    bits = jnp.pad(drawn, (0, -len(drawn) % WORD)).reshape(-1, WORD).astype(jnp.uint32)
    words = jnp.sum(bits << jnp.arange(WORD, dtype=jnp.uint32)[None], axis=1, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    ends = used + jnp.cumsum(counts, dtype=jnp.int32)

    def peel(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slots, words = carry
        left = lax.population_count(words).astype(jnp.int32)
        lowest = lax.population_count(~words & (words - 1)).astype(jnp.int32)
        place = jnp.where(left > 0, ends - left, len(slots))
        unit = WORD * jnp.arange(len(words), dtype=jnp.int32) + lowest
        slots = slots.at[place].set(unit, mode="drop", wrap_negative_indices=False)
        return slots, words & (words - 1)

    return lax.fori_loop(jnp.int32(0), counts.max(), peel, (slots, words))[0], ends[-1]


def nearest_labels(
    tiles: Array, nearest: Array, points: Array, seen: Array, labels: Array
) -> Array:
    """Distances never change, so only the labels from `seen` on are compared with each unit."""
    points = jnp.pad(points, ((0, 0), (0, BATCH)))
    batches = (labels - seen + BATCH - 1) // BATCH

    def update_tile(number: Array, nearest: Array) -> Array:
        tile = tiles[number][:, None]

        def add_batch(batch: Array, lists: Array) -> Array:
            start = seen + batch * BATCH
            some = lax.dynamic_slice_in_dim(points, start, BATCH, axis=1)[:, :, None]
            place = (start + jnp.arange(BATCH))[:, None]
            return _insert(lists, stored(neighbour_keys(some, tile, place, labels)))

        lists = lax.fori_loop(jnp.int32(0), batches, add_batch, nearest[number])
        return lax.dynamic_update_index_in_dim(nearest, lists, number, 0)

    return lax.fori_loop(0, len(tiles), update_tile, nearest)


def _insert(lists: Array, candidates: Array) -> Array:
    """Bring each unit's candidates into its sorted list, best first, while any unit gains."""

    def after(key: Array) -> Array:
        # Unsigned subtraction wraps the candidates already taken round to the far end.
        following = (candidates - (key + 1)[None]).min(axis=0) + (key + 1)
        return stored(jnp.where(following > key, following, NO_NEIGHBOUR))

    def insert_best(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lists, best = carry
        merged = lists
        for count in range(1, min(INSERTED, len(lists)) + 1):
            # With this many newcomers ahead of it, an entry moves down as many places.
            moved = lax.pad(lists[:-count], np.uint64(0), [(count, 0, 0), (0, 0, 0)])
            merged, best = jnp.minimum(merged, jnp.maximum(moved, best[None])), after(best)
        return stored(merged), best

    def any_gains(carry: tuple[Array, Array]) -> Array:
        lists, best = carry
        return jnp.any(best < lists[-1])

    # Two passes a round write back and forth between two buffers, where one would need a copy.
    first = lists, candidates.min(axis=0)
    return lax.while_loop(any_gains, lambda carry: insert_best(insert_best(carry)), first)[0]


def weighted_quantile(values: Array, weights: Array, level: float) -> Array:
    """Bisection that snaps to the data's values is faster than sorting."""
    needed = REACHED * level * weights.sum()
    values = jnp.where(weights > 0, values, jnp.max(jnp.where(weights > 0, values, -jnp.inf)))

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        below = values <= jnp.where(middle < high, middle, low)
        reached = jnp.where(below, 1.0, 0.0) @ weights >= needed
        nearest = jnp.max(
            jnp.where(below == reached, jnp.where(reached, values, -values), -jnp.inf)
        )
        return jnp.where(reached, low, -nearest), jnp.where(reached, nearest, high)

    return lax.while_loop(lambda b: b[0] < b[1], narrow, (values.min(), values.max()))[0]
