"""How surely the weighted labels miss the share of units that a set of values has.

In a fair sample, what the labels weigh beyond themselves, Σ(W - 1), matches the number of
unlabelled units in any set. The two sides are compared as scaled Poisson counts, which holds up
for rare values and for nearly complete labelling alike. Too much weight in a set is evidence
whatever the design. Too little may only mean that a heavy unit was not drawn, so it counts in
full only if the weights leave no room for such a unit.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, xlogy

LEAST_COMPARED, MOST_COMPARED = 1250, 30_000  # labelled units, and as many unlabelled ones
UNSEEN = 5  # undrawn heavy units may hold all but a fifth of a set; a pilot covers a quarter
# Lower cuts fall just below their value and upper ones just above, to keep a rare extreme apart.
CUTS = np.array([0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97])
BINS = len(CUTS) + 2  # the last is for missing values
_RANGES = np.array(
    [(low, high) for low in range(BINS - 1) for high in range(low, BINS - 1)] + [(BINS - 1,) * 2]
)
_IN_RANGE = 1.0 * ((_RANGES[:, 0] <= np.c_[:BINS]) & (np.c_[:BINS] <= _RANGES[:, 1]))
_RANKS = np.append(np.convolve([0, *CUTS, 1], [0.5, 0.5], "valid"), 0.5) - 0.5
_TRENDS = np.column_stack([_RANKS, np.abs(_RANKS)])  # of location and of spread


@cache
def noise() -> np.ndarray:
    """Fixed uniform numbers, from a seed that no user's data are likely to share."""
    return np.random.default_rng(0x6BA1A9CE).random(MOST_COMPARED * 2)


def _thinned(units: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """One unit at random from each run of `step`, so neither order nor period can mislead."""
    step = -(-len(units) // most)
    if step == 1:
        return units, 1
    starts = np.arange(0, len(units), step)
    picks = starts + (noise()[: len(starts)] * step).astype(int)
    return units[picks[picks < len(units)]], step


@dataclass(frozen=True)
class Comparison:
    """A bounded number of labelled units, followed by a bounded number of unlabelled ones."""

    units: np.ndarray
    labels: int
    counts: np.ndarray  # how many units of its own kind each stands for
    sides: np.ndarray  # (3, units): of the surplus W - 1, its positive part, squared, and negative
    heaviest: float  # the largest positive surplus that a unit is taken to have
    step: float  # the largest negative one
    closed: bool  # the weights are equal or add up to the units, so no heavy unit is unseen

    @classmethod
    def of(cls, weights: np.ndarray) -> "Comparison":
        """`weights` has one entry a unit: some positive, and some zero."""
        drawn = weights > 0
        labelled, most = np.flatnonzero(drawn), max(len(weights) // 20, LEAST_COMPARED)
        seen = weights[labelled]
        largest = seen.max()
        equal = largest - seen.min() <= 1e-6 * largest
        closed = equal or abs(seen.sum() / len(weights) - 1) < 1e-5
        labelled, label_step = _thinned(labelled, min(most, MOST_COMPARED))
        others, step = _thinned(np.flatnonzero(~drawn), min(most, MOST_COMPARED))
        units, labels = np.concatenate([labelled, others]), len(labelled)
        counts = np.repeat([float(label_step), step], [labels, len(others)])
        surplus = counts * (np.where(drawn[units], 2.0, 0.0) if equal else weights[units]) - counts
        heaviest = label_step * (1.0 if equal else largest - closed)
        return cls._levelled(units, labels, counts, surplus, heaviest, bool(closed))

    @classmethod
    def _levelled(
        cls,
        units: np.ndarray,
        labels: int,
        counts: np.ndarray,
        surplus: np.ndarray,
        heaviest: float,
        closed: bool,
    ) -> "Comparison":
        """An error in the weights' total is no column's fault, so it is scaled away."""
        over = np.maximum(surplus, 0)
        under = over - surplus
        scale = under.sum() / (over.sum() or 1)
        scale = scale if closed else min(scale, 1)
        over *= scale
        sides = np.array([over, over * over, under])
        return cls(units, labels, counts, sides, heaviest * scale, under.max(), closed)

    @property
    def surplus(self) -> np.ndarray:
        return self.sides[0] - self.sides[2]

    def only(self, kept: np.ndarray) -> "Comparison":
        """The comparison in which the other units count for nothing."""
        same = (self.units, self.labels, self.counts)
        return self._levelled(*same, self.surplus * kept, self.heaviest, self.closed)

    def sums(self, bins: np.ndarray, count: int) -> np.ndarray:
        """The sides' sums, (3, columns, count), by the bins of (columns, units)."""
        sums = [np.bincount(row, side, count) for side in self.sides for row in bins]
        return np.array(sums).reshape(3, len(bins), count)

    def chances(self, inside: np.ndarray) -> np.ndarray:
        """For each set's (3, ...) sums, the one-sided chance of so large a gap in a fair sample."""
        total = self.sides.sum(axis=1).reshape(3, *[1] * (inside.ndim - 1))
        over, squares, under = np.stack([inside, np.maximum(total - inside, 0)], axis=1)
        excess = over > under + 1e-9 * self.step
        size = np.where(excess, (squares + 1e-300) / (over + 1e-300), self.heaviest)
        size = np.maximum(size, 1e-9 * self.heaviest)  # rounding can leave an empty set a crumb
        odds = self.step / size / np.where(excess, 1, 1 if self.closed else UNSEEN)
        heads, tails = over / size, under / self.step
        expected = (heads + tails) / (1 + odds) + 1e-300
        deviance = xlogy(heads, heads / (expected * odds)) + xlogy(tails, tails / expected)
        deviance *= excess | (heads < tails * odds)
        return ndtr(-np.sqrt(2 * np.abs(deviance[0] + deviance[1])))


def _binned(values: np.ndarray) -> np.ndarray:
    """Each of (columns, units) values' bin. The cuts do not depend on which units are labelled."""
    absent = np.isnan(values)
    places = ((values.shape[1] - 1 - absent.sum(axis=1))[:, None] * CUTS).astype(int)
    cuts = np.sort(values)[np.arange(len(values))[:, None], places].T[:, :, None]
    lower = len(CUTS) // 2
    passed = np.concatenate([values >= cuts[:lower], values > cuts[lower:]])
    bins = passed.view(np.uint8).sum(axis=0, dtype=np.uint8)
    bins[absent] = BINS - 1
    return bins.astype(np.intp)


def _trend_chances(comparison: Comparison, sums: np.ndarray) -> np.ndarray:
    """Rank tests of location and spread, which see a gentle drift that no one range shows."""
    over, _, under = sums
    pooled = over / comparison.heaviest + under / comparison.step
    pooled /= pooled.sum(axis=1, keepdims=True)
    variance = pooled @ _TRENDS**2 - (pooled @ _TRENDS) ** 2
    variance *= (comparison.heaviest + comparison.step) * under[0].sum()
    score = np.abs((over - under) @ _TRENDS) / np.sqrt(np.maximum(variance, 1e-300))
    # With heavy ties the ranks are skewed, and the ranges are few enough to do the job.
    return np.where(pooled.max(axis=1) < 1 / 3, 4 * ndtr(-score.max(axis=1)), 1.0)


def worst_ranges(comparison: Comparison, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (columns, units) values: each column's p-value, and the units in its worst range."""
    bins = _binned(values)
    sums = comparison.sums(bins, BINS)
    chances = comparison.chances(sums @ _IN_RANGE)
    filled = np.count_nonzero(sums[0] + sums[2], axis=1)
    found = chances.min(axis=1) * np.maximum(filled * (filled - 1), 2)
    if comparison.closed:
        found = 2 * np.minimum(found, _trend_chances(comparison, sums))
    worst = _RANGES[chances.argmin(axis=1)]
    return found, (worst[:, :1] <= bins) & (bins <= worst[:, 1:])


def worst_levels(comparison: Comparison, codes: np.ndarray) -> tuple[float, np.ndarray]:
    """For categories numbered from 0: the p-value, and the units in the worst level or levels."""
    count = int(codes.max()) + 1
    chances = comparison.chances(comparison.sums(codes[None], count)[:, 0])
    single = 2 * count * chances.min(), codes == chances.argmin()
    if count <= BINS:
        return single
    # Many small levels say little one by one. Half of the units pick a group; the rest test it.
    picking = noise()[::-1][: len(codes)] < 0.5
    group = (np.bincount(codes, comparison.surplus * picking, count) > 0)[codes]
    rest = comparison.only(~picking)
    testable = rest.sides.any(axis=1).all()
    grouped = 2 * rest.chances(rest.sides @ group[:, None])[0] if testable else 1.0
    return (2 * single[0], single[1]) if single[0] <= grouped else (2 * grouped, group)
