"""What a calibrated interval needs from the loss: each label's term, and those not met yet."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.extremes import greatest, least
from ..kernels.products import outer_sum, stored, stored_stack, times
from . import small_sample
from .estimator import Estimate, Labelled, disagreement, pseudo_effects
from .intervals import Terms
from .linalg import ratio
from .objective import Objective
from .rows import Columns, Rows, block_sum
from .weights import is_drawn

MOST_LEVELS = 16  # of a category, that are tried


def calibrate(
    objective: Objective, labelled: Labelled, result: Estimate, units: int, varied: tuple[str, ...]
) -> Terms:
    """The terms of an estimate. `varied` names the gold entries."""
    assert result.expansion is not None
    theta, outer, _, control, refitted, _ = result.expansion
    terms = labels_only_terms(objective, labelled, theta, outer, units, varied)
    omega, present = jnp.where(result.gold.tied, 0.0, result.omega), terms.shares > 0
    b = jnp.where(present[None], times(omega, control.labelled), 0.0)
    refitted = jnp.where(present[None], times(omega, refitted), 0.0)
    of_others = omega @ control.moment @ omega.T - outer_sum(
        b, labelled.gold.counted(present) / units
    )
    return terms._replace(
        observed=terms.labels_only + terms.shares[None] * refitted - b / units,
        unlabelled=terms.unlabelled + of_others / units,
    )


def labels_only_terms(
    objective: Objective,
    labelled: Labelled,
    theta: Array,
    outer: Array,
    units: int,
    varied: tuple[str, ...],
) -> Terms:
    """The terms of the weighted fit `theta`, whose inverse Hessian is `outer`."""
    gold, shares = labelled.gold, labelled.weights / units
    objective = objective.around(gold, shares)
    own = stored(objective.gradients(theta, gold, outer))
    # With pseudo-observations, not even a yes-or-no outcome's variance follows from its mean.
    changes, coarseness = [], jnp.float64(bool(varied) and objective.pseudo_rows is None)
    for name in varied:

        def change(value: Array, name: str = name) -> Array:
            column = jnp.broadcast_to(value, gold.columns[name].shape)
            moved = objective.gradients(
                theta, replace(gold, columns=gold.columns | {name: column}), outer
            )
            return jnp.where(jnp.isfinite(moved), own - moved, 0.0) * shares[None]

        # An error that no label has met is one step between the entry's values: all the way for
        # yes or no, and nothing on a fine scale. But until labels have contradicted the proxy,
        # nothing shows that its errors are small.
        step = _finest_step(name, labelled)
        part = jnp.maximum(step, 1 / (1 + _contradictions(name, labelled)))
        tried = _extremes(name, labelled)
        each = map(change, tried) if len(tried) == 2 else lax.map(change, tried)
        changes += [part * one for one in each]
        coarseness = jnp.minimum(coarseness, step)
    plain = -shares[None] * own
    # Where weights differ much, the pseudo-observations' shift is itself an error.
    shift, pseudo = pseudo_effects(objective, labelled, theta, outer, units)
    pseudo += jnp.outer(shift, shift)
    return Terms(
        observed=plain,
        labels_only=plain,
        changes=stored_stack(changes or [0 * plain]),
        unlabelled=pseudo,
        shares=shares,
        leverage=_leverage(objective, gold, theta, outer, shares),
        bread=outer,
        curvature_slope=_curvature_slope(objective, gold, theta, outer, shares),
        limits=_limits(objective, gold, varied),
        coarseness=coarseness,
        kinked=jnp.bool_(not objective.smooth and objective.curvature is None),
        rest_of_labels_only=pseudo,
        freedom=jnp.float64(jnp.inf),
        rows_interact=jnp.bool_(objective.rows_interact),
    )


def _components(column: Array) -> Array:
    return column.reshape(len(column), -1)[:, :MOST_LEVELS]


def _extremes(name: str, labelled: Labelled) -> Array:
    """A number's highest and lowest values, or each level of a category."""
    gold, proxy, weights = labelled
    column, counted = gold.columns[name], (gold.spread(weights) > 0)[:, None]
    raised, lowered = (jnp.where(counted, _components(column), end) for end in (jnp.inf, -jnp.inf))
    if column.ndim > 1:
        return column[jnp.append(jnp.argmax(lowered, axis=0), jnp.argmin(raised.sum(axis=1)))]
    values = jnp.stack([greatest(lowered[:, 0]), least(raised[:, 0])])
    if proxy is not None:  # labels that are all alike show no range
        guessed = jnp.stack([greatest(proxy.columns[name]), least(proxy.columns[name])])
        values = jnp.where(values[0] == values[1], guessed, values)
    return jnp.where(_is_binary(column), jnp.array([1.0, 0.0]), values)


def _contradictions(name: str, labelled: Labelled) -> Array:
    """How many labels differ from their proxy."""
    gold, proxy, weights = labelled
    if proxy is None:
        return gold.counted(is_drawn(weights)).sum()
    pair = (replace(rows, columns={name: rows.columns[name]}) for rows in (gold, proxy))
    return gold.counted(disagreement(*pair) & is_drawn(weights)).sum()


def _is_binary(column: Array) -> Array:
    return jnp.all((column == 0) | (column == 1))


def _finest_step(name: str, labelled: Labelled) -> Array:
    """The smaller of the gaps beside the lowest and highest values, as a share of their range.

    A cluster's value is its total, which is on a finer scale than its rows are.
    """
    gold, counted = labelled.gold, labelled.weights > 0
    values = stored(gold.collect(_components(gold.columns[name]).T))

    def lowest(values: Array, among: Array) -> Array:
        return least(jnp.where(counted[None] & among, values, jnp.inf))[:, None]

    low, high = lowest(values, counted[None]), -lowest(-values, counted[None])
    gap = jnp.minimum(lowest(values - low, values > low), lowest(high - values, values < high))
    return jnp.where(high > low, ratio(gap, high - low), 1.0).max()


def _leverage(objective: Objective, gold: Rows, theta: Array, outer: Array, shares: Array) -> Array:
    """Each unit's share of the curvature along its own influence: a regression's hat value."""
    if not (objective.by_autodiff and objective.has_row_hessians) or objective.whiten:
        return small_sample.leverage(objective, gold, theta, outer, shares)
    gradients = objective.row_gradients(theta, gold.columns)
    if gold.grouping is not None:
        gradients = gold.collect(gradients).at[:, gold.grouping.unit].get(mode="clip")

    def curvature(direction: Array, row: Columns) -> Array:
        slope = jax.grad(lambda theta: objective.row_loss(theta, row))
        return direction @ jax.jvp(slope, (theta,), (direction,))[1]

    directions = times(outer, gradients)
    along = jax.vmap(curvature, (1, 0))(directions, gold.columns)
    return shares * gold.collect(ratio(along, jnp.sum(directions * gradients, axis=0)))


def _curvature_slope(
    objective: Objective, gold: Rows, theta: Array, outer: Array, shares: Array
) -> Array:
    """The third derivative over the second, along the path that profiles out other parameters."""
    if not (objective.by_autodiff and objective.has_value):
        return jnp.zeros_like(theta)

    def third(path: Array, columns: Columns, weights: Array) -> Array:
        def derivative(order: int, theta: Array) -> Array:
            if order == 0:
                return objective.total(theta, columns, weights)
            return jax.jvp(partial(derivative, order - 1), (theta,), (path,))[1]

        return derivative(3, theta)

    try:
        summand = partial(jax.vmap(third, (0, None, None)), outer)
        thirds = block_sum(summand, gold.columns, gold.spread(shares), objective.block)
    except (ValueError, TypeError, NotImplementedError):  # a user's rules end at the second order
        return jnp.zeros_like(theta)
    return jnp.nan_to_num(ratio(thirds, jnp.diag(outer) ** 2), posinf=0, neginf=0)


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
    is_proportion = jnp.all(jnp.stack(slopes) == 0) & _is_binary(column)
    return jnp.where(is_proportion, jnp.clip(limits, 0, 1), limits)
