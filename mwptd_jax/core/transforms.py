"""Calibrated intervals of functions of the parameters, inside a compiled program.

A function's interval is its range over the parameters that its test keeps. A fit finds the same
range on the host, for every level at once, in `results.uncertainty`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .linalg import ratio
from .score_test import SIDES, Level, ScoreTest, step_covariance, steps_to
from .terms import Terms

RAYS, RADII = 48, 32  # at which the function is evaluated, for each end
LEAST_TURN = 0.01  # radians; it changes an end by its square
Scalar = Callable[[Array], Array]


def function_ends(
    function: Callable[[Array], Array], terms: Terms, estimate: Array, level: Level
) -> Array:
    """The lower and upper ends for each of a function's values, as (2, values)."""
    jacobian = jax.jacfwd(function)(estimate)
    combined, covariance = terms.combined(jacobian), terms.covariance()
    if terms.errors.profile is None:
        reach = level.reach(ScoreTest.of(combined))
    else:
        errors = jnp.sqrt(jnp.diag(step_covariance(combined)))
        reach = jnp.tile(level.student(combined.design_freedom) * errors, (2, 1))
    moved, centre = _mover(terms, estimate), jnp.clip(estimate, *terms.limits)

    def ends(number: Array, slope: Array, reach: Array) -> Array:
        def value(theta: Array) -> Array:
            return function(theta)[number]

        rays = _rays(value, centre, slope, covariance) * (slope != 0)[None]

        def end(sign: Array, distance: Array) -> Array:
            radii = distance * jnp.linspace(0, 1, RADII + 1)
            shifts = rays[:, None] * radii[None, :, None]
            values = jax.vmap(jax.vmap(lambda shift: value(moved(shift))))(shifts)
            return _extreme(values, radii, sign)

        return jax.vmap(end)(-jnp.asarray(SIDES)[:, 0], reach)

    return jax.vmap(ends, (0, 0, 1), 1)(jnp.arange(len(jacobian)), jacobian, reach)


def _mover(terms: Terms, estimate: Array) -> Callable[[Array], Array]:
    """The function from shifts along the parameters' expansions to their values."""
    (low, high), table = terms.limits, terms.errors.profile

    def moved(shift: Array) -> Array:
        if table is not None:  # z standard errors lead to the value that is rejected at z
            unit = jnp.sqrt(jnp.diag(step_covariance(terms)))
            below, above = (jax.vmap(steps_to)(side, ratio(abs(shift), unit)) for side in table)
            shift = jnp.where(shift > 0, above, -below) * unit
        return jnp.clip(jnp.clip(estimate, low, high) + shift, low, high)

    return moved


def _rays(value: Scalar, centre: Array, slope: Array, covariance: Array) -> Array:
    """Equally likely changes of the parameters, round the plane in which the gradient turns."""
    variance = slope @ covariance @ slope
    ahead = jnp.where(variance > 0, ratio(covariance @ slope, variance), slope / (slope @ slope))
    turn = jax.jvp(jax.grad(value), (centre,), (ahead * jnp.sqrt(variance),))[1] * (slope != 0)
    aside = covariance @ turn - ahead * (slope @ covariance @ turn)
    size = turn @ aside
    turns = (size > LEAST_TURN**2 * variance) & jnp.isfinite(size) & (variance > 0)
    aside = jnp.where(turns, aside / jnp.sqrt(variance * size), 0.0)
    angles = np.linspace(0, 2 * np.pi, RAYS, endpoint=False)[:, None]
    return np.cos(angles) * ahead[None] + np.sin(angles) * aside[None]


def _extreme(values: Array, radii: Array, sign: Array) -> Array:
    """The farthest that (rays, radii) values go toward one side; infinite if they have no bound."""
    centre = values[0, 0]
    gains = jnp.where(jnp.abs(values) < 1e150, values - centre, jnp.nan)
    growing = jnp.abs(gains[:, 1:-1]) > jnp.maximum(jnp.abs(gains[:, :-2]), radii[None, 1:-1])
    passes_pole = jnp.any((gains[:, 2:] * gains[:, 1:-1] < 0) & growing)
    # Where the function stops being finite, the side toward which it was going has no bound.
    leaves_domain = jnp.any(jnp.isnan(gains[:, 1:]) & (sign * gains[:, :-1] >= 0))
    reached = jnp.where(passes_pole | leaves_domain, jnp.inf, jnp.nanmax(sign * gains))
    return centre + sign * reached
