"""Decide from the data whether terms are so nearly collinear that the solver must whiten them."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from ..core import Objective
from ..core.rows import Columns
from ..models import Encoded
from ..models.tracing import Traced
from .compiling import compiled

# Singular values of columns of unit length. A plain Hessian keeps six digits at the first.
WHITEN_BELOW = 1e-5
ROUNDING_BELOW = 1e-14
SUSPECT_BELOW = 0.03  # of a formula's entries, whose products can be that much worse again
LEAST_ROWS = 512
NOTE = (
    "Some terms are nearly collinear, as a year and its square are. They were fitted with extra "
    "care; centred columns would give coefficients that are easier to read."
)


def settle_whitening(encoded: Encoded, weights: np.ndarray, has_proxy: bool) -> Encoded:
    """Whitening costs time, so it is switched on only where a sample of rows shows a need."""
    objective = encoded.objective
    if objective.size == 1 or objective.curvature is not None:
        return encoded
    count, labelled = max(LEAST_ROWS, 4 * objective.size), np.flatnonzero(weights > 0)
    random = np.random.default_rng(0)
    rows = random.choice(labelled, count) if len(labelled) > count else np.resize(labelled, count)
    for side in [encoded.cheap | encoded.gold] + [encoded.cheap] * has_proxy:
        columns = {name: values[rows] for name, values in side.items()}
        # A formula's entries show the trouble with nothing compiled; a custom loss can hide it.
        is_suspect = isinstance(objective.loss, Traced) or _nearly_collinear(
            np.column_stack([np.ones(count), *columns.values()]), SUSPECT_BELOW
        )
        if is_suspect and _nearly_collinear(
            _gradients(objective, encoded.start, columns), WHITEN_BELOW
        ):
            objective = replace(objective, whiten=True)
            return replace(encoded, objective=objective, notes=[*encoded.notes, NOTE])
    return encoded


@compiled("objective")
def _gradients(objective: Objective, theta: Array, columns: Columns) -> Array:
    return jax.vmap(jax.grad(objective.loss), (None, 0))(theta, columns)


def _nearly_collinear(matrix: np.ndarray, below: float) -> bool:
    """Exact collinearity does not count: it needs no more digits, and a sample can have it."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    lengths = np.linalg.norm(matrix, axis=0)
    values = np.linalg.svd(matrix / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
    return bool(np.any((values > ROUNDING_BELOW) & (values < below)))
