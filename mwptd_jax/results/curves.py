"""A quantity's values at distances along its first-order expansion.

A user's function is kept as a table of its values, since it may change after the call, and a
result has to outlive it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..core import profile

FARTHEST = 1500  # standard errors


class Path(Protocol):
    """A non-decreasing function from distances to values."""

    def __call__(self, distances: np.ndarray) -> np.ndarray: ...

    def inverse(self, value: float) -> float:
        """The least distance that gives `value`; infinite if none does."""


@dataclass(frozen=True, eq=False)
class Curve:
    """The centre plus the distance, or a table; within two limits."""

    centre: float
    low: float = -np.inf
    high: float = np.inf
    table: np.ndarray | None = None  # distances and values; the limits hold beyond it

    @staticmethod
    def radii(error: float, count: int) -> np.ndarray:
        """Distances from zero, which are close together near it."""
        return error * np.sinh(np.linspace(0, 1, count + 1) * np.arcsinh(FARTHEST))

    @classmethod
    def through(cls, radii: np.ndarray, values: np.ndarray) -> "Curve":
        """The extremes that (rays, radii) `values` reach on their way out from one centre."""
        centre = values[0, 0]
        with np.errstate(invalid="ignore"):
            gains = np.where(np.abs(values) < 1e150, values - centre, np.nan)
            growing = np.abs(gains[:, 1:-1]) > np.maximum(np.abs(gains[:, :-2]), radii[None, 1:-1])
            # Beyond a pole lie values of both signs, so neither side has a bound.
            pole = _first(np.pad((gains[:, 2:] * gains[:, 1:-1] < 0) & growing, ((0, 0), (2, 0))))
        # Where the function stops being finite, the side toward which it was going has none.
        ends = _first(np.isnan(gains))
        heading = gains[np.arange(len(gains)), ends - 1]
        parts, limits = [], []
        for sign in (-1, 1):
            count = min(pole.min(), ends[sign * heading >= 0].min(initial=len(radii)))
            reached = np.fmax.accumulate(np.fmax.reduce(sign * gains[:, :count], axis=0))
            parts.append(np.stack([sign * radii[:count], centre + sign * reached]))
            still_moving = count < len(radii) or reached[-1] != reached[-2]
            limits.append(sign * np.inf if still_moving else parts[-1][1, -1])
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


def _first(holds: np.ndarray) -> np.ndarray:
    """Where each row first holds; its length if it never does."""
    return np.where(holds.any(axis=1), holds.argmax(axis=1), holds.shape[1])


class Profile(NamedTuple):
    """A kinked loss's parameter: z standard errors lead to the value that its test rejects at z."""

    line: Curve
    error: float
    deviates: np.ndarray  # (2, steps) below and above

    def __call__(self, distances: np.ndarray) -> np.ndarray:
        if not self.error:
            return self.line(0 * distances)
        below, above = (profile.steps_to(t, np.abs(distances) / self.error) for t in self.deviates)
        return self.line(np.where(distances > 0, above, -below) * self.error)

    def inverse(self, value: float) -> float:
        gap = self.line.inverse(value)
        if not (np.isfinite(gap) and self.error):
            return np.copysign(np.inf, gap) if gap else 0.0
        deviate = profile.deviate_at(self.deviates[int(gap > 0)], abs(gap) / self.error)
        return np.copysign(deviate * self.error, gap)
