"""The sampling check: do the weighted labels resemble all units in every cheap column?"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..errors import InputError, listed
from ..large_cells import EXACT_WHOLE
from ..messages import Code, Message
from ..preparation.sampling_frame import Units
from ..tables import Column, Table, Views

__all__ = ["sampling_warnings"]


# --------------------------------------------------------------------------------------------------
# How surely the weighted labels miss the share of units that a set of values has.
#
# In a fair sample, what the labels weigh beyond themselves, Σ(W - 1), matches the number of
# unlabelled units in any set. The two sides are compared as scaled Poisson counts, which holds up
# for rare values and for nearly complete labelling alike. Too much weight in a set is evidence
# whatever the design. Too little may only mean that a heavy unit was not drawn, so it counts in
# full only if the weights leave no room for such a unit.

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
        """The comparison for these weights, one a unit; None if all or none are labelled."""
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
        """A comparison with the error in the weights' total, no column's fault, scaled away."""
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
        """The comparison in which only the `kept` units count."""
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
    """The one-sided p-value of a log likelihood ratio, from its signed root."""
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
    """Which values lie in [low, high). A range that starts at NaN holds the missing ones."""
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


# --------------------------------------------------------------------------------------------------
# The cheap columns of a few units, as numbers that can be put in order.

MOST_UNUSED = 30  # columns outside the model; one more for every thousand rows
ROWS_OF_A_CLUSTER = 8  # whose mean stands for the cluster's
PROJECTIONS = 4  # of an embedding
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
RANDOM_NUMBER = re.compile(r"(?<![a-z])(rand|random|rnd|shuffle)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Feature:
    """One number for each compared unit, NaN where it is missing."""

    column: str  # as a message names it
    values: np.ndarray
    used: bool  # by the fit
    levels: np.ndarray | pd.Categorical | None = None  # what the numbers stand for, if codes
    dates: bool = False  # the numbers are seconds since 1970
    firsts: np.ndarray | None = None  # each cluster's first row, where `values` are means
    part: str = "The value of"  # what the numbers are of the column


def features(
    views: Views, units: Units, comparison: Comparison, auxiliary: Sequence[str]
) -> Iterator[Feature]:
    """The cheap columns to compare: all that the fit uses, and a bounded number of others."""
    table, rows = views.table, _rows_of(units, comparison.units)
    gold = {*views.gold, *views.roles.expensive}
    named = [*views.roles.proxies.values(), *views.roles.further, *views.cheap, *auxiliary]
    used = [name for name in dict.fromkeys(named) if name not in gold and name in table]
    unused = [name for name in table.names if name not in gold and name not in used]
    for name in used + unused[: MOST_UNUSED + len(table) // 1000]:
        for feature in _read(table, name, rows.ravel(), name in used):
            first = feature.values[: rows.shape[1]]
            others = first[comparison.labels :]
            if not feature.used and (others == others[0]).all():
                continue  # the commonest bookkeeping, such as the weights, is spared the tests
            if len(rows) == 1:
                yield feature
            elif feature.levels is not None:
                yield replace(feature, values=first, part="The first value of")
            else:
                with np.errstate(invalid="ignore", over="ignore"):
                    means = feature.values.reshape(rows.shape).mean(axis=0)
                part = feature.part.replace("The value", "The mean")
                yield replace(feature, values=means, firsts=first, part=part)
    if units.sizes is not None:
        yield Feature("cluster size", 1.0 * units.sizes[comparison.units], True)


def _rows_of(units: Units, chosen: np.ndarray) -> np.ndarray:
    """The rows that stand for each chosen unit, as (rows, units); a cluster's are evenly spaced."""
    if units.order is None or units.sizes is None:
        return chosen[None]
    sizes, count = units.sizes[chosen], min(ROWS_OF_A_CLUSTER, units.sizes.max())
    starts = np.cumsum(units.sizes)[chosen] - sizes
    return units.order[starts + np.arange(count)[:, None] * sizes // count]


def _read(table: Table, name: str, rows: np.ndarray, used: bool) -> list[Feature]:
    try:
        cells = table.cells(name, rows)
    except InputError:  # a repeated name, or an entry of a dict that is no column
        return []
    try:
        return _features_of(repr(name), cells, used)
    except (TypeError, ValueError, OverflowError, NotImplementedError):  # such as lists and dicts
        return _features_of(repr(name), np.array(list(map(str, cells)), object), used)


def _features_of(column: str, cells: Column, used: bool) -> list[Feature]:
    """A column's cells as features: numbers, seconds, levels' ranks or a vector's projections."""
    if cells.ndim > 1 and cells.size > len(cells):
        parts = list(_projections(cells.reshape(len(cells), -1))) if used else []
        return [Feature(column, part, used, part="A projection of") for part in parts]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return [Feature(column, np.asarray(cells, float).ravel(), used)]
    kind = pd.api.types.infer_dtype(cells, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return [Feature(column, pd.Series(cells).to_numpy(float, na_value=np.nan), used)]
    if kind in ("datetime64", "datetime", "date"):
        return [Feature(column, _seconds(cells), used, dates=True)]
    if kind in ("timedelta64", "timedelta"):
        seconds = pd.to_timedelta(cells).total_seconds().to_numpy()
        return [Feature(column, seconds, used, part="The length in seconds of")]
    codes, levels = pd.factorize(cells)
    if not isinstance(levels, pd.Categorical):  # whose own order counts
        levels = np.asarray(levels)
    if kind == "string" and ISO_DATE.match(levels[0]) and ISO_DATE.match(levels[-1]):
        return [Feature(column, np.append(_seconds(levels), np.nan)[codes], used, dates=True)]
    if not used and len(levels) > len(cells) / 2:
        return []  # ids or free text
    levels = levels.astype(str) if kind.startswith("mixed") else levels
    order = levels.argsort()
    ranks = np.append(np.argsort(order), np.nan)
    return [Feature(column, ranks[codes], used, levels[order])]


def _seconds(cells: Column) -> np.ndarray:
    times = pd.to_datetime(cells, utc=True, errors="coerce", format="ISO8601", cache=False)
    seconds = times.tz_localize(None).to_numpy().astype("datetime64[s]")
    return np.where(np.isnat(seconds), np.nan, seconds.astype(float))


def _projections(vectors: np.ndarray) -> np.ndarray:
    """A short vector's entries, or roughly the leading principal components of a long one."""
    if vectors.shape[1] <= 2 * PROJECTIONS:
        return vectors.T
    centred = np.nan_to_num(vectors - np.nanmean(vectors, axis=0))
    scores = np.resize(noise(), (len(vectors), PROJECTIONS)) - 0.5
    for _ in range(3):  # power iteration
        scores = centred @ np.linalg.qr(centred.T @ scores)[0]
    return scores.T


def is_bookkeeping(feature: Feature, comparison: Comparison) -> bool:
    """Whether a column records or numbers the sample, and does not describe the units."""
    if RANDOM_NUMBER.search(feature.column):
        return True  # a fair way to choose rows
    values = feature.values if feature.firsts is None else feature.firsts
    labels, others = comparison.labels, np.sort(values[comparison.labels :])
    usual = others[len(others) // 2]
    if np.isnan(usual):
        return True  # notes, and other gold columns
    if not np.isnan(others[-1]) and np.isnan(values[:labels]).any():
        return True  # emptied by the labelling, as a later wave's probability can be
    # Weights, waves and flags have one value on unlabelled units, but for a few that were drawn.
    drawn = 2 * labels * comparison.counts[0] / comparison.counts[-1]
    if np.count_nonzero(others != usual) <= min(drawn, len(others) / 10):
        return True
    # Ids are distinct words or whole numbers; as floats, the longest numbers run together.
    present = values[np.isfinite(values)]
    distinct = len(np.unique(present)) == len(present) or abs(usual) > EXACT_WHOLE
    return bool(distinct and not feature.dates and (present == np.floor(present)).all())


# --------------------------------------------------------------------------------------------------
# The columns that differ by more than chance, and the warning that names them.

LEVEL = 0.006  # shared among the columns; under 1%, as the p-values are approximate
MOST_DESCRIBED = 3


class Imbalance(NamedTuple):
    """The set of a feature's values in which the labels differ most from all units."""

    p_value: float
    feature: Feature
    inside: np.ndarray


def sampling_warnings(
    views: Views, units: Units, weights: np.ndarray, auxiliary: Sequence[str] = ()
) -> list[str]:
    """One warning if the labels cannot be a sample with these `weights`, one a unit; else none."""
    comparison = Comparison.of(weights)
    if comparison is None or comparison.heaviest <= 0:
        return []
    imbalances = _imbalances(comparison, list(features(views, units, comparison, auxiliary)))
    if not imbalances:
        return []
    noun = "clusters" if units.are_clusters else "rows"
    weighted = weights[comparison.units] * comparison.counts
    details = " ".join(
        _described(imbalance, weighted, comparison.counts, noun)
        for imbalance in imbalances[:MOST_DESCRIBED]
    )
    columns = listed((imbalance.feature.column for imbalance in imbalances), 8)
    harmless = ""
    if not any(imbalance.feature.used for imbalance in imbalances):
        harmless = " A column outside the model matters if it is related to those inside."
    finding = (
        f"The labelled {noun} do not look like a random sample with these weights: they differ "
        f"from all {noun} in {columns}. {details} The estimate may be biased, and its interval "
        f"does not allow for that.{harmless}"
    )
    return [Message(Code.UNBALANCED, finding=finding, noun=noun)]


def _imbalances(comparison: Comparison, found: list[Feature]) -> list[Imbalance]:
    """Each column's worst imbalance, if chance cannot explain it; the surest first."""
    if not found:
        return []
    categories = [each for each in found if each.levels is not None and len(each.levels) > 2]
    level = LEVEL / (len(found) + len(categories))
    p_values, ranges = worst_ranges(comparison, np.array([feature.values for feature in found]))
    imbalances = [
        Imbalance(p_value, feature, in_range(feature.values, bounds))
        for p_value, feature, bounds in zip(p_values, found, ranges, strict=True)
        if p_value < level
    ]
    for feature in categories:
        codes = np.fmax(feature.values + 1, 0).astype(np.intp)  # 0 for the missing
        p_value, inside = worst_levels(comparison, codes)
        if p_value < level:
            imbalances.append(Imbalance(p_value, feature, inside))
    worst: dict[str, Imbalance] = {}
    for imbalance in sorted(imbalances, key=lambda imbalance: imbalance.p_value):
        if imbalance.feature.used or not is_bookkeeping(imbalance.feature, comparison):
            worst.setdefault(imbalance.feature.column, imbalance)
    return list(worst.values())


def _described(imbalance: Imbalance, weighted: np.ndarray, counts: np.ndarray, noun: str) -> str:
    """An imbalance as a sentence, with its share among the labels and among all units."""
    feature, inside = imbalance.feature, imbalance.inside
    labelled, overall = (
        f"{100 * share:.{1 if 0 < min(share, 1 - share) < 0.01 else 0}f}%"
        for share in (mass @ inside / mass.sum() for mass in (weighted, counts))
    )
    subject = f"{feature.part} {feature.column}"
    return (
        f"{subject} is {_values(feature, inside)} in {labelled} of the "
        f"weighted labels, but in about {overall} of all {noun}."
    )


def _values(feature: Feature, inside: np.ndarray) -> str:
    """The values that the units `inside` have, in words."""
    held = np.unique(feature.values[inside])
    if np.isnan(held).all():
        return "missing"
    if feature.levels is not None:
        names = ["missing" if np.isnan(code) else f"'{feature.levels[int(code)]}'" for code in held]
        return names[0] if len(held) == 1 else f"one of {len(held)} values ({listed(names, 3)})"
    low, high = (_shown(feature, value) for value in (held[0], held[-1]))
    if low == high:
        return low
    if not (feature.values < held[0]).any():
        return f"{high} or {'earlier' if feature.dates else 'less'}"
    if not (feature.values > held[-1]).any():
        return f"{low} or {'later' if feature.dates else 'more'}"
    return f"between {low} and {high}"


def _shown(feature: Feature, value: float) -> str:
    if feature.dates:
        return str(np.datetime64(int(value), "s")).removesuffix("T00:00:00").replace("T", " ")
    return f"{value:.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.3g}"
