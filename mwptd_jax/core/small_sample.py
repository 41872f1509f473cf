"""Leverage and degrees-of-freedom corrections for small numbers of labels."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.arithmetic import outer_sum, times
from .covariance import Control, Tuned
from .linalg import inverse, ratio
from .objective import Objective
from .rows import Columns, Rows
from .solvers import whitened

MOST_LEVERAGE = 0.9


def leverage(objective: Objective, gold: Rows, theta: Array, bread: Array, weights: Array) -> Array:
    """Each unit's share of the curvature, w tr(H⁻¹∇²loss): the hat value in a regression."""
    if objective.whiten:  # leverage is the same in any coordinates, and accurate in these
        objective, basis = whitened(objective, theta, gold.columns, gold.spread(weights))
        theta = basis.inverse @ theta
        bread = inverse(objective.expand(theta, gold.columns, gold.spread(weights))[1])
    if not objective.by_autodiff:
        # A row has no curvature of its own here; its share of the gradients stands in.
        gradients = objective.gradients(theta, gold)
        solved = inverse(outer_sum(gradients, weights)) @ gradients
        return weights * jnp.sum(gradients * solved, axis=0)
    if not objective.has_row_hessians:
        return weights * _along_influence(objective.around(gold, weights), gold, theta, bread)

    def trace(row: Columns) -> Array:
        return jnp.vdot(bread, jax.hessian(objective.row_loss)(theta, row))

    batch = min(objective.block, gold.length)
    return weights * gold.collect(lax.map(trace, gold.columns, batch_size=batch))


def hat_values(
    objective: Objective, gold: Rows, theta: Array, bread: Array, weights: Array
) -> Array:
    """Each unit's share of the curvature along its own influence alone.

    In a regression on single rows this equals `leverage`, and it costs far less.
    """
    if not (objective.by_autodiff and objective.has_row_hessians) or objective.whiten:
        return leverage(objective, gold, theta, bread, weights)
    gradients = objective.row_gradients(theta, gold.columns)
    if gold.grouping is not None:
        gradients = gold.collect(gradients).at[:, gold.grouping.unit].get(mode="clip")

    def curvature(direction: Array, row: Columns) -> Array:
        slope = jax.grad(lambda theta: objective.row_loss(theta, row))
        return direction @ jax.jvp(slope, (theta,), (direction,))[1]

    directions = times(bread, gradients)
    along = jax.vmap(curvature, (1, 0))(directions, gold.columns)
    return weights * gold.collect(ratio(along, jnp.sum(directions * gradients, axis=0)))


def _along_influence(objective: Objective, gold: Rows, theta: Array, bread: Array) -> Array:
    """The rate at which each unit's influence u changes as the parameters move along u."""
    influence, slope = jax.linearize(lambda theta: bread @ objective.gradients(theta, gold), theta)
    axes = jnp.eye(objective.size)
    change = lax.fori_loop(
        0, objective.size, lambda k, sum: sum + influence[k][None] * slope(axes[k]), 0 * influence
    )
    scaled = ratio(influence, gold.counted(influence**2).sum(axis=1, keepdims=True))
    return ratio(jnp.sum(scaled * change, axis=0), jnp.sum(scaled * influence, axis=0))


def corrected(
    objective: Objective,
    gold: Rows,
    theta: Array,
    bread: Array,
    plain: Array,
    control: Control,
    tuned: Tuned,
    weights: Array,
    units: int,
) -> tuple[Array, Array]:
    """A jackknife-like (HC3) covariance, and Satterthwaite's degrees of freedom.

    `plain` holds the labelled units' terms φ = Wa + (1 - W)Ωb.
    """
    fitted = leverage(objective, gold, theta, bread, weights / units)
    tuned_control = tuned.omega @ control.labelled
    # Ω is a regression slope, so a unit has leverage on it too.
    squares = ((weights - 1) * (weights > 0))[None] ** 2 * tuned_control**2
    total = jnp.clip(fitted[None] + ratio(squares, squares.sum(1, keepdims=True)), 0, MOST_LEVERAGE)
    inflated = plain / (1 - total)
    covariance = tuned.covariance + (inflated @ inflated.T - plain @ plain.T) / units**2
    # The variance is a sum of squares; few large terms mean few degrees of freedom.
    labels = jnp.sum(weights > 0)
    squares = inflated**2 / units**2
    variance_of_variance = jnp.sum(squares**2, axis=1) - squares.sum(axis=1) ** 2 / labels
    most = jnp.maximum(labels - objective.size, 1)
    freedom = jnp.where(
        variance_of_variance > 0, ratio(2 * jnp.diag(covariance) ** 2, variance_of_variance), most
    )
    return covariance, jnp.clip(freedom, 1, most)
