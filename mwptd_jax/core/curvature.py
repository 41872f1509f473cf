"""Curvature of a kinked loss, as the slope of its mean gradient across the sampling noise.

The idea is that of induced smoothing (Brown and Wang 2005) and resampled slopes (Zeng and
Lin 2008). For a quantile the slope is a weighted kernel density estimate.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import inverse, positive_definite, ratio, spectrum
from .objective import Objective
from .rows import Columns, Rows

# Steps span REACH n^(1/6) standard errors, about Hall and Sheather's (1988) bandwidth.
REACH = 1.7
# Evenly spread step lengths make the kernel close to Epanechnikov's.
LENGTHS = (0.25, 0.65, 1.05, 1.45)
MOST_ROUNDS = 30
SHORTER_BY = 100.0  # the steps of a second attempt
MOST_BLURRED = 0.1  # of the slope; a smaller correction is within its noise
HALVINGS = 45  # of a line, which leave a hundred steps of rounding
MOST_AXES = 16  # that are searched for hidden curvature


class Slope(NamedTuple):
    """A kinked loss's curvature, as the slope of its mean gradient."""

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
    """Estimate the curvature at a minimiser."""
    if not objective.separable:
        return _joint_slope(objective, theta, columns, weights)

    # Groups differ in scale and in size, so each gets the steps that it would get alone.
    def of_group(axis: Array, informs: Array) -> Slope:
        def loss(value: Array, row: Columns) -> Array:
            return objective.loss(jnp.where(axis > 0, value, theta), row)

        own, mass = replace(objective, loss=loss, size=1), jnp.sum(weights * informs)
        slope = _joint_slope(own, (axis @ theta)[None], columns, ratio(weights * informs, mass))
        return slope._replace(hessian=mass * slope.hessian)

    groups = jnp.eye(objective.size), objective.row_gradients(theta, columns) != 0
    hessians, axes, tied = lax.map(lambda group: of_group(*group), groups)
    return Slope(jnp.diag(hessians.ravel()), jnp.diag(axes.ravel()), tied.any())


def _joint_slope(objective: Objective, theta: Array, columns: Columns, weights: Array) -> Slope:
    """The curvature in all parameters at once. The step and the slope are found together."""
    rows, size = Rows(columns), objective.size
    spread = objective.gradient_moment(theta, rows, weights)
    noise = spectrum(objective.gradient_moment(theta, rows, weights**2)).root(1)
    effective = weights.sum() ** 2 / (weights @ weights)
    directions = REACH * effective ** (1 / 6) * jnp.asarray(_directions(size))
    scale = objective.evaluate(theta, columns, weights).scale
    guess = spread / jnp.where(scale > 0, scale, 1.0)
    whiten = spectrum(spread).root(-1)
    hair = 1e-3 * spectrum(guess).inverse() @ noise @ directions[-1] / jnp.sqrt(effective)

    def jumps(step: Array) -> Array:
        """The squared change of each row's gradient across a step."""
        jump = objective.row_gradients(theta + step, columns)
        jump -= objective.row_gradients(theta - step, columns)
        return jnp.where(weights > 0, jnp.sum((whiten.T @ jump) ** 2, axis=0), 0.0)

    # A minimiser of continuous data sits on `size` kinks; a tie is many more than that.
    near, count = jumps(hair), jnp.sum(weights > 0)
    is_tied = jnp.sum(near > 1e-2) > 2 * size + 0.5 * jnp.sqrt(count)
    # All rows share the kink of a penalty such as the lasso's. Their own slope lies beside it.
    is_shared = jnp.bool_(False)
    if objective.minimiser is None:
        is_shared = jnp.sum(near > jumps(4 * hair) / 4) > 0.99 * count

    def settle(hessian: Array, is_beside: Array) -> tuple[Array, Array]:
        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            hessian, _, rounds = carry
            decomposed = spectrum(hessian)
            steps = directions @ (decomposed.inverse() @ noise).T
            aside = jnp.copysign(1.01 * jnp.abs(steps).max(axis=0), theta)
            centre = jnp.where(is_beside, theta + aside, theta)
            changes = lax.map(
                lambda step: gradient_change(objective, centre, step, columns, weights), steps
            )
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

        first = hessian, jnp.float64(jnp.inf), jnp.int64(0)
        hessian, _, rounds = lax.while_loop(unsettled, refine, first)
        return hessian, rounds < MOST_ROUNDS

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The guess's steps may leave the loss's domain, so a second attempt has shorter ones."""
        is_second = carry[2] > 0
        start = guess * jnp.where(is_second & ~is_shared, SHORTER_BY, 1.0)
        return *settle(start, is_second & is_shared), carry[2] + 1

    first = guess, jnp.bool_(False), jnp.where(is_tied, jnp.where(is_shared, 1, 2), 0)
    hessian, is_settled, attempts = lax.while_loop(lambda c: ~c[1] & (c[2] < 2), attempt, first)
    tied = is_tied | ~is_settled | (is_shared & (attempts == 2))
    rank_lost = spectrum(spread).within(objective.basis).singular | jnp.any(jnp.diag(spread) == 0)
    if objective.partly_smooth:
        steps = directions @ (spectrum(hessian).inverse() @ noise).T
        sharper = _sharpened(objective, theta, hessian, steps, columns, weights)
        unit = spectrum(hessian).root(-1)
        matters = jnp.abs(unit.T @ (sharper - hessian) @ unit).max() > MOST_BLURRED
        hessian = jnp.where(matters & ~tied & positive_definite(sharper), sharper, hessian)
    hessian = jnp.where(~is_settled | rank_lost, guess, hessian)
    return Slope(hessian, spectrum(hessian).inverse() @ noise, tied & ~rank_lost)


def _sharpened(
    objective: Objective, theta: Array, slope: Array, steps: Array, columns: Columns, weights: Array
) -> Array:
    """The slope, with the part that autodiff sees taken at `theta` and not across the steps.

    Only the kinks need such long steps. Over them a term like 1 / scale curves much more.
    """

    def excess(step: Array) -> Array:
        def seen(place: Array) -> Array:
            gradient = partial(objective.evaluate, columns=columns, weights=weights)
            return jax.jvp(gradient, [theta + place * step], [step])[1].gradient

        nodes, node_weights = np.polynomial.legendre.leggauss(3)
        slopes = lax.map(seen, jnp.asarray(nodes))
        return jnp.asarray(node_weights / 2) @ (slopes - slopes[1:2])

    fitted = inverse(steps.T @ steps) @ steps.T @ lax.map(excess, steps)
    return slope - (fitted + fitted.T) / 2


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
    objective: Objective, theta: Array, errors: Array, bread: Array, rows: Rows, weights: Array
) -> Array:
    """The largest share of the equations' change that autodiff misses, for any Jacobian.

    The Jacobian need not be symmetric, and its inverse is `bread`. `errors` holds each row's term
    of the estimate's error. Steps are two standard errors.
    """
    covariance, columns = errors @ errors.T, rows.columns
    unit = jnp.sqrt(jnp.diag(covariance))

    def along(step: Array) -> Array:
        actual = gradient_change(objective, theta, step, columns, weights)
        missed = bread @ (actual - _integrated_slope(objective, theta, step, columns, weights))
        return jnp.abs(ratio(missed, unit)).max() / 2

    shares = lax.map(along, 2 * ratio(covariance, unit[:, None])[:MOST_AXES])
    return jnp.max(jnp.where(jnp.isfinite(shares), shares, 0.0))


def largest_jump(objective: Objective, theta: Array, columns: Columns, weights: Array) -> Array:
    """The largest step of the mean gradient that bisection finds, as a share of a row's gradient.

    It searches lines through `theta` of several lengths. Where there is no jump, next to no change
    is left at the end.
    """
    sizes = jnp.abs(objective.row_gradients(theta, columns)) @ weights

    def change(low: Array, high: Array) -> Array:
        middle, half = (low + high) / 2, (high - low) / 2
        seen = objective.expand(middle, columns, weights)[1] @ half
        missed = gradient_change(objective, middle, half, columns, weights) - seen
        return 2 * jnp.max(jnp.nan_to_num(ratio(jnp.abs(missed), sizes), posinf=0.0))

    def halve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = carry[0]
        halves = jnp.array([[low, (low + high) / 2], [(low + high) / 2, high]])
        changes = lax.map(lambda ends: change(*ends), halves)
        return halves[jnp.argmax(changes)], changes.max()

    def along(length: Array) -> Array:
        step = length * (1 + jnp.abs(theta)) * (1 + jnp.sin(jnp.arange(len(theta))) / 2)
        ends = objective.clip(theta - step), objective.clip(theta + step)
        return lax.fori_loop(0, HALVINGS, halve, (jnp.stack(ends), jnp.float64(0)))[1]

    found = lax.map(along, jnp.array([0.1, 10.0, 1e3]))
    return jnp.max(jnp.where(found < 10, found, 0.0))  # more than that is a pole


def _integrated_slope(
    objective: Objective, theta: Array, step: Array, columns: Columns, weights: Array
) -> Array:
    """What `gradient_change` would be if the autodiff Hessian were the whole slope."""
    nodes, node_weights = map(jnp.asarray, np.polynomial.legendre.leggauss(6))
    slopes = lax.map(
        lambda x: objective.expand(theta + x * step, columns, weights)[1] @ step, nodes
    )
    return node_weights @ slopes / 2
