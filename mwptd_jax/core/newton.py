"""Newton's method for minima and for equations, and the signs that it has no answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels import factorised
from .descent import approach
from .linalg import SINGULAR_BELOW, Spectrum, positive_definite, spectrum
from .objective import FULL_PRECISION, Objective
from .rows import Columns
from .solution import IterativeSolver, OptStep, Solution, Status, first_failure, iterate

# --------------------------------------------------------------------------------------------------
# Separation: the loss has no finite minimum, and flattens out as some parameters run on.
#
# The criterion is Newton's rate of convergence. At a finite minimum it is quadratic. Toward
# infinity each step is as long as the last, and shrinks the decrement only by about 1/e, which
# passes any tolerance in the end. So a fit is separated if a run of slow steps does not end in fast
# convergence.

SLOW_STEPS = 5  # rounding can slow the last step or two at a finite minimum
MOST_SLOW_STEPS = 60  # by then e⁻ᵏ is far below rounding, so the solver gives up
VANISHED = 1e-9  # of the curvature: what about twenty slow steps would leave


def count_slow_steps(count: Array, is_slow: Array, is_telling: Array) -> Array:
    """The length of the run of slow steps after one more. One that is not telling leaves it."""
    return jnp.where(is_telling, jnp.where(is_slow, count + 1, 0), count)


def is_separated(slow_steps: Array) -> Array:
    return slow_steps >= SLOW_STEPS


def still_moving(step: Array, parameters: Array) -> Array:
    """The parameters that run on. The others have long converged, and take no step to speak of."""
    return jnp.abs(step) > 1e-4 * jnp.abs(parameters)


def already_far_out(
    objective: Objective,
    columns: Columns,
    weights: Array,
    start: Array,
    end: Array,
    at_end: Spectrum,
) -> Array:
    """The parameters for which a first-order solver took the slow steps before Newton could.

    Their curvature has vanished on the way, and going as far again costs nothing.
    """
    at_start = spectrum(objective.expand(start, columns, weights)[1])
    is_flat = VANISHED * jnp.diag(at_end.inverse()) > jnp.diag(at_start.inverse())
    is_flat &= ~at_start.idle & ~objective.at_bound(end)
    points = jnp.stack([end, objective.clip(end + is_flat * (end - start))])
    value, scale, _ = lax.map(lambda p: objective.evaluate(p, columns, weights), points)
    return is_flat & (value[1] <= value[0] + VANISHED * scale[0])


# --------------------------------------------------------------------------------------------------
# Damped Newton's method as a jaxopt solver, stopping on the Newton decrement.

FINISHED, UNFINISHED, STUCK = 0.0, 2.0, jnp.nan  # as jaxopt's error, against a tolerance of 1
SLOW_RATIO = 0.1  # of a decrement to the last one; toward infinity it is about 1/e
ARMIJO = 1e-4  # the share of the promised decrease that a step must bring
SHORTER, MUCH_SHORTER = 0.3, 0.05  # the next try, after a rise and after a loss that is not finite
VALUE_ROUNDING = 1e-12  # of the loss's size, in a long sum
STEP_ROUNDING = 1e-26  # the decrement of a step that changes the parameters' last three digits
Finished = tuple[Solution, Array]  # and the loss there


class Search(NamedTuple):
    """The scalars that `DampedNewton` carries from one trial point to the next."""

    error: Array
    value: Array
    decrement: Array
    length: Array  # the share of the step to try next
    slow_steps: Array
    longest_slow_run: Array
    first_idle: Array  # how many parameters had no curvature at the start


class NewtonState(NamedTuple):
    iter_num: Array
    packed: Array  # a `Search` in one array, which compiles and runs faster than seven
    step: Array
    hessian: Array  # at the last point tried, as is `decomposed`
    decomposed: Spectrum

    @property
    def search(self) -> Search:
        return Search._make(self.packed)

    @property
    def error(self) -> Array:
        return self.packed[0]


@dataclass(eq=False)
class DampedNewton(IterativeSolver):
    """Newton's method for a minimum. Each update takes one trial point, or shortens the step."""

    objective: Objective
    maxiter: int = 300
    tol: float = 1.0
    jit: bool = False

    def init_state(self, theta: Array, *_: Columns | Array) -> NewtonState:
        hessian = jnp.zeros((len(theta),) * 2)
        decomposed = jax.tree.map(jnp.zeros_like, jax.eval_shape(spectrum, hessian))
        packed = jnp.array([UNFINISHED, jnp.inf, 1e300, 1.0, 0.0, 0.0, 0.0])
        return NewtonState(jnp.int32(0), packed, jnp.zeros_like(theta), hessian, decomposed)

    def update(self, theta: Array, state: NewtonState, columns: Columns, weights: Array) -> OptStep:
        objective, last, is_first = self.objective, state.search, state.iter_num == 0
        trial = objective.clip(theta - last.length * state.step)
        (value, scale, gradient), hessian = objective.expand(trial, columns, weights)
        gradient, free_hessian = _within_bounds(objective, trial, gradient, hessian)
        # Whitened coordinates need the eigenvalues themselves.
        is_plain = objective.basis is None
        decomposed = spectrum(free_hessian, factorised) if is_plain else spectrum(free_hessian)
        # With no curvature to go by, try a step that would remove the whole loss.
        is_flat = decomposed.idle & (gradient != 0)
        step = jnp.where(is_flat, scale / gradient, decomposed.solve(gradient))
        decrement = jnp.sum(step * gradient)
        is_slow = decrement > SLOW_RATIO * last.decrement
        # A looser tolerance counts on the last step being fast.
        tolerance = jnp.where(
            is_slow, min(objective.tolerance, FULL_PRECISION), objective.tolerance
        )
        value_noise, least_step = _rounding(objective, trial, scale, decomposed)
        enough = tolerance * scale + least_step

        first_idle = jnp.where(is_first, jnp.sum(decomposed.idle, dtype=float), last.first_idle)
        done = decrement <= enough
        # Shortened steps, and those of a singular Hessian, are slow for reasons of their own.
        is_telling = ~done & ~(is_slow & ((last.length < 1) | decomposed.singular))
        slow_steps = count_slow_steps(last.slow_steps, is_slow, is_telling)
        # Coming down from a far start is slow too, but with much left to gain.
        done |= (slow_steps >= MOST_SLOW_STEPS) & (decrement < FULL_PRECISION)
        error = jnp.where(done, FINISHED, UNFINISHED)
        longest = jnp.maximum(slow_steps, last.longest_slow_run)
        taken = Search(error, value, decrement, jnp.ones(()), slow_steps, longest, first_idle)

        finite = jnp.isfinite(value + decrement + jnp.sum(hessian))
        shortened = last._replace(
            error=jnp.where(is_first | (last.length < 1e-40), STUCK, UNFINISHED),
            length=last.length * jnp.where(finite, SHORTER, MUCH_SHORTER),
        )
        # A step that bounds cut short promises nothing.
        promised = 0.0 if objective.bounds else ARMIJO * last.length * last.decrement
        better = finite & (value <= last.value - promised + value_noise + enough)
        packed = jnp.where(better, jnp.array(taken), jnp.array(shortened))
        step = jnp.where(better, step, state.step)
        new = NewtonState(state.iter_num + 1, packed, step, hessian, decomposed)
        return OptStep(jnp.where(better, trial, theta), new)


def _within_bounds(
    objective: Objective, theta: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    """The derivatives, less the parameters that the gradient holds against a bound."""
    if objective.bounds is None:
        return gradient, hessian
    lower, upper = map(jnp.array, objective.bounds)
    free = ~(((theta <= lower) & (gradient > 0)) | ((theta >= upper) & (gradient < 0)))
    return jnp.where(free, gradient, 0.0), jnp.where(jnp.outer(free, free), hessian, 0.0)


def _rounding(
    objective: Objective, point: Array, scale: Array, curvature: Spectrum
) -> tuple[Array, Array]:
    """How far rounding can move the loss's value, and the decrement that it can leave."""
    basis, value_noise = objective.basis, VALUE_ROUNDING * scale
    units = curvature.scale if basis is None else basis.scale(curvature.scale)
    size = jnp.sum((units * objective.parameters(point)) ** 2)
    if basis is not None:  # large terms cancel in the loss, which blurs its value
        value_noise += 1e-15 * jnp.sqrt(size * scale)
    if not objective.rounding:
        return value_noise, STEP_ROUNDING * size
    value_noise += 4 * objective.rounding * (scale + jnp.sqrt(size * scale))
    return value_noise, (4 * objective.rounding) ** 2 * (size + scale)


def solve_smooth(objective: Objective, columns: Columns, weights: Array, start: Array) -> Solution:
    """Minimise a smooth loss. Newton finishes every solver's work, so all meet one test."""
    near = approach(objective, columns, weights, start)
    if objective.solver == "newton":
        return _finish(objective, columns, weights, start, near)[0]

    finish = jax.jit(partial(_finish, objective))  # traced once for both uses below

    # If the loss is not convex, the first solver can lead into a valley with no minimum.
    def attempt(carry: tuple[Finished, Array]) -> tuple[Finished, Array]:
        best, count = carry
        found = finish(columns, weights, start, jnp.where(count == 0, near, start))
        is_better = (count == 0) | ((found[0].status == Status.OK) & ~(found[1] >= best[1]))
        return jax.tree.map(partial(jnp.where, is_better), found, best), count + 1

    def has_failed(carry: tuple[Finished, Array]) -> Array:
        (solution, _), count = carry
        return (count == 0) | ((count == 1) & (solution.status != Status.OK))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(finish, columns, weights, start, near))
    return lax.while_loop(has_failed, attempt, (blank, jnp.int32(0)))[0][0]


def solve_quadratic(
    objective: Objective, columns: Columns, weights: Array, start: Array
) -> Solution:
    """Minimise a quadratic loss. A Newton step is exact, so no search has to be compiled."""

    def step(carry: tuple[Array, Array, Spectrum, Array]) -> tuple[Array, Array, Spectrum, Array]:
        theta, _, _, left = carry
        (_, scale, gradient), hessian = objective.expand(theta, columns, weights)
        decomposed = spectrum(hessian, factorised)
        change = decomposed.solve(gradient)
        # A step that removes most of the loss leaves rounding that a second one has to polish.
        is_rough = jnp.sum(change * gradient) >= scale
        return theta - change, hessian, decomposed, jnp.where(is_rough, left - 1, 0)

    blank = jnp.zeros((len(start),) * 2)
    first = (
        start,
        blank,
        jax.tree.map(jnp.zeros_like, jax.eval_shape(spectrum, blank)),
        jnp.int32(2),
    )
    theta, hessian, decomposed, _ = lax.while_loop(lambda carry: carry[3] > 0, step, first)
    status = first_failure(
        (~jnp.isfinite(theta.sum() + hessian.sum()), Status.NOT_FINITE),
        (decomposed.singular, Status.SINGULAR),
        (decomposed.idle.any(), Status.IDLE_PARAMETER),
    )
    inverse, blame = decomposed.strict_inverse(), decomposed.null_share()
    return Solution(theta, hessian, inverse, status, jnp.int32(1), blame, jnp.bool_(False))


def _finish(
    objective: Objective, columns: Columns, weights: Array, start: Array, near: Array
) -> Finished:
    """Run Newton's method from `near`, and judge how it ended. Also gives the loss there."""
    solver = DampedNewton(objective)
    theta, state = iterate(solver, near, solver.init_state(near), columns, weights)
    converged, search = state.error == FINISHED, state.search
    theta = jnp.where(converged, objective.clip(theta - state.step), theta)

    # Once the loss is near zero, rounding can fake a fast step. So a run counts as over only if
    # the solver then converged with all its curvature.
    has_curvature = ~state.decomposed.singular & (state.decomposed.idle.sum() <= search.first_idle)
    is_regular = converged & has_curvature
    separated = is_separated(jnp.where(is_regular, search.slow_steps, search.longest_slow_run))
    running = still_moving(*map(objective.parameters, (state.step, theta)))
    # Where the whole loss vanishes, or rounding ended the run, the last step singles out none.
    running |= search.decrement >= 1e-3 * jnp.abs(search.value)
    running |= (~is_regular & ~is_separated(search.slow_steps)) | ~running.any()
    if objective.solver != "newton":
        far_out = already_far_out(objective, columns, weights, start, theta, state.decomposed)
        running, separated = far_out | (running & separated), separated | far_out.any()

    hessian, decomposed = _final_curvature(objective, theta, columns, weights, state)
    status = first_failure(
        (~jnp.isfinite(search.value + hessian.sum()), Status.NOT_FINITE),
        (separated, Status.SEPARATION),
        (decomposed.singular, Status.SINGULAR),
        (~converged, Status.NOT_CONVERGED),
        (decomposed.idle.any(), Status.IDLE_PARAMETER),
    )
    blame = jnp.where(separated, running, decomposed.null_share())
    inverse = decomposed.strict_inverse()
    solution = Solution(theta, hessian, inverse, status, state.iter_num, blame, jnp.bool_(False))
    return solution, search.value


def _final_curvature(
    objective: Objective, theta: Array, columns: Columns, weights: Array, state: NewtonState
) -> tuple[Array, Spectrum]:
    """The Hessian that a solution reports, and its spectrum. A user's `curvature` comes first."""
    hessian = state.hessian
    if objective.curvature is not None:
        hessian = objective.curvature(theta, columns, weights)
    elif objective.bounds is not None:
        # Across an active bound a minimum need not be convex.
        free = ~objective.at_bound(theta)
        apart = jnp.where(jnp.outer(free, free), hessian, jnp.diag(jnp.abs(jnp.diag(hessian))))
        hessian = jnp.where(positive_definite(hessian), hessian, apart)
    decomposed = state.decomposed if hessian is state.hessian else spectrum(hessian)
    return hessian, decomposed.within(objective.basis)


# --------------------------------------------------------------------------------------------------
# Damped Newton's method for equations whose Jacobian need not be symmetric.
#
# A step is taken if the old Jacobian would ask for a shorter one from its end. Unlike the size of
# the residuals, that test does not depend on how the equations are combined (Deuflhard 1974).

BALANCING_ROUNDS = 12  # each takes the root of what is left of the rows' and columns' units
SLOW_STEP_RATIO = 0.5  # near a root the steps collapse; toward infinity they keep their length
MOST_GROWTH = 2  # of the next step over this one
ROUNDING = 1e-14  # of the parameters, which the equations cannot resolve


class Residuals(NamedTuple):
    """The equations' weighted sums at a point, and their Jacobian."""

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
    """The pseudo-inverse of a square matrix, taken after balancing its rows and columns."""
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
    """Newton's method for equations. Each update takes one trial point, or shortens the step."""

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
        is_slow = (size(step) > SLOW_STEP_RATIO * size(state.step)) & (state.length == 1)
        slow = count_slow_steps(state.slow_steps, is_slow, jnp.bool_(True))
        done = solved | (slow >= MOST_SLOW_STEPS)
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
    separated = converged & is_separated(state.slow_steps)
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
    running = still_moving(state.step, theta)
    blame = jnp.where(separated, running, inverted.null_share + inverted.idle)
    tied = jnp.bool_(False)
    return Solution(theta, jacobian, inverted.inverse, status, state.iter_num, blame, tied)
