"""Signs that an interval may not hold. Fits warn of them, and no study stops while one shows."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arithmetic import stored
from .estimator import ROUNDING, Estimate, Labelled, rounding
from .linalg import ratio
from .objective import Objective
from .rows import Rows, Values
from .solution import Status
from .terms import Terms

RELIABLE_LABELS = 30  # effective labels; with fewer, no large-sample interval is trusted
RARE_BELOW = 5  # units behind a parameter, as in the rule for a normal approximation
LEAST_SUPPORT = 2  # the number of equal terms that a variance is, in effect, a sum of
LEAST_FREEDOM = 1.5  # one degree of freedom is too few, and two will do
LEAST_STOOD_FOR = 1 / 3  # of the unlabelled rows behind a parameter, by the drawn labels' weights
UNITS_FOR_SKEWNESS = 10  # times its square; Cochran's rule for Wald's interval has 25
Z95 = 1.959963984540054


class Weaknesses(NamedTuple):
    """The reasons to doubt a fit's intervals. Each field marks the parameters that it concerns."""

    few_labels: Values
    rare_values: Values  # of some indicator; a sandwich error is then far too small
    few_carriers: Values  # few units could move the parameter
    few_deciders: Values  # few units did, as with an outlier
    skewed: Values  # too few units to have met the outcome's long tail
    far_in_tail: Values  # a quantile with few labels beyond it
    few_primary_units: Values
    tied: Values
    at_bound: Values  # that the solver was given
    out_of_range: Values  # that the parameter has by nature
    not_quadratic: Values  # the loss's curvature changes e-fold within a standard error
    not_linear: Values  # the control variate moved the fit beyond where its expansion holds
    unrepresented: Values  # callers fill it in, with the function of this name

    @classmethod
    def of(
        cls, objective: Objective, labelled: Labelled, result: Estimate, terms: Terms
    ) -> "Weaknesses":
        every = jnp.ones(objective.size, bool)
        effective = ratio((terms.masses @ terms.counts) ** 2, terms.masses**2 @ terms.counts)
        # A proportion's interval holds however few its labels, events or proxy's errors are.
        is_share = terms.yes_or_no & (terms.limits[1] == 1)
        is_random = terms.variance_shares().any(axis=1)  # else a finite population's is exact
        is_rare = _rarest(labelled.gold, labelled.weights) < RARE_BELOW
        carriers = terms.carriers()
        for_skewness = jnp.minimum(UNITS_FOR_SKEWNESS * _squared_skewness(terms), RELIABLE_LABELS)
        low, high = terms.limits if objective.bounds is None else (-jnp.inf, jnp.inf)
        return cls(
            few_labels=is_random & (effective < reliable_labels(objective.size)),
            rare_values=is_random & is_rare & ~(is_share & (objective.size == 1)),
            few_carriers=(carriers < RARE_BELOW - 1e-6) & ~is_share,
            few_deciders=is_random & few_decide(result) & ~terms.yes_or_no,
            skewed=(carriers < for_skewness) & ~terms.yes_or_no & ~terms.kinked,
            far_in_tail=every & (_labels_in_tail(objective, result, terms) < RARE_BELOW),
            few_primary_units=terms.design_freedom < LEAST_FREEDOM,
            tied=every & result.gold.tied,
            at_bound=_is_near_bound(objective, result),
            out_of_range=(result.params < low - ROUNDING) | (result.params > high + ROUNDING),
            not_quadratic=terms.curvature_slope**2 * jnp.diag(result.covariance) > 1,
            not_linear=_is_not_linear(objective, labelled, result, terms.shares),
            unrepresented=~every,
        )

    def any(self) -> Values:
        """Which parameters have any weakness."""
        return reduce(lambda one, other: one | other, self)


def reliable_labels(parameters: int) -> int:
    """The effective number of labels from which an interval can be trusted."""
    return max(RELIABLE_LABELS, 3 * parameters)


def few_decide(result: Estimate) -> Values:
    """Which variances are, in effect, one or two terms."""
    return (result.support > 0) & (result.support < LEAST_SUPPORT)


def without_variation(result: Estimate, terms: Terms) -> tuple[Values, Values]:
    """Which parameters' labels all agree, and which of those no other gold value would move."""
    lost = rounding(result.gold.params, result.gold_covariance, result.gold.inverse)
    constant = result.gold_covariance.diagonal() <= lost**2
    return constant, constant & ~(abs(terms.changes).max(axis=(0, 2)) > lost)


def has_interval(result: Estimate, terms: Terms) -> Array:
    """Whether a fit has calibrated intervals. Labels that all agree do, if others were possible."""
    rescued = (result.status == Status.ZERO_VARIANCE) & ~without_variation(result, terms)[1].any()
    return rescued | (result.status == Status.OK)


def rarest_of(rows: Rows, weights: Values) -> dict[str, Values]:
    """For each entry, how many labels have the rarest value of any indicator among its columns.

    A value that none has does not count. Labels of weight 1 may have been picked for their value,
    so they count only by the share of its rows that they make up.
    """
    xp = weights.__array_namespace__()
    kinds = 1.0 * (weights > 0), 1.0 * (weights == 1), weights
    tallies = [rows.spread(each) for each in kinds]  # apart: XLA hands a matrix to other threads

    def rarest(values: Values) -> Values:
        columns = values.reshape(len(values), values[0].size)
        having = xp.concatenate([1.0 * (columns == value) for value in (0, 1)], axis=1)
        labels, alone, weight = ((tally @ having).reshape(2, -1) for tally in tallies)
        is_indicator = (labels.sum(axis=0) == tallies[0].sum()) & (labels > 0).all(axis=0)
        is_indicator &= values.dtype.kind == "f"  # whole numbers are positions
        counts = (labels - alone + ratio(alone**2, weight)).min(axis=0)
        return xp.min(xp.where(is_indicator, counts, xp.inf), initial=xp.inf)

    return {name: rarest(values) for name, values in rows.columns.items()}


def _rarest(rows: Rows, weights: Array) -> Array:
    """The least of `rarest_of`. Entries side by side make one loop, and not one each."""
    entries = [v.reshape(len(v), -1) for v in rows.columns.values() if v.dtype.kind == "f"]
    together = stored(jnp.concatenate([jnp.zeros((rows.length, 0)), *entries], axis=1))
    return rarest_of(replace(rows, columns={"all": together}), weights)["all"]


def _labels_in_tail(objective: Objective, result: Estimate, terms: Terms) -> Values:
    """How many labels lie beyond a quantile on its nearer side, for each parameter."""
    if objective.tail_share is None:
        return jnp.inf
    if not objective.separable:
        return objective.tail_share * terms.counts.sum() / objective.size
    assert result.influences is not None
    return objective.tail_share * ((result.influences.gold != 0) @ terms.counts)


def _squared_skewness(terms: Terms) -> Array:
    """The residuals' squared skewness, pooled over the parameters, less what chance would show.

    A small group's own labels cannot tell: those that missed the long tail look symmetric.
    """
    residuals = ratio(terms.labels_only.observed, jnp.sqrt(terms.variance_shares()))
    second, third = ((terms.curvature * residuals**k) @ terms.counts for k in (2, 3))
    units = jnp.where(second > 0, terms.carriers(), 0.0)
    excess = units * ratio(third, second**1.5) ** 2 - 6 * (second > 0)
    return ratio(excess.sum(), units.sum())


def _is_near_bound(objective: Objective, result: Estimate) -> Array:
    """Where the labels' own fit, or a 95% normal interval, reaches a bound of the solver's."""
    if objective.bounds is None:
        return jnp.zeros(objective.size, bool)
    (low, high), own = jnp.array(objective.bounds), result.gold.params
    reach = Z95 * jnp.sqrt(jnp.abs(jnp.diag(result.covariance)))
    least, most = jnp.fmin(result.params - reach, own), jnp.fmax(result.params + reach, own)
    return (least <= low) | (most >= high)


def _is_not_linear(
    objective: Objective, labelled: Labelled, result: Estimate, shares: Array
) -> Array:
    """Where a Newton step from the estimate misses the labels' own fit by a standard error."""
    if objective.quadratic or not objective.by_autodiff:
        return jnp.zeros(objective.size, bool)
    gold, solution, moved = labelled.gold, result.gold, objective.clip(result.params)
    start, end = lax.map(
        lambda theta: objective.evaluate(theta, gold.columns, gold.spread(shares)).gradient,
        jnp.stack([solution.params, moved]),
    )
    allowed = jnp.sqrt(jnp.diag(result.gold_covariance))
    allowed += rounding(solution.params, result.gold_covariance, solution.inverse)
    return ~(jnp.abs(solution.inverse @ (end - start) - (moved - solution.params)) <= allowed)


def unrepresented(
    objective: Objective, cheap: Rows, weights: Array, theta: Array, paths: Array
) -> Array:
    """Which parameters rest on unlabelled rows that the drawn labels do not stand for.

    A label of weight W stands for W - 1 such rows, so one that was picked by hand stands for none.
    A row counts by its curvature, with its proxies as gold values. `weights` has every unit's.
    """
    objective = objective.around(cheap, cheap.present)
    if objective.by_autodiff and objective.has_row_curvatures:
        parts = objective.row_curvatures(theta, cheap.columns, paths, paths)[0]
        parts = jnp.abs(cheap.collect(parts))
    else:
        parts = objective.gradients(theta, cheap, paths) ** 2
    unlabelled = cheap.present * (weights == 0)
    return parts @ jnp.maximum(weights - 1, 0) < LEAST_STOOD_FOR * parts @ unlabelled
