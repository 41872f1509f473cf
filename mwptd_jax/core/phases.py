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
from .estimator import Estimate, Labelled, pseudo_covariance
from .influences import Influences
from .linalg import ratio
from .objective import Objective, Sums
from .rows import Values
from .small_sample import MOST_LEVERAGE, hat_values
from .terms import Errors, divided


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

    def freedom_of(self, shares: Array) -> Array:
        """Satterthwaite's degrees of freedom for variances in these (d, units) shares."""
        exists, counts = self._counts()
        own = jax.ops.segment_sum(shares.T, self.of_unit, len(exists))
        sums, squares = (jax.ops.segment_sum(v, self.stratum, len(exists)) for v in (own, own**2))
        count = counts[:, None]
        noise = ratio(squares * count * (count - 2) + sums**2, (count - 1) ** 2)
        noise = jnp.where(count > 1, noise, squares).sum(axis=0)
        # The estimate uses one up, also where each primary unit lies in a stratum of its own.
        fewest = jnp.minimum(divided(1.0, noise), divided(1.0, squares.sum(axis=0)) - 1)
        return jnp.minimum(fewest, self.freedom())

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

    @property
    def few_units(self) -> PrimaryUnits | None:
        """The primary units, if their number limits the degrees of freedom."""
        return self.primary if self.clustered and not self.finite else None

    def freedom(self) -> Array:
        return jnp.float64(jnp.inf) if self.few_units is None else self.few_units.freedom()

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
        labelling = self.labelling(influence - control)
        if self.phases.finite or self.phases.primary is None:
            return Parts(labelling, self._of_independent_rows(influence))
        # Primary units' totals are independent, so their spread holds both phases.
        terms = self._of_every_unit(influence - control, everywhere)
        return Parts(labelling, self.phases.of_all(terms) - labelling @ labelling.T)

    def _of_independent_rows(self, influence: Array) -> Array:
        moment = (influence * self.weights[None]) @ influence.T / self.units**2
        return 0 * moment if self.phases.finite else moment

    def _of_every_unit(self, residual: Array, everywhere: Array | None) -> Array:
        centred, means, _ = self._within_strata(residual)
        terms = jnp.zeros((len(residual), self.units)) + means
        terms += 0 if everywhere is None else everywhere
        return terms.at[:, self.slots].add(self.weights[None] * centred)

    def _are_apart(self) -> bool:
        """Whether a label's term is that of the second phase alone."""
        return self.phases.finite or self.phases.label_strata is not None

    def observed(self, residual: Array, control: Array, g_weights: Array | float = 1.0) -> Array:
        """The labels' terms of the estimate's error."""
        if self._are_apart():
            return -g_weights * self.labelling(residual)
        return -(self.weights[None] * g_weights * residual + control) / self.units

    def pulls_on_tuning(self, control: Array) -> Array:
        """The predictor in the regression whose slope is a tuned Ω."""
        return ((self.weights - 1) * (self.weights > 0))[None] * self._within_strata(control)[0]

    def errors(
        self,
        influence: Array,
        control: Array | None = None,
        refitted: Array | None = None,
        unlabelled: Array | None = None,
        everywhere: Array | None = None,
        g_weights: Array | float = 1.0,
    ) -> Errors:
        """The terms with a tuned control variate, which adds the covariance `unlabelled`."""
        control = jnp.zeros_like(influence) if control is None else control
        rest = jnp.zeros((len(influence),) * 2) if unlabelled is None else unlabelled
        residual = influence - (control if refitted is None else refitted)
        errors = Errors(
            self.observed(residual, control, g_weights),
            self._of_independent_rows(influence) if self._are_apart() else rest,
        )
        if self.phases.finite or self.phases.primary is None:
            return errors
        terms = self._of_every_unit(influence - control, everywhere)
        independent = jnp.atleast_2d(jnp.cov(terms)) / self.units
        return errors._replace(survey=jnp.stack([self.phases.of_all(terms), independent]))

    def undrawn(self) -> Array:
        """The factor by which a finite population shrinks each label's term."""
        if not self.phases.finite:
            return jnp.ones(len(self.weights))
        return jnp.sqrt(ratio(jnp.maximum(self.weights - 1, 0), self.weights))

    def of_pseudo_rows(self, objective: Objective, labelled: Labelled, found: Influences) -> Array:
        """The covariance that any pseudo-observations add."""
        covariance = pseudo_covariance(objective, labelled, found.theta, found.bread, self.units)
        return covariance * jnp.max(self.undrawn()) ** 2

    def _in_place(self, values: Array) -> Array:
        return jnp.zeros((len(values), self.units)).at[:, self.slots].add(values)

    def freedom(self, shares: Array) -> Array:
        """What a survey leaves to variances that are spread over the labels in these shares."""
        if (primary := self.phases.few_units) is None:
            return jnp.full(len(shares), jnp.inf)
        return primary.freedom_of(self._in_place(shares))

    def shown(self, curvature: Array) -> Array:
        """The share of each variance that a fit to a survey's primary units leaves to be seen."""
        if (primary := self.phases.few_units) is None:
            return jnp.ones(len(curvature))
        return 1 - jnp.diag(primary.covariance(self._in_place(curvature)))

    def retuned(
        self, influence: Array, control: Array, tuning: str, learned: bool, sums: Sums
    ) -> Array:
        """Ω for the differences within strata, as those between strata cause no error."""
        response, predictor = self.labelling(influence), self.labelling(control)
        spread = predictor @ predictor.T
        live = jnp.diag(spread) > 1e-10 * (control**2 @ self.weights**2) / self.units**2
        spread = jnp.where(jnp.outer(live, live), spread, 0.0)
        return best_omega(response @ predictor.T * live[None], spread, tuning, learned, sums)


def two_phase_form(
    objective: Objective,
    labelled: Labelled,
    labels: TwoPhases,
    result: Estimate,
    everywhere: Array | None,
    tuning: str | Array,
    *,
    learned: bool,
    small_sample: bool,
) -> Estimate:
    """The estimate and its covariance, for the phases that `labels` had.

    `everywhere` is every unit's control variate, which a survey needs.
    """
    assert result.influences is not None
    theta, outer, influence, control, _, weights, _ = result.influences
    params, omega = result.params, jnp.where(result.gold.tied, 0.0, result.omega)
    if labels.phases.label_strata is not None and isinstance(tuning, str):
        used = omega.any(axis=0)[:, None] * control.labelled
        retuned = labels.retuned(influence, used, tuning, learned, objective.sums) * omega.any()
        params, omega = params + (retuned - omega) @ control.correction, retuned
    everywhere = None if everywhere is None else omega @ everywhere
    tuned = labels.parts(influence, omega @ control.labelled, everywhere)
    plain = labels.parts(influence, 0 * influence, None)

    # The allowances that `debias` makes, which concern the second phase alone.
    objective, shares = objective.around(labelled.gold, weights), weights / labels.units
    if small_sample:
        leverage = hat_values(objective, labelled.gold, theta, outer, shares)
        widen = 1 / (1 - jnp.clip(leverage, 0, MOST_LEVERAGE))[None]
    else:
        is_kinked = not objective.smooth and objective.curvature is None
        widen = jnp.sqrt(1 + ratio(jnp.float64(learned or is_kinked), result.support))[:, None]
    pseudo = labels.of_pseudo_rows(objective, labelled, result.influences)
    covariances = (Parts(widen * p.labelling, p.rows + pseudo).covariance for p in (tuned, plain))
    return result._replace(
        params=params,
        omega=omega,
        covariance=next(covariances),
        gold_covariance=next(covariances),
        freedom=jnp.minimum(result.freedom, labels.phases.freedom()),
    )


def _bessel(count: Array) -> Array:
    return jnp.where(count > 1, ratio(count, count - 1), 1.0)
