"""The variance as the sum of two phases: of drawing the rows, and of choosing those to label.

The paper's covariance is that sum for independent rows and independent draws. Here the first
phase may be a survey, or none at all, and the second may draw fixed numbers within strata.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .covariance import best_omega
from .estimator import Estimate
from .intervals import MOST_LEVERAGE, Terms
from .linalg import ratio
from .objective import Sums
from .rows import Values


class PrimaryUnits(NamedTuple):
    """A survey's primary sampling units. Numbers that no unit has are ignored."""

    of_unit: Values  # (units,)
    stratum: Values  # (primary units,) each below the number of primary units

    def _counts(self) -> tuple[Array, Array]:
        """Which primary units exist, and how many each stratum has."""
        exists = jnp.zeros(len(self.stratum)).at[self.of_unit].set(1.0)
        return exists, jax.ops.segment_sum(exists, self.stratum, len(exists))

    def freedom(self) -> Array:
        exists, counts = self._counts()
        return jnp.maximum(exists.sum() - jnp.sum(counts > 0), 1)

    def covariance(self, terms: Array) -> Array:
        """Of the sum of (d, units) terms, if primary units were drawn with replacement.

        A stratum's only primary unit is compared with the mean of all, which is conservative.
        """
        exists, counts = self._counts()
        totals = jax.ops.segment_sum(terms.T, self.of_unit, len(exists))
        count = counts[self.stratum, None]
        means = ratio(jax.ops.segment_sum(totals, self.stratum, len(exists))[self.stratum], count)
        means = jnp.where(count > 1, means, totals.sum(axis=0, keepdims=True) / exists.sum())
        deviations = (totals - means) * exists[:, None] * jnp.sqrt(_bessel(count))
        return deviations.T @ deviations

    @classmethod
    def of(cls, strata: Array, primary: Array) -> "PrimaryUnits":
        """From each unit's ids, which may be any numbers."""
        order = jnp.lexsort([primary, strata])
        new_stratum, new_id = (
            jnp.diff(ids[order], prepend=jnp.nan) != 0 for ids in (strata, primary)
        )
        number, stratum = jnp.cumsum(new_stratum | new_id) - 1, jnp.cumsum(new_stratum) - 1
        zeros = jnp.zeros_like(number)
        return cls(zeros.at[order].set(number), zeros.at[number].set(stratum))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Phases:
    primary: PrimaryUnits | None = None
    label_strata: Values | None = None  # (units,) within which fixed numbers were labelled
    finite: bool = field(default=False, metadata={"static": True})  # the rows are the population
    clustered: bool = field(default=False, metadata={"static": True})  # few units set the variance

    def freedom(self) -> Array:
        counted = self.primary is not None and self.clustered and not self.finite
        return self.primary.freedom() if counted and self.primary else jnp.float64(jnp.inf)

    def of_all(self, influence: Array) -> Array:
        """The covariance of the mean of an influence that is known on every unit."""
        terms = influence / influence.shape[1]
        if self.finite:
            return 0 * terms @ terms.T
        return terms @ terms.T if self.primary is None else self.primary.covariance(terms)


class Parts(NamedTuple):
    labelling: Array  # (d, labels) terms of the second phase
    rows: Array  # (d, d) the covariance of the first

    @property
    def covariance(self) -> Array:
        return self.labelling @ self.labelling.T + self.rows


class TwoPhases(NamedTuple):
    """Labels of weight W at `slots` among `units`, which came about as `phases` say."""

    phases: Phases
    slots: Array
    weights: Array
    units: int

    def _within_strata(self, values: Array) -> tuple[Array, Array, Array]:
        """Values less their stratum's mean, each unit's stratum's mean, and Bessel's factor."""
        strata, labelled = self.phases.label_strata, 1.0 * (self.weights > 0)
        if strata is None:
            return values, jnp.zeros((len(values), 1)), labelled
        own = strata[self.slots]
        counts = jax.ops.segment_sum(labelled, own, self.units)
        sums = jax.ops.segment_sum((values * labelled[None]).T, own, self.units)
        # A stratum's only label shows no spread, so its distance from zero has to stand in.
        means = jnp.where(counts[:, None] > 1, ratio(sums, counts[:, None]), 0.0).T
        return values - means[:, own], means[:, strata], _bessel(counts[own])

    def labelling(self, values: Array) -> Array:
        """Terms whose squares add up to the variance of the weighted mean, given the rows."""
        centred, _, factor = self._within_strata(values)
        excess = self.weights * jnp.maximum(self.weights - 1, 0)
        return centred * jnp.sqrt(excess * factor)[None] / self.units

    def parts(self, influence: Array, control: Array, everywhere: Array | None) -> Parts:
        """Of the error mean(W(a - b) + b). A survey needs the control b on every unit too."""
        phases, units, residual = self.phases, self.units, influence - control
        labelling = self.labelling(residual)
        if phases.finite:
            return Parts(labelling, jnp.zeros((len(influence),) * 2))
        if phases.primary is None:
            return Parts(labelling, (influence * self.weights[None]) @ influence.T / units**2)
        # Primary units' totals are independent, so their spread holds both phases.
        centred, means, _ = self._within_strata(residual)
        terms = (
            jnp.zeros((len(influence), units)) + means + (0 if everywhere is None else everywhere)
        )
        terms = terms.at[:, self.slots].add(self.weights[None] * centred)
        return Parts(labelling, phases.of_all(terms) - labelling @ labelling.T)

    def retuned(
        self, influence: Array, control: Array, tuning: str, learned: bool, sums: Sums
    ) -> Array:
        """Ω for the differences within strata, as those between strata cause no error."""
        response, predictor = self.labelling(influence), self.labelling(control)
        spread = predictor @ predictor.T
        live = jnp.diag(spread) > 1e-10 * (control**2 @ self.weights**2) / self.units**2
        spread = jnp.where(jnp.outer(live, live), spread, 0.0)
        return best_omega(response @ predictor.T * live[None], spread, tuning, learned, sums)


def restate(
    labels: TwoPhases,
    result: Estimate,
    terms: Terms,
    everywhere: Array | None,
    tuning: str | Array,
    *,
    learned: bool,
    small_sample: bool,
    sums: Sums = (),
) -> tuple[Estimate, Terms]:
    """An estimate and its terms, for the phases that `labels` had. `everywhere` is its control."""
    assert result.expansion is not None
    phases, (_, _, influence, control, refitted, weights) = labels.phases, result.expansion
    params, omega = result.params, jnp.where(result.gold.tied, 0.0, result.omega)
    if phases.label_strata is not None and isinstance(tuning, str):
        used = omega.any(axis=0)[:, None] * control.labelled
        retuned = labels.retuned(influence, used, tuning, learned, sums) * omega.any()
        params, omega = params + (retuned - omega) @ control.correction, retuned
    everywhere = None if everywhere is None else omega @ everywhere
    tuned = labels.parts(influence, omega @ control.labelled, everywhere)
    plain = labels.parts(influence, 0 * influence, None)

    # The allowances that `debias` makes, which concern the second phase alone.
    if small_sample:
        widen = 1 / (1 - jnp.clip(terms.leverage, 0, MOST_LEVERAGE))[None]
    else:
        widen = jnp.sqrt(1 + ratio(jnp.float64(learned | terms.kinked), result.support))[:, None]
    undrawn = jnp.sqrt(ratio(jnp.maximum(weights - 1, 0), weights))
    pseudo = terms.rest_of_labels_only * (jnp.max(undrawn) ** 2 if phases.finite else 1.0)
    covariances = (Parts(widen * p.labelling, p.rows + pseudo).covariance for p in (tuned, plain))
    result = result._replace(
        params=params,
        omega=omega,
        covariance=next(covariances),
        gold_covariance=next(covariances),
        freedom=jnp.minimum(result.freedom, phases.freedom()),
    )
    return result, with_design_freedom(terms, phases)._replace(
        observed=-labels.labelling(influence - omega @ refitted),
        labels_only=-plain.labelling,
        changes=terms.changes * (undrawn[None, None] if phases.finite else 1.0),
        unlabelled=tuned.rows + pseudo,
        rest_of_labels_only=plain.rows + pseudo,
    )


def with_design_freedom(terms: Terms, phases: Phases) -> Terms:
    """With few primary units, not even a proportion's variance follows from its mean."""
    freedom = phases.freedom()
    coarseness = jnp.where(jnp.isinf(freedom), terms.coarseness, 0.0)
    return terms._replace(coarseness=coarseness, freedom=freedom)


def _bessel(count: Array) -> Array:
    return jnp.where(count > 1, ratio(count, count - 1), 1.0)
