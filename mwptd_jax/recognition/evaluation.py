"""A user's code, compiled and run at given points."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..compiling.programs import compiled
from ..core import Objective
from ..core.rows import Columns
from ..sampling.target import Target

Result = TypeVar("Result")


@compiled("function")
def called(function: Callable[..., Result], arguments: tuple[object, ...]) -> Result:
    """`function(*arguments)`. It is cached by equality, so a user's function must be `Traced`."""
    return function(*arguments)


@compiled("objective")
def row_losses(objective: Objective, theta: Array, columns: Columns) -> Array:
    return objective.row_values(theta, columns)


@compiled("target")
def target_jacobian(target: Target, theta: Array) -> Array:
    return target.jacobian(theta)


@compiled("objective")
def losses_along(objective: Objective, theta: Array, direction: Array, columns: Columns) -> Array:
    """Each row's loss, with the derivatives that a fit uses, along one direction."""
    if not objective.has_row_hessians:
        along = jax.jvp(lambda theta: objective.row_values(theta, columns), [theta], [direction])
        return jnp.stack(along, axis=1)

    def of_row(row: Columns) -> Array:
        def loss_and_slope(theta: Array) -> Array:
            value, gradient = jax.value_and_grad(objective.row_loss)(theta, row)
            return jnp.stack([value, gradient @ direction])

        if not objective.smooth:
            return loss_and_slope(theta)
        return jnp.concatenate(jax.jvp(loss_and_slope, [theta], [direction]))

    rows = len(jax.tree.leaves(columns)[0])
    return lax.map(of_row, columns, batch_size=min(rows, objective.block))
