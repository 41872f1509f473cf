"""Statistics of gold columns: estimated from weighted labels, frozen, and replayed on other rows.

Every statistic that a formula can take is built from means, mean squares and quantiles.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

# A statistic is moved by so many standard errors to find its effect. A quantile is mostly a
# threshold, whose effect shows only in the rows that it passes.
MEAN_REACH, QUANTILE_REACH = 1.0, 2.0


class Estimated(NamedTuple):
    """The statistics behind one entry of the rows, by their number on the tape."""

    influences: dict[int, np.ndarray]  # on the labelled rows
    proxy_influences: dict[int, np.ndarray]  # on all rows, if a proxy stands in
    steps: dict[int, float]
    shifted: Callable[[Mapping[int, float]], np.ndarray]  # the entry, on the labelled rows


@dataclass
class Tape:
    """The statistics that one evaluation of a factor takes, in the order in which it asks.

    With `weights` they are estimated from `rows`; without, `values` are replayed. Each one's
    influence holds those before it fixed, so a statistic's effect on later ones shows only when
    it is shifted and they are estimated again.
    """

    rows: pd.Index
    population: int  # the rows of the whole table
    weights: np.ndarray | None = None
    values: list[float] = field(default_factory=list)
    shifts: Mapping[int, float] = field(default_factory=dict)
    influences: dict[int, np.ndarray] = field(default_factory=dict)
    steps: dict[int, float] = field(default_factory=dict)
    extremes: list[float] = field(default_factory=list)  # the labels' own, taken as bounds
    _asked: int = 0

    def replay(self, rows: pd.Index) -> "Tape":
        return Tape(rows, self.population, values=self.values)

    def shifted(self, shifts: Mapping[int, float]) -> "Tape":
        return Tape(self.rows, self.population, self.weights, shifts=shifts)

    def column(self, values: object) -> np.ndarray | None:
        """One number a row, NaN for rows that a selection left out; None for anything else."""
        if isinstance(values, pd.Series) and values.dtype.kind in "biuf":
            values = values.astype(float).reindex(self.rows).to_numpy()
        if not isinstance(values, np.ndarray) or values.shape != (len(self.rows),):
            return None
        return values.astype(float) if values.dtype.kind in "biuf" else None

    def mean(self, x: np.ndarray) -> float:
        value = self._take(x, lambda x, w, shift: np.average(x, weights=w) + shift)
        self._record(x, x - value, MEAN_REACH)
        return value

    def mean_square(self, x: np.ndarray) -> float:
        """It is shifted on the log scale, where it stays positive."""
        value = self._take(x, lambda x, w, shift: np.average(x**2, weights=w) * np.exp(shift))
        self._record(x, x**2 / value - 1 if value else 0 * x, MEAN_REACH)
        return value

    def variance(self, x: np.ndarray, ddof: float) -> float:
        return self.mean_square(x - self.mean(x)) * self.correction(x, ddof)

    def correction(self, x: np.ndarray, ddof: float) -> float:
        """Bessel's, for the effective number of labels."""
        return self._take(x, lambda _, w, __: 1 / (1 - ddof * (w @ w) / w.sum() ** 2))

    def quantile(self, x: np.ndarray, level: float, *, distinct: bool = False) -> float:
        """It is shifted by its level, so that no density is needed."""

        def estimate(x: np.ndarray, w: np.ndarray, shift: float) -> float:
            if distinct:
                x, place = np.unique(x, return_inverse=True)
                w = np.bincount(place, w) / np.bincount(place)
            return _weighted_quantile(x, w, level + shift)

        value = self._take(x, estimate)
        # The shifted level has to stay between 0 and 1.
        self._record(x, level - (x <= value), QUANTILE_REACH, 0.9 * min(level, 1 - level))
        return value

    def extreme(self, x: np.ndarray, which: Callable[[np.ndarray], float]) -> float:
        """The smallest or largest label, which estimates nothing and counts as a constant."""
        self.extremes.append(self._take(x, lambda x, *_: which(x)))
        return self.extremes[-1]

    def _take(
        self, x: np.ndarray, estimate: Callable[[np.ndarray, np.ndarray, float], float]
    ) -> float:
        """The next statistic: estimated from the values, their weights and a shift, or replayed."""
        if self.weights is not None:
            present, shift = np.isfinite(x), self.shifts.get(self._asked, 0.0)
            value = estimate(x[present], self.weights[present], shift) if present.any() else np.nan
            self.values.append(np.float64(value))
        self._asked += 1
        return self.values[self._asked - 1]

    def _record(
        self, x: np.ndarray, effect: np.ndarray, reach: float, most: float = np.inf
    ) -> None:
        """Keep the last statistic's influence function, centred, and its step."""
        weights = np.ones(len(x)) if self.weights is None else self.weights
        present = np.isfinite(x) & np.isfinite(effect)
        influence = np.zeros(len(x))
        if present.any():
            influence[present] = effect[present] - np.average(
                effect[present], weights=weights[present]
            )
            influence *= weights.sum() / weights[present].sum()
        self.influences[self._asked - 1] = influence
        error = np.linalg.norm(weights * influence) / weights.sum()
        self.steps[self._asked - 1] = min(reach * float(error), most)


def _weighted_quantile(x: np.ndarray, weights: np.ndarray, level: float) -> float:
    """With equal weights this is NumPy's default quantile."""
    if np.ptp(weights) == 0:
        return float(np.quantile(x, level))
    order = np.lexsort((weights, x))
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(middles[0] + level * (middles[-1] - middles[0]), middles, x[order]))
