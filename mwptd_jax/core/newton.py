"""Damped Newton's method as a jaxopt solver, stopping on the Newton decrement."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .iteration import IterativeSolver, OptStep
from .linalg import spectrum
from .objective import Objective
from .rows import Columns

# Near a true minimum Newton's decrement collapses. When the minimum is at infinity it
# only shrinks by about 1/e a step, and passes any tolerance in the end.
SLOW_RATIO = 0.1
SLOW_STEPS_THAT_DIVERGE = 5
MOST_SLOW_STEPS = 60


class NewtonState(NamedTuple):
    iter_num: Array
    error: Array  # the decrement over its tolerance
    value: Array
    scale: Array
    gradient: Array
    hessian: Array
    step: Array
    decrement: Array
    length: Array  # the share of `step` to try next
    slow_steps: Array
    singular: Array
    null_share: Array


@dataclass(eq=False)
class DampedNewton(IterativeSolver):
    """Each update evaluates one trial point, then takes it or shortens the step."""

    objective: Objective
    maxiter: int = 300
    tol: float = 1.0
    jit: bool = False

    def init_state(self, theta: Array, columns: Columns, weights: Array) -> NewtonState:
        zero, huge, count = jnp.zeros_like(theta), jnp.float64(jnp.inf), jnp.int32(0)
        hessian, one = jnp.zeros((len(theta),) * 2), jnp.float64(1)
        return NewtonState(
            count, huge, huge, one, zero, hessian, zero, huge, one, count, jnp.bool_(False), zero
        )

    def update(self, theta: Array, state: NewtonState, columns: Columns, weights: Array) -> Any:
        trial = self.objective.clip(theta - state.length * state.step)
        (value, scale, gradient), hessian = self.objective.expand(trial, columns, weights)
        free = self._free(trial, gradient)
        decomposed = spectrum(jnp.where(jnp.outer(free, free), hessian, 0.0))
        step = decomposed.inverse() @ jnp.where(free, gradient, 0.0)
        # With no curvature to go by, try a step that would remove the whole loss.
        flat = decomposed.idle & free & (gradient != 0)
        step = jnp.where(flat, scale / jnp.where(flat, gradient, 1.0), step)
        decrement = step @ gradient
        # The second term is what rounding leaves when the fit is exact or far from zero.
        enough = self.objective.tolerance * scale + 1e-26 * jnp.abs(jnp.diag(hessian)) @ trial**2
        error = jnp.where(decrement <= enough, 0.0, 1.0 + decrement / enough)
        slow = jnp.where(decrement > SLOW_RATIO * state.decrement, state.slow_steps + 1, 0)
        slow = jnp.where(state.length < 1, jnp.minimum(slow, state.slow_steps), slow)
        taken = NewtonState(
            iter_num=state.iter_num + 1,
            error=jnp.where(slow >= MOST_SLOW_STEPS, 0.0, error),
            value=value,
            scale=scale,
            gradient=gradient,
            hessian=hessian,
            step=step,
            decrement=decrement,
            length=jnp.float64(1),
            slow_steps=jnp.where(error == 0, state.slow_steps, slow),
            singular=decomposed.singular,
            null_share=decomposed.null_share(),
        )
        finite = jnp.isfinite(value + decrement + hessian.sum())
        hopeless = (state.iter_num == 0) | (state.length < 1e-40)
        shortened = state._replace(
            iter_num=state.iter_num + 1,
            error=jnp.where(hopeless, jnp.nan, state.error),
            length=state.length * jnp.where(finite, 0.3, 0.05),
        )
        promised = 1e-4 * state.gradient @ (trial - theta)
        better = finite & (value <= state.value + promised + 1e-12 * state.scale + enough)
        chosen = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (trial, taken), (theta, shortened)
        )
        return OptStep(*chosen)

    def _free(self, theta: Array, gradient: Array) -> Array:
        """Parameters that are not pressed against a bound."""
        if self.objective.bounds is None:
            return jnp.ones(len(theta), bool)
        lower, upper = map(jnp.array, self.objective.bounds)
        return ~(((theta <= lower) & (gradient > 0)) | ((theta >= upper) & (gradient < 0)))
