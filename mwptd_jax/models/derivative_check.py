"""Find out whether JAX can take the derivatives that a fit needs, and whether they are true."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiling.programs import compiled
from ..core import Objective
from ..core.rows import Columns
from ..errors import InputError, listed
from .base import Encoded
from .indexing import points_near
from .inspection import NAMES, Form
from .tracing import Traced, doubles

ROWS = 64
STEPS = 1e-2, 1e-4, 1e-6, 1e-8  # relative; a function of any scale is nearly linear over one
MOST_MISSED = 0.01  # of a slope


class Shortfall(NamedTuple):
    """What JAX cannot do with a loss, as sentences."""

    gradient: str | None = None
    curvature: str | None = None


def shortfall(loss: Traced, form: Form, size: int, columns: Columns) -> Shortfall:
    """It raises if the loss cannot even be evaluated on many rows."""
    if loss.plainly_smooth:
        return Shortfall()
    return _shortfall(loss, form, size, tuple((name, v.shape[1:]) for name, v in columns.items()))


@lru_cache(maxsize=16)
def _shortfall(
    loss: Traced, form: Form, size: int, cells: tuple[tuple[str, tuple[int, ...]], ...]
) -> Shortfall:
    name = NAMES[form]

    def total(theta: Array, columns: Columns) -> Array:
        if form == "objective":
            return loss(theta, columns, jnp.full(ROWS, 1 / ROWS))
        return jax.vmap(loss, (None, 0))(theta, columns).sum()

    def failure(function: Callable[..., object]) -> str | None:
        try:
            jax.eval_shape(function, doubles(size), {k: doubles(ROWS, *cell) for k, cell in cells})
        except Exception as error:
            return str(error).partition("\n")[0]
        return None

    if cause := failure(total):
        raise InputError(f"JAX cannot evaluate the {name} on many rows at once. {cause}")
    first = _along(total) if form == "equations" else jax.grad(total)
    if cause := failure(first):
        return Shortfall(gradient=f"JAX cannot differentiate the {name}. {cause}")
    # The solver takes the gradient's derivative, and calibrated intervals a row's next one.
    highest = _along(_along(first)) if form == "loss" else _along(first)
    cause = failure(highest)
    return Shortfall(curvature=cause and f"JAX lacks a higher derivative of the {name}. {cause}")


def _along(function: Callable[..., Array]) -> Callable[..., Array]:
    def slope(theta: Array, columns: Columns) -> Array:
        return jax.jvp(lambda theta: function(theta, columns), [theta], [theta])[1]

    return slope


def stopped_gradient(loss: Traced, form: Form, encoded: Encoded, rows: np.ndarray) -> str | None:
    """A refusal, if `stop_gradient` hides how the loss moves on some of the marked rows.

    It may well hide nothing, as when it holds a constant or a shift that cancels.
    """
    if "stop_gradient" not in loss.operations or not rows.any():
        return None
    some = np.random.default_rng(0).choice(np.flatnonzero(rows), ROWS)
    columns = {name: values[some] for name, values in (encoded.cheap | encoded.gold).items()}
    theta = points_near(encoded.start)[1]
    hidden = _has_hidden_slope(encoded.objective, theta, columns)
    if not hidden.any():
        return None
    return (
        f"The {NAMES[form]} uses stop_gradient, which hides how it moves with "
        f"{listed(np.array(encoded.layout.names)[hidden])}. Its standard errors would be wrong. "
        "Write each stage's equations, with no stop_gradient, in Model.from_equations; and make "
        "a frozen parameter a constant."
    )


@compiled("objective")
def _has_hidden_slope(objective: Objective, theta: Array, columns: Columns) -> Array:
    """For each parameter, whether the rows' differences agree on a slope that is not JAX's."""
    values, theta = partial(objective.row_values, columns=columns), objective.clip(theta)

    def differ(first: Array, second: Array) -> Array:
        gap, size = (jnp.nansum(jnp.abs(each), axis=-1) for each in (first - second, first))
        return gap > MOST_MISSED * size

    def along(axis: Array) -> Array:
        shifts = jnp.outer(jnp.array(STEPS), jnp.array([1.0, -1.0])).ravel()
        ends = lax.map(lambda shift: values(theta + shift * axis), shifts)
        slopes = (ends[::2] - ends[1::2]) / (2 * shifts[::2, None])
        is_steady = ~differ(slopes[1:], slopes[:-1]) & jnp.any(jnp.abs(slopes[1:]) > 0, axis=1)
        claimed = jax.jvp(values, [theta], [axis])[1]
        return is_steady.any() & differ(slopes, claimed[None]).all()

    return lax.map(along, jnp.diag(theta))
