"""The nearest-neighbour rule, with a neighbour list that is kept from wave to wave.

Distances never change, so each label is compared with each unit once. A neighbour is one
integer: its squared distance in the high bits and its place in the low bits.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.linalg import ratio
from ..core.rows import gather
from ..core.sample import Sample
from .error_models import Evidence, with_pooled
from .random import derive

PLACE = np.int64(2**24 - 1)  # the low bits; distances keep eight digits
FAR = np.int64(2**63 - 1)
TILE, BATCH = 128, 40  # units and labels compared at a time, so that the work stays in cache


class Neighbours(NamedTuple):
    tiles: Array  # (tiles, F, TILE) standardised features
    nearest: Array  # (tiles, k, TILE)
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
        features = sample.unit_features()
        padded = jnp.pad(features, ((0, 0), (0, -features.shape[1] % TILE)), mode="edge")
        tiles = padded.reshape(len(features), -1, TILE).swapaxes(0, 1)
        # Empty entries differ, so that replacing the farthest replaces only one.
        empty = (FAR - jnp.arange(self.k))[None, :, None]
        nearest = jnp.broadcast_to(empty, (len(tiles), self.k, TILE))
        return Neighbours(tiles, nearest, jnp.arange(capacity), jnp.int32(0))

    def __call__(
        self, memory: Neighbours, sample: Sample, evidence: Evidence
    ) -> tuple[Array, Neighbours]:
        capacity = len(evidence.units)
        labels = jnp.minimum(evidence.labels, capacity)
        slots = _place_new(memory, sample, evidence.units, labels)
        units = evidence.units[slots]
        points = memory.tiles[units // TILE, :, units % TILE].T
        nearest = _merge(memory, jnp.pad(points, ((0, 0), (0, BATCH))), labels)

        # A labelled unit's very nearest neighbour is the first with the same features.
        twin = nearest.min(axis=1).reshape(-1)[units] & PLACE
        counted = evidence.weights[slots] > 0
        parts = jnp.stack([evidence.errors[slots], evidence.differs[slots], counted], axis=1)
        error, differs, count = (
            jax.ops.segment_sum(parts, twin, capacity).at[twin].get(mode="clip").T
        )
        error = jnp.where(count > 0, ratio(error, count), evidence.pooled)
        # The sign carries `differs`, which saves a second lookup.
        table = jnp.append(jnp.where(differs > 0, error, -error), 0.0)

        def average(lists: Array) -> Array:
            def add(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                found = gather(table, jnp.minimum(lists[:, j] & PLACE, capacity))
                return sums[0] + jnp.abs(found), jnp.maximum(sums[1], found)

            zeros = jnp.zeros((len(lists), TILE))
            total, largest = lax.fori_loop(0, self.k, add, (zeros, zeros))
            size = jnp.clip(labels, 1, self.k)
            return with_pooled(total / size, size, largest > 0, evidence.pooled)

        rho = average(nearest).reshape(-1)[: sample.cheap.units]
        rho += self.pooling * (evidence.pooled - rho)
        return rho, Neighbours(memory.tiles, nearest, slots, labels)


def _place_new(memory: Neighbours, sample: Sample, units: Array, labels: Array) -> Array:
    """Order the labels that are new since the last wave by a hash of their features."""
    rows, grouping = sample.cheap.locate(units)
    bits = lax.bitcast_convert_type(sample.features[rows], jnp.uint64)
    digest = derive(bits, jnp.arange(bits.shape[1])[None]).sum(axis=1)
    if grouping is not None:
        digest = jax.ops.segment_sum(digest, grouping.unit, len(units))
    place = jnp.arange(len(units))
    rank = jnp.where(place < labels, 1 + (digest >> 26).astype(int), 2**38 + 1)
    order = jnp.sort(jnp.where(place < memory.seen, 0, rank) << 24 | place) & PLACE
    return jnp.where(place < memory.seen, memory.slots, order)


def _merge(memory: Neighbours, points: Array, labels: Array) -> Array:
    """Bring the labels at places from `memory.seen` on into every unit's list."""

    def update_tile(number: Array, nearest: Array) -> Array:
        tile = memory.tiles[number]

        def add_batch(batch: Array, lists: Array) -> Array:
            start = memory.seen + batch * BATCH
            some = lax.dynamic_slice_in_dim(points, start, BATCH, axis=1)
            place = (start + jnp.arange(BATCH))[:, None]
            squared = _squared_distances(some, tile)
            # The offset keeps round distances, where ties are common, off a rounding edge.
            bits = lax.bitcast_convert_type(squared, jnp.int64) + PLACE // 3
            return _insert(lists, jnp.where(place < labels, bits & ~PLACE | place, FAR))

        batches = (labels - memory.seen + BATCH - 1) // BATCH
        lists = lax.fori_loop(jnp.int32(0), batches, add_batch, nearest[number])
        return lax.dynamic_update_index_in_dim(nearest, lists, number, 0)

    return lax.fori_loop(0, len(memory.tiles), update_tile, memory.nearest)


def _squared_distances(points: Array, tile: Array) -> Array:
    """Between the columns of two arrays. A short sum is fastest written out."""
    if len(tile) > 32:
        return jnp.sum((points[:, :, None] - tile[:, None]) ** 2, axis=0)
    return reduce(jnp.add, [(p[:, None] - t[None]) ** 2 for p, t in zip(points, tile, strict=True)])


def _insert(lists: Array, candidates: Array) -> Array:
    """Swap each unit's farthest neighbour for its best candidate, while any unit gains."""

    def swap(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lists, farthest, best = carry
        lists = jnp.where(lists == farthest[None], jnp.minimum(best, farthest)[None], lists)
        return lists, lists.max(0), jnp.where(candidates > best[None], candidates, FAR).min(0)

    first = (lists, lists.max(0), candidates.min(0))
    return lax.while_loop(lambda carry: jnp.any(carry[2] < carry[1]), swap, first)[0]
