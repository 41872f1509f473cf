"""How a label's weight follows from the waves' probabilities, and which probabilities suit that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.weights import inclusion_weight, multiwave_weights
from ..kernels.compiling import compiled
from .record import Record

paper_weights = compiled()(multiwave_weights)


class Weighting(ABC):
    """A way to weigh labels. Survival is a unit's chance that all waves so far passed it over."""

    folds: ClassVar[int]  # in which a model behind the probabilities has to be cross-fitted

    @abstractmethod
    def of_record(self, record: Record) -> Array:
        """The weight of each slot of a study in progress."""

    @abstractmethod
    def of_waves(
        self, probabilities: np.ndarray, wave: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """Each row's weight, from (N, K) probabilities, its wave (0: never) and the c_k."""

    @abstractmethod
    def wanted(self, score: Array, survival: Array, unlabelled: Array, budget: Array) -> Array:
        """Up to a factor, the next probabilities that give the least variance for scores √ρ."""

    @abstractmethod
    def second_moment(self, probabilities: Array, shares: Array) -> Array:
        """E[W²] of units that have these (K, units) probabilities."""


@dataclass(frozen=True)
class ByWave(Weighting):
    """The paper's weights c_k / (p_k S_k), by the wave that drew a unit."""

    folds: ClassVar[int] = 1  # they use no probability from after a unit's draw

    def of_record(self, record: Record) -> Array:
        return record.wave_weights()

    def of_waves(
        self, probabilities: np.ndarray, wave: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        return paper_weights(probabilities, wave, shares)

    def wanted(self, score: Array, survival: Array, unlabelled: Array, budget: Array) -> Array:
        return score / jnp.sqrt(survival)

    def second_moment(self, probabilities: Array, shares: Array) -> Array:
        passed = jnp.cumprod(1 - probabilities, axis=0)
        survival = jnp.concatenate([jnp.ones_like(passed[:1]), passed[:-1]])
        return shares**2 @ (1 / (probabilities * survival))


@dataclass(frozen=True)
class ByInclusion(Weighting):
    """One over a unit's total chance of being labelled, whichever wave drew it."""

    folds: ClassVar[int] = 4  # more would cost time and hardly move the scores

    def of_record(self, record: Record) -> Array:
        return record.inclusion_weights()

    def of_waves(
        self, probabilities: np.ndarray, wave: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        return np.where(wave > 0, inclusion_weight(np.prod(1 - probabilities, axis=1)), 0.0)

    def wanted(self, score: Array, survival: Array, unlabelled: Array, budget: Array) -> Array:
        """Probabilities that raise each total chance toward a multiple of its score."""
        mask, slope, offset = jnp.asarray(unlabelled, float), score / survival, 1 - 1 / survival

        def probabilities(log_multiple: Array) -> Array:
            return jnp.clip(jnp.exp(log_multiple) * slope + offset, 0, 1)

        def halve(_: int, bracket: Array) -> Array:
            middle = bracket.mean()
            return bracket.at[jnp.int32(probabilities(middle) @ mask > budget)].set(middle)

        return probabilities(lax.fori_loop(0, 20, halve, jnp.array([-25.0, 3.0]))[1])

    def second_moment(self, probabilities: Array, shares: Array) -> Array:
        return inclusion_weight(jnp.prod(1 - probabilities, axis=0))
