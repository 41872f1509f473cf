"""Solvers that need no Hessian, for kinked losses and for many parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .curvature import gradient_slope
from .linalg import spectrum
from .objective import Objective, Optimiser
from .rows import Columns, Rows
from .solution import (
    IterativeSolver,
    OptStep,
    Solution,
    Status,
    ValueAndGradient,
    first_failure,
    iterate,
    jaxopt,
)

if TYPE_CHECKING:
    import optax

# --------------------------------------------------------------------------------------------------
# Minimisers for kinked losses.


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


# --------------------------------------------------------------------------------------------------
# Solvers that use gradients alone, to get near a minimum that Newton's method then finishes.

HAND_OVER = 1e-5  # the gradient at which the rest is left to Newton
MOST_LBFGS_STEPS, MOST_OPTAX_STEPS = 500, 2000


def approach(objective: Objective, columns: Columns, weights: Array, start: Array) -> Array:
    """A start for Newton's method: where the objective's first solver ends, if that is no worse."""
    solver, size, unit = objective.solver, jnp.float64(1), jnp.ones_like(start)
    if solver == "newton":
        return start
    if solver == "bfgs":
        return descend(replace(objective, tolerance=1e-7), columns, weights, start)[0]
    if solver == "lbfgs":  # it works best on a problem of order one
        at_start, hessian = objective.expand(start, columns, weights)
        size = jnp.where(at_start.scale > 0, at_start.scale, 1.0)
        unit = jnp.sqrt(size) / spectrum(hessian).scale

    def function(point: Array) -> tuple[Array, Array]:
        value, _, gradient = objective.evaluate(objective.clip(point * unit), columns, weights)
        return value / size, gradient * unit / size

    if isinstance(solver, str):
        bounds = objective.bounds and tuple(jnp.array(side) / unit for side in objective.bounds)
        point = _lbfgs(function, start / unit, bounds)
    else:
        point = _optax_descent(function, start, solver)
    improved = function(point)[0] <= function(start / unit)[0]
    return jnp.where(improved, objective.clip(point * unit), start)


def _lbfgs(function: ValueAndGradient, start: Array, bounds: tuple[Array, ...] | None) -> Array:
    solver = (jaxopt.LBFGS if bounds is None else jaxopt.LBFGSB)(
        function,
        value_and_grad=True,
        tol=HAND_OVER,
        maxiter=MOST_LBFGS_STEPS,
        implicit_diff=False,
        linesearch="backtracking",  # the default one prints from the host when it fails
        unroll=False,
    )
    return (solver.run(start) if bounds is None else solver.run(start, bounds)).params


def _optax_descent(function: ValueAndGradient, start: Array, optimiser: Optimiser) -> Array:
    """Take full-batch optax steps. jaxopt's `OptaxSolver` would not hand a line search the loss."""
    import optax

    stepper = optimiser  # a model's wrapper takes the extra arguments already
    if isinstance(optimiser, optax.GradientTransformation):
        stepper = optax.with_extra_args_support(optimiser)
    Carry = tuple[Array, "optax.OptState", Array, Array]

    def step(carry: Carry) -> Carry:
        theta, state, _, count = carry
        value, gradient = function(theta)
        change, state = stepper.update(
            gradient, state, theta, value=value, grad=gradient, value_fn=_value_alone(function)
        )
        return theta + change, state, jnp.linalg.norm(gradient), count + 1

    first = start, stepper.init(start), jnp.float64(jnp.inf), jnp.int32(0)
    return lax.while_loop(lambda c: (c[2] > HAND_OVER) & (c[3] < MOST_OPTAX_STEPS), step, first)[0]


def _value_alone(function: ValueAndGradient) -> Callable[[Array], Array]:
    """The value, differentiated by the gradient that `function` supplies."""
    value = jax.custom_jvp(lambda theta: function(theta)[0])
    value.defjvps(lambda tangent, _, theta: jnp.vdot(function(theta)[1], tangent))
    return value
