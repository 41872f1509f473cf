"""The terms that the imputation models regress on."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.sample import Predictors

CLIP = 4.0  # standard deviations; beyond them only the linear terms extrapolate
MOST_WITH_ALL_PRODUCTS = 8  # columns; their products grow as the square, and labels are few


class Group(IntEnum):
    """Terms whose coefficients have one prior."""

    CONSTANT = 0
    PROXY = 1
    LINEAR = 2
    SIZE = 3  # absolute values
    PRODUCT = 4
    COMPONENT = 5  # principal components of an embedding
    COMPONENT_BY_PROXY = 6  # where in the embedding the proxy can be believed


class Regressors(NamedTuple):
    """The regressors of some rows, which lie along the last axis."""

    dense: Array  # (terms, rows); the second is the first proxy
    codes: Array  # (categories, rows), of those with too many levels for indicators


@dataclass(frozen=True)
class RegressorBasis:
    """How `Predictors` become terms."""

    distinct: tuple[int, ...]  # each numeric column's number of values, counted up to four
    proxies: int  # how many of the first columns are the proxy or transforms of it
    components: int = 0
    levels: tuple[int, ...] = ()

    def _sized(self) -> list[int]:
        # With three values, a column and its square already say everything.
        return [column for column, count in enumerate(self.distinct) if count > 3]

    def _pairs(self) -> list[tuple[int, int]]:
        """All products of the first few columns, and all squares."""
        count = len(self.distinct)
        few = count if count <= MOST_WITH_ALL_PRODUCTS else MOST_WITH_ALL_PRODUCTS // 2
        products = [(i, j) for j in range(few) for i in range(j)]
        return products + [(i, i) for i in range(count) if self.distinct[i] > 2]

    @property
    def groups(self) -> np.ndarray:
        """Each term's group."""
        linear = len(self.distinct) - self.proxies
        curved = len(self._sized()), len(self._pairs())
        return np.repeat(list(Group), [1, self.proxies, linear, *curved, *[self.components] * 2])

    def terms(self, predictors: Predictors) -> Regressors:
        columns, components = predictors.numbers.T, predictors.components.T
        clipped = jnp.clip(columns, -CLIP, CLIP)
        left, right = np.array(self._pairs(), int).reshape(-1, 2).T
        parts = [
            jnp.ones_like(columns[:1]),
            columns,
            jnp.abs(clipped[np.array(self._sized(), int)]),
            clipped[left] * clipped[right] / 2,
            components,
            components * clipped[:1],
        ]
        return Regressors(jnp.concatenate(parts), predictors.codes.T)
