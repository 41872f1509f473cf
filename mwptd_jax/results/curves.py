"""A quantity's values at distances along its first-order expansion.

A user's function is kept as a table of its values, since it may change after the call, and a
result has to outlive it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

POINTS_A_SIDE = 2000
FARTHEST = 1500  # standard errors


@dataclass(frozen=True, eq=False)
class Curve:
    """A non-decreasing function: the centre plus the distance, or a table; within two limits."""

    centre: float
    low: float = -np.inf
    high: float = np.inf
    table: np.ndarray | None = None  # distances and values; the limits hold beyond it

    @staticmethod
    def grid(error: float) -> np.ndarray:
        """Distances that are close together near zero."""
        return error * np.sinh(np.linspace(-1, 1, 2 * POINTS_A_SIDE + 1) * np.arcsinh(FARTHEST))

    @classmethod
    def through(cls, distances: np.ndarray, values: np.ndarray) -> "Curve":
        """The extremes that `values` reach on the way out from the middle of `grid`."""
        centre, parts, limits = values[POINTS_A_SIDE], [], []
        for sign in (-1, 1):
            outward = slice(POINTS_A_SIDE, None, sign)
            gains = sign * (values[outward] - centre)
            # The function has no bound where it stops being finite, or jumps across a pole.
            ended = ~(np.abs(gains) < 1e150)
            with np.errstate(invalid="ignore"):
                ended[2:] |= (gains[2:] < 0) & (gains[1:-1] > gains[:-2])
            count = int(np.argmax(ended)) if ended.any() else len(gains)
            reached = sign * np.maximum.accumulate(sign * values[outward][:count])
            parts.append(np.stack([distances[outward][:count], reached]))
            still_moving = ended.any() or reached[-1] != reached[-2]
            limits.append(sign * np.inf if still_moving else reached[-1])
        return cls(centre, limits[0], limits[1], np.hstack([parts[0][:, :0:-1], parts[1]]))

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        if self.table is None:
            values = np.clip(self.centre, self.low, self.high) + distances
        else:
            first, last = self.table[0, [0, -1]]
            values = self._interpolate(np.clip(distances, first, last))
            values = np.select([distances < first, distances > last], [-np.inf, np.inf], values)
        return np.clip(values, self.low, self.high)

    def inverse(self, value: float) -> float:
        """The least distance that gives `value`; infinite if none does."""
        centre = np.clip(self.centre, self.low, self.high)
        if not self.low <= value <= self.high:
            return np.copysign(np.inf, value - centre)
        if self.table is None or value == centre:
            return value - centre
        from scipy.optimize import brentq

        distances, values = self.table
        if not values[0] <= value <= values[-1]:
            return distances[0 if value < centre else -1]
        after = int(np.searchsorted(values, value, "left" if value > centre else "right"))
        bracket = distances[after - 1 : after + 1]
        return brentq(
            lambda d: self._interpolate(d) - value, *bracket, xtol=1e-13 * np.ptp(bracket)
        )

    @cached_property
    def _interpolate(self) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

        assert self.table is not None
        with np.errstate(all="ignore"):
            return PchipInterpolator(*self.table)
