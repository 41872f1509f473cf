"""How the table's rows came about: the variance that this brings, and how to draw them again.

A frame is the first of a study's two phases. The second is the draw of the units to label.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.arithmetic import stored
from .draws import bessel, uniform_numbers
from .linalg import ratio
from .rows import Values

SURVEY_WEIGHT = "~survey"  # an entry of every row of a survey, with a mean of one


class Redrawn(NamedTuple):
    """A new table, as units of the old one."""

    units: Array
    frame: "Frame"
    factors: Array | None = None  # on each new unit's survey weight


class Redraw(Protocol):
    """How a simulation makes a new table from the one that stands for the population."""

    def size(self, wanted: int, /) -> int:
        """How many units a new table has, if so many are wanted."""

    def __call__(self, key: Array, size: int, available: Values, /) -> Redrawn:
        """A table of `size` units, from one of `available` units."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frame:
    """The paper's frame, in which units are independent draws from a population.

    Other frames override what differs from it.
    """

    is_finite: ClassVar[bool] = False
    correlates_units: ClassVar[bool] = False  # the variance then needs a term for every unit
    has_few_units: ClassVar[bool] = False  # their number limits the degrees of freedom

    def covariance_of_mean(self, influence: Array) -> Array:
        """The covariance of the mean of a (d, units) influence that is known on every unit."""
        terms = influence / influence.shape[1]
        return terms @ terms.T

    def covariance_from_labels(self, influence: Array, weights: Array, units: int) -> Array:
        """The covariance of an influence's mean, from the labels alone, for uncorrelated units."""
        return (influence * weights[None]) @ influence.T / units**2

    def overlooked(self, slots: Array) -> Array:
        """The share of the error from labelling these units that `covariance_of_mean` misses."""
        return jnp.zeros(len(slots))

    def undrawn(self, weights: Array) -> Array:
        """The factor by which the frame shrinks the term of each label of these weights."""
        return jnp.ones(len(weights))

    def freedom(self) -> Array:
        """The degrees of freedom of a variance to which all units add alike."""
        return jnp.float64(jnp.inf)

    def freedom_of(self, shares: Array) -> Array:
        """The degrees of freedom of variances that lie in these (d, units) shares."""
        return jnp.full(len(shares), jnp.inf)

    def shown(self, curvature: Array) -> Array:
        """The share of each variance that a fit leaves to be seen in its residuals."""
        return jnp.ones(len(curvature))

    def redraw(self, wanted: int) -> Redraw | None:
        """How to draw tables of about `wanted` units; None if the table never changes."""
        return WithReplacement()


class WithReplacement(NamedTuple):
    """Independent units, each of which is any of the table's."""

    def size(self, wanted: int) -> int:
        return wanted

    def __call__(self, key: Array, size: int, available: Values) -> Redrawn:
        return Redrawn(stored((uniform_numbers(key, size) * available).astype(jnp.int32)), Frame())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FinitePopulation(Frame):
    """The rows are the population, so only the choice of labels is random."""

    is_finite: ClassVar[bool] = True

    def covariance_of_mean(self, influence: Array) -> Array:
        return 0 * super().covariance_of_mean(influence)

    def covariance_from_labels(self, influence: Array, weights: Array, units: int) -> Array:
        return 0 * super().covariance_from_labels(influence, weights, units)

    def undrawn(self, weights: Array) -> Array:
        return jnp.sqrt(ratio(jnp.maximum(weights - 1, 0), weights))

    def redraw(self, wanted: int) -> None:
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SurveyFrame(Frame):
    """Primary units, drawn with replacement within strata. Numbers that none has are ignored."""

    of_unit: Values  # (units,) each unit's primary unit
    stratum: Values  # (primary units,) each below the number of primary units

    correlates_units: ClassVar[bool] = True

    @classmethod
    def of_ids(cls, strata: Array, primary: Array) -> Self:
        """The frame of units with these ids of stratum and primary unit, which are any numbers."""
        order = jnp.lexsort([primary, strata])
        new_stratum, new_id = (
            jnp.diff(ids[order], prepend=jnp.nan) != 0 for ids in (strata, primary)
        )
        number, stratum = jnp.cumsum(new_stratum | new_id) - 1, jnp.cumsum(new_stratum) - 1
        zeros = jnp.zeros_like(number)
        return cls(zeros.at[order].set(number), zeros.at[number].set(stratum))

    def _counts(self) -> tuple[Array, Array]:
        """Which primary units exist, and how many each stratum has."""
        exists = jnp.zeros(len(self.stratum)).at[self.of_unit].set(1.0)
        return exists, jax.ops.segment_sum(exists, self.stratum, len(exists))

    def _covariance_of_sum(self, terms: Array) -> Array:
        """The covariance of a sum of terms, from the spread of primary units within strata.

        A stratum's only primary unit is compared with the mean of all, which is conservative.
        """
        exists, counts = self._counts()
        totals = jax.ops.segment_sum(terms.T, self.of_unit, len(exists))
        count = counts[self.stratum, None]
        means = ratio(jax.ops.segment_sum(totals, self.stratum, len(exists))[self.stratum], count)
        means = jnp.where(count > 1, means, totals.sum(axis=0, keepdims=True) / exists.sum())
        deviations = (totals - means) * exists[:, None] * jnp.sqrt(bessel(count))
        return deviations.T @ deviations

    def covariance_of_mean(self, influence: Array) -> Array:
        return self._covariance_of_sum(influence / influence.shape[1])

    def redraw(self, wanted: int) -> "Resurvey":
        return Resurvey.of(self, wanted)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClusteredSurvey(SurveyFrame):
    """A survey whose primary units are groups of rows, and so may be few."""

    has_few_units: ClassVar[bool] = True

    def freedom(self) -> Array:
        exists, counts = self._counts()
        return jnp.maximum(exists.sum() - jnp.sum(counts > 0), 1)

    def freedom_of(self, shares: Array) -> Array:
        """Satterthwaite's degrees of freedom for variances in these (d, units) shares."""
        exists, counts = self._counts()
        own = jax.ops.segment_sum(shares.T, self.of_unit, len(exists))
        sums, squares = (jax.ops.segment_sum(v, self.stratum, len(exists)) for v in (own, own**2))
        count = counts[:, None]
        noise = ratio(squares * count * (count - 2) + sums**2, (count - 1) ** 2)
        noise = jnp.where(count > 1, noise, squares).sum(axis=0)
        # The estimate uses one up, also where each primary unit lies in a stratum of its own.
        fewest = jnp.minimum(ratio(1.0, noise), ratio(1.0, squares.sum(axis=0)) - 1)
        return jnp.minimum(fewest, self.freedom())

    def shown(self, curvature: Array) -> Array:
        return 1 - jnp.diag(self._covariance_of_sum(curvature))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplicatedSurvey(Frame):
    """A survey that is known by its replicate weights, whose estimates are taken to first order."""

    factors: Values  # (replicates, units) on each unit's survey weight
    scales: Values  # (replicates,) of their squared deviations
    rank: Values  # of the factors

    correlates_units: ClassVar[bool] = True
    has_few_units: ClassVar[bool] = True

    @property
    def _loadings(self) -> Array:
        """How each unit's term moves each replicate's scaled estimate."""
        return jnp.sqrt(self.scales)[:, None] * (self.factors - 1)

    def covariance_of_mean(self, influence: Array) -> Array:
        deviations = influence @ self._loadings.T / influence.shape[1]
        return deviations @ deviations.T

    def overlooked(self, slots: Array) -> Array:
        """Replicates show all of it if a unit's squared loadings add up to one, as is usual."""
        return jnp.maximum(1 - jnp.sum(self._loadings[:, slots] ** 2, axis=0), 0)

    def freedom(self) -> Array:
        return jnp.maximum(self.rank - 1.0, 1)

    def freedom_of(self, shares: Array) -> Array:
        """Satterthwaite's degrees of freedom, for residuals about the mean in these shares."""
        loadings = self._loadings

        def of_variance(share: Array) -> Array:
            centred = loadings - (loadings @ share)[:, None]
            moment = (centred * share[None]) @ centred.T
            return ratio(jnp.trace(moment) ** 2, jnp.sum(moment**2))

        return jnp.minimum(lax.map(of_variance, shares), self.freedom())

    def shown(self, curvature: Array) -> Array:
        return 1 - jnp.sum((curvature @ self._loadings.T) ** 2, axis=1)


class Resurvey(NamedTuple):
    """A survey drawn again from the table of one, with the same strata and sizes of primary units.

    Each place for a primary unit takes one of its stratum's, with replacement. Shapes are fixed, so
    a unit of another size is thinned or repeated evenly to fill the place, and its weights make up
    for that. The population is then the weighted table.
    """

    frame: SurveyFrame  # of the new survey
    rank: Values  # (new units,) within its primary unit
    room: Values  # (places,) how many units each takes
    first: Values  # (places,) the first of its stratum's primary units in the table
    choices: Values  # (places,) how many there are
    share: Values  # (places,) those over the stratum's places, for weights that average one
    members: Values  # the table's units, by primary unit
    starts: Values  # where each primary unit begins in `members`, and where the last one ends

    @classmethod
    def of(cls, table: SurveyFrame, units: int) -> "Resurvey":
        """The plan for surveys of about `units` units, with two or more primary units a stratum."""
        by_stratum = np.argsort(table.stratum, kind="stable")
        of_unit = np.argsort(by_stratum)[table.of_unit]
        sizes, counts = np.bincount(of_unit), np.bincount(table.stratum)
        places = np.maximum(np.round(counts * units / len(of_unit)).astype(int), 2)
        stratum = np.repeat(np.arange(len(counts)), places)
        first, choices = (np.cumsum(counts) - counts)[stratum], counts[stratum]
        room = sizes[first + _ranks(places) * choices // places[stratum]]
        return cls(
            type(table)(np.repeat(np.arange(len(room)), room), stratum),
            _ranks(room),
            room,
            first,
            choices,
            choices / places[stratum] * room.sum() / len(of_unit),
            np.argsort(of_unit, kind="stable"),
            np.concatenate([[0], np.cumsum(sizes)]),
        )

    def size(self, wanted: int) -> int:
        return len(self.rank)

    def __call__(self, key: Array, size: int, available: Values) -> Redrawn:
        place, count = self.frame.of_unit, len(self.room)
        choice, offset = uniform_numbers(key, 2 * count).reshape(2, count)
        chosen = self.first + (choice * self.choices).astype(int)
        start, rows = self.starts[chosen], jnp.diff(self.starts)[chosen]
        step = rows / self.room
        within = jnp.minimum(
            ((self.rank + offset[place]) * step[place]).astype(int), rows[place] - 1
        )
        units = self.members[start[place] + within].astype(jnp.int32)
        return Redrawn(units, self.frame, (self.share * step)[place])


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0 to count - 1, for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
