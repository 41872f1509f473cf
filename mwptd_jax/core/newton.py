"""Damped Newton's method as a jaxopt solver, stopping on the Newton decrement."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .iteration import IterativeSolver, OptStep
from .linalg import Spectrum, spectrum
from .objective import Objective
from .rows import Columns

# Near a true minimum Newton's decrement collapses. When the minimum is at infinity it
# only shrinks by about 1/e a step, and passes any tolerance in the end.
SLOW_RATIO = 0.1
SLOW_STEPS_THAT_DIVERGE = 5
MOST_SLOW_STEPS = 60


class Search(NamedTuple):
    error: Any  # 0 when finished, NaN when stuck, else above 1
    value: Any
    decrement: Any
    length: Any  # the share of the step to try next
    slow_steps: Any
    longest_slow_run: Any


class NewtonState(NamedTuple):
    iter_num: Array
    packed: Array  # a `Search` in one array, which compiles and runs faster than five
    step: Array
    hessian: Array  # at the last point tried, as is `decomposed`
    decomposed: Spectrum

    @property
    def progress(self) -> Search:
        return Search(*self.packed)

    @property
    def error(self) -> Array:
        return self.packed[0]


@dataclass(eq=False)
class DampedNewton(IterativeSolver):
    """Each update evaluates one trial point, then takes it or shortens the step."""

    objective: Objective
    maxiter: int = 300
    tol: float = 1.0
    jit: bool = False

    def init_state(self, theta: Array, columns: Columns, weights: Array) -> NewtonState:
        hessian = jnp.zeros((len(theta),) * 2)
        decomposed = jax.tree.map(jnp.zeros_like, jax.eval_shape(spectrum, hessian))
        packed = jnp.array(Search(jnp.inf, jnp.inf, 1e300, 1.0, 0.0, 0.0))
        return NewtonState(jnp.int32(0), packed, jnp.zeros_like(theta), hessian, decomposed)

    def update(self, theta: Array, state: NewtonState, columns: Columns, weights: Array) -> Any:
        objective, last = self.objective, state.progress
        trial = objective.clip(theta - last.length * state.step)
        (value, scale, gradient), hessian = objective.expand(trial, columns, weights)
        free, promised = hessian, 1e-4 * last.length * last.decrement
        if objective.bounds is not None:
            lower, upper = map(jnp.array, objective.bounds)
            pressed = ((trial <= lower) & (gradient > 0)) | ((trial >= upper) & (gradient < 0))
            gradient = jnp.where(pressed, 0.0, gradient)
            free, promised = jnp.where(jnp.outer(~pressed, ~pressed), hessian, 0.0), 0.0
        decomposed = spectrum(free)
        # With no curvature to go by, try a step that would remove the whole loss.
        flat = decomposed.idle & (gradient != 0)
        step = jnp.where(flat, scale / gradient, decomposed.solve(gradient))
        decrement = jnp.sum(step * gradient)
        basis, unsure = objective.basis, 1e-12 * scale
        units = decomposed.scale if basis is None else basis.scale(decomposed.scale)
        size = jnp.sum((units * objective.parameters(trial)) ** 2)
        if basis is not None:  # large terms cancel in the loss, which blurs its value
            unsure += 1e-15 * jnp.sqrt(size * scale)
        # The second term is what rounding leaves when the fit is exact or far from zero.
        enough = objective.tolerance * scale + 1e-26 * size

        slow = jnp.where(decrement > SLOW_RATIO * last.decrement, last.slow_steps + 1, 0)
        # Shortened steps, and those of a singular Hessian, are slow for other reasons.
        excused = (last.length < 1) | decomposed.singular
        slow = jnp.where(excused, jnp.minimum(slow, last.slow_steps), slow)
        done = (decrement <= enough) | (slow >= MOST_SLOW_STEPS)
        if objective.quadratic:
            done |= decrement < scale
        slow = jnp.where(done, last.slow_steps, slow)
        longest = jnp.maximum(slow, last.longest_slow_run)
        taken = Search(jnp.where(done, 0.0, 2.0), value, decrement, 1.0, slow, longest)

        finite = jnp.isfinite(value + decrement + jnp.sum(hessian))
        stuck = (state.iter_num == 0) | (last.length < 1e-40)
        shortened = last._replace(
            error=jnp.where(stuck, jnp.nan, 2.0), length=last.length * jnp.where(finite, 0.3, 0.05)
        )
        better = finite & (value <= last.value - promised + unsure + enough)
        packed = jnp.where(better, jnp.array(taken), jnp.array(shortened))
        step = jnp.where(better, step, state.step)
        new = NewtonState(state.iter_num + 1, packed, step, hessian, decomposed)
        return OptStep(jnp.where(better, trial, theta), new)
