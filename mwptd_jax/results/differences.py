"""The intervals and tests of a difference between two independent estimates."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .uncertainty import Uncertainty, Wald

FARTHEST = 8.0  # normal deviates, beyond which a tail is lost to rounding


class Side(NamedTuple):
    """One of the two fits: its estimates, and how far the truth may lie from them."""

    values: np.ndarray
    uncertainty: Uncertainty

    def reaches(self, tail: float) -> np.ndarray:
        """How far the truth may lie below and above each estimate."""
        ends = self.uncertainty.quantiles(tail) - self.values[None]
        return np.maximum(ends * np.array([[-1], [1]]), 0)


class Recovered(NamedTuple):
    """A difference's limits, recovered from those of its two terms (Zou and Donner 2008).

    That is exact for normal intervals, and is Newcombe's interval for two of Wilson's.
    """

    later: Side
    earlier: Side
    wald: Wald  # of the differences

    def _reaches(self, tail: float) -> np.ndarray:
        if tail >= 0.5:
            return -self._reaches(1 - tail)[::-1] if tail > 0.5 else 0 * self._reaches(0.4)
        return np.hypot(self.later.reaches(tail), self.earlier.reaches(tail)[::-1])

    def quantiles(self, tail: float) -> np.ndarray:
        return self.wald.values[None] + self._reaches(tail) * np.array([[-1], [1]])

    def above(self, null: np.ndarray) -> np.ndarray:
        from scipy.optimize import brentq  # slow to import

        def deviate(k: int, gap: float) -> float:
            def excess(z: float) -> float:
                reach = self._reaches(special.ndtr(-z))[int(gap < 0), k]
                return min(reach, 2 * abs(gap)) - abs(gap)

            if not gap or excess(FARTHEST) < 0:
                return np.sign(gap) * FARTHEST
            return np.sign(gap) * brentq(excess, 0, FARTHEST, xtol=1e-8)

        return np.array([deviate(k, gap) for k, gap in enumerate(self.wald.values - null)])

    def joint(self, null: np.ndarray) -> tuple[float, float]:
        if len(null) > 1:
            return self.wald.joint(null)
        statistic = float(self.above(null)[0] ** 2)
        return statistic, float(special.chdtrc(1, statistic))
