"""The nearest-neighbour rule, with a neighbour list that is kept from wave to wave."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.draws import derive_key
from ..core.linalg import ratio
from ..core.phases import Sample
from ..core.rows import gather
from ..kernels import nearest_labels, tiling_order
from ..kernels.arithmetic import stored
from ..kernels.dense import NO_NEIGHBOUR, TILE, place_of
from .error_models import Evidence, with_pooled


class Neighbours(NamedTuple):
    """Every unit's list of its nearest labels, which one wave hands to the next."""

    tiles: Array  # (tiles, F, TILE) standardised features
    position: Array  # (N,) of each unit in the tiles
    nearest: Array  # (tiles, k, TILE) sorted keys
    slots: Array  # the buffer slot at each place
    seen: Array  # how many labels the lists cover


@dataclass(frozen=True)
class NeighbourMeans:
    """The plain mean of the errors of the k nearest labelled units.

    Row order never breaks a tie. Labelled units with equal features share their mean error,
    and distinct points at equal distance are ranked by a hash of their values.
    """

    k: int
    pooling: float = 0.0

    def start(self, sample: Sample, capacity: int) -> Neighbours:
        features = lax.stop_gradient(sample.unit_features())  # who is nearest has no slope
        order = tiling_order(features)
        units = jnp.arange(len(order), dtype=order.dtype)
        position = units.at[order].set(units, mode="promise_in_bounds", unique_indices=True)
        padded = stored(jnp.pad(order, (0, -len(order) % TILE), mode="edge"))
        tiles = gather(stored(features).T, padded).reshape(-1, TILE, len(features)).swapaxes(1, 2)
        nearest = jnp.full((len(tiles), self.k, TILE), NO_NEIGHBOUR)
        return Neighbours(tiles, position, nearest, jnp.arange(capacity), jnp.int32(0))

    def __call__(
        self, memory: Neighbours, sample: Sample, evidence: Evidence
    ) -> tuple[Array, Neighbours]:
        capacity = len(evidence.units)
        labels = jnp.minimum(evidence.labels, capacity)
        slots = _place_new(memory, sample, evidence.units, labels)
        units = memory.position[evidence.units[slots]]
        points = memory.tiles[units // TILE, :, units % TILE].T
        nearest = nearest_labels(memory.tiles, memory.nearest, points, memory.seen, labels)

        # A labelled unit's very nearest neighbour is the first with the same features.
        twin = place_of(nearest[units // TILE, 0, units % TILE])
        counted = evidence.weights[slots] > 0
        parts = jnp.stack([evidence.errors[slots], evidence.differs[slots], counted], axis=1)
        error, differs, count = (
            jax.ops.segment_sum(parts, twin, capacity).at[twin].get(mode="clip").T
        )
        error = jnp.where(count > 0, ratio(error, count), evidence.pooled)
        # The sign carries `differs`, which saves a second lookup.
        table = jnp.append(jnp.where(differs > 0, error, -error), 0.0)

        found = gather(stored(table), jnp.minimum(place_of(nearest), capacity).reshape(-1))
        total, largest = _size_and_largest(found.reshape(nearest.shape))
        size = jnp.clip(labels, 1, self.k)
        rho = with_pooled(total / size, size, largest > 0, evidence.pooled)
        rho = gather(stored(rho).reshape(-1), memory.position)
        rho += self.pooling * (evidence.pooled - rho)
        return rho, memory._replace(nearest=nearest, slots=slots, seen=labels)


def _size_and_largest(values: Array) -> tuple[Array, Array]:
    """Σ|values| and their maximum over the second axis, in one pass."""
    return lax.reduce(
        (jnp.abs(values), values),
        (0.0, -jnp.inf),
        lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])),
        [1],
    )


def _place_new(memory: Neighbours, sample: Sample, units: Array, labels: Array) -> Array:
    """Order the labels that are new since the last wave by a hash of their features."""
    rows, grouping = sample.cheap.locate(units)
    bits = lax.bitcast_convert_type(sample.features[rows], jnp.uint64)
    digest = derive_key(bits, jnp.arange(bits.shape[1])[None]).sum(axis=1)
    if grouping is not None:
        digest = jax.ops.segment_sum(digest, grouping.unit, len(units))
    place = jnp.arange(len(units))
    rank = jnp.where(place < labels, 1 + (digest >> 26).astype(int), 2**38 + 1)
    order = jnp.sort(jnp.where(place < memory.seen, 0, rank) << 24 | place) % 2**24
    return jnp.where(place < memory.seen, memory.slots, order)
