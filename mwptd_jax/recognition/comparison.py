"""Whether code gives today the values that a file holds."""

import numpy as np
from numpy.typing import ArrayLike


def agree(stored: ArrayLike, now: ArrayLike, *, relative: float, absolute: ArrayLike) -> bool:
    """Whether the shapes are equal, and the values within rounding. NaN agrees with NaN."""
    before, after = np.asarray(stored, float), np.asarray(now, float)
    if before.shape != after.shape:
        return False
    allowed = np.asarray(absolute, float)
    return bool(np.isclose(before, after, relative, allowed, equal_nan=True).all())
