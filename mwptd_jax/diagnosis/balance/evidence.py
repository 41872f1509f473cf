"""How surely the weighted labels miss the share of units that a set of values has.

In a fair sample, what the labels weigh beyond themselves, Σ(W - 1), matches the number of
unlabelled units in any set. The two sides are compared as scaled Poisson counts, which holds up
for rare values and for nearly complete labelling alike. Too much weight in a set is evidence
whatever the design. Too little may only mean that a heavy unit was not drawn, so it counts in
full only if the weights leave no room for such a unit.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import ndtr

# Labelled units, and as many unlabelled ones. It grows with the table, as a fit's cost does.
LEAST_COMPARED, MOST_COMPARED = 1250, 30_000
UNSEEN = 5  # undrawn heavy units may hold all but a fifth of a set; a pilot covers a quarter
EMPTY = 1 / 3  # an empty side counts as this much, or its p-value would be far too small
# Lower cuts fall just below their value and upper ones just above, to keep a rare extreme apart.
CUTS = np.array([0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97])
BINS = len(CUTS) + 2  # the last is for missing values
_UPPER = slice(1 + len(CUTS) // 2, 1 + len(CUTS))
# Every run of adjacent bins, as its first and one past its last; and the missing values alone.
_RANGES = np.array([*combinations(range(BINS), 2), (BINS - 1, BINS)])
_BIN = np.arange(BINS)[:, None]
_IN_RANGE = 1.0 * ((_RANGES[:, 0] <= _BIN) & (_RANGES[:, 1] > _BIN))
# Each bin's middle rank, as a share, less a half. Missing values count as central.
_RANKS = np.append(np.convolve([0, *CUTS, 1], [0.5, 0.5], "valid"), 0.5) - 0.5
_TRENDS = np.column_stack([_RANKS, np.abs(_RANKS)])  # of location and of spread


@cache
def noise() -> np.ndarray:
    """Fixed uniform numbers, from a seed that no user's data are likely to share."""
    return np.random.default_rng(0x6BA1A9CE).random(MOST_COMPARED * 2)


def _thinned(count: int, most: int) -> tuple[np.ndarray, int]:
    """One place at random from each run of `step`, so neither order nor period can mislead."""
    step = -(-count // most)
    starts = np.arange(0, count, step)
    picks = starts + (noise()[: len(starts)] * step).astype(int)
    return picks if picks[-1] < count else picks[:-1], step


@dataclass(frozen=True)
class Comparison:
    """A bounded number of labelled units, followed by a bounded number of unlabelled ones."""

    units: np.ndarray
    labels: int
    counts: np.ndarray  # how many units of its own kind each stands for
    sides: np.ndarray  # (3, units): of the surplus W - 1, its positive part, squared, and negative
    heaviest: float  # the largest positive surplus that a unit is taken to have
    deficit: float  # the largest negative one, which is an unlabelled unit's
    all_seen: bool  # the weights are equal or add up to the units, so no heavy unit is unseen

    @classmethod
    def of(cls, weights: np.ndarray) -> "Comparison | None":
        """`weights` has one entry a unit. With all or none labelled there is nothing to compare."""
        labelled = (weights > 0).nonzero()[0]
        if not 0 < len(labelled) < len(weights):
            return None
        most = min(max(len(weights) // 500, LEAST_COMPARED), MOST_COMPARED)
        seen = weights[labelled]
        largest = seen.max()
        equal = largest - seen.min() <= 1e-6 * largest
        all_seen = equal or abs(seen.sum() / len(weights) - 1) < 1e-5
        others, step = _thinned(len(weights) - len(labelled), most)
        # From places among the unlabelled to units, without listing all of those.
        others += (labelled - np.arange(len(labelled))).searchsorted(others, "right")
        kept, label_step = _thinned(len(labelled), most)
        labelled = labelled[kept]
        units, labels = np.concatenate([labelled, others]), len(labelled)
        counts = np.full(len(units), float(step))
        counts[:labels], surplus = label_step, -counts
        surplus[:labels] = label_step * (1 if equal else weights[labelled] - 1)
        # If a heavier unit may have gone undrawn, allow one more than the largest surplus seen.
        heaviest = label_step * (1.0 if equal else largest - 1 if all_seen else largest)
        return cls._rescaled(units, labels, counts, surplus, heaviest, bool(all_seen))

    @classmethod
    def _rescaled(
        cls,
        units: np.ndarray,
        labels: int,
        counts: np.ndarray,
        surplus: np.ndarray,
        heaviest: float,
        all_seen: bool,
    ) -> "Comparison":
        """An error in the weights' total is no column's fault, so it is scaled away."""
        over = np.maximum(surplus, 0)
        under = over - surplus
        scale = under.sum() / (over.sum() or 1)
        scale = scale if all_seen else min(scale, 1)
        over *= scale
        sides = np.array([over, over * over, under])
        return cls(units, labels, counts, sides, heaviest * scale, under.max(), all_seen)

    @property
    def surplus(self) -> np.ndarray:
        return self.sides[0] - self.sides[2]

    def only(self, kept: np.ndarray) -> "Comparison":
        """The comparison in which the other units count for nothing."""
        return self._rescaled(
            self.units, self.labels, self.counts, self.surplus * kept, self.heaviest, self.all_seen
        )

    def sums(self, bins: np.ndarray, pooled: np.ndarray) -> np.ndarray:
        """The sides' (3, columns, bins) sums, from the labels' flat bins and all units' counts."""
        over, squares, under = self.sides[:, : self.labels]
        step, flat = self.counts[-1], bins.ravel()
        # Every unit is first counted as unlabelled, so only the labelled need a bin.
        sides = np.concatenate([np.array([over, squares, under - step])] * len(bins), axis=1)
        sums = np.array([np.bincount(flat, side, pooled.size) for side in sides])
        sums[2] += step * pooled.ravel()
        return sums.reshape(3, *pooled.shape)

    def deviances(self, inside: np.ndarray) -> np.ndarray:
        """The log likelihood ratios against a fair sample, from (3, columns, sets) sums."""
        outside = self.sides.sum(axis=1)[:, None, None] - inside
        # The floor keeps logs finite, and is above the crumbs that rounding leaves an empty set.
        over, squares, under = np.maximum([inside, outside], 1e-6 * self.heaviest).swapaxes(0, 1)
        excess = over > under
        size = np.where(excess, np.minimum(squares / over, self.heaviest), self.heaviest)
        # Each side as a count, and the odds of the first against the second in a fair sample.
        labelled, unlabelled, odds = over / size, under / self.deficit, self.deficit / size
        if not self.all_seen:  # a shortfall counts only beyond what undrawn heavy units can explain
            odds *= np.where(excess, 1, np.maximum(over / under, 1 / UNSEEN))
        labelled = np.maximum(labelled, np.minimum(EMPTY, unlabelled * odds))
        unlabelled = np.maximum(unlabelled, np.minimum(EMPTY, labelled / odds))
        expected = (labelled + unlabelled) / (1 + odds)
        deviance = labelled * np.log(labelled / (expected * odds)) + unlabelled * np.log(
            unlabelled / expected
        )
        return deviance[0] + deviance[1]


def p_value_of(deviance: np.ndarray) -> np.ndarray:
    """The one-sided p-value, from the signed root."""
    return ndtr(-np.sqrt(2 * np.abs(deviance)))


def _trend_p_values(comparison: Comparison, sums: np.ndarray) -> np.ndarray:
    """Rank tests of location and spread, which see a gentle drift that no one range shows."""
    over, _, under = sums
    pooled = over / comparison.heaviest + under / comparison.deficit
    pooled /= pooled[0].sum()
    variance = pooled @ _TRENDS**2 - (pooled @ _TRENDS) ** 2
    variance *= (comparison.heaviest + comparison.deficit) * under[0].sum()
    squares = ((over - under) @ _TRENDS) ** 2 / np.maximum(variance, 1e-9)
    # With heavy ties the ranks are skewed, and the ranges are few enough to do the job.
    return np.where(pooled.max(axis=1) < 1 / 3, 4 * p_value_of(squares.max(axis=1) / 2), 1.0)


def worst_ranges(comparison: Comparison, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (columns, units) values: each column's p-value, and its worst range as [low, high)."""
    edges, pooled = _bins(values)
    sums = comparison.sums(_bin_numbers(values[:, : comparison.labels], edges), pooled)
    deviances = comparison.deviances(sums @ _IN_RANGE)
    filled = (pooled > 0).sum(axis=1)
    # Bonferroni's bound over both directions of every range, and then over the two kinds of test.
    p_values = p_value_of(deviances.max(axis=1)) * np.maximum(filled * (filled - 1), 2)
    if comparison.all_seen:
        p_values = 2 * np.minimum(p_values, _trend_p_values(comparison, sums))
    return p_values, edges[np.arange(len(values))[:, None], _RANGES[deviances.argmax(axis=1)]]


def _bins(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (columns, BINS + 1) edges of each column's bins, and the number of units in each.

    Labelled and unlabelled units set the cuts together, so the cuts favour neither.
    """
    ordered = np.sort(values)  # NaN comes last
    present = np.array([row.searchsorted(np.nan) for row in ordered])
    cuts = ordered[np.arange(len(values))[:, None], ((present[:, None] - 1) * CUTS).astype(int)]
    edges = np.empty((len(values), BINS + 1))
    edges[:, 0], edges[:, 1:-2], edges[:, -2:] = -np.inf, cuts, np.nan
    with np.errstate(over="ignore"):
        edges[:, _UPPER] = np.nextafter(edges[:, _UPPER], np.inf)
    ends = np.array([row.searchsorted(edge) for row, edge in zip(ordered, edges, strict=True)])
    ends[:, -1] = values.shape[1]
    return edges, ends[:, 1:] - ends[:, :-1]


def _bin_numbers(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each value's bin, numbered on from column to column."""
    # With so few cuts, comparing with each is several times faster than a search.
    passed = values[None] >= edges.T[1:-2, :, None]
    bins = passed.view(np.uint8).sum(axis=0, dtype=np.uint8)
    bins[np.isnan(values)] = BINS - 1
    return bins + np.arange(0, BINS * len(values), BINS)[:, None]


def in_range(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """As in sorting, NaN comes after every number; a range that starts there is the missing."""
    low, high = bounds
    return np.isnan(values) if np.isnan(low) else (values >= low) & ~(values >= high)


def worst_levels(comparison: Comparison, codes: np.ndarray) -> tuple[float, np.ndarray]:
    """For categories numbered from 0: the p-value, and the units in the worst level or levels."""
    pooled = np.bincount(codes)
    sums = comparison.sums(codes[None, : comparison.labels], pooled[None])
    deviances = comparison.deviances(sums)[0]
    single = 2 * len(pooled) * float(p_value_of(deviances.max())), codes == deviances.argmax()
    if len(pooled) <= BINS:
        return single
    # Many small levels say little one by one. Half of the units pick a group; the rest test it.
    picking = noise()[-len(codes) :] < 0.5
    group = (np.bincount(codes, comparison.surplus * picking) > 0)[codes]
    rest, grouped = comparison.only(~picking), 1.0
    if rest.sides.any(axis=1).all():
        grouped = 2 * p_value_of(rest.deviances((rest.sides @ group)[:, None, None])).item()
    return (2 * single[0], single[1]) if single[0] <= grouped else (2 * grouped, group)
