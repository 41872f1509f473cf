"""Gather finished chunks into a result, keeping only the numbers that it shows."""

import jax
import numpy as np

from ..results.simulation import DESIGN, Fits
from .outcome import Chunk
from .running import join

CONVERTED_TOGETHER = 256  # replications; finding intervals' ends is slow for a few at a time


class Collector:
    """Replications 0 to `replications` - 1, which may arrive in any order, or twice."""

    def __init__(self, replications: int, alpha: float) -> None:
        self.alpha, self.arrived = alpha, np.zeros(replications, bool)
        self.uninformed = np.zeros(replications, bool)  # had a wave after a failed fit
        self.interval = "wald"
        self._waiting: list[Chunk] = []
        self._count = 0
        self._fits: Fits | None = None

    def missing(self) -> np.ndarray:
        return np.flatnonzero(~self.arrived)

    def add(self, chunk: Chunk) -> None:
        numbers = chunk[0]
        self.arrived[numbers[numbers < len(self.arrived)]] = True
        self._waiting.append(chunk)
        self._count += len(numbers)
        if self._count >= CONVERTED_TOGETHER:
            self._convert()

    def fits(self) -> Fits:
        if self._waiting:
            self._convert()
        assert self._fits is not None and self.arrived.all()
        return self._fits

    def _convert(self) -> None:
        numbers = np.concatenate([numbers for numbers, _ in self._waiting])
        outcome = join([outcome for _, outcome in self._waiting])
        self._waiting, self._count = [], 0
        some, wanted = Fits.of(outcome, self.alpha), numbers < len(self.arrived)
        if self._fits is None:
            rows = len(self.arrived)
            self._fits = jax.tree.map(lambda a: np.zeros((rows, *a.shape[1:]), a.dtype), some)
        for every, values in zip(*map(jax.tree.leaves, (self._fits, some)), strict=True):
            every[numbers[wanted]] = values[wanted]
        self.uninformed[numbers[wanted]] = outcome.uninformed_waves[wanted, DESIGN] > 0
        self.interval = "wald" if outcome.ends is None else "calibrated"
