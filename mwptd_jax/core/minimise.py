"""One weighted minimisation: choose the solver, check its answer, attach the curvature."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .curvature import gradient_slope
from .iteration import iterate, limited_memory_bfgs, optax_descent
from .linalg import Spectrum, inverse, positive_definite, spectrum
from .newton import SLOW_STEPS_THAT_DIVERGE, DampedNewton
from .nonsmooth import descend
from .objective import Objective
from .roots import NewtonRoot, Residuals, invert
from .rows import Columns, Rows
from .status import Status, first_failure
from .whitening import whitened

MOST_ATTEMPTS = 3  # at a whitened solve, each in coordinates from where the last one ended


class Solution(NamedTuple):
    params: Array
    hessian: Array
    inverse: Array  # of the Hessian; meaningful only if the status allows
    status: Array
    iterations: Array
    blame: Array  # on failure, each parameter's part in it
    tied: Array  # the minimum sits on a heavily tied kink


def minimise(objective: Objective, rows: Rows, weights: Array, start: Array) -> Solution:
    """Minimise Σ weight × loss over units. Differentiable in the data if the loss is smooth."""
    return _minimise(objective.alone(), rows.columns, rows.spread(weights), start)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimise(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    solve = _smooth if objective.smooth else _kinked
    if not objective.has_value or objective.pseudo_rows is not None:
        solve = _root
    if objective.whiten:
        return _in_white_coordinates(solve, objective, columns, weights, objective.clip(start))
    return solve(objective, columns, weights, objective.clip(start))


def _in_white_coordinates(
    solve: Callable[..., Solution],
    objective: Objective,
    columns: Columns,
    weights: Array,
    start: Array,
) -> Solution:
    def attempt(white_at: Array) -> Solution:
        inner, basis = whitened(objective, white_at, columns, weights)
        found = solve(inner, columns, weights, basis.inverse @ start)
        # Steps along a null direction are rounding error, and can look like separation.
        singular = spectrum(found.hessian).within(basis).singular
        collinear = (found.status != Status.OK) & singular & basis.collinear.any()
        return found._replace(
            params=basis.axes @ found.params,
            hessian=basis.inverse.T @ found.hessian @ basis.inverse,
            inverse=basis.axes @ found.inverse @ basis.axes.T,
            status=jnp.where(collinear, jnp.int32(Status.SINGULAR), found.status),
            blame=jnp.where(collinear, basis.collinear, found.blame),
        )

    def unsettled(carry: tuple[Solution, Array]) -> Array:
        # Far from the minimum, the gradients can suggest poor coordinates.
        failed = (carry[0].status == Status.SINGULAR) | (carry[0].status == Status.NOT_CONVERGED)
        return (carry[1] == 0) | (failed & (carry[1] < MOST_ATTEMPTS))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start))
    first = blank._replace(params=start), jnp.int32(0)
    return lax.while_loop(unsettled, lambda c: (attempt(c[0].params), c[1] + 1), first)[0]


@_minimise.defjvp
def _implicit_derivative(objective: Objective, primals: Any, tangents: Any) -> Any:
    if not objective.by_autodiff or objective.pseudo_rows is not None:
        raise TypeError("Only a smooth loss with its autodiff Hessian can be differentiated.")
    solution = _minimise(objective, *primals)
    theta = solution.params
    pull = jax.jvp(partial(objective.evaluate, theta), primals[:2], tangents[:2])[1].gradient
    free = ~objective.at_bound(theta)
    outer = solution.inverse
    if objective.has_value:
        outer = inverse(jnp.where(jnp.outer(free, free), solution.hessian, 0.0))
    moved = -outer @ pull
    bent = jax.jvp(objective.expand, (theta, *primals[:2]), (moved, *tangents[:2]))[1][1]
    discrete: Any = np.zeros((), jax.dtypes.float0)
    inverted = -solution.inverse @ bent @ solution.inverse
    return solution, Solution(moved, bent, inverted, discrete, discrete, 0 * theta, discrete)


def _approach(objective: Objective, columns: Columns, weights: Array, start: Array) -> Array:
    """Get near the minimum with the first-order solver, if one is chosen."""
    if objective.solver == "newton":
        return start
    if objective.solver == "bfgs":
        return descend(replace(objective, tolerance=1e-7), columns, weights, start)[0]
    if objective.solver == "lbfgs":
        at_start, hessian = objective.expand(start, columns, weights)
        size = jnp.where(at_start.scale > 0, at_start.scale, 1.0)
        unit = jnp.sqrt(size) / spectrum(hessian).scale
    else:
        size, unit = jnp.float64(1), jnp.ones_like(start)

    def function(point: Array) -> tuple[Array, Array]:
        value, _, gradient = objective.evaluate(objective.clip(point * unit), columns, weights)
        return value / size, gradient * unit / size

    if objective.solver != "lbfgs":
        point = optax_descent(function, start, objective.solver)
    elif objective.bounds is None:
        point = limited_memory_bfgs(function, start / unit, None)
    else:
        lower, upper = (jnp.array(side) / unit for side in objective.bounds)
        point = limited_memory_bfgs(function, start / unit, (lower, upper))
    improved = function(point)[0] <= function(start / unit)[0]
    return jnp.where(improved, objective.clip(point * unit), start)


def _escaped(
    objective: Objective,
    columns: Columns,
    weights: Array,
    start: Array,
    end: Array,
    at_end: Spectrum,
) -> Array:
    """Parameters that a first-order solver took so far out that Newton saw no slow steps.

    Their curvature has vanished on the way, and going as far again costs nothing.
    """
    at_start = spectrum(objective.expand(start, columns, weights)[1])
    faded = jnp.diag(at_end.inverse()) > 1e9 * jnp.diag(at_start.inverse())
    faded &= ~at_start.idle & ~objective.at_bound(end)
    points = jnp.stack([end, objective.clip(end + faded * (end - start))])
    value, scale, _ = lax.map(lambda p: objective.evaluate(p, columns, weights), points)
    return faded & (value[1] <= value[0] + 1e-9 * scale[0])


def _smooth(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    # Newton finishes every solver's work, so one test of convergence holds for all.
    near = _approach(objective, columns, weights, start)
    theta, state = iterate(DampedNewton(objective), near, columns, weights)
    converged, progress = state.error == 0, state.progress
    diverged = converged & (progress.slow_steps >= SLOW_STEPS_THAT_DIVERGE)
    # Once the loss is near zero, rounding can break off a long run of slow steps.
    troubled = ~converged | state.decomposed.singular | state.decomposed.idle.any()
    broken_off = ~diverged & troubled & (progress.longest_slow_run >= 4 * SLOW_STEPS_THAT_DIVERGE)
    diverged |= broken_off
    theta = jnp.where(converged, objective.clip(theta - state.step), theta)
    hessian, decomposed = state.hessian, state.decomposed
    # When the whole loss vanishes, every parameter grows in proportion.
    vanishing = broken_off | (progress.decrement >= 1e-3 * jnp.abs(progress.value))
    step, reached = objective.parameters(state.step), objective.parameters(theta)
    running = jnp.where(vanishing | (jnp.abs(step) > 1e-4 * jnp.abs(reached)), 1.0, 0.0)
    if objective.solver != "newton":
        escaped = _escaped(objective, columns, weights, start, theta, decomposed)
        running, diverged = jnp.where(escaped, 1.0, running), diverged | escaped.any()
    if objective.bounds is not None:
        # Across an active bound a minimum need not be convex.
        free = ~objective.at_bound(theta)
        apart = jnp.where(jnp.outer(free, free), hessian, jnp.diag(jnp.abs(jnp.diag(hessian))))
        hessian = jnp.where(positive_definite(hessian), hessian, apart)
    if objective.curvature is not None:
        hessian = objective.curvature(theta, columns, weights)
    if objective.curvature is not None or objective.bounds is not None:
        decomposed = spectrum(hessian)
    decomposed = decomposed.within(objective.basis)
    status = first_failure(
        (~jnp.isfinite(progress.value + hessian.sum()), Status.NOT_FINITE),
        (diverged, Status.SEPARATION),
        (decomposed.singular, Status.SINGULAR),
        (~converged, Status.NOT_CONVERGED),
        (decomposed.idle.any(), Status.IDLE_PARAMETER),
    )
    blame = jnp.where(diverged, running, decomposed.null_share())
    inverted = decomposed.strict_inverse()
    return Solution(theta, hessian, inverted, status, state.iter_num, blame, jnp.bool_(False))


def _root(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    def residuals(theta: Array) -> Residuals:
        (_, scale, gradient), jacobian = objective.expand(theta, columns, weights)
        if objective.has_value:  # then `scale` is the loss's, and this the gradients' size
            scale = jnp.sqrt(scale * jnp.abs(jnp.diag(jacobian)))
        if (pseudo_rows := objective.pseudo_rows) is None:
            return Residuals(gradient, scale, jacobian)
        slope, added = jax.jacfwd(
            lambda t: (pseudo_rows(t, columns, weights, objective.block).gradient,) * 2,
            has_aux=True,
        )(theta)
        return Residuals(gradient + added, scale, jacobian + slope)

    theta, state = iterate(NewtonRoot(objective, residuals), start)
    converged, jacobian, inverted = state.error == 0, state.jacobian, state.inverted
    diverged = converged & (state.slow_steps >= SLOW_STEPS_THAT_DIVERGE)
    theta = jnp.where(converged, objective.clip(theta - state.step), theta)
    if objective.pseudo_rows is not None:  # the sandwich takes the real rows' curvature
        jacobian = objective.expand(theta, columns, weights)[1]
        inverted = invert(jacobian)
    singular = inverted.null_share.any()
    status = first_failure(
        (~jnp.isfinite(state.jacobian.sum() + jacobian.sum()), Status.NOT_FINITE),
        (diverged, Status.SEPARATION),
        (singular, Status.SINGULAR),
        (~converged, Status.NOT_CONVERGED),
        (inverted.idle.any(), Status.IDLE_PARAMETER),
    )
    running = 1.0 * (jnp.abs(state.step) > 1e-4 * jnp.abs(theta))
    blame = jnp.where(diverged, running, inverted.null_share + inverted.idle)
    tied = jnp.bool_(False)
    return Solution(theta, jacobian, inverted.inverse, status, state.iter_num, blame, tied)


def _kinked(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    if objective.minimiser is not None:
        theta, iterations = objective.minimiser(columns, weights), jnp.int32(0)
    else:
        theta, iterations = descend(objective, columns, weights, start)
    hessian, axes, tied = gradient_slope(objective, theta, columns, weights)
    beaten, value = jnp.bool_(False), jnp.float64(0)
    if objective.minimiser is None:
        # No point a little way along any axis may be better by a noticeable amount.
        probes = theta[None] + 0.02 * jnp.concatenate([0 * axes.T[:1], axes.T, -axes.T])
        values = lax.map(
            lambda p: objective.evaluate(objective.clip(p), columns, weights).value, probes
        )
        value, noticeable = values[0], 1e-4 * jnp.trace(axes.T @ hessian @ axes) / len(theta)
        beaten = jnp.any(values < value - noticeable - 1e-13 * jnp.abs(value))
    if objective.curvature is not None:
        hessian = objective.curvature(theta, columns, weights)
    decomposed = spectrum(hessian).within(objective.basis)
    status = first_failure(
        (~jnp.isfinite(value + theta.sum() + hessian.sum()), Status.NOT_FINITE),
        (decomposed.singular, Status.SINGULAR),
        (beaten, Status.NOT_CONVERGED),
        (decomposed.idle.any(), Status.IDLE_PARAMETER),
    )
    inverted = decomposed.strict_inverse()
    return Solution(theta, hessian, inverted, status, iterations, decomposed.null_share(), tied)
