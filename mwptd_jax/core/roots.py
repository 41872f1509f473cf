"""Damped Newton's method for equations whose Jacobian need not be symmetric.

A step is taken if the old Jacobian would ask for a shorter one from its end. Unlike the size of
the residuals, that test does not depend on how the equations are combined (Deuflhard 1974).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import separation
from .iteration import IterativeSolver, OptStep, iterate
from .linalg import SINGULAR_BELOW
from .newton import FINISHED, MUCH_SHORTER, SHORTER, STUCK, UNFINISHED
from .objective import Objective
from .rows import Columns
from .solution import Solution
from .status import Status, first_failure

BALANCING_ROUNDS = 12  # each takes the root of what is left of the rows' and columns' units
SLOW_RATIO = 0.5  # near a root the steps collapse; toward infinity they keep their length
MOST_GROWTH = 2  # of the next step over this one
ROUNDING = 1e-14  # of the parameters, which the equations cannot resolve


class Residuals(NamedTuple):
    values: Array
    scale: Array  # the weighted sum of each equation's absolute terms
    jacobian: Array


class Inverted(NamedTuple):
    """A square matrix's inverse, less its null directions."""

    inverse: Array
    units: Array  # of the parameters, in which the matrix is balanced
    null_share: Array  # how much each parameter takes part in the null directions
    idle: Array  # parameters whose column and equation are all zero


def invert(matrix: Array) -> Inverted:
    idle = ~jnp.any(matrix != 0, axis=0) & ~jnp.any(matrix != 0, axis=1)
    filled = jnp.where(jnp.isfinite(matrix), matrix, 0.0) + jnp.diag(1.0 * idle)

    def balance(_: int, scales: Array) -> Array:
        sizes = jnp.abs(filled) / jnp.outer(*scales)
        largest = jnp.stack([sizes.max(axis=1), sizes.max(axis=0)])
        return scales * jnp.sqrt(jnp.where(largest > 0, largest, 1.0))

    rows, columns = lax.fori_loop(0, BALANCING_ROUNDS, balance, jnp.ones((2, len(matrix))))
    left, values, right = jnp.linalg.svd(filled / jnp.outer(rows, columns))
    kept = values > SINGULAR_BELOW
    inverse = (right.T * jnp.where(kept, 1 / values, 0.0)[None]) @ left.T
    inverse = jnp.where(jnp.outer(~idle, ~idle), inverse / jnp.outer(columns, rows), 0.0)
    return Inverted(inverse, columns, jnp.sqrt(~kept @ right**2), idle)


class RootState(NamedTuple):
    iter_num: Array
    error: Array
    length: Array  # the share of the step to try next
    slow_steps: Array
    step: Array
    jacobian: Array
    inverted: Inverted


@dataclass(eq=False)
class NewtonRoot(IterativeSolver):
    """Each update evaluates one trial point, then takes it or shortens the step."""

    objective: Objective
    residuals: Callable[[Array], Residuals]
    maxiter: int = 300
    tol: float = 1.0
    jit: bool = False

    def init_state(self, theta: Array) -> RootState:
        jacobian = jnp.full((len(theta),) * 2, jnp.nan)
        inverted = jax.tree.map(jnp.zeros_like, jax.eval_shape(invert, jacobian))
        error, length, slow = jnp.array([UNFINISHED, 1.0, 0.0])
        return RootState(jnp.int32(0), error, length, slow, 0 * theta, jacobian, inverted)

    def update(self, theta: Array, state: RootState) -> OptStep:
        trial = self.objective.clip(theta - state.length * state.step)
        values, scale, jacobian = self.residuals(trial)
        inverted = invert(jacobian)
        step = inverted.inverse @ values

        def size(step: Array) -> Array:
            return jnp.linalg.norm(state.inverted.units * step)

        coarse = self.objective.rounding
        rounding = (ROUNDING + coarse) * jnp.abs(jacobian) @ (jnp.abs(trial) + jnp.abs(theta))
        rounding += coarse * scale
        solved = jnp.all(jnp.abs(values) <= self.objective.tolerance**0.5 * scale + rounding)
        is_slow = (size(step) > SLOW_RATIO * size(state.step)) & (state.length == 1)
        slow = separation.count_slow_steps(state.slow_steps, is_slow, jnp.bool_(True))
        done = solved | (slow >= separation.MOST_SLOW_STEPS)
        count = state.iter_num + 1
        taken = RootState(
            count,
            jnp.where(done, FINISHED, UNFINISHED),
            jnp.ones(()),
            slow,
            step,
            jacobian,
            inverted,
        )

        finite = jnp.isfinite(values.sum() + jacobian.sum())
        shorter = size(state.inverted.inverse @ values) < (1 - state.length / 4) * size(state.step)
        # Equations that level off, as a logistic score does, pass that test after any overshoot.
        before, after = (jnp.sum(i.null_share**2 + i.idle) for i in (state.inverted, inverted))
        steady = (size(step) <= MOST_GROWTH * size(state.step)) & (after < before + 0.5)
        shorter &= steady | (after < before - 0.5)
        first = state.iter_num == 0
        shortened = state._replace(
            iter_num=count,
            error=jnp.where(first | (state.length < 1e-12), STUCK, UNFINISHED),
            length=state.length * jnp.where(finite, SHORTER, MUCH_SHORTER),
        )
        better = finite & (first | shorter | solved)
        chosen = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (trial, taken), (theta, shortened)
        )
        return OptStep(*chosen)


def solve_equations(
    objective: Objective, columns: Columns, weights: Array, start: Array
) -> Solution:
    """Set the weighted sum of the equations, or of a corrected gradient, to zero."""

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

    solver = NewtonRoot(objective, residuals)
    theta, state = iterate(solver, start, solver.init_state(start))
    converged, jacobian, inverted = state.error == FINISHED, state.jacobian, state.inverted
    # Equations with a jump stall, and are slow too.
    separated = converged & separation.is_separated(state.slow_steps)
    theta = jnp.where(converged, objective.clip(theta - state.step), theta)
    if objective.pseudo_rows is not None:  # the sandwich takes the real rows' curvature
        jacobian = objective.expand(theta, columns, weights)[1]
        inverted = invert(jacobian)
    singular = inverted.null_share.any()
    status = first_failure(
        (~jnp.isfinite(state.jacobian.sum() + jacobian.sum()), Status.NOT_FINITE),
        (separated, Status.SEPARATION),
        (singular, Status.SINGULAR),
        (~converged, Status.NOT_CONVERGED),
        (inverted.idle.any(), Status.IDLE_PARAMETER),
    )
    running = separation.still_moving(state.step, theta)
    blame = jnp.where(separated, running, inverted.null_share + inverted.idle)
    tied = jnp.bool_(False)
    return Solution(theta, jacobian, inverted.inverse, status, state.iter_num, blame, tied)
