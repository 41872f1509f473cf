"""Decide from the data whether a loss's autodiff Hessian can be trusted."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiling.buffers import capacity_for
from ..compiling.programs import compiled
from ..core import Objective, Rows, Status, minimise
from ..core.curvature import gradient_slope, hidden_change, hidden_share, largest_jump
from ..core.nonsmooth import descend
from ..core.rows import Columns
from ..core.whitening import whitened
from ..errors import InputError
from ..messages import Code, Message
from ..models import Encoded
from .sides import stacked_sides

MOST_HIDDEN = 0.03  # of the curvature; quadrature error on a smooth loss stays well below
LEAST_JUMP = 1e-5  # one row's among MOST_ROWS is well above this
MOST_ROWS = 4096  # a sample of so many labels shows a kink as well as all would
NOT_SMOOTH = (
    "The equations, or the objective's gradient, jump as the parameters move, as with sign or an "
    "indicator. Autodiff misses such jumps, and the intervals would be wrong. Smooth them (with "
    "jax.nn.sigmoid, say), or write a per-row loss, which may have kinks."
)


@compiled("objective")
def _largest_hidden_share(
    objective: Objective, sides: Columns, weights: Array, start: Array
) -> Array:
    """The share of the curvature that autodiff misses, on the gold rows or the proxy rows."""

    def one_side(columns: Columns) -> Array:
        inner, point = replace(objective, partly_smooth=False), start
        if objective.whiten:
            inner, basis = whitened(inner, start, columns, weights)
            point = basis.inverse @ start
        point = descend(inner, columns, weights, point)[0]
        axes = gradient_slope(inner, point, columns, weights).axes
        return hidden_share(inner, point, axes, columns, weights)

    return jnp.max(lax.map(one_side, sides))


@compiled("objective")
def _largest_hidden_change(
    objective: Objective, sides: Columns, weights: Array, start: Array
) -> tuple[Array, Array]:
    """The same for equations and joint objectives, whose rows have no Hessians of their own.

    It also says whether the solver failed, as it does where a jump is all the slope there is.
    """

    def one_side(columns: Columns) -> tuple[Array, Array]:
        rows = Rows(columns)
        solution = minimise(objective, rows, weights, start)
        gradients = objective.around(rows, weights).gradients(solution.params, rows)
        errors = (solution.inverse @ gradients) * weights[None]
        hidden = hidden_change(objective, solution.params, errors, solution.inverse, rows, weights)
        # Newton's method stalls at a jump, which is what this looks for.
        is_near = (solution.status == Status.OK) | (solution.status == Status.NOT_CONVERGED)
        return jnp.where(is_near, hidden, 0.0), solution.status != Status.OK

    hidden, failed = lax.map(one_side, sides)
    return hidden.max(), failed.any()


@compiled("objective")
def _largest_jump(objective: Objective, sides: Columns, weights: Array, start: Array) -> Array:
    return jnp.max(lax.map(lambda columns: largest_jump(objective, start, columns, weights), sides))


def settle_smoothness(encoded: Encoded, weights: np.ndarray, has_proxy: bool) -> Encoded:
    """Switch to the kinked solver if the Hessian misses part of the gradient's slope."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    spare = (0, capacity_for(len(rows)) - len(rows))
    shares, rows = np.pad(weights[rows] / weights[rows].sum(), spare), np.pad(rows, spare, "edge")
    stacked = stacked_sides(encoded, rows, has_proxy)
    objective = encoded.objective
    if not objective.has_row_hessians:
        arguments = objective, stacked, shares, encoded.start
        hidden, failed = _largest_hidden_change(*arguments)
        if hidden > MOST_HIDDEN or (failed and _largest_jump(*arguments) > LEAST_JUMP):
            raise InputError(NOT_SMOOTH)
        return replace(encoded, may_be_kinked=False)
    if _largest_hidden_share(objective, stacked, shares, encoded.start) > MOST_HIDDEN:
        note = Message(Code.KINKED)
        objective, notes = replace(objective, smooth=False), [*encoded.notes, note]
        return replace(encoded, objective=objective, notes=notes, may_be_kinked=False)
    if objective.solver == "newton":
        # Such a loss can have no curvature far from its minimum, as Huber's has none.
        objective = replace(objective, solver="bfgs")
    return replace(encoded, objective=objective, may_be_kinked=False)
