"""How the labelled units are chosen among all units, and the variance that this brings."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..kernels.arithmetic import stored
from .linalg import ratio
from .rows import Values

# --------------------------------------------------------------------------------------------------
# Counter-based random numbers: SplitMix64 (Steele, Lea and Flood 2014).
#
# Each number depends on its key and position alone. That is several times faster on CPU than
# `jax.random`, and a study's draws cannot change with a JAX release or setting.

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
PHASE_ONE, WAVES, BASELINE, FOLD_ORDER, CHOICE, RIVALS = range(6)  # the streams of one replication


def _mix(bits: Array) -> Array:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def derive_key(key: ArrayLike, *path: ArrayLike) -> Array:
    """A key for the stream that whole numbers name below `key` (or below a seed)."""
    bits = jnp.asarray(key).astype(jnp.uint64)
    for step in path:
        bits = _mix(_mix(bits + GOLDEN) ^ jnp.asarray(step).astype(jnp.uint64))
    return bits


def key_bits(key: Array) -> Array:
    """A key as the two words from which `jax.random.wrap_key_data` makes a Threefry key."""
    return jnp.stack([key >> 32, key]).astype(jnp.uint32)


def uniform_numbers(key: Array, count: int) -> Array:
    """`count` independent draws from [0, 1)."""
    bits = _mix(key + jnp.arange(1, count + 1, dtype=jnp.uint64) * GOLDEN)
    one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - 1


# --------------------------------------------------------------------------------------------------
# The variants of `Draw`.

STRIDE = 2**36  # a probability of one, in the whole numbers that keep a running total exact


class Deviations(NamedTuple):
    """Labels' values, split into the part that a draw leaves to chance and the part it fixes."""

    random: Array  # (d, labels)
    fixed: Array  # (d, units), or (d, 1) of zeros
    bessel: Array  # (labels,) the factor on a squared random part, for the means estimated


class Draw:
    """A way to choose the units to label."""

    fixes_counts: ClassVar[bool] = False  # of groups whose differences then cause no error

    def deviations(self, values: Array, slots: Array, weights: Array) -> Deviations:
        """Split the (d, labels) values of the units at `slots`, which have these weights."""
        return Deviations(values, jnp.zeros((len(values), 1)), 1.0 * (weights > 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Independent(Draw):
    """The paper's draw, in which each unit has a coin of its own."""

    def select(self, key: Array, probabilities: Array, unlabelled: Array) -> Array:
        """Which units a wave draws. Each unlabelled one is drawn with its probability."""
        return stored(unlabelled & (uniform_numbers(key, len(probabilities)) < probabilities))


@dataclass(frozen=True)
class Exact(Independent):
    """Exactly as many units as the probabilities sum to, which must be a whole number.

    The units lie end to end in random order, each as long as its probability. Those are drawn
    that hold one of a row of points, which are one apart and start at random. The variance is
    taken to be that of independent draws, which is slightly larger.
    """

    def select(self, key: Array, probabilities: Array, unlabelled: Array) -> Array:
        probabilities = jnp.where(unlabelled, probabilities, 0.0)
        numbers, units = uniform_numbers(key, len(probabilities) + 1), len(probabilities)
        # One array of ranks above places sorts several times faster than keys with values.
        ranks = (numbers[1:] * (2**62 // units)).astype(jnp.int64)
        order = jnp.sort(ranks * units + jnp.arange(units)) % units
        lengths = (jnp.minimum(probabilities, 1) * STRIDE).astype(jnp.int64)[order]
        ends, count = jnp.cumsum(lengths), jnp.round(probabilities.sum()).astype(jnp.int64)
        # Rounding leaves the line a hair short, and the last point must still fall on it.
        room = jnp.minimum(ends[-1] - (count - 1) * STRIDE, STRIDE)
        start = (numbers[0] * room).astype(jnp.int64)
        passed = jnp.minimum((ends - start + STRIDE - 1) // STRIDE, count)
        return jnp.zeros(units, bool).at[order].set(jnp.diff(passed, prepend=0) > 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithinStrata(Draw):
    """A fixed number from each stratum. It describes labels in hand, and no design draws so."""

    strata: Values  # (units,)

    fixes_counts: ClassVar[bool] = True

    def deviations(self, values: Array, slots: Array, weights: Array) -> Deviations:
        own, labelled, units = self.strata[slots], 1.0 * (weights > 0), len(self.strata)
        counts = jax.ops.segment_sum(labelled, own, units)
        sums = jax.ops.segment_sum((values * labelled[None]).T, own, units)
        # A stratum's only label shows no spread, so its distance from zero has to stand in.
        means = jnp.where(counts[:, None] > 1, ratio(sums, counts[:, None]), 0.0).T
        return Deviations(values - means[:, own], means[:, self.strata], bessel(counts[own]))


def bessel(count: Array) -> Array:
    """n / (n - 1), or 1 for a single value."""
    return jnp.where(count > 1, ratio(count, count - 1), 1.0)
