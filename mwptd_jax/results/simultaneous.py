"""Intervals that hold all at once: over parameters, over waves, or over ranks."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .uncertainty import Uncertainty

# --------------------------------------------------------------------------------------------------
# The level at which several intervals cover all at once.

DRAWS, BATCHES = 200_000, 20
LEAST_EXCEEDANCES = 100  # with fewer, the simulated quantile is too rough


def simultaneous_tail(correlation: np.ndarray, alpha: float, sides: int) -> float:
    """The normal tail beyond the 1 - alpha quantile of the largest z statistic."""
    single = alpha / sides
    bonferroni = single / len(correlation)
    if alpha * DRAWS < LEAST_EXCEEDANCES:
        return bonferroni
    values, vectors = np.linalg.eigh(correlation)
    root, rng = vectors * np.sqrt(np.maximum(values, 0)), np.random.default_rng(0)
    largest = []
    for _ in range(BATCHES):
        draws = rng.standard_normal((DRAWS // BATCHES, len(root))) @ root.T
        largest.append((np.abs(draws) if sides == 2 else draws).max(axis=1))
    return float(np.clip(special.ndtr(-np.quantile(largest, 1 - alpha)), bonferroni, single))


# --------------------------------------------------------------------------------------------------
# Intervals that hold at every wave at once, by alpha spending (Lan and DeMets 1983).
#
# Each look may be the first to miss with some part of alpha. The estimates at the looks are taken
# to be correlated as means of nested samples are, and each boundary follows by numerical
# integration.

RESERVE = 0.2  # of alpha is kept for extensions; each takes half of what is left of it
CELLS = 400
FARTHEST = 8.0  # standard deviations


class Looks(NamedTuple):
    """A study's complete waves, of which the last gave the fit."""

    labels: tuple[float, ...]  # planned, up to each wave
    spent: tuple[float, ...]  # the share of alpha, up to each wave
    planned: float = math.inf  # the waves of the first plan that stand

    @classmethod
    def after(
        cls, plans: Sequence[Sequence[float]], waves: int, kept: Sequence[int] | None = None
    ) -> "Looks":
        """The first `waves` looks. `plans` holds the waves' budgets, then each extension's.

        `kept` says how many waves of each plan stand, if a stop cut one short. A look depends on
        no later plan, so an extension changes no interval that has been seen.
        """
        budgets: list[float] = []
        spent = [0.0]
        for number, plan in enumerate(plans):
            before, left = spent[-1], 1 - RESERVE / 2**number - spent[-1]
            stands = plan[: kept[number]] if kept else plan
            budgets += stands
            # This curve gives nearly equal boundaries, like Pocock's.
            shares = (math.log1p((math.e - 1) * n / sum(plan)) for n in accumulate(stands))
            spent += [before + left * share for share in shares]
        planned = kept[0] if kept else len(plans[0])
        return cls(tuple(accumulate(budgets[:waves])), tuple(spent[1 : waves + 1]), planned)

    @property
    def is_extended(self) -> bool:
        """Whether the last look is at a wave that was added after the study began."""
        return len(self.labels) > self.planned

    def extended(self, labels: float) -> "Looks":
        """These looks, which end a plan, and that after an extension by one wave."""
        spent = max((1 + self.spent[-1]) / 2, 1 - RESERVE / 2)
        return Looks((*self.labels, self.labels[-1] + labels), (*self.spent, spent), self.planned)

    def tail(self, alpha: float, sides: int = 2) -> float:
        """The tail that the last look's interval leaves beyond each end."""
        return float(special.ndtr(-_boundary(self, alpha, sides)))


@lru_cache(maxsize=256)
def _boundary(looks: Looks, alpha: float, sides: int) -> float:
    """The last look's critical value, in standard errors.

    The paths of a random walk that have not crossed are kept in cells.
    """
    points, mass, boundary = np.zeros(1), np.ones(1), np.inf
    steps, parts = (np.diff(totals, prepend=0) for totals in (looks.labels, looks.spent))
    for labels, step, part in zip(looks.labels, np.sqrt(steps), alpha * parts, strict=True):
        scale = math.sqrt(labels)
        # If no path had crossed before, this would be the boundary; else it is nearer.
        low, boundary = -FARTHEST, -special.ndtri(max(part / sides, 1e-300))
        for _ in range(50):
            middle = (low + boundary) / 2
            crossing = sides * mass @ special.ndtr((points - middle * scale) / step)
            low, boundary = (middle, boundary) if crossing > part else (low, middle)
        top = min(boundary, FARTHEST)
        edges = scale * np.linspace(-top if sides == 2 else -FARTHEST, top, CELLS + 1)
        mass = mass @ np.diff(special.ndtr((edges[None] - points[:, None]) / step), axis=1)
        points = (edges[1:] + edges[:-1]) / 2
    return boundary


# --------------------------------------------------------------------------------------------------
# Ranks, with intervals that cover all of them at once.
#
# One quantity is surely above another if their difference stays positive in simultaneous intervals
# for all pairs. A rank's interval counts the quantities that are surely above and surely below.

FEWEST_DRAWS, MOST_DRAWS = 4000, 100_000
COMPARISONS = 50_000_000  # pairs times draws, for as long as the draws are enough
LEAST_RANK_EXCEEDANCES = 40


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
    """Each quantity's rank and its interval. With `looks`, they hold after all waves at once."""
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
    if pairs == 1 or alpha * draws < LEAST_RANK_EXCEEDANCES:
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
