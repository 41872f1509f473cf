"""The check that the weighted labels resemble all units in every cheap column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import listed
from ...messages import Code, Message
from ...preparation.units import Units
from ...tables import Views
from .columns import Feature, features, is_bookkeeping
from .evidence import Comparison, in_range, worst_levels, worst_ranges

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
