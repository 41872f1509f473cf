"""From an estimate's influences to the terms that its calibrated intervals test."""

from collections.abc import Callable
from contextlib import suppress

import jax.numpy as jnp
from jax import Array

from ..kernels.products import outer_sum, times
from . import profile
from .estimator import Estimate, Labelled, rounding
from .influences import Influences
from .linalg import ratio
from .objective import Objective
from .phases import TwoPhases
from .rows import Rows
from .small_sample import hat_values
from .terms import Errors, Terms
from .unmet import Trials, is_binary, try_values


def calibrate(
    objective: Objective,
    labelled: Labelled,
    labels: TwoPhases,
    result: Estimate,
    everywhere: Array | None,
    varied: tuple[str, ...],
    is_tuned: bool,
    farthest: Array | float,
) -> Terms:
    """The terms of an estimate.

    `everywhere` is every unit's control variate, which a survey needs. `varied` names the gold
    entries. `is_tuned` says that these labels chose Ω. A kinked loss is tested out to the deviate
    `farthest`.
    """
    assert result.influences is not None
    found, gold, solution = result.influences, labelled.gold, result.gold
    terms = labels_only_terms(objective, labelled, labels, found, varied)
    objective = objective.around(gold, labelled.weights)
    omega, present = jnp.where(solution.tied, 0.0, result.omega), labelled.weights[None] > 0
    control, refitted = (
        jnp.where(present, times(omega, b), 0.0) for b in (found.control.labelled, found.refitted)
    )
    unlabelled = omega @ found.control.moment @ omega.T
    unlabelled = (unlabelled - outer_sum(control, terms.counts / labels.units)) / labels.units
    pulls, g_weights = None, jnp.ones_like(control)
    if is_tuned:
        pulls, correction = labels.pulls_on_tuning(control), omega @ found.control.correction
        others = jnp.maximum(jnp.diag(unlabelled), 0)
        g_weights = _g_weights(pulls / labels.units, others, correction, terms)
    everywhere = None if everywhere is None else omega @ everywhere
    errors = labels.errors(found.gold, control, refitted, unlabelled, everywhere, g_weights)
    added = labels.of_pseudo_rows(objective, labelled, found)
    added += jnp.diag(rounding(solution.params, result.gold_covariance, found.bread) ** 2)
    errors, labels_only = (
        each._replace(rest=each.rest + added)
        for each in (errors._replace(tuned=pulls), labels.errors(found.labels_only))
    )
    terms = terms._replace(errors=errors, labels_only=labels_only)
    if objective.smooth:
        return terms
    farthest = jnp.where(jnp.isinf(terms.design_freedom), farthest, profile.FARTHEST)

    def profiled(terms: Terms, estimate: Array, outer: Array, control: Array) -> Errors:
        terms_at = _terms_at(objective, gold, labels, estimate, outer, control)
        unit = jnp.sqrt(jnp.diag(profile.step_covariance(terms)))
        return terms.errors._replace(profile=profile.deviates(terms, terms_at, unit, farthest))

    return terms._replace(
        errors=profiled(terms, result.params, found.bread, control),
        labels_only=profiled(
            terms.without_control(), solution.params, solution.inverse, 0 * control
        ),
    )


def _terms_at(
    objective: Objective,
    gold: Rows,
    labels: TwoPhases,
    estimate: Array,
    outer: Array,
    control: Array,
) -> Callable[[Array, Array], tuple[Array, Array]]:
    def at(k: Array, shift: Array) -> tuple[Array, Array]:
        theta, b = objective.clip(estimate + shift), control[k][None]
        a = gold.collect(objective.row_slopes(theta, gold.columns, outer[k]))[None]
        total = -gold.counted(a - b)[0] @ labels.weights / labels.units
        return labels.observed(a - b, b)[0], total

    return at


def labels_only_terms(
    objective: Objective,
    labelled: Labelled,
    labels: TwoPhases,
    found: Influences,
    varied: tuple[str, ...],
) -> Terms:
    """The terms of the weighted fit, with no control variate."""
    gold, theta, shares = labelled.gold, found.theta, labelled.weights / labels.units
    objective, counts = objective.around(gold, shares), gold.counted(1.0 * (shares > 0))
    errors = labels.errors(found.gold)
    errors = errors._replace(rest=errors.rest + labels.of_pseudo_rows(objective, labelled, found))
    paths = _paths(found, counts)
    trials = try_values(objective, labelled, found, paths, shares, varied)
    masses = shares * _survey_weights(objective, gold)
    curvature, slope = _curvatures(objective, gold, found, paths, trials, shares, masses)
    curvature = jnp.maximum(curvature, 0)
    total = curvature @ counts
    # In clusters, in risk sets or with pseudo-observations, no variance follows from a mean.
    is_plain = gold.grouping is None and objective.has_row_curvatures and not objective.pseudo_rows
    binary = (is_binary(gold.columns[name]) for name in varied)
    terms = Terms(
        errors=errors,
        labels_only=errors,
        curvature=ratio(curvature, total[:, None]),
        changes=trials.changes,
        curvature_changes=trials.curvature_changes,
        tried=trials.units,
        counts=counts,
        shares=shares,
        masses=masses,
        undrawn=labels.undrawn(),
        leverage=hat_values(objective, gold, theta, found.bread, shares),
        paths=paths,
        curvature_slope=jnp.nan_to_num(ratio(slope @ counts, total), posinf=0, neginf=0),
        limits=_limits(objective, gold, varied),
        design_freedom=jnp.full(objective.size, jnp.inf),
        design_shown=jnp.ones(objective.size),
        yes_or_no=jnp.array([is_plain and bool(varied), *binary]).all(),
        kinked=jnp.bool_(not objective.smooth),
    )
    return terms._replace(
        design_freedom=labels.freedom(terms.variance_shares()),
        design_shown=labels.shown(terms.curvature),
    )


def _g_weights(pulls: Array, unlabelled: Array, correction: Array, terms: Terms) -> Array:
    """The factor on each label's residual, which also moves the estimate through a tuned Ω.

    It is large where the labels fall short of the proxies' range (Särndal et al. 1989). `pulls`
    are over N, `unlabelled` is the variance of the other units' terms, and the estimate gained
    `correction`.
    """
    centred = pulls - ((terms.curvature * pulls) @ terms.counts)[:, None]
    return 1 - ratio(correction, pulls**2 @ terms.counts + unlabelled)[:, None] * centred


def _paths(found: Influences, counts: Array) -> Array:
    """How the other parameters follow one: by the inverse Hessian, or else by the covariance."""
    outer = found.bread
    scale = jnp.sqrt(jnp.outer(jnp.diag(outer), jnp.diag(outer)))
    is_hessian = jnp.all((jnp.abs(outer - outer.T) <= 1e-6 * scale) & (jnp.diag(outer) > 0)[None])
    return jnp.where(is_hessian, outer, outer_sum(found.gold, counts * found.weights**2))


def _curvatures(
    objective: Objective,
    gold: Rows,
    found: Influences,
    paths: Array,
    trials: Trials,
    shares: Array,
    masses: Array,
) -> tuple[Array, Array]:
    """Each unit's part of each parameter's curvature, up to a factor, and that part's slope."""
    none = jnp.zeros_like(found.gold)
    if not objective.has_row_curvatures:
        return none + masses[None], none
    if objective.by_autodiff:
        # A user's rules for derivatives may end at the second order.
        with suppress(ValueError, TypeError, NotImplementedError):
            first, second = objective.row_curvatures(found.theta, gold.columns, found.bread, paths)
            return shares[None] * gold.collect(first), shares[None] * gold.collect(second)
    # As in a likelihood, the gradients' spread stands in.
    spread = jnp.ptp(trials.changes[..., : len(shares)], axis=0)
    spread = jnp.where(spread.any(axis=1, keepdims=True), spread, shares[None] * found.gold)
    return ratio(spread**2, masses[None]), none


def _survey_weights(objective: Objective, gold: Rows) -> Array:
    if objective.weight_entry is None:
        return jnp.ones(gold.units)
    weights = gold.columns[objective.weight_entry]
    return ratio(gold.collect(weights), gold.collect(jnp.ones_like(weights)))


def _limits(objective: Objective, gold: Rows, varied: tuple[str, ...]) -> Array:
    """The bounds; or 0 and 1 for a proportion, which is 0 if every label is and 1 if all are."""
    anywhere = [[side] * objective.size for side in (-jnp.inf, jnp.inf)]
    limits = jnp.array(objective.bounds or objective.ranges or anywhere)
    if objective.size > 1 or len(varied) != 1 or objective.rows_interact:
        return limits
    column = gold.columns[varied[0]]
    slopes = [
        objective.row_gradients(jnp.full(1, end), gold.columns | {varied[0]: 0 * column + end})
        for end in (0.0, 1.0)
    ]
    is_proportion = jnp.all(jnp.stack(slopes) == 0) & is_binary(column)
    return jnp.where(is_proportion, jnp.clip(limits, 0, 1), limits)
