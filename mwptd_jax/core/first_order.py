"""Solvers that use gradients alone, to get near a minimum that Newton's method then finishes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from .iteration import ValueAndGradient, jaxopt
from .linalg import spectrum
from .nonsmooth import descend
from .objective import Objective, Optimiser
from .rows import Columns

if TYPE_CHECKING:
    import optax

HAND_OVER = 1e-5  # the gradient at which the rest is left to Newton
MOST_LBFGS_STEPS, MOST_OPTAX_STEPS = 500, 2000


def approach(objective: Objective, columns: Columns, weights: Array, start: Array) -> Array:
    """Where the objective's own solver ends, if it has one and that is no worse than the start."""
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
    """Full-batch steps. jaxopt's `OptaxSolver` would not hand a line search the loss."""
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
