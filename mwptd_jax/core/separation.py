"""Separation: the loss has no finite minimum, and flattens out as some parameters run on.

The criterion is Newton's rate of convergence. At a finite minimum it is quadratic. Toward infinity
each step is as long as the last, and shrinks the decrement only by about 1/e, which passes any
tolerance in the end. So a fit is separated if a run of slow steps does not end in fast convergence.
"""

import jax.numpy as jnp
from jax import Array, lax

from .linalg import Spectrum, spectrum
from .objective import Objective
from .rows import Columns

SLOW_STEPS = 5  # rounding can slow the last step or two at a finite minimum
MOST_SLOW_STEPS = 60  # by then e⁻ᵏ is far below rounding, so the solver gives up
VANISHED = 1e-9  # of the curvature: what about twenty slow steps would leave


def count_slow_steps(count: Array, is_slow: Array, is_telling: Array) -> Array:
    """The run after one more step. A step that tells nothing of the rate leaves it as it is."""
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
