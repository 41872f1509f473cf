"""List the drawn units by peeling bits off packed words, which skips most of the others."""

import jax.numpy as jnp
from jax import Array, lax

from .loops import read, write

WORD = 32  # bits


def append_drawn(slots: Array, used: Array, drawn: Array) -> tuple[Array, Array]:
    bits = jnp.pad(drawn, (0, -len(drawn) % WORD)).reshape(-1, WORD).astype(jnp.uint32)
    words = jnp.sum(bits << jnp.arange(WORD, dtype=jnp.uint32)[None], axis=1, dtype=jnp.uint32)
    slots, used = _append_bits(jnp.pad(slots, (0, 1)), used, words)  # overflow goes to the last
    return slots[:-1], used


def _append_bits(slots: Array, used: Array, words: Array) -> tuple[Array, Array]:
    def append_word(number: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        def peel(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slots, used, word = carry
            lowest = lax.population_count(~word & (word - 1)).astype(jnp.int32)
            unit = (WORD * number + lowest).astype(slots.dtype)
            return write(slots, used, unit), used + 1, word & (word - 1)

        return lax.while_loop(lambda carry: carry[2] != 0, peel, (*listed, read(words, number)))[:2]

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(words)), append_word, (slots, used))
