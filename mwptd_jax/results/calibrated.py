"""The calibrated interval: a score test, inverted, with the variance that each hypothesis implies.

If the truth lay δ above the estimate, positive terms would be commoner than they were in
the sample. The likeliest such change multiplies the rate of a term e by 1 / (1 - τe), which gives
V(τ) = Σ e² / (1 - τe) and δ = τV; or it adds terms of a size u that no label has shown, which
gives V = uδ. The interval ends where δ² = z²(V - δ²/n) for the larger V. For a proportion this is
Wilson's (1927) interval, and for a proxy's rare errors it is close to Tango's (1998).

Distances here are along the first-order expansion of a quantity. Each function takes arrays whose
leading axis is (below, above).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..core.intervals import Shape

HALVINGS = 50
LEAST_SHARE = 0.5  # of V that δ²/n leaves; far out, n counts too few of the labels that could move
_SIGNS = np.array([-1.0, 1.0])


def reach(shape: Shape, tail: float) -> np.ndarray:
    """How far the truth may lie on each side, leaving `tail` beyond."""
    if tail > 0.5:
        return -reach(shape, 1 - tail)[::-1]
    squared = special.ndtri(tail) ** 2
    seen, unseen = squared * np.maximum(1 / (1 + squared / shape.labels), LEAST_SHARE)
    with np.errstate(all="ignore"):
        tilt = _solve(shape, lambda tilt, variance: tilt**2 * variance > seen)
        linear = np.maximum(seen / tilt, unseen * shape.unseen)
        # The loss's curvature grows at this relative rate, which shortens the distance.
        rate = _curvature_slope(shape) * linear
        curved = linear * np.where(rate > 1e-9, np.log1p(rate) / rate, 1 - rate / 2)
    student = -special.stdtrit(shape.freedom, tail) * _student_error(shape)
    return np.maximum(np.nan_to_num(curved), student)


def score(shape: Shape, distance: np.ndarray) -> np.ndarray:
    """The normal deviate at which `reach` is `distance`, which is not negative."""
    with np.errstate(all="ignore"):
        rate = _curvature_slope(shape) * distance
        straightened = np.where(rate > 1e-9, np.expm1(rate) / rate, 2 / (1 + np.sqrt(1 - 2 * rate)))
        linear = distance * straightened
        tilt = _solve(shape, lambda tilt, variance: tilt * variance > linear)
        ratios = np.stack([tilt * linear, linear / shape.unseen])
        squared = ratios / np.maximum(1 - ratios / shape.labels[:, None], LEAST_SHARE)
        squared = np.fmin(*squared)
        student = -special.ndtri(special.stdtr(shape.freedom, -distance / _student_error(shape)))
    return np.where(distance > 0, np.fmin(np.sqrt(squared), student), 0.0)


def _student_error(shape: Shape) -> np.ndarray:
    """On a fine scale the variance does not follow from the mean, so Student's t is a floor."""
    return shape.fineness * np.sqrt(shape.variance.sum(axis=0) + shape.rest)


def _curvature_slope(shape: Shape) -> np.ndarray:
    return np.multiply.outer(_SIGNS, shape.curvature_slope)


def _solve(shape: Shape, too_far: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """The τ at which a condition on τ and V(τ) begins to hold; infinite if it never does."""
    variance, size = shape.variance, shape.size
    # One unknown in (0, 1) stands for every τ up to the pole at 1 / size, or without end.
    error = np.sqrt(variance.sum(axis=0) + shape.rest)
    low, width = np.zeros(variance.shape), 1.0
    for _ in range(HALVINGS):
        width /= 2
        middle = low + width
        tilt = middle / (size * middle + error * (1 - middle))
        implied = variance / (1 - tilt * size) + variance[::-1] / (1 + tilt * size[::-1])
        low = np.where(too_far(tilt, implied + shape.rest), low, middle)
    low += width
    return low / (size * low + error * (1 - low))


def ends(shape: Shape, values: np.ndarray, tail: float) -> np.ndarray:
    """The lower and upper ends, within the limits."""
    centre, (below, above) = np.clip(values, *shape.limits), reach(shape, tail)
    return np.clip([centre - below, centre + above], *shape.limits)
