"""Kernels for one replication on one core. `dense` says what each one computes."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic import stored
from .dense import NO_NEIGHBOUR, REACHED, diagonalised, neighbour_keys

__all__ = ["append_drawn", "diagonalised", "nearest_labels", "tiling_order", "weighted_quantile"]


# --------------------------------------------------------------------------------------------------
# Steps of loops that take one number at a time. XLA compiles such a loop whole.

Pair = tuple[Array, Array]


def read(array: Array, index: Array, axis: int = 0) -> Array:
    """One entry of an array along an axis. An index past the end gives the last."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    """The array with one entry replaced. An index past the end replaces the last."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def counting_sort(classes: Array, count: int, first: Array, stop: Array) -> Array:
    """The places from `first` up to `stop` in order of their class, filled up with `stop`."""

    def tally(place: Array, sizes: Array) -> Array:
        own = read(classes, place)
        return write(sizes, own, read(sizes, own) + 1)

    def add_up(own: Array, carry: Pair) -> Pair:
        starts, total = carry
        return write(starts, own, total), total + read(sizes, own)

    def put(place: Array, carry: Pair) -> Pair:
        order, ends = carry
        own = read(classes, place)
        # Reading after the write, not before it, spares XLA a copy of `ends`.
        ends = write(ends, own, read(ends, own) + 1)
        return write(order, read(ends, own) - 1, place), ends

    zero, nothing = jnp.int32(0), jnp.zeros(count, jnp.int32)
    sizes = lax.fori_loop(first, stop, tally, nothing)
    starts = lax.fori_loop(zero, jnp.int32(count), add_up, (nothing, zero))[0]
    return lax.fori_loop(first, stop, put, (jnp.full(len(classes), stop), starts))[0]


# --------------------------------------------------------------------------------------------------
# List the drawn units by peeling bits off packed words, which skips most of the others.

WORD = 32  # bits


def append_drawn(slots: Array, used: Array, drawn: Array) -> tuple[Array, Array]:
    bits = jnp.pad(drawn, (0, -len(drawn) % WORD)).reshape(-1, WORD).astype(jnp.uint32)
    words = jnp.sum(bits << jnp.arange(WORD, dtype=jnp.uint32)[None], axis=1, dtype=jnp.uint32)
    slots, used = _append_bits(jnp.pad(slots, (0, 1)), used, words)  # overflow goes to the last
    return slots[:-1], used


def _append_bits(slots: Array, used: Array, words: Array) -> tuple[Array, Array]:
    """Write the position of every set bit of `words` after the used slots."""

    def append_word(number: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        def peel(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slots, used, word = carry
            lowest = lax.population_count(~word & (word - 1)).astype(jnp.int32)
            unit = (WORD * number + lowest).astype(slots.dtype)
            return write(slots, used, unit), used + 1, word & (word - 1)

        return lax.while_loop(lambda carry: carry[2] != 0, peel, (*listed, read(words, number)))[:2]

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(words)), append_word, (slots, used))


# --------------------------------------------------------------------------------------------------
# An order of the units that keeps near ones together, so that each tile is a small box.

BITS = 12  # of a cell's number; finer cells hardly shrink the boxes
MOST_FEATURES = 6  # that shape the boxes; with more, they would exclude few labels


def tiling_order(features: Array) -> Array:
    """Order units along a Z-order curve. By Gray codes, successive cells differ in one feature."""
    features = features[:MOST_FEATURES]
    each = BITS // len(features)
    # Cells are finest near the mean, where standardised features are densest.
    squashed = (1 + features / (1 + jnp.abs(features))) / 2
    digits = jnp.clip((squashed * 2**each).astype(jnp.int32), 0, 2**each - 1)
    digits = stored(digits ^ (digits >> 1))
    interleaved = [(row >> bit) & 1 for bit in reversed(range(each)) for row in digits]
    cells = stored(reduce(lambda code, bit: 2 * code + bit, interleaved))
    for shift in (1, 2, 4, 8):
        cells ^= cells >> shift
    return counting_sort(stored(cells), 2**BITS, jnp.int32(0), jnp.int32(len(cells)))


# --------------------------------------------------------------------------------------------------
# Keep each unit's list of its nearest labels, a tile of units at a time.
#
# Distances never change, so only new labels are compared. A tile takes them in order of their
# distance from its bounding box. The first ones then fill its lists, and the last ones need no
# look.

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
    """Each unit's least candidate above `key`. Unsigned subtraction sends the others far away."""
    following = (candidates - (key + 1)[None]).min(axis=0) + (key + 1)
    return stored(jnp.where(following > key, following, NO_NEIGHBOUR))


def _merged(lists: Array, newcomers: tuple[Array, ...]) -> Array:
    """Merge sorted newcomers into each unit's sorted list, which keeps its length.

    An entry moves down as many places as there are newcomers ahead of it.
    """
    merged = lists
    for count, newcomer in enumerate(newcomers[: len(lists)], 1):
        moved = lax.pad(lists[:-count], np.uint64(0), [(count, 0, 0), (0, 0, 0)])
        merged = jnp.minimum(merged, jnp.maximum(moved, newcomer[None]))
    return stored(merged)


# --------------------------------------------------------------------------------------------------
# A weighted quantile without a sort.


def weighted_quantile(values: Array, weights: Array, level: float) -> Array:
    """The weighted quantile by bisection that snaps to the values, which beats sorting."""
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
