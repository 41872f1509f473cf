"""Decide from the data whether terms are so nearly collinear that the solver must whiten them."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from jax import Array

from ..compiling.programs import compiled
from ..core import Objective
from ..core.rows import Columns
from ..models import Encoded
from ..models.tracing import Traced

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
    if objective.size == 1 or objective.curvature is not None or not _can_whiten(objective):
        return encoded
    labelled = np.flatnonzero(weights > 0)
    rows = labelled[_places(len(labelled), max(LEAST_ROWS, 4 * objective.size))]
    for side in [encoded.cheap | encoded.gold] + [encoded.cheap] * has_proxy:
        columns = {name: values[rows] for name, values in side.items()}
        # A formula's entries show the trouble with nothing compiled; a custom loss can hide it.
        is_suspect = isinstance(objective.loss, Traced) or _are_suspect(columns)
        if is_suspect and _nearly_collinear(
            gradients_by_row(objective, encoded.start, columns), WHITEN_BELOW
        ):
            objective = replace(objective, whiten=True)
            return replace(encoded, objective=objective, notes=[*encoded.notes, NOTE])
    return encoded


def _can_whiten(objective: Objective) -> bool:
    return objective.has_value and objective.pseudo_rows is None


@lru_cache(maxsize=32)
def _places(labels: int, count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    return random.choice(labels, count) if labels > count else np.arange(count) % labels


def _are_suspect(columns: Columns) -> bool:
    entries = list(columns.values())
    matrix = np.column_stack([np.ones(len(entries[0])), *entries])
    with np.errstate(all="ignore"):
        products = matrix.T @ matrix
        volume = np.linalg.det(products / products.diagonal())
    # The smallest squared singular value is over volume / e, which spares most fits the SVD.
    return not volume > math.e * SUSPECT_BELOW**2 and _nearly_collinear(matrix, SUSPECT_BELOW)


@compiled("objective")
def gradients_by_row(objective: Objective, theta: Array, columns: Columns) -> Array:
    return objective.row_gradients(theta, columns).T


def _nearly_collinear(matrix: np.ndarray, below: float) -> bool:
    """Exact collinearity does not count: it needs no more digits, and a sample can have it."""
    matrix = np.where(np.isfinite(matrix), matrix, 0.0)
    lengths = np.linalg.norm(matrix, axis=0)
    values = np.linalg.svd(matrix / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
    return bool(np.any((values > ROUNDING_BELOW) & (values < below)))
