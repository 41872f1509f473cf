"""Minimisers for kinked losses."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .curvature import gradient_slope
from .iteration import IterativeSolver, OptStep, ValueAndGradient, iterate
from .linalg import spectrum
from .objective import Objective
from .rows import Columns, Rows
from .solution import Solution
from .status import Status, first_failure


class BfgsState(NamedTuple):
    iter_num: Array
    error: Array  # the decrease that the next trial could still bring
    value: Array
    gradient: Array
    inverse: Array
    low: Array  # the line search's bracket, and its next trial
    high: Array
    length: Array


@dataclass(eq=False)
class WeakWolfeBfgs(IterativeSolver):
    """BFGS with a bisecting weak Wolfe search; each update evaluates one trial point.

    It converges linearly on kinked convex functions, where a strong Wolfe search stalls
    (Lewis and Overton 2013, Mathematical Programming 141).
    """

    function: ValueAndGradient
    maxiter: int
    tol: float
    jit: bool = False

    def init_state(self, theta: Array) -> BfgsState:
        zero, one, huge = jnp.array([0.0, 1.0, jnp.inf])
        value, gradient = self.function(theta)
        return BfgsState(jnp.int32(0), huge, value, gradient, jnp.eye(len(theta)), zero, huge, one)

    def update(self, theta: Array, state: BfgsState) -> OptStep:
        step = -state.length * (state.inverse @ state.gradient)
        slope = step @ state.gradient
        value, gradient = self.function(theta + step)
        decreased = value <= state.value + 1e-4 * slope
        flattened = step @ gradient >= 0.5 * slope

        change = gradient - state.gradient
        projection = jnp.eye(len(theta)) - jnp.outer(step, change) / (step @ change)
        inverse = projection @ state.inverse @ projection.T
        inverse += jnp.outer(step, step) / (step @ change)
        count, error = state.iter_num + 1, gradient @ inverse @ gradient
        taken = BfgsState(count, error, value, gradient, inverse, *jnp.array([0.0, jnp.inf, 1.0]))

        low = jnp.where(decreased, state.length, state.low)
        high = jnp.where(decreased, state.high, state.length)
        searching = state._replace(
            iter_num=count,
            error=-slope / state.length * (high - low),
            low=low,
            high=high,
            length=jnp.where(jnp.isinf(high), 4 * low, (low + high) / 2),
        )
        chosen = jax.tree.map(
            lambda a, b: jnp.where(decreased & flattened, a, b),
            (theta + step, taken),
            (theta, searching),
        )
        return OptStep(*chosen)


def descend(
    objective: Objective, columns: Columns, weights: Array, start: Array
) -> tuple[Array, Array]:
    """Minimise without second derivatives. Returns the minimiser and the evaluations used."""

    def one_round(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        origin, used = carry
        # Whitening by the gradients' spread makes the search blind to the columns' units.
        scale = objective.evaluate(origin, columns, weights).scale
        scale = jnp.where(scale > 0, scale, 1.0)
        spread = spectrum(objective.gradient_moment(origin, Rows(columns), weights))
        axes = scale * spread.root(-1)

        def function(point: Array) -> tuple[Array, Array]:
            theta = origin + axes @ point
            inside = objective.clip(theta)
            value, _, gradient = objective.evaluate(inside, columns, weights)
            # An exact penalty leads back within the bounds.
            value += spread.scale @ jnp.abs(theta - inside)
            gradient = jnp.where(theta == inside, gradient, spread.scale * jnp.sign(theta - inside))
            return value / scale, axes.T @ gradient / scale

        # On a kink the gradient need not point uphill, so start just beside the origin.
        nudge = 1e-4 * jnp.sin(1.0 + jnp.arange(objective.size, dtype=float))
        solver = WeakWolfeBfgs(function, 1000 + 300 * objective.size, objective.tolerance)
        point, state = iterate(solver, nudge, solver.init_state(nudge))
        return objective.clip(origin + axes @ point), used + state.iter_num

    # The first round's scaling is only as good as the starting point.
    return lax.fori_loop(0, 2, one_round, (start, jnp.int32(0)))


def solve_kinked(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    """Descend without second derivatives, then take the curvature from the gradient's slope."""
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
