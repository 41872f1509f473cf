"""Ranks, with intervals that cover all of them at once.

One quantity is surely above another if their difference stays positive in simultaneous intervals
for all pairs. A rank's interval counts the quantities that are surely above and surely below.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .sequential import Looks
from .uncertainty import Uncertainty

FEWEST_DRAWS, MOST_DRAWS = 4000, 100_000
COMPARISONS = 50_000_000  # pairs times draws, for as long as the draws are enough
LEAST_EXCEEDANCES = 40


class Ranked(NamedTuple):
    """The quantities at `places` among some estimates. One past their end is a constant zero."""

    values: np.ndarray
    correlation: np.ndarray
    uncertainty: Uncertainty
    places: list[int]

    def estimates(self) -> np.ndarray:
        return np.append(self.values, 0.0)[self.places]

    def correlations(self) -> np.ndarray:
        correlation = np.pad(self.correlation, (0, 1))[np.ix_(self.places, self.places)]
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def ends(self, tail: float) -> np.ndarray:
        return np.pad(self.uncertainty.quantiles(tail), ((0, 0), (0, 1)))[:, self.places]


def rank_intervals(ranked: Ranked, alpha: float, looks: Looks | None = None) -> pd.DataFrame:
    """With `looks`, they hold after all of a study's waves at once."""
    values, correlation = ranked.estimates(), ranked.correlations()
    if looks is None:
        errors = np.nan_to_num(np.ptp(ranked.ends(special.ndtr(-1.0)), axis=0) / 2, posinf=0)
        tail = _pairwise_tail(correlation * np.outer(errors, errors), alpha)
    else:  # each pair spends its own part of alpha, by Bonferroni's bound
        tail = looks.tail(alpha / max(math.comb(len(values), 2), 1))
    lower, upper = ranked.ends(tail)
    # A difference's limit follows from those of its two terms and their correlation (Zou and Donner
    # 2008). That is exact for Wald intervals, and keeps the lopsidedness of calibrated ones.
    down, up = np.maximum(values - lower, 0)[:, None], np.maximum(upper - values, 0)[None]
    with np.errstate(invalid="ignore"):
        reach = np.sqrt(np.maximum(down**2 + up**2 - 2 * correlation * down * up, 0))
    gaps = values[:, None] - values[None]
    beats = gaps > reach
    ranks = {
        "rank": 1 + (gaps < 0).sum(axis=1),
        "lower": 1 + beats.sum(axis=0),
        "upper": len(values) - beats.sum(axis=1),
    }
    return pd.DataFrame(ranks)


def _pairwise_tail(covariance: np.ndarray, alpha: float) -> float:
    """The normal tail beyond the 1 - alpha quantile of the largest standardised difference."""
    count = len(covariance)
    pairs = max(count * (count - 1) // 2, 1)
    draws = int(np.clip(COMPARISONS // pairs, FEWEST_DRAWS, MOST_DRAWS))
    bonferroni = alpha / (2 * pairs)
    if pairs == 1 or alpha * draws < LEAST_EXCEEDANCES:
        return bonferroni
    variances = covariance.diagonal()
    both = variances[:, None] + variances[None]
    spread = both - 2 * covariance
    scale = np.where(spread > 1e-10 * both, spread, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(covariance)
    noise = np.random.default_rng(0).standard_normal((count, draws))
    points, largest = (vectors * np.sqrt(np.maximum(values, 0))) @ noise, np.zeros(draws)
    for k in range(1, count):
        gaps = np.abs(points[:k] - points[k]) * scale[k, :k, None]
        largest = np.maximum(largest, gaps.max(axis=0))
    return float(np.clip(special.ndtr(-np.quantile(largest, 1 - alpha)), bonferroni, alpha / 2))
