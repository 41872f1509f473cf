"""Curvature of a kinked loss, as the slope of its mean gradient across the sampling noise.

The idea is that of induced smoothing (Brown and Wang 2005) and resampled slopes (Zeng and
Lin 2008). For a quantile the slope is a weighted kernel density estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import inverse, ratio, spectrum
from .objective import Objective
from .rows import Columns, Rows

# Steps span REACH n^(1/6) standard errors, about Hall and Sheather's (1988) bandwidth.
REACH = 1.7
# Evenly spread step lengths make the kernel close to Epanechnikov's.
LENGTHS = (0.25, 0.65, 1.05, 1.45)
MOST_ROUNDS = 30
MOST_AXES = 16  # that are searched for hidden curvature


class Slope(NamedTuple):
    hessian: Array
    axes: Array  # columns are steps of one standard error
    tied: Array  # so many rows sit on the kink that no slope exists


def _directions(size: int) -> np.ndarray:
    """One fixed orthonormal basis for each step length, as rows."""
    angles = np.arange(1.0, 1 + len(LENGTHS) * size * size).reshape(-1, size, size)
    bases = np.linalg.qr(np.sin(angles**2))[0]
    return (bases * np.array(LENGTHS)[:, None, None]).reshape(-1, size)


def gradient_change(
    objective: Objective, theta: Array, step: Array, columns: Columns, weights: Array
) -> Array:
    """Half the change of the mean gradient from theta - step to theta + step."""
    ends = jnp.stack([theta + step, theta - step])
    up, down = lax.map(lambda end: objective.evaluate(end, columns, weights).gradient, ends)
    return (up - down) / 2


def gradient_slope(objective: Objective, theta: Array, columns: Columns, weights: Array) -> Slope:
    """Estimate the curvature at a minimiser. The step and the slope are found together."""
    rows, size = Rows(columns), objective.size
    spread = objective.gradient_moment(theta, rows, weights)
    noise = spectrum(objective.gradient_moment(theta, rows, weights**2)).root(1)
    effective = weights.sum() ** 2 / (weights @ weights)
    directions = REACH * effective ** (1 / 6) * jnp.asarray(_directions(size))
    scale = objective.evaluate(theta, columns, weights).scale
    guess = spread / jnp.where(scale > 0, scale, 1.0)

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        hessian, _, rounds = carry
        decomposed = spectrum(hessian)
        steps = directions @ (decomposed.inverse() @ noise).T
        changes = lax.map(lambda s: gradient_change(objective, theta, s, columns, weights), steps)
        # Least squares in coordinates where the last estimate is the identity.
        root, whiten = decomposed.root(1), decomposed.root(-1)
        steps, changes = steps @ root, changes @ whiten
        fitted = inverse(steps.T @ steps) @ steps.T @ changes
        factors, vectors = jnp.linalg.eigh(jnp.nan_to_num(fitted))
        factors = jnp.maximum(factors, 0.2)  # a step that crossed no kink must grow
        updated = (root @ vectors * factors[None]) @ (root @ vectors).T
        return updated, jnp.max(jnp.abs(jnp.log(factors))), rounds + 1

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        # The slope is itself noisy, so the test of agreement relaxes as rounds go by.
        return (carry[1] > 0.03 * carry[2]) & (carry[2] < MOST_ROUNDS)

    first = guess, jnp.float64(jnp.inf), jnp.int64(0)
    hessian, _, rounds = lax.while_loop(unsettled, refine, first)

    # A minimiser of continuous data sits on `size` kinks; a tie is many more than that.
    whiten = spectrum(spread).root(-1)
    hair = 1e-3 * spectrum(guess).inverse() @ noise @ directions[-1] / jnp.sqrt(effective)
    jump = objective.row_gradients(theta + hair, columns)
    jump -= objective.row_gradients(theta - hair, columns)
    on_kink = (jnp.sum((whiten.T @ jump) ** 2, axis=0) > 1e-2) & (weights > 0)
    tied = on_kink.sum() > 2 * size + 0.5 * jnp.sqrt(jnp.sum(weights > 0))
    tied |= rounds >= MOST_ROUNDS
    rank_lost = spectrum(spread).within(objective.basis).singular | jnp.any(jnp.diag(spread) == 0)
    hessian = jnp.where(tied | rank_lost, guess, hessian)
    return Slope(hessian, spectrum(hessian).inverse() @ noise, tied & ~rank_lost)


def hidden_share(
    objective: Objective, theta: Array, axes: Array, columns: Columns, weights: Array
) -> Array:
    """The largest share of the gradient's change along an axis that autodiff misses.

    The Hessian is integrated along each step, so a smooth loss scores near zero however
    far from quadratic it is.
    """

    def along(step: Array) -> Array:
        actual = step @ gradient_change(objective, theta, step, columns, weights)
        seen = step @ _integrated_slope(objective, theta, step, columns, weights)
        return jnp.abs(1 - seen / actual)

    shares = lax.map(along, 2 * axes.T[:MOST_AXES])
    return jnp.max(jnp.where(jnp.isfinite(shares), shares, 0.0))


def hidden_change(
    objective: Objective, theta: Array, errors: Array, outer: Array, rows: Rows, weights: Array
) -> Array:
    """`hidden_share` for a Jacobian that need not be symmetric, whose inverse is `outer`.

    `errors` holds each row's term of the estimate's error. Steps are two standard errors.
    """
    covariance, columns = errors @ errors.T, rows.columns
    unit = jnp.sqrt(jnp.diag(covariance))

    def along(step: Array) -> Array:
        actual = gradient_change(objective, theta, step, columns, weights)
        missed = outer @ (actual - _integrated_slope(objective, theta, step, columns, weights))
        return jnp.abs(ratio(missed, unit)).max() / 2

    shares = lax.map(along, 2 * ratio(covariance, unit[:, None])[:MOST_AXES])
    return jnp.max(jnp.where(jnp.isfinite(shares), shares, 0.0))


def _integrated_slope(
    objective: Objective, theta: Array, step: Array, columns: Columns, weights: Array
) -> Array:
    """What `gradient_change` would be if the autodiff Hessian were the whole slope."""
    nodes, node_weights = map(jnp.asarray, np.polynomial.legendre.leggauss(6))
    slopes = lax.map(
        lambda x: objective.expand(theta + x * step, columns, weights)[1] @ step, nodes
    )
    return node_weights @ slopes / 2
