"""The record of a study in progress, with its labelled units in a compact buffer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core.rows import gather, sum_by
from ..core.weights import inclusion_weight, wave_weight
from ..kernels import append_drawn
from ..kernels.products import stored


class Groups(NamedTuple):
    """Units that share their probability in every wave, so that it is worked out once."""

    of_unit: Array  # (N,)
    strata: Array | None  # (groups,)
    unlabelled: Array  # (groups,) how many are


class Record(NamedTuple):
    """Survival and a wave's probabilities are by group. By default each unit is its own.

    With `counts`, a group's units have equal rows too. A slot then holds a group, and stands for
    all that one wave drew of it.
    """

    survival: Array  # ∏(1 - p_k) over the waves so far
    unlabelled: Array  # (N,)
    slots: Array  # (capacity,) the labelled units, in order of wave
    raw_weights: Array  # (capacity,) c_k / (p_k S_k)
    labels: Array  # how many slots are needed; more than the capacity means overflow
    share: Array  # Σ c_k so far
    groups: Groups | None = None
    counts: Array | None = None  # (capacity,)

    @property
    def filled(self) -> Array:
        return jnp.arange(len(self.slots)) < self.labels

    @property
    def units(self) -> Array:
        """The slots, with spare ones repeating a labelled unit so that the loss is finite."""
        return jnp.where(self.filled, self.slots, self.slots[0])

    @property
    def open(self) -> Array:
        """How many units of each group can still be drawn."""
        return self.unlabelled if self.groups is None else self.groups.unlabelled

    def group_of(self, slots: Array) -> Array:
        if self.groups is None or self.counts is not None:
            return slots
        return stored(gather(self.groups.of_unit, slots))

    def by_unit(self, by_group: Array) -> Array:
        return by_group if self.groups is None else gather(by_group, self.groups.of_unit)

    def grouped(self, of_unit: Array, count: int, strata: Array | None) -> "Record":
        """An empty record, with its units in `count` groups."""
        sizes = sum_by(of_unit, self.unlabelled.astype(jnp.int32), count)
        return self._replace(survival=jnp.ones(count), groups=Groups(of_unit, strata, sizes))

    def wave_weights(self) -> Array:
        """The paper's weights, with the c_k so far rescaled to sum to one."""
        return self.raw_weights / self.share

    def inclusion_weights(self) -> Array:
        survival = self.survival[self.group_of(self.units)]
        return jnp.where(self.filled, inclusion_weight(survival), 0.0)


def empty_record(units: int, capacity: int) -> Record:
    slots, weights = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity)
    count, share = jnp.int32(0), jnp.float64(0)
    return Record(jnp.ones(units), jnp.ones(units, bool), slots, weights, count, share)


def add_wave(record: Record, drawn: Array, probabilities: Array, share: ArrayLike) -> Record:
    """The record after a wave that drew `drawn` and has weight c_k = `share`."""
    groups, counts, taken = record.groups, record.counts, None
    if groups is not None and counts is not None:
        taken = sum_by(groups.of_unit, drawn.astype(jnp.int32), len(probabilities))
    slots, labels = append_drawn(record.slots, record.labels, drawn if taken is None else taken > 0)
    place, group = jnp.arange(len(slots)), record.group_of(slots)
    new = (place >= record.labels) & (place < labels)
    if counts is not None and taken is not None:
        counts = jnp.where(new, gather(taken, group), counts)
    if groups is not None:
        if taken is None:
            taken = sum_by(group, new.astype(jnp.int32), len(probabilities))
        groups = groups._replace(unlabelled=groups.unlabelled - taken)
    weights = wave_weight(
        jnp.asarray(share), *stored(gather((probabilities, record.survival), group))
    )
    return Record(
        survival=record.survival * (1 - probabilities),
        unlabelled=record.unlabelled & ~drawn,
        slots=slots,
        raw_weights=jnp.where(new, weights, record.raw_weights),
        labels=labels,
        share=record.share + share,
        groups=groups,
        counts=counts,
    )


def with_chosen(record: Record, weights: Array, chosen: Array) -> tuple[Record, Array]:
    """The record and its weights with units that were labelled by choice, which weigh 1."""
    slots, labels = append_drawn(record.slots, record.labels, chosen)
    whole = record._replace(slots=slots, labels=labels)
    return whole, jnp.where(whole.filled & ~record.filled, 1.0, weights)
