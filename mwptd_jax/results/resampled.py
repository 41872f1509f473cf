"""Estimates whose intervals come from resampling, as those of agreement between people do."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from ..models.parameters import Layout, named_layout
from .estimates import Estimates
from .uncertainty import Function, Uncertainty, Wald


class Percentiles(NamedTuple):
    """Intervals between the percentiles of draws, widened if need be to hold the estimates."""

    values: np.ndarray
    draws: np.ndarray  # (draws, quantities)

    def quantiles(self, tail: float) -> np.ndarray:
        lower, upper = np.quantile(self.draws, [tail, 1 - tail], axis=0)
        return np.stack([np.minimum(lower, self.values), np.maximum(upper, self.values)])

    def above(self, null: np.ndarray) -> np.ndarray:
        share = ((self.draws > null).sum(axis=0) + 0.5) / (len(self.draws) + 1)
        deviates = special.ndtri(share)
        return np.where(deviates * (self.values - null) <= 0, 0.0, deviates + 0 * self.values)

    def joint(self, null: np.ndarray) -> tuple[float, float]:
        if len(null) > 1:
            freedom = np.full(len(null), np.inf)
            return Wald(self.values, np.cov(self.draws.T), freedom).joint(null)
        statistic = float(self.above(null)[0] ** 2)
        return statistic, float(special.chdtrc(1, statistic))


@dataclass(frozen=True, eq=False, repr=False)
class Resampled(Estimates):
    """Estimates with draws, from which their covariance, intervals and tests follow."""

    _draws: np.ndarray = field(kw_only=True)

    @classmethod
    def of(
        cls, names: Sequence[str] | Layout, values: np.ndarray, draws: np.ndarray
    ) -> "Resampled":
        layout = names if isinstance(names, Layout) else named_layout(tuple(names))
        covariance, freedom = np.atleast_2d(np.cov(draws.T)), np.full(len(values), np.inf)
        return cls(values, covariance, freedom, layout, _draws=draws)

    @property
    def interval(self) -> str:
        """The kind of its intervals and tests."""
        return "bootstrap"

    @property
    def _uncertainty(self) -> Uncertainty:
        return Percentiles(self._values, self._draws)

    def _mapped(
        self, values: np.ndarray, jacobian: np.ndarray, layout: Layout, function: Function
    ) -> Estimates:
        return Resampled.of(layout, values, function(self._draws))
