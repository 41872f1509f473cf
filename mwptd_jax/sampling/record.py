"""The record of a study in progress, with its labelled units in a compact buffer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..core.rows import gather, sum_by
from ..core.weights import inclusion_weight, wave_weight
from ..kernels import append_drawn
from ..kernels.arithmetic import stored


class Groups(NamedTuple):
    """Units that share their probability in every wave, so that it is worked out once."""

    of_unit: Array  # (N,)
    strata: Array | None  # (groups,)
    unlabelled: Array  # (groups,) how many are

    def without(self, taken: Array) -> "Groups":
        """The groups after a wave has drawn `taken` units of each."""
        return self._replace(unlabelled=self.unlabelled - taken)


class Record(NamedTuple):
    """What the waves so far have drawn, and the chance that they passed each unit over.

    Survival and a wave's probabilities are by group. By default each unit is its own. With
    `counts`, a group's units have equal rows too. A slot then holds a group, and stands for all
    that one wave drew of it.
    """

    survival: Array  # ∏(1 - p_k) over the waves so far
    unlabelled: Array  # (N,)
    slots: Array  # (capacity,) the labelled units, in order of wave
    raw_weights: Array  # (capacity,) c_k / (p_k S_k)
    labels: Array  # how many slots are needed; more than the capacity means overflow
    share: Array  # Σ c_k so far
    groups: Groups | None = None
    counts: Array | None = None  # (capacity,)
    waves: Array | int = 0  # how many have been drawn

    @classmethod
    def of_labels(
        cls, slots: Array, weights: Array, survival: Array, unlabelled: Array
    ) -> "Record":
        """The record of labels in hand, whose spare slots have weight zero."""
        labels = jnp.sum(weights > 0, dtype=jnp.int32)
        return cls(survival, unlabelled, slots, weights, labels, share=jnp.ones(()))

    @property
    def filled(self) -> Array:
        """Which slots hold a label."""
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
        """The group of what each slot holds."""
        if self.groups is None or self.counts is not None:
            return slots
        return stored(gather(self.groups.of_unit, slots))

    def by_unit(self, by_group: Array) -> Array:
        """Give each unit its group's value."""
        return by_group if self.groups is None else gather(by_group, self.groups.of_unit)

    def grouped(self, of_unit: Array, count: int, strata: Array | None) -> "Record":
        """An empty record, with its units in `count` groups."""
        sizes = sum_by(of_unit, self.unlabelled.astype(jnp.int32), count)
        return self._replace(survival=jnp.ones(count), groups=Groups(of_unit, strata, sizes))

    def wave_weights(self) -> Array:
        """The paper's weights, with the c_k so far rescaled to sum to one."""
        return self.raw_weights / self.share

    def inclusion_weights(self) -> Array:
        """One over each slot's total chance of being labelled; zero in a spare slot."""
        survival = self.survival[self.group_of(self.units)]
        return jnp.where(self.filled, inclusion_weight(survival), 0.0)


def empty_record(units: int, capacity: int) -> Record:
    slots, weights = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity)
    count, share = jnp.int32(0), jnp.float64(0)
    return Record(jnp.ones(units), jnp.ones(units, bool), slots, weights, count, share, waves=count)


def add_wave(record: Record, drawn: Array, probabilities: Array, share: ArrayLike) -> Record:
    """The record after a wave that drew `drawn` and has weight c_k = `share`."""
    enter = _with_a_slot_each if record.counts is None else _with_a_slot_a_group
    entered, group = enter(record, drawn)
    chances = stored(gather((probabilities, record.survival), group))
    weights = wave_weight(jnp.asarray(share), *chances)
    return entered._replace(
        survival=record.survival * (1 - probabilities),
        unlabelled=record.unlabelled & ~drawn,
        raw_weights=jnp.where(entered.filled & ~record.filled, weights, record.raw_weights),
        share=record.share + share,
        waves=record.waves + 1,
    )


def _appended(record: Record, drawn: Array) -> Record:
    slots, labels = append_drawn(record.slots, record.labels, drawn)
    return record._replace(slots=slots, labels=labels)


def _with_a_slot_each(record: Record, drawn: Array) -> tuple[Record, Array]:
    """The record with the drawn units listed, and the group of each slot."""
    entered = _appended(record, drawn)
    group = entered.group_of(entered.slots)
    if record.groups is None:
        return entered, group
    is_new = (entered.filled & ~record.filled).astype(jnp.int32)
    taken = sum_by(group, is_new, len(record.survival))
    return entered._replace(groups=record.groups.without(taken)), group


def _with_a_slot_a_group(record: Record, drawn: Array) -> tuple[Record, Array]:
    """The record with the drawn units counted by group, and the group of each slot."""
    assert record.groups is not None and record.counts is not None
    taken = sum_by(record.groups.of_unit, drawn.astype(jnp.int32), len(record.survival))
    entered = _appended(record, taken > 0)
    counts = jnp.where(entered.filled & ~record.filled, gather(taken, entered.slots), record.counts)
    return entered._replace(groups=record.groups.without(taken), counts=counts), entered.slots


def with_chosen(record: Record, weights: Array, chosen: Array) -> tuple[Record, Array]:
    """The record and its weights with units that were labelled by choice, which weigh 1."""
    whole = _appended(record, chosen)
    return whole, jnp.where(whole.filled & ~record.filled, 1.0, weights)
