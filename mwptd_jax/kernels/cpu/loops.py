"""Steps of loops that take one number at a time. Within `one_kernel`, they run as C would."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

Pair = tuple[Array, Array]


def read(array: Array, index: Array, axis: int = 0) -> Array:
    """One entry. An index past the end gives the last."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, index: Array, value: Array) -> Array:
    """With one entry replaced. An index past the end replaces the last."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def counting_sort(
    class_of: Callable[[Array], Array], classes: int, first: Array, stop: Array, room: int
) -> tuple[Array, Array]:
    """The numbers from `first` up to `stop` in order of class, and each number's class.

    Both arrays have length `room`, and the order is filled up with `stop`.
    """

    def count(number: Array, carry: Pair) -> Pair:
        found, sizes = carry
        own = class_of(number)
        return write(found, number, own), write(sizes, own, read(sizes, own) + 1)

    def add_up(own: Array, carry: Pair) -> Pair:
        starts, total = carry
        return write(starts, own, total), total + read(sizes, own)

    def place(number: Array, carry: Pair) -> Pair:
        order, ends = carry
        own = read(found, number)
        # Reading after the write, not before it, spares XLA a copy of `ends`.
        ends = write(ends, own, read(ends, own) + 1)
        return write(order, read(ends, own) - 1, number), ends

    zero, nothing = jnp.int32(0), jnp.zeros(classes, jnp.int32)
    found, sizes = lax.fori_loop(first, stop, count, (jnp.zeros(room, jnp.int32), nothing))
    starts = lax.fori_loop(zero, jnp.int32(classes), add_up, (nothing, zero))[0]
    return lax.fori_loop(first, stop, place, (jnp.full(room, stop), starts))[0], found
