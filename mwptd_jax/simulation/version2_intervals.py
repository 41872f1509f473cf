"""The intervals of replications that a checkpoint of format 2 holds.

It keeps 14 numbers for each estimate, from which that release found the ends at any level.
"""

import numpy as np
from scipy import special


def ends(estimate: np.ndarray, packed: np.ndarray, tail: float) -> np.ndarray:
    """The lower and upper ends, as (..., 2, d), from numbers of (..., 14, d)."""
    numbers = np.moveaxis(packed, -2, 0)
    variance, size, unseen, limits, labels = np.split(numbers[:10], 5)
    rest, freedom, curvature_slope, fineness = numbers[10:]
    with np.errstate(all="ignore"):  # a failed fit may hold any numbers
        squared, error = special.ndtri(tail) ** 2, np.sqrt(variance.sum(axis=0) + rest)
        of_seen, of_unseen = squared * np.maximum(1 / (1 + squared / labels), 0.5)

        def tilt_at(share: np.ndarray) -> np.ndarray:
            return share / (size * share + error * (1 - share))

        low = np.zeros(variance.shape)
        for width in 0.5 ** np.arange(1, 51):
            tilt = tilt_at(low + width)
            implied = variance / (1 - tilt * size) + variance[::-1] / (1 + tilt * size[::-1])
            low = np.where(tilt**2 * (implied + rest) > of_seen, low, low + width)
        linear = np.maximum(of_seen / tilt_at(low + width), of_unseen * unseen)
        rate = np.stack([-curvature_slope, curvature_slope]) * linear
        curved = linear * np.where(rate > 1e-9, np.log1p(rate) / rate, 1 - rate / 2)
        student = -special.stdtrit(freedom, tail) * fineness * error
        below, above = np.maximum(np.nan_to_num(curved), student)
        centre = np.clip(estimate, *limits)
        return np.moveaxis(np.clip([centre - below, centre + above], *limits), 0, -2)
