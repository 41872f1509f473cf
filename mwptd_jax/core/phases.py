"""The two phases of a study: drawing the rows, and choosing those to label."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .covariance import Influences, best_omega
from .draws import Deviations, Draw, Independent
from .estimator import Estimate, Labelled, pseudo_covariance
from .frames import Frame
from .linalg import ratio
from .objective import Objective, Sums
from .rows import Columns, Rows, Values, gather, repeating_last
from .small_sample import MOST_LEVERAGE, hat_values
from .terms import Errors

# --------------------------------------------------------------------------------------------------
# The variance as the sum of two phases: of drawing the rows, and of choosing those to label.
#
# The paper's covariance is that sum for independent rows and independent draws. Here the first
# phase may be a survey, or none at all, and the second may draw fixed numbers within strata.


class Phases(NamedTuple):
    """How the rows came about, and how the labelled ones were chosen among them."""

    frame: Frame = Frame()
    draw: Draw = Independent()

    @property
    def are_the_papers(self) -> bool:
        """Whether the paper's covariance holds as it stands."""
        return type(self.frame) is Frame and not self.draw.fixes_counts


class Parts(NamedTuple):
    """An estimate's covariance, split between the two phases."""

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
    units: Values  # N
    room: int  # the length of an array with an entry for each unit

    @classmethod
    def of(cls, sample: "Sample", slots: Array, weights: Array) -> "TwoPhases":
        return cls(sample.phases, slots, weights, sample.cheap.count, sample.cheap.units)

    @property
    def frame(self) -> Frame:
        return self.phases.frame

    def _deviations(self, values: Array) -> Deviations:
        return self.phases.draw.deviations(values, self.slots, self.weights)

    def labelling(self, values: Array) -> Array:
        """Terms whose squares add up to the variance of the weighted mean, given the rows."""
        centred, _, factor = self._deviations(values)
        excess = self.weights * jnp.maximum(self.weights - 1, 0)
        return centred * jnp.sqrt(excess * factor)[None] / self.units

    def parts(self, influence: Array, control: Array, everywhere: Array | None) -> Parts:
        """Each phase's part of the covariance of the error mean(W(a - b) + b).

        A survey needs the control variate b on every unit too, as `everywhere`.
        """
        labelling = self.labelling(influence - control)
        if not self.frame.correlates_units:
            return Parts(labelling, self._of_independent_rows(influence))
        # Primary units' totals are independent, so their spread holds both phases.
        terms = self._of_every_unit(influence - control, everywhere)
        return Parts(labelling, self._by_design(terms, labelling) - labelling @ labelling.T)

    def _by_design(self, terms: Array, labelling: Array) -> Array:
        """A survey's covariance of both phases, from every unit's term and those of the second."""
        missed = labelling * self.frame.overlooked(self.slots)[None]
        return self.frame.covariance_of_mean(terms) + missed @ labelling.T

    def _of_independent_rows(self, influence: Array) -> Array:
        return self.frame.covariance_from_labels(influence, self.weights, self.units)

    def _of_every_unit(self, residual: Array, everywhere: Array | None) -> Array:
        """Every unit's term of the error, labelled or not, as (d, units)."""
        centred, means, _ = self._deviations(residual)
        terms = jnp.zeros((len(residual), self.room)) + means
        terms += 0 if everywhere is None else everywhere
        return terms.at[:, self.slots].add(self.weights[None] * centred)

    def _are_apart(self) -> bool:
        """Whether a label's term is that of the second phase alone."""
        return self.frame.is_finite or self.phases.draw.fixes_counts

    def observed(self, residual: Array, control: Array, g_weights: Array | float = 1.0) -> Array:
        """The labels' terms of the estimate's error."""
        if self._are_apart():
            return -g_weights * self.labelling(residual)
        return -(self.weights[None] * g_weights * residual + control) / self.units

    def pulls_on_tuning(self, control: Array) -> Array:
        """The predictor in the regression whose slope is a tuned Ω."""
        return ((self.weights - 1) * (self.weights > 0))[None] * self._deviations(control).random

    def errors(
        self,
        influence: Array,
        control: Array | None = None,
        refitted: Array | None = None,
        unlabelled: Array | None = None,
        everywhere: Array | None = None,
        g_weights: Array | float = 1.0,
    ) -> Errors:
        """The error's terms, with any tuned control variate. Other units add `unlabelled`."""
        control = jnp.zeros_like(influence) if control is None else control
        rest = jnp.zeros((len(influence),) * 2) if unlabelled is None else unlabelled
        residual = influence - (control if refitted is None else refitted)
        errors = Errors(
            self.observed(residual, control, g_weights),
            self._of_independent_rows(influence) if self._are_apart() else rest,
        )
        if not self.frame.correlates_units:
            return errors
        terms = self._of_every_unit(influence - control, everywhere)
        independent = jnp.atleast_2d(jnp.cov(terms)) / self.units
        by_design = self._by_design(terms, self.labelling(influence - control))
        return errors._replace(survey=jnp.stack([by_design, independent]))

    def undrawn(self) -> Array:
        """The factor by which a finite population shrinks each label's term."""
        return self.frame.undrawn(self.weights)

    def of_pseudo_rows(self, objective: Objective, labelled: Labelled, found: Influences) -> Array:
        """The covariance that any pseudo-observations add."""
        covariance = pseudo_covariance(objective, labelled, found.theta, found.bread, self.units)
        return covariance * jnp.max(self.undrawn()) ** 2

    def _in_place(self, values: Array) -> Array:
        """The labels' values at their places among all units, with zeros elsewhere."""
        return jnp.zeros((len(values), self.room)).at[:, self.slots].add(values)

    def freedom(self, shares: Array) -> Array:
        """The degrees of freedom that the frame leaves to variances in these shares by label."""
        return self.frame.freedom_of(self._in_place(shares))

    def shown(self, curvature: Array) -> Array:
        """The share of each variance that a fit to a survey's primary units leaves to be seen."""
        return self.frame.shown(self._in_place(curvature))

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
    theta, bread, influence, control, _, weights, _ = result.influences
    params, omega = result.params, jnp.where(result.gold.tied, 0.0, result.omega)
    if labels.phases.draw.fixes_counts and isinstance(tuning, str):
        used = omega.any(axis=0)[:, None] * control.labelled
        retuned = labels.retuned(influence, used, tuning, learned, objective.sums) * omega.any()
        params, omega = params + (retuned - omega) @ control.correction, retuned
    everywhere = None if everywhere is None else omega @ everywhere
    tuned = labels.parts(influence, omega @ control.labelled, everywhere)
    plain = labels.parts(influence, 0 * influence, None)

    # The allowances that `debias` makes, which concern the second phase alone.
    objective, shares = objective.around(labelled.gold, weights), weights / labels.units
    if small_sample:
        leverage = hat_values(objective, labelled.gold, theta, bread, shares)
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
        freedom=jnp.minimum(result.freedom, labels.frame.freedom()),
    )


# --------------------------------------------------------------------------------------------------
# What is known of every unit before any is labelled.


class Predictors(NamedTuple):
    """The cheap columns as an imputation model takes them. Each has one leading entry a row."""

    numbers: Values  # standardised
    components: Values  # principal components of the columns that are too many to take singly
    codes: Values  # the levels of categories that have many
    raw: Values  # all of these before any reduction, for a user's learner; else empty


class Sample(NamedTuple):
    """A Phase I sample."""

    cheap: Rows  # the proxy rows; with no proxies, expensive entries hold placeholders
    features: Values  # (rows, F) the cheap columns that a rule sees
    strata: Values | None = None  # (units,)
    prior: Array | None = None  # (units,) a prior guess of each unit's error
    order: Array | None = None  # (units,) a shuffle that deals units into folds
    predictors: tuple[Predictors, ...] = ()  # a set for each imputation model
    phases: Phases = Phases()
    named: Columns | None = None  # the table's own columns, gold ones too, for a user's function
    cost: Values | None = None  # (units,) of a label; without it, each takes one from the budget
    doubts: Values | None = None  # (rows, guesses) at how uncertain each row's gold values are

    @property
    def has_like_units(self) -> bool:
        """Whether no prior or cost sets a unit's probability apart from that of its stratum."""
        return self.prior is None and self.cost is None

    def unit_features(self) -> Array:
        """Standardised features, as (F, units). A cluster has its rows' means and its size."""
        features = self.features.T
        if self.cheap.grouping is not None:
            sizes = self.cheap.grouping.sizes[None]
            features = jnp.concatenate([self.cheap.collect(features) / sizes, sizes])
        return standardise(features, self.cheap.present)


class Population(NamedTuple):
    """A sample with its gold values. Only those of labelled units are ever read."""

    sample: Sample
    gold: Columns  # only the entries that differ from the cheap rows

    def padded(self, room: int) -> "Population":
        """The population in NumPy arrays of `room` units. Each unit must be one row."""
        sample, cheap = self.sample, self.sample.cheap
        assert cheap.grouping is None and not jax.tree.leaves(sample.phases)
        pad, gold = partial(repeating_last, room=room), self.gold
        if cheap.pattern is None:
            rows, gold = replace(cheap, columns=pad(cheap.columns)), pad(gold)
        else:
            rows = replace(cheap, pattern=pad(cheap.pattern))
        rest = pad(sample._replace(cheap=None))  # type: ignore[arg-type]
        return Population(rest._replace(cheap=replace(rows, size=np.float64(cheap.units))), gold)

    def gold_rows(self, units: Array, source: Array | None = None) -> Rows:
        """The gold rows of some units. `source` maps the sample's rows to those of `gold`."""
        cheap = self.sample.cheap
        if cheap.pattern is not None:
            return Rows(cheap.columns | self.gold, pattern=gather(cheap.pattern, units))
        rows, grouping = cheap.locate(units)
        gold = gather(self.gold, rows if source is None else gather(source, rows))
        return Rows(gather(cheap.columns, rows) | gold, grouping, cheap.largest)


def standardise(features: Array, present: Array) -> Array:
    """Give each row of (F, N) mean 0 and variance 1 over `present`; constant rows become 0."""
    share = present / present.sum()
    shifted = features - features[:, :1]  # a constant row becomes exactly zero
    centred = shifted - (shifted @ share)[:, None]
    return centred * ratio(jnp.float64(1), jnp.sqrt(centred**2 @ share))[:, None]
