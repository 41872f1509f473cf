"""Columns of equal length, optionally grouped into sampling units."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arithmetic import stored

Tree = TypeVar("Tree")
Values = Any  # a JAX or a NumPy array, in code that serves both
Columns = dict[str, Values]
MOST_COMPARED = 16  # groups; up to so many, a masked sum for each is faster than a scatter


class Grouping(NamedTuple):
    """Clusters of adjacent rows. Padding rows belong to unit `len(sizes)`."""

    unit: Array  # (rows,)
    sizes: Array  # (units,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Arrays with one leading entry a row. By default each row is its own unit.

    With `grouping`, a unit is several rows. With `pattern`, the rows are the few distinct ones
    of discrete data and each unit names its own; only smooth losses may be used that way.
    With `counts` too, each unit stands for so many equal ones, in every sum over units.
    With `size`, only so many units are real, and the others repeat one of them. Tables of nearby
    sizes then have one shape, and share compiled code.
    """

    columns: Columns
    grouping: Grouping | None = None
    largest: int = field(default=1, metadata={"static": True})  # rows in the largest unit
    pattern: Values | None = None  # (units,)
    counts: Values | None = None  # (units,)
    size: Values | None = None

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.columns)[0])

    @property
    def units(self) -> int:
        if self.pattern is not None:
            return len(self.pattern)
        return self.length if self.grouping is None else len(self.grouping.sizes)

    @property
    def count(self) -> Values:
        """N, the number of real units. It may be traced, whereas `units` is a shape."""
        return self.units if self.size is None else self.size

    @property
    def present(self) -> Array:
        """1 for each real unit, and 0 for the others."""
        return jnp.ones(self.units) if self.size is None else 1.0 * self.is_present

    @property
    def is_present(self) -> Array:
        return jnp.arange(self.units, dtype=jnp.int32) < self.count

    def masked(self, per_unit: Array) -> Array:
        """Values by unit, along the last axis, with zeros for those that are not real."""
        if self.size is None:
            return per_unit
        return jnp.where(jnp.broadcast_to(self.is_present, per_unit.shape), per_unit, 0)

    def mean(self, per_unit: Array) -> Array:
        """The mean over the real units, which lie along the last axis. It keeps that axis."""
        return self.masked(per_unit).sum(axis=-1, keepdims=True) / self.count

    def counted(self, per_unit: Array) -> Array:
        """Values by unit, along the last axis, times the number of units that each stands for."""
        if self.counts is None:
            return per_unit
        return per_unit * jnp.broadcast_to(self.counts, per_unit.shape)

    def spread(self, per_unit: Array) -> Array:
        """Give each row its unit's value, or with `pattern` its units' sum. Padding rows get 0."""
        if self.pattern is not None:
            return sum_by(self.pattern, self.counted(per_unit), self.length)
        if self.grouping is None:
            return per_unit
        return per_unit.at[self.grouping.unit].get(mode="fill", fill_value=0)

    def collect(self, per_row: Array) -> Array:
        """Sum over each unit's rows, which lie along the last axis."""
        if self.pattern is not None:
            return gather(stored(per_row).T, self.pattern).T
        if self.grouping is None:
            return per_row
        return jax.ops.segment_sum(per_row.T, self.grouping.unit, self.units).T

    def locate(self, units: Array, length: int | None = None) -> tuple[Array, Grouping | None]:
        """The row numbers of some units, padded to `length`, and their new grouping.

        The default length suffices for distinct units. Later ones are cut off beyond it.
        """
        if self.grouping is None:
            return units, None
        length = length or min(len(units) * self.largest, self.length)
        starts = jnp.cumsum(self.grouping.sizes) - self.grouping.sizes
        sizes = self.grouping.sizes[units]
        ends, place = jnp.cumsum(sizes), jnp.arange(length)
        unit = jnp.cumsum(jnp.zeros(length, int).at[ends].add(1, mode="drop"))
        first = (starts[units] - ends + sizes).at[unit].get(mode="clip")
        rows = jnp.where(unit < len(units), first + place, starts[units[0]])
        return rows, Grouping(unit, sizes)

    def take(self, units: Array, length: int | None = None) -> "Rows":
        """The rows of some units."""
        if self.pattern is not None:
            return Rows(self.columns, pattern=gather(self.pattern, units))
        rows, grouping = self.locate(units, length)
        return Rows(gather(self.columns, rows), grouping, self.largest)


def gather(arrays: Tree, index: Array) -> Tree:
    """Index every array of a pytree along its first axis. The index must be in range."""
    return jax.tree.map(
        lambda a: (
            jnp.asarray(a).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        arrays,
    )


def repeating_last(arrays: Tree, room: int) -> Tree:
    """A pytree's arrays, in NumPy or JAX, with their last rows repeated up to `room` rows."""

    def pad(values: Values) -> Values:
        if len(values) == room:
            return values
        xp = values.__array_namespace__()
        return xp.concatenate([values, xp.repeat(values[-1:], room - len(values), axis=0)])

    return jax.tree.map(pad, arrays)


def sum_by(index: Array, values: Array, count: int) -> Array:
    """The sum of the values at each of `count` indices. The index must be in range."""
    if count <= MOST_COMPARED:
        is_own = index[None] == jnp.arange(count, dtype=index.dtype)[:, None]
        return stored(jnp.where(is_own, stored(values)[None], 0).sum(axis=1, dtype=values.dtype))
    cells = jnp.zeros(count, values.dtype).at[index]
    return cells.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def block_sum(
    summand: Callable[[Columns, Array], Tree], columns: Columns, weights: Array, block: int
) -> Tree:
    """Add `summand(columns, weights)` over blocks of rows, which bounds the memory used."""
    length = len(weights)
    if length <= block:
        return summand(columns, weights)
    count = -(-length // block)
    block = -(-length // count)

    def part(number: Array) -> Tree:
        start = jnp.minimum(number * block, length - block)
        some, weight = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, start, block), (columns, weights)
        )
        # The last block overlaps the one before it.
        return summand(some, jnp.where(start + jnp.arange(block) >= number * block, weight, 0.0))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.int64(0)))
    return lax.fori_loop(0, count, lambda i, total: jax.tree.map(jnp.add, total, part(i)), zero)
