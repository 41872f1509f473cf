"""The weighted fit: choose a solver and its coordinates, and check the answer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .descent import solve_kinked
from .linalg import COLLINEAR_BELOW, Basis, inverse, spectrum
from .newton import solve_equations, solve_quadratic, solve_smooth
from .objective import Evaluation, Objective
from .rows import Columns, Rows
from .solution import Solution, Status

# --------------------------------------------------------------------------------------------------
# Coordinates in which nearly collinear terms, such as a year and its square, stand apart.
#
# A Hessian squares the condition number of the terms. Formed in coordinates where the rows'
# gradients are orthonormal, it loses only the digits that the terms themselves lack.


def whitened(
    objective: Objective, theta: Array, columns: Columns, weights: Array
) -> tuple[Objective, Basis]:
    """The objective as a function of coordinates that are white at `theta`, and their basis."""
    gradients = objective.around(Rows(columns), weights).row_gradients(theta, columns)
    gradients *= jnp.sqrt(jnp.abs(weights))[None]
    usable = jnp.isfinite(gradients)
    if objective.bounds is not None:  # a bounded parameter keeps its own coordinate
        usable &= jnp.isinf(jnp.array(objective.bounds)).all(axis=0)[:, None]
    basis = _orthonormalising(jnp.where(usable, gradients, 0.0).T)

    def loss(point: Array, *data: Columns | Array) -> Array:
        return objective.loss(basis.axes @ point, *data)

    return replace(objective, loss=loss, whiten=False, basis=basis), basis


def _orthonormalising(matrix: Array) -> Basis:
    """The basis that makes a matrix's columns orthonormal.

    A column that is zero, or that the others span, is left as it is. Magnified, its rounding
    errors would pass for a term, and the solver could no longer tell that it is collinear.
    """
    lengths, identity = jnp.linalg.norm(matrix, axis=0), jnp.eye(matrix.shape[1])
    whole = jnp.linalg.qr(matrix / jnp.where(lengths > 0, lengths, 1.0)[None], mode="r")

    def triangle(kept: Array) -> Array:
        filled = jnp.concatenate([whole * kept[None], identity * ~kept[None]])
        return jnp.where(jnp.outer(kept, kept), jnp.linalg.qr(filled, mode="r"), identity)

    def set_one_aside(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, collinear, _ = carry
        _, values, vectors = jnp.linalg.svd(triangle(kept))
        null = jnp.where(values[-1] < COLLINEAR_BELOW, jnp.abs(vectors[-1]), 0.0)
        return kept.at[jnp.argmax(null)].min(~null.any()), jnp.maximum(collinear, null), values[-1]

    first = lengths > 0, jnp.zeros_like(lengths), jnp.float64(0)
    kept, collinear, least = lax.while_loop(lambda c: c[2] < COLLINEAR_BELOW, set_one_aside, first)
    inverse = triangle(kept) * jnp.where(kept, lengths, 1.0)[None]
    axes = lax.linalg.triangular_solve(inverse, identity, left_side=True)
    return Basis(axes, inverse, 1e-14 / least, collinear)


# --------------------------------------------------------------------------------------------------
# One weighted minimisation: choose the solver, check its answer, attach the curvature.

Expanded = tuple[Evaluation, Array]
MOST_ATTEMPTS = 3  # at a whitened solve, each in coordinates from where the last one ended


def minimise(objective: Objective, rows: Rows, weights: Array, start: Array) -> Solution:
    """Minimise Σ weight × loss over units.

    If the loss is smooth, this is differentiable in the data and in what the loss closes over.
    """
    objective, data = objective.alone(), (rows.columns, rows.spread(weights))
    solve: Callable[..., Solution] = partial(_solve, objective)
    expand: Callable[..., Expanded] = objective.expand
    solve_reads, expand_reads = list[Array](), list[Array]()
    # A derivative rule sees only its arguments, so traced values of a closure must become some.
    constants = jax.make_jaxpr(lambda *args: objective.total(*args))(start, *data).consts
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        solve, solve_reads = jax.closure_convert(lambda *a: _solve(objective, *a), start, *data)
        expand, expand_reads = jax.closure_convert(lambda *a: objective.expand(*a), start, *data)
    return _minimise(objective, solve, expand, start, data, solve_reads, expand_reads)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _minimise(
    objective: Objective,
    solve: Callable[..., Solution],
    expand: Callable[..., Expanded],
    start: Array,
    data: tuple[Columns, Array],
    solve_reads: list[Array],
    expand_reads: list[Array],
) -> Solution:
    return solve(start, *data, *solve_reads)


def _solve(objective: Objective, start: Array, columns: Columns, weights: Array) -> Solution:
    """Run the solver that suits the objective, in whitened coordinates if it asks for them."""
    solve = solve_smooth if objective.smooth else solve_kinked
    if objective.quadratic and objective.by_autodiff and not (objective.bounds or objective.whiten):
        solve = solve_quadratic
    if not objective.has_value or objective.pseudo_rows is not None:
        solve = solve_equations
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
    """Solve in whitened coordinates, and map the solution back to the model's parameters."""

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
def _implicit_derivative(
    objective: Objective,
    solve: Callable[..., Solution],
    expand: Callable[..., Expanded],
    primals: tuple[Any, ...],
    tangents: tuple[Any, ...],
) -> tuple[Solution, Solution]:
    """The derivative of a solution in its data, by the implicit function theorem."""
    if not objective.by_autodiff or objective.pseudo_rows is not None:
        raise TypeError("Only a smooth loss with its autodiff Hessian can be differentiated.")
    solution = _minimise(objective, solve, expand, *primals)
    theta = solution.params
    data, change = ((*each[1], *each[3]) for each in (primals, tangents))
    gradient_change = jax.jvp(partial(expand, theta), data, change)[1][0].gradient
    free = ~objective.at_bound(theta)
    bread = solution.inverse
    if objective.has_value:
        bread = inverse(jnp.where(jnp.outer(free, free), solution.hessian, 0.0))
    moved = -bread @ gradient_change
    hessian_change = jax.jvp(expand, (theta, *data), (moved, *change))[1][1]
    unchanged = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, unchanged._replace(
        params=moved,
        hessian=hessian_change,
        inverse=-solution.inverse @ hessian_change @ solution.inverse,
    )
