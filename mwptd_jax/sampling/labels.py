"""The record of a study in progress, with its labelled units in a compact buffer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..core.weights import inclusion_weight, wave_weight

WORD = 32


class Record(NamedTuple):
    survival: Array  # (N,) ∏(1 - p_k) over the waves so far
    unlabelled: Array  # (N,)
    slots: Array  # (capacity,) the labelled units, in order of wave
    raw_weights: Array  # (capacity,) c_k / (p_k S_k)
    labels: Array  # how many were drawn; more than the capacity means overflow
    share: Array  # Σ c_k so far

    @property
    def filled(self) -> Array:
        return jnp.arange(len(self.slots)) < self.labels

    @property
    def units(self) -> Array:
        """The slots, with spare ones repeating a labelled unit so that the loss is finite."""
        return jnp.where(self.filled, self.slots, self.slots[0])

    def wave_weights(self) -> Array:
        """The paper's weights, with the c_k so far rescaled to sum to one."""
        return self.raw_weights / self.share

    def inclusion_weights(self) -> Array:
        return jnp.where(self.filled, inclusion_weight(self.survival[self.units]), 0.0)


def empty_record(units: int, capacity: int) -> Record:
    slots, weights = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity)
    count, share = jnp.int32(0), jnp.float64(0)
    return Record(jnp.ones(units), jnp.ones(units, bool), slots, weights, count, share)


def add_wave(record: Record, drawn: Array, probabilities: Array, share: ArrayLike) -> Record:
    """The record after a wave that drew `drawn` and has weight c_k = `share`."""
    slots, labels = _append(record.slots, record.labels, drawn)
    place = jnp.arange(len(slots))
    new = (place >= record.labels) & (place < labels)
    weights = wave_weight(jnp.asarray(share), probabilities[slots], record.survival[slots])
    return Record(
        survival=record.survival * (1 - probabilities),
        unlabelled=record.unlabelled & ~drawn,
        slots=slots,
        raw_weights=jnp.where(new, weights, record.raw_weights),
        labels=labels,
        share=record.share + share,
    )


def with_chosen(record: Record, weights: Array, chosen: Array) -> tuple[Record, Array]:
    """The record and its weights with units that were labelled by choice, which weigh 1."""
    slots, labels = _append(record.slots, record.labels, chosen)
    whole = record._replace(slots=slots, labels=labels)
    return whole, jnp.where(whole.filled & ~record.filled, 1.0, weights)


def _append(slots: Array, used: Array, drawn: Array) -> tuple[Array, Array]:
    """Write the positions of `drawn` after the used slots.

    Peeling bits off packed words is ten times faster on CPU than `jnp.nonzero`.
    """

    def pack(bits: Array) -> Array:
        shifts = jnp.arange(bits.shape[1], dtype=jnp.uint32)[None]
        return jnp.sum(bits.astype(jnp.uint32) << shifts, axis=1, dtype=jnp.uint32)

    whole = len(drawn) - len(drawn) % WORD
    words = jnp.concatenate([pack(drawn[:whole].reshape(-1, WORD)), pack(drawn[None, whole:])])
    counts = lax.population_count(words).astype(jnp.int32)
    ends = used + jnp.cumsum(counts, dtype=jnp.int32)

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slots, words = carry
        left = lax.population_count(words).astype(jnp.int32)
        lowest = lax.population_count(~words & (words - 1)).astype(jnp.int32)
        place = jnp.where(left > 0, ends - left, len(slots))
        unit = WORD * jnp.arange(len(words), dtype=jnp.int32) + lowest
        return slots.at[place].set(unit, mode="drop"), words & (words - 1)

    return lax.while_loop(lambda c: c[1].max() > 0, peel, (slots, words))[0], ends[-1]
