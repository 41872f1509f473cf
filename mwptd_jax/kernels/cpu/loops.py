"""Steps of loops that take one number at a time. XLA compiles such a loop whole."""

import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]


def read(array: Array, index: Array, axis: int = 0) -> Array:
    """One entry. An index past the end gives the last."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    """With one entry replaced. An index past the end replaces the last."""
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
