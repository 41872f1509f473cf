"""The check that the weighted labels resemble all units in every cheap column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import listed
from ...preparation.units import Units
from ...tables import Views
from .columns import Feature, features, is_bookkeeping
from .evidence import Comparison, in_range, worst_levels, worst_ranges

LEVEL = 0.006  # shared among the columns; under 1%, as the p-values are approximate
MOST_DESCRIBED = 3


class Gap(NamedTuple):
    """The set of a feature's values in which the labels differ most from all units."""

    chance: float
    feature: Feature
    inside: np.ndarray


def sampling_warnings(
    views: Views, units: Units, weights: np.ndarray, auxiliary: Sequence[str] = ()
) -> list[str]:
    """One warning if the labels cannot be a sample with these `weights`, one a unit; else none."""
    comparison = Comparison.of(weights)
    if comparison is None or comparison.heaviest <= 0:
        return []
    gaps = _gaps(comparison, list(features(views, units, comparison, auxiliary)))
    if not gaps:
        return []
    noun = "rows" if units.sizes is None else "clusters"
    weighted = weights[comparison.units] * comparison.counts
    details = " ".join(
        _described(gap, weighted, comparison.counts, noun) for gap in gaps[:MOST_DESCRIBED]
    )
    harmless = ""
    if not any(gap.feature.used for gap in gaps):
        harmless = " A column outside the model matters if it is related to those inside."
    return [
        f"The labelled {noun} do not look like a random sample with these weights: they differ "
        f"from all {noun} in {listed((gap.feature.column for gap in gaps), 8)}. {details} The "
        f"estimate may be biased, and its interval does not allow for that.{harmless} If you chose "
        f"the {noun} to label, pass the true inverse probabilities as weights, or draw a random "
        f"sample with a Study. If a Study drew them, keep its weights and look for a pattern in "
        f"any unmeasurable {noun}; chance alone gives this warning in under 1% of studies."
    ]


def _gaps(comparison: Comparison, found: list[Feature]) -> list[Gap]:
    """Each column's worst gap, if chance cannot explain it; the surest first."""
    if not found:
        return []
    categories = [each for each in found if each.levels is not None and len(each.levels) > 2]
    level = LEVEL / (len(found) + len(categories))
    chances, ranges = worst_ranges(comparison, np.array([feature.values for feature in found]))
    gaps = [
        Gap(chance, feature, in_range(feature.values, bounds))
        for chance, feature, bounds in zip(chances, found, ranges, strict=True)
        if chance < level
    ]
    for feature in categories:
        chance, inside = worst_levels(comparison, np.fmax(feature.values + 1, 0).astype(np.intp))
        gaps += [Gap(chance, feature, inside)] * (chance < level)
    worst: dict[str, Gap] = {}
    for gap in sorted(gaps, key=lambda gap: gap.chance):
        if gap.feature.used or not is_bookkeeping(gap.feature, comparison):
            worst.setdefault(gap.feature.column, gap)
    return list(worst.values())


def _described(gap: Gap, weighted: np.ndarray, counts: np.ndarray, noun: str) -> str:
    feature, inside = gap.feature, gap.inside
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
