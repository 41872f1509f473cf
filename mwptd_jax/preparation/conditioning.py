"""Decide from the rows' gradients whether the solver must whiten terms, or start elsewhere."""

import math
from dataclasses import replace
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiling.programs import compiled
from ..core import Objective, Rows, Status, minimise
from ..core.rows import Columns
from ..models import Encoded
from ..models.indexing import points_near
from ..models.tracing import Traced
from .sides import stacked_sides

# Singular values of columns of unit length. A plain Hessian keeps six digits at the first.
WHITEN_BELOW = 1e-5
ROUNDING_BELOW = 1e-14
SUSPECT_BELOW = 0.03  # of a formula's entries, whose products can be that much worse again
LEAST_ROWS = 512
NOTE = (
    "Some terms are nearly collinear, as a year and its square are. They were fitted with extra "
    "care; centred columns would give coefficients that are easier to read."
)
MOVED = (
    "At init the loss cannot tell some parameters apart, as when a mixture's components are equal. "
    "The fit started from a point beside it."
)


def settle_whitening(encoded: Encoded, weights: np.ndarray, has_proxy: bool) -> Encoded:
    """Whitening costs time, so it is switched on only where a sample of rows shows a need."""
    objective = encoded.objective
    if objective.size == 1 or objective.curvature is not None or not _can_whiten(objective):
        return encoded
    labelled = np.flatnonzero(weights > 0)
    rows = labelled[_places(len(labelled), max(LEAST_ROWS, 4 * objective.size))]
    sides = stacked_sides(encoded, rows, has_proxy)
    # A formula's entries show the trouble with nothing compiled; a custom loss can hide it.
    is_custom = isinstance(objective.loss, Traced)
    suspects = list(range(1 + has_proxy)) if is_custom else _suspects(sides)
    if not suspects:
        return encoded
    gradients = _gradients_by_side(objective, encoded.start, sides)
    if is_custom and _is_degenerate(gradients[0]):
        encoded = _with_better_start(encoded, sides)
    if not _nearly_collinear(gradients[suspects], WHITEN_BELOW):
        return encoded
    return replace(encoded, objective=replace(objective, whiten=True), notes=[*encoded.notes, NOTE])


def _is_degenerate(gradients: np.ndarray) -> bool:
    """Whether some of the (terms, rows) gradients are all zero, or exactly collinear."""
    with np.errstate(all="ignore"):
        products = gradients @ gradients.T
        if np.linalg.det(products / products.diagonal()[:, None]) > 1e-9:  # as nearly always
            return False
    return bool(_singular_values(gradients)[-1] <= ROUNDING_BELOW)


def _with_better_start(encoded: Encoded, sides: Columns) -> Encoded:
    """Newton's steps keep a symmetry of the start. It is given up only if it stops the solver."""
    objective, beside = encoded.objective, points_near(encoded.start)[1]
    beside = beside if objective.bounds is None else np.clip(beside, *objective.bounds)
    if not objective.smooth or _is_degenerate(_gradients_by_side(objective, beside, sides)[0]):
        return encoded
    gold = {name: values[0] for name, values in sides.items()}
    if _status_from(objective, encoded.start, gold) not in (Status.SINGULAR, Status.IDLE_PARAMETER):
        return encoded
    return replace(encoded, start=beside, notes=[*encoded.notes, MOVED])


@compiled("objective")
def _status_from(objective: Objective, start: Array, columns: Columns) -> Array:
    rows = Rows(columns)
    return minimise(objective, rows, jnp.full(rows.length, 1 / rows.length), start).status


def _can_whiten(objective: Objective) -> bool:
    return objective.has_value and objective.pseudo_rows is None


@lru_cache(maxsize=32)
def _places(labels: int, count: int) -> np.ndarray:
    """Always `count` positions among the labels, so that one compiled program serves."""
    random = np.random.default_rng(0)
    return random.choice(labels, count) if labels > count else np.arange(count) % labels


def _suspects(sides: Columns) -> list[int]:
    """The sides on which a formula's entries, with an intercept, are anywhere near collinear."""
    entries = [values.reshape(*values.shape[:2], -1).mT for values in sides.values()]
    intercept = np.ones_like(entries[0][:, :1], float)
    return _nearly_collinear(np.concatenate([intercept, *entries], axis=1), SUSPECT_BELOW)


@compiled("objective")
def _gradients_by_side(objective: Objective, theta: Array, sides: Columns) -> Array:
    return lax.map(lambda columns: objective.row_gradients(theta, columns), sides)


def _nearly_collinear(matrices: np.ndarray, below: float) -> list[int]:
    """Which of the (sides, terms, rows) matrices are.

    Exact collinearity does not count: it needs no more digits, and a sample can have it.
    """
    with np.errstate(all="ignore"):
        products = matrices @ matrices.mT
        volumes = np.linalg.det(products / products.diagonal(axis1=1, axis2=2)[:, None])
    found = []
    for side, volume in enumerate(volumes):
        # Every squared singular value is over volume / e, which spares most fits the SVD.
        if not volume > math.e * below**2:
            values = _singular_values(matrices[side])
            if np.any((values > ROUNDING_BELOW) & (values < below)):
                found.append(side)
    return found


def _singular_values(terms: np.ndarray) -> np.ndarray:
    """Of (terms, rows), with each term scaled to unit length."""
    columns = np.where(np.isfinite(terms), terms, 0.0).T
    lengths = np.linalg.norm(columns, axis=0)
    return np.linalg.svd(columns / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
