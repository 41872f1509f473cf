"""Estimators of ρ(x̃), the expected squared error of the proxy's influence at each unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..core.linalg import ratio
from ..core.phases import Sample
from ..core.rows import gather, sum_by
from ..kernels.arithmetic import stored


class Evidence(NamedTuple):
    """What a rule learns from: the labelled units' errors, with zeros in spare slots."""

    units: Array
    labels: Array  # the number of slots in use
    errors: Array  # (a - b)²
    weights: Array  # of all the labels that a slot stands for
    differs: Array  # the proxy was wrong in a way that the loss sees
    pooled: Array  # the estimate of the mean error over all units
    counts: Array | None = None  # of those labels, if not one

    @property
    def is_informative(self) -> Array:
        """Whether any label has shown an error."""
        return (self.pooled > 0) & self.differs.any()

    def subset(self, is_kept: Array, share: float) -> "Evidence":
        """The evidence of the kept labels alone, which are `share` of all by chance."""
        kept = is_kept & (self.weights > 0)
        order = jnp.argsort(~kept)
        errors, weights, differs = (
            (values * kept)[order] for values in (self.errors, self.weights, self.differs)
        )
        labels = kept.sum(dtype=jnp.int32)
        return Evidence(self.units[order], labels, errors, weights / share, differs, self.pooled)


class RuleKernel(Protocol):
    """A rule as the wave step sees it. `memory` carries work from wave to wave."""

    def start(self, sample: Sample, capacity: int, /) -> object: ...

    def __call__(
        self, memory: Any, sample: Sample, evidence: Evidence, /
    ) -> tuple[Array, object]: ...


def with_pooled(rho: Array, labels: Array | int, any_error: Array, pooled: Array) -> Array:
    """Where no error was seen, count the pooled error as one more observation.

    Otherwise such a region gets the floor probability, and its first error a huge weight.
    """
    return jnp.where(
        any_error & (rho > 1e-12 * pooled), rho, (labels * rho + pooled) / (labels + 1)
    )


@dataclass(frozen=True)
class StratumMeans:
    """The stratified rule: ΣW(a - b)² over each stratum, divided by its number of units."""

    strata: int

    def start(self, sample: Sample, capacity: int) -> Array:
        assert sample.strata is not None
        return sum_by(sample.strata, sample.cheap.present, self.strata)

    def __call__(self, sizes: Array, sample: Sample, evidence: Evidence) -> tuple[Array, Array]:
        assert sample.strata is not None
        counts = evidence.weights > 0 if evidence.counts is None else evidence.counts
        parts = [evidence.weights * evidence.errors, counts, evidence.differs]
        strata = stored(gather(sample.strata, evidence.units))
        total, labels, errors = (sum_by(strata, 1.0 * part, self.strata) for part in parts)
        rho = with_pooled(ratio(total, sizes), labels, errors > 0, evidence.pooled)
        return stored(gather(stored(rho), sample.strata)), sizes


@dataclass(frozen=True)
class RegressedErrors:
    """A user's rule or regressor, as a function with the signature of `Rule.expected_error`."""

    predict: Callable[[Array, Array, Array, Array], Array]
    width: int  # the number of features

    def start(self, sample: Sample, capacity: int) -> Array:
        return sample.unit_features().T

    def __call__(self, features: Array, sample: Sample, evidence: Evidence) -> tuple[Array, Array]:
        errors = ratio(evidence.errors, evidence.pooled)
        rho = self.predict(features, features[evidence.units], errors, evidence.weights)
        # A regression can predict zero or less where errors are merely rare.
        return jnp.maximum(rho, 0.01), features
