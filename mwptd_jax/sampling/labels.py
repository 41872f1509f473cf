"""The record of a study in progress, with its labelled units in a compact buffer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core.rows import gather
from ..core.weights import inclusion_weight, wave_weight
from ..kernels import append_drawn
from ..kernels.products import stored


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
    slots, labels = append_drawn(record.slots, record.labels, drawn)
    place = jnp.arange(len(slots))
    new = (place >= record.labels) & (place < labels)
    weights = wave_weight(
        jnp.asarray(share), *stored(gather((probabilities, record.survival), slots))
    )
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
    slots, labels = append_drawn(record.slots, record.labels, chosen)
    whole = record._replace(slots=slots, labels=labels)
    return whole, jnp.where(whole.filled & ~record.filled, 1.0, weights)
