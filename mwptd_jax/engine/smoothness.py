"""Decide from the data whether a loss's autodiff Hessian can be trusted."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import Objective
from ..core.curvature import gradient_slope, hidden_share
from ..core.nonsmooth import descend
from ..core.rows import Columns
from ..core.whitening import whitened
from ..models import Encoded
from .compiling import capacity_for, compiled

MOST_HIDDEN = 0.03  # of the curvature; quadrature error on a smooth loss stays well below
MOST_ROWS = 4096


@compiled("objective")
def _largest_hidden_share(
    objective: Objective, sides: Columns, weights: Array, start: Array
) -> Any:
    def one_side(columns: Columns) -> Array:
        inner, point = objective, start
        if objective.whiten:
            inner, basis = whitened(objective, start, columns, weights)
            point = basis.inverse @ start
        point = descend(inner, columns, weights, point)[0]
        axes = gradient_slope(inner, point, columns, weights).axes
        return hidden_share(inner, point, axes, columns, weights)

    return jnp.max(lax.map(one_side, sides))


def settle_smoothness(encoded: Encoded, weights: np.ndarray, has_proxy: bool) -> Encoded:
    """Switch to the kinked solver if the Hessian misses part of the gradient's slope."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False)
    spare = (0, capacity_for(len(rows)) - len(rows))
    shares, rows = np.pad(weights[rows] / weights[rows].sum(), spare), np.pad(rows, spare, "edge")
    sides = [encoded.cheap | encoded.gold] + [encoded.cheap] * has_proxy
    stacked = jax.tree.map(lambda *columns: np.stack([c[rows] for c in columns]), *sides)
    objective = encoded.objective
    if _largest_hidden_share(objective, stacked, shares, encoded.start) > MOST_HIDDEN:
        note = "The loss is kinked: its autodiff Hessian disagrees with the slope of its gradient."
        objective, notes = replace(objective, smooth=False), [*encoded.notes, note]
        return replace(encoded, objective=objective, notes=notes, may_be_kinked=False)
    if objective.solver == "newton":
        # Such a loss can have no curvature far from its minimum, as Huber's has none.
        objective = replace(objective, solver="bfgs")
    return replace(encoded, objective=objective, may_be_kinked=False)
